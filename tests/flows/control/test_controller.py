from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flows.control.checkpoint import checkpoint, resume
from flows.control.controller import Controller
from flows.control.gateways.protocol import DeviceReading, MeterReading
from flows.control.records import ingest_spool, spool
from flows.day.estimator import track_until
from flows.day.realtime.day import load_realtime_day
from flows.live.controller_health import CHECKPOINT, ControllerHealth
from storage.ingest import ingest_inbox
from storage.inputs.store import stored_rows
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace
from tests.flows.live.homes import CHEAP_AT_DAWN, FLAT, Site, today
from tests.flows.workspaces import DAY


class OneHomeController:
    """A controller of one home, without a network. Each call is a tick, a minute after the last."""

    def __init__(self, site, clock, **settings):
        self.workspace, now = open_workspace(site.root), today(clock)
        ingest_inbox(self.workspace)

        def day_of(day):
            return load_realtime_day(self.workspace, day, now, None)

        settings = ControlSettings(broker="mqtt://127.0.0.1", interval_seconds=60, **settings)
        self.controller = Controller(track_until(self.workspace, day_of(DAY), now, None), settings, day_of)
        self.now_s, self.sent = now.timestamp() - 60, {}

    def __call__(self, load_kw=None, sun_kw=0.0, **devices):
        """Devices obey, unless they are given a `power_kw`."""
        self.now_s += 60
        readings = [
            DeviceReading(name, self.now_s, **{"power_kw": np.nan_to_num(self.sent.get(name, 0))} | state)
            for name, state in devices.items()
        ]
        if load_kw is not None:
            pv = min(sun_kw, self.sent.get("pv_limit", np.inf))
            readings.append(MeterReading("h", self.now_s, load_kw - pv + sum(each.power_kw for each in readings), pv))
        setpoints = self.controller.tick(self.now_s, readings)
        ids = self.controller.tracker.day.fleet.devices.ids
        self.sent = dict(zip(ids, setpoints.power_kw, strict=True)) | {"pv_limit": setpoints.pv_limit_kw[0]}
        return self.sent

    def stored(self, kind):
        spool(self.workspace.lake.root, self.controller.pop_records())
        assert ingest_spool(self.workspace, 0) == []
        return stored_rows(self.workspace, kind).query("source == 'control'")


def test_it_follows_the_load_and_does_not_chatter_on_noise(tmp_path):
    tick = OneHomeController(Site(tmp_path).battery(), "01:00")
    assert [tick(load, b={})["b"] for load in (2, 2.05, 1.95, 2.08, 3, -1)] == [-2, -2, -2, -2, -3, 1]


def test_a_meter_that_readings_before_its_battery_does_not_make_it_swing(tmp_path):
    tick = OneHomeController(Site(tmp_path).battery(), "01:00")
    assert tick(2, b={})["b"] == -2
    assert tick(0)["b"] == -2


@pytest.mark.slow
def test_what_the_step_has_missed_is_made_up_in_its_rest(tmp_path):
    """The battery stood still for one minute of 3 kW, which is 0.05 kWh, and then has ten minutes left."""
    dear_now = FLAT + '[[tariff.periods]]\nimport_eur_per_kwh = 0.60\nhours = ["01:00-02:00"]\n'
    tick = OneHomeController(Site(tmp_path, dear_now).battery(initial_kwh=10).bid(), "01:49")
    tick.controller.tracker.homes.flow_kwh[:] = 0.05
    tick.now_s += 60
    tick.controller.tracker.now_s += 60
    assert tick(3, b={"level_kwh": 10})["b"] == approx(-3.3)


def test_the_others_make_up_for_a_device_that_deviates_from_its_setpoint(tmp_path):
    tick = OneHomeController(Site(tmp_path).battery(device_id=["a", "b"]), "01:00")
    sent = [tick(3, a={"power_kw": 0.0}, b={}) for _ in range(6)]
    assert (sent[0]["a"], sent[0]["b"], sent[-1]["a"], sent[-1]["b"]) == (-1.5, -1.5, -1.5, -3)
    assert tick.controller.telemetry.is_deviating().tolist() == [True, False]
    assert tick(3, a={}, b={})["b"] == -1.5 and not tick.controller.telemetry.is_deviating().any()


