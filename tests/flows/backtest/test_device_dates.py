"""Devices that join, leave and are replaced on dates, and batteries that ran before flexbid steered them."""

import io
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import flexbid as api
from flows.report.hidden_batteries import hidden_battery_warnings
from storage.known import known_at, readings
from storage.known.reconstruction import PooledBatteries, own_rule_energy_kwh
from storage.workspace import open_workspace
from tests.flows.live.sites import DAY, EVE, LATER, NEXT, Site, hours
from tests.flows.workspaces import at

RULE = "self-consumption"
LOSSLESS = {"home_id": "h", "capacity_kwh": 10, "charge_kw": 5, "charge_efficiency": 1, "discharge_efficiency": 1}
HISTORY = hours(DAY - timedelta(9), 11)


def listing(site, file, **columns):
    pd.DataFrame(columns).to_csv(site.root / f"portfolio/{file}.csv", index=False)


def ingested(site):
    api.Workspace(site.root).ingest()
    return open_workspace(site.root)


@pytest.fixture
def site(tmp_path):
    return Site.make(tmp_path, RULE)


def replace_the_battery(site):
    dates = {"joins_on": [None, NEXT], "leaves_on": [NEXT, None]}
    listing(site, "batteries", device_id=["old", "new"], initial_kwh=[10, 4], **dates, **LOSSLESS)
    site.meters(hours(DAY, 2))
    site.prices(hours(DAY, 2))


def test_a_replaced_battery_works_only_between_its_dates(site):
    replace_the_battery(site)
    workspace = api.Workspace(site.root)
    workspace.backfill(DAY, NEXT)
    moved = workspace.table("deliveries").groupby(["delivery_day", "device_id"]).energy_kwh.sum()
    assert moved.to_dict() == pytest.approx({(DAY, "old"): -10, (NEXT, "new"): -4})


@pytest.mark.slow
def test_live_days_steer_and_settle_each_battery_only_between_its_dates(site):
    replace_the_battery(site)
    site.put("levels", time=[at(DAY, "08:00"), at(NEXT, "00:10")], device_id="old", level_kwh=[6, 1])
    steered = []
    for day in (EVE, DAY, NEXT, LATER):
        site.call("run", day, "09:00")
        if day in (DAY, NEXT):
            printed = site.call("dispatch", day, "09:10").out
            steered.append(pd.read_csv(io.StringIO(printed)).device_id.dropna().tolist())
    assert steered == [["old"], ["new"]]
    moved = site.table("deliveries").groupby(["delivery_day", "device_id"], observed=True).energy_kwh.sum()
    assert moved.to_dict() == pytest.approx({(DAY, "old"): -10, (NEXT, "new"): -4})


def test_a_devices_records_are_taken_out_of_the_meter_only_on_its_own_days(site):
    listing(site, "batteries", device_id=["b"], joins_on=DAY, leaves_on=NEXT, **LOSSLESS)
    site.put("meters", start=hours(EVE, 3), home_id="h", import_kwh=3.0, export_kwh=0.0)
    site.put("device_energy", start=hours(EVE, 3), device_id="b", energy_kwh=1.0)
    workspace = ingested(site)
    load = [readings(workspace, hours(day), None).load_kwh.h.unique().tolist() for day in (EVE, DAY, NEXT)]
    assert load == [[3], [2], [3]]


def test_a_replaced_heat_pump_takes_its_submeters_reading_once(site):
    dates = {"joins_on": [None, DAY], "leaves_on": [DAY, None]}
    listing(site, "heat_pumps", device_id=["old", "new"], home_id="h", capacity_kwh=10, power_kw=3, **dates)
    site.put("meters", start=hours(EVE, 2), home_id="h", import_kwh=3.0, export_kwh=0.0, heat_pump_kwh=1.0)
    site.put("device_energy", start=hours(DAY), device_id="new", energy_kwh=1.0)
    known = known_at(ingested(site), None, at(EVE, "00:00"), at(NEXT, "00:00"))
    assert known.load_kwh.h.unique().tolist() == [2]


def test_the_hot_water_of_a_tank_that_has_left_is_not_missed(site):
    listing(site, "water_heaters", device_id=["t"], home_id="h", capacity_kwh=10, power_kw=3, leaves_on=EVE)
    workspace = ingested(site)
    assert [readings(workspace, hours(day), None).filled for day in (EVE - timedelta(1), EVE)] == [24, 0]


# A battery that already runs


