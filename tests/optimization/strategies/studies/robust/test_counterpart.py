from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

from optimization.costs import MarketPrices
from optimization.market.terms import Tariff
from optimization.problem import Stop
from optimization.replay import replay
from optimization.solvers import general
from optimization.solvers.general.model import build_bid, build_recourse
from optimization.strategies.studies.robust import counterpart, solving
from optimization.strategies.studies.robust.problem import uncertainty_sets
from optimization.strategies.studies.robust.worst_case import breach_kwh, worst_case
from tests.optimization.days import Day, cell, fleet, with_devices
from tests.optimization.strategies.studies.robust.forecasts import Forecast, random_forecast

BUDGETS = {"price_budget_hours": 2.5, "net_load_budget": 0.7, "hot_water_budget": 0.6}
DYNAMIC = Tariff("UTC", 0.1, 0.04, import_follows_market=True)


def price_corners(forecast, budget):
    """Every price path on a grid of shares that holds the corners of the budget set, for a budget in products."""
    terms, size = forecast.day.terms, forecast.day.terms.steps_per_product
    price, part = uncertainty_sets(forecast.situation()).price, budget % 1
    for shares in product({0, part, -part, 1, -1}, repeat=len(terms.starts) // size):
        if np.abs(shares).sum() <= budget + 1e-9:
            path = terms.by_product(price.at(np.repeat(shares, size)))
            yield MarketPrices(path / 1000, *terms.planning_prices(terms.starts, path))


@pytest.mark.parametrize(("seed", "budget"), [(0, 1), (8, 1.5), (5, 1.6)])
def test_the_worst_case_is_the_one_that_enumeration_finds(seed, budget):
    forecast = random_forecast(seed, 3, step_hours=1.0, **({"trade": DYNAMIC} if seed == 5 else {}))
    problem = forecast.problem(**BUDGETS | {"price_budget_hours": budget})
    solution = solving.solve(problem, "general", Stop())
    corners = product(range(problem.draw_kwh.shape[1]), product((0, 1), repeat=3), price_corners(forecast, budget))
    points = [(problem.at(path, np.array(side), prices), path) for path, side, prices in corners]
    played = [replay(point, solution.schedule.at(point, path)) for point, path in points]
    assert solution.worst.cost_eur == pytest.approx(max(each.cost_eur for each in played), abs=1e-7)
    assert max(each.breach_kwh for each in played) < 1e-6


@pytest.mark.parametrize(("seed", "hours", "budget"), [(0, 1, 1), (2, 0.5, 0.7), (3, 0.5, 1.2)])
def test_the_dual_has_the_optimum_of_the_model_with_a_constraint_for_every_corner(seed, hours, budget):
    rng = np.random.default_rng(seed)
    price, (load, pv) = rng.normal(30, 80, 4), rng.exponential(2, (2, 4))
    day = Day.of(fleet(batteries=cell(cycle_eur=0.5), limit=99), price, load=load, pv=pv, hours=hours)
    forecast = Forecast(day, price=tuple(day.terms.by_product(rng.uniform(5, 80, (2, 4)))))
    problem = forecast.problem(price_budget_hours=budget, net_load_budget=0.7)

    inner, (bid, rules), worst = build_recourse(problem.central), build_bid(problem.central.market), cp.Variable()
    corners = list(product(product((0, 1), repeat=4), price_corners(forecast, budget)))
    net = np.array([problem.sides.net_kwh.sum(0)[side, range(4)] for side, _ in corners])
    ahead, short, long = (np.array([getattr(p, name) for _, p in corners]) for name in ("day_ahead", "short", "long"))
    missing, surplus = cp.Variable(net.shape, nonneg=True), cp.Variable(net.shape, nonneg=True)
    rules.append(missing - surplus == net + np.ones((len(net), 1)) @ (inner.flexible_kwh - bid))
    paid = ahead @ bid[0] + cp.sum(cp.multiply(short, missing) - cp.multiply(long, surplus), axis=1)
    model = cp.Problem(cp.Minimize(worst + inner.cost_eur[0]), [worst >= paid, *rules, *inner.constraints])
    model.solve(solver=cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
    assert counterpart.solve(problem).bound_eur == pytest.approx(model.value, abs=1e-7)


@pytest.mark.parametrize("seed", [0, 1])
def test_with_zero_budgets_the_counterpart_is_the_deterministic_model(seed):
    problem = random_forecast(seed).problem()
    assert counterpart.solve(problem).bound_eur == pytest.approx(general.solve(problem.central).lower_bound_eur)


@pytest.mark.parametrize("seed", [0, 1])
def test_without_wear_or_losses_the_program_s_value_is_the_checked_worst_case(seed):
    forecast = random_forecast(seed)
    site, ideal = forecast.day.fleet, {"full_cycle_eur": 0, "charge_efficiency": 1, "discharge_efficiency": 1}
    problem = replace(forecast, day=replace(forecast.day, fleet=with_devices(site, **ideal))).problem(**BUDGETS)
    solved = counterpart.solve(problem)
    assert worst_case(problem, solved.schedule).cost_eur == pytest.approx(solved.bound_eur, abs=1e-6)


@pytest.mark.parametrize("name", BUDGETS)
def test_the_least_worst_case_never_falls_as_a_budget_grows(name):
    forecast, most = random_forecast(8), 3 if name == "price_budget_hours" else 1
    costs = [counterpart.solve(forecast.problem(**BUDGETS | {name: most * k / 3})).bound_eur for k in range(4)]
    assert (np.diff(costs) >= -1e-7).all()
    assert costs[-1] > costs[0]


def test_a_solve_that_runs_out_of_time_returns_a_checked_plan_and_a_true_bound():
    problem = random_forecast(4).problem(**BUDGETS)
    hurried, best = (solving.solve(problem, "general", Stop(seconds=seconds)) for seconds in (0, None))
    assert "ran out of time" in hurried.note
    assert breach_kwh(problem, hurried.schedule) < 1e-4
    assert hurried.lower_bound_eur <= best.worst.cost_eur <= hurried.worst.cost_eur
    assert hurried.gap > best.gap


def test_the_search_for_large_portfolios_comes_close_to_the_program(monkeypatch):
    price = 100 + 60 * np.cos(np.arange(12))
    forecast = Forecast(Day.of(fleet(batteries=cell(cycle_eur=0.5, efficiency=0.95)), price, load=3))
    problem = forecast.problem(price_budget_hours=4, net_load_budget=0.5)
    exact = solving.solve(problem, "fast", Stop())
    monkeypatch.setattr(solving, "LARGEST_PROGRAM", 0)
    searched = solving.solve(problem, "fast", Stop())
    assert (exact.solver, searched.solver) == ("general", "fast")
    assert searched.lower_bound_eur <= exact.worst.cost_eur
    assert searched.gap < 0.05
