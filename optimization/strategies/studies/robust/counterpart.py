"""The robust counterpart: the min-max problem as one linear program, solved by HiGHS.

With the bid b and the metered energy m, a step costs

    price × b + max(short × (m − b), long × (m − b)) + fees

Let g(p, z) be the cost of product p, with each step on its worse side, when its price goes the share z of the way to
an edge. Handing out a budget of k whole moves and one of the fraction f is an assignment problem, whose corners are
integral. So its dual is exact for any budget:

    minimize    Σ w(p) + k λ + μ + wear + stock + unserved
    such that   w(p) ≥ g(p, 0),   w(p) + λ ≥ g(p, ±1),   w(p) + μ ≥ g(p, ±f),   λ, μ ≥ 0

This is written out for each path of the draws, and the objective takes the greatest.

A *side* is the low or the high end of a step's net load, a *move* is a change of a product's price, and a *path* is a
day of low or of high hot water draws (see `robust.problem`).
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, cut, sum_matrix
from optimization.solvers.general.model import SEGMENTS, Recourse, build_bid, minimize, store_lanes
from optimization.solvers.general.sites import CurtailmentModel, build_meters
from optimization.solvers.general.stores import Lanes, build_lanes
from optimization.solvers.tight import tight_homes
from optimization.strategies.studies.robust.problem import FRACTION, WHOLE, RobustProblem, RobustSchedule
from optimization.strategies.studies.robust.worst_case import behind_meter_eur, metered_and_fees

_NO_DEVICES = Recourse({}, cp.Constant(0), cp.Constant(0), [])


@dataclass(frozen=True)
class CounterpartSolution:
    schedule: RobustSchedule
    bound_eur: float
    """The program's value before any store was kept from charging and discharging at once."""
    wastes_energy: bool
    """Whether some store still does both. The schedule is then not the one that the program paid for."""


def solve(
    problem: RobustProblem, seconds: float | None = None, batteries: Lanes | None = None, *, relaxed: bool = False
) -> CounterpartSolution:
    """Solve the counterpart.

    `batteries` replaces the usual model of the batteries, by depth segments. With `relaxed`, it does not solve again
    to keep stores from charging and discharging at once.
    """
    central = problem.central
    tight = tight_homes(problem.sides, central.stores)
    parts = _store_models(problem, tight, batteries)
    thermal = parts.get("thermal")
    curtailment = CurtailmentModel(problem.sides, tight, 1)
    bid, constraints = build_bid(central.market)
    for part in parts.values():
        constraints += part.constraints

    worst_eur = cp.Variable()
    path_constraints = []
    for path in range(problem.path_count):
        metered, fees, limits = _metered_and_fees(problem, parts, curtailment, tight, path)
        path_eur, dual_constraints = _worst_payment(problem, bid[0], metered, fees)
        if thermal is not None:
            path_eur += (thermal.scenario == path) @ thermal.cost_eur
        path_constraints.append(worst_eur >= path_eur)
        constraints += [*limits, *dual_constraints, path_constraints[-1]]
    cost = worst_eur + sum(cp.sum(part.cost_eur) for role, part in parts.items() if role != "thermal")

    devices = replace(_NO_DEVICES, parts=parts)
    bound_eur = minimize(cost, constraints, _NO_DEVICES if relaxed else devices, seconds)

    energy_kwh = devices.schedule(central, bid.value).energy_kwh
    if thermal is None:
        energy_kwh = energy_kwh._replace(thermal=problem.draw_kwh)  # Empty, with a lane for each path.
    binding_path = int(np.argmax([constraint.dual_value for constraint in path_constraints]))
    schedule = RobustSchedule(bid.value[0], energy_kwh, curtailment.shares(), binding_path)
    return CounterpartSolution(schedule, bound_eur, wastes_energy=any(part.one_way(False) for part in parts.values()))


