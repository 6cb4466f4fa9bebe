"""Tiny shards of small portfolios, beside the same day solved whole."""

from dataclasses import fields, replace

import numpy as np
import pytest

from optimization.delivery.correction.parameters import PolicyParameters
from optimization.delivery.simulator import deliver
from optimization.executor import SerialExecutor
from optimization.fleet import State
from optimization.market.orders import cleared_kwh
from optimization.market.terms import Tariff
from optimization.strategies.curves import bid_curves
from optimization.strategies.interface import Gate, Options, Situation
from optimization.strategies.registry import built_in
from optimization.strategies.reserves import HELD
from optimization.strategies.shards.partition import partition_day, problem_gb
from optimization.strategies.shards.plans import ARRAYS_BY_ROW_KIND, day_policy
from optimization.strategies.stages import Stage
from tests.optimization.days import Day, Either, Run, cell, fleet, joined, random_days

TINY = 1e-9
"""A shard for each home."""


def situation_of(days, **options):
    day = days[0]
    return Situation(day.fleet, day.terms, Options(**options), Either(tuple(days)), State.initial(day.fleet))


def two_homes():
    batteries = joined(cell("a", home=0, capacity=2, charge=2, discharge=2), cell("b", home=1, capacity=2))
    return fleet(homes=2, batteries=batteries, charged=0)


def test_errors_that_cancel_between_shards_cost_nothing():
    """Each home takes 0 or 2 kWh, and together they always take 2: at 100 EUR/MWh, 0.20 EUR and no imbalance."""
    days = [Day.of(fleet(homes=2), [100.0], load=load) for load in ([[0], [2]], [[2], [0]])]
    made = built_in("stochastic").bid(situation_of(days, shard_gb=TINY, solver="general"))
    assert made.figures["shards"] == 2
    assert made.bid.volume_kwh.to_numpy() == pytest.approx(2)
    assert (made.figures["expected_cost_eur"], made.figures["lower_bound_eur"]) == pytest.approx((0.2, 0.2), abs=1e-6)


@pytest.mark.parametrize(("seed", "solver"), [(1, "fast"), (2, "fast"), (3, "fast"), (1, "general")])
def test_the_bound_of_the_shards_holds_for_the_whole_portfolio(seed, solver):
    days, bid = random_days(seed, 3), built_in("stochastic").bid
    whole = bid(situation_of(days, solver="general")).figures
    cut = bid(situation_of(days, solver=solver, shard_gb=0.6 * problem_gb(days[0].fleet, 3, 12), rounds=300)).figures
    assert cut["shards"] == 2
    assert cut["lower_bound_eur"] <= whole["expected_cost_eur"] + 1e-6
    assert cut["expected_cost_eur"] >= whole["lower_bound_eur"] - 1e-6


def test_the_plan_of_the_shards_meets_the_position_that_their_sum_has_bought():
    """Both batteries fill in the cheap hour and empty in the dear one, beside 1 + 3 kWh of load an hour."""
    day = Day.of(two_homes(), [10.0, 200.0], load=[[1], [3]])
    run = Run("stochastic", day, shard_gb=TINY)
    assert run.commitment.position_kwh == pytest.approx([8, 0], abs=1e-4)
    assert run.plan.energy_kwh == pytest.approx(np.array([[2, -2], [2, -2]]), abs=1e-4)
    assert run.deliver().flow_kwh.sum(0) == pytest.approx([8, 0], abs=1e-4)


def test_a_joined_guide_has_each_row_where_the_whole_one_has_it():
    days = random_days(1, 2)
    whole, cut = (
        Run("stochastic", days[0], Either(tuple(days)), shard_gb=gb, solver="fast", rounds=10).plan for gb in (1, TINY)
    )
    assert {name: array.shape for name, array in cut.arrays.items()} == {n: a.shape for n, a in whole.arrays.items()}
    for name in ("headroom_kwh", "past_kwh", "draw_kwh", "reserve_kwh", "net_load_kwh", "end_worth"):
        assert cut.arrays[name] == pytest.approx(whole.arrays[name], abs=1e-5), name


def test_every_array_of_a_guide_can_be_joined():
    by_row = {name for names in ARRAYS_BY_ROW_KIND.values() for name in names}
    stored = {field.name for field in fields(PolicyParameters)} | {HELD}
    assert by_row | {"net_load_kwh", "shadow_price"} == stored


@pytest.mark.parametrize("name", ["idle", "self-consumption"])
def test_a_rule_bids_the_same_in_shards(name):
    days = random_days(4, 3)
    whole, cut = (built_in(name).bid(situation_of(days, shard_gb=gb)) for gb in (1, TINY))
    assert cut.bid.volume_kwh.to_numpy() == pytest.approx(whole.bid.volume_kwh.to_numpy(), abs=1e-5)
    assert cut.plan.level_kwh == pytest.approx(whole.plan.level_kwh, nan_ok=True)


def test_the_blocks_of_the_shards_are_those_of_the_whole():
    days = [Day.of(two_homes(), price, load=1) for price in ([10.0, 200.0, 100.0], [200.0, 10.0, 300.0])]
    whole, cut = (
        built_in("stochastic").bid(situation_of(days, shard_gb=gb, block_orders=2, solver="general"))
        for gb in (1, TINY)
    )
    assert cut.figures["shards"] == 2
    assert cut.tables["blocks"].block.nunique() == 2
    assert cut.tables["blocks"].volume_kwh.tolist() == pytest.approx(whole.tables["blocks"].volume_kwh, abs=1e-3)


