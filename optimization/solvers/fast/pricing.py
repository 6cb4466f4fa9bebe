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
"""The rounds end once a batch of them raises the bound by less than this share of the gap that is allowed."""


def solve_and_price(problem: Problem, stop: Stop, price: Floats | None) -> tuple[Solution, Floats, float]:
    """The solution, the prices, and the bound at them. With no `price`, they are the solution's own."""
    deadline = time.monotonic() + (np.inf if stop.seconds is None else stop.seconds)
    weight, bounds = problem.market.probability, list[float]()

    def go_on(splitting: Splitting, team: Team, allowed_eur: float) -> None:
        splitting.prices = splitting.prices.copy() if price is None else price.copy()
        for _ in range(ATTEMPTS):
            splitting.advance(team, ROUNDS, weight, deadline, clearing=False)
            bounds.append(splitting.priced_eur(team, weight))
            if time.monotonic() > deadline or (len(bounds) > 1 and bounds[-1] - bounds[-2] < ENOUGH * allowed_eur):
                return

    solution = solve(problem, stop, go_on)
    return solution, solution.shadow_price if price is None else price, max(bounds)
