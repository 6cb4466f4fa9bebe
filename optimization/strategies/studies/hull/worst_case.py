"""The subproblem: the pair of days on which a given first stage costs most.

The second stage is convex in load and PV, so the worst mixture of days is a vertex. There are too many pairs for a
linear program each. A simple curtailment rule bounds all of them from above, and only the highest are solved exactly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from optimization.arrays import Flags, Floats, Ints
from optimization.compiled import kernel
from optimization.strategies.studies.hull.problem import HullProblem, Pair

INFEASIBLE_EUR = 1e12
"""Added for each step in which no curtailment keeps the limits, so that such a pair is the worst and becomes a cut."""
TOLERANCE_KWH = 1e-4
NEW_PAIRS, MOST_PAIRS = 8, 4096


@dataclass(frozen=True)
class Fixed:
    """A first stage, as the second sees it."""

    flexible_kwh: Floats
    """[zone, step]"""
    bid_kwh: Floats
    room_kwh: Floats
    """[limit, step]"""


@dataclass(frozen=True)
class WorstCase:
    cost_eur: float
    """No pair's second stage costs more on the delivery day."""
    cuts: dict[Pair, Flags]
    """Pairs that cost more than was expected, the worst first, with the steps in which the network binds."""


@dataclass(frozen=True)
class SecondStage:
    """A row for each cell, which is one step of one pair."""

    cost_eur: Floats
    curtailed_kwh: Floats
    """[cell, zone]"""
    binds: Flags


def second_stage(problem: HullProblem, fixed: Fixed, load_day: Ints, pv_day: Ints, step: Ints) -> SecondStage:
    """The exact optimum of each cell. In the look-ahead the network is left to the first stage."""
    market, effect = problem.forecast.market, problem.limits.effect
    short, long = market.short[0, step], market.long[0, step]
    demand = fixed.flexible_kwh.T[step] + problem.load_kwh[load_day, :, step] - problem.pv_kwh[pv_day, :, step]
    curtailable, missing = problem.curtailable_kwh[pv_day, :, step], demand.sum(1) - fixed.bid_kwh[step]
    most = curtailable.sum(1)
    wanted = np.where(short < 0, most, np.clip(-missing, 0, most) * (long < 0))
    curtailed = curtailable * (wanted / np.where(most > 0, most, 1))[:, None]
    room = fixed.room_kwh.T[step] - demand @ effect.T
    binds = (curtailed @ effect.T > room + TOLERANCE_KWH).any(1) & (step < problem.day)
    if binds.any():
        curtailed[binds] = _curtailment(effect, *(each[binds] for each in (room, curtailable, missing, short, long)))
    infeasible = binds & (curtailed @ effect.T > room + 2 * TOLERANCE_KWH).any(1)
    missing = missing + curtailed.sum(1)
    return SecondStage(np.maximum(short * missing, long * missing) + INFEASIBLE_EUR * infeasible, curtailed, binds)


def _curtailment(effect: Floats, room: Floats, most: Floats, missing: Floats, short: Floats, long: Floats) -> Floats:
    """One linear program for all the cells. Each has its zones' curtailment, an excess, missing and surplus energy."""
    (cells, zones), limits = most.shape, len(effect)
    each = sparse.eye_array(cells)
    solved = linprog(
        np.column_stack([0 * most, np.full(cells, 1e6), short, -long]).ravel(),
        sparse.kron(each, np.column_stack([effect, -np.ones(limits), np.zeros((limits, 2))])),
        room.ravel(),
        sparse.kron(each, np.r_[-np.ones(zones), 0, 1, -1][None]),
        missing,
        np.column_stack([np.zeros(cells * (zones + 3)), np.column_stack([most, np.full((cells, 3), np.inf)]).ravel()]),
    )
    return np.asarray(solved.x).reshape(cells, -1)[:, :zones]


