import numpy as np
import pytest

from optimization.market.orders import cleared_position_kwh
from optimization.market.procurement import Auction
from optimization.strategies.blocks.responses import Responses, typical_prices
from tests.optimization.days import Day, Either, Run, cell, fleet, random_days, visits
from tests.optimization.problems import random_evs

EARLY, LATE = [10, 100, 200], [100, 10, 200]


def bid(site, paths, blocks=24, solver="fast", **others):
    days = tuple(Day.of(site, prices, **others) for prices in paths)
    run = Run("stochastic", days[0], Either(days), solver=solver, block_orders=blocks, gap=1e-4)

    def position(prices):
        blocks = run.decision.tables.get("blocks")
        return cleared_position_kwh(days[0].terms, run.decision.bid, blocks, np.array(prices, float))

    return run.decision, position


@pytest.mark.parametrize("solver", ["general", "fast"])
def test_a_battery_charges_in_whichever_hour_turns_out_cheaper(solver):
    decision, position = bid(fleet(batteries=cell(capacity=5), charged=0), [EARLY, LATE], solver=solver, load=1)
    # No curve could tell these apart: in the first hour, 50 is once the lower price and once the higher.
    assert position([50, 60, 200]) == pytest.approx([6, 1, -4], abs=0.05)
    assert position([50, 40, 200]) == pytest.approx([1, 6, -4], abs=0.05)
    assert decision.figures["block_gain_eur"] == pytest.approx(5 * (55 - 10) / 1000, abs=0.01)


@pytest.mark.parametrize(("spread", "cycled"), [(40, 0), (60, 5)])
def test_the_block_that_cycles_is_taken_only_where_the_spread_pays_for_its_wear(spread, cycled):
    # A full cycle costs 0.25 EUR for 5 kWh, or 50 EUR/MWh.
    site = fleet(batteries=cell(capacity=5, cycle_eur=0.25, exponent=1), charged=0)
    _, position = bid(site, [[0, 200], [100, 100]])
    assert position([100 - spread, 100]) == pytest.approx([cycled, -cycled], abs=0.05)


@pytest.mark.parametrize(("spread", "cycled"), [(90, 0), (110, 5)])
def test_and_for_the_fee_on_its_homes_import(spread, cycled):
    site = fleet(batteries=cell(capacity=5), charged=0)
    _, position = bid(site, [[0, 400], [200, 200]], fee_eur_per_kwh=0.1)
    assert position([300 - spread, 300]) == pytest.approx([cycled, -cycled], abs=0.05)


def test_a_car_is_charged_in_whichever_hour_turns_out_cheaper():
    site = fleet(evs=random_evs(np.random.default_rng(0), 1, 1))
    car = site.devices.ids[0]
    days = tuple(Day.of(site, p[:2], sessions=visits((car, 0, 2, 20, 21))) for p in (EARLY, LATE))
    run = Run("stochastic", days[0], Either(days), solver="fast", block_orders=2, ev_discharge=False)
    first, second = (
        cleared_position_kwh(days[0].terms, run.decision.bid, run.decision.tables["blocks"], day.price) for day in days
    )
    assert first[0] > 1 > first[1]
    assert second == pytest.approx(first[::-1], abs=0.05)


@pytest.mark.parametrize(("fee", "price", "volume"), [(0, 0, -2), (0, -0.1, 1), (0.1, -0.1, 0), (0.1, -100.1, 1)])
def test_the_curves_stop_the_export_below_zero_and_the_rest_of_the_pv_below_the_fee(fee, price, volume):
    site = fleet(homes=2, batteries=cell(capacity=5), charged=0, curtailable=True)
    paths = [[0, 300, 900, 250], [300, 0, 900, 250]]
    last_hour_next_door = np.outer([0, 1], [0, 0, 0, 1])
    _, position = bid(site, paths, load=last_hour_next_door, pv=3 * last_hour_next_door, fee_eur_per_kwh=fee)
    assert position([0, 300, 900, price])[3] - position([0, 300, 900, 250])[3] == pytest.approx(volume + 2, abs=0.05)


def test_with_a_volume_tick_curves_and_blocks_are_whole_lots():
    site = fleet(batteries=cell(capacity=230, charge=230, discharge=230), charged=0, limit=1000)
    decision, position = bid(site, [EARLY, LATE], load=30, trade=Auction(60, volume_tick_mw=0.1))
    assert not (decision.tables["blocks"].volume_kwh % 100).any()
    assert position(LATE).tolist() == [0, 300, -200]


def test_a_portfolio_too_small_for_one_lot_is_told_so():
    site = fleet(batteries=cell(capacity=5), charged=0)
    decision, _ = bid(site, [EARLY, LATE], trade=Auction(60, volume_tick_mw=0.1))
    assert "blocks" not in decision.tables
    assert [note.split(":")[0].split(",")[0] for note in decision.notes] == [
        "The portfolio is too small for blocks",
        "The portfolio is too small for one lot of 100 kW",
    ]


def test_where_one_schedule_is_best_at_all_prices_the_curves_bid_it():
    decision, position = bid(fleet(), [EARLY, LATE], load=2)
    assert "blocks" not in decision.tables
    assert position(EARLY) == pytest.approx([2, 2, 2], abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_every_group_keeps_the_auctions_rules_and_the_connections(seed):
    day, *foreseen = random_days(seed, 9)
    rng = np.random.default_rng(seed)
    for each in foreseen:
        each.price[:] = day.terms.by_product(each.price + rng.normal(0, 120, len(each.price)))
    decision = Run("stochastic", day, Either(tuple(foreseen)), solver="fast", block_orders=3).decision
    blocks, most = decision.tables["blocks"], day.fleet.homes.import_limit_kw.sum() * day.terms.step_hours
    assert 1 <= blocks.block.nunique() <= 3
    assert (blocks.volume_kwh >= 0).all()
    assert (blocks.groupby("block").limit_eur_per_mwh.nunique() == 1).all()
    assert blocks.limit_eur_per_mwh.between(-500, 4000).all()
    for each in (day, *foreseen):
        assert np.abs(cleared_position_kwh(day.terms, decision.bid, blocks, each.price)).max() <= most + 1e-6


def test_the_set_holds_a_schedule_for_each_hour_that_may_be_the_cheapest():
    def in_the_cheapest_hour(prices):
        return Responses(np.eye(4)[prices.argmin(1)], np.zeros(len(prices)))

    paths = np.random.default_rng(0).normal([0, 0, 0, 900], 30, (300, 4))
    assert sorted(typical_prices(paths, 8, in_the_cheapest_hour).argmin(1)) == [0, 1, 2]
