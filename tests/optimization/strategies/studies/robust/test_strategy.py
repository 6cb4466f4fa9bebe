from dataclasses import replace

import numpy as np
import pytest

from optimization.market.procurement import RatePeriod
from optimization.market.terms import Tariff
from optimization.strategies.studies.robust.problem import uncertainty_sets
from optimization.strategies.studies.robust.tuning import SampledDays, pareto_front, sample_days, solve_with, trial_eur
from optimization.strategies.studies.robust.worst_case import cost_eur
from tests.optimization.days import Day, Either, Run, cell, fleet, tank
from tests.optimization.strategies.studies.robust.forecasts import NO_BUDGETS, Forecast, random_forecast


def run(forecast, **method):
    return Run("robust", forecast.day, forecast, method=NO_BUDGETS | method)


def bid_and_worst(forecast, **method):
    made = run(forecast, **method)
    return [*made.commitment.position_kwh, made.decision.figures["worst_case_eur"]]


def test_at_a_high_price_the_bid_covers_the_highest_net_load():
    # 10 kWh may be 8 to 14. Half the budget leaves 9 to 12.
    assert bid_and_worst(Forecast(Day.of(fleet(), [100], load=10)), net_load_budget=0.5) == pytest.approx([12, 1.2])


def test_at_a_negative_price_the_lowest_net_load_is_the_worst():
    assert bid_and_worst(Forecast(Day.of(fleet(), [-100], load=10)), net_load_budget=0.5) == pytest.approx([9, -0.9])


def test_at_a_price_of_zero_both_sides_cost_the_same():
    # 40 × (12 − bid) = 30 × (bid − 9)
    day = Day.of(fleet(), [0], load=10)
    assert bid_and_worst(Forecast(day), net_load_budget=0.5) == pytest.approx([75 / 7, 0.04 * 9 / 7])


def test_the_study_s_form_adds_to_the_midpoint_whatever_the_price():
    # The midpoints are 11 kWh and −90 EUR/MWh, and the half-width is 3 kWh.
    forecast = Forecast(Day.of(fleet(), [-100], load=10))
    assert bid_and_worst(forecast, net_load_budget=0.5, form="one-sided") == pytest.approx([12.5, -0.09 * 12.5])


def test_the_price_budget_goes_to_the_hours_where_it_hurts_most():
    # Rises of 40 on 3 kWh and, by half, on 2 kWh outweigh a fall of 20 on a sale of 3 kWh.
    day = Day.of(fleet(), [100, 100, 100], load=[3, 2, 0], pv=[0, 0, 3])
    assert bid_and_worst(Forecast(day), price_budget_hours=1.5)[-1] == pytest.approx(0.2 + 0.12 + 0.04)
    assert bid_and_worst(Forecast(day), price_budget_hours=25)[-1] == pytest.approx(0.2 + 0.12 + 0.08 + 0.06)


def test_a_price_budget_stops_a_cycle_that_the_worst_prices_would_not_pay():
    forecast = Forecast(Day.of(fleet(batteries=cell(), charged=0), [80, 120]), price=(30, 30))
    assert run(forecast).commitment.position_kwh[0] == pytest.approx(5)
    assert run(forecast, price_budget_hours=2).commitment.position_kwh == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(("price", "heat"), [(100, 3), (-100, 1.5)])
def test_bid_and_plan_are_for_the_wet_day_or_at_a_negative_price_for_the_dry_one(price, heat):
    day = Day.of(fleet(tanks=tank(power=9, capacity=0.01), heated=0), [price], draw=2)
    made = run(Forecast(day), hot_water_budget=0.5)
    assert [*made.commitment.position_kwh, *made.decision.plan.energy_kwh[0]] == pytest.approx([heat, heat], abs=0.02)


@pytest.mark.parametrize("solver", ["general", "fast"])
def test_with_zero_budgets_it_bids_and_settles_as_deterministic_does(solver):
    forecast = random_forecast(8)
    robust = Run("robust", forecast.day, forecast, method=NO_BUDGETS, solver=solver)
    plain = Run("deterministic", forecast.day, forecast, solver=solver)
    assert robust.commitment.position_kwh == pytest.approx(plain.commitment.position_kwh, abs=1e-5)
    assert robust.settle().figures["total_eur"] == pytest.approx(plain.settle().figures["total_eur"], abs=1e-5)


def test_under_a_tariff_the_battery_stores_for_the_pv_that_may_be_missing():
    # Cheap, then dear, then dear again with PV that just meets the load. 20 % less PV leaves 1 kWh to cover.
    tariff = Tariff("UTC", 0.1, 0.0, (RatePeriod(0.3, minutes=((60, 1440),)),))
    site = fleet(batteries=cell(efficiency=0.9), charged=0)
    forecast = Forecast(Day.of(site, [0, 0], load=[0, 5], pv=[0, 5], trade=tariff))
    planned = [run(forecast, pv_deviation=0.2, net_load_budget=k).plan.energy_kwh[0, 0] for k in (0, 0.5, 1)]
    assert planned == pytest.approx([0, 0.5 / 0.81, 1 / 0.81], abs=1e-6)


def test_a_kept_schedule_is_what_the_batteries_deliver():
    forecast = Forecast(Day.of(fleet(batteries=cell(cycle_eur=1)), [20, 200, 90], load=3))
    kept = run(forecast, price_budget_hours=1, aging="charge-start", keep_schedule=True)
    other_day = replace(forecast.day, load=forecast.day.load * 2)
    assert kept.deliver(other_day).energy_kwh == pytest.approx(kept.decision.plan.energy_kwh, abs=1e-6)


def test_the_interval_index_stays_finite_where_the_net_load_changes_sign():
    # 8 to 14 kWh, and −6 to −3.5.
    forecast = Forecast(Day.of(fleet(), [50, 50], load=[10, 0], pv=[0, 5]))
    assert uncertainty_sets(forecast.situation()).interval_index(2) == pytest.approx((6 + 2.5) / (14 + 6))


@pytest.mark.parametrize("seed", range(3))
def test_a_trial_on_the_median_day_costs_what_the_replay_says(seed):
    situation = random_forecast(seed).situation()
    problem, solution = solve_with(situation, price_budget_hours=2, net_load_budget=0.5)
    tried = trial_eur(SampledDays(problem.central, 0.0), problem, solution.schedule)
    assert tried == pytest.approx([cost_eur(problem, problem.central, solution.schedule, 0)], abs=1e-6)


def test_each_draw_pays_its_own_price_and_imbalance():
    days = [Day.of(fleet(), [price], load=load) for price, load in ((80, 9), (100, 10), (120, 13))]
    situation = Forecast(days[1]).situation()
    problem, solution = solve_with(situation, net_load_budget=0.5)
    draws = sample_days(replace(situation, outlook=Either(tuple(days))), 3)
    expected = [12 * 0.08 - 3 * 0.05, 12 * 0.1 - 2 * 0.07, 12 * 0.12 + 0.16]
    assert trial_eur(draws, problem, solution.schedule) == pytest.approx(expected)


def test_the_front_holds_the_points_that_none_beats():
    mean, deviation = np.array([[3, 1, 2, 2, 1, 4, 2], [1, 5, 3, 4, 6, 1, 3]], float)
    assert np.flatnonzero(pareto_front(mean, deviation)).tolist() == [0, 1, 2]
