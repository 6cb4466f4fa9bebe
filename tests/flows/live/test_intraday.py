"""Planning again and the intraday auctions, live."""

import shutil
from datetime import timedelta

import pandas as pd
import pytest

from flows.cli import serve
from flows.inputs.forecast import forecast_day
from flows.live import daily
from flows.live.bid import bid_day
from flows.live.plan import plan_again, plan_day
from flows.live.schedule import replan_crons, trade_crons
from flows.live.secondary_bid import bid_in_auction
from flows.live.settle import settle_open_days
from flows.live.status import check_status
from flows.runtime.context import RunContext
from flows.runtime.runner import Runner
from optimization.strategies import stochastic as strategy
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.workspaces import (
    DAY,
    at,
    backfill,
    car_on_a_dynamic_tariff,
    configure,
    drop,
    edit,
    make,
    table,
    with_intraday,
)

EVE, NEXT = DAY - timedelta(1), DAY + timedelta(1)
HOURS = pd.date_range(at(DAY, "00:00"), periods=24, freq="h")


def live(root, day, clock):
    ingest_inbox(open_workspace(root))
    return RunContext(root, "live", at(day, clock))


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """DAY is bid and planned by `trader`, which also plans again at 16:00."""
    root = with_intraday(make(tmp_path_factory.mktemp("planned")))
    configure(root, 'replan_at = ["16:00"]\n[planning]\nstrategy = "trader"\n')
    forecast_day(run := live(root, EVE, "12:00"), DAY)
    bid_day(run, DAY, "trader")
    plan_day(live(root, EVE, "13:15"), DAY, "trader")
    return root


@pytest.fixture
def root(planned, tmp_path):
    return shutil.copytree(planned, tmp_path / "copy")


def status(root, day, clock):
    return [(each.ok, each.finding) for each in check_status(root, None, at(day, clock)) if "ida" in each.subject]


def test_a_live_day_trades_and_plans_again_as_a_backfill_replays_it(root):
    assert bid_in_auction(live(root, EVE, "15:00"), DAY, "trader", "ida1").is_stored
    assert bid_in_auction(live(root, EVE, "22:00"), DAY, "trader", "ida2").notes == ()
    assert [plan_again(live(root, DAY, clock), "trader") for clock in ("00:00", "00:30")] == ["position", ""]
    bid_in_auction(live(root, DAY, "10:00"), DAY, "trader", "ida3")
    made = [plan_again(live(root, DAY, clock), "trader") for clock in ("11:00", "13:00", "15:00", "16:00")]
    assert made == ["position", "prices", "", "time"]
    (settled,) = settle_open_days(live(root, NEXT, "10:00"))
    assert settled.total_eur == pytest.approx(backfill(root, strategy="trader")[0].total_eur, abs=1e-6)
    for name in ("intraday_bids", "positions", "plans", "setpoints", "settlements"):
        pd.testing.assert_frame_equal(*(table(root, name, mode=m).drop(columns="mode") for m in ("live", "backfill")))


def test_steps_that_are_over_keep_their_setpoints_whatever_the_clock_says(root):
    assert [plan_again(live(root, DAY, clock), "trader") for clock in ("00:00", "14:00")] == ["day_start", "prices"]
    before, battery = table(root, "setpoints"), pd.read_csv(root / "portfolio/batteries.csv").iloc[0]
    level = {"time": [at(DAY, "14:00")], "device_id": battery.device_id, "level_kwh": battery.min_kwh}
    drop(root, "levels", "empty", pd.DataFrame(level))
    assert daily.plan(Runner(), root, DAY, None, at(DAY, "14:05")).state == "Completed"
    after, over = table(root, "setpoints"), before.start < at(DAY, "14:00")
    pd.testing.assert_frame_equal(after[over], before[over])
    assert not after.equals(before) and table(root, "plans").reason.tolist() == ["day_start", "prices", "request"]
    assert plan_again(live(root, DAY, "09:00"), "trader", force=True) == ""
    pd.testing.assert_frame_equal(table(root, "setpoints"), after)


def test_confirmed_trades_take_the_place_of_the_cleared_bids(root):
    bid_in_auction(live(root, EVE, "14:30"), DAY, "trader", "ida1")
    confirmed = {
        "auction": ["day-ahead", "ida1", "ida2"],
        "volume_kwh": [3, -2, 4],
        "price_eur_per_mwh": [100, 150, 50],
    }
    starts = HOURS[[5, 5, 7]]
    drop(root, "trades", "desk", pd.DataFrame(confirmed | {"start": starts, "end": starts + pd.Timedelta("1h")}))
    settle_open_days(live(root, NEXT, "10:00"))
    steps, (day,) = table(root, "settlements"), table(root, "evaluations").itertuples()
    assert steps.position_kwh.tolist() == [0] * 5 + [3] + [0] * 18
    assert steps.intraday_kwh.tolist() == [0] * 5 + [-2, 0, 4] + [0] * 16
    assert (day.day_ahead_eur, day.intraday_eur) == pytest.approx((0.3, -0.3 + 0.2 + 0.006))
    assert table(root, "positions").confirmed.all()


