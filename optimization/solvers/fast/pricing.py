"""A solve, and then a bound on what the same stores and homes would cost at prices that are given from outside."""

import time

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem, Solution, Stop
from optimization.solvers.fast.search import Prover, solve
from optimization.solvers.fast.splitting import Splitting
from optimization.solvers.fast.threads import Team

FIRST_ROUNDS, ROUNDS, ATTEMPTS = 10, 12, 5
ENOUGH = 0.1
"""The rounds end once the bound is this share of the allowed gap from the solve's own, or rises by less in a batch."""


def solve_and_price(
    problem: Problem, stop: Stop, price: Floats | None, idle_eur: float
) -> tuple[Solution, Floats, float]:
    """The solution, the prices, and the bound at them. With no `price`, they are the solution's own."""
    pricing = _Pricing(problem, price, time.monotonic() + (np.inf if stop.seconds is None else stop.seconds))
    solution = solve(problem, stop, pricing, idle_eur)
    return solution, solution.shadow_price if price is None else price, max(pricing.bounds_eur)


class _Pricing(Prover):
    """The given prices are likely near the problem's own, so the rounds start and are first checked there."""

    def __init__(self, problem: Problem, price: Floats | None, deadline: float) -> None:
        self.first_prices, self._weight, self._deadline = price, problem.market.probability, deadline
        self.bounds_eur, self._is_priced = list[float](), False

    def bound_eur(self, splitting: Splitting, workers: Team, weight: Floats) -> tuple[float, float]:
        self._is_priced = self.first_prices is None or not self.bounds_eur
        return (
            self._priced(splitting, workers, FIRST_ROUNDS) if self._is_priced else splitting.bound_eur(workers, weight)
        )

    def afterwards(self, splitting: Splitting, workers: Team, bound_eur: float, allowed_eur: float) -> None:
        for attempt in range(0 if self._is_priced else ATTEMPTS):
            lacking = bound_eur - self._priced(splitting, workers, ROUNDS)[0]
            rise = self.bounds_eur[-1] - self.bounds_eur[-2] if attempt else np.inf
            if time.monotonic() > self._deadline or min(lacking, rise) < ENOUGH * allowed_eur:
                return

    def _priced(self, splitting: Splitting, workers: Team, rounds: int) -> tuple[float, float]:
        own = splitting.prices
        if self.first_prices is None:
            self.bounds_eur.clear()  # Those were at other prices.
        else:
            splitting.prices = self.first_prices.copy()
            splitting.advance(workers, rounds, self._weight, self._deadline, clearing=False)
        proven, coarse = splitting.bound_eur(workers, self._weight)
        self.bounds_eur.append(proven - splitting.bid_eur(self._weight))
        splitting.prices = own
        return proven, coarse
