"""The two-stage model as one linear program."""

import time
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, sum_matrix
from optimization.devices import ByRole
from optimization.errors import InfeasibleError, OutOfTimeError
from optimization.problem import MarketScenarios, Problem, Schedule, Solution, Stop
from optimization.replay import idle_cost, replay
from optimization.solvers.general.sites import Meters, Roofs, meters
from optimization.solvers.general.stores import Lanes, lanes
from optimization.solvers.tight import tight_homes, within_reach

SEGMENTS = 12
"""Tangents of the wear curve. More narrow the gap and take longer."""


@dataclass(frozen=True)
class Recourse:
    """Everything behind the meter, for any objective to be put on."""

    parts: dict[str, Lanes]
    flexible_kwh: cp.Expression
    """[scenario, step]: the devices' energy and the curtailed PV."""
    cost_eur: cp.Expression
    """[scenario]: all but the market's part."""
    constraints: list[cp.Constraint]
    meters: Meters | None = None

    def schedule(self, problem: Problem, bid_kwh: Floats) -> Schedule:
        *energy, curtailed = (
            self.parts[name].read() if name in self.parts else np.zeros((0, *problem.shape))
            for name in (*ByRole._fields, "roofs")
        )
        return Schedule(bid_kwh, ByRole(*energy), curtailed)


def store_lanes(problem: Problem, tight: Flags, segments: int = SEGMENTS) -> dict[str, Lanes]:
    """By role, for those that have stores."""
    return {role: lanes(problem, own, tight, segments) for role, own in problem.stores._asdict().items() if len(own)}


def recourse(problem: Problem, segments: int = SEGMENTS) -> Recourse:
    scenarios, sites, tight = problem.shape[0], problem.sites, tight_homes(problem.sites, problem.stores)
    parts = store_lanes(problem, tight, segments)
    flexible, cost = cp.Constant(np.zeros(problem.shape)), cp.Constant(np.zeros(scenarios))
    constraints: list[cp.Constraint] = []
    homes = None
    if sites:
        parts |= Roofs(sites, tight, scenarios).lanes(sites)
        homes = meters(within_reach(sites, problem.stores), tight, parts)
        cost, constraints = cp.sum(homes.fees_eur, axis=1) + homes.peaks_eur, homes.constraints
    for part in parts.values():
        by_scenario = sum_matrix(part.scenario, scenarios)
        flexible, cost = flexible + by_scenario @ part.energy_kwh, cost + by_scenario @ part.cost_eur
        constraints += part.constraints
    return Recourse(parts, flexible, cost, constraints, homes)


def bid_curves(market: MarketScenarios) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The bid, [scenario, step], from one volume for each product and price class."""
    classes = int(market.price_class.max()) + 1
    slots, slot = np.unique((market.product * classes + market.price_class).ravel(), return_inverse=True)
    step = np.searchsorted(market.product, slots // classes)
    volume = cp.Variable(len(slots), bounds=[market.least_kwh[step], market.most_kwh[step]])
    dearer = np.flatnonzero(slots % classes)
    falling = [volume[dearer] <= volume[dearer - 1]] if len(dearer) else []
    return cp.reshape(volume[slot], market.price_class.shape, order="C"), falling


def minimize(cost: cp.Expression, constraints: list[cp.Constraint], inner: Recourse, seconds: float | None) -> float:
    """Solve, and return the bound that the first, relaxed solve proves.

    Where wasting energy pays, the relaxation charges and discharges at once. Those steps are then held to the
    direction of their level, and the model is solved again.
    """
    started, values = time.monotonic(), []
    while True:
        program = cp.Problem(cp.Minimize(cost), constraints)
        options = {} if seconds is None else {"time_limit": max(seconds - (time.monotonic() - started), 0.01)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program.solve(solver=cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND, **options)
        if program.status == cp.USER_LIMIT:
            raise OutOfTimeError(f"the general model found no plan in {seconds:.0f} s")
        if program.status != cp.OPTIMAL:
            raise InfeasibleError(
                "No plan serves every draw and target within the devices' and connections' limits "
                f"(HiGHS: {program.status}). Raise those limits, or price unserved energy."
            )
        values.append(float(program.value))
        held = [
            rule for part in (*inner.parts.values(), inner.meters) if part for rule in part.one_way(len(values) > 1)
        ]
        if not held or len(values) > 2:
            return values[0]
        constraints = constraints + held


def solve(problem: Problem, stop: Stop = Stop(), segments: int = SEGMENTS) -> Solution:  # noqa: B008 - frozen
    """Of `stop`, only the time limit applies: the gap is what the segments leave."""
    market, risk, inner = problem.market, problem.risk, recourse(problem, segments)
    bid, constraints = bid_curves(market)
    missing, surplus = cp.Variable(problem.shape, nonneg=True), cp.Variable(problem.shape, nonneg=True)
    balance = market.net_load_kwh + inner.flexible_kwh == bid + missing - surplus
    paid = cp.multiply(market.price, bid) + cp.multiply(market.short, missing) - cp.multiply(market.long, surplus)
    scenario_eur = cp.sum(paid, axis=1) + inner.cost_eur
    threshold, excess = cp.Variable(), cp.Variable(problem.shape[0], nonneg=True)
    tail = excess >= scenario_eur - threshold
    cost = (1 - risk.weight) * (market.probability @ scenario_eur)
    if risk.weight:
        cost += risk.weight * (threshold + market.probability @ excess / (1 - risk.level))
        constraints.append(tail)

    bound = minimize(cost, [balance, *constraints, *inner.constraints], inner, stop.seconds)

    weight = (1 - risk.weight) * market.probability + (tail.dual_value if risk.weight else 0)
    shadow = np.divide(balance.dual_value, weight[:, None], out=market.price.copy(), where=weight[:, None] > 1e-9)
    schedule = inner.schedule(problem, bid.value)
    cost_eur = replay(problem, schedule).cost_eur
    shadow = np.clip(shadow, market.long, market.short)
    return Solution(schedule, cost_eur, bound, idle_cost(problem), shadow, "general")
