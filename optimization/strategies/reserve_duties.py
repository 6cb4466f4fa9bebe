"""Turns a plan's holdings into the duty of each step of delivery, for any policy."""

from collections.abc import Mapping

import numpy as np

from optimization import holdings
from optimization.arrays import ALL, Flags, Floats, row_blocks, take
from optimization.delivery.reserves import ReserveDuty
from optimization.delivery.step import Observation, Policy, Response
from optimization.devices import Devices
from optimization.fleet import Fleet
from optimization.holdings import EMPTY, STORED
from optimization.market.reserves import ReserveTerms
from optimization.market.terms import Terms
from optimization.options import Options
from optimization.strategies.reserves import HELD


class AwardShares:
    """Each battery's share of the awarded reserves.

    It is that of the plan with these arrays. Where that has no holdings, the batteries share by what they can hold.
    """

    def __init__(self, fleet: Fleet, reserves: ReserveTerms, arrays: Mapping[str, np.ndarray]) -> None:
        batteries = take(fleet.devices, fleet.devices.roles.cycling)
        rated_kw = holdings.rated_kw(reserves, batteries)
        # If offers count on no battery, those with a ban on the grid still hold what they can.
        self._able_kw = np.where(rated_kw.any(1, keepdims=True), rated_kw, batteries.sells_reserves).astype(np.float32)
        self._planned_kw = arrays.get(HELD)
        """[battery, product, step], which may be on disk."""

        blocks = row_blocks(len(batteries))
        self._is_planned = np.zeros(reserves.awarded_kw.shape, bool)
        if self._planned_kw is not None:
            self._is_planned = np.any([self._planned_kw[rows].any(0) for rows in blocks], axis=0)
        self._total_kw = np.sum([self._weight_kw(rows).sum(1, keepdims=True, dtype=float) for rows in blocks], axis=0)

    def of(self, batteries: Flags | slice = ALL) -> Floats:
        """Return the [product, battery, step] shares of some batteries, or of all."""
        return self._weight_kw(batteries) / np.maximum(self._total_kw, 1e-12)

    def _weight_kw(self, batteries: Flags | slice) -> Floats:
        able_kw = self._able_kw[:, batteries, None]
        planned_kw = able_kw if self._planned_kw is None else self._planned_kw[batteries].swapaxes(0, 1)
        return np.where(self._is_planned[:, None], planned_kw, able_kw)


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