def with_best_bid(problem: RobustProblem, schedule: RobustSchedule) -> RobustSchedule:
    """Return the schedule with the bid whose worst case is least, given what the devices do."""
    bid, constraints = build_bid(problem.central.market)
    worst_eur = cp.Variable()
    for path in range(problem.path_count):
        metered, fees = metered_and_fees(problem, schedule, path)
        payment, dual_constraints = _worst_payment(problem, bid[0], cp.Constant(metered), cp.Constant(fees))
        # The devices' own cost is the same on every side. The fees are in the payment already.
        point = problem.at(path, 0)
        path_eur = payment + behind_meter_eur(point, schedule.at(point, path)) - fees[0].sum()
        constraints += [*dual_constraints, worst_eur >= path_eur]
    minimize(worst_eur, constraints, _NO_DEVICES, None)
    return replace(schedule, bid_kwh=bid.value[0])


def _store_models(problem: RobustProblem, tight: Flags, batteries: Lanes | None) -> dict[str, Lanes]:
    """Return the stores' variables and constraints by role. Thermal stores get a scenario for each path."""
    central = problem.central
    parts = store_lanes(central, tight)
    if batteries:
        parts["cycling"] = batteries
    if "thermal" in parts:
        market = replace(central.market, net_load_kwh=central.market.net_load_kwh.repeat(problem.path_count, 0))
        thermal = replace(central.stores.thermal, draw_kwh=problem.draw_kwh)
        parts["thermal"] = build_lanes(replace(central, market=market), thermal, tight, SEGMENTS)
    return parts


def _metered_and_fees(
    problem: RobustProblem, parts: dict[str, Lanes], curtailment: CurtailmentModel, tight: Flags, path: int
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """Return the metered energy and the fees on one path, each [side, step], and the homes' limits on every side."""
    on_path = {}
    for role, part in parts.items():
        rows = np.flatnonzero(part.scenario == (path if role == "thermal" else 0))
        on_path[role] = replace(
            part, home=part.home[rows], scenario=np.zeros_like(rows), energy_kwh=part.energy_kwh[rows]
        )

    metered = []
    fees = []
    constraints = []
    for side in range(problem.side_count):
        sites = cut(problem.sides, scenarios=side)
        flexible = on_path | curtailment.lanes(sites)
        side_metered = cp.Variable((1, problem.central.shape[1]))
        homes = build_meters(sites, tight, flexible)
        flexible_kwh = sum(cp.sum(part.energy_kwh, 0, keepdims=True) for part in flexible.values())
        metered.append(side_metered)
        fees.append(homes.fees_eur)
        constraints += [*homes.constraints, side_metered == sites.net_kwh.sum(0) + flexible_kwh]
    return cp.vstack(metered), cp.vstack(fees), constraints


def _worst_payment(
    problem: RobustProblem, bid: cp.Expression, metered: cp.Expression, fees: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return  Σ w(p) + k λ + μ,  the most that the market and the fees can cost, with its constraints."""
    moves = problem.moves
    prices = moves.prices
    product_count = len(moves.period)
    period_count = len(moves.whole_moves)

    # step_eur[move, step] ≥ (price − rate) × bid + rate × metered + fees,  on each side and at both imbalance rates.
    step_eur = cp.Variable(prices.day_ahead.shape)
    side, direction, move, step = np.indices((metered.shape[0], 2, *step_eur.shape)).reshape(4, -1)
    rate = np.array([prices.short, prices.long])[direction, move, step]
    payment = cp.multiply(prices.day_ahead[move, step] - rate, bid[step]) + cp.multiply(rate, metered[side, step])
    covers_steps = step_eur[move, step] >= payment + fees[side, step]

    # w(p) + the multiplier of the budget that a move uses ≥ g(p, move)
    product_eur = cp.Variable(product_count)
    multipliers = cp.Variable((2, period_count), nonneg=True)  # μ and λ of each period.
    uses_budget = np.column_stack([moves.budget_use == FRACTION, moves.budget_use == WHOLE]).astype(float)
    move_multiplier = uses_budget @ multipliers @ sum_matrix(moves.period, period_count)
    by_product = sum_matrix(problem.central.market.product, product_count)
    covers_moves = product_eur[None] + move_multiplier >= step_eur @ by_product.T

    worst_eur = cp.sum(product_eur) + cp.sum(multipliers[0]) + moves.whole_moves @ multipliers[1]
    return worst_eur, [covers_steps, covers_moves]
