"""The batteries' holdings of reserves in the general model (see `Reserves` for the market that buys them).

For each battery, scenario and step, with `use` from `optimization.holdings` and `change = level[t+1] − level[t]`:

    Σ_product use[CHARGING] × held      <= most rise − change
    Σ_product use[DISCHARGING] × held   <= most fall + change
    Σ_product use[STORED] × held        <= level − minimum         at both ends of the step
    Σ_product use[EMPTY] × held         <= capacity − level        at both ends of the step
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization.arrays import Floats, sum_matrix
from optimization.holdings import CHARGING, DISCHARGING, EMPTY, STORED, usage
from optimization.problem import Problem, Reserves
from optimization.solvers.general.stores import Lanes


@dataclass(frozen=True)
class HoldingsModel:
    held_kw: list[cp.Variable]
    """For each product, [lane, step]."""
    total_kw: cp.Expression
    """[scenario, column of the reserves' market]"""
    cost_eur: cp.Expression
    """[scenario]: what holding costs the batteries and their homes."""
    constraints: list[cp.Constraint]

    def read(self, scenarios: int) -> Floats:
        """Return the solved [product, battery, scenario, step] holdings."""
        return np.array([held.value.reshape(-1, scenarios, held.shape[1]) for held in self.held_kw]).clip(min=0)


def build_holdings(problem: Problem, reserves: Reserves, lanes: Lanes) -> HoldingsModel:
    """Model the holdings. `lanes` must have a lane for each battery and scenario, in that order."""
    assert lanes.store is not None and lanes.level_kwh is not None
    scenarios, horizon = problem.shape
    steps = reserves.steps
    batteries = problem.stores.cycling
    devices = batteries.devices
    battery = lanes.store
    use = usage(reserves.needs, devices, problem.step_hours)[:, :, battery, None]
    held_kw = [cp.Variable((len(battery), steps), bounds=[0, most[battery]]) for most in reserves.most_kw]

    def used(resource: int) -> cp.Expression:
        return cp.sum([cp.multiply(per_kw[resource], held) for per_kw, held in zip(use, held_kw, strict=True)])

    def by_lane(series: Floats) -> Floats:
        return np.broadcast_to(series, (len(batteries), scenarios, horizon)).reshape(-1, horizon)[:, :steps]

    max_rise, max_fall = batteries.level_power_kwh()
    level = lanes.level_kwh[:, : steps + 1]
    change = level[:, 1:] - level[:, :-1]
    constraints = [used(CHARGING) <= by_lane(max_rise) - change, used(DISCHARGING) <= by_lane(max_fall) + change]
    stored = level[:, 1:] - devices.min_kwh[battery, None]
    empty = devices.capacity_kwh[battery, None] - level[:, 1:]
    for resource, at_end, at_first in zip((STORED, EMPTY), (stored, empty), reserves.start_room_kwh, strict=True):
        constraints += [used(resource) <= at_end, used(resource)[:, 0] <= at_first[battery]]
        if steps > 1:
            constraints.append(used(resource)[:, 1:] <= at_end[:, :-1])

    by_scenario = sum_matrix(lanes.scenario, scenarios)
    costs = [cp.multiply(cost[battery], held) for cost, held in zip(reserves.cost_eur_per_kw, held_kw, strict=True)]
    return HoldingsModel(
        held_kw=held_kw,
        total_kw=cp.hstack([by_scenario @ held for held in held_kw]),
        cost_eur=by_scenario @ cp.sum(cp.sum(costs), axis=1),
        constraints=constraints,
    )