def test_a_silent_device_gets_no_setpoint_and_its_home_keeps_room_for_it(tmp_path):
    """Of 13 kW, the home takes 0.5, and the silent car may start at 11."""
    tick = OneHomeController(Site(tmp_path, import_limit_kw=13).car(device_id=["car", "mute"]), "01:00")
    sent = [tick(0.5, car={"plugged_in": True, "level_kwh": 10.0}) for _ in range(5)]
    assert (sent[0]["car"], sent[-1]["car"]) == (11, 1.5) and np.isnan(sent[-1]["mute"])
    assert tick.controller.telemetry.tracking.is_silent.tolist() == [False, True]


def test_a_car_waits_for_the_cheap_hours_and_its_session_goes_into_the_lake(tmp_path):
    tick = OneHomeController(Site(tmp_path, CHEAP_AT_DAWN).car().bid(), "03:58")
    state = {"plugged_in": True, "level_kwh": 20.0, "target_kwh": 42.0, "ready_by_s": today("07:00").timestamp()}
    assert [tick(0.5, car=state)["car"] for _ in range(3)] == [0, 0, 11]
    assert tick(0.5, car={"plugged_in": False})["car"] == 0
    session = tick.stored("sessions").iloc[-1]
    assert session[["plug_in", "plug_out", "ready_by"]].tolist() == [today("03:58"), today("04:01"), today("07:00")]
    assert (session.arrival_kwh, session.departure_kwh) == (20, 42)


def test_a_car_that_is_still_plugged_in_after_its_stated_session_is_charged_to_its_target(tmp_path):
    tick = OneHomeController(Site(tmp_path).car().session("01:00", "07:00", 20, 42), "07:30")
    assert tick(0.5, car={"plugged_in": True, "level_kwh": 40.0})["car"] == 11
    assert tick(0.5, car={"plugged_in": True, "level_kwh": 42.0})["car"] == 0


@pytest.mark.slow
def test_a_charger_on_a_small_surplus_runs_at_its_least_power_for_a_part_of_the_step(tmp_path):
    """The surplus is 1 kW for an hour."""
    tick = OneHomeController(Site(tmp_path, sun_kw=1.5, pv_kwp=3).car(min_charge_kw=4).bid(), "12:00")
    state = {"plugged_in": True, "target_kwh": 33.0, "ready_by_s": today("15:30").timestamp()}
    sent = [tick(0.5, 1.5, car=state | ({} if minute else {"level_kwh": 30.0}))["car"] for minute in range(59)]
    assert set(sent) == {0, 4} and sum(a != b for a, b in pairwise(sent)) <= 3
    assert sum(sent) / 60 == approx(1, abs=0.15)


def test_pv_at_its_limit_is_asked_for_more_when_the_battery_can_take_it(tmp_path):
    tick = OneHomeController(Site(tmp_path, export_limit_kw=0, pv_kwp=6, pv_curtailable=True).battery(), "12:00")
    assert tick(0.5, 1.0, b={}) == {"b": 0.5, "pv_limit": 1}
    sent = [tick(0.5, 3.0, b={}) for _ in range(14)]
    assert all(each["pv_limit"] <= each["b"] + 0.5 + 1e-6 for each in sent) and sent[-1]["b"] == approx(2.5, abs=0.55)


def test_a_step_is_stored_as_it_was_heard_also_across_a_kill(tmp_path):
    site = Site(tmp_path).battery()
    first = OneHomeController(site, "01:00")
    for _ in range(40):
        first(6, b={})
    first.workspace.lake.write_arrays(CHECKPOINT, checkpoint(first.controller, ControllerHealth()))
    tick = OneHomeController(site, "01:41")
    assert resume(tick.controller, tick.workspace.lake)
    tick.sent = first.sent
    for minute in range(41, 61):
        tick(6, b={"level_kwh": 4.5 - minute / 15})
    meter = tick.stored("meters").iloc[0]
    assert meter[["start", "end"]].tolist() == [today("01:00"), today("02:00")]
    assert meter.load_kwh == approx(6) and meter.import_kwh - 6 == approx(
        tick.stored("device_energy").energy_kwh.item()
    )
    assert tick.stored("levels").level_kwh.item() == approx(4.5 - 59 / 15)
    sent = pd.read_parquet(tmp_path / "lake/controls")
    assert sent.sent_kwh.item() == approx(sent.heard_kwh.item())


def test_it_goes_on_past_midnight(tmp_path):
    tick = OneHomeController(Site(tmp_path).battery(), "23:59")
    assert [tick(2, b={"level_kwh": 5.0})["b"] for _ in range(3)] == [-2, -2, -2]
    assert tick.controller.tracker.day.date > DAY
