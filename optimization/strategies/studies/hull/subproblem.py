"""The subproblem: the pair of days on which a given first stage costs most.

The second stage falls apart into *cells*, each one step of one pair:

    minimize   max(short × imbalance, long × imbalance),   imbalance = Σ over zones of (demand + curtailed) − bid
    such that  0 ≤ curtailed ≤ curtailable PV,   effect @ (demand + curtailed) ≤ room

A *pair* is a load day with a PV day, and a *zone* is a bus or the whole portfolio. `short` and `long` are the imbalance
prices. `effect` and `room` state the network's limits, as in `NetworkLimits`.

There are too many pairs for a linear program each. A simple curtailment rule bounds all of them from above, and only
those with the highest bounds are solved exactly.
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
VIOLATION_EUR_PER_KWH = 1e6
"""The penalty that keeps a cell's linear program solvable."""
TOLERANCE_KWH = 1e-4
FIRST_DAYS = 8
"""The search starts from this many load days and as many PV days."""
MAX_NEW_CUTS = 16
"""The most pairs that one search adds to the master problem."""
MAX_BATCH_PAIRS = 512
MAX_SOLVED_PAIRS = 4096
"""After solving this many pairs exactly, a search settles for the upper bounds of the rest."""


@dataclass(frozen=True)
class FixedFirstStage:
    """A solved first stage, as the second stage sees it."""

    flexible_kwh: Floats
    """[zone, step]"""
    bid_kwh: Floats
    """[step]"""
    room_kwh: Floats
    """[limit, step]"""


@dataclass(frozen=True)
class WorstPairs:
    cost_eur: float
    """No pair's second stage costs more on the delivery day."""
    cuts: dict[Pair, Flags]
    """Pairs that cost more than the master expects, the worst first, with the steps in which the network binds."""


@dataclass(frozen=True)
class SecondStage:
    """The optimum of some cells."""

    cost_eur: Floats
    """[cell]"""
    curtailed_kwh: Floats
    """[cell, zone]"""
    binds: Flags
    """[cell]: whether a limit of the network changes the curtailment."""


def second_stage(problem: HullProblem, fixed: FixedFirstStage, load_day: Ints, pv_day: Ints, step: Ints) -> SecondStage:
    """Solve the cells with these indices exactly. In the look-ahead, the network is left to the first stage."""
    effect = problem.limits.effect
    short = problem.forecast.market.short[0, step]
    long = problem.forecast.market.long[0, step]
    demand = fixed.flexible_kwh.T[step] + problem.load_kwh[load_day, :, step] - problem.pv_kwh[pv_day, :, step]
    imbalance = demand.sum(1) - fixed.bid_kwh[step]

    # Without limits: curtail everything if even being short earns money, or else only a surplus that costs money.
    curtailable = problem.curtailable_kwh[pv_day, :, step]
    total = curtailable.sum(1)
    wanted = np.where(short < 0, total, np.clip(-imbalance, 0, total) * (long < 0))
    curtailed = curtailable * (wanted / np.where(total > 0, total, 1))[:, None]

    room = fixed.room_kwh.T[step] - demand @ effect.T
    binds = (curtailed @ effect.T > room + TOLERANCE_KWH).any(1) & (step < problem.day_steps)
    if binds.any():
        curtailed[binds] = _optimal_curtailment(
            effect, room[binds], curtailable[binds], imbalance[binds], short[binds], long[binds]
        )
    infeasible = binds & (curtailed @ effect.T > room + 2 * TOLERANCE_KWH).any(1)
    imbalance = imbalance + curtailed.sum(1)
    cost_eur = np.maximum(short * imbalance, long * imbalance) + INFEASIBLE_EUR * infeasible
    return SecondStage(cost_eur, curtailed, binds)


