"""The swarms, the search, and `swarm` as a strategy."""

from dataclasses import replace

import numpy as np
import pytest

from optimization.fleet import State
from optimization.options import SwarmOptions
from optimization.problem import Stop
from optimization.replay import replay
from optimization.solvers.choice import solve
from optimization.strategies.interface import Options, Situation
from optimization.strategies.studies.swarm import SWARM
from optimization.strategies.studies.swarm.particles import OPTIMIZERS
from optimization.strategies.studies.swarm.search import search
from tests.optimization.days import Day, Either, Run, by_role, cell, fleet, random_days
from tests.optimization.problems import random_problem

QUICK = {"evaluations": 600, "stages": 2}
CYCLE = Day.of(fleet(batteries=cell(cycle_eur=1, charge=20, discharge=20), charged=0), [50, 150])


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_each_of_several_swarms_finds_the_bottom_of_its_own_bowl(optimizer):
    random, bottoms, calls = np.random.default_rng(0), np.array([[1.0, 2], [-3, 0]]), []

    def height(position):
        calls.append(len(position))
        return ((position - bottoms) ** 2).sum(2)

    generations = OPTIMIZERS[optimizer](random.uniform(-5, 5, (31, 2, 2)), height, random, by_coordinate=True)
    best, used = next((best, used) for best, used in generations if used > 6000)
    assert best == pytest.approx(bottoms, abs=0.15)
    assert used == sum(calls)
    assert calls[1] == {"competitive": 15, "particle": 31}[optimizer]


@pytest.mark.parametrize("seed", range(16))
def test_no_schedule_breaks_a_limit_or_the_budget_or_undercuts_the_bound(seed):
    problem = random_problem(seed, tight=seed % 4 > 0)
    method = SwarmOptions(list(OPTIMIZERS)[seed % 2], "study" if seed % 3 == 0 else "guided", **QUICK)
    found = search(problem, method, "fast", Stop())
    result = replay(problem, found.schedule)
    assert result.breach_kwh < 1e-5
    assert found.cost_eur == pytest.approx(result.cost_eur)
    assert found.cost_eur >= solve(problem, "fast", Stop()).lower_bound_eur - 1e-6
    assert found.rounds <= QUICK["evaluations"]


def test_the_swarm_wins_most_of_what_the_batteries_are_worth_and_follows_from_its_seed():
    problem = random_problem(0, homes=6, scenarios=3, market="quantity", negative=False, fee=False, risk=False)
    one, again, other = (
        search(problem, SwarmOptions(evaluations=4000, seed=seed), "fast", Stop()) for seed in (1, 1, 2)
    )
    at_rest, best = (
        search(problem, SwarmOptions(evaluations=0), "fast", Stop()).cost_eur,
        solve(problem, "fast", Stop()),
    )
    assert at_rest - one.cost_eur > 0.6 * (at_rest - best.cost_eur) > 0.5
    assert np.array_equal(one.schedule.energy_kwh.cycling, again.schedule.energy_kwh.cycling)
    assert not np.allclose(one.schedule.energy_kwh.cycling, other.schedule.energy_kwh.cycling)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("kind", ["guided", "study"])
def test_a_cycle_goes_as_deep_as_the_spread_pays_for_its_rainflow_wear(optimizer, kind):
    # The wear of x kWh is (x / 10)² EUR, which rises by the spread of 0.1 EUR/kWh at x = 5. That earns 0.25 EUR.
    run = Run("swarm", CYCLE, solver="fast", method={"optimizer": optimizer, "search": kind, "evaluations": 2000})
    figures = run.decision.figures
    assert run.commitment.position_kwh == pytest.approx([5, -5], abs=0.3)
    assert figures["expected_cost_eur"] == pytest.approx(-0.25, abs=0.002)
    assert figures["lower_bound_eur"] <= -0.25 + 1e-9
    assert figures["gap"] == pytest.approx(1 - figures["expected_cost_eur"] / figures["lower_bound_eur"], abs=1e-6)


def test_the_exact_solver_sees_the_batteries_only_once_for_the_bound(monkeypatch):
    def spoiled(problem, *arguments):
        solution = solve(problem, *arguments)
        return replace(solution, schedule=None, shadow_price=None) if len(problem.stores.cycling) else solution

    for module in ("search", "strategy"):
        monkeypatch.setattr(f"optimization.strategies.studies.swarm.{module}.solve", spoiled)
    assert Run("swarm", CYCLE, solver="fast", method=QUICK).plan.energy_kwh[0, 0] > 4


@pytest.mark.parametrize("seed", range(3))
def test_plans_keep_the_batteries_within_their_limits_beside_tanks_cars_and_roofs(seed):
    day, *expected = random_days(seed, 4)
    run, batteries = Run("swarm", day, Either(tuple(expected)), solver="fast", method=QUICK), by_role(day.fleet).cycling
    for level in (run.decision.plan.level_kwh, run.plan.level_kwh, run.deliver().level_kwh):
        assert (level[: len(batteries)] >= batteries.min_kwh[:, None] - 1e-6).all()
        assert (level[: len(batteries)] <= batteries.capacity_kwh[:, None] + 1e-6).all()


def test_with_no_time_left_the_batteries_rest_and_the_bid_says_so():
    situation = Situation(CYCLE.fleet, CYCLE.terms, Options(), CYCLE, State.initial(CYCLE.fleet), seconds=0)
    decision = SWARM.bid(situation)
    assert decision.notes == ("The swarm ran short of time, and made 0 of its 10000 evaluations.",)
    assert decision.plan.energy_kwh[0] == pytest.approx([0, 0])
