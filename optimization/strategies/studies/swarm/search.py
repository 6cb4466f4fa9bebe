"""The two-level decomposition of Correa-Florez et al. (2018).

On the upper level, a swarm searches the pool's levels. On the lower level, disaggregation splits those among the
batteries, and the thermal subproblem schedules everything else around them. The search alternates in stages.
The *pool* is all batteries together.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, take
from optimization.errors import NotCoveredError
from optimization.options import SwarmOptions
from optimization.problem import Problem, Schedule, Solution, Stop
from optimization.replay import idle_cost, replay, with_best_bid
from optimization.solvers.choice import SolverName, solve
from optimization.strategies.headroom import with_idle_batteries
from optimization.strategies.studies.swarm.fitness import Fitness
from optimization.strategies.studies.swarm.particles import OPTIMIZERS, particles_around, random_particles

FINAL_ROUNDS = 60
"""The rounds of disaggregation for the best particle at the end of a stage."""
EVALUATIONS_PER_RESTART = 7
"""After this many evaluations per particle, a guided search restarts around its best particle."""


def search(
    problem: Problem, options: SwarmOptions, solver: SolverName, stop: Stop, initial_kwh: Floats | None = None
) -> Solution:
    """Return the best schedule found, with no lower bound. Its `rounds` are the evaluations of the fitness.

    `solver` and `stop` are for the thermal subproblem, which has no battery. `stop.seconds` limits the whole search.
    The search begins at the batteries' energies `initial_kwh` [battery, step], or else with the batteries at rest.
    """
    if problem.repeats:
        raise NotCoveredError("the swarm plans only days that do not repeat")
    started = time.monotonic()
    seconds = np.inf if stop.seconds is None else stop.seconds
    deadline = started + seconds

    def solve_thermal(battery_kwh: Floats) -> Solution:
        half_of_time_left = None if stop.seconds is None else max(deadline - time.monotonic(), 0) / 2
        return solve(thermal_subproblem(problem, battery_kwh), solver, replace(stop, seconds=half_of_time_left))

    def candidate(schedule: Schedule, thermal: Solution) -> Solution:
        """Price a whole schedule. It keeps the shadow prices of its thermal subproblem."""
        return replace(thermal, schedule=schedule, cost_eur=replay(problem, schedule).cost_eur)

    batteries = problem.stores.cycling
    if initial_kwh is None:
        initial_kwh = np.zeros((len(batteries), problem.shape[1]))
    initial_kwh = initial_kwh[:, None]  # the same in all scenarios
    thermal = solve_thermal(initial_kwh)
    best = candidate(with_best_bid(problem, with_idle_batteries(problem, thermal.schedule)), thermal)
    swarm = _Swarm(problem, options, batteries.stored(initial_kwh).sum(0))
    ran_out_of_time = False
    if len(batteries):
        rounds = options.disaggregation_rounds
        fitness = Fitness(problem, thermal.schedule, rounds)
        for stage in range(1, options.stages + 1):
            budget = options.evaluations * stage // options.stages
            # One share of the time is kept for the last thermal subproblem.
            stage_deadline = started + seconds * stage / (options.stages + 1)
            if not swarm.run(fitness, budget, stage_deadline):
                ran_out_of_time = True
            if time.monotonic() < deadline:
                thermal = solve_thermal(fitness.schedule(swarm.best_kwh, rounds).energy_kwh.cycling)
                fitness = Fitness(problem, thermal.schedule, rounds)
            as_searched = candidate(fitness.schedule(swarm.best_kwh, rounds), thermal)
            refined = candidate(fitness.schedule(swarm.best_kwh, FINAL_ROUNDS), thermal)
            best = min(best, as_searched, refined, key=lambda solution: solution.cost_eur)
            if ran_out_of_time and time.monotonic() >= deadline:
                break

    note = ""
    if ran_out_of_time:
        note = f"The swarm ran short of time, and made {swarm.evaluations} of its {options.evaluations} evaluations."
    return Solution(
        schedule=best.schedule,
        cost_eur=best.cost_eur,
        lower_bound_eur=-np.inf,
        idle_eur=idle_cost(problem),
        shadow_price=best.shadow_price,
        solver=options.optimizer,
        rounds=swarm.evaluations,
        note=note,
    )


def thermal_subproblem(problem: Problem, battery_kwh: Floats) -> Problem:
    """Return the problem of the other stores, curtailment and the bid, with the batteries' energy in the net load."""
    market = replace(problem.market, net_load_kwh=problem.market.net_load_kwh + battery_kwh.sum(0))
    return replace(problem, market=market).with_stores(cycling=take(problem.stores.cycling, slice(0)))


class _Swarm:
    """The upper level, whose state lasts from one stage to the next."""

    def __init__(self, problem: Problem, options: SwarmOptions, initial_moves_kwh: Floats) -> None:
        self.problem = problem
        self.options = options
        self.rng = np.random.default_rng(options.seed)
        start_kwh = problem.stores.cycling.start_kwh.sum()
        self.best_kwh: Floats = np.full(problem.shape, start_kwh) + initial_moves_kwh.cumsum(1)
        """[scenario, step]: the pool's best levels so far."""
        self.positions = random_particles(problem, options.particles, self.rng)
        self.evaluations = 0
        self.restarts = 0

    def run(self, fitness: Fitness, budget: int, deadline: float) -> bool:
        """Search until `budget` evaluations have been used in all. Return False if the deadline came first."""
        while self.evaluations + self.options.particles <= budget:
            if time.monotonic() >= deadline:
                return False
            remaining = budget - self.evaluations
            if self.options.search == "guided":
                self._restart_around_best(fitness, remaining, deadline)
            else:
                self._optimize(self._as_one_swarm(), fitness.with_free_bid, remaining, deadline)
        return True

    def _restart_around_best(self, fitness: Fitness, remaining: int, deadline: float) -> None:
        # A free bid couples the scenarios. Every other restart fixes it, so that each scenario can improve on its own.
        market = self.problem.market
        coupled = bool((market.least_kwh < market.most_kwh).any()) and self.restarts % 2 == 0
        best = fitness.schedule(self.best_kwh, fitness.rounds)
        self.positions = particles_around(self.problem, best, self.options.particles, self.rng, coupled=coupled)
        budget = min(remaining, EVALUATIONS_PER_RESTART * self.options.particles)
        if coupled:
            self._optimize(self._as_one_swarm(), fitness.with_free_bid, budget, deadline)
        else:
            self._optimize(self.positions, fitness.with_fixed_bid(best.bid_kwh[0]), budget, deadline)
        self.restarts += 1

    def _as_one_swarm(self) -> Floats:
        """Return a view of the positions in which all scenarios form one swarm. Otherwise each is its own."""
        return self.positions.reshape(self.options.particles, 1, -1)

    def _optimize(self, positions: Floats, cost: Callable[[Floats], Floats], budget: int, deadline: float) -> None:
        """Run generations until the next might exceed `budget` further evaluations, or until the deadline."""
        optimizer = OPTIMIZERS[self.options.optimizer]
        for best_kwh, evaluations in optimizer(
            positions, cost, self.rng, by_coordinate=self.options.search != "guided"
        ):
            if evaluations + self.options.particles > budget or time.monotonic() >= deadline:
                self.best_kwh = best_kwh.reshape(self.problem.shape)
                self.evaluations += evaluations
                return
