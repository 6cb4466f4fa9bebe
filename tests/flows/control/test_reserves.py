"""The controller under an award: 4 kW of FCR from 00:00 to 04:00, in a home with two batteries of 5 kW and 10 kWh."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flows.control.checkpoint import checkpoint, resume
from flows.control.controller import Controller
from flows.control.gateways.mqtt import encode_setpoint
from flows.control.gateways.protocol import DeviceReading, MeterReading
from flows.control.records import ingest_spool, spool
from flows.control.reserves import ShortfallWatch
from flows.control.simulation.rehearsal import rehearse
from flows.day.estimator import track_until
from flows.day.realtime.day import load_realtime_day
from flows.examples.reserves import write_reserve_inputs
from flows.live.controller_health import CHECKPOINT, ControllerHealth
from storage.export import export_input
from storage.ingest import ingest_inbox
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace
from tests.flows.live.homes import Site, today
from tests.flows.workspaces import DAY, configure, make, table


class Batteries:
    """A controller with no plan. Each call is a tick, a minute after the last, in a home that takes 1 kW."""

    def __init__(self, root, volume_kw=4.0, clock="01:00"):
        site = Site(root, "[market]\nquarter_hour_products_from = 2100-01-01\n").battery(device_id=["a", "b"])
        award = {"product": "fcr", "volume_kw": volume_kw, "price_eur_per_mw_h": 10}
        site.put("inbox/reserve_awards/provider", start=today("00:00"), end=today("04:00"), **award)
        self.workspace = open_workspace(root)
        ingest_inbox(self.workspace)
        self.start(today(clock))
        self.now_s = today(clock).timestamp() - 60
        self.sent = {}
        self.watch = ShortfallWatch(60)
        self.alerts = []

    def start(self, now):
        def day_of(day):
            return load_realtime_day(self.workspace, day, now, None)

        settings = ControlSettings(broker="mqtt://127.0.0.1", interval_seconds=60)
        self.controller = Controller(track_until(self.workspace, day_of(DAY), now, None), settings, day_of)

    def __call__(self, reporting="ab", response=0.0):
        """Return each battery's message. `response` is the share of its FCR that the frequency calls for."""
        self.now_s += 60
        power_kw = {name: sent["power_kw"] + response * sent["fcr_kw"] for name, sent in self.sent.items()}
        readings = [DeviceReading(name, self.now_s, power_kw.get(name, 0.0), level_kwh=5.0) for name in reporting]
        readings.append(MeterReading("h", self.now_s, 1 + sum(power_kw.values()), 0.0))
        setpoints = self.controller.tick(self.now_s, readings)
        self.alerts += self.watch.update(self.controller.tracker, setpoints.held_kw.sum(0))
        messages = setpoints.for_gateways(self.controller.tracker.day.fleet, self.now_s + 180)
        self.sent = {message.device_id: json.loads(encode_setpoint(message)[1]) for message in messages}
        return self.sent

    def total(self, field):
        return sum(sent[field] for sent in self.sent.values())

    def store(self):
        spool(self.workspace.lake.root, self.controller.pop_records())
        assert ingest_spool(self.workspace, 0) == []


def test_the_setpoints_share_the_award_and_leave_the_power_for_it(tmp_path):
    tick = Batteries(tmp_path)
    sent = tick()
    assert tick.total("fcr_kw") == approx(4)
    assert all(abs(each["power_kw"]) + 1.25 * each["fcr_kw"] <= 5.001 for each in sent.values())


def test_the_response_is_neither_cancelled_nor_taken_for_a_fault(tmp_path):
    tick = Batteries(tmp_path)
    tick()
    base_kw = tick.total("power_kw")
    for _ in range(8):
        tick(response=0.5)
    telemetry = tick.controller.telemetry
    assert (tick.total("power_kw"), tick.total("fcr_kw")) == approx((base_kw, 4), abs=0.01)
    assert not (telemetry.is_deviating() | telemetry.tracking.is_mirroring).any()
    # It was first reported after a minute, and has lasted for seven more.
    assert tick.controller.tracker.devices.response_kwh.sum() == approx(0.5 * 4 * 7 / 60, abs=0.01)