def own_rule(net_kwh, usable_kwh):
    """Return the energy of a lossless battery that starts empty, and whose power is no limit."""
    level_kwh = [0.0]
    for net in net_kwh:
        level_kwh.append(min(max(level_kwh[-1] - net, 0), usable_kwh))
    return np.diff(level_kwh)


def with_a_running_battery(site, **columns):
    """The home takes 0.5 kW, and its roof gives 3 kW from 09:00 to 15:00. The battery fills and empties each day."""
    clock_hour = HISTORY.tz_convert("Europe/Amsterdam").hour
    net_kwh = np.where((clock_hour >= 9) & (clock_hour < 15), -2.5, 0.5)
    meter_kwh = net_kwh + own_rule(net_kwh, 7)
    listing(site, "batteries", device_id=["b"], initial_kwh=2.5, **LOSSLESS | {"capacity_kwh": 7}, **columns)
    site.put("meters", start=HISTORY, home_id="h", import_kwh=meter_kwh.clip(0), export_kwh=(-meter_kwh).clip(0))
    site.put("weather", start=HISTORY, ghi_w_per_m2=np.where(net_kwh < 0, 600.0, 0.0), temperature_c=10.0)
    site.prices(hours(DAY, 2))


def test_a_declared_battery_is_taken_out_of_the_meter_and_the_result_is_an_estimate(site):
    with_a_running_battery(site, installed_on="2025-01-01")
    workspace = api.Workspace(site.root)
    days = workspace.backfill(DAY, DAY, "idle")
    assert (days.estimated.item(), days.reconstructed_homes.item()) == (True, 1)
    # Without the battery, the home buys 18 × 0.5 kWh and sells 6 × 2.5 kWh. Its meter shows only 2 and 8.
    flow_kwh = workspace.table("home_flows").flow_kwh
    assert (flow_kwh.clip(lower=0).sum(), -flow_kwh.clip(upper=0).sum()) == pytest.approx((9, 15), abs=0.3)
    page = workspace.report().read_text()
    assert "This result is an estimate" in page
    assert "counted twice" not in page


def test_a_reconstruction_sees_no_reading_that_came_later_and_none_before_the_installation(site):
    with_a_running_battery(site, installed_on=EVE)
    gate = at(DAY, "12:00")

    def load_kwh():
        return known_at(ingested(site), gate, HISTORY[0], at(DAY, "00:00")).load_kwh.h

    before = load_kwh()
    site.put("meters", start=hours(DAY), home_id="h", import_kwh=2.0, export_kwh=0.0)
    pd.testing.assert_series_equal(load_kwh(), before)
    assert before[at(EVE - timedelta(1), "20:00")] == 0 < before[at(EVE, "20:00")]


def test_a_battery_that_is_not_declared_is_named_unless_its_energy_is_recorded(site):
    assert hidden_battery_warnings(ingested(site), [EVE]) == []
    with_a_running_battery(site)
    (warning,) = hidden_battery_warnings(ingested(site), [DAY])
    assert '1 home ("h")' in warning
    site.put("device_energy", start=HISTORY, device_id="b", energy_kwh=-0.5)
    assert hidden_battery_warnings(ingested(site), [DAY]) == []


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("load_by_six_hours", "tolerance"),
    # The estimator assumes a household's day. With a load that is as high by night, it finds up to 11 % too much.
    [pytest.param([0.6, 1, 1, 1.4], 0.06, id="household"), pytest.param([1, 1, 1, 1], 0.12, id="flat")],
)
def test_an_estimate_keeps_to_the_batterys_limits_and_finds_most_of_its_throughput(seed, load_by_six_hours, tolerance):
    random = np.random.default_rng(seed)
    clock_hour = np.arange(16 * 24) % 24
    sun = np.sin((clock_hour - 6) / 12 * np.pi).clip(0).round(9) * random.uniform(0.3, 1, 16).repeat(24)
    net_kwh = random.uniform(0.2, 0.9, len(sun)) * np.take(load_by_six_hours, clock_hour // 6) - 4 * sun
    true_kwh = own_rule(net_kwh, 6)
    battery = PooledBatteries(*np.array([[6.0], [5], [5], [1], [1]]))
    estimate = own_rule_energy_kwh((net_kwh + true_kwh)[:, None], sun, clock_hour, battery, 1.0, 48)[:, 0]
    assert np.abs(estimate).max() <= 5
    assert np.abs(estimate).sum() == pytest.approx(np.abs(true_kwh[48:]).sum(), rel=tolerance)
