"""The stores in the general model, with one function for each family of constraints and costs.

A *lane* is one store in one scenario. Each lane is a stack of depth segments k (`aging.depth_segments`), or a single
segment if the store does not age. All quantities are on the store's side, in kWh:

    fill[k, t+1] = retention × fill[k, t] + inflow[k, t] − outflow[k, t]       0 <= fill[k, t] <= width[k]
    level[t]     = min_kwh + Σ_k fill[k, t]
    charged[t]   = Σ_k inflow[k, t]
    drained[t]   = Σ_k outflow[k, t]
    energy[t]    = charged[t] / gain − discharge_efficiency × discharged[t]    on the grid side

What is drained from a thermal store serves its draw, and what is drained from any other is discharged to the grid.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization import aging
from optimization.arrays import Flags, Floats, Ints, group_equal_rows, numeric_columns, sum_matrix, take
from optimization.devices import Devices
from optimization.problem import Problem
from optimization.stores import Stores

SIMULTANEOUS_KWH = 1e-7
"""Flows in both directions at once count only above this. Less is the solver's noise."""


@dataclass(frozen=True)
class Lanes:
    """The part of the model that describes the stores of one role, or the curtailable PV."""

    home: Ints
    """[lane]"""
    scenario: Ints
    """[lane]"""
    energy_kwh: cp.Expression
    """[lane, step], summed over all stores that share the lane."""
    cost_eur: cp.Expression
    """[lane]"""
    constraints: list[cp.Constraint]
    read: Callable[[], Floats]
    """Returns the solved energies, in the shape that a `Schedule` has them."""
    one_way: Callable[[bool], list[cp.Constraint]] = lambda everywhere: []
    """After a solve, returns constraints against charging and discharging at once: where it happened, or everywhere."""
    store: Ints | None = None
    """[lane]: the row of its first store. None for curtailment."""
    level_kwh: cp.Expression | None = None
    """[lane, step + 1], of one of its stores. None for curtailment."""


@dataclass(frozen=True)
class _Stack:
    """The segments of all lanes, with their variables. A *row* is one segment of one lane."""

    lane: Ints
    """[row]"""
    segment: Ints
    """[row]"""
    width_kwh: Floats
    """[lane, segment]"""
    wear_eur_per_kwh: Floats
    """[lane, segment]"""
    fill: cp.Variable
    """[row, step + 1]"""
    inflow: cp.Variable
    """[row, step]"""
    outflow: cp.Variable

    def by_lane(self, rows: cp.Expression) -> cp.Expression:
        """Sum over each lane's segments."""
        return sum_matrix(self.lane, len(self.width_kwh)) @ rows


