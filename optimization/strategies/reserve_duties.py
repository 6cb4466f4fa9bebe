"""Turns a plan's holdings into the duty of each step of delivery, for any policy."""

from collections.abc import Mapping

import numpy as np

from optimization import holdings
from optimization.arrays import Floats, take
from optimization.delivery.reserves import ReserveDuty
from optimization.delivery.step import Observation, Policy, Response
from optimization.devices import Devices
from optimization.fleet import Fleet
from optimization.holdings import EMPTY, STORED
from optimization.market.reserves import ReserveTerms
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.strategies.reserves import HELD


def shares_of_award(fleet: Fleet, reserves: ReserveTerms, arrays: Mapping[str, np.ndarray]) -> Floats:
    """Return each [product, battery, step]'s share of the award.

    It is that of the plan with these arrays. Where that has no holdings, the batteries share by what they can hold.
    """
    batteries = take(fleet.devices, fleet.devices.roles.cycling)
    rated_kw = holdings.rated_kw(reserves, batteries)
    # If offers count on no battery, those with a ban on the grid still hold what they can.
    weight = np.where(rated_kw.any(1, keepdims=True), rated_kw, batteries.sells_reserves)[:, :, None]
    weight = np.broadcast_to(weight.astype(np.float32), (*rated_kw.shape, reserves.awarded_kw.shape[1]))
    if HELD in arrays:
        planned_kw = np.asarray(arrays[HELD]).swapaxes(0, 1)
        weight = np.where(planned_kw.any(1, keepdims=True), planned_kw, weight)
    return weight / np.maximum(weight.sum(1, keepdims=True, dtype=float), 1e-12)


def with_duties(policy: Policy, fleet: Fleet, terms: Terms, options: Options, shares: Floats) -> Policy:
    """Return the policy with each step's duty added to its response. `shares` covers the fleet's own batteries."""
    reserves = terms.reserves
    assert reserves is not None
    batteries = take(fleet.devices, fleet.devices.roles.cycling)
    planned_kw = shares * reserves.awarded_kw[:, None]
    low_kwh, high_kwh = corridor_kwh(batteries, terms, options, planned_kw)

    def respond(observation: Observation) -> Response:
        step = observation.step
        held_kw = planned_kw[:, :, step]
        duty = ReserveDuty(reserves.rules, held_kw.sum(1), held_kw, low_kwh[:, step], high_kwh[:, step])
        return policy(observation)._replace(reserves=duty)

    return respond


def corridor_kwh(batteries: Devices, terms: Terms, options: Options, held_kw: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest [battery, step] level for these holdings, and for the handover at midnight."""
    reserves = terms.reserves
    assert reserves is not None
    hours = terms.step_hours
    needs = holdings.planning_needs(reserves, options.reserve_spare)
    needed = np.pad(holdings.used(holdings.usage(needs, batteries, hours), held_kw), ((0, 0), (0, 0), (0, 1)))
    handover_kwh = holdings.handover_kwh(reserves, batteries)
    needed[STORED, :, -1] = handover_kwh / batteries.discharge_efficiency
    needed[EMPTY, :, -1] = handover_kwh * batteries.charge_efficiency

    usable_kwh = (batteries.capacity_kwh - batteries.min_kwh)[:, None]
    max_rise = (batteries.charge_kw * batteries.charge_efficiency * hours)[:, None]
    max_fall = (batteries.discharge_kw / batteries.discharge_efficiency * hours)[:, None]
    low, high = holdings.level_corridor(needed, usable_kwh, max_rise, max_fall)
    return batteries.min_kwh[:, None] + low[:, :-1], batteries.min_kwh[:, None] + high[:, :-1]
