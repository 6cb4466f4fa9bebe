"""The position is what reached the market, and a settled day follows from the records alone."""

import errno
import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from flows.day.ledger import Ledger
from flows.live import settle
from flows.live.status import check_status
from flows.runtime.context import RunContext
from storage.ingest import ingest_inbox
from storage.lake import Lake
from storage.workspace import open_workspace
from tests.flows.commands import append_settings, flexbid, read_result
from tests.flows.live.sites import DAY, EVE, LATER, NEXT, Site, hours
from tests.flows.workspaces import at

# 0.5 kWh in each hour, at 50 EUR/MWh until 06:00 and 150 after.
BID_EUR = 0.5 * (6 * 0.05 + 18 * 0.15)
# The same energy as imbalance, at the default premium of 40 EUR/MWh.
IMBALANCE_EUR = BID_EUR + 12 * 0.04
CAR = (
    "device_id,home_id,capacity_kwh,charge_kw,discharge_kw,charge_efficiency,discharge_efficiency,price_eur,"
    "cycles_at_full_depth,aging_exponent\ncar,h,60,11,0,1,1,100,10000,1\n"
)


def settle_on(site, day, clock="09:00"):
    """Only the settlement of a daily run."""
    ingest_inbox(open_workspace(site.root))
    return settle.settle_open_days(RunContext(site.root, "live", at(day, clock)))


def with_days(site, days=1):
    site.meters(hours(DAY, days))
    site.prices(hours(DAY, days))
    return site


def booked(site, day=DAY):
    return site.table("evaluations", day).query("not shadow").iloc[0]


def problems(site, day, clock):
    return {each.subject: each.finding for each in check_status(site.root, None, at(day, clock)) if not each.ok}