def build_lanes(problem: Problem, stores: Stores, tight: Flags, segments: int) -> Lanes:
    """Model the stores of one role, with this many depth segments each.

    Identical stores share their lanes, unless their home is `tight`. The problem is convex, so that is exact.
    Batteries that may hold reserves differ in more than this table, so each has its own lanes.
    """
    scenarios, steps = problem.shape
    holds_reserves = stores.devices.roles.cycling & (problem.reserves is not None)
    own_group = np.where(tight[stores.devices.home] | holds_reserves, np.arange(len(stores)), -1)
    first, group, group_size = group_equal_rows(own_group, *numeric_columns(stores, "home", "device"))
    are_sessions = stores.devices.visits.any()
    lanes_per_store = 1 if are_sessions else scenarios
    shape = (len(first), lanes_per_store, steps)
    distinct = take(stores, first)
    lanes = take(stores, first.repeat(lanes_per_store))
    devices = lanes.devices

    def by_lane(series: Floats) -> Floats:
        return np.broadcast_to(series, shape).reshape(-1, steps)

    gain = by_lane(distinct.gain)
    draw = by_lane(distinct.draw_kwh)
    reserve = by_lane(distinct.reserve_kwh)
    max_charge, max_discharge = distinct.power_kwh()
    max_inflow = by_lane(max_charge) * gain
    max_outflow = by_lane(max_discharge) / devices.discharge_efficiency[:, None] + draw

    stack = _segment_stack(devices, segments, max_inflow, max_outflow)
    level = stack.by_lane(stack.fill) + devices.min_kwh[:, None]
    charged = stack.by_lane(stack.inflow)
    drained = stack.by_lane(stack.outflow)
    discharged = cp.multiply(~devices.roles.thermal[:, None], drained)
    energy = cp.multiply(1 / gain, charged) - cp.multiply(devices.discharge_efficiency[:, None], discharged)

    end_cost, end_constraints = _end_condition(problem, lanes, level)
    unserved_cost, unserved_constraints = _unserved_draw(problem, devices, draw, drained)
    cost = _aging_cost(lanes, stack) + end_cost + unserved_cost
    constraints = [*_level_balance(lanes, stack, level), *end_constraints, *unserved_constraints]
    if reserve.any():
        cost += _soft_minimum_cost(problem, lanes, reserve, level)
    if devices.wears.any():
        constraints.append(_shared_power(charged, drained, max_inflow, max_outflow))
    if devices.roles.cycling.any():
        constraints.append(_initial_fill(problem, lanes, stack))

    def net_energy() -> Floats:
        """Return the grid-side energy that makes the solved change of level by flowing in one direction only."""
        return distinct.energy((charged.value - discharged.value).reshape(shape))

    def one_way(everywhere: bool) -> list[cp.Constraint]:
        wastes_energy = energy.value - net_energy().reshape(-1, steps) > SIMULTANEOUS_KWH
        return one_direction(charged, discharged, wastes_energy, everywhere)

    stores_per_lane = group_size.repeat(lanes_per_store)
    return Lanes(
        home=devices.home,
        scenario=lanes.scenario if are_sessions else np.tile(np.arange(scenarios), len(first)),
        energy_kwh=cp.multiply(stores_per_lane[:, None], energy),
        cost_eur=cp.multiply(stores_per_lane, cost),
        constraints=constraints,
        read=lambda: net_energy()[group],
        one_way=one_way,
        store=first.repeat(lanes_per_store),
        level_kwh=level,
    )


def shared_limit_constraints(problem: Problem, batteries: Lanes) -> list[cp.Constraint]:
    """Σ ±energy <= limit, over the members of each of `shared_limits` in a home that has several.

    Such a home is tight, so each of its batteries has lanes of its own.
    """
    scenarios, steps = problem.shape
    assert batteries.store is not None
    constraints = []
    for limit in problem.shared_limits():
        is_shared = np.bincount(limit.home)[limit.home] > 1
        homes, first = np.unique(limit.home[is_shared], return_index=True)
        if not len(homes):
            continue
        lanes = np.flatnonzero(np.isin(batteries.store, limit.rows[is_shared]))
        row = np.searchsorted(homes, batteries.home[lanes]) * scenarios + batteries.scenario[lanes]
        total = sum_matrix(row, len(homes) * scenarios) @ batteries.energy_kwh[lanes]
        most = np.broadcast_to(limit.kwh[is_shared][first], (len(homes), scenarios, steps)).reshape(-1, steps)
        constraints.append((total if limit.is_on_charging else -total) <= most.astype(float))
    return constraints


def one_direction(up: cp.Expression, down: cp.Expression, both: Flags, everywhere: bool) -> list[cp.Constraint]:
    """Allow only the direction that the last solve used more: in the cells that used `both`, or in all of them."""
    if not both.any():
        return []
    is_rising = up.value >= down.value
    is_fixed = both | everywhere
    return [cp.multiply(is_fixed & is_rising, down) + cp.multiply(is_fixed & ~is_rising, up) <= 0]


def _segment_stack(devices: Devices, segments: int, max_inflow: Floats, max_outflow: Floats) -> _Stack:
    """Create the variables, bounded by each segment's width and by the lane's [lane, step] power."""
    steps = max_inflow.shape[1]
    width, wear = aging.depth_segments(devices, segments)
    is_first = np.arange(segments) == 0
    ageless = ~devices.wears
    width[ageless] = width[ageless].sum(1, keepdims=True) * is_first
    wear[ageless] = 0
    lane, segment = np.nonzero((width > 0) | is_first)
    return _Stack(
        lane=lane,
        segment=segment,
        width_kwh=width,
        wear_eur_per_kwh=wear,
        fill=cp.Variable((len(lane), steps + 1), bounds=[0, width[lane, segment, None] + np.zeros(steps + 1)]),
        inflow=cp.Variable((len(lane), steps), bounds=[0, max_inflow[lane]]),
        outflow=cp.Variable((len(lane), steps), bounds=[0, max_outflow[lane]]),
    )


