from dataclasses import replace

import numpy as np
import pytest

from optimization.problem import MarketScenarios, Risk, Stop
from optimization.solvers import fast
from tests.optimization.solvers.fast.sites import battery, session, site, tank

REAL_DAY = {"worth": 0.0, "unserved_eur_per_kwh": 1.0}


def solved(problem, optimum_eur, within=2e-3):
    solution = fast.solve(problem, Stop(gap=1e-4))
    assert optimum_eur - within <= solution.lower_bound_eur <= optimum_eur + 1e-9
    assert optimum_eur - 1e-9 <= solution.cost_eur <= optimum_eur + within
    return solution


def test_a_battery_cycles_to_the_depth_where_wear_meets_the_spread():
    # A cycle of x kWh earns 0.1 x and wears (x / 10)², so x is 5 and the gain 0.25.
    solution = solved(site([0.1, 0.2], batteries=battery()), -0.25)
    assert solution.schedule.energy_kwh.cycling[0, 0] == pytest.approx([5, -5], abs=0.25)


def test_with_linear_wear_a_battery_cycles_fully_or_not_at_all():
    solved(site([0.1, 0.25], batteries=battery(exponent=1.0)), -0.5)
    solved(site([0.1, 0.15], batteries=battery(exponent=1.0)), 0.0)


def test_a_discharge_that_goes_on_from_the_past_pays_for_the_deeper_cycle():
    # Down from 10 to 6 already. Going on to a depth of x adds half of (x / 10)² − 0.16, worth it up to x = 7.
    solution = solved(site([0.07], batteries=battery(start=6.0), **REAL_DAY), -0.21 + 0.165)
    assert solution.schedule.energy_kwh.cycling[0, 0, 0] == pytest.approx(-3, abs=0.5)


def test_a_negative_price_does_not_let_the_bound_burn_energy_free_of_wear():
    # Cycling x kWh loses 0.45 x, which earns 0.045 x and wears (x / 10)². Burning at full power would claim 0.4 EUR.
    solution = fast.solve(site([-0.1, -0.1], batteries=battery(efficiency=0.8)), Stop())
    assert -0.06 < solution.lower_bound_eur <= -(2.25**2) / 100


def test_a_tank_heats_in_the_cheapest_hours_before_its_draw():
    solution = solved(site([0.3, 0.1, 0.2, 0.05], tanks=tank([0, 0, 3, 0])), 2 * 0.1 + 1 * 0.2)
    assert solution.schedule.energy_kwh.thermal[0, 0] == pytest.approx([0, 2, 1, 0], abs=0.02)


def test_heat_beyond_the_heaters_power_goes_unserved_at_its_price():
    solved(site([0.1, 0.1], tanks=tank([0, 5]), **REAL_DAY), 4 * 0.1 + 1 * 1.0)


def test_a_reserve_is_kept_only_where_that_is_cheaper_than_its_penalty():
    solved(site([0.25, 0.1], tanks=tank([0, 0], reserve=1.0), **REAL_DAY), 0.25)
    solved(site([0.35, 0.1], tanks=tank([0, 0], reserve=1.0), **REAL_DAY), 0.2 + 0.1)


def test_a_car_has_power_only_for_the_share_of_a_step_that_it_is_plugged_in():
    solution = solved(site([0.0, 0.1, 0.3, 0.2], sessions=session([0, 0.5, 1, 0.25], 4.0, power=4.0)), 0.2 + 0.3 + 0.2)
    assert solution.schedule.energy_kwh.sessions[0, 0] == pytest.approx([0, 2, 1, 1], abs=0.02)


def test_a_tight_connection_leaves_part_of_a_charge_unserved():
    problem = site([0.1, 0.2], sessions=session([1, 1], 6.0, power=7.0), load=1.0, limit=3.0, **REAL_DAY)
    solved(problem, 3 * 0.1 + 3 * 0.2 + 2 * 1.0)


def test_a_battery_helps_a_car_past_the_connections_limit():
    helper, car = battery(start=5.0, full_cycle=0.0), session([0, 1], 5.0, power=7.0)
    problem = site([0.1, 0.1], batteries=helper, sessions=car, limit=2.0, **(REAL_DAY | {"worth": 0.1}))
    assert solved(problem, 0.5).schedule.energy_kwh.cycling[0, 0, 1] < -2.99


def test_pv_is_curtailed_to_the_homes_own_load_until_the_price_outweighs_the_fee():
    solution = solved(site([0.1, -0.05, -0.2], load=1.0, pv=4.0, limit=20.0, fee=0.1), -0.3 + 0 + (-0.2 + 0.1))
    assert solution.schedule.curtailed_kwh[0, 0] == pytest.approx([0, 3, 4], abs=1e-6)


def uncertain(net, price, classes, **options):
    """One step in equally likely scenarios. A shortfall costs 0.03 extra, and a surplus loses 0.02."""
    net, price, classes, free = *(np.array(column)[:, None] for column in (net, price, classes)), np.array([np.inf])
    chance = np.full(len(net), 1 / len(net))
    market = MarketScenarios(
        chance, net * 1.0, price, price + 0.03, price - 0.02, np.zeros(1, int), classes, -free, free
    )
    return replace(site([0.0], **options), market=market)


def test_a_plain_bid_is_the_newsvendors_quantile():
    solution = solved(uncertain([1, 2, 3, 4], [0.1] * 4, [0] * 4), 0.25 + (0.04 + 0.02 + 0.03) / 4)
    assert solution.schedule.bid_kwh == pytest.approx(3)
    assert solution.shadow_price[:, 0] == pytest.approx([0.08, 0.08, 0.11, 0.13], abs=1e-4)


def test_a_curve_follows_each_class_but_never_rises_with_the_price():
    solution = fast.solve(uncertain([5, 1, 2], [0.1, 0.2, 0.3], [0, 1, 2]), Stop())
    assert solution.schedule.bid_kwh[:, 0] == pytest.approx([5, 2, 2])


def test_cvar_moves_the_bid_to_the_scenario_that_costs_most():
    solution = solved(uncertain([1, 2, 3, 4], [0.1] * 4, [0] * 4, risk=Risk(1.0, 0.75)), 0.4)
    assert solution.schedule.bid_kwh == pytest.approx(4, abs=0.01)