def worst_case(problem: HullProblem, fixed: Fixed, expected_eur: float) -> WorstCase:
    """It stops early, with a looser bound, once it has pairs that cost more than `expected_eur`."""
    day = problem.day

    def exactly(load_day: Ints, pv_day: Ints) -> tuple[Floats, Flags]:
        step = np.tile(np.arange(day), len(load_day))
        cells = second_stage(problem, fixed, load_day.repeat(day), pv_day.repeat(day), step)
        return cells.cost_eur.reshape(-1, day), cells.binds.reshape(-1, day)

    if problem.days.stepwise:
        load_day, pv_day = np.indices((len(problem.load_kwh), len(problem.pv_kwh))).reshape(2, -1)
        cost, binds = exactly(load_day, pv_day)
        worst = float(cost.max(0).sum())
        corners = np.unique(cost.argmax(0)) if worst > expected_eur else np.zeros(0, int)
        return WorstCase(worst, {(int(load_day[i]), int(pv_day[i])): binds[i] for i in corners})

    bound = sum(_step_bound(problem, fixed, step) for step in range(day))
    assert isinstance(bound, np.ndarray)
    # Start with the worst partner of each of the worst days, since unlike pairs make better cuts.
    loads, pvs = (np.argsort(-bound.max(axis), kind="stable")[:NEW_PAIRS] for axis in (1, 0))
    pairs = np.r_[loads, bound[:, pvs].argmax(0)], np.r_[bound[loads].argmax(1), pvs]
    batch, worst, solved = np.unique(np.ravel_multi_index(pairs, bound.shape)), -np.inf, 0
    while True:
        load_day, pv_day = np.unravel_index(batch, bound.shape)
        cost, binds = exactly(load_day, pv_day)
        total, bound.flat[batch] = cost.sum(1), -np.inf
        worst, solved = max(worst, total.max()), solved + len(batch)
        dearer = [i for i in np.argsort(-total, kind="stable")[: 2 * NEW_PAIRS] if total[i] > expected_eur]
        still_open = np.flatnonzero(bound > worst + 1e-9 * abs(worst))
        if dearer or not len(still_open) or solved >= MOST_PAIRS:
            cuts = {(int(load_day[i]), int(pv_day[i])): binds[i] for i in dearer}
            return WorstCase(float(max(worst, bound.max())), cuts)
        batch = still_open[np.argsort(-bound.flat[still_open], kind="stable")[: min(4 * solved, 512)]]


def _step_bound(problem: HullProblem, fixed: Fixed, step: int) -> Floats:
    """[load day, PV day]: the step's cost if a group of zones is curtailed by one share.

    The group is all zones. Where that cannot keep the limits, those that help one of the limits are tried too.
    """
    market, effect = problem.forecast.market, problem.limits.effect
    load, pv = problem.load_kwh[..., step] + fixed.flexible_kwh[:, step], problem.pv_kwh[..., step]
    curtailable = problem.curtailable_kwh[..., step]
    room, by_pv = fixed.room_kwh[:, step, None] + TOLERANCE_KWH - effect @ load.T, -effect @ pv.T
    near = (by_pv + np.maximum(effect, 0) @ curtailable.T).max(1) > room.min(1)

    def curtailing(group: Flags) -> Floats:
        most = curtailable * group
        totals = load.sum(1) - fixed.bid_kwh[step], pv.sum(1), most.sum(1)
        limits = room[near], by_pv[near], effect[near] @ most.T
        return _pair_costs(*totals, *limits, float(market.short[0, step]), float(market.long[0, step]))

    bound = curtailing(np.ones(effect.shape[1], bool))
    for group in np.unique(effect[near] < 0, axis=0):
        if bound.max() > INFEASIBLE_EUR / 2:
            bound = np.minimum(bound, curtailing(group))
    return bound


@kernel
def _pair_costs(
    load: Floats, pv: Floats, most: Floats, room: Floats, by_pv: Floats, by_share: Floats, short: float, long: float
) -> Floats:
    """A limit holds if `by_pv + share × by_share <= room`. `room` is [limit, load day], the others [limit, PV day]."""
    cost = np.empty((len(load), len(pv)))
    for i in range(len(load)):
        for j in range(len(pv)):
            low, high = 0.0, 1.0
            for limit in range(len(room)):
                left, slope = room[limit, i] - by_pv[limit, j], by_share[limit, j]
                if left >= max(slope, 0.0):
                    continue
                if slope > 0:
                    high = min(high, left / slope)
                else:
                    low = max(low, left / slope if slope < 0 else 2.0)
            missing = load[i] - pv[j]
            wanted = most[j] if short < 0 else -missing if long < 0 else 0.0
            missing += min(max(wanted, low * most[j]), high * most[j])
            cost[i, j] = INFEASIBLE_EUR if low > high else max(short * missing, long * missing)
    return cost
