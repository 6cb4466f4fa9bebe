from dataclasses import replace

import numpy as np
import pytest

from optimization.fleet import State
from optimization.market.procurement import Auction
from optimization.market.trades import Traded, bound_to_deliver, cleared_intraday
from optimization.strategies.curves import bid_curves
from optimization.strategies.interface import Gate, Options, Situation
from tests.optimization.days import Day, cell, fleet, terms


def traded(day, position, offered, solver="general"):
    """The change in each step, if the auction's prices are foreseen. They are those of the day's last steps."""
    situation = Situation(day.fleet, day.terms, Options(solver=solver, gap=1e-4), day, State.initial(day.fleet))
    gate = Gate(
        position_kwh=np.array(position, float),
        prices=lambda count: np.tile(offered, (count, 1)),
        fee_eur_per_mwh=day.terms.trade.intraday_cost_eur_per_mwh,
        steps=slice(-len(offered), None),
    )
    bid = bid_curves(replace(situation, gate=gate)).bid
    assert bid.start.unique().tolist() == day.terms.starts[-len(offered) :].tolist()
    price = np.r_[np.full(len(position) - len(offered), np.nan), offered]
    return cleared_intraday(day.terms, "ida1", bid, price).volume_kwh


@pytest.mark.parametrize("solver", ["fast", "general"])
def test_a_battery_turns_its_position_round_when_the_prices_turn(solver):
    day = Day.of(fleet(batteries=cell()), [50, 150])
    assert traded(day, [5, -5], [150, 50], solver) == pytest.approx([-10, 10], abs=0.02)
    assert traded(day, [5, -5], [60, 140], solver) == pytest.approx([0, 0], abs=0.02)


def test_steps_before_the_auctions_first_keep_their_position():
    """The first hour fills the battery as it was bid, so there are 10 kWh to sell at 200 and 190."""
    day = Day.of(fleet(batteries=cell()), [0, 100, 100, 10])
    assert traded(day, [5, 0, 0, 0], [200, 190, 10]) == pytest.approx([0, -5, -5, 5], abs=1e-4)


@pytest.mark.parametrize("price", [-400, 3000])
def test_no_price_makes_a_home_trade_what_it_cannot_deliver(price):
    assert traded(Day.of(fleet(), [100], load=2), [2], [price]) == pytest.approx([0], abs=1e-6)


def test_a_position_that_cannot_be_delivered_is_sold_back_even_by_a_home_that_may_not_export():
    site = fleet()
    site = replace(site, homes=replace(site.homes, export_limit_kw=np.zeros(1)))
    assert traded(Day.of(site, [100], load=2), [9], [95]) == pytest.approx([-7], abs=1e-6)


@pytest.mark.parametrize(("cost", "volume"), [(1, 5), (8, 5), (12, 0), (500, 0)])
def test_a_spread_of_20_is_traded_only_if_it_pays_the_cost_on_both_sides(cost, volume):
    day = Day.of(fleet(batteries=cell()), [100, 100], trade=Auction(60, intraday_cost_eur_per_mwh=cost))
    assert traded(day, [0, 0], [90, 110]) == pytest.approx([volume, -volume], abs=1e-4)


def test_a_trade_pays_its_price_and_its_cost_and_with_no_price_nothing_trades():
    result = Traded.at("ida2", np.array([10.0, -20, 30]), np.array([100, 50, np.nan]), 1)
    assert result.volume_kwh.tolist() == [10, -20, 0]
    assert result.cost_eur == pytest.approx([1.01, -0.98, 0])


def test_falling_short_of_a_dear_sale_is_planned_to_cost_more_than_it_fetched():
    day_ahead, result = np.full(4, 100.0), Traded.at("ida1", np.array([-1.0, 1, 1, -1]), np.array([300, -50, 300, 110]))
    short, long = bound_to_deliver(terms(4), day_ahead, [result]).planning_prices(terms(4).starts, day_ahead)
    assert 1000 * short == pytest.approx([305, 140, 140, 140])
    assert 1000 * long == pytest.approx([70, -55, 70, 70])