def test_a_silent_batterys_share_moves_one_interval_after_its_first_missed_report(tmp_path):
    tick = Batteries(tmp_path, volume_kw=3.0)
    tick()
    holder = max(tick(), key=lambda name: tick.sent[name]["fcr_kw"])
    other = "ab".replace(holder, "")
    assert tick(other)[holder]["fcr_kw"] > 0
    sent = tick(other)
    assert (sent[holder]["fcr_kw"], sent[other]["fcr_kw"], tick.alerts) == (0, approx(3), [])


def test_a_shortfall_raises_one_alert_and_its_end_another(tmp_path):
    """Alone, a battery of 5 kW holds 5 / 1.25 = 4 kW."""
    tick = Batteries(tmp_path, volume_kw=6.0)
    for reporting in ("ab", "a", "a", "a", "a"):
        tick(reporting)
    (alert,) = tick.alerts
    assert alert.is_warning and "At 01:02:00" in alert.text and "hold 4.0 of 6.0 kW" in alert.text
    tick()
    assert ([alert.code for alert in tick.alerts], tick.watch.warnings) == (["reserve_shortfall", "reserve_held"], [])


def test_the_record_counts_only_what_was_held_and_outlasts_a_restart(tmp_path):
    """Of 6 kW, all is held for 30 minutes of the hour, and nothing after both batteries have fallen silent."""
    tick = Batteries(tmp_path, volume_kw=6.0, clock="01:20")
    for _ in range(15):
        tick()
    tick.store()
    tick.workspace.lake.write_arrays(CHECKPOINT, checkpoint(tick.controller, ControllerHealth()))
    tick.start(today("01:34"))
    assert resume(tick.controller, tick.workspace.lake)
    for reporting in ["ab"] * 15 + [""] * 11:
        tick(reporting)
    tick.store()

    assert export_input(tick.workspace, "device_reserves").fcr_kw.sum() == approx(3)
    log = tick.workspace.lake.read("reserve_log", DAY, DAY, "live")
    assert log.held_kw.to_numpy() == approx(np.r_[[6] * 30, [0] * 10])
    assert log.iloc[1][["awarded_kw", "batteries", "dischargeable_kwh"]].tolist() == [6, 2, 10]


@pytest.mark.slow
def test_a_day_through_a_broker_holds_its_award_while_a_tenth_of_the_devices_fall_silent(tmp_path):
    """The ten batteries are alike, so a tenth of them is a tenth of their power. Offers leave 12 % spare by default."""
    root = make(tmp_path / "site", homes=10, later=2)
    homes = pd.read_csv(root / "portfolio/homes.csv").home_id
    batteries = pd.DataFrame({"device_id": homes + "-battery", "home_id": homes, "capacity_kwh": 10, "charge_kw": 5})
    batteries.to_csv(root / "portfolio/batteries.csv", index=False)
    write_reserve_inputs(root, DAY - timedelta(3), days=5)
    configure(root, '[strategies.seller]\nreserves = ["fcr"]\n')
    result = rehearse(root, tmp_path / "day", DAY, "seller", 300, np.inf, mishaps=False, info=str, dropout_share=0.1)

    held = table(tmp_path / "day", "reserve_holdings")
    of_silent = held[held.device_id.isin(result.silent)].groupby("start").held_kw.sum()
    assert of_silent[today("11:00")] > 0 and not of_silent[today("13:00") :].any()
    evaluation = table(tmp_path / "day", "evaluations").iloc[0]
    print(f"Deliverable: {result.fcr_held_share:.3%}")
    assert result.fcr_held_share > 0.999
    assert evaluation.reserve_missing_kw_h < 0.001 * evaluation.reserve_awarded_kw_h
    assert result.beyond_limits_kwh == approx(0, abs=0.01)
    log = table(tmp_path / "day", "reserve_log")
    assert (log.held_kw < 0.999 * log.awarded_kw).sum() <= 1