def _optimal_curtailment(
    effect: Floats, room: Floats, curtailable: Floats, imbalance: Floats, short: Floats, long: Floats
) -> Floats:
    """Return the best [cell, zone] curtailment within the limits, from one linear program for all the cells."""
    cell_count, zone_count = curtailable.shape
    limit_count = len(effect)
    # A cell's variables are each zone's curtailment, a violation of the limits, the missing energy and the surplus.
    cost = np.column_stack([np.zeros_like(curtailable), np.full(cell_count, VIOLATION_EUR_PER_KWH), short, -long])
    upper_bounds = np.column_stack([curtailable, np.full((cell_count, 3), np.inf)])
    # effect @ curtailed − violation ≤ room
    limit_rows = np.column_stack([effect, -np.ones(limit_count), np.zeros((limit_count, 2))])
    # −Σ curtailed + missing − surplus = imbalance
    balance_row = np.r_[-np.ones(zone_count), 0, 1, -1][None]
    each_cell = sparse.eye_array(cell_count)
    result = linprog(
        cost.ravel(),
        A_ub=sparse.kron(each_cell, limit_rows),
        b_ub=room.ravel(),
        A_eq=sparse.kron(each_cell, balance_row),
        b_eq=imbalance,
        bounds=np.column_stack([np.zeros(upper_bounds.size), upper_bounds.ravel()]),
    )
    return np.asarray(result.x).reshape(cell_count, -1)[:, :zone_count]


def worst_pairs(problem: HullProblem, fixed: FixedFirstStage, expected_eur: float) -> WorstPairs:
    """Bound the worst second-stage cost of the delivery day, and find pairs that cost more than `expected_eur`.

    It stops early, with a looser bound, once it has such pairs.
    """
    if problem.days.stepwise:
        return _worst_in_box(problem, fixed, expected_eur)

    # [load day, PV day]: an upper bound on each pair that is not yet solved.
    bound = sum(_step_bound(problem, fixed, step) for step in range(problem.day_steps))
    assert isinstance(bound, np.ndarray)
    batch = _first_batch(bound)
    worst_eur = -np.inf
    solved_count = 0
    while True:
        load_day, pv_day = np.unravel_index(batch, bound.shape)
        step_eur, binds = _solve_pairs(problem, fixed, load_day, pv_day)
        pair_eur = step_eur.sum(1)
        bound.flat[batch] = -np.inf
        worst_eur = max(worst_eur, pair_eur.max())
        solved_count += len(batch)

        most_expensive = np.argsort(-pair_eur, kind="stable")[:MAX_NEW_CUTS]
        cuts = {(int(load_day[i]), int(pv_day[i])): binds[i] for i in most_expensive if pair_eur[i] > expected_eur}
        candidates = np.flatnonzero(bound > worst_eur + 1e-9 * abs(worst_eur))
        if cuts or not len(candidates) or solved_count >= MAX_SOLVED_PAIRS:
            return WorstPairs(float(max(worst_eur, bound.max())), cuts)
        batch_size = min(4 * solved_count, MAX_BATCH_PAIRS)
        batch = candidates[np.argsort(-bound.flat[candidates], kind="stable")[:batch_size]]


def _worst_in_box(problem: HullProblem, fixed: FixedFirstStage, expected_eur: float) -> WorstPairs:
    """Solve all of a box's few pairs. Each step takes its own worst."""
    load_day, pv_day = np.indices((len(problem.load_kwh), len(problem.pv_kwh))).reshape(2, -1)
    step_eur, binds = _solve_pairs(problem, fixed, load_day, pv_day)
    worst_eur = float(step_eur.max(0).sum())
    corners = np.unique(step_eur.argmax(0)) if worst_eur > expected_eur else np.zeros(0, int)
    return WorstPairs(worst_eur, {(int(load_day[i]), int(pv_day[i])): binds[i] for i in corners})


def _first_batch(bound: Floats) -> Ints:
    """Return the flat indices of the worst days, each with its worst partner. Varied pairs make better cuts."""
    worst_loads = np.argsort(-bound.max(1), kind="stable")[:FIRST_DAYS]
    worst_pvs = np.argsort(-bound.max(0), kind="stable")[:FIRST_DAYS]
    load_day = np.r_[worst_loads, bound[:, worst_pvs].argmax(0)]
    pv_day = np.r_[bound[worst_loads].argmax(1), worst_pvs]
    return np.unique(np.ravel_multi_index((load_day, pv_day), bound.shape))


