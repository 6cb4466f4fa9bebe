"""Solve a problem in parts that share one market, and combine them into one bid with one proven bound.

The parts' own lower bounds do not add up to a bound for the whole, because the whole can net their imbalances. The
Lagrangian at any common price λ between the long and the short price does:

    bound = Σ_parts (the part's least cost if all its energy is settled at λ) + min over bids of E[(price − λ) × bid]

Markets, bids and prices are those of `Problem.joint_market`, so any reserves are combined in the same way.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from optimization.arrays import Floats
from optimization.costs import market_eur
from optimization.errors import NotCoveredError
from optimization.problem import MarketScenarios, Problem, Solution, Stop
from optimization.replay import best_bid, idle_replay, metered_kwh
from optimization.solvers import hardware
from optimization.solvers.choice import SolverName, solve_ideal


@dataclass(frozen=True)
class MeteredSchedule:
    """A schedule reduced to what the market sees of it."""

    metered_kwh: Floats
    """[scenario, step]"""
    other_eur: float
    """Its expected cost beside energy and imbalance."""


@dataclass(frozen=True)
class PartResult:
    """What `combine_parts` needs of one part's solution. It holds no arrays by home, so it is small."""

    market: MarketScenarios
    planned: MeteredSchedule
    idle: MeteredSchedule
    """It has only the steps of the energy market, since it takes no part in the reserves."""
    common_price: Floats
    priced_eur: float
    """A proven lower bound on the part's cost if all its energy were settled at the common price."""
    shadow_price: Floats
    solver: str
    rounds: int
    note: str


@dataclass(frozen=True)
class CombinedResult:
    """The market, bid and costs of all parts together."""

    market: MarketScenarios
    """The energy market."""
    bid_kwh: Floats
    reserve_bid_kw: Floats
    """[scenario, column of the reserves' market]. Without reserves it has no columns."""
    cost_eur: float
    lower_bound_eur: float
    idle_eur: float


def solve_part(problem: Problem, solver: SolverName, stop: Stop, price: Floats | None) -> tuple[Solution, PartResult]:
    """Solve one part, and bound its cost at the common `price`. Without one, the part's own shadow price is taken."""
    market = problem.market
    idle = idle_replay(problem)
    each_solve = replace(stop, seconds=stop.seconds and stop.seconds / hardware.solve_count(problem))
    relaxed = hardware.relaxed(problem)
    solution, price, priced_eur = _solve_and_price(relaxed, solver, each_solve, price, idle.cost_eur)
    solve_again = partial(solve_ideal, solver=solver, stop=each_solve)
    solution = hardware.fit_to_hardware(problem, solution, solve_again, stop.gap)
    schedule = solution.schedule
    metered = metered_kwh(problem, schedule)
    bid = schedule.bid_kwh
    if problem.reserves and schedule.reserves:
        metered = np.hstack([metered, problem.reserves.as_columns(schedule.reserves.held_kw.sum(1))])
        bid = np.hstack([bid, schedule.reserves.bid_kw])
    planned_market_eur = _expected_market_eur(problem.joint_market, bid, metered)
    idle_market_eur = _expected_market_eur(market, best_bid(market, idle.metered_kwh), idle.metered_kwh)
    return solution, PartResult(
        market=problem.joint_market,
        planned=MeteredSchedule(metered, solution.cost_eur - planned_market_eur),
        idle=MeteredSchedule(idle.metered_kwh, idle.cost_eur - idle_market_eur),
        common_price=price,
        priced_eur=priced_eur,
        shadow_price=solution.joint_price,
        solver=solution.solver,
        rounds=solution.rounds,
        note=solution.note,
    )


def combine_parts(parts: Sequence[PartResult]) -> CombinedResult:
    """Combine the parts under the best bid for their total flow, which is no worse than the sum of their own bids."""
    from optimization.solvers.fast.market import least_bid_eur  # It imports numba, which is slow.

    market = replace(
        parts[0].market,
        net_load_kwh=np.sum([part.market.net_load_kwh for part in parts], axis=0),
        least_kwh=np.sum([part.market.least_kwh for part in parts], axis=0),
        most_kwh=np.sum([part.market.most_kwh for part in parts], axis=0),
    )
    steps = parts[0].idle.metered_kwh.shape[1]
    bid, cost_eur = _bid_and_cost(market, [part.planned for part in parts])
    _, idle_eur = _bid_and_cost(market.first(steps), [part.idle for part in parts])

    margin = market.probability[:, None] * (market.price - parts[0].common_price)
    first = market.edges[:-1]
    bid_eur = least_bid_eur(margin, market.price_class, market.edges, market.least_kwh[first], market.most_kwh[first])
    lower_bound_eur = bid_eur + sum(part.priced_eur for part in parts)
    return CombinedResult(market.first(steps), bid[:, :steps], bid[:, steps:], cost_eur, lower_bound_eur, idle_eur)


def _bid_and_cost(market: MarketScenarios, schedules: list[MeteredSchedule]) -> tuple[Floats, float]:
    metered = np.sum([schedule.metered_kwh for schedule in schedules], axis=0)
    bid = best_bid(market, metered)
    return bid, _expected_market_eur(market, bid, metered) + sum(schedule.other_eur for schedule in schedules)


def _solve_and_price(
    problem: Problem, solver: SolverName, stop: Stop, price: Floats | None, idle_eur: float
) -> tuple[Solution, Floats, float]:
    """Return the solution, the common price, and the bound at that price.

    The fast path finds the bound by continuing from where its solve ended. Otherwise it takes a second solve.
    """
    if solver == "fast":
        from optimization.solvers.fast.search import solve_and_price

        with suppress(NotCoveredError):
            return solve_and_price(problem, stop, price, idle_eur)
    solution = solve_ideal(problem, solver, stop)
    if price is None:
        price = np.clip(solution.joint_price, problem.joint_market.long, problem.joint_market.short)
    _, steps = problem.shape
    at_common_price = replace(problem, market=_settled_at(problem.market, price[:, :steps]))
    if problem.reserves:
        reserves = replace(problem.reserves, market=_settled_at(problem.reserves.market, price[:, steps:]))
        at_common_price = replace(at_common_price, reserves=reserves)
    return solution, price, solve_ideal(at_common_price, solver, stop).lower_bound_eur


def _settled_at(market: MarketScenarios, price: Floats) -> MarketScenarios:
    return replace(market, price=price, short=price, long=price)


def _expected_market_eur(market: MarketScenarios, bid_kwh: Floats, metered: Floats) -> float:
    return float(market.probability @ market_eur(market.prices, bid_kwh, metered).sum(1))