def test_there_is_no_bid_after_the_gate_and_a_stored_one_stands(root):
    assert status(root, EVE, "14:00") == [] and "Run `flexbid trade ida1`" in status(root, EVE, "14:50")[0][1]
    missed = daily.trade(Runner(), root, "ida1", None, None, at(EVE, "15:01"))
    assert missed.state == "Fallback" and "position stays" in missed.message
    assert daily.trade(Runner(), root, "ida2", None, None, at(EVE, "21:30")).state == "Completed"
    stored = table(root, "intraday_bids")
    assert set(stored.auction) == {"ida2"}
    assert [status(root, EVE, clock) for clock in ("22:10", "22:40")] == [[(True, "stored")], [(True, "cleared")]]
    plan_day(live(root, EVE, "23:00"), DAY, "trader")
    for name, clock in (("ida1", "14:00"), ("ida2", "16:00")):
        assert bid_in_auction(live(root, EVE, clock), DAY, "trader", name).kept
    pd.testing.assert_frame_equal(table(root, "intraday_bids"), stored)


def test_a_result_that_has_not_come_is_a_warning_to_the_next_bid_and_in_the_status(root):
    shutil.rmtree(root / "inbox/intraday"), shutil.rmtree(root / "lake/inputs/intraday")
    bid_in_auction(live(root, EVE, "14:30"), DAY, "trader", "ida1")
    assert status(root, EVE, "17:00") == [(False, "stored, but neither its prices nor its trades are in")]
    assert "No result of ida1" in bid_in_auction(live(root, EVE, "21:30"), DAY, "trader", "ida2").notes[0]


def test_a_failed_bid_falls_back_on_the_median_and_each_revision_is_kept(root, monkeypatch):
    def fragile(situation, *others, bid=strategy.bid_curves):
        if situation.options.scenarios == "joint":
            raise MemoryError("too large")
        return bid(situation, *others)

    with monkeypatch.context() as patch:
        patch.setattr(strategy, "bid_curves", fragile)
        outcome = bid_in_auction(live(root, EVE, "14:00"), DAY, "trader", "ida1")
    assert (outcome.fallback, outcome.notes) == ("deterministic", ("trader made no bid. MemoryError: too large",))
    assert status(root, EVE, "14:50") == [(False, "stored, but it fell back on deterministic")]
    for _ in range(2):
        bid_in_auction(live(root, EVE, "14:30"), DAY, "trader", "ida1")
    kept = table(root, "intraday_bid_revisions").groupby("revision").fallback.first()
    assert kept.to_dict() == {1: "deterministic", 2: ""}


def test_a_strategy_that_does_not_trade_is_told_the_setting(root):
    with pytest.raises(InputError, match="add it to intraday_auctions"):
        daily.trade(Runner(), root, "ida1", None, "stochastic", at(EVE, "14:30"))


def test_an_intraday_curve_reaches_the_limits_of_its_own_auction(root):
    bid_in_auction(live(root, EVE, "14:30"), DAY, "trader", "ida1")
    prices = table(root, "intraday_bids").groupby("start").price_eur_per_mwh
    assert (set(prices.min()), set(prices.max())) == ({-9999}, {9999})
    assert (table(root, "bids").price_eur_per_mwh.min(), table(root, "bids").price_eur_per_mwh.max()) == (-500, 4000)


def test_the_schedule_follows_the_settings(root, tmp_path):
    workspace = open_workspace(root)
    crons = {name: cron for name, (cron, _) in trade_crons(workspace).items()}
    assert crons == {"ida1": "30 14 * * *", "ida2": "30 21 * * *", "ida3": "30 9 * * *"}
    assert [cron for cron, _ in replan_crons(workspace)] == ["0 16 * * *", "0 0 * * *", "35 10 * * *"]
    plain = open_workspace(make(tmp_path / "plain", history=1))
    assert not trade_crons(plain) and not replan_crons(plain)


@pytest.mark.slow
def test_serve_deploys_a_flow_for_each_auction_and_for_the_new_plans(root, monkeypatch):
    served = []
    monkeypatch.setattr("prefect.serve", lambda *deployments, **options: served.extend(deployments))
    serve.serve_schedule(open_workspace(root))
    named = [each for each in served if "alias" not in each.tags]
    aliases = {(each.flow_name, each.name.removeprefix(root.name)) for each in served if "alias" in each.tags}
    assert aliases >= {("trade", "-ida1"), ("replan", ""), ("run", ""), ("plan", ""), ("backfill", "")}
    found = {(each.flow_name, each.parameters.get("auction")): len(each.schedules or ()) for each in named}
    trades = {("trade", name): 1 for name in ("ida1", "ida2", "ida3")}
    assert found == trades | {("replan", None): 3, ("run", None): 1, ("plan", None): 1, ("backfill", None): 0}


@pytest.mark.slow
@pytest.mark.parametrize("flow", [daily.run, daily.plan])
def test_on_a_dynamic_tariff_any_run_after_the_prices_steers_this_evening(tmp_path, flow):
    edit(car_on_a_dynamic_tariff(tmp_path), "sessions", lambda rows: rows.assign(plug_in=at(DAY, "12:00")))
    for day in (DAY, NEXT)[: 1 + (flow is daily.plan)]:
        forecast_day(run := live(tmp_path, day - timedelta(1), "10:00"), day)
        bid_day(run, day, "stochastic")
    assert flow(Runner(), tmp_path, None, None, at(DAY, "13:15")).state in ("Completed", "Warnings")
    assert table(tmp_path, "setpoints", delivery_day=DAY).energy_kwh.sum() == pytest.approx(22, abs=0.3)
