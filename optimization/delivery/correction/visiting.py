"""A kWh that a car takes now displaces the dearest one that it would otherwise take before it leaves."""

from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, Ints, first_of, summing, take, totals
from optimization.delivery.correction.guide import Guide
from optimization.delivery.merit_order import Offers
from optimization.market.terms import Terms
from optimization.stores import Stores

RISES = 33
DEPTH = 0.2
"""The depth of cycle at which discharge is priced: a typical session's share of its pack."""
SOONER_EUR_PER_KWH = 1e-4
"""Of two equally cheap steps, a car takes the earlier."""


def _ahead(terms: Terms, guide: Guide, step: int, sessions: Stores) -> tuple[Ints, Floats]:
    """The guide's steps that stand for those after this one, and the share of each that is before a session is due."""
    later = terms.with_another_day(guide.steps)[step + 1 :]
    return later, replace(sessions, go=sessions.due).plugged(step + 1, step + 1 + len(later))


def peak_rise_kwh(terms: Terms, guide: Guide, step: int, sessions: Stores, peak_kwh: Floats) -> Floats:
    """[home]: by how much its peak must rise for its cars to be ready, if that is spread over all their steps."""
    rise, sessions = np.zeros(len(peak_kwh)), take(sessions, np.isfinite(peak_kwh[sessions.devices.home]))
    if not len(sessions):
        return rise
    (later, plugged), home, total = (
        _ahead(terms, guide, step, sessions),
        sessions.devices.home,
        summing(sessions.devices.home, len(rise)),
    )
    power = total @ np.column_stack(
        [sessions.reach()[1], plugged * sessions.devices.charge_kw[:, None] * terms.step_hours]
    )
    needed = total @ np.maximum(sessions.energy(sessions.target_kwh - sessions.start_kwh), 0)
    home = np.unique(home)
    free, power = peak_kwh[home, None] - guide.staying_kwh[home][:, np.r_[step, later]], power[home]
    tried = np.maximum(power - free, 0).max(1)[:, None] * np.linspace(0, 1, RISES)
    enough = np.clip(free[:, None] + tried[..., None], 0, power[:, None]).sum(2) >= needed[home, None] - 1e-9
    rise[home] = np.where(enough, tried, tried[:, -1:]).min(1)
    return rise


def visiting_offers(terms: Terms, guide: Guide, step: int, sessions: Stores, peak_kwh: Floats) -> Offers:
    cars, hours = sessions.devices, terms.step_hours
    if not len(cars):
        return Offers.firm(cars.home, np.zeros(0))
    into, out_of = cars.charge_efficiency[:, None], cars.discharge_efficiency[:, None]
    later, plugged = _ahead(terms, guide, step, sessions)
    price = guide.shadow_price.mean(0)[later] + guide.fee[cars.home][:, later] + SOONER_EUR_PER_KWH
    power = cars.charge_kw[:, None] * hours * plugged
    together = totals(cars.home, power, len(peak_kwh))[cars.home]
    free = np.clip(peak_kwh[cars.home, None] - guide.staying_kwh[cars.home], 0, guide.headroom_kwh[cars.home])
    purchases = into * power * np.minimum(free[:, later] / np.maximum(together, 1e-12), 1)
    # A sale counts only where the car could also buy as much, so that no sale rests on power that is not there.
    sales = np.minimum(cars.discharge_kw[:, None] * hours * plugged / out_of, purchases)
    slope = cars.aging_exponent * DEPTH ** (cars.aging_exponent - 1)
    wear = (cars.full_cycle_eur / cars.capacity_kwh * slope)[:, None]

    # The ways to end at capacity without this step: forgo a sale, buy later, do without the excess, or fall short.
    rest = np.column_stack([np.maximum(cars.capacity_kwh - sessions.target_kwh, 0), cars.capacity_kwh])
    size = np.hstack([sales, purchases, rest])
    cost = np.hstack(
        [price * out_of - wear, price / into, np.zeros_like(rest) + np.array([0, terms.unserved_eur_per_kwh])]
    )
    dearest_first = np.argsort(-cost, axis=1, kind="stable")
    size, cost = np.take_along_axis(size, dearest_first, 1), np.take_along_axis(cost, dearest_first, 1)
    used = first_of(size[:, ::-1], cars.capacity_kwh - sessions.start_kwh + sales.sum(1))[:, ::-1]

    least, most = sessions.reach()
    charge, discharge = first_of(used / into, most), first_of((size - used)[:, ::-1] * out_of, -least)[:, ::-1]
    prices = np.hstack([(cost + wear) / out_of, cost * into])
    return Offers(cars.home, -discharge.sum(1), np.hstack([discharge, charge]), prices)
