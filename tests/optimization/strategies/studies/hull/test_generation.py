import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from optimization.arrays import sum_matrix, take
from optimization.problem import Stop
from optimization.replay import replay
from optimization.strategies.studies.hull.generation import solve
from optimization.strategies.studies.hull.master import build_first_stage
from optimization.strategies.studies.hull.problem import HullProblem, VertexDays, load_and_pv_by_zone
from optimization.strategies.studies.hull.subproblem import INFEASIBLE_EUR, FixedFirstStage, second_stage, worst_pairs
from tests.optimization.network.networks import generators, grid, network, shiftable
from tests.optimization.problems import random_problem, sites_of

EXACT = Stop(gap=0, rounds=50)
RING = [(0, 1), (1, 2), (2, 3), (3, 0), (1, 3)]


def random_case(seed, *, wired, days=4, steps=8, day=8, **options):
    rng = np.random.default_rng(seed)
    options = {"market": ("quantity", "tariff")[seed % 2], "negative": False, "risk": False} | options
    forecast, net = random_problem(seed, scenarios=1, steps=steps, **options), None
    if wired:
        forecast = replace(forecast, sites=replace(forecast.sites, curtailable=np.ones(4, bool)))
        wires = grid(RING, rng.uniform(0.5, 2, 5), kv=0.4, limit_kw=rng.uniform(3, 6, 5), power_factor=0.95)
        net = network(wires, [1, 2, 3, 2], day, generators([2], 1, 4, 4, 0.15), shiftable(day, [3], 2, 1))
    load, pv = (
        centre[:, :day] * np.r_[np.ones((1, len(centre), day)), rng.uniform(0.3, high, (days - 1, len(centre), day))]
        for centre, high in zip(load_and_pv_by_zone(forecast.sites, net), (1.6, 2.5), strict=True)
    )
    return HullProblem(forecast, VertexDays(load, pv), net, segments=4)


def all_vertices(problem, paths):
    """The optimum with a second stage written out for every path of load and PV, and every limit hard."""
    first, market, hours = build_first_stage(problem), problem.forecast.market, problem.forecast.step_hours
    worst, constraints = cp.Variable(), list(first.devices.constraints)
    homes, limits, day = problem.homes, problem.limits, problem.day_steps
    share = sum_matrix(*problem.zones) @ (problem.share_of_zone(homes.pv_kwh[:, 0]) * homes.curtailable[:, None])
    for load, pv in paths:
        curtailed = cp.Variable(pv.shape, bounds=[0 * pv, share * pv])
        demand = first.devices.flexible_kwh + load - pv + curtailed
        missing = cp.sum(demand, axis=0) - first.bid_kwh
        paid = cp.maximum(cp.multiply(market.short[0], missing), cp.multiply(market.long[0], missing))
        constraints.append(cp.sum(paid) <= worst)
        if problem.network:
            constraints += [
                limits.effect @ demand[:, :day] <= limits.headroom_kw[:, None] * hours,
                first.excess_kwh == 0,
            ]
    program = cp.Problem(cp.Minimize(first.devices.cost_eur + worst), constraints)
    return program.solve(solver=cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND, mip_rel_gap=0)


