"""A battery of 12 kWh, so that the table's levels are whole kWh. Power costs 0.10 EUR/kWh, and 0.13 more to import."""

from dataclasses import replace

import numpy as np
import pytest

from optimization.devices import ByRole
from optimization.fleet import State
from optimization.problem import Schedule
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Options, Situation
from optimization.strategies.storage_value import marginal_values
from tests.optimization.days import Day, Either, Run, cell, fleet


def worth_after_the_first_step(loads, premium=0.0, fee=0.13, pv=0, **battery):
    """`loads` are the equally likely ones of the second step. The position is zero, and the end is worth 0.05."""
    site = fleet(batteries=cell(capacity=12, **{"charge": 15, "discharge": 15} | battery))
    days = tuple(Day.of(site, [100, 100], load=[0, load], pv=[0, pv], fee_eur_per_kwh=fee) for load in loads)
    situation = Situation(site, days[0].terms, Options(), Either(days), State.initial(site))
    problem = formulate(situation, situation.outlook.scenarios("joint"), position_kwh=np.zeros(2))
    price = problem.market.price
    problem = replace(problem, market=replace(problem.market, short=price + premium, long=price - premium))
    problem = problem.with_stores(cycling=replace(problem.stores.cycling, end_value_eur_per_kwh=np.array([0.05])))
    resting = ByRole(*(np.zeros((len(stores), len(loads), 2)) for stores in problem.stores))
    schedule = Schedule(np.zeros(problem.shape), resting, np.zeros((0, *problem.shape)))
    return marginal_values(problem, schedule, np.array([np.inf]), 1)[0, 0]


def test_what_covers_tonights_load_saves_the_fee_and_the_rest_is_only_sold():
    assert worth_after_the_first_step([3.5]) == pytest.approx([0.23] * 4 + [0.1] * 9)


def test_a_load_that_may_not_come_saves_half_the_fee():
    assert worth_after_the_first_step([1.5, 6.5]) == pytest.approx([0.23] * 2 + [0.165] * 5 + [0.1] * 6)


def test_with_no_fee_the_worth_bends_where_the_position_is_met():
    assert worth_after_the_first_step([3.5], premium=0.03, fee=0) == pytest.approx([0.13] * 4 + [0.07] * 9)


def test_what_cannot_be_given_in_time_is_worth_only_what_is_left_at_the_end():
    worth = worth_after_the_first_step([9], discharge=2, efficiency=0.8)  # 2 kWh given take 2.5 from the level
    assert worth == pytest.approx([0.8 * 0.23] * 3 + [0.05] * 10)


def test_a_kwh_that_is_given_later_pays_half_the_wear_of_a_cycle():
    worth = worth_after_the_first_step([3.5], cycle_eur=0.48, exponent=1)
    assert worth == pytest.approx([0.21] * 4 + [0.08] * 9)


def test_a_battery_that_is_emptier_than_planned_sells_less_and_keeps_the_evenings_load():
    site = fleet(batteries=cell(charge=1, discharge=10), charged=10)
    run = Run("stochastic", Day.of(site, [300, 250, 0, 0], load=[0, 4, 0, 0], fee_eur_per_kwh=0.2))
    assert run.deliver().energy_kwh[0, :2] == pytest.approx([-6, -4], abs=0.5)
    run.start = State.initial(fleet(batteries=cell(charge=1, discharge=10), charged=5))
    assert run.deliver().energy_kwh[0, :2] == pytest.approx([-1, -4], abs=0.8)
