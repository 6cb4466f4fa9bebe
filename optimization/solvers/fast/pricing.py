"""A solve, and then a bound on what the same stores and homes would cost at prices that are given from outside."""

import time

import numpy as np

from optimization.arrays import Floats
from optimization.problem import Problem, Solution, Stop
from optimization.solvers.fast.search import solve
from optimization.solvers.fast.splitting import Splitting
from optimization.solvers.fast.threads import Team

ROUNDS, ATTEMPTS = 12, 5
ENOUGH = 0.1
"""The rounds end once the bound is this share of the allowed gap from the solve's own, or rises by less in a batch."""


def solve_and_price(problem: Problem, stop: Stop, price: Floats | None) -> tuple[Solution, Floats, float]:
    """The solution, the prices, and the bound at them. With no `price`, they are the solution's own."""
    deadline = time.monotonic() + (np.inf if stop.seconds is None else stop.seconds)
    weight, bounds = problem.market.probability, list[float]()

    def go_on(splitting: Splitting, team: Team, own_eur: float, allowed_eur: float) -> None:
        splitting.prices = splitting.prices.copy() if price is None else price.copy()
        for _ in range(ATTEMPTS):
            splitting.advance(team, ROUNDS, weight, deadline, clearing=False)
            proven = splitting.bound_eur(team, weight)[0]
            bounds.append(proven - splitting.bid_eur(weight))
            lacking = min(own_eur - proven, bounds[-1] - bounds[-2] if len(bounds) > 1 else np.inf)
            if time.monotonic() > deadline or lacking < ENOUGH * allowed_eur:
                return

    solution = solve(problem, stop, go_on)
    return solution, solution.shadow_price if price is None else price, max(bounds)
