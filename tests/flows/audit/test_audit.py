"""The audit agrees with real backfills, catches faults that are planted in them, and says what it leaves out."""

import shutil
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import rainflow

from flows.audit.backfill import audit
from flows.audit.rainflow import WearCounter
from flows.day.terms import fleet_on
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.commands import flexbid, replace_in
from tests.flows.workspaces import DAY, at, backfill, configure, drop, edit, make, table, with_intraday

CHARGES = """
[charges.peak]
import_fee_eur_per_kwh = 0.1
export_fee_eur_per_kwh = -0.02
premium_stops_at_negative_prices = true
vat = 0.21
import_spot_factor = 1.1
export_spot_factor = 0.9
peak_eur_per_kw_month = 4
peak_floor_kw = 1
peak_periods = [{ hours = ["07:00-20:30"] }]
periods = [{ import_fee_eur_per_kwh = 0.04, hours = ["22:30-06:00"], weekdays = ["wed"] }]
"""
TARIFF = """
[tariff]
import_eur_per_kwh = 0.1
export_eur_per_kwh = 0.04
dynamic = true
periods = [{ import_eur_per_kwh = 0.2, hours = ["07:30-21:00"], summer_time = true }]
"""
COMMUNITY = """
[retail.dynamic]
import_eur_per_kwh = 0.2
export_eur_per_kwh = 0.05
dynamic = true
dynamic_export = true
[communities.street]
key = "{key}"
price_eur_per_kwh = 0.11
import_fee_eur_per_kwh = 0.03
"""


def set_columns(root, file, **columns):
    path = root / "portfolio" / f"{file}.csv"
    pd.read_csv(path).assign(**columns).to_csv(path, index=False)


def tamper(root, name, change):
    """Rewrite the second day's file of a result table."""
    (path,) = (root / "lake" / name).rglob(f"{DAY + timedelta(1)}.parquet")
    change(pd.read_parquet(path)).to_parquet(path, index=False)


def add(column, amount, device=""):
    """Return a change that adds to one column in the row of 03:00 UTC, or in the day's only row."""

    def change(rows):
        selected = rows.start.dt.hour == 3 if "start" in rows else pd.Series(True, rows.index)
        if device:
            selected &= rows.device_id.str.endswith(device)
        assert selected.any()
        rows.loc[selected, column] = rows.loc[selected, column].fillna(0) + amount
        return rows

    return change


def assert_passes_completely(root):
    (findings,) = audit(root)
    assert findings.first_failure == {}
    assert findings.unchecked == {}
    assert findings.recomputed_eur == pytest.approx(table(root, "evaluations").total_eur.sum(), abs=1e-4)
    return findings


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    """Two days of a desk with blocks and an intraday auction, every kind of device, charges and a gap in a meter."""
    root = with_intraday(make(tmp_path_factory.mktemp("traded"), homes=3, charges=True, heat_pump_share=0.4))
    configure(root, CHARGES + '[strategies.desk]\nblock_orders = 3\nintraday_auctions = ["ida1"]\nreplan_on = []\n')
    set_columns(root, "homes", charges=["peak", "timed", ""])
    edit(root, "meters", lambda rows: rows[(rows.home_id != "h02") | (rows.start != at(DAY, "19:00"))])
    backfill(root, days=2, strategy="desk")
    return root


@pytest.fixture
def traded_copy(traded, tmp_path):
    return shutil.copytree(traded, tmp_path / "copy")


def test_a_backfill_with_every_device_and_auction_passes(traded):
    findings = assert_passes_completely(traded)

    days = table(traded, "evaluations")
    assert days.filled_readings.sum() > 0
    assert (days[["intraday_eur", "imbalance_eur", "aging_eur", "stock_eur", "other_eur"]] != 0).all(axis=None)
    assert len(table(traded, "blocks"))
    assert all(findings.compared[f"{kind} level"] for kind in ("battery", "tank", "heat pump", "EV"))


FAULTS = [
    ("deliveries", add("level_kwh", 0.001, "battery"), "battery level"),
    ("deliveries", add("energy_kwh", 0.001, "tank"), "tank level"),
    ("deliveries", add("energy_kwh", 0.001, "pump"), "heat pump level"),
    ("deliveries", add("energy_kwh", 20, "ev"), "EV power"),
    ("home_flows", add("flow_kwh", -0.001), "home flow"),
    ("bids", add("volume_kwh", 1), "day_ahead_eur"),
    ("intraday_bids", add("volume_kwh", 1), "intraday position"),
    ("deliveries", add("level_kwh", 20, "battery"), "battery capacity"),
    ("deliveries", add("energy_kwh", -20, "battery"), "battery power"),
    ("deliveries", add("unserved_kwh", 1, "ev"), "unserved charge"),
    ("deliveries", lambda rows: rows.iloc[1:], "complete tables"),
    ("home_flows", add("curtailed_kwh", 5), "curtailment"),
    ("settlements", add("position_kwh", 0.001), "day-ahead position"),
    ("settlements", add("short_price_eur_per_mwh", -1), "settlement prices"),
    ("blocks", lambda rows: rows.assign(limit_eur_per_mwh=-500.0), "day-ahead position"),
    ("home_costs", add("total_eur", -0.01), "sum of home_costs"),
]
QUICK_FAULTS = 7


