"""Gateways of a user's own, which know nothing of MQTT."""

import io
import json
import signal
import subprocess
import threading
from math import nan

import pytest

from flows.control.gateways.protocol import DeviceReading, GatewayStatus, MeterReading
from flows.control.service import ControlService
from flows.runtime.runner import Runner
from storage.errors import InputError
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace
from tests.flows.commands import COMMAND, append_settings, background, flexbid, wait_until
from tests.flows.live.homes import Site, today

NOW = today("01:00")

FILE_GATEWAY = """
import json

from flows.control.gateways.protocol import DeviceReading, GatewayStatus, MeterReading


class FileGateway:
    name = "a file"

    def __init__(self, context):
        self.context = context

    def start(self):
        now_s = self.context.now_s()
        self.context.readings.submit(DeviceReading("b", now_s, power_kw=0, level_pct=40))
        self.context.readings.submit(MeterReading("h", now_s, power_kw=2))

    def stop(self):
        (self.context.workspace.root / "stopped").touch()

    def status(self):
        return GatewayStatus()

    def send(self, setpoints):
        with (self.context.workspace.root / "setpoints.jsonl").open("a") as file:
            file.writelines(json.dumps(setpoint._asdict()) + "\\n" for setpoint in setpoints)

    def set_portfolio(self, portfolio):
        pass
"""


def test_a_gateway_from_a_file_in_the_workspace_controls_a_battery(tmp_path):
    Site(tmp_path).battery()
    (tmp_path / "mine.py").write_text(FILE_GATEWAY)
    append_settings(tmp_path, '[control]\ninterval_seconds = 0.5\n[extensions]\ngateways = ["mine.py:FileGateway"]\n')
    sent = tmp_path / "setpoints.jsonl"
    call = [COMMAND, "-w", tmp_path, "control", "--now", NOW.isoformat()]
    with background(*call, stdout=subprocess.PIPE, text=True) as process:
        wait_until(lambda: process.poll() is not None or (sent.exists() and sent.read_text()))
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
        assert "Steering through a file." in process.stdout.read()
    first = json.loads(sent.read_text().splitlines()[0])
    assert (first["device_id"], first["power_kw"]) == ("b", -2)
    assert (tmp_path / "stopped").exists()
    assert flexbid("-w", tmp_path, "export", "levels").table.level_kwh.tolist() == [4]


def test_control_needs_a_broker_or_a_gateway(tmp_path):
    Site(tmp_path).battery()
    append_settings(tmp_path, "[control]\n")
    assert "has no broker" in flexbid("-w", tmp_path, "control", status=2).err


class FakeGateway:
    name = "a fake"

    def __init__(self, context):
        self.readings = context.readings
        self.state = GatewayStatus()
        self.sent = {}

    def start(self):
        pass

    def stop(self):
        pass

    def status(self):
        return self.state

    def send(self, setpoints):
        self.sent = {setpoint.device_id: setpoint.power_kw for setpoint in setpoints}

    def set_portfolio(self, portfolio):
        pass


@pytest.fixture
def output():
    return io.StringIO()


@pytest.fixture
def service(tmp_path, output):
    """A service with two gateways, for one home with the batteries a, b and c."""
    Site(tmp_path).battery(device_id=["a", "b", "c"])
    service = ControlService(open_workspace(tmp_path), ControlSettings(), None, [FakeGateway] * 2, Runner(output), NOW)
    service.jobs.start_refresh = lambda *_: False
    yield service
    service.jobs.close()


def test_a_setpoint_goes_through_the_gateway_that_its_device_reports_through(service):
    first, second = service.gateways.members
    first.readings.submit(DeviceReading("a", service.now_s(), power_kw=0))
    second.readings.submit(DeviceReading("b", service.now_s(), power_kw=0))
    second.readings.submit(MeterReading("h", service.now_s(), power_kw=3))
    service.tick(service.now_s())
    assert (first.sent.keys(), second.sent.keys()) == ({"a", "c"}, {"b", "c"})
    assert first.sent["a"] == second.sent["b"] == pytest.approx(-1, abs=0.01)


def test_a_gateway_that_is_down_or_fails_does_not_hold_up_the_other(service, output):
    first, second = service.gateways.members
    first.state = GatewayStatus("The cable is out.")
    service.tick(service.now_s())
    assert not first.sent and second.sent

    first.state = GatewayStatus()
    first.send = lambda _: 1 / 0
    second.sent = {}
    service.tick(service.now_s())
    assert second.sent
    assert "Warning: The cable is out." in output.getvalue()
    assert "Warning: Setpoints cannot be sent through a fake." in output.getvalue()


def test_a_gateway_that_is_refused_at_the_start_stops_the_controller(service):
    service.gateways.members[1].state = GatewayStatus("The key is wrong.", is_refused=True)
    with pytest.raises(InputError, match="The key is wrong"):
        next(service.tick_times(threading.Event()))


def test_the_readings_of_every_gateway_are_checked(service):
    readings = service.gateways.members[0].readings
    now_s = service.now_s()
    readings.submit(DeviceReading("stranger", now_s))
    readings.submit(DeviceReading("a", now_s, power_kw=nan))
    readings.submit(DeviceReading("a", now_s - 3600))
    assert service.inbox.dropped() == {"unknown id": 1, "absurd": 1, "stale": 1}
    assert service.inbox.drain() == []
