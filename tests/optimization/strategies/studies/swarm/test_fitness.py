"""Disaggregation, and the cost of a particle."""

from dataclasses import replace

import numpy as np
import pytest

from optimization import aging
from optimization.arrays import take
from optimization.replay import home_flows, replay, risk_weighted
from optimization.stores import Stores
from optimization.strategies.studies.adp.pool import uncontrolled
from optimization.strategies.studies.swarm.fitness import Fitness
from optimization.strategies.studies.swarm.particles import random_particles
from tests.optimization.days import cell
from tests.optimization.problems import random_problem


def pair(**columns):
    """Two empty batteries of 10 kWh, which fill and empty in two steps."""
    batteries = replace(take(cell(cycle_eur=1, charge=100, discharge=100), np.zeros(2, int)), **columns)
    problem = random_problem(0, scenarios=1, steps=2, tight=False, fee=False)
    problem = problem.with_stores(
        cycling=Stores.of(batteries, problem.step_hours, past_kwh=np.array([[0, 10.0, 0]] * 2))
    )
    return Fitness(replace(problem, sites=None), uncontrolled(problem))


def test_a_battery_that_costs_three_times_as_much_swings_a_third_as_far():
    # x² + 3y² is least at x = 3y.
    schedule = pair(full_cycle_eur=np.array([1.0, 3.0])).schedule(np.array([[8.0, 0]]), rounds=0)
    assert schedule.energy_kwh.cycling[:, 0] == pytest.approx(np.array([[6, -6], [2, -2]]))


def test_what_a_full_battery_cannot_take_goes_to_the_other():
    schedule = pair(full_cycle_eur=np.array([1.0, 3.0])).schedule(np.array([[16.0, 0]]), rounds=0)
    assert schedule.energy_kwh.cycling[:, 0, 0] == pytest.approx([10, 6])


def test_rounds_find_the_split_of_equal_marginal_wear_where_the_exponents_differ():
    # x² + y³ with x + y = 1.2 is least where 2x = 3y², at y = 0.6212.
    fitness, total = pair(aging_exponent=np.array([2.0, 3.0])), np.array([[12.0, 0]])
    assert fitness.schedule(total, rounds=0).energy_kwh.cycling[1, 0, 0] > 7
    assert fitness.schedule(total, rounds=60).energy_kwh.cycling[:, 0, 0] == pytest.approx([5.788, 6.212], abs=0.01)


def test_a_particle_is_clipped_to_what_the_pool_can_follow_and_identical_batteries_count_once():
    fitness, particle = pair(), np.array([[[35.0, -4]]])
    fitness.with_free_bid(particle)
    assert particle[0, 0] == pytest.approx([20, 0])
    assert list(fitness.groups.battery_count) == [2]


def relief_eur(problem, schedule):
    flows = (home_flows(problem, schedule, scenario) for scenario in range(problem.shape[0]))
    return np.array([sites.relief_eur(flow).sum() for sites, flow in flows])


@pytest.mark.parametrize("seed", range(16))
def test_any_particle_gives_a_feasible_plan_whose_fitness_is_its_true_cost(seed):
    problem = random_problem(seed, homes=6, market=("quantity", "cleared", "tariff")[seed % 3])
    stores = problem.stores.cycling
    if problem.sites.is_charged.any() or not len(stores.devices):
        # The fee is exact only for a battery that has its home to itself.
        other = random_problem(0, homes=6).stores.cycling
        stores = Stores.of(
            other.devices,
            problem.step_hours,
            past_kwh=other.past_kwh,
            end_value_eur_per_kwh=other.end_value_eur_per_kwh,
        )
        stores = replace(stores, devices=replace(stores.devices, home=np.arange(len(stores.devices))))
        problem = problem.with_stores(cycling=stores)
    fitness = Fitness(problem, uncontrolled(problem), rounds=5)
    particles = random_particles(problem, 2, np.random.default_rng(seed))
    for drawn, particle, cost in zip(particles.copy(), particles, fitness.with_free_bid(particles)[:, 0], strict=True):
        schedules = [fitness.schedule(drawn, rounds) for rounds in (0, 5)]
        before, after = (
            stores.start_kwh[:, None, None] + stores.stored(s.energy_kwh.cycling).cumsum(2) for s in schedules
        )
        result = replay(problem, schedules[1])
        assert result.breach_kwh < 1e-8
        # The swarm does not see what its batteries gain by relieving a limit.
        unseen = relief_eur(problem, schedules[1]) - relief_eur(problem, fitness.others)
        scenario_eur = result.scenario_eur + unseen
        assert cost == pytest.approx(risk_weighted(scenario_eur, problem.market.probability, problem.risk), abs=1e-4)
        assert after.sum(0) == pytest.approx(particle, abs=1e-6)
        wear = [aging.added_wear_eur(stores.devices, stores.past_kwh, levels).sum() for levels in (before, after)]
        assert wear[1] <= wear[0] + 1e-9
