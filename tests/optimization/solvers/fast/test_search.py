from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numba
import numpy as np
import pytest

from optimization.errors import NotCoveredError
from optimization.problem import Stop
from optimization.replay import replay
from optimization.solvers import choice, fast
from optimization.solvers.fast import threads
from optimization.solvers.fast.kernels import bound, iteration, market, plan
from optimization.solvers.tight import tight_homes
from tests.optimization.problems import random_problem
from tests.optimization.solvers.fast.sites import battery, session, site, tank


def bits(solution):
    schedule = solution.schedule
    arrays = schedule.bid_kwh, *schedule.energy_kwh, schedule.curtailed_kwh, solution.shadow_price
    return [array.tobytes() for array in arrays], solution.cost_eur, solution.lower_bound_eur, solution.rounds


def test_the_answer_has_the_same_bits_on_any_number_of_threads(monkeypatch):
    problem, sizes, found = random_problem(1, homes=300, scenarios=3, tight=True, fee=True), [], []
    monkeypatch.setattr(threads, "STATE_ROWS_PER_THREAD", 1)
    monkeypatch.setattr(
        threads, "ThreadPoolExecutor", lambda size, name: sizes.append(size) or ThreadPoolExecutor(size)
    )
    for count in (1, 3, 5):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", count)
        found.append(bits(fast.solve(problem, Stop(rounds=30))))
    assert sizes == [1, 2, 4]
    assert found[0] == found[1] == found[2]


def test_several_threads_may_solve_at_once():
    problems = [random_problem(seed, homes=10) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda problem: bits(fast.solve(problem, Stop())), problems))
    assert together == [bits(fast.solve(problem, Stop())) for problem in problems]


def test_a_tighter_gap_is_reached_with_more_rounds():
    problem = random_problem(1, homes=10, negative=False, risk=False, tight=False)
    loose, tight = (fast.solve(problem, Stop(gap=gap)) for gap in (0.02, 0.0005))
    assert tight.gap <= 0.0005 < loose.gap <= 0.02
    assert (tight.rounds > loose.rounds, tight.note) == (True, "")


@pytest.mark.parametrize(
    ("stop", "rounds", "reason"), [(Stop(0, 7), 7, "7 rounds"), (Stop(0, seconds=0), 1, "time limit")]
)
def test_a_solver_that_is_cut_short_says_so_and_still_has_a_plan(stop, rounds, reason):
    problem = random_problem(0)
    solution = fast.solve(problem, stop)
    assert solution.rounds == rounds
    assert reason in solution.note
    assert replay(problem, solution.schedule).breach_kwh < 1e-6


def test_a_gap_that_no_longer_narrows_ends_the_rounds():
    # Free of wear, the relaxation burns energy in an hour in which the full battery can do nothing.
    problem = site([-0.1], batteries=battery(10.0, efficiency=0.8, full_cycle=0.0))
    solution = fast.solve(problem, Stop(rounds=10**6))
    assert solution.rounds < 2000
    assert "no longer narrowed" in solution.note


def test_only_homes_whose_limits_can_bind_get_a_price_of_their_own():
    def connected(**options):
        problem = site([0.1], batteries=battery(power=3.0), load=1.0, **options)
        return tight_homes(problem.sites, problem.stores).sum()

    assert (connected(limit=4.1), connected(limit=3.9), connected(limit=4.1, fee=0.1)) == (0, 1, 1)


def test_devices_without_power_or_room_rest():
    for broken in (
        battery(power=0.0),
        replace(battery(), devices=replace(battery().devices, discharge_kw=np.zeros(1))),
    ):
        solution = fast.solve(site([0.1, 0.3], batteries=broken, tanks=tank([0, 0], capacity=0.0)), Stop())
        assert (solution.cost_eur, solution.lower_bound_eur) == pytest.approx((0, 0), abs=1e-5)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (site([0.1], batteries=battery(exponent=0.8)), "not convex"),
        (site([0.1], batteries=battery().at(np.array([11.0]))), "outside its limits"),
        (site([np.nan]), "not finite"),
        (site([0.1], tanks=tank([3])), "cannot serve"),
        (site([0.1], sessions=session([1], 5.0, power=7.0), limit=2.0), "no plan was found"),
        (site([0.1], batteries=replace(battery(), past_kwh=np.zeros((1, 1))), worth=0.1), "past"),
    ],
)
def test_what_is_not_covered_is_refused_with_the_reason(problem, reason):
    with pytest.raises(NotCoveredError, match=reason):
        fast.solve(problem, Stop())


def test_the_general_model_takes_over_a_bid_that_would_gain_from_imbalance():
    problem = site([0.1], load=1.0)
    odd = replace(problem.market, price=np.array([[0.05]]), least_kwh=np.zeros(1), most_kwh=np.array([3.0]))
    solution = choice.solve(replace(problem, market=odd), "fast", Stop())
    assert (solution.solver, solution.cost_eur) == ("general", pytest.approx(3 * 0.05 - 2 * 0.1))
    assert "reward imbalance" in solution.note


def test_every_problem_uses_the_kernels_that_warming_up_compiles():
    kernels = (
        bound.dual_bound,
        market.clear_market,
        plan.feasible_plan,
        plan.flows_to_curtailment,
        iteration.initialize_state,
        iteration.split_segments,
        iteration.iterate,
    )
    fast.warm_up()
    assert all(kernel.signatures for kernel in kernels)
    for seed in range(5):
        fast.solve(random_problem(seed), Stop(gap=0.001))
    assert [len(kernel.signatures) for kernel in kernels] == [1] * 7
