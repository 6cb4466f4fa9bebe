"""The offers of EVs: a kWh charged in this step replaces the most expensive one that the session would need later."""

import numpy as np

from optimization.arrays import Floats, Ints, fill_in_order, group_sums, take, with_columns
from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.merit_order import Offers
from optimization.market.terms import Terms
from optimization.stores import Stores

PEAK_CANDIDATES = np.linspace(0, 1, 33)
"""The rises of a home's peak that are tried, as shares of the largest that could help."""
TYPICAL_DEPTH = 0.2
"""The depth of cycle at which discharge is priced: a typical session's share of the EV's capacity."""
EARLIER_EUR_PER_KWH = 1e-4
"""Added to later prices, so that of two equally cheap steps an EV takes the earlier."""


def peak_rise_kwh(terms: Terms, parameters: PolicyParameters, step: int, sessions: Stores, peak_kwh: Floats) -> Floats:
    """Return by how much each home's peak must rise for its EVs to reach their targets by their deadlines.

    The rise is the least that suffices if it is used in all their remaining steps.
    """
    rise = np.zeros(len(peak_kwh))
    has_peak_charge = np.isfinite(peak_kwh[sessions.devices.home])
    if not has_peak_charge.any():
        return rise
    if not has_peak_charge.all():
        sessions = take(sessions, has_peak_charge)
    later, connected_share = _later_steps(terms, parameters, step, sessions)
    homes, home_row = np.unique(sessions.devices.home, return_inverse=True)
    needed = np.bincount(home_row, np.maximum(sessions.energy(sessions.target_kwh - sessions.start_kwh), 0))

    # [home, this and each later step]
    later_charging = connected_share * sessions.devices.charge_kw[:, None] * terms.step_hours
    most_charging = group_sums(home_row, np.column_stack([sessions.reach()[1], later_charging]), len(homes))
    flow_without_evs = parameters.staying_kwh[homes][:, np.append(step, later)]
    headroom = peak_kwh[homes, None] - flow_without_evs

    # [home, candidate], up to the rise at which the peak no longer limits any step
    candidates = np.maximum(most_charging - headroom, 0).max(1)[:, None] * PEAK_CANDIDATES
    charged = np.clip(headroom[:, None] + candidates[..., None], 0, most_charging[:, None]).sum(2)
    is_enough = charged >= needed[:, None] - 1e-9
    rise[homes] = np.where(is_enough, candidates, candidates[:, -1:]).min(1)
    return rise


def session_offers(terms: Terms, parameters: PolicyParameters, step: int, sessions: Stores, peak_kwh: Floats) -> Offers:
    """Return the offers of the connected EVs. `peak_kwh` [home] limits what they can count on in later steps."""
    evs = sessions.devices
    if not len(evs):
        return Offers.firm(evs.home, np.zeros(0))
    charge_efficiency = evs.charge_efficiency[:, None]
    discharge_efficiency = evs.discharge_efficiency[:, None]
    later, connected_share = _later_steps(terms, parameters, step, sessions)
    # The steps after the last deadline offer nothing, and are usually most of them.
    is_of_use = connected_share.any(0)
    later = later[is_of_use]
    connected_share = connected_share[:, is_of_use]
    price = parameters.shadow_price.mean(0)[later] + parameters.fee[evs.home][:, later] + EARLIER_EUR_PER_KWH
    # The marginal wear in EUR/kWh, from the derivative of  full_cycle_eur × depth ^ exponent  at the typical depth.
    slope = evs.aging_exponent * TYPICAL_DEPTH ** (evs.aging_exponent - 1)
    wear = (evs.full_cycle_eur / evs.capacity_kwh * slope)[:, None]

    # [session, later step], in kWh of level. The EVs of a home share its headroom in proportion to their power.
    most_charging = evs.charge_kw[:, None] * terms.step_hours * connected_share
    home_charging = group_sums(evs.home, most_charging, len(peak_kwh))[evs.home]
    below_limit = parameters.headroom_kwh[evs.home][:, later]
    below_peak = peak_kwh[evs.home, None] - parameters.staying_kwh[evs.home][:, later]
    headroom = np.clip(below_peak, 0, below_limit) * (below_limit >= _slowest_kwh(sessions, terms.step_hours))
    purchases = charge_efficiency * most_charging * np.minimum(headroom / np.maximum(home_charging, 1e-12), 1)
    # In the step of its deadline an EV cannot use the headroom of the time after it.
    whole_step_kwh = evs.charge_kw[:, None] * terms.step_hours * (connected_share > 0)
    home_whole_step_kwh = group_sums(evs.home, whole_step_kwh, len(peak_kwh))[evs.home]
    fitting_share = np.clip(below_limit / np.maximum(home_whole_step_kwh, 1e-12), 0, 1)
    in_last_step = np.minimum(purchases, charge_efficiency * most_charging * fitting_share)
    purchases = np.where(connected_share < 1, in_last_step, purchases)
    # A sale counts only where the EV could also buy as much, so that no sale relies on power that is not there.
    most_discharging = evs.discharge_kw[:, None] * terms.step_hours * connected_share
    sales = np.minimum(most_discharging / discharge_efficiency, purchases)

    # Suppose that the EV makes every later sale. The gap from there to a full battery is closed by the cheapest of
    # these options: forgo a sale, buy later, do without the energy above the target, or fall short of the target.
    not_charged = np.column_stack([np.maximum(evs.capacity_kwh - sessions.target_kwh, 0), evs.capacity_kwh])
    not_charged_cost = np.zeros_like(not_charged) + np.array([0, terms.unserved_eur_per_kwh])
    size = np.hstack([sales, purchases, not_charged])
    cost = np.hstack([price * discharge_efficiency - wear, price / charge_efficiency, not_charged_cost])
    by_falling_cost = np.argsort(-cost, axis=1, kind="stable")
    size = np.take_along_axis(size, by_falling_cost, 1)
    cost = np.take_along_axis(cost, by_falling_cost, 1)
    gap = evs.capacity_kwh - sessions.start_kwh + sales.sum(1)
    used = fill_in_order(size[:, ::-1], gap)[:, ::-1]

    # Charging in this step replaces the most expensive option in use. Discharging calls on the cheapest unused one.
    least, most = sessions.reach()
    charge = fill_in_order(used / charge_efficiency, most)
    discharge = fill_in_order((size - used)[:, ::-1] * discharge_efficiency, -least)[:, ::-1]
    return Offers(
        home=evs.home,
        least_kwh=-discharge.sum(1),
        block_kwh=np.hstack([discharge, charge]),
        eur_per_kwh=np.hstack([(cost + wear) / discharge_efficiency, cost * charge_efficiency]),
    )


def _slowest_kwh(sessions: Stores, hours: float) -> Floats:
    """Return the [session, 1] headroom in a step below which a charger cannot run at all."""
    return sessions.devices.min_charge_kw[:, None] * hours - 1e-9


def _later_steps(terms: Terms, parameters: PolicyParameters, step: int, sessions: Stores) -> tuple[Ints, Floats]:
    """Return the plan's steps that stand for those after this one, and the share of each before a session's deadline.

    The shares are [session, later step].
    """
    later = terms.with_another_day(parameters.steps)[step + 1 :]
    until_deadline = with_columns(sessions, departure=sessions.deadline)
    return later, until_deadline.plugged(step + 1, step + 1 + len(later))
