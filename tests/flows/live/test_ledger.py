"""A live day's terms and history stand, whatever happens later."""

import shutil
import threading
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from flows.live import settle, steps
from flows.report.day_series import common_series
from flows.runtime import version
from flows.runtime.context import RunContext
from optimization.strategies.registry import built_in
from storage.known import known_at
from storage.snapshots import save_config_snapshot
from storage.workspace import open_workspace
from tests.flows.commands import append_settings, flexbid
from tests.flows.live.sites import DAY, EVE, LATER, NEXT, Site, hours
from tests.flows.workspaces import at

FEE = ("import_fee_eur_per_kwh = 0.0", "import_fee_eur_per_kwh = 0.15")
IDLE_EUR = 0.5 * (6 * 0.05 + 18 * 0.15)
DELIVERED = ("bids", "setpoints", "deliveries", "home_flows")


def copier(stage, strategy):
    @pytest.fixture(scope="module")
    def made(tmp_path_factory):
        return stage(Site.make(tmp_path_factory.mktemp("site"), strategy))

    return made


idle_settled, planned, settled = (
    copier(Site.settled, "idle"),
    copier(Site.planned, "stochastic"),
    copier(Site.settled, "stochastic"),
)


@pytest.fixture
def copy(tmp_path):
    return lambda site: Site(shutil.copytree(site.root, tmp_path / "copy"), site.files)


def tables(site, names, day=DAY):
    return [site.table(name, day) for name in names]


def assert_same(now, before):
    for one, other in zip(now, before, strict=True):
        assert len(other)
        pd.testing.assert_frame_equal(one[other.columns], other, atol=1e-12, rtol=0)


def fail(*_):
    raise RuntimeError("out of order")


