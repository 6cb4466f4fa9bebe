from itertools import product

import numpy as np
import pytest

from optimization.problem import Stop
from optimization.solvers.tight import tight_homes
from optimization.stores import Stores
from optimization.strategies.studies.robust import charge_start, counterpart, solving
from tests.optimization.days import Day, cell, fleet
from tests.optimization.strategies.studies.robust.forecasts import Forecast


def wear(past, levels):
    batteries = Stores.of(cell(cycle_eur=1), 1, past_kwh=np.array([past], float))
    return charge_start.charge_start_wear_eur(batteries, np.array([levels], float))[0]


def test_each_charge_pays_for_the_depth_at_which_it_starts_however_little_it_takes():
    assert wear([0, 10], [6, 6, 7, 7, 10, 2, 3]) == pytest.approx(0.4**2 + 0.8**2)


def test_a_depth_between_two_ends_of_a_segment_pays_the_chord():
    assert wear([0, 10], [5, 10]) == pytest.approx((0.4**2 + 0.6**2) / 2)


def test_a_discharge_that_spans_midnight_is_paid_once():
    assert wear([0, 10], [8, 6]) + wear([0, 10, 6], [2, 10]) == pytest.approx(0.8**2)
    assert wear([10, 6], [6, 6]) == 0


def test_the_plan_and_its_bound_enclose_the_best_of_all_patterns():
    rng = np.random.default_rng(0)
    battery = cell(cycle_eur=1, floor=0.7, charge=3.3, discharge=4.1, efficiency=0.95)
    day = Day.of(fleet(batteries=battery, charged=rng.uniform(1, 10)), rng.normal(80, 90, 4), load=2)
    problem = Forecast(day).problem(price_budget_hours=1.5, net_load_budget=0.5, aging="charge-start")
    groups = charge_start.IdenticalBatteries.of(
        problem.central.stores.cycling, tight_homes(problem.sides, problem.central.stores)
    )
    patterns = (charge_start.fixed_pattern_model(groups, np.array([p]))[0] for p in product((False, True), repeat=4))
    least = min(counterpart.solve(problem, batteries=lanes).bound_eur for lanes in patterns)
    solution = solving.solve(problem, "fast", Stop())
    assert solution.lower_bound_eur - 1e-7 <= least <= solution.worst.cost_eur + 1e-7
    assert solution.worst.cost_eur == pytest.approx(least, abs=0.01)
