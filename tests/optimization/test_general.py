from dataclasses import replace

import numpy as np
import pytest

from optimization.arrays import take
from optimization.problem import Risk
from optimization.replay import best_bid, replay, risk_weighted
from optimization.solvers import general
from optimization.solvers.general.model import build_recourse
from tests.optimization.problems import random_problem


@pytest.mark.parametrize("seed", range(12))
def test_the_plan_is_feasible_and_its_true_cost_lies_just_above_the_bound(seed):
    problem = random_problem(seed, negative=False)
    solution = general.solve(problem)
    assert replay(problem, solution.schedule).breach_kwh < 1e-6
    assert -1e-7 <= solution.cost_eur - solution.lower_bound_eur < 0.02


def test_more_segments_never_find_a_plan_below_the_bound_of_fewer():
    problem = random_problem(3, negative=True)
    assert general.solve(problem, segments=3).lower_bound_eur <= general.solve(problem, segments=30).cost_eur


def test_identical_batteries_are_pooled_at_no_loss():
    problem = random_problem(2, tight=False, fee=False, negative=False, risk=False)
    alike = take(problem.stores.cycling, np.zeros(4, int))
    unlike = replace(alike, devices=replace(alike.devices, charge_kw=alike.devices.charge_kw + np.arange(4) * 1e-9))
    pooled, apart = problem.with_stores(cycling=alike), problem.with_stores(cycling=unlike)
    assert 4 * len(build_recourse(pooled).parts["cycling"].home) == len(build_recourse(apart).parts["cycling"].home)
    assert general.solve(pooled).lower_bound_eur == pytest.approx(general.solve(apart).lower_bound_eur, abs=1e-6)


def test_the_shadow_price_is_what_a_little_more_load_costs():
    problem = replace(random_problem(7, market="cleared", negative=False, risk=False), sites=None)
    before, more = general.solve(problem), replace(problem.market, net_load_kwh=problem.market.net_load_kwh + 1e-5)
    rise = general.solve(replace(problem, market=more)).lower_bound_eur - before.lower_bound_eur
    assert rise / 1e-5 == pytest.approx(problem.market.probability @ before.shadow_price.sum(1), rel=0.01)


def test_cvar_is_the_mean_of_the_worst_outcomes():
    cost, probability = np.array([10.0, 40, 20]), np.array([0.5, 0.1, 0.4])
    assert risk_weighted(cost, probability, Risk(1, 0.8)) == pytest.approx(30)
    assert risk_weighted(cost, probability, Risk(0.5, 0.8)) == pytest.approx((17 + 30) / 2)


def test_weighing_risk_lowers_the_worst_cost_and_raises_the_mean():
    neutral = random_problem(5, scenarios=5, market="quantity", negative=False, risk=False)
    calm, bold = (replay(neutral, general.solve(p).schedule) for p in (replace(neutral, risk=Risk(1, 0.9)), neutral))
    assert calm.scenario_eur.max() < bold.scenario_eur.max() - 0.01
    assert calm.cost_eur > bold.cost_eur


@pytest.mark.parametrize("market", ["quantity", "curve"])
def test_no_valid_bid_beats_the_best_bid(market):
    problem = random_problem(9, scenarios=5, market=market, negative=False, risk=False)
    optimal = general.solve(problem).schedule
    replayed = replay(problem, optimal)
    refitted = replay(problem, replace(optimal, bid_kwh=best_bid(problem.market, replayed.metered_kwh)))
    assert refitted.breach_kwh < 1e-6
    assert refitted.cost_eur == pytest.approx(replayed.cost_eur, abs=1e-6)


def test_the_replay_names_the_limit_that_a_schedule_breaks():
    problem = random_problem(2, tight=False)
    schedule = general.solve(problem).schedule
    breaches = replay(problem, schedule.with_energy(cycling=schedule.energy_kwh.cycling + 9)).breaches_kwh
    assert breaches["cycling"] > 1 > 1e-6 > breaches["thermal"]