@pytest.fixture(scope="module")
def bid_once(tmp_path_factory):
    """`idle` has bid for DAY. The home has a car and pays for its peak."""
    site = Site.make(tmp_path_factory.mktemp("site"), "idle")
    append_settings(site.root, "[charges.peak]\npeak_eur_per_kw_month = 10")
    (site.root / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw,charges\nh,17,17,peak\n")
    (site.root / "portfolio/evs.csv").write_text(CAR)
    site.call("run", EVE, "09:00")
    return site


@pytest.fixture
def site(bid_once, tmp_path):
    return Site(shutil.copytree(bid_once.root, tmp_path / "copy"), bid_once.files)


def bid_twice_as_much(site, clock):
    site.meters(hours(DAY - timedelta(9), 9), 1.0)
    return site.call("run", EVE, clock).out


# The position


def test_the_exported_revision_is_the_position_and_not_a_newer_one(site):
    site.call("export", EVE, "09:30", "desk")
    assert "Revision 1 of the bid for 2025-03-12 was exported" in bid_twice_as_much(site, "10:00")
    site.call("export", EVE, "12:30", "desk")  # Too late to reach the auction.
    settle_on(with_days(site), NEXT)
    assert set(site.table("bids", DAY).volume_kwh) == {1}
    assert set(site.table("positions", DAY).volume_kwh) == {0.5}
    assert booked(site).day_ahead_eur == pytest.approx(BID_EUR)


@pytest.mark.slow
def test_the_plan_follows_the_exported_bid_of_a_strategy_that_was_replaced(site):
    site.call("export", EVE, "09:30", "desk")
    site.edit('strategy = "idle"', 'strategy = "stochastic"')
    assert "of idle was exported last" in site.call("run", EVE, "10:00").out
    site.prices(hours(DAY))
    site.call("plan", EVE, "14:00")
    record = Ledger(open_workspace(site.root).lake, "live", "stochastic").plan_record(DAY)
    assert set(record.commitment.position_kwh) == {0.5}
    settle_on(with_days(site), NEXT)
    assert (booked(site).strategy, booked(site).day_ahead_eur) == ("stochastic", pytest.approx(BID_EUR))


def test_a_bid_after_the_gate_does_not_oust_the_one_that_was_sent(site):
    site.edit('strategy = "idle"', 'strategy = "self-consumption"')
    site.call("run", EVE, "12:30")
    settle_on(with_days(site), NEXT)
    assert (booked(site).strategy, booked(site).day_ahead_eur) == ("idle", pytest.approx(BID_EUR))


@pytest.mark.slow
def test_a_late_bid_is_stored_and_marked_and_all_its_energy_is_imbalance(site):
    with_days(site, 2).call("run", DAY, "12:30")
    assert site.table("decisions", NEXT).late.item()
    assert len(site.table("bids", NEXT)) == 48
    assert "no position" in problems(site, DAY, "12:40")[f"bid of idle for {NEXT}"]
    settle_on(site, LATER)
    assert list(booked(site, NEXT)[["day_ahead_eur", "imbalance_eur"]]) == pytest.approx([0, IMBALANCE_EUR])


@pytest.mark.slow
def test_days_with_no_bid_are_settled_on_their_trades_or_as_imbalance_at_the_fees_of_their_time(site):
    with_days(site, 3).put("trades", start=hours(NEXT), auction="day-ahead", volume_kwh=0.5, price_eur_per_mwh=100)
    site.edit("import_fee_eur_per_kwh = 0.0", "import_fee_eur_per_kwh = 0.15")
    assert problems(site, LATER + timedelta(2), "09:00")["settlement of idle"] == f"3 days overdue, from {DAY}"
    settle_on(site, LATER + timedelta(1))
    assert [booked(site, day).total_eur for day in (NEXT, LATER)] == pytest.approx([1.2, IMBALANCE_EUR])
    assert site.table("bids", NEXT).empty
    assert site.table("setpoints", NEXT).empty


@pytest.mark.slow
def test_a_rehearsal_starts_no_days_for_a_run_on_the_real_clock(site):
    ingest_inbox(open_workspace(with_days(site, 2).root))
    settle.settle_open_days(RunContext(site.root, "live", pd.Timestamp.now("UTC")))
    assert list(site.table("evaluations").delivery_day) == [DAY]


@pytest.mark.slow
def test_a_new_intraday_bid_after_its_export_is_told_and_the_exported_one_is_cleared(tmp_path):
    site = with_days(Site.make(tmp_path))
    append_settings(site.root, 'intraday_auctions = ["ida1"]')
    site.call("run", EVE, "09:00")
    site.call("trade", EVE, "14:30", "ida1", "--no-prefect")
    site.call("export", EVE, "14:35", "desk", "--auction", "ida1")
    site.put("levels", time=[at(EVE, "14:40")], device_id="b", level_kwh=10)
    told = f"Revision 1 of the ida1 bid for {DAY} was exported"
    assert told in site.call("trade", EVE, "14:45", "ida1", "--no-prefect").out
    assert told in " ".join(problems(site, EVE, "14:50").values())

    site.put("intraday", start=hours(DAY), auction="ida1", price_eur_per_mwh=100)
    settle_on(site, NEXT)
    revisions = site.table("intraday_bid_revisions").groupby(["revision", "start"])
    cleared = revisions.apply(lambda curve: np.interp(100, curve.price_eur_per_mwh, curve.volume_kwh))
    assert list(site.table("settlements").intraday_kwh) == pytest.approx(list(cleared[1]))
    assert list(cleared[1]) != pytest.approx(list(cleared[2]))


# Corrections


@pytest.mark.slow
def test_a_late_reading_does_not_charge_the_peak_twice_and_goes_no_further_than_it_has_an_effect(site, monkeypatch):
    days = [DAY + timedelta(number) for number in range(5)]
    with_days(site, 5).meters(hours(NEXT)[18:19], 8)
    (site.root / "portfolio/batteries.csv").unlink()
    site.call("run", EVE, "10:00")
    settle_on(site, days[-1] + timedelta(1))
    assert list(site.table("evaluations").other_eur) == pytest.approx([5, 75, 0, 0, 0])

    site.meters(hours(DAY)[18:19], 6)
    looked_at = []
    check = settle._settle_if_due
    monkeypatch.setattr(
        settle, "_settle_if_due", lambda *args, **more: looked_at.append(args[3]) or check(*args, **more)
    )
    assert [each.day for each in settle_on(site, days[-1] + timedelta(1), "10:00")] == [DAY, NEXT]
    assert list(site.table("evaluations").other_eur) == pytest.approx([60, 20, 0, 0, 0])
    assert days[-1] not in looked_at


def test_days_settled_out_of_order_charge_a_car_once(site):
    site.meters(hours(DAY, 2))
    site.prices(hours(DAY, 2).delete(5))
    site.put(
        "sessions",
        device_id="car",
        plug_in=[at(DAY, "22:00")],
        plug_out=at(NEXT, "07:00"),
        arrival_kwh=20,
        departure_kwh=50,
    )
    assert [each.day for each in settle_on(site, LATER)] == [NEXT]
    site.prices(hours(DAY)[5:6])
    settle_on(site, LATER, "10:00")
    assert list(site.table("deliveries").groupby("delivery_day").energy_kwh.sum()) == pytest.approx([22, 8])


@pytest.mark.slow
def test_a_reading_that_is_corrected_and_corrected_back_settles_nothing_again(site):
    settle_on(with_days(site), NEXT)
    site.meters(hours(DAY)[:1], 3)
    site.meters(hours(DAY)[:1], 0.5)
    assert settle_on(site, NEXT, "10:00") == []


# Damage


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["decisions/live/idle/*", "bids/live/idle/*", "_arrays/planned/live/idle/*", "bid_exports/live/idle/*"]
)
def test_a_day_with_a_damaged_record_is_exported_and_settled_all_the_same(site, name):
    sent = site.call("export", EVE, "09:30", "desk").out
    (path,) = (site.root / "lake").glob(name)
    path.write_bytes(path.read_bytes()[:100])
    assert site.call("export", EVE, "09:40", "desk").out == sent
    settle_on(with_days(site), NEXT)
    assert booked(site).day_ahead_eur == pytest.approx(BID_EUR)


