"""The shipped blueprints in real Home Assistant, through a bridge between two brokers, against `flexbid control`."""

import json
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from flows.control.home_assistant.files import BLUEPRINT_FOLDER, BRIDGE_FILE, PASSWORD_PLACEHOLDER
from flows.control.simulation.broker import Broker, find_mosquitto
from tests.flows.commands import COMMAND, append_settings, background, flexbid, replace_in, wait_until
from tests.flows.live.homes import Site

PYTHON = os.environ.get("FLEXBID_HOME_ASSISTANT_PYTHON")
BATTERY = "b/1"
AUTOMATIONS = {
    "report_meter": {"home_id": "h", "grid_sensor": "sensor.grid_power", "positive_when": "importing"},
    "report_battery": {
        "device_id": BATTERY,
        "level_sensor": "sensor.battery_level",
        "power_sensor": "sensor.battery_power",
        "positive_when": "discharging",
    },
    "follow_setpoints": {
        "device_id": BATTERY,
        "set_power": [
            {"action": "inverter.force", "data": {"charge_w": "{{ charge_w }}", "discharge_w": "{{ discharge_w }}"}}
        ],
        "own_rule": [{"action": "inverter.release"}],
        "is_forced": [{"condition": "state", "entity_id": "sensor.battery_mode", "state": "forced"}],
    },
}


def test_the_command_writes_the_blueprints_without_a_workspace(tmp_path):
    flexbid("-w", tmp_path, "home-assistant", tmp_path / "config")
    assert {path.stem for path in (tmp_path / "config" / BLUEPRINT_FOLDER).iterdir()} == set(AUTOMATIONS)


def test_a_bridge_has_the_homes_own_topics_and_is_never_overwritten(tmp_path):
    Site(tmp_path, home_id=["h", "other"]).battery(device_id=["a b", "c"], home_id=["h", "other"])
    append_settings(tmp_path, '[control]\nbroker = "mqtts://127.0.0.1"\n')
    call = ("-w", tmp_path, "home-assistant", tmp_path / "config", "--bridge")
    assert 'no home "stranger"' in flexbid(*call, "stranger", status=2).err
    assert not (tmp_path / "config").exists()

    flexbid(*call, "h")
    lines = (tmp_path / "config" / BRIDGE_FILE).read_text().splitlines()
    assert {"address 127.0.0.1:8883", "remote_username home-h", "bridge_capath /etc/ssl/certs"} < set(lines)
    assert [line for line in lines if line.startswith("topic")] == [
        "topic flexbid/status in 0",
        "topic flexbid/homes/h/meter out 0",
        "topic flexbid/homes/h/setpoint in 0",
        "topic flexbid/devices/+/state out 0",
        "topic flexbid/devices/+/setpoint in 0",
    ]
    assert "may hold a password" in flexbid(*call, "h", status=2).err


class Installation:
    """Home Assistant's configuration folder, and the mock home that core.py runs in it."""

    def __init__(self, folder):
        self.folder = folder
        automations = [
            {"id": name, "alias": name, "use_blueprint": {"path": f"flexbid/{name}.yaml", "input": inputs}}
            for name, inputs in AUTOMATIONS.items()
        ]
        self.write("configuration.yaml", automation=automations)
        self.write("inverter.json", forced_w=None, failures=0)
        self.set_world(house_w=2000)

    def write(self, name, **fields):
        (self.folder / "new.json").write_text(json.dumps(fields))
        (self.folder / "new.json").replace(self.folder / name)

    def set_world(self, **fields):
        self.write("world.json", **fields)

    def inverter(self, field):
        return json.loads((self.folder / "inverter.json").read_text())[field]

    def wait_until_forced_to(self, watts):
        wait_until(lambda: self.inverter("forced_w") == watts, seconds=180)

    @contextmanager
    def running(self, broker):
        call = [PYTHON, "-I", Path(__file__).with_name("core.py"), self.folder, broker.port]
        with background(*call, stdout=subprocess.PIPE, text=True) as process:
            started = json.loads(process.stdout.readline())
            assert started["automations"] == ["on"] * len(AUTOMATIONS)
            assert not {"analytics", "zeroconf", "ssdp", "dhcp", "network"} & set(started["components"])
            sockets = psutil.Process(process.pid).net_connections()
            assert {(*each.raddr,) for each in sockets} <= {("127.0.0.1", broker.port)}
            yield
            process.kill()


@contextmanager
def two_brokers(site, config):
    """Start flexbid's broker with its access list, and yield the home's own, which is bridged to it."""
    append_settings(site, '[control]\nusername = "flexbid"\ninterval_seconds = 2\n')
    (site / "acl").write_text(flexbid("-w", site, "control", "--acl").out)
    (site / "users").write_text("flexbid:one\nhome-h:two\n")
    subprocess.run(["mosquitto_passwd", "-U", site / "users"], check=True)
    with Broker(site, f"password_file {site}/users\nacl_file {site}/acl") as central:
        append_settings(site, f'broker = "{central.address}"\n')
        flexbid("-w", site, "home-assistant", config, "--bridge", "h")
        replace_in(config / BRIDGE_FILE, PASSWORD_PLACEHOLDER, "two")
        with Broker(config, f"allow_anonymous true\n{(config / BRIDGE_FILE).read_text()}") as local:
            yield local


@pytest.mark.slow
@pytest.mark.skipif(not PYTHON, reason="Home Assistant is not installed; .ci/home-assistant installs it")
@pytest.mark.skipif(find_mosquitto() is None, reason="the broker mosquitto is not installed")
def test_a_battery_follows_flexbid_and_returns_to_its_own_rule_after_each_failure(tmp_path):
    site = Site(tmp_path / "site").battery(device_id=BATTERY, initial_kwh=8).root
    environment = os.environ | {"FLEXBID_MQTT_PASSWORD": "one"}
    with two_brokers(site, tmp_path / "config") as broker:
        home = Installation(tmp_path / "config")
        with (
            background(
                COMMAND, "-w", site, "control", env=environment, stdout=subprocess.PIPE, text=True
            ) as controller,
            home.running(broker),
        ):
            # With a wrong sign anywhere, the battery would not settle on the house's load.
            home.wait_until_forced_to(2000)
            home.set_world(house_w=3000)
            home.wait_until_forced_to(3000)

            # Writes fail while setpoints keep coming.
            home.set_world(house_w=3000, force="timeout")
            home.wait_until_forced_to(None)
            home.set_world(house_w=1000)
            home.wait_until_forced_to(1000)

            # The controller dies, and the first attempt to release the battery fails too.
            failures = home.inverter("failures")
            home.set_world(house_w=1000, release="refused")
            controller.kill()
            wait_until(lambda: home.inverter("failures") > failures)
            assert home.inverter("forced_w") == 1000
            home.set_world(house_w=1000)
            home.wait_until_forced_to(None)

        # Home Assistant starts with a battery that it had left forced.
        home.write("inverter.json", forced_w=-5000, failures=0)
        with home.running(broker):
            home.wait_until_forced_to(None)
