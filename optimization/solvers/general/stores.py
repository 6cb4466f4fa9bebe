"""The constraints of stores. A lane is one store in one scenario."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization import aging
from optimization.arrays import Flags, Floats, Ints, group_equal_rows, numeric_columns, sum_matrix, take
from optimization.problem import Problem
from optimization.stores import Stores


@dataclass(frozen=True)
class Lanes:
    """Some stores, or the curtailable roofs, in the model."""

    home: Ints
    scenario: Ints
    energy_kwh: cp.Expression
    """[lane, step], of all that the lane stands for."""
    cost_eur: cp.Expression
    """[lane]"""
    constraints: list[cp.Constraint]
    read: Callable[[], Floats]
    """The solved energies, in the shape that a `Schedule` has them."""
    one_way: Callable[[bool], list[cp.Constraint]] = lambda everywhere: []
    """After a solve: constraints against charging and discharging at once, where it did so or else everywhere."""


def held_one_way(up: cp.Expression, down: cp.Expression, both: Flags, everywhere: bool) -> list[cp.Constraint]:
    """Hold the cells in which both ways were used at once, or all of them, to the way that was used more."""
    if not both.any():
        return []
    rising, chosen = up.value >= down.value, both | everywhere
    return [cp.multiply(chosen & rising, down) + cp.multiply(chosen & ~rising, up) <= 0]


def lanes(problem: Problem, stores: Stores, tight: Flags, segments: int) -> Lanes:
    """Each store is a stack of depth segments, or one segment if it does not wear. Half of a segment's wear is paid on
    the way in, and half on the way out.

    Stores that are alike, in homes whose own flow does not matter, share their lanes. Convexity makes that exact.
    """
    (scenarios, steps), home = problem.shape, stores.devices.home
    apart = np.where(tight[home], np.arange(len(stores)), -1)
    first, pool, size = group_equal_rows(apart, *numeric_columns(stores, "home", "device"))
    visiting = stores.devices.visits.any()
    shape, pooled = (len(first), 1 if visiting else scenarios, steps), take(stores, first)
    own, count = take(stores, first.repeat(shape[1])), size.repeat(shape[1])
    devices, (cycling, drawn, _) = own.devices, own.devices.roles
    gain, draw, reserve, most_in, most_out = (
        np.broadcast_to(values, shape).reshape(-1, steps)
        for values in (pooled.gain, pooled.draw_kwh, pooled.reserve_kwh, *pooled.power_kwh())
    )
    most_in, most_out = most_in * gain, most_out / devices.discharge_efficiency[:, None] + draw

    width, wear = aging.depth_segments(devices, segments)
    plain, shallowest = ~devices.wears, np.arange(segments) == 0
    width[plain], wear[plain] = width[plain].sum(1, keepdims=True) * shallowest, 0
    lane, segment = np.nonzero((width > 0) | shallowest)
    total = sum_matrix(lane, len(own))
    fill = cp.Variable((len(lane), steps + 1), bounds=[0, width[lane, segment, None] + np.zeros(steps + 1)])
    into, out_of = (cp.Variable((len(lane), steps), bounds=[0, most[lane]]) for most in (most_in, most_out))
    level, charged, drained = total @ fill + devices.min_kwh[:, None], total @ into, total @ out_of
    under, over = (cp.Variable(len(own), nonneg=True) for _ in range(2))
    target, below, above = problem.end_condition(own)
    constraints = [
        fill[:, 1:] == cp.multiply(own.retention[lane, None], fill[:, :-1]) + into - out_of,
        level[:, 0] == own.start_kwh,
        level[:, -1] == target - under + over,
    ]
    cost = total @ cp.multiply(wear[lane, segment] / 2, cp.sum(into + out_of, axis=1)) - aging.charging_only_wear_eur(
        own
    )
    unserved = draw.sum(1) - cp.multiply(drawn, cp.sum(drained, axis=1))
    for price, kwh in ((below, under), (-above, over), (np.full(len(own), problem.unserved_eur_per_kwh), unserved)):
        cost += cp.multiply(np.where(np.isinf(price), 0, price), kwh)
        constraints += [cp.multiply(np.isinf(price), kwh) <= 0] if np.isinf(price).any() else []
    if reserve.any():
        cost += cp.multiply(
            own.reserve_eur_per_kwh_hour * problem.step_hours, cp.sum(cp.pos(reserve - level[:, 1:]), axis=1)
        )
    if devices.wears.any():
        per_in, per_out = (np.divide(1, most, out=0 * most, where=most > 0) for most in (most_in, most_out))
        constraints.append(cp.multiply(per_in, charged) + cp.multiply(per_out, drained) <= 1)
    # A session's cycles are counted on their own, so which segments hold its arriving charge is left free.
    if cycling.any():
        filled = aging.segment_fills(width, own.past_kwh - devices.min_kwh[:, None])[lane, segment]
        constraints.append(fill[:, 0] == (fill[:, -1] if problem.repeats else filled))
    given = cp.multiply(~drawn[:, None], drained)
    energy = cp.multiply(1 / gain, charged) - cp.multiply(devices.discharge_efficiency[:, None], given)

    def solved() -> Floats:
        return pooled.energy((charged.value - given.value).reshape(shape))

    def one_way(everywhere: bool) -> list[cp.Constraint]:
        return held_one_way(charged, given, energy.value - solved().reshape(-1, steps) > 1e-7, everywhere)

    scenario = own.scenario if visiting else np.tile(np.arange(scenarios), len(first))
    energy_kwh, cost_eur = cp.multiply(count[:, None], energy), cp.multiply(count, cost)
    return Lanes(devices.home, scenario, energy_kwh, cost_eur, constraints, lambda: solved()[pool], one_way)
