"""Runs rounds until the gap is proven, and keeps the best plan and the best bound on the way."""

import time

import numpy as np

from optimization.arrays import Floats
from optimization.errors import NotCoveredError
from optimization.problem import Problem, Solution, Stop
from optimization.replay import idle_cost
from optimization.solvers.fast.risk import Weights
from optimization.solvers.fast.splitting import Plan, Splitting
from optimization.solvers.fast.threads import Team, team

FIRST_CHECK = 60
"""Rounds. A check of the gap costs about ten, so checks are made when the gap is expected to be reached."""
DECAY = 1.35
"""The gap falls about as the rounds to this power."""
REWEIGH_ROUNDS = 15
"""Under CVaR, how often the scenarios get new weights."""
SEGMENTS_ON_SUSPICION = 32
ROUNDING_EUR = 1e-5
"""A gap this small is closed, also where flexibility is worth nothing."""


class Prover:
    """Finds the bound at each check."""

    first_prices: Floats | None = None

    def bound_eur(self, splitting: Splitting, workers: Team, weight: Floats) -> tuple[float, float]:
        return splitting.bound_eur(workers, weight)

    def afterwards(self, splitting: Splitting, workers: Team, bound_eur: float, allowed_eur: float) -> None:
        """It may go on with the rounds."""


def solve(problem: Problem, stop: Stop, prover: Prover | None = None, idle_eur: float | None = None) -> Solution:
    """A feasible schedule with its true cost, and a proven lower bound. Raises `NotCoveredError` if it has none."""
    deadline = time.monotonic() + (np.inf if stop.seconds is None else stop.seconds)
    idle, prover = idle_cost(problem) if idle_eur is None else idle_eur, prover or Prover()
    splitting, weights = Splitting(problem, prover.first_prices), Weights(problem)
    concave = bool(problem.sites and problem.sites.has_premium.any())
    best: Plan | None = None
    bound, check, note, gaps = -np.inf, max(FIRST_CHECK, stop.likely_rounds), "", []
    with team(splitting.state_rows, splitting.units, splitting.work_rows) as workers:
        while not note:
            left = max(min(check, stop.rounds) - splitting.rounds, 1)
            splitting.advance(workers, min(left, REWEIGH_ROUNDS) if weights.matter else left, weights.values, deadline)
            plans, rounds, late = (
                splitting.plans(workers, weights.values),
                splitting.rounds,
                time.monotonic() > deadline,
            )
            best = min([*plans, best or plans[0]], key=lambda plan: plan.cost_eur)
            if late or rounds >= min(check, stop.rounds):
                proven, coarse = prover.bound_eur(splitting, workers, weights.values)
                bound = max(bound, proven)
                gap, allowed = best.cost_eur - bound, max(stop.gap * abs(idle - bound), ROUNDING_EUR)
                if gap <= allowed:
                    break
                gaps.append((rounds, gap))
                note = _reason_to_stop(gaps, stop, late, concave)
                # The estimate misses a wide segment that the past has filled in part. A slow gap gives that away.
                slow = splitting.segments < SEGMENTS_ON_SUSPICION and _stalls(gaps, 0.7)
                if not note and (slow or coarse > max(0.5 * allowed, 0.25 * gap)):
                    splitting.refine()
                    gap, coarse = gap - 0.75 * min(coarse, gap), coarse / 4
                check = _next_check(rounds, gap, allowed, min(coarse, 0.8 * min(gap, allowed)))
            if weights.matter:
                weights.follow(plans[-1].scenario_eur)
            del plans  # Large, and all but the best can go before the next are made.
        prices = splitting.prices
        prover.afterwards(splitting, workers, bound, allowed)
    if best is None or not np.isfinite(best.cost_eur):
        raise NotCoveredError("no plan was found that meets every draw and target")
    return Solution(splitting.schedule(best), best.cost_eur, bound, idle, prices, "fast", rounds, note)


def _next_check(rounds: int, gap_eur: float, allowed_eur: float, lasting_eur: float) -> int:
    """`lasting_eur` is the part of the gap that more rounds would not narrow."""
    needed = 1.05 * ((gap_eur - lasting_eur) / (allowed_eur - lasting_eur)) ** (1 / DECAY)
    return round(rounds * min(max(needed, 1.2), 2.0))


def _stalls(gaps_eur: list[tuple[int, float]], share: float) -> bool:
    """Whether more than this share is left of the gap after half as many rounds."""
    rounds, gap = gaps_eur[-1]
    earlier = [before for then, before in gaps_eur if then <= rounds / 2]
    return bool(earlier) and gap > share * earlier[-1]


def _reason_to_stop(gaps_eur: list[tuple[int, float]], stop: Stop, late: bool, concave: bool) -> str:
    rounds = gaps_eur[-1][0]
    if late:
        return "The solver stopped at its time limit."
    if rounds >= stop.rounds:
        return f"The solver stopped at its limit of {stop.rounds} rounds."
    if concave and rounds >= 200 and _stalls(gaps_eur, 0.9):
        return "A premium above the import fee makes the cost concave, so the bound stays far below the plan."
    if rounds >= 500 and _stalls(gaps_eur, 0.9):
        return "The solver stopped because more rounds no longer narrowed the gap."
    return ""