def _solve_pairs(problem: HullProblem, fixed: FixedFirstStage, load_day: Ints, pv_day: Ints) -> tuple[Floats, Flags]:
    """Return the exact cost and whether the network binds, each [pair, step of the delivery day]."""
    steps = problem.day_steps
    step = np.tile(np.arange(steps), len(load_day))
    cells = second_stage(problem, fixed, load_day.repeat(steps), pv_day.repeat(steps), step)
    return cells.cost_eur.reshape(-1, steps), cells.binds.reshape(-1, steps)


def _step_bound(problem: HullProblem, fixed: FixedFirstStage, step: int) -> Floats:
    """Return an upper bound on one step's [load day, PV day] cost, by curtailing a group of zones by one share.

    The group is all zones. Where that cannot keep the limits, the zones that help one of the limits are tried too.
    """
    market = problem.forecast.market
    effect = problem.limits.effect
    demand = problem.load_kwh[..., step] + fixed.flexible_kwh[:, step]  # [load day, zone]
    pv = problem.pv_kwh[..., step]  # [PV day, zone]
    curtailable = problem.curtailable_kwh[..., step]
    room = fixed.room_kwh[:, step, None] + TOLERANCE_KWH - effect @ demand.T
    pv_effect = -effect @ pv.T
    may_bind = (pv_effect + np.maximum(effect, 0) @ curtailable.T).max(1) > room.min(1)

    def cost_when_curtailing(zones: Flags) -> Floats:
        group_curtailable = curtailable * zones
        return _common_share_costs(
            demand.sum(1) - fixed.bid_kwh[step],
            pv.sum(1),
            group_curtailable.sum(1),
            room[may_bind],
            pv_effect[may_bind],
            effect[may_bind] @ group_curtailable.T,
            float(market.short[0, step]),
            float(market.long[0, step]),
        )

    bound = cost_when_curtailing(np.ones(effect.shape[1], bool))
    for helping_zones in np.unique(effect[may_bind] < 0, axis=0):
        if bound.max() > INFEASIBLE_EUR / 2:
            bound = np.minimum(bound, cost_when_curtailing(helping_zones))
    return bound


@kernel
def _common_share_costs(
    unbought: Floats,
    pv: Floats,
    curtailable: Floats,
    room: Floats,
    pv_effect: Floats,
    curtailment_effect: Floats,
    short: float,
    long: float,
) -> Floats:
    """Return the [load day, PV day] cost at the best share of `curtailable` that keeps the limits.

    `unbought` [load day] is the demand less the bid, and `room` is [limit, load day]. The other arrays are [PV day] or
    [limit, PV day].
    """
    cost = np.empty((len(unbought), len(pv)))
    for i in range(len(unbought)):
        for j in range(len(pv)):
            # Each limit narrows the share's range:  pv_effect + share × curtailment_effect ≤ room.
            min_share = 0.0
            max_share = 1.0
            for limit in range(len(room)):
                slack = room[limit, i] - pv_effect[limit, j]
                slope = curtailment_effect[limit, j]
                if slack >= max(slope, 0.0):
                    continue
                if slope > 0:
                    max_share = min(max_share, slack / slope)
                elif slope < 0:
                    min_share = max(min_share, slack / slope)
                else:
                    min_share = np.inf  # The limit is broken, and curtailment does not affect it.
            if min_share > max_share:
                cost[i, j] = INFEASIBLE_EUR
                continue

            imbalance = unbought[i] - pv[j]
            if short < 0:
                wanted = curtailable[j]
            elif long < 0:
                wanted = -imbalance
            else:
                wanted = 0.0
            imbalance += min(max(wanted, min_share * curtailable[j]), max_share * curtailable[j])
            cost[i, j] = max(short * imbalance, long * imbalance)
    return cost
