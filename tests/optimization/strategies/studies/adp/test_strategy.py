"""`adp` from its bid to its delivery."""

from dataclasses import replace

import numpy as np
import pytest

from optimization.fleet import State
from optimization.market.procurement import RatePeriod
from optimization.market.terms import Tariff
from optimization.options import AdpOptions
from optimization.replay import replay
from optimization.strategies.interface import Options, Situation
from optimization.strategies.studies.adp import ADP
from optimization.strategies.studies.adp.pool import build_pool
from optimization.strategies.studies.adp.strategy import solve
from tests.optimization.days import (
    Day,
    Either,
    Run,
    by_role,
    cell,
    fleet,
    random_days,
    stored,
    tank,
    visits,
    with_devices,
)
from tests.optimization.problems import random_batteries, random_problem

SITE = fleet(batteries=cell(cycle_eur=0.2, exponent=1), charged=0)


@pytest.mark.parametrize("seed", range(24))
def test_no_schedule_breaks_a_limit(seed):
    problem = random_problem(seed, tight=seed % 4 > 0)
    task = problem.stores.cycling.with_devices(participation_eur_per_kwh=np.full(len(problem.stores.cycling), 0.005))
    pool = build_pool(task.devices, task.past_kwh)
    method = AdpOptions("study" if seed % 2 else "extended", sweeps=1, trials=10)
    assert replay(problem, solve(problem, pool, method).schedule).breach_kwh < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_delivery_keeps_the_limits_on_a_day_that_was_not_foreseen(seed):
    day, *foreseen = random_days(seed, 4)
    run, packs, hours = Run("adp", day, Either(tuple(foreseen))), by_role(day.fleet).cycling, day.terms.step_hours
    delivery, net = run.deliver(), day.load - day.pv
    limit, level = day.fleet.homes.import_limit_kw[:, None] * hours, delivery.level_kwh[: len(packs)]
    assert (delivery.flow_kwh <= np.maximum(limit, net) + 1e-9).all()
    assert (delivery.flow_kwh >= np.minimum(-limit, net) - 1e-9).all()
    assert (level >= packs.min_kwh[:, None] - 1e-9).all()
    change = np.diff(level, prepend=packs.initial_kwh[:, None])
    assert change == pytest.approx(stored(packs, delivery.energy_kwh[: len(packs)]))


@pytest.mark.parametrize("factors", ["extended", "study"])
def test_on_a_day_as_foreseen_delivery_does_what_the_forward_simulation_did(factors):
    rng = np.random.default_rng(5)
    packs = replace(random_batteries(rng, 3, 3), home=np.arange(3))
    site = with_devices(
        fleet(homes=3, limit=50, batteries=packs, charged=3), participation_eur_per_kwh=np.array([0, 0.01, 0.02])
    )
    day = Day.of(site, rng.uniform(20, 250, 12), load=rng.uniform(0, 2, (3, 12)), pv=rng.uniform(0, 2, (3, 12)))
    run = Run("adp", day, method={"factors": factors, "retrain": False})
    assert np.abs(run.decision.plan.energy_kwh).sum() > 10
    assert run.deliver().energy_kwh.sum(0) == pytest.approx(run.decision.plan.energy_kwh.sum(0), abs=1e-4)


def test_the_pool_buys_cheap_and_sells_dear_unless_its_owner_asks_more_than_the_spread():
    assert Run("adp", Day.of(SITE, [50, 150])).commitment.position_kwh == pytest.approx([5, -5])
    reluctant = with_devices(SITE, participation_eur_per_kwh=np.array([0.2]))
    assert Run("adp", Day.of(reluctant, [50, 150])).commitment.position_kwh == pytest.approx([0, 0])


def test_the_policy_is_asked_again_and_covers_a_load_that_was_not_foreseen():
    day = Day.of(with_devices(SITE, initial_kwh=np.array([5.0])), [100, 100, 100])
    run = Run("adp", day)
    assert run.deliver().energy_kwh[0] == pytest.approx([0, 0, 0])
    assert run.deliver(replace(day, load=np.array([[0, 2.0, 0]]))).energy_kwh[0] == pytest.approx([0, -2, 0])


def test_under_a_tariff_the_pool_charges_at_the_low_rate_for_its_own_demand():
    tariff = Tariff("UTC", 0.3, 0.0, (RatePeriod(0.1, minutes=((0, 60),)),))
    day = Day.of(SITE, [0, 0, 0], load=[0, 2, 3], trade=tariff)
    assert Run("adp", day).deliver().energy_kwh[0] == pytest.approx([5, -2, -3])


def test_tanks_and_cars_keep_to_their_baseline_within_the_connection():
    site = fleet(limit=5, tanks=tank(), heated=3, evs=cell("ev", capacity=60))
    run = Run("adp", Day.of(site, [300, 200, 10], sessions=visits(("ev", 0, 3, 10, 18))))
    expected = np.array([[2, 1, 0], [3, 4, 1]])
    assert run.plan.energy_kwh == pytest.approx(expected)
    assert run.deliver().energy_kwh == pytest.approx(expected)
    assert run.decision.tables["flexibility"].empty


def test_the_flexibility_table_has_each_steps_merit_order():
    site = with_devices(SITE, initial_kwh=np.array([4.0]), participation_eur_per_kwh=np.array([0.003]))
    table = Run("adp", Day.of(site, [50, 150], load=1)).decision.tables["flexibility"]
    first = table[table.start == table.start.min()]
    # The baseline covers the load of 1 kWh. Wear is 10 EUR/MWh, and undoing the baseline saves it.
    assert list(first.direction) == ["charge", "charge", "discharge"]
    assert list(first.energy_kwh) == [1, 5, -3]
    assert list(first.cumulative_kwh) == [1, 6, -3]
    assert list(first.cost_eur_per_mwh) == [-7, 13, 13]
    assert set(first.baseline_kwh) == {-1}
    assert list(first.activated_kwh) == [1, 5, 0]


def test_with_no_time_left_the_untrained_policy_bids_and_says_so():
    day = Day.of(SITE, [50, 150])
    decision = ADP.bid(Situation(SITE, day.terms, Options(), day, State.initial(SITE), seconds=0))
    assert decision.notes == ("Training ran out of time after 0 of 2 sweeps.",)
    assert decision.plan.energy_kwh[0, 0] == pytest.approx(5)
