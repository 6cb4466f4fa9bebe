"""A problem in parts that share one market, and the cost and the bound of their sum.

The parts' own bounds do not add up to one for the whole, which can net their imbalances. The Lagrangian at one common
price between long and short does: it is the sum of what each part would pay at that price, and of a term for the bid.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from optimization.arrays import Floats
from optimization.costs import market_eur
from optimization.errors import NotCoveredError
from optimization.problem import MarketScenarios, Problem, Solution, Stop
from optimization.replay import best_bid, idle_replay, metered_kwh
from optimization.solvers.choice import SolverName, solve


@dataclass(frozen=True)
class Use:
    """A schedule as the market sees it."""

    metered_kwh: Floats
    own_eur: float
    """Its expected cost beside the market's."""


@dataclass(frozen=True)
class Part:
    market: MarketScenarios
    planned: Use
    idle: Use
    common_price: Floats
    priced_eur: float
    """A proven bound on its cost, were all its energy settled at the common price."""
    shadow_price: Floats
    solver: str
    rounds: int
    note: str


@dataclass(frozen=True)
class Total:
    market: MarketScenarios
    bid_kwh: Floats
    cost_eur: float
    lower_bound_eur: float
    idle_eur: float


def solve_part(problem: Problem, solver: SolverName, stop: Stop, price: Floats | None) -> tuple[Solution, Part]:
    """With no common `price`, it is this part's own shadow price."""
    market, idle = problem.market, idle_replay(problem)
    found, price, priced_eur = _priced(problem, solver, stop, price, idle.cost_eur)
    metered = metered_kwh(problem, found.schedule)
    planned = Use(metered, found.cost_eur - _market_eur(market, found.schedule.bid_kwh, metered))
    rested = idle.metered_kwh
    resting = Use(rested, idle.cost_eur - _market_eur(market, best_bid(market, rested), rested))
    about = found.shadow_price, found.solver, found.rounds, found.note
    return found, Part(market, planned, resting, price, priced_eur, *about)


def total_of(parts: Sequence[Part]) -> Total:
    """The bid is the best one for all that the parts plan to meter, so it is no worse than the sum of theirs."""
    from optimization.solvers.fast.market import least_bid_eur  # It brings in numba, which is slow to import.

    names = ("net_load_kwh", "least_kwh", "most_kwh")
    net, least, most = (np.sum([getattr(part.market, name) for part in parts], axis=0) for name in names)
    market = replace(parts[0].market, net_load_kwh=net, least_kwh=least, most_kwh=most)

    def settled(uses: list[Use]) -> tuple[Floats, float]:
        metered = np.sum([use.metered_kwh for use in uses], axis=0)
        bid = best_bid(market, metered)
        return bid, _market_eur(market, bid, metered) + sum(use.own_eur for use in uses)

    margin, starts = market.probability[:, None] * (market.price - parts[0].common_price), market.edges[:-1]
    bid_eur = least_bid_eur(margin, market.price_class, market.edges, market.least_kwh[starts], market.most_kwh[starts])
    bound = bid_eur + sum(part.priced_eur for part in parts)
    return Total(market, *settled([part.planned for part in parts]), bound, settled([part.idle for part in parts])[1])


def _priced(
    problem: Problem, solver: SolverName, stop: Stop, price: Floats | None, idle_eur: float
) -> tuple[Solution, Floats, float]:
    """The fast path goes on from where its solve ended. Any other solves once more."""
    market = problem.market
    if solver == "fast":
        from optimization.solvers.fast.search import solve_and_price

        with suppress(NotCoveredError):
            return solve_and_price(problem, stop, price, idle_eur)
    found = solve(problem, solver, stop)
    price = np.clip(found.shadow_price, market.long, market.short) if price is None else price
    flat = replace(problem, market=replace(market, price=price, short=price, long=price))
    return found, price, solve(flat, solver, stop).lower_bound_eur


def _market_eur(market: MarketScenarios, bid_kwh: Floats, metered: Floats) -> float:
    return float(market.probability @ market_eur(market.prices, bid_kwh, metered).sum(1))
