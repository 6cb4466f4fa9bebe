"""The two-level decomposition of Correa-Florez et al. 2018: a swarm above, and two subproblems below."""

import time
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from optimization.arrays import Floats, take
from optimization.errors import NotCoveredError
from optimization.problem import Problem, Schedule, Solution, Stop
from optimization.replay import idle_cost, replay, with_best_bid
from optimization.solvers.choice import SolverName, solve
from optimization.strategies.headroom import resting
from optimization.strategies.studies.swarm import starts
from optimization.strategies.studies.swarm.fitness import Fitness
from optimization.strategies.studies.swarm.particles import SWARMS

FINAL_ROUNDS = 60
"""Of disaggregation, for the particle that leads when a stage ends."""
FLIGHT = 7
"""Evaluations for each particle, after which a guided swarm is drawn anew around its leader."""


@dataclass(frozen=True)
class Method:
    """`[planning.swarm]`. docs/settings.md explains each setting."""

    optimizer: Literal["competitive", "particle"] = "competitive"
    search: Literal["guided", "study"] = "guided"
    particles: int = 30
    evaluations: int = 10_000
    stages: int = 4
    disaggregation_rounds: int = 0
    seed: int = 0


def search(
    problem: Problem, method: Method, solver: SolverName, stop: Stop, first_kwh: Floats | None = None
) -> Solution:
    """The best schedule found, with no bound. Its `rounds` are the evaluations of the fitness.

    `solver` and `stop` are for the thermal subproblem, which has no battery. `stop.seconds` limits the whole search.
    It begins at the batteries' energies `first_kwh`, [battery, step], or else at rest.
    """
    if problem.repeats:
        raise NotCoveredError("the swarm plans only days that do not repeat")
    began, seconds = time.monotonic(), np.inf if stop.seconds is None else stop.seconds

    def thermal(battery_kwh: Floats) -> Solution:
        left = None if stop.seconds is None else max(began + seconds - time.monotonic(), 0) / 2
        return solve(thermal_subproblem(problem, battery_kwh), solver, replace(stop, seconds=left))

    def priced(schedule: Schedule) -> Solution:
        return replace(below, schedule=schedule, cost_eur=replay(problem, schedule).cost_eur)

    packs = problem.stores.cycling
    first = (np.zeros((len(packs), problem.shape[1])) if first_kwh is None else first_kwh)[:, None]
    below = thermal(first)
    best = priced(with_best_bid(problem, resting(problem, below.schedule)))
    swarm, late = _Swarm(problem, method, packs.stored(first).sum(0)), False
    if len(packs):
        fitness = Fitness(problem, below.schedule, method.disaggregation_rounds)
        for stage in range(1, method.stages + 1):
            # A share of the time is kept for the last thermal subproblem.
            late |= not swarm.fly(
                fitness, method.evaluations * stage // method.stages, began + seconds * stage / (method.stages + 1)
            )
            if time.monotonic() < began + seconds:
                below = thermal(fitness.schedule(swarm.leader, method.disaggregation_rounds).energy_kwh.cycling)
                fitness = Fitness(problem, below.schedule, method.disaggregation_rounds)
            found = (priced(fitness.schedule(swarm.leader, n)) for n in (method.disaggregation_rounds, FINAL_ROUNDS))
            best = min(best, *found, key=lambda solution: solution.cost_eur)
            if late and time.monotonic() >= began + seconds:
                break
    note = f"The swarm ran short of time, and made {swarm.used} of its {method.evaluations} evaluations." * late
    return Solution(
        best.schedule, best.cost_eur, -np.inf, idle_cost(problem), best.shadow_price, method.optimizer, swarm.used, note
    )


def thermal_subproblem(problem: Problem, battery_kwh: Floats) -> Problem:
    """The other stores, curtailment and the bid. The batteries' energy has become a part of the net load."""
    market = replace(problem.market, net_load_kwh=problem.market.net_load_kwh + battery_kwh.sum(0))
    return replace(problem, market=market).with_stores(cycling=take(problem.stores.cycling, slice(0)))


class _Swarm:
    """The upper level. Its leader is the best aggregated level so far, [scenario, step]."""

    def __init__(self, problem: Problem, method: Method, moves_kwh: Floats) -> None:
        self.problem, self.method, self.random = problem, method, np.random.default_rng(method.seed)
        self.leader: Floats = np.full(problem.shape, problem.stores.cycling.start_kwh.sum()) + moves_kwh.cumsum(1)
        self.positions, self.used, self.flights = starts.at_random(problem, method.particles, self.random), 0, 0

    def fly(self, fitness: Fitness, budget: int, deadline: float) -> bool:
        """Until `budget` evaluations are used in all. False if the time ran out first."""
        count, guided = self.method.particles, self.method.search == "guided"
        while self.used + count <= budget:
            if time.monotonic() >= deadline:
                return False
            # A free bid ties the scenarios together. Every other flight holds it, so that each can improve alone.
            free = bool((self.problem.market.least_kwh < self.problem.market.most_kwh).any())
            together, most = not guided or (free and self.flights % 2 == 0), budget - self.used
            if guided:
                schedule, most = fitness.schedule(self.leader, fitness.rounds), min(most, FLIGHT * count)
                self.positions = starts.around(self.problem, schedule, count, self.random, together=together)
            lanes = self.positions.reshape(count, 1, -1) if together else self.positions
            cost = fitness.of_whole if together else fitness.under_bid(schedule.bid_kwh[0])
            generations = SWARMS[self.method.optimizer](lanes, cost, self.random, by_coordinate=not guided)
            leader, used = next(
                (leader, used) for leader, used in generations if used + count > most or time.monotonic() >= deadline
            )
            self.leader, self.used, self.flights = (
                leader.reshape(self.problem.shape),
                self.used + used,
                self.flights + 1,
            )
        return True
