"""Auctions in any order: each bid starts from what is held, and keeps to its own steps and price limits."""

import numpy as np
import pytest

from optimization.fleet import State
from optimization.market.orders import BLOCKS, cleared_kwh
from optimization.market.trades import DAY_AHEAD_AUCTION, Traded
from optimization.options import Options
from optimization.settlement import SettlementPrices, settle
from optimization.strategies.interface import Gate, Situation
from optimization.strategies.registry import built_in
from storage.markets import DAY_AHEAD
from tests.optimization.days import Day, Either, Run, cell, fleet


def decide(day, gate, strategy="stochastic", outlook=None, **options):
    options = Options(solver="general", **options)
    situation = Situation(day.fleet, day.terms, options, outlook or day, State.initial(day.fleet), gate=gate)
    return built_in(strategy).bid(situation)


def foreseen(*prices):
    return lambda count: np.tile(np.array(prices, float), (count, 1))


@pytest.mark.parametrize("strategy", ["stochastic", "idle", "hindsight"])
def test_a_day_ahead_bid_buys_only_what_is_not_held_yet(strategy):
    day = Day.of(fleet(), [100, 100], load=2)
    bid = decide(day, Gate(position_kwh=np.array([0.5, 3.0])), strategy).bid
    assert cleared_kwh(day.terms, bid, day.price) == pytest.approx([1.5, -1])


def test_an_hourly_bid_completes_a_position_that_is_held_in_half_hours():
    day = Day.of(fleet(), [100, 100], load=[3, 1], hours=0.5)
    bid = decide(day, Gate(position_kwh=np.array([2.0, 0.0]))).bid
    assert cleared_kwh(day.terms, bid, day.price) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("gate", "has_blocks"),
    [(Gate(), True), (Gate(position_kwh=np.ones(2)), False), (Gate(before_day_ahead=True), False)],
)
def test_blocks_are_offered_only_day_ahead_and_from_no_position(gate, has_blocks):
    days = tuple(Day.of(fleet(batteries=cell()), prices) for prices in ([50, 150], [150, 50]))
    decision = decide(days[0], gate, outlook=Either(days), block_orders=2)
    assert (BLOCKS in decision.tables) == has_blocks


@pytest.mark.parametrize(("before_day_ahead", "other_steps_eur_per_kwh"), [(True, 0.1), (False, 0.14)])
def test_untraded_steps_are_left_to_day_ahead_if_it_is_still_to_come_and_else_to_imbalance(
    before_day_ahead, other_steps_eur_per_kwh
):
    day = Day.of(fleet(), [100, 100, 100], load=2)
    decision = decide(day, Gate(prices=foreseen(80), steps=slice(1, 2), before_day_ahead=before_day_ahead))
    assert decision.bid.start.unique().tolist() == [day.terms.starts[1]]
    assert cleared_kwh(day.terms, decision.bid, np.full(3, 80.0)) == pytest.approx([0, 2, 0])
    assert decision.figures["expected_cost_eur"] == pytest.approx(2 * 0.08 + 4 * other_steps_eur_per_kwh)


@pytest.mark.parametrize("strategy", ["stochastic", "idle"])
def test_a_bid_spans_the_price_limits_of_its_own_auction(strategy):
    gate = Gate(prices=foreseen(5000), price_limits_eur_per_mwh=(-9999, 9999))
    bid = decide(Day.of(fleet(), [100], load=2), gate, strategy).bid
    assert bid.price_eur_per_mwh.agg(["min", "max"]).tolist() == [-9999, 9999]


def test_settlement_finds_the_day_ahead_trade_by_the_name_that_the_markets_give_it():
    assert DAY_AHEAD_AUCTION == DAY_AHEAD
    day = Day.of(fleet(), [100], load=3)
    run = Run("idle", day)
    traded = [Traded.at("early", np.array([1.0]), np.array([80.0])), Traded.at(DAY_AHEAD, np.array([2.0]), day.price)]
    prices = SettlementPrices(day.price, day.price, day.price, 100.0)
    settled = settle(day.fleet, day.terms, run.start, run.deliver(), np.array([3.0]), prices, traded)
    assert settled.figures["day_ahead_eur"] == pytest.approx(0.2)
    assert settled.figures["intraday_eur"] == pytest.approx(0.08)
    assert settled.steps[["position_kwh", "intraday_kwh"]].to_numpy().tolist() == [[2, 1]]