def _level_balance(lanes: Stores, stack: _Stack, level: cp.Expression) -> list[cp.Constraint]:
    """fill[t+1] = retention × fill[t] + inflow[t] − outflow[t], and level[0] = the starting level."""
    retained = cp.multiply(lanes.retention[stack.lane, None], stack.fill[:, :-1])
    return [stack.fill[:, 1:] == retained + stack.inflow - stack.outflow, level[:, 0] == lanes.start_kwh]


def _initial_fill(problem: Problem, lanes: Stores, stack: _Stack) -> cp.Constraint:
    """fill[0] = what a battery's past left in each segment, or fill[T] if the horizon repeats.

    A session has no such constraint. Its cycles are counted on their own, so any segment may hold its arriving charge.
    """
    if problem.repeats:
        return stack.fill[:, 0] == stack.fill[:, -1]
    fills = aging.segment_fills(stack.width_kwh, lanes.past_kwh - lanes.devices.min_kwh[:, None])
    return stack.fill[:, 0] == fills[stack.lane, stack.segment]


def _shared_power(
    charged: cp.Expression, drained: cp.Expression, max_inflow: Floats, max_outflow: Floats
) -> cp.Constraint:
    """charged / max_inflow + drained / max_outflow <= 1: all segments and both directions share a step's time."""
    per_inflow = np.divide(1, max_inflow, out=0 * max_inflow, where=max_inflow > 0)
    per_outflow = np.divide(1, max_outflow, out=0 * max_outflow, where=max_outflow > 0)
    return cp.multiply(per_inflow, charged) + cp.multiply(per_outflow, drained) <= 1


def _aging_cost(lanes: Stores, stack: _Stack) -> cp.Expression:
    """Σ_k,t wear[k] / 2 × (inflow + outflow), less the aging that a session's charging alone would cause."""
    throughput = cp.sum(stack.inflow + stack.outflow, axis=1)
    half_wear = stack.wear_eur_per_kwh[stack.lane, stack.segment] / 2
    return stack.by_lane(cp.multiply(half_wear, throughput)) - aging.charging_only_wear_eur(lanes)


def _end_condition(problem: Problem, lanes: Stores, level: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """level[T] = reference − below + above, at a cost of price_below × below − price_above × above."""
    reference, price_below, price_above = problem.end_condition(lanes)
    below = cp.Variable(len(lanes), nonneg=True)
    above = cp.Variable(len(lanes), nonneg=True)
    below_cost, below_constraints = _priced_or_forbidden(price_below, below)
    above_cost, above_constraints = _priced_or_forbidden(-price_above, above)
    return below_cost + above_cost, [level[:, -1] == reference - below + above, *below_constraints, *above_constraints]


def _unserved_draw(
    problem: Problem, devices: Devices, draw: Floats, drained: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """penalty × Σ_t (draw − drained), for thermal stores."""
    unserved = draw.sum(1) - cp.multiply(devices.roles.thermal, cp.sum(drained, axis=1))
    return _priced_or_forbidden(np.full(len(devices), problem.unserved_eur_per_kwh), unserved)


def _soft_minimum_cost(problem: Problem, lanes: Stores, reserve: Floats, level: cp.Expression) -> cp.Expression:
    """penalty × hours × Σ_t max(reserve[t] − level[t+1], 0)"""
    shortfall = cp.sum(cp.pos(reserve - level[:, 1:]), axis=1)
    return cp.multiply(lanes.reserve_eur_per_kwh_hour * problem.step_hours, shortfall)


def _priced_or_forbidden(price: Floats, amount: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return price × amount for each lane, and the constraint amount <= 0 where the price is infinite."""
    is_forbidden = np.isinf(price)
    cost = cp.multiply(np.where(is_forbidden, 0, price), amount)
    return cost, [cp.multiply(is_forbidden, amount) <= 0] if is_forbidden.any() else []