@pytest.mark.parametrize("wired", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_it_equals_the_model_with_every_pair_of_days(seed, wired):
    problem = random_case(seed, wired=wired, day=(8, 4)[seed // 2])
    outcome, optimum = solve(problem, EXACT), all_vertices(problem, itertools.product(problem.load_kwh, problem.pv_kwh))
    assert outcome.lower_bound_eur == pytest.approx(optimum, abs=1e-4)
    assert optimum - 1e-4 <= outcome.best.worst_eur <= optimum + 0.1  # four segments understate the true wear
    assert outcome.iterations.lower_bound_eur.diff().min() > -1e-5
    assert replay(problem.forecast, outcome.best.schedule).breach_kwh < 1e-5


def test_the_box_equals_the_model_with_every_corner():
    problem = random_case(5, wired=False, steps=4, day=2, market="quantity")
    load, pv = (
        days[0] * np.array([1, 0.85, 1.15])[:, None, None] for days in (problem.days.load_kwh, problem.days.pv_kwh)
    )
    problem = replace(problem, days=VertexDays(load, pv, stepwise=True))
    corners = [np.r_[sides, 1, 1] for sides in itertools.product((0.85, 1.15), repeat=2)]
    paths = [(problem.load_kwh[0] * a, problem.pv_kwh[0] * b) for a, b in itertools.product(corners, repeat=2)]
    assert solve(problem, EXACT).lower_bound_eur == pytest.approx(all_vertices(problem, paths), abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_worst_of_all_pairs_when_the_network_binds(seed):
    problem = random_case(seed, wired=True, days=25, negative=seed > 1)
    room = problem.limits.headroom_kw[:, None] * problem.forecast.step_hours + np.zeros(8)
    fixed = FixedFirstStage(np.zeros((4, 8)), np.zeros(8), room)
    cells = second_stage(problem, fixed, *np.indices((25, 25, 8)).reshape(3, -1))
    worst = cells.cost_eur.reshape(-1, 8).sum(1).max()
    assert cells.binds.any() and worst < INFEASIBLE_EUR
    assert worst_pairs(problem, fixed, np.inf).cost_eur == pytest.approx(worst, abs=1e-4)


def bare(prices, load_days, net=None, **others):
    """One home with no devices and no PV, on a tariff with hourly steps."""
    problem, price = random_problem(0, homes=1, scenarios=1, steps=len(prices), market="tariff"), np.array([prices])
    load, none = np.array(load_days, float), np.zeros(0, int)
    forecast = replace(
        problem.with_stores(cycling=take(problem.stores.cycling, none)),
        step_hours=1.0,
        market=replace(problem.market, net_load_kwh=load[:1], short=price, long=0 * price),
        sites=sites_of(load[None, :1], 0 * price[None], (99, 99), False),
    )
    by_zone = load[:, None] * (np.array([[0.0], [1]]) if net else 1)
    return HullProblem(forecast, VertexDays(by_zone, 0 * by_zone[:1]), net, **others)


def test_a_generator_ramps_up_before_the_dear_hours_and_down_after_them():
    net = network(grid([(0, 1)]), [1], 7, generators([1]))
    best = solve(bare([0.1, 0.1, 0.1, 1, 0.1, 0.1, 0.1], [[20] * 7], net), EXACT).best
    assert best.generated_kwh[0] == pytest.approx([0, 2, 6, 10, 6, 2, 0])
    assert best.worst_eur == pytest.approx(0.1 * (120 - 16) + 10 + 0.2 * 26 + 5 * 0.1 + 0.5)


def test_a_cheap_day_that_would_overload_a_line_still_moves_the_plan():
    net = network(grid([(0, 1)], limit_kw=10.0), [1], 2, loads=shiftable(2, [1], 3))
    best = solve(bare([0.1, 0.5], [[5, 5], [9, 0]], net), EXACT).best
    assert best.shifted_kwh[0] == pytest.approx([1, 2])
    assert best.worst_eur == pytest.approx(0.1 * 6 + 0.5 * 7)


def test_shiftable_load_is_shed_where_that_is_cheaper_than_serving_it():
    net = network(grid([(0, 1)]), [1], 2, loads=shiftable(2, [1], 5))
    best = solve(bare([0.1, 1.5], [[0, 0]], net), EXACT).best
    assert (*best.shifted_kwh[0], best.worst_eur) == pytest.approx((3, 0, 0.3 + 2))


def test_a_limit_that_no_plan_can_keep_is_reported_and_is_in_no_cost():
    outcome = solve(bare([0.1, 0.1], [[5, 5], [5, 13]], network(grid([(0, 1)], limit_kw=10.0), [1], 2)), EXACT)
    assert outcome.best.excess_kwh.max(0) == pytest.approx([0, 3])
    assert (outcome.lower_bound_eur, outcome.best.worst_eur) == pytest.approx((1.8, 1.8))


def test_the_load_factor_limit_caps_the_peak_of_the_exchange():
    net = network(grid([(0, 1)]), [1], 4, loads=shiftable(4, [1], 8, 8.0))
    best = solve(bare([0.1, 0.2, 0.3, 0.4], [[2] * 4], net, load_factor=0.8), EXACT).best
    assert best.shifted_kwh[0] == pytest.approx([3, 3, 2, 0])  # a mean of 4 allows a peak of 5


def test_with_no_time_it_returns_a_checked_plan_and_its_true_gap():
    problem = random_case(0, wired=False)
    hurried, best = solve(problem, replace(EXACT, seconds=0)), solve(problem, EXACT)
    assert "out of time" in hurried.note and len(hurried.iterations) == 1
    assert hurried.lower_bound_eur < best.lower_bound_eur <= best.best.worst_eur < hurried.best.worst_eur
    assert hurried.gap > best.gap


def test_at_negative_prices_the_plan_is_one_that_batteries_can_follow():
    problem = random_case(2, wired=False, tight=True)
    market = problem.forecast.market
    market = replace(market, **{name: getattr(market, name) - 1 for name in ("price", "short", "long")})
    outcome = solve(replace(problem, forecast=replace(problem.forecast, market=market)), EXACT)
    assert len(problem.forecast.stores.cycling)
    assert replay(problem.forecast, outcome.best.schedule).breach_kwh < 1e-5
    assert outcome.lower_bound_eur <= outcome.best.worst_eur
