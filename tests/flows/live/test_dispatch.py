import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from pytest import approx

from flows.day.estimator import StateEstimator
from flows.day.ledger import Ledger
from flows.live import dispatch as dispatching
from flows.live.plan import cleared_day
from flows.runtime.context import RunContext
from storage.workspace import open_workspace
from tests.flows.commands import flexbid, replace_in
from tests.flows.live.homes import CHEAP_AT_DAWN, HOUR, Site, today
from tests.flows.workspaces import DAY


def test_with_no_bid_the_devices_follow_their_own_rules_and_it_warns(tmp_path):
    site = Site(tmp_path).battery().car().session("01:00", "07:00", 20, 42)
    told = site.dispatch("01:00")
    assert "There is no live bid" in told.err and "own rules" in told.err
    assert told.table.set_index("device_id").power_kw.to_dict() == {"b": -4.5, "car": 11}


def test_on_a_tariff_status_speaks_of_a_schedule_and_of_no_gate(tmp_path):
    site = Site(tmp_path).battery()
    first_line = flexbid("-w", site.root, "status", "--now", today("13:00", -1), status=1).out.splitlines()[0]
    assert first_line == f"PROBLEM schedule of stochastic for {DAY}: missing. Run `flexbid run`."


def test_a_car_is_charged_though_a_price_is_missing(tmp_path):
    site = Site(tmp_path, "[tariff]\nimport_eur_per_kwh = 0.15\ndynamic = true\n").car()
    starts = pd.date_range(site.history[0], today("22:00"), freq="h")
    site.put("inbox/prices/p", start=starts, price_eur_per_mwh=np.where(starts.hour < 4, 50, 100)).bid(plan=False)
    told = site.session("05:00", "07:00", 20, 42).dispatch("05:00")
    assert told.table.power_kw.item() == 11 and "are not all in" in told.err


@pytest.mark.slow
def test_a_damaged_plan_still_gives_setpoints(tmp_path):
    site = Site(tmp_path).car().bid().session("05:00", "07:00", 20, 42)
    next((tmp_path / "lake/_arrays/planned").rglob("*.npz")).write_bytes(b"torn")
    told = site.dispatch("05:00")
    assert told.table.power_kw.item() == 11 and "is damaged" in told.err


def test_power_is_for_the_rest_of_the_step_and_energy_for_all_of_it(tmp_path):
    site = Site(tmp_path).car().bid().session("07:40", "08:00", 33, 48)
    row = site.dispatch("07:50").table.iloc[0]
    assert (row.power_kw, row.energy_kwh) == approx((11, 11 / 3))


@pytest.mark.slow
def test_a_car_that_is_due_within_the_step_has_its_energy_by_then(tmp_path):
    site = Site(tmp_path).car().bid().session("07:00", "12:00", 30, 34, ready_by=today("07:30"))
    row = site.dispatch("07:00").table.iloc[0]
    assert (row.power_kw, pd.Timestamp(row.until)) == (approx(8), today("07:30"))


def test_a_car_that_is_still_short_after_it_was_due_goes_on_charging(tmp_path):
    site = Site(tmp_path, CHEAP_AT_DAWN).car().bid().session("01:00", "12:00", 10, 50, ready_by=today("02:00"))
    assert [site.kw(clock, "car") for clock in ("02:30", "04:00", "05:00")] == approx([11, 7, 0])


def test_a_measured_level_is_carried_forward_from_its_time(tmp_path):
    site = Site(tmp_path, CHEAP_AT_DAWN).car().bid().session("01:00", "07:00", 40, 42)
    site.level(today("01:20"), "car", 20)
    assert [site.kw(f"0{hour}:00", "car") for hour in range(3, 7)] == approx([0, 11, 11, 0], abs=1e-6)


@pytest.mark.slow
def test_a_new_plan_starts_from_the_measured_level_carried_forward(tmp_path):
    site = Site(tmp_path, CHEAP_AT_DAWN).car().session("01:00", "07:00", 40, 42).level(today("01:20"), "car", 20).bid()
    cleared = cleared_day(open_workspace(site.root), RunContext(site.root, "live", today("05:00")), DAY, "stochastic")
    ledger = Ledger(cleared.workspace.lake, "live", "stochastic")
    state = StateEstimator(cleared.workspace, ledger, today("05:00")).present_state(cleared)
    assert state.sessions.level_kwh.tolist() == approx([31])


def test_a_level_of_yesterday_evening_is_carried_across_midnight(tmp_path):
    """1.25 kWh at 22:00, less two hours of 0.5 kW."""
    assert Site(tmp_path).battery().level(today("22:00", -1), "b", 1.25).kw("00:00", "b") == approx(-0.25)


def test_a_reading_counts_when_its_minute_has_ended_and_never_before(tmp_path):
    site = Site(tmp_path).battery(initial_kwh=10).reading("01:10", 1, load_kw=3).reading("01:11", 1, load_kw=4)
    assert [site.kw(clock, "b") for clock in ("01:10:59", "01:11", "01:12")] == approx([-0.5, -3, -4])


