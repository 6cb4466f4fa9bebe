"""The robust counterpart as one program on HiGHS. docs/robust.md has its equations."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, cut, sum_matrix
from optimization.solvers.general.model import SEGMENTS, Recourse, build_bid, minimize, store_lanes
from optimization.solvers.general.sites import CurtailmentModel, build_meters
from optimization.solvers.general.stores import Lanes
from optimization.solvers.tight import tight_homes
from optimization.strategies.studies.robust.charge_start import lanes
from optimization.strategies.studies.robust.problem import FRACTION, WHOLE, RobustProblem, RobustSchedule
from optimization.strategies.studies.robust.worst_case import behind_meter_eur, flows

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
    central, paths = problem.central, problem.draw_kwh.shape[1]
    tight = tight_homes(problem.sides, central.stores)
    parts, roofs = _parts(problem, tight, batteries), CurtailmentModel(problem.sides, tight, 1)
    bid, constraints = build_bid(central.market)
    constraints += [rule for part in parts.values() for rule in part.constraints]
    worst, ceilings = cp.Variable(), []
    for path in range(paths):
        metered, fees, limits = _flows(problem, parts, roofs, tight, path)
        paid, rules = _worst_payment(problem, bid[0], metered, fees)
        if "thermal" in parts:
            paid += (parts["thermal"].scenario == path) @ parts["thermal"].cost_eur
        ceilings.append(worst >= paid)
        constraints += [*limits, *rules, ceilings[-1]]
    cost = worst + sum(cp.sum(part.cost_eur) for name, part in parts.items() if name != "thermal")

    inner = replace(_NO_DEVICES, parts=parts)
    bound = minimize(cost, constraints, _NO_DEVICES if relaxed else inner, seconds)
    solved = inner.schedule(central, bid.value)
    energy = solved.energy_kwh if "thermal" in parts else solved.energy_kwh._replace(thermal=problem.draw_kwh)
    leading = int(np.argmax([rule.dual_value for rule in ceilings]))
    schedule = RobustSchedule(bid.value[0], energy, roofs.shares(), leading)
    return Solved(schedule, bound, any(part.one_way(False) for part in parts.values()))


def with_best_bid(problem: RobustProblem, schedule: RobustSchedule) -> RobustSchedule:
    """The bid whose worst case is least, given what the devices do."""
    (bid, constraints), worst = build_bid(problem.central.market), cp.Variable()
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
    if "thermal" in parts:
        market = replace(central.market, net_load_kwh=central.market.net_load_kwh.repeat(paths, 0))
        drawn = replace(central.stores.thermal, draw_kwh=problem.draw_kwh)
        parts["thermal"] = lanes(replace(central, market=market), drawn, tight, SEGMENTS)
    return parts


def _flows(
    problem: RobustProblem, parts: dict[str, Lanes], roofs: CurtailmentModel, tight: Flags, path: int
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """The metered energy and the fees, each [side, step], and the limits of the tight homes on every side."""
    acting, metered, fees, limits = {}, [], [], []
    for name, part in parts.items():
        rows = np.flatnonzero(part.scenario == path * (name == "thermal"))
        acting[name] = replace(part, home=part.home[rows], scenario=0 * rows, energy_kwh=part.energy_kwh[rows])
    for side in range(problem.side_count):
        sites = cut(problem.sides, scenarios=side)
        own, total = acting | roofs.lanes(sites), cp.Variable((1, problem.central.shape[1]))
        homes, used = build_meters(sites, tight, own), sum(cp.sum(p.energy_kwh, 0, keepdims=True) for p in own.values())
        metered.append(total)
        fees.append(homes.fees_eur)
        limits += [*homes.constraints, total == sites.net_kwh.sum(0) + used]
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
    tolls = spends @ toll @ sum_matrix(moves.period, len(moves.whole))
    constraints.append(product_eur[None] + tolls >= step_eur @ sum_matrix(product, products).T)
    return cp.sum(product_eur) + cp.sum(toll[0]) + moves.whole @ toll[1], constraints