@pytest.mark.parametrize(
    ("name", "change", "check"),
    [*FAULTS[:QUICK_FAULTS], *(pytest.param(*fault, marks=pytest.mark.slow) for fault in FAULTS[QUICK_FAULTS:])],
)
def test_a_fault_in_a_result_is_caught(traded_copy, name, change, check):
    tamper(traded_copy, name, change)

    (findings,) = audit(traded_copy)

    assert findings.first_failure[check].startswith(str(DAY + timedelta(1)))


def test_a_cent_too_little_in_any_cost_item_is_caught(traded_copy):
    items = [
        "day_ahead",
        "intraday",
        "imbalance",
        "aging",
        "ev_aging",
        "unserved",
        "stock",
        "other",
        "reserve",
        "total",
    ]
    columns = [f"{item}_eur" for item in items]
    tamper(traded_copy, "evaluations", lambda rows: rows.assign(**{name: rows[name] - 0.01 for name in columns}))

    assert audit(traded_copy)[0].failed == dict.fromkeys(columns, 1)


@pytest.mark.slow
def test_a_limit_that_the_backfill_did_not_know_is_caught(traded_copy):
    span = {"start": [at(DAY, "00:00")] * 3, "end": at(DAY, "23:00"), "home_id": ["h01", "h02", "h03"]}
    drop(traded_copy, "limits", "late", pd.DataFrame(span | {"import_limit_kw": 0.1, "devices_limit_kw": 0.1}))
    ingest_inbox(open_workspace(traded_copy))

    assert set(audit(traded_copy)[0].failed) == {"import limit", "cap on the devices"}


def test_a_simulator_that_flatters_the_efficiency_is_caught(tmp_path, monkeypatch):
    def lossless_fleet(*arguments):
        fleet = fleet_on(*arguments)
        return replace(fleet, devices=replace(fleet.devices, discharge_efficiency=np.ones(len(fleet.devices))))

    monkeypatch.setattr("flows.day.trading_day.fleet_on", lossless_fleet)
    backfill(make(tmp_path, homes=2), strategy="self-consumption")

    assert set(audit(tmp_path)[0].failed) == {"battery level"}


def test_the_command_names_the_first_failure_and_exits_with_1(traded_copy):
    assert "desk, 2 days from 2025-05-14 to 2025-05-15: passed" in flexbid("-w", traded_copy, "audit").out
    tamper(traded_copy, "home_flows", add("flow_kwh", 1))

    printed = flexbid("-w", traded_copy, "audit", status=1).out

    assert "Failed: home flow (3 of 144). First on 2025-05-15 at 03:00 UTC, h01:" in printed


@pytest.mark.slow
def test_a_day_is_audited_on_the_portfolio_that_it_was_replayed_with(traded_copy):
    set_columns(traded_copy, "batteries", charge_efficiency=0.5)

    assert_passes_completely(traded_copy)


def test_a_strategy_without_a_backfill_is_an_input_error(traded, tmp_path):
    assert "These have one: desk" in flexbid("-w", traded, "audit", "--strategy", "idle", status=2).err
    assert "no backfill to audit" in flexbid("-w", make(tmp_path, homes=1), "audit", status=2).err


@pytest.mark.slow
def test_a_tariff_and_the_rules_of_scaled_batteries_pass(tmp_path):
    make(tmp_path, homes=2)
    configure(tmp_path, TARIFF + CHARGES.replace("export_spot_factor = 0.9", "") + "[planning]\nbattery_scale = 2\n")
    set_columns(tmp_path, "homes", charges=["peak", ""])
    set_columns(tmp_path, "batteries", running_loss_kw=0.03, inverter_kw=3, grid_charging=False, grid_export=False)
    backfill(tmp_path, strategy="self-consumption")

    findings = assert_passes_completely(tmp_path)

    assert all(findings.compared[name] for name in ("shared inverter", "ban on grid charging", "ban on battery export"))


@pytest.mark.slow
@pytest.mark.parametrize(("key", "trading"), [("dynamic", "true"), ("static", "false")])
def test_a_community_passes(tmp_path, key, trading):
    make(tmp_path, homes=4)
    replace_in(tmp_path / "flexbid.toml", "[market]\n", f"[market]\ntrading = {trading}\n")
    configure(tmp_path, CHARGES)
    configure(tmp_path, COMMUNITY.format(key=key))
    members = {"community": "street", "community_share": 0.25, "retail": ["dynamic", "dynamic", "dynamic", ""]}
    set_columns(tmp_path, "homes", charges=["peak", "peak", "", ""], **members)
    backfill(tmp_path, strategy="idle")

    assert_passes_completely(tmp_path)
    assert table(tmp_path, "sharing").received_kwh.sum() > 0