@pytest.mark.slow
def test_nothing_that_came_later_changes_a_setpoint(tmp_path):
    site = Site(tmp_path, CHEAP_AT_DAWN).battery().car().bid().session("01:00", "07:00", 20, 42)
    before = site.dispatch("04:20").out
    site.reading("04:00", load_kw=9).level(today("04:21"), "b", 0)
    site.put("inbox/levels/late", time=today("04:10"), device_id="car", level_kwh=60, available_at=today("04:30"))
    assert site.dispatch("04:20").out == before != site.dispatch("04:31").out


def test_a_meter_at_the_connection_has_seen_the_battery(tmp_path):
    """It reads zero because the battery covers the home, and not because the home has stopped."""
    site = Site(tmp_path).battery().reading("00:00", import_kw=0, export_kw=0)
    assert site.kw("01:00", "b") == approx(-0.5)


@pytest.mark.parametrize("sun_kw", [(5, 5, 5), (3, 5, 4)])
def test_an_obedient_roof_stays_curtailed(tmp_path, sun_kw):
    """Export costs money from 10:00. Each hour's order follows the sun of the hour before, which the meter hides."""
    tariff = "[tariff]\nimport_eur_per_kwh = 0.25\ndynamic_export = true\n"
    site = Site(tmp_path, tariff, 5, pv_kwp=6, pv_curtailable=True)
    starts = pd.date_range(site.history[0], today("23:00"), freq="h")
    site.put("inbox/prices/p", start=starts, price_eur_per_mwh=np.where(starts >= today("10:00"), -100, 80)).bid()
    site.reading("09:00", load_kw=0.5, pv_kw=2.5)
    held = [site.kw("10:00", "curtailment")]
    for hour, sun in enumerate(sun_kw, 10):
        site.reading(f"{hour}:00", load_kw=0.5, pv_kw=max(sun - held[-1], 0))
        held.append(site.kw(f"{hour + 1}:00", "curtailment"))
    assert held == approx([2, *(sun - 0.5 for sun in sun_kw)], abs=0.51)
    assert site.dispatch("13:00").table.pv_limit_kw.item() == approx(0.5)


def test_a_charger_is_not_set_below_its_least_power(tmp_path):
    site = Site(tmp_path).car(min_charge_kw=4).session("01:00", "07:00", 30, 31)
    row = site.dispatch("01:00").table.iloc[0]
    assert (row.power_kw, row.energy_kwh, pd.Timestamp(row.until)) == (4, approx(1), today("01:15"))
    assert [site.kw(clock, "car") for clock in ("01:10", "01:20")] == [4, 0]


def test_a_charger_stays_off_where_its_least_power_would_pass_the_limit(tmp_path):
    assert (
        Site(tmp_path, import_limit_kw=4).car(min_charge_kw=4).session("01:00", "07:00", 30, 40).kw("01:00", "car") == 0
    )


def test_it_keeps_to_the_present_portfolio(tmp_path):
    site = Site(tmp_path, CHEAP_AT_DAWN).battery(initial_kwh=0).bid()
    assert site.kw("06:00", "b") > 0.5
    site.battery(initial_kwh=0, charge_kw=0.5).car().session("06:00", "09:00", 20, 42)
    assert site.dispatch("06:00").table.set_index("device_id").power_kw.to_dict() == {"b": 0.5, "car": 11}
    (tmp_path / "portfolio/batteries.csv").unlink()
    replace_in(tmp_path / "portfolio/homes.csv", "h,17", "h,6")
    told = site.dispatch("06:00")
    assert told.table.set_index("device_id").power_kw.to_dict() == {"car": 5.5} and "own rules" not in told.err


@pytest.mark.slow
def test_it_waits_neither_for_a_bid_nor_for_an_ingest(tmp_path, monkeypatch):
    site = Site(tmp_path, CHEAP_AT_DAWN).car().session("04:00", "07:00", 20, 42).bid(plan=False)
    monkeypatch.setattr(dispatching, "LOCK_SECONDS", 0)
    with FileLock(tmp_path / ".live.lock"), FileLock(tmp_path / ".ingest.lock"):
        told = site.dispatch("04:00")
    assert told.table.power_kw.item() == approx(11) and "Another ingest" in told.err and "own rules" not in told.err
    monkeypatch.setattr(dispatching, "LARGEST_FILE_BYTES", 10)
    assert "too large to wait for" in site.reading("03:00", load_kw=1).dispatch("04:00").err


@pytest.mark.slow
def test_it_loads_no_solver_forecast_or_orchestrator(tmp_path):
    Site(tmp_path, CHEAP_AT_DAWN).battery().car().session("01:00", "07:00", 20, 42).bid()
    heavy = {"prefect", "cvxpy", "matplotlib", "numba", "scipy", "sklearn", "lightgbm", "httpx", "forecasting.pipeline"}
    call = ["-w", str(tmp_path), "dispatch", "--now", (today("04:00") + HOUR).isoformat()]
    script = f"import sys, flows.cli; flows.cli.main({call}); print({heavy} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("set()\n") and "own rules" not in done.stderr
