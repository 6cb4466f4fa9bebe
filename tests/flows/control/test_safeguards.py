"""Readings that are wrong, and changes that cannot wait, through the service on a clock that the tests move."""

import io
import threading
from math import nan

import pytest
from pytest import approx

from flows.control.gateways.protocol import DeviceReading, GatewayStatus, MeterReading
from flows.control.service import ControlService
from flows.runtime.runner import Runner
from storage.ingest import ingest_inbox
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace
from tests.flows.live.homes import Site, today


class RecordingGateway:
    name = "a list"

    def __init__(self, context):
        self.readings = context.readings
        self.sent = {}

    def status(self):
        return GatewayStatus()

    def send(self, setpoints):
        self.sent = {setpoint.device_id: setpoint.power_kw for setpoint in setpoints}

    def set_portfolio(self, portfolio):
        pass


class Home(ControlService):
    """The service for one home, from 07:00. It never plans."""

    def __init__(self, site):
        self.clock_s = today("07:00").timestamp()
        self.output = io.StringIO()
        super().__init__(open_workspace(site.root), ControlSettings(), None, [RecordingGateway], Runner(self.output))
        self.jobs.start_refresh = lambda *_: False
        self.jobs.store = lambda *_: None
        (self.gateway,) = self.gateways.members
        self.tick(self.clock_s)

    def now_s(self):
        return self.clock_s

    def step(self, device, house_kw, *, obeys=1, device_sign=1, meter_sign=1, meter_ahead_s=0, **state):
        """Report after 30 seconds, and return the device's new setpoint, or NaN if it gets none."""
        self.clock_s += 30
        power_kw = obeys * self.gateway.sent.get(device, 0)
        self.gateway.readings.submit(DeviceReading(device, self.clock_s, device_sign * power_kw, **state))
        self.gateway.readings.submit(
            MeterReading("h", self.clock_s + meter_ahead_s, meter_sign * (house_kw + power_kw))
        )
        self.jobs.reload_if_changed(self.clock_s, self.controller.tracker.day)
        self.switch_to_refreshed_day(block=True)
        self.tick(self.clock_s)
        return self.gateway.sent.get(device, nan)

    def has_named(self, fault):
        return f"Warning: {fault}." in self.output.getvalue()


@pytest.fixture
def start():
    homes = []
    yield lambda site: homes.append(Home(site)) or homes[-1]
    for home in homes:
        home.jobs.close()


@pytest.fixture
def charging(tmp_path):
    """A car that wants 11 kW all morning, behind a connection of 17 kW."""
    return Site(tmp_path).car().session("06:00", "17:00", 10, 60)


def test_a_meter_with_a_fast_clock_still_guards_the_connection(start, charging):
    home = start(charging)
    assert home.step("car", 12, meter_ahead_s=120) == 5
    assert home.has_named("wrong clock: h")


@pytest.mark.slow
def test_a_meter_with_a_slow_clock_can_only_take_room_away(start, charging):
    """Its readings may be an hour old, and the last that was not showed 8 kW."""
    home = start(charging)
    assert home.step("car", 8) == 9
    assert [home.step("car", kw, meter_ahead_s=-3600) for kw in (12, 12, 1)] == [9, 5, 9]
    assert home.has_named("wrong clock: h")


def test_a_reversed_meter_never_overloads_the_connection_and_is_not_recorded(start, charging):
    home = start(charging)
    assert [home.step("car", 12, meter_sign=-1) for _ in range(5)] == [5] * 5
    assert home.has_named("reversed sign of its meter: h")
    assert home.step("car", 9, meter_sign=-1) == 8
    home.controller.record_step()
    assert dict(home.controller.pop_records())["meters"].empty


@pytest.mark.slow
def test_a_battery_behind_a_reversed_meter_comes_to_cover_the_load(start, tmp_path):
    home = start(Site(tmp_path).battery(initial_kwh=8))
    assert [home.step("b", 2, meter_sign=-1) for _ in range(8)][-3:] == [-2] * 3


