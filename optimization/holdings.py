"""What batteries can hold of the reserve products, within their power and their level.

Each kW that a battery holds uses some of several *resources*, and it has only so much *room* in each:

    Σ_product use[product, resource] × held[product] <= room[resource]

Plans and delivery share these functions. The first four resources are always those below, in kWh of the level.
Holdings are [product, battery, ...] and rooms [resource, battery, ...], with the same further axes.
"""

import numpy as np

from optimization.arrays import Flags, Floats
from optimization.devices import Devices
from optimization.market.reserves import FCR, PRODUCTS, ReserveTerms

CHARGING, DISCHARGING, STORED, EMPTY = range(4)
"""The resources: how much more the level could rise in the step, how much more it could fall, the energy above the
minimum, and the space below the capacity. The order is that of `ReserveRules.needs`."""

DRIFT_HOURS = 0.08
"""Plans keep this many hours of FCR beyond the rule, because the response moves the level. Nine in ten hours move it by
less, and after a larger move other batteries take over. On the tuning months, 0.15 saved 1 % less, and 0.03 left more
than 0.1 % of the awards unheld."""
MAX_HANDOVER_SHARE = 0.38
"""The most that a battery keeps on each side for the next day, as a share of its usable capacity."""


def usage(needs: Floats, batteries: Devices, hours: float) -> Floats:
    """Convert [product, need] on the grid side to the [product, resource, battery] use of each kW that is held."""
    per_kwh_in = batteries.charge_efficiency
    per_kwh_out = 1 / batteries.discharge_efficiency
    return needs[:, :, None] * np.array([hours * per_kwh_in, hours * per_kwh_out, per_kwh_out, per_kwh_in])


def planning_needs(terms: ReserveTerms, spare_share: float) -> Floats:
    """Return the needs that plans assume: those of the rules, with margins for drift and for batteries that fail.

    If one product is sold, the limit on its offer leaves the spare power, and plans may use that power until a failure
    calls for it. Several products could together sell all of it, so then each needs more.
    """
    needs = terms.rules.needs
    needs[FCR, [STORED, EMPTY]] += DRIFT_HOURS
    needs[FCR + 1 :, [STORED, EMPTY]] /= 1 - spare_share
    if len(terms.products) > 1:
        needs[:, [CHARGING, DISCHARGING]] /= 1 - spare_share
    return needs


def can_offer(terms: ReserveTerms, batteries: Devices) -> Flags:
    """Return the [product, battery] holdings that offers and plans count on.

    Under a ban on grid charging or export, the response depends on the PV or the load of that moment, which no
    forecast can promise. Such a battery still holds what it can in delivery.
    """
    needs = terms.rules.needs
    is_banned = np.outer(needs[:, CHARGING], ~batteries.grid_charging)
    is_banned += np.outer(needs[:, DISCHARGING], ~batteries.grid_export)
    is_sold = np.isin(PRODUCTS, terms.products) | terms.is_awarded
    return is_sold[:, None] & batteries.sells_reserves & (is_banned == 0)


def rated_kw(terms: ReserveTerms, batteries: Devices) -> Floats:
    """Return the most that each [product, battery] could hold at rest and at the best level, by the rules alone."""
    power_kw = np.array([batteries.charge_kw, batteries.discharge_kw])[:, :, None]
    return most_at_rest_kw(terms.rules.needs, batteries, power_kw)[..., 0] * can_offer(terms, batteries)


def most_at_rest_kw(needs: Floats, batteries: Devices, power_kw: Floats) -> Floats:
    """Return the most of each [product, battery, step] alone, given [charging or discharging, battery, step] power."""
    use = usage(needs, batteries, hours=1.0)
    by_energy = _ratio(batteries.capacity_kwh - batteries.min_kwh, use[:, STORED] + use[:, EMPTY])
    by_power = _ratio(np.maximum(power_kw, 0), needs[:, [CHARGING, DISCHARGING], None, None]).min(1)
    return np.minimum(by_energy[:, :, None], by_power)