def test_an_intraday_bid_in_shards_trades_what_all_batteries_can_move():
    day = Day.of(two_homes(), [100.0, 100.0], load=[[1], [3]])
    offered, situation = np.array([[10.0, 200.0]]), situation_of([day], shard_gb=TINY, solver="general")
    curves = bid_curves(replace(situation, gate=Gate(np.full(2, 4.0), lambda count: offered, 1.0))).bid
    assert cleared_kwh(day.terms, curves, offered[0]) == pytest.approx([4, -4], abs=1e-4)


def in_shards(run, day, **given):
    policy = day_policy(run.strategy, day.fleet, day.terms, run.options, [Stage(0, run.start, run.plan)])
    assert len(policy.split) == len(day.fleet.homes)
    return deliver(day.fleet, day.terms, run.commitment, run.start, day.scenarios("truth"), policy, **given)


def test_in_delivery_each_shard_meets_its_share_of_another_shards_surprise():
    """One home takes 1 kWh more than was bought, and the two like batteries each give half of it."""
    site = fleet(homes=2, batteries=joined(*(cell(name, home=n, capacity=4) for n, name in enumerate("ab"))), charged=2)
    run = Run("stochastic", Day.of(site, [100.0, 100.0], load=1), shard_gb=TINY)
    delivery = in_shards(run, Day.of(site, [100.0, 100.0], load=[[2, 1], [1, 1]]))
    assert (delivery.energy_kwh - run.plan.energy_kwh)[:, 0] == pytest.approx([-0.5, -0.5], abs=1e-4)
    assert delivery.flow_kwh[:, 0].sum() == pytest.approx(run.commitment.position_kwh[0], abs=1e-4)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_rule_delivers_the_same_in_shards_as_whole_however_often_the_state_is_asked_for(seed):
    day, asked = random_days(seed, 1)[0], {}
    run = Run("self-consumption", day, shard_gb=TINY)
    whole = run.deliver()
    cut = in_shards(run, day, watch=5, steer=lambda step, state: asked.update({step: state()} if step % 4 else {}))
    for name in ("energy_kwh", "level_kwh", "unserved_kwh", "demand_kwh", "cycles", "flow_kwh", "curtailed_kwh"):
        np.testing.assert_allclose(getattr(cut, name), getattr(whole, name), atol=1e-9)
    assert cut.notes == whole.notes
    assert cut.end.peaks.kw == pytest.approx(whole.end.peaks.kw)
    for state in (cut.midway, asked[5]):
        assert state.residents.level_kwh == pytest.approx(whole.level_kwh[: len(day.fleet.residents), 4])


def test_homes_are_dealt_so_that_each_shard_has_large_and_small_batteries():
    sizes = [1, 2, 3, 4, 5, 6, 7, 8]
    site = fleet(homes=8, batteries=joined(*(cell(f"b{n}", home=n - 1, capacity=n) for n in sizes)), charged=0)
    dealt = partition_day(situation_of([Day.of(site, [50.0])], shard_gb=0.6 * problem_gb(site, 1, 1)), "joint")
    assert [each.fleet.devices.capacity_kwh.tolist() for each in dealt.situations()] == [[1, 4, 5, 8], [2, 3, 6, 7]]


def test_the_bid_does_not_depend_on_who_solves_a_shard_or_how_often():
    class Erratic(SerialExecutor):
        def slots(self):
            return 3

        def run_shards(self, label, calls, numbers, collect):
            for result in [(call(), call())[1] for call in list(calls)[::-1]][::-1]:
                collect(result)

    situation = situation_of(random_days(2, 3), shard_gb=TINY, rounds=10)
    alone = built_in("stochastic").bid(situation)
    assert built_in("stochastic").bid(replace(situation, executor=Erratic())).bid.equals(alone.bid)


@pytest.mark.parametrize(
    ("options", "trade", "reason"),
    [({"risk_weight": 0.5}, None, "risk_weight"), ({}, Tariff("UTC", 0.3, 0.1), "one meter for all")],
)
def test_what_cannot_be_split_is_solved_whole_and_says_so(options, trade, reason):
    day = Day.of(two_homes(), [10.0, 200.0], load=1, trade=trade)
    situation = situation_of([day], shard_gb=TINY, **options)
    made = built_in("stochastic").bid(situation)
    assert "shards" not in made.figures
    assert reason in made.notes[0]
    whole = built_in("stochastic").bid(replace(situation, options=Options(**options)))
    assert np.array_equal(made.plan.energy_kwh, whole.plan.energy_kwh)


def test_pricing_a_large_shard_unit_by_unit_changes_no_result(monkeypatch):
    situation = situation_of(random_days(2, 3), shard_gb=TINY)
    in_passes = built_in("stochastic").bid(situation)
    monkeypatch.setattr("optimization.solvers.fast.admm.CACHED_STATE_ROWS", 0)
    by_unit = built_in("stochastic").bid(situation)
    assert by_unit.figures["shards"] > 1
    assert by_unit.figures == in_passes.figures
    assert by_unit.bid.equals(in_passes.bid)