@pytest.mark.slow
def test_a_day_that_has_lost_its_snapshot_stops_neither_the_next_bid_nor_that_days_settlement(site):
    shutil.rmtree(site.root / "lake/_terms")
    site.edit("import_fee_eur_per_kwh = 0.0", "import_fee_eur_per_kwh = 0.15")
    assert site.call("export", EVE, "09:30", "desk").out.count("\n") == 49
    assert "fell back" not in with_days(site, 2).call("run", DAY, "09:00").out
    outcomes = settle_on(site, LATER)
    assert [(each.day, np.isnan(each.total_eur)) for each in outcomes] == [(DAY, True), (NEXT, False)]


@pytest.mark.slow
def test_a_settled_day_stands_while_its_readings_are_damaged(site):
    with_days(site).meters(hours(DAY)[18:19], 8)
    settle_on(site, NEXT)
    before = site.total_eur()
    (site.root / f"lake/inputs/meters/{DAY}.parquet").write_bytes(b"")
    shutil.rmtree(site.root / "inbox/meters")  # Otherwise the ingest would rebuild the file.
    site.prices(hours(DAY)[:1], 51)
    assert [notice.code for each in settle_on(site, NEXT, "10:00") for notice in each.notices] == ["settlement_held"]
    assert site.total_eur() == before


def test_a_full_disk_does_not_withhold_the_stored_bid(site, monkeypatch):
    def no_room(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Lake, "write", no_room)
    exported = site.call("export", EVE, "11:00", "desk")
    assert len(exported.table) == 48
    assert "could not be recorded (No space left on device)" in exported.err


# The own rule


@pytest.mark.slow
def test_live_days_know_what_the_own_rule_would_have_cost(site):
    with_days(site, 2).call("run", DAY, "09:00")
    settle_on(site, LATER)
    # The battery's 5 kWh cover the first ten hours, and on the second day it is empty.
    assert list(site.table("own_rule_flows").flow_kwh) == [0] * 10 + [0.5] * 38
    flexbid("-w", site.root, "backfill", DAY, NEXT, "--strategy", "self-consumption", "--no-prefect")
    replayed = read_result(site.root, "evaluations").query("mode == 'backfill'").sort_values("delivery_day")
    for table, column in (
        ("evaluations", "own_rule_eur"),
        ("home_costs", "own_rule_eur"),
        ("own_rule_costs", "total_eur"),
    ):
        assert list(site.table(table)[column]) == pytest.approx(list(replayed.total_eur))


@pytest.mark.parametrize(
    ("savings_eur", "is_flagged"),
    [([-1, -1], False), ([-1, -1, -1], True), ([2, -1, -2], False), ([2, *[-1] * 6], True), ([-99, *[1] * 14], False)],
)
def test_status_flags_a_running_loss(site, savings_eur, is_flagged):
    ledger = Ledger(open_workspace(site.root).lake, "live", "idle")
    for age, saving_eur in enumerate(reversed(savings_eur), 1):
        ledger.write(
            "evaluations", EVE - timedelta(age), pd.DataFrame({"total_eur": [5], "own_rule_eur": 5 + saving_eur})
        )
    assert ("saving of idle" in problems(site, EVE, "10:00")) == is_flagged