def test_a_late_reading_settles_a_day_on_its_own_fee_step_and_portfolio(idle_settled, copy):
    site = copy(idle_settled)
    assert site.total_eur() == pytest.approx(IDLE_EUR)
    site.edit(*FEE)
    site.edit("step_minutes = 60", "step_minutes = 15")
    site.edit("h,17,17,", "h,17,17,\nnew,17,17,", "portfolio/homes.csv")
    (site.root / "portfolio/batteries.csv").unlink()
    site.meters(hours(DAY)[-1:], 1.5)
    site.meters(hours(DAY), 2.0, home="new")
    assert "It was 1.50 EUR" in site.call("run", NEXT, "09:30").out
    assert site.total_eur() == pytest.approx(IDLE_EUR + (150 + 40) / 1000)
    assert (len(site.table("settlements", DAY)), len(site.table("deliveries", DAY))) == (24, 24)


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(60, 15), (15, 60)])
def test_after_a_change_of_step_a_day_is_planned_dispatched_and_settled_on_its_own(tmp_path, before, after):
    site = Site.make(tmp_path)
    site.edit("step_minutes = 60", f"step_minutes = {before}")
    site.call("run", EVE, "09:00")
    site.edit(f"step_minutes = {before}", f"step_minutes = {after}")
    site.call("run", EVE, "12:30", "--strategy", "stochastic,idle")  # The late shadow makes another forecast.
    site.prices(hours(DAY, 2))
    site.call("plan", EVE, "16:00")
    assert "fell back" not in site.call("run", DAY, "09:00").out
    step = site.call("dispatch", DAY, "10:00").table.iloc[0]
    assert pd.Timestamp(step.end) - pd.Timestamp(step.start) == pd.Timedelta(minutes=before)
    site.meters(hours(DAY, 2))
    site.call("run", LATER, "09:00")
    steps = site.table("settlements", strategy="stochastic").groupby("delivery_day").size()
    assert steps.to_dict() == {DAY: 1440 // before, NEXT: 1440 // after}
    flexbid("-w", site.root, "report", "--mode", "live")
    drawn = common_series(open_workspace(site.root), DAY, NEXT, "live")
    assert list(drawn.net_load) == [before / 120] * (1440 // before) + [after / 120] * (1440 // after)


def test_a_day_is_settled_though_its_variant_has_left_the_settings(tmp_path):
    site, variant = Site.make(tmp_path, "idle"), '[strategies.mine]\nbase = "idle"'
    append_settings(site.root, variant)
    site.planned("--strategy", "mine").edit(variant, "")
    site.meters(hours(DAY))
    site.call("run", NEXT, "09:00")
    assert site.total_eur(strategy="mine") == pytest.approx(IDLE_EUR)


def test_resettle_shows_the_new_fee_first_and_stores_it_only_when_asked(idle_settled, copy):
    site = copy(idle_settled)
    site.edit(*FEE)
    shown = site.call("resettle", NEXT, "10:00", DAY, DAY).out
    assert shown.splitlines()[1].split()[:5] == [str(DAY), "idle", "1.50", "3.30", "1.80"]
    assert site.total_eur() == pytest.approx(IDLE_EUR)
    site.call("resettle", NEXT, "10:00", DAY, DAY, "--apply")
    assert site.total_eur() == pytest.approx(IDLE_EUR + 12 * 0.15)
    site.edit(*FEE[::-1])
    site.meters(hours(DAY)[-1:], 1.5)
    site.call("run", NEXT, "11:00")
    assert site.total_eur() == pytest.approx(IDLE_EUR + 13 * 0.15 + 0.19)
    assert "No live day" in site.call("resettle", NEXT, "11:00", EVE, EVE, status=2).err


def test_resettle_takes_a_new_price_of_the_battery_and_leaves_what_it_did(settled, copy):
    site = copy(settled)
    before, aging = tables(site, DELIVERED), site.table("evaluations").aging_eur.item()
    site.edit(",100,10000", ",300,10000", "portfolio/batteries.csv")
    site.call("resettle", NEXT, "10:00", DAY, DAY, "--apply")
    assert site.table("evaluations").aging_eur.item() == pytest.approx(3 * aging) != 0
    assert_same(tables(site, DELIVERED), before)


def test_the_webhook_address_is_not_kept_with_the_terms(tmp_path):
    site = Site.make(tmp_path, "idle")
    site.edit("workers = 1", 'workers = 1\nwebhook_url = "http://127.0.0.1:9/s3cret"')

    kept = save_config_snapshot(open_workspace(site.root))
    assert kept.settings.operations.webhook_url
    assert not any(b"webhook" in path.read_bytes() for path in site.root.glob("lake/_terms/*/*.json"))


def test_each_revision_is_kept_with_its_time_and_cause_and_a_fallback_replaces_none(tmp_path, monkeypatch):
    site = Site.make(tmp_path)
    site.call("run", EVE, "08:00")
    site.call("run", EVE, "08:30")
    assert site.call("export", EVE, "08:45", "desk").err == ""
    site.edit(*FEE)
    assert "have changed since" in site.call("export", EVE, "08:50", "desk").err
    assert "Revision 1 of the bid for 2025-03-12 was exported" in site.call("run", EVE, "09:00").out
    assert "was exported" in site.call("status", EVE, "09:10", status=1).out
    good = tables(site, ("bids", "setpoints", "decisions"))
    monkeypatch.setitem(vars(built_in("stochastic")), "bid", fail)
    assert "so the stored bid of stochastic stands" in site.call("run", EVE, "10:00").out
    assert_same(tables(site, ("bids", "setpoints", "decisions")), good)

    revisions = site.table("bid_revisions")
    assert revisions[["revision", "made_at", "cause"]].drop_duplicates().to_numpy().tolist() == [
        [1, at(EVE, "08:00"), "first bid"],
        [2, at(EVE, "09:00"), "new settings or portfolio"],
    ]
    assert list(revisions[revisions.revision == 2].volume_kwh) == list(good[0].volume_kwh)
    assert list(site.table("bid_exports").revision) == [1, 1]


@pytest.mark.slow
def test_a_good_bid_replaces_a_fallback_which_the_desk_was_told_of(tmp_path, monkeypatch):
    site = Site.make(tmp_path)
    with monkeypatch.context() as patch:
        patch.setitem(vars(built_in("stochastic")), "bid", fail)
        site.call("run", EVE, "08:00")
    assert "fallback: it was made by deterministic" in site.call("export", EVE, "08:30", "desk").err
    site.call("run", EVE, "09:00")
    assert site.table("decisions")[["fallback", "cause"]].iloc[0].tolist() == [
        "",
        "replaces the fallback deterministic",
    ]


def test_the_desk_is_told_of_a_stale_bid_and_of_a_backfills(planned, copy):
    site = copy(planned)
    assert "stale: the gate for 2025-03-12 closed" in site.call("export", DAY, "09:00", "desk").err
    assert "rehearsal" in flexbid("-w", site.root, "export", "desk").err
    flexbid("-w", site.root, "backfill", EVE, EVE, "--no-prefect")
    assert "backfill" in flexbid("-w", site.root, "export", "desk", "--day", EVE).err


def test_once_a_day_is_planned_a_clock_that_is_set_back_changes_nothing(planned, copy):
    site = copy(planned)
    before = tables(site, ("bids", "setpoints", "forecasts"))
    site.edit(*FEE)
    site.meters(hours(DAY - timedelta(2)), 3.0)
    assert "is planned, so the stored bid" in site.call("run", EVE, "09:30").out
    assert_same(tables(site, ("bids", "setpoints", "forecasts")), before)


def test_a_rehearsal_does_not_replace_a_real_bid(tmp_path, monkeypatch):
    site = Site.make(tmp_path, "idle")
    with monkeypatch.context() as patch:
        patch.setattr(RunContext, "rehearses", staticmethod(lambda _: False))
        site.call("run", EVE, "09:00")
    site.edit(*FEE)
    assert "This is a rehearsal, so the stored bid" in site.call("run", EVE, "10:00").out


def test_a_price_corrected_before_the_day_plans_it_again(planned, copy):
    site = copy(planned)
    site.prices(hours(DAY)[20:21], 2000)
    site.call("plan", EVE, "19:00")
    assert site.table("setpoints").energy_kwh[20] == pytest.approx(-5, abs=0.01)


def test_a_price_corrected_during_the_day_leaves_the_steps_that_are_over(planned, copy):
    site = copy(planned)
    before = site.table("setpoints")
    site.call("run", DAY, "10:00")
    site.prices(hours(DAY)[3:4], 2000)
    for day, clock in ((EVE, "19:00"), (DAY, "10:30")):
        site.call("plan", day, clock, "--day", DAY)
        assert_same([site.table("setpoints", DAY)[:10]], [before[:10]])


def test_a_price_corrected_after_delivery_changes_only_the_money(settled, copy):
    site = copy(settled)
    before = tables(site, DELIVERED)
    site.prices(hours(DAY)[3:4], 2000)
    site.call("plan", EVE, "19:00")
    site.call("run", NEXT, "10:00")
    assert_same(tables(site, DELIVERED), before)
    steps = site.table("settlements")
    assert steps.price_eur_per_mwh[3] == 2000
    assert site.table("evaluations").day_ahead_eur.item() == pytest.approx(
        steps.position_kwh @ steps.price_eur_per_mwh / 1000
    )


def test_a_connection_meter_is_settled_as_it_reads_and_a_gap_is_the_day_before(planned, copy):
    site, starts = copy(planned), hours(DAY)
    site.put("meters", start=hours(EVE)[-1:], home_id="h", import_kwh=2.0, export_kwh=0.0)
    site.put("meters", start=starts[:-1], home_id="h", import_kwh=np.where(np.arange(23) < 2, 4.0, 0), export_kwh=0.25)
    site.call("run", NEXT, "09:00")
    assert list(site.table("settlements").metered_kwh) == [3.75] * 2 + [-0.25] * 21 + [2.0]
    assert "meter less the setpoints" in site.table("evaluations").notes.item()


def test_forecasts_learn_from_a_connection_meter_less_the_record_or_else_the_setpoints(planned, copy):
    site, starts = copy(planned), hours(DAY)
    sent = site.table("setpoints").energy_kwh.to_numpy()
    meter = 0.5 + np.r_[sent[:-1], 1.25]
    assert np.abs(sent).sum() > 5
    site.put("meters", start=starts, home_id="h", import_kwh=meter.clip(0), export_kwh=(-meter).clip(0))
    site.put("device_energy", start=starts[-1:], device_id="b", energy_kwh=1.25)
    assert "meter less the setpoints" in site.call("run", NEXT, "09:00").out.split("Forecast:", 1)[1]
    known = known_at(open_workspace(site.root), None, starts[0], at(NEXT, "00:00"))
    assert list(known.load_kwh.h - known.pv_kwh.h) == pytest.approx([0.5] * 24)


def test_the_desks_confirmations_are_settled_and_their_difference_from_the_bid_is_a_warning(idle_settled, copy):
    site = copy(idle_settled)
    site.put("trades", start=hours(DAY), auction="day-ahead", volume_kwh=0.5, price_eur_per_mwh=[50] * 6 + [150] * 18)
    assert "differ" not in site.call("run", NEXT, "09:30").out
    site.put("trades", start=hours(DAY)[-1:], auction="day-ahead", volume_kwh=2.5, price_eur_per_mwh=170)
    told = "differ from the cleared bid (day-ahead): by 2.000 kWh in 1 of 24 steps, and by +0.35 EUR."
    assert f"Warning: {DAY}: The desk's confirmations {told}" in site.call("run", NEXT, "10:00").out
    assert "Warning: The desk's confirmations differ" in site.call("plan", NEXT, "10:30", "--day", DAY).out
    assert site.total_eur() == pytest.approx(IDLE_EUR + 2.5 * 0.17 - 0.5 * 0.15 - 2 * 0.12)


def test_a_shadow_is_settled_on_its_own_simulated_devices_and_labelled(tmp_path):
    site, starts = Site.make(tmp_path).planned("--strategy", "idle,stochastic"), hours(DAY)
    assert (
        "shadow's: the devices follow stochastic" in site.call("export", EVE, "11:00", "desk", "--strategy", "idle").err
    )
    site.put("meters", start=starts, home_id="h", import_kwh=0.6, export_kwh=0.0)
    site.put("device_energy", start=starts, device_id="b", energy_kwh=0.1)
    site.call("run", NEXT, "09:00")
    days = site.table("evaluations").set_index("strategy")
    assert days[["shadow", "simulated"]].T.to_dict("list") == {"idle": [True, True], "stochastic": [False, False]}
    assert days.total_eur["idle"] == pytest.approx(IDLE_EUR)
    assert set(site.table("settlements", DAY, "stochastic").metered_kwh) == {0.6}


def test_a_new_driver_takes_over_the_devices_as_the_old_one_left_them(settled, copy):
    site = copy(settled)
    left = site.table("deliveries").level_kwh.iloc[-1]
    site.edit('strategy = "stochastic"', 'strategy = "idle"')
    site.call("run", NEXT, "09:30")
    assert site.table("decisions", LATER).set_index("strategy").shadow.to_dict() == {"idle": False, "stochastic": True}
    assert set(site.table("setpoints", LATER, "idle").level_kwh) == {left} != {5}


@pytest.mark.slow
def test_an_upgrade_replays_a_backfill_and_reprices_no_live_day(idle_settled, copy, monkeypatch):
    site, backfill = copy(idle_settled), ("backfill", DAY, DAY, "--no-prefect")
    flexbid("-w", site.root, *backfill)
    assert "unchanged" in flexbid("-w", site.root, *backfill).out
    before = tables(site, ["evaluations"])
    assert before[0].version.item() == version.VERSION
    for module in ("flows.backtest.replay", version.__name__, settle.__name__):
        monkeypatch.setattr(f"{module}.VERSION", "9.9")
    assert "unchanged" not in flexbid("-w", site.root, *backfill).out
    site.call("run", NEXT, "10:00")
    assert_same(tables(site, ["evaluations"]), before)


def test_the_version_follows_the_source(tmp_path):
    (tmp_path / "code").mkdir()
    digests = set()
    for text in ("fee = 1\n", "fee = 1\r\n", "fee = 2\n"):
        (tmp_path / "code/money.py").write_bytes(text.encode())
        digests.add(version.code_digest("code", root=tmp_path))
    assert len(digests) == 2


def test_a_settlement_that_was_given_up_writes_nothing_when_it_wakes(planned, copy, monkeypatch):
    site, wake, ended, errors = copy(planned), threading.Event(), threading.Event(), []

    def slow(run):
        wake.wait()
        try:
            settle.settle_open_days(run)
        except Exception as error:
            errors.append(type(error).__name__)
        ended.set()

    monkeypatch.setattr(steps, "settle_open_days", slow)
    monkeypatch.setattr(steps, "SETTLED_BY", 0)
    site.meters(hours(DAY))
    assert "Settle earlier days failed. It was given up" in site.call("run", NEXT, "09:00").out
    wake.set()
    assert ended.wait(60)
    assert (errors, len(site.table("evaluations"))) == (["WriteRefusedError"], 0)


def test_dispatch_writes_no_result_while_a_run_holds_the_lock(tmp_path):
    site, held, done = Site.make(tmp_path, "idle"), threading.Event(), threading.Event()
    site.call("run", EVE, "09:00")
    site.prices(hours(DAY))

    def hold():
        with open_workspace(site.root).lock("live"):
            held.set()
            done.wait()

    def results():
        paths = (path for path in site.root.glob("lake/*/**/*.*") if "live" in path.parts)
        return {path: path.stat().st_mtime_ns for path in paths}

    threading.Thread(target=hold, daemon=True).start()
    held.wait()
    before = results()
    try:
        assert len(site.call("dispatch", DAY, "10:00").table)
    finally:
        done.set()
    assert results() == before