def handover_kwh(terms: ReserveTerms, batteries: Devices) -> Floats:
    """Return what each battery must be able to give, and also to take, at midnight.

    The next day's first block is offered before this day's plans are final. So every day ends with this much room on
    both sides, and offers for the first step count on no more.
    """
    rated = rated_kw(terms, batteries)
    most_kwh = MAX_HANDOVER_SHARE * (batteries.capacity_kwh - batteries.min_kwh) * rated.any(0)
    if rated[FCR + 1 :].any():
        return most_kwh
    return np.minimum(rated[FCR] * (terms.rules.fcr_hours + DRIFT_HOURS), most_kwh)


def used(use: Floats, held_kw: Floats) -> Floats:
    """Return how much of each [resource, battery, ...] these holdings use."""
    return np.einsum("prb,pb...->rb...", use, held_kw)


def within_room(use: Floats, room: Floats, held_kw: Floats) -> Floats:
    """Scale each product's holdings down by the largest overuse of a resource that it needs."""
    share = np.minimum(_ratio(np.maximum(room, 0), used(use, held_kw)), 1)
    return np.array([held * share[uses.any(1)].min(0, initial=1) for held, uses in zip(held_kw, use, strict=True)])


def spare_kw(use: Floats, room: Floats, held_kw: Floats, product: int) -> Floats:
    """Return how much more of one product each battery could hold."""
    left = np.maximum(room - used(use, held_kw), 0)
    per_kw = use[product].reshape(*use.shape[1:], *[1] * (room.ndim - 2))
    return _ratio(left, per_kw).min(0)


def matched(use: Floats, room: Floats, wanted_kw: Floats, most_kw: Floats, total_kw: Floats) -> Floats:
    """Return holdings near the wanted ones that fit their room, and add up to [product, ...] totals as far as they can.

    What is missing goes to the batteries in proportion to what each has to spare below `most_kw`.
    """
    held_kw = within_room(use, room, np.minimum(wanted_kw, most_kw))
    held_kw *= np.minimum(_ratio(total_kw, held_kw.sum(1)), 1)[:, None]
    for product, held in enumerate(held_kw):
        missing = np.maximum(total_kw[product] - held.sum(0), 0)
        if missing.any():
            spare = np.minimum(spare_kw(use, room, held_kw, product), most_kw[product] - held)
            held += spare * np.minimum(_ratio(missing, spare.sum(0)), 1)
    return held_kw


def level_corridor(
    needed: Floats, usable_kwh: Floats, max_rise_kwh: Floats, max_fall_kwh: Floats
) -> tuple[Floats, Floats]:
    """Return the lowest and the highest level at each step's end from which this and all later holdings can be kept.

    `needed` is what the holdings use, as [resource, battery, ..., step]. Levels count from the battery's minimum, and
    the other arguments broadcast against one resource. Where the two would cross, both are their mean.
    """
    low = needed[STORED].copy()
    high = usable_kwh - needed[EMPTY]
    rise = np.maximum(max_rise_kwh - needed[CHARGING], 0)
    fall = np.maximum(max_fall_kwh - needed[DISCHARGING], 0)
    # A holding needs its level at both ends of its step, so the previous step must end there too.
    low[..., :-1] = np.maximum(low[..., :-1], low[..., 1:])
    high[..., :-1] = np.minimum(high[..., :-1], high[..., 1:])
    for step in range(low.shape[-1] - 1, 0, -1):
        low[..., step - 1] = np.maximum(low[..., step - 1], low[..., step] - rise[..., step])
        high[..., step - 1] = np.minimum(high[..., step - 1], high[..., step] + fall[..., step])
    middle = np.clip((low + high) / 2, 0, usable_kwh)
    return np.minimum(low, middle), np.maximum(high, middle)


def _ratio(amount: Floats, per_unit: Floats) -> Floats:
    """Return `amount / per_unit`, and infinity where nothing is needed."""
    unlimited = np.full(np.broadcast_shapes(np.shape(amount), np.shape(per_unit)), np.inf)
    return np.divide(amount, per_unit, out=unlimited, where=per_unit > 1e-12)
