"""The robust counterpart as one program on HiGHS. docs/robust.md has its equations."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, cut, summing
from optimization.solvers.general.model import SEGMENTS, Recourse, bid_curves, minimize, store_lanes
from optimization.solvers.general.sites import meters, used_kwh
from optimization.solvers.general.stores import Lanes, lanes
from optimization.solvers.tight import tight_homes
from optimization.strategies.robust.problem import FRACTION, WHOLE, RobustProblem, RobustSchedule
from optimization.strategies.robust.worst_case import behind_meter_eur, flows

_NO_DEVICES = Recourse({}, cp.Constant(0), cp.Constant(0), [])


@dataclass(frozen=True)
class Solved:
    schedule: RobustSchedule
    bound_eur: float
    """The value before any cell was kept from charging and discharging at once."""
    wastes: bool
    """Some cell still does both, so the schedule is not what the program paid for."""


def solve(
    problem: RobustProblem, seconds: float | None = None, batteries: Lanes | None = None, *, relaxed: bool = False
) -> Solved:
    """`batteries` stand in for the usual stacks of depth segments. `relaxed` stops after the first solve."""
    central, paths, tight = (
        problem.central,
        problem.draw_kwh.shape[1],
        tight_homes(problem.sides, problem.central.stores),
    )
    parts, shares = _parts(problem, tight, batteries), _Shares(problem, tight)
    bid, constraints = bid_curves(central.market)
    constraints += [rule for part in parts.values() for rule in part.constraints]
    worst, ceilings = cp.Variable(), []
    for path in range(paths):
        metered, fees, limits = _flows(problem, parts, shares, tight, path)
        paid, rules = _worst_payment(problem, bid[0], metered, fees)
        if "drawn" in parts:
            paid += (parts["drawn"].scenario == path) @ parts["drawn"].cost_eur
        ceilings.append(worst >= paid)
        constraints += [*limits, *rules, ceilings[-1]]
    cost = worst + sum(cp.sum(part.cost_eur) for name, part in parts.items() if name != "drawn")

    inner = replace(_NO_DEVICES, parts=parts)
    bound = minimize(cost, constraints, _NO_DEVICES if relaxed else inner, seconds)
    solved = inner.schedule(central, bid.value)
    energy = solved.energy_kwh if "drawn" in parts else solved.energy_kwh._replace(drawn=problem.draw_kwh)
    leading = int(np.argmax([rule.dual_value for rule in ceilings]))
    schedule = RobustSchedule(bid.value[0], energy, shares.read(), leading)
    return Solved(schedule, bound, any(part.one_way(False) for part in parts.values()))


def with_best_bid(problem: RobustProblem, schedule: RobustSchedule) -> RobustSchedule:
    """The bid whose worst case is least, given what the devices do."""
    (bid, constraints), worst = bid_curves(problem.central.market), cp.Variable()
    for path in range(problem.draw_kwh.shape[1]):
        metered, fees = flows(problem, schedule, path)
        paid, rules = _worst_payment(problem, bid[0], cp.Constant(metered), cp.Constant(fees))
        point = problem.at(path, 0)
        constraints += [*rules, worst >= paid + behind_meter_eur(point, schedule.at(point, path)) - fees[0].sum()]
    minimize(worst, constraints, _NO_DEVICES, None)
    return replace(schedule, bid_kwh=bid.value[0])


def _parts(problem: RobustProblem, tight: Flags, batteries: Lanes | None) -> dict[str, Lanes]:
    """Drawn stores have a lane for each path."""
    central, paths = problem.central, problem.draw_kwh.shape[1]
    parts = store_lanes(central, tight) | ({"cycling": batteries} if batteries else {})
    if "drawn" in parts:
        market = replace(central.market, net_load_kwh=central.market.net_load_kwh.repeat(paths, 0))
        drawn = replace(central.stores.drawn, draw_kwh=problem.draw_kwh)
        parts["drawn"] = lanes(replace(central, market=market), drawn, tight, SEGMENTS)
    return parts


class _Shares:
    """The share of its PV that each roof curtails. The roofs of homes that are not tight have one between them."""

    def __init__(self, problem: RobustProblem, tight: Flags) -> None:
        self.roofs, steps = np.flatnonzero(problem.sides.curtailable), problem.central.shape[1]
        _, self.first, self.pool = np.unique(
            np.where(tight[self.roofs], self.roofs, -1), return_index=True, return_inverse=True
        )
        self.share = (
            cp.Variable((len(self.first), steps), bounds=[0, 1])
            if len(self.first)
            else cp.Constant(np.zeros((0, steps)))
        )

    def lanes(self, pv_kwh: Floats) -> list[Lanes]:
        """On one side, whose PV is [home, step]."""
        if not len(self.first):
            return []
        energy = cp.multiply(summing(self.pool, len(self.first)) @ pv_kwh[self.roofs], self.share)
        return [Lanes(self.roofs[self.first], 0 * self.first, energy, cp.Constant(0), [], self.read)]

    def read(self) -> Floats:
        return np.asarray(self.share.value)[self.pool, None]


def _flows(
    problem: RobustProblem, parts: dict[str, Lanes], shares: _Shares, tight: Flags, path: int
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """The metered energy and the fees, each [side, step], and the limits of the tight homes on every side."""
    steps = problem.central.shape[1]
    acting, metered, fees, limits = [], [], [], []
    for name, part in parts.items():
        rows = np.flatnonzero(part.scenario == path * (name == "drawn"))
        acting.append(replace(part, home=part.home[rows], scenario=0 * rows, energy_kwh=part.energy_kwh[rows]))
    for side in range(problem.side_count):
        sites = cut(problem.sides, scenarios=side)
        own, total = [*acting, *shares.lanes(sites.curtailable_kwh[:, 0])], cp.Variable((1, steps))
        limits.append(
            total[0] == sites.net_kwh.sum((0, 1), dtype=float) + sum(cp.sum(p.energy_kwh, axis=0) for p in own)
        )
        paid, rules = (
            meters(sites, tight, used_kwh(own, tight, 1, steps)) if tight.any() else (np.zeros((1, steps)), [])
        )
        metered.append(total)
        fees.append(paid)
        limits += rules
    return cp.vstack(metered), cp.vstack(fees), limits


def _worst_payment(
    problem: RobustProblem, bid: cp.Expression, metered: cp.Expression, fees: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The most that market and fees can cost: the dual of handing out the price budget to the products.

    Handing it out is an assignment problem, whose corners are whole, so the dual is exact for any budget.
    """
    moves, product, prices = problem.moves, problem.central.market.product, problem.moves.prices
    step_eur, products = cp.Variable(prices.day_ahead.shape), len(moves.period)
    side, sign, move, step = np.indices((metered.shape[0], 2, *step_eur.shape)).reshape(4, -1)
    rate = np.array([prices.short, prices.long])[sign, move, step]
    paid = cp.multiply(prices.day_ahead[move, step] - rate, bid[step]) + cp.multiply(rate, metered[side, step])
    constraints = [step_eur[move, step] >= paid + fees[side, step]]
    product_eur, toll = cp.Variable(products), cp.Variable((2, len(moves.whole)), nonneg=True)
    spends = np.column_stack([moves.spends == FRACTION, moves.spends == WHOLE]).astype(float)
    tolls = spends @ toll @ summing(moves.period, len(moves.whole))
    constraints.append(product_eur[None] + tolls >= step_eur @ summing(product, products).T)
    return cp.sum(product_eur) + cp.sum(toll[0]) + moves.whole @ toll[1], constraints
