"""The general model shares no solver code with the fast path, and `replay` none with either."""

from dataclasses import replace

import numpy as np
import pytest

from optimization.arrays import take
from optimization.devices import ByRole
from optimization.problem import Stop
from optimization.replay import idle_cost, replay
from optimization.solvers import fast, general
from tests.optimization.problems import MARKETS, random_problem, sites_of
from tests.seeds import seeds


def assert_agree(problem):
    solution, oracle = fast.solve(problem, Stop()), general.solve(problem, Stop())
    replayed, value = replay(problem, solution.schedule), abs(solution.idle_eur - oracle.lower_bound_eur)
    assert replayed.breach_kwh < 1e-6, replayed.breaches_kwh
    assert solution.cost_eur == pytest.approx(replayed.cost_eur, abs=1e-8)
    assert solution.idle_eur == idle_cost(problem)
    assert solution.lower_bound_eur <= min(oracle.cost_eur, solution.cost_eur) + 1e-6
    assert solution.cost_eur <= oracle.cost_eur + 0.01 * value + 1e-5
    assert (
        solution.cost_eur - solution.lower_bound_eur <= 0.01 * abs(solution.idle_eur - solution.lower_bound_eur) + 1e-5
    )
    assert (problem.market.long <= solution.shadow_price).all()
    assert (solution.shadow_price <= problem.market.short).all()


@pytest.mark.parametrize("seed", seeds(40, quick=12))
def test_random_portfolios_with_every_device_and_option_agree(seed):
    assert_agree(random_problem(seed))


@pytest.mark.parametrize("market", MARKETS)
def test_more_homes_than_lanes_agree_when_only_some_limits_can_bind(market):
    problem = random_problem(3, homes=21, scenarios=2, steps=8, market=market, tight=True, fee=False, risk=False)
    limits = np.where(np.arange(21)[:, None, None] % 2, problem.sites.import_limit_kwh, np.inf)
    assert_agree(replace(problem, sites=replace(problem.sites, import_limit_kwh=limits, export_limit_kwh=limits)))


@pytest.mark.parametrize("seed", range(6))
def test_days_that_repeat_with_hard_draws_and_targets_agree(seed):
    problem = random_problem(seed, homes=6, tight=False, risk=False)
    tanks = replace(
        problem.stores.thermal, draw_kwh=np.minimum(problem.stores.thermal.draw_kwh, 1.5 * problem.step_hours)
    )
    assert_agree(replace(problem.with_stores(thermal=tanks), repeats=True, unserved_eur_per_kwh=np.inf))


@pytest.mark.parametrize("absent", [("cycling",), ("thermal",), ("sessions",), ("cycling", "thermal", "sessions")])
@pytest.mark.parametrize("connected", [True, False])
def test_any_kind_of_device_may_be_absent(absent, connected):
    problem = random_problem(0, negative=True)
    assert all(len(getattr(problem.stores, kind)) for kind in absent)
    emptied = {kind: take(getattr(problem.stores, kind), np.zeros(0, int)) for kind in absent}
    assert_agree(replace(problem.with_stores(**emptied), sites=problem.sites if connected else None))


def test_one_home_with_a_tight_cap_agrees_over_two_hundred_steps():
    problem = random_problem(0, homes=3, scenarios=1, steps=200, market="tariff", tight=True, risk=False)
    moved = ByRole(*(stores.with_devices(home=0 * stores.devices.home) for stores in problem.stores))
    assert sum(map(len, moved)) > 2
    load, pv = (kwh.sum(0, keepdims=True) for kwh in (problem.sites.load_kwh, problem.sites.pv_kwh))
    cap, fee = 4.0 * problem.step_hours, problem.sites.import_fee_eur_per_kwh[0, 0, 0]
    assert_agree(replace(problem, stores=moved, sites=sites_of(load, pv, (cap, cap), True, fee)))


@pytest.mark.parametrize("seed", seeds(12, quick=4, first=100))
def test_the_plan_is_feasible_and_the_bound_holds_after_any_number_of_rounds(seed):
    problem = random_problem(seed, homes=6, tight=True)
    attainable = general.solve(problem, Stop()).cost_eur
    for rounds in (1, 3, 10, 30, 400):
        solution = fast.solve(problem, Stop(gap=0, rounds=rounds))
        replayed = replay(problem, solution.schedule)
        assert replayed.breach_kwh < 1e-6
        assert solution.cost_eur == pytest.approx(replayed.cost_eur, abs=1e-8)
        assert solution.lower_bound_eur <= min(attainable, solution.cost_eur) + 1e-6


@pytest.mark.parametrize("seed", seeds(12, quick=4))
def test_gains_limits_and_fees_that_vary_by_home_and_step_agree(seed):
    problem, rng = random_problem(seed, homes=6, tight=False), np.random.default_rng(seed)
    (cycling, drawn, _), sites, steps = problem.stores, problem.sites, problem.shape[1]
    gain = rng.uniform(2, 4.5, (len(drawn), 1, steps))
    drawn = replace(drawn, gain=gain, draw_kwh=drawn.draw_kwh * gain).with_devices(
        charge_efficiency=np.full(len(drawn), 3.0)
    )
    hours = problem.step_hours * rng.choice([0, 0.5, 1, 1], (2, len(cycling), *problem.shape))
    cycling = replace(cycling, charge_hours=hours[0], discharge_hours=hours[1])
    sites = replace(
        sites,
        import_limit_kwh=problem.step_hours * rng.choice([4.2, 17, 17], (6, 1, steps)),
        import_fee_eur_per_kwh=rng.choice([0.03, 0.1, 0.2], (6, 1, steps)),
        export_fee_eur_per_kwh=rng.choice([-0.02, 0, 0.02], (6, 1, 1)),
    )
    assert_agree(replace(problem.with_stores(cycling=cycling, thermal=drawn), sites=sites))


def with_rules(seed, **rules):
    """A random problem in which about half of the homes have each of these rules."""
    problem, rng = random_problem(seed, homes=6, tight=False, fee=True), np.random.default_rng(seed)
    sites = problem.sites
    own = {name: np.where(rng.random(6) < 0.6, value, getattr(sites, name).T).T for name, value in rules.items()}
    return replace(problem, sites=replace(sites, **own))


@pytest.mark.parametrize("seed", seeds(12, quick=4))
def test_peak_charges_agree(seed):
    assert_agree(with_rules(seed, peak_eur_per_kwh=0.6, peak_kwh=0.4))


@pytest.mark.parametrize("seed", seeds(12, quick=4))
def test_bans_and_limits_that_load_or_pv_alone_would_pass_agree(seed):
    assert_agree(with_rules(seed, exports_only_pv=True, export_limit_kwh=0.2))


@pytest.mark.parametrize("seed", seeds(8, quick=2))
def test_a_premium_above_the_import_fee_gives_a_true_cost_and_a_true_bound(seed):
    problem = with_rules(seed, export_fee_eur_per_kwh=-0.12)
    solution, oracle = fast.solve(problem, Stop()), general.solve(problem, Stop())
    for found in (solution, oracle):
        replayed = replay(problem, found.schedule)
        assert replayed.breach_kwh < 1e-6
        assert found.cost_eur == pytest.approx(replayed.cost_eur, abs=1e-6)
        assert found.lower_bound_eur <= min(solution.cost_eur, oracle.cost_eur) + 1e-6
    assert solution.cost_eur <= oracle.cost_eur + 0.05 * abs(oracle.idle_eur - oracle.cost_eur)
