"""`flexbid calibrate`, on synthetic records of a battery whose properties are known."""

import json
from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pytest

from optimization.calibration import BatteryProperties, BatteryRecord, calibrate
from storage.device_kinds import BATTERY
from storage.errors import InputError
from storage.portfolio.editing import change_numbers
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.flows.live.homes import Site, today

STATED = BatteryProperties(10, 0.95, 0.95, 0)
WORN = BatteryProperties(8, 0.9, 0.9, 0.03)


def record(true, days=14, reported_capacity_kwh=10, wishes_kwh=None):
    """Hourly. The battery stops when it is full or empty, and reports its level as a share of the given capacity."""
    if wishes_kwh is None:
        random = np.random.default_rng(3)
        direction = np.tile([1] * 8 + [0] * 4 + [-1] * 8 + [0] * 4, days)
        wishes_kwh = direction * random.uniform(0.1, 3, 24 * days) * (random.random(24 * days) < 0.8)
    levels = [0.0]
    energy = []
    for wish in wishes_kwh:
        most = (true.capacity_kwh - levels[-1] + true.running_loss_kw) / true.charge_efficiency
        least = -max(levels[-1] - true.running_loss_kw, 0) * true.discharge_efficiency
        kwh = np.clip(wish, least, most)
        kwh = kwh if abs(kwh) > 0.05 else 0.0
        stored = kwh * true.charge_efficiency if kwh > 0 else kwh / true.discharge_efficiency
        energy.append(kwh)
        levels.append(max(levels[-1] + stored - true.running_loss_kw * (kwh != 0), 0))
    reported = np.array(levels) * reported_capacity_kwh / true.capacity_kwh
    return BatteryRecord(np.array(energy), 1.0, reported, np.arange(len(levels), dtype=float))


@pytest.mark.parametrize(
    ("true", "reported_capacity_kwh"),
    [(WORN, 10), (WORN, 8), (BatteryProperties(10, 0.92, 0.89, 0.05), 10), (BatteryProperties(12, 0.93, 0.93, 0), 10)],
)
def test_the_true_properties_are_found_from_levels_in_percent_or_in_kwh(true, reported_capacity_kwh):
    result = calibrate(record(true, reported_capacity_kwh=reported_capacity_kwh), STATED)
    assert astuple(result.fitted) == pytest.approx(astuple(true), abs=1e-6)
    assert result.fitted_error_kwh < 1e-6 < result.stated_error_kwh


def test_whole_percents_gaps_and_glitches_barely_move_the_fit():
    exact = record(WORN, days=40)
    level_kwh = exact.level_kwh.round(1)
    level_kwh[8::120] = 0
    energy_kwh = exact.energy_kwh.copy()
    energy_kwh[100:130] = np.nan
    fitted = calibrate(replace(exact, level_kwh=level_kwh, energy_kwh=energy_kwh), STATED).fitted
    assert astuple(fitted) == pytest.approx(astuple(WORN), rel=0.005, abs=0.005)


def test_a_kept_capacity_leaves_the_efficiencies_at_most_one():
    fitted = calibrate(record(WORN), STATED, keep_capacity=True).fitted
    assert (fitted.capacity_kwh, fitted.charge_efficiency) == (10, 1)


def test_one_power_cannot_show_the_running_loss_and_a_repeated_peak_is_not_the_capacity():
    wishes_kwh = np.tile([1.0] * 5 + [0] * 7 + [-0.81] * 5 + [0] * 7, 14)
    result = calibrate(record(BatteryProperties(10, 0.9, 0.9, 0), wishes_kwh=wishes_kwh), STATED)
    assert astuple(result.fitted) == pytest.approx((10, 0.9, 0.9, 0))
    assert "running loss is kept" in result.remark
    assert "not seen full" in result.remark


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda r: replace(r, level_kwh=r.level_kwh[:12], level_hours=r.level_hours[:12]), "needs 24"),
        (lambda r: replace(r, level_kwh=r.level_kwh[:0], level_hours=r.level_hours[:0]), "has 0 hours"),
        (lambda r: replace(r, energy_kwh=np.maximum(r.energy_kwh, 0)), "discharged only 0.0 kWh"),
        (lambda r: replace(r, energy_kwh=-r.energy_kwh), "charging is positive"),
        (lambda r: replace(r, level_kwh=0 * r.level_kwh + 5), "level is live"),
        (lambda r: replace(r, energy_kwh=4 * r.energy_kwh), "Check the units"),
        (lambda r: replace(r, level_kwh=r.level_kwh + np.random.default_rng(0).normal(0, 4, 337)), "too loosely"),
    ],
)
def test_a_record_that_cannot_identify_the_battery_gives_a_reason_and_no_fit(spoil, reason):
    result = calibrate(spoil(record(WORN)), STATED)
    assert result.fitted is None
    assert reason in result.remark


def test_the_command_writes_only_when_asked_and_a_second_fit_changes_nothing(tmp_path):
    site = Site(tmp_path).battery(device_id=["b", "quiet"], initial_kwh=10, owner="Müller, K.")
    worn = record(WORN, days=8)
    times = today("00:00", -9) + pd.to_timedelta(worn.level_hours, "h")
    site.put("inbox/device_energy/b", start=times[:-1], device_id="b", energy_kwh=worn.energy_kwh)
    site.put("inbox/levels/b", time=times, device_id="b", level_kwh=worn.level_kwh)
    path = tmp_path / "portfolio/batteries.csv"
    before = path.read_text()

    shown = flexbid("-w", tmp_path, "calibrate").out
    assert "fitted 8.00 0.900 0.900 0.030 0.000" in " ".join(shown.split())
    assert "The data cannot identify it" in shown
    assert path.read_text() == before

    assert "Changed 1 row" in flexbid("-w", tmp_path, "calibrate", "--write").out
    battery = open_workspace(tmp_path).portfolio.batteries.iloc[0]
    assert battery[["capacity_kwh", "initial_kwh", "running_loss_kw"]].tolist() == [8, 8, 0.03]
    assert path.read_text().splitlines()[2] == before.splitlines()[2] + ","

    again = flexbid("-w", tmp_path, "calibrate", "--write", "--json")
    assert json.loads(again.out)[0]["capacity_kwh"] == 8
    assert "nothing to change" in again.err


def test_without_records_the_command_says_where_to_put_them(tmp_path):
    Site(tmp_path).battery()
    assert "inbox/device_energy/" in flexbid("-w", tmp_path, "calibrate", status=2).err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_the_file_keeps_its_encoding_delimiter_decimals_quotes_and_own_columns(tmp_path, encoding):
    path = tmp_path / "batteries.csv"
    header = "Device ID;Zähler;home_id;Capacity (kWh);charge_kw;charge_efficiency"
    path.write_bytes(f'{header}\r\n007;"a;b";h;10,0;5;95%\r\n8;Müller;h;5;2,5;\r\n'.encode(encoding))
    change_numbers(
        path, BATTERY.columns, {"007": {"capacity_kwh": 8.25, "charge_efficiency": 0.9, "running_loss_kw": 0.03}}
    )
    expected = f'{header};running_loss_kw\r\n007;"a;b";h;8,25;5;90%;0,03\r\n8;Müller;h;5;2,5;;\r\n'
    assert path.read_bytes() == expected.encode(encoding)
    assert list(tmp_path.iterdir()) == [path]


def test_a_workbook_is_not_rewritten(tmp_path):
    with pytest.raises(InputError, match="Enter the values by hand"):
        change_numbers(tmp_path / "batteries.xlsx", BATTERY.columns, {"b": {"capacity_kwh": 8}})