@pytest.mark.slow
def test_pv_that_the_portfolio_does_not_list_is_not_taken_for_a_reversed_meter(start, tmp_path):
    home = start(Site(tmp_path).battery(initial_kwh=8))
    assert [home.step("b", -3) for _ in range(6)] == [3] * 6
    assert "reversed" not in home.output.getvalue()


@pytest.mark.parametrize("fault", [{"device_sign": -1}, {"obeys": -1}])
def test_a_battery_that_mirrors_its_setpoints_does_not_swing_and_is_left_to_its_own_rule(start, tmp_path, fault):
    home = start(Site(tmp_path).battery(initial_kwh=8))
    sent = [home.step("b", 2, **fault) for _ in range(12)]
    assert sent == approx([-0.5] * 3 + [nan] * 9, nan_ok=True)
    assert home.has_named("reversed sign: b")
    assert "silent" not in home.output.getvalue()
    assert "meter" not in home.output.getvalue()


@pytest.mark.slow
def test_a_battery_that_does_the_opposite_is_stopped_at_once_if_that_overloads_its_home(start, tmp_path):
    home = start(Site(tmp_path).battery(initial_kwh=10))
    assert home.step("b", 15) == -5
    assert [home.step("b", 15, obeys=-1) for _ in range(2)] == approx([0, nan], nan_ok=True)


@pytest.mark.slow
def test_a_battery_that_is_slow_to_reverse_is_not_taken_to_mirror(start, tmp_path):
    home = start(Site(tmp_path).battery(initial_kwh=8))
    assert [home.step("b", kw) for kw in (2, 2, -2)] == [-2, -2, 2]
    assert [home.step("b", -2, obeys=-1) for _ in range(4)] == [2] * 4
    assert home.step("b", 1) == -1
    assert "reversed sign:" not in home.output.getvalue()


@pytest.mark.slow
def test_a_mirroring_charger_is_left_to_its_own_rule_as_far_as_the_connection_allows(start, charging):
    home = start(charging)
    assert [home.step("car", 1, device_sign=-1) for _ in range(5)] == approx([11] * 3 + [nan] * 2, nan_ok=True)
    assert home.has_named("reversed sign: car")
    assert home.step("car", 12, device_sign=-1) == 5


def test_a_sleeping_cars_zero_is_named_and_starts_no_charge(start, tmp_path):
    home = start(Site(tmp_path).car().session("06:00", "17:00", 50, 50))
    assert [home.step("car", 1, level_kwh=kwh) for kwh in (50, 0, 0, 50)] == [0] * 4
    assert home.has_named("impossible jump in level: car")
    assert "No longer impossible jump in level: car" in home.output.getvalue()


def limit(site, since):
    return site.put("inbox/limits/l", start=today(since), end=today("09:00"), home_id="h", import_limit_kw=4.2)


def test_a_new_limit_holds_at_the_next_tick_even_while_a_plan_is_being_made(start, charging):
    home = start(charging)
    solving = threading.Event()
    home.jobs._refresher.submit(solving.wait)
    try:
        assert home.step("car", 1) == 11
        limit(charging, "07:00")
        assert home.step("car", 1) == 3.2
    finally:
        solving.set()


@pytest.mark.slow
def test_a_limit_that_another_command_stored_holds_from_its_start(start, charging):
    home = start(charging)
    ingest_inbox(open_workspace(limit(charging, "07:02").root))
    (charging.root / "inbox/limits/l.csv").unlink()
    assert [home.step("car", 1) for _ in range(4)] == [11, 11, 11, 3.2]
    assert not home.jobs.reload_if_changed(home.clock_s + 30, home.controller.tracker.day)


def test_a_changed_portfolio_holds_at_the_next_tick_and_a_faulty_one_holds_up_no_limit(start, charging):
    home = start(charging)
    charging.car(charge_kw=7)
    assert home.step("car", 1) == 7
    limit(charging.car(charge_kw="fast"), "07:00")
    assert home.step("car", 1) == 3.2
    assert "evs.csv" in home.output.getvalue()