@pytest.fixture(scope="module")
def with_reserves(tmp_path_factory):
    """One day, the one that `tamper` changes, of every reserve product, with calls, charges and running losses."""
    root = make(tmp_path_factory.mktemp("reserves"), homes=3, charges=True)
    configure(root, '[reserves]\nprovider_share = 0.2\n[planning]\nreserves = ["fcr", "afrr_up", "afrr_down"]\n')
    configure(root, "replan_on = []\n")
    set_columns(root, "batteries", running_loss_kw=0.02)
    day = DAY + timedelta(1)
    blocks = pd.date_range(at(DAY - timedelta(7), "00:00"), periods=9 * 6, freq="4h")
    hours = pd.date_range(at(day, "00:00"), periods=24, freq="h")
    for number, product in enumerate(("fcr", "afrr_up", "afrr_down")):
        price = np.where(np.arange(len(blocks)) % 3 == number, 300.0, 5.0)
        prices = {"start": blocks, "end": blocks + blocks.freq, "product": product, "price_eur_per_mw_h": price}
        drop(root, "reserve_prices", product, pd.DataFrame(prices))
        if product != "fcr":
            calls = {"start": hours, "product": product, "share": 0.1 * number, "price_eur_per_mwh": 150 / number}
            drop(root, "reserve_calls", product, pd.DataFrame(calls))
    minutes = pd.date_range(at(DAY - timedelta(2), "00:00"), periods=4 * 24 * 60, freq="min")
    frequency_hz = np.random.default_rng(0).normal(50, 0.06, len(minutes)).round(3)
    drop(root, "frequency", "all", pd.DataFrame({"start": minutes, "frequency_hz": frequency_hz}))
    backfill(root, day)
    return root


def test_reserves_pass(with_reserves):
    assert_passes_completely(with_reserves)

    assert set(table(with_reserves, "reserve_holdings")["product"]) == {"fcr", "afrr_up", "afrr_down"}
    assert table(with_reserves, "settlements").called_kwh.abs().sum() > 0
    assert table(with_reserves, "home_flows").counterflow_kwh.sum() > 0


def test_reserves_that_no_battery_could_deliver_are_caught(with_reserves, tmp_path):
    root = shutil.copytree(with_reserves, tmp_path / "copy")
    tamper(root, "reserve_holdings", lambda rows: rows.assign(held_kw=3 * rows.held_kw))

    failed = audit(root)[0].failed

    assert {"reserve power", "reserve energy", "holdings within the award", "battery level", "other_eur"} <= set(failed)


def test_pay_for_an_offer_above_the_published_price_is_caught(with_reserves, tmp_path):
    root = shutil.copytree(with_reserves, tmp_path / "copy")
    tamper(root, "reserve_bids", lambda rows: rows.assign(price_eur_per_mw_h=301.0))

    assert {"holdings within the award", "reserve_eur"} <= set(audit(root)[0].failed)


def test_what_cannot_be_checked_is_named(tmp_path):
    set_columns(make(tmp_path, homes=1), "water_heaters", full_every_days=7)
    times = {"plug_in": [at(DAY, "08:10"), at(DAY, "09:40")], "plug_out": [at(DAY, "09:20"), at(DAY, "12:00")]}
    levels = {"device_id": "h01-ev", "arrival_kwh": [20, 22], "departure_kwh": [35, 28]}
    edit(tmp_path, "sessions", lambda _: pd.DataFrame(times | levels))
    backfill(tmp_path, strategy="idle")

    printed = flexbid("-w", tmp_path, "audit").out

    assert "but not everything was checked" in printed
    assert "Not checked on 1 day: that a tank was full as often as `full_every_days` asks" in printed
    assert "in a step with two of its sessions" in printed


def test_a_backfill_of_which_nothing_can_be_checked_does_not_pass(traded_copy):
    lake = open_workspace(traded_copy).lake
    for day in (DAY, DAY + timedelta(1)):
        rows = lake.read("evaluations", day, day).drop(columns=["delivery_day", "mode", "strategy"])
        lake.write("evaluations", rows.assign(erased_homes=1), day=day, mode="backfill", strategy="desk")

    assert "NOT CHECKED" in flexbid("-w", traded_copy, "audit", status=1).out


def test_wear_counted_day_by_day_equals_that_of_an_independent_library_on_the_whole_trace():
    levels = np.random.default_rng(0).uniform(0, 10, 96).round(0)
    counter = WearCounter(capacity_kwh=10, full_cycle_eur=2, exponent=1.759, turning_points=[levels[0]])

    for day in np.array_split(levels[1:], 4):
        counter.extend(day)

    expected = sum(count * 2 * (swing / 10) ** 1.759 for swing, count in rainflow.count_cycles(levels))
    assert counter.total_eur == pytest.approx(expected)
