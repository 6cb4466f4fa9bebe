import json
import queue
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from pytest import approx

from flows.control.gateways import mqtt_echo
from flows.control.gateways.mqtt import MqttGateway, access_list
from flows.control.gateways.mqtt_connection import MqttConnection
from flows.control.gateways.protocol import GatewayContext, PowerSetpoint
from flows.control.inbox import Inbox
from flows.control.simulation.broker import Broker, find_mosquitto
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace
from tests.flows.commands import COMMAND, append_settings, background, flexbid, prefect_environment, wait_until
from tests.flows.live.homes import Site, today
from tests.flows.workspaces import DAY, backfill, make, table

pytestmark = pytest.mark.skipif(find_mosquitto() is None, reason="the broker mosquitto is not installed")
NOW = today("01:00").isoformat()


class Client(MqttConnection):
    def __init__(self, address, password=None, **settings):
        self.heard = queue.SimpleQueue()
        super().__init__(
            ControlSettings(broker=address, **settings), password, ["flexbid/#"], lambda *m: self.heard.put(m), None
        )

    def __enter__(self):
        super().__enter__()
        wait_until(lambda: not self.fault or self.is_refused)
        return self

    def next(self, topic):
        while (message := self.heard.get(timeout=300))[0] != f"flexbid/{topic}":
            pass
        return json.loads(message[1])

    def until_the_battery_covers(self, load_kw):
        while True:
            self.publish("flexbid/devices/b/state", '{"level_kwh": 4, "power_kw": 0}')
            self.publish("flexbid/homes/h/meter", json.dumps({"power_kw": load_kw}))
            if (setpoint := self.next("devices/b/setpoint"))["power_kw"] == -load_kw:
                return setpoint


def controlled(root, address, more=""):
    site = Site(root).battery()
    append_settings(root, f'[control]\nbroker = "{address}"\ninterval_seconds = 0.5\n{more}')
    return site


@contextmanager
def controller(root, *more):
    with background(COMMAND, "-w", root, "control", "--now", NOW, *more, stdout=subprocess.PIPE, text=True) as process:
        yield process


def findings(root):
    checks = json.loads(flexbid("-w", root, "status", "--json", "--now", NOW, status=1).out)
    return {check["subject"]: check["finding"] for check in checks}


@pytest.mark.slow
def test_it_steers_outlasts_the_broker_and_leaves_a_will(tmp_path):
    with Broker(tmp_path) as broker, Client(broker.address) as home:
        controlled(tmp_path, broker.address)
        assert "has never run" in findings(tmp_path)["controller"]
        with controller(tmp_path) as process:
            assert home.next("status") == {"state": "online"}
            assert home.until_the_battery_covers(2)["valid_until"].startswith("2025-05-13T23:0")
            assert "already runs" in flexbid("-w", tmp_path, "control", status=2).err
            home.publish("flexbid/homes/h/meter", "rubbish")
            home.until_the_battery_covers(1)
            broker.stop(), broker.start()
            home.until_the_battery_covers(3)
            wait_until(lambda: "1 rubbish" in findings(tmp_path).get("messages", ""))
            process.kill()
            while home.next("status") != {"state": "offline"}:
                pass


@pytest.mark.slow
def test_watching_sends_nothing_and_a_stop_stores_what_was_heard(tmp_path):
    with Broker(tmp_path) as broker, Client(broker.address) as home:
        controlled(tmp_path, broker.address)
        with controller(tmp_path, "--watch") as process:
            next(line for line in process.stdout if "Watching" in line)
            home.publish("flexbid/devices/b/state", '{"level_kwh": 4}')
            wait_until(lambda: findings(tmp_path).get("messages", "").startswith("1 taken"))
            process.send_signal(signal.SIGTERM)
            assert process.wait() == 0
        assert home.heard.qsize() == 1 and "stopped since" in findings(tmp_path)["controller"]
    assert flexbid("-w", tmp_path, "export", "levels").table.level_kwh.tolist() == [4]


def test_the_access_list_keeps_each_home_to_its_own_topics(tmp_path):
    Site(tmp_path, home_id=["h", "#"]).battery()
    append_settings(tmp_path, '[control]\nbroker = "mqtt://127.0.0.1"')
    (tmp_path / "acl").write_text(flexbid("-w", tmp_path, "control", "--acl").out)
    (tmp_path / "users").write_text("flexbid:a\nhome-h:b\nhome-%23:c\n")
    subprocess.run(["mosquitto_passwd", "-U", tmp_path / "users"], check=True)
    with (
        Broker(tmp_path, f"password_file {tmp_path}/users\nacl_file {tmp_path}/acl") as broker,
        Client(broker.address, "a", username="flexbid") as steering,
        Client(broker.address, "b", username="home-h") as owner,
        Client(broker.address, "c", username="home-%23") as other,
        Client(broker.address, "wrong", username="flexbid") as stranger,
    ):
        assert stranger.is_refused and "wrong" not in stranger.fault
        for topic in ("devices/b/state", "devices/b/setpoint", "homes/%23/meter"):
            other.publish(f"flexbid/{topic}", "1")
        assert steering.heard.get(timeout=60)[0] == "flexbid/homes/%23/meter"
        for topic in ("devices/b/setpoint", "homes/%23/setpoint"):
            steering.publish(f"flexbid/{topic}", "2")
        assert other.heard.get(timeout=60)[0] == "flexbid/homes/%23/setpoint"
        assert owner.next("devices/b/setpoint") == 2


def test_tls_checks_the_certificate_and_its_name(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=broker"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*request.split(), *names, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    with (
        Broker(tmp_path, f"allow_anonymous true\ncertfile {certificate}\nkeyfile {key}") as broker,
        Client(f"mqtts://127.0.0.1:{broker.port}", ca_file=str(certificate)) as trusting,
        Client(f"mqtts://127.0.0.1:{broker.port}") as unknown,
        Client(f"mqtts://localhost:{broker.port}", ca_file=str(certificate)) as misnamed,
    ):
        assert trusting.fault == "" and "not trusted" in unknown.fault and "mismatch" in misnamed.fault


def test_a_password_in_the_address_is_refused_and_not_shown(tmp_path):
    controlled(tmp_path, "mqtt://me:s3cret@127.0.0.1")
    told = flexbid("-w", tmp_path, "control", status=2).err
    assert "FLEXBID_MQTT_PASSWORD" in told and "s3cret" not in told


@pytest.mark.slow
def test_serve_starts_the_controller_and_stops_it(tmp_path):
    with Broker(tmp_path) as broker, Client(broker.address) as home:
        controlled(tmp_path, broker.address)
        environment = prefect_environment(tmp_path / "prefect")
        with background(COMMAND, "-w", tmp_path, "serve", "--port", 0, env=environment) as process:
            assert home.next("status") == {"state": "online"}
            process.terminate()
            assert home.next("status") == {"state": "offline"}


def simulated(root, *more):
    call = [COMMAND, "-w", root / "site", "simulate", DAY, root / "day", "--interval", 300, *more]
    done = subprocess.run([*map(str, call)], capture_output=True, text=True)
    sys.stdout.write(done.stdout)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_day_of_25_homes_through_a_broker_settles_as_its_backfill_does(tmp_path):
    make(tmp_path / "site", homes=25)
    told = simulated(tmp_path)
    idle, replayed = (backfill(tmp_path / "site", strategy=name)[0].total_eur for name in ("idle", "stochastic"))
    live = table(tmp_path / "day", "evaluations").iloc[0]
    print(f"idle {idle:.3f}, backfill {replayed:.3f}, live {live.total_eur:.3f} EUR")
    assert live.total_eur == approx(replayed, abs=0.03 * (idle - replayed))
    assert "limits: 0.00 kWh" in told and "short: none" in told and "silent" not in told and "disobedient" not in told


@pytest.mark.slow
def test_mishaps_pass_no_limit_and_leave_no_reachable_car_short(tmp_path):
    make(tmp_path / "site", homes=25)
    told = simulated(tmp_path, "--mishaps")
    assert "limits: 0.00 kWh" in told and "short: none" in told and "goes on from where it was stopped" in told
    faults = table(tmp_path / "day", "controls").query("device_id != ''").groupby("device_id").fault.last()
    assert (faults == "silent").mean() == approx(0.2, abs=0.02) and re.search("Warning: silent: ", told)
    assert table(tmp_path / "day", "evaluations").unserved_ev_kwh.sum() < 0.01


@contextmanager
def gateway_behind(root, access_list):
    """Yield the connected gateway of a home with a battery, at a broker with this access list."""
    (root / "acl").write_text(access_list)
    with Broker(root, f"allow_anonymous true\nacl_file {root}/acl") as broker:
        workspace = open_workspace(root)
        settings = ControlSettings(broker=broker.address, username="flexbid")
        inbox = Inbox(workspace.portfolio, 180, time.time)
        gateway = MqttGateway(GatewayContext(workspace, settings, inbox.sink(0), time.time))
        with gateway.connection:
            wait_until(lambda: gateway.status().is_connected)
            yield gateway
        assert inbox.dropped() == {}


@pytest.mark.parametrize("denied", ["", "flexbid/devices/+/setpoint", "flexbid/homes/+/meter", "flexbid/status"])
def test_an_echo_shows_which_topics_the_access_list_drops(tmp_path, monkeypatch, denied):
    monkeypatch.setenv("FLEXBID_MQTT_PASSWORD", "any")
    monkeypatch.setattr(mqtt_echo, "ECHO_SECONDS", 0)
    lines = access_list(open_workspace(Site(tmp_path).battery().root).portfolio, "flexbid").splitlines()
    with gateway_behind(tmp_path, "\n".join(line for line in lines if not denied or denied not in line)) as gateway:
        gateway.send([PowerSetpoint("b", 1.0, time.time() + 10)])
        wait_until(lambda: gateway.connection.echoes.missing() == ([denied] if denied else []))
        status = gateway.status()
    assert status.is_connected
    assert f"no echo on {denied}," in status.access_fault if denied else status.access_fault == ""


def test_the_last_will_of_an_earlier_controller_does_not_outlast_the_new_ones_online(tmp_path):
    with Broker(tmp_path) as broker, Client(broker.address) as home:
        settings = ControlSettings(broker=broker.address)
        hung = MqttConnection(settings, None, ["a"], print, "flexbid/status", settings.client_id)
        hung.open()
        assert home.next("status") == {"state": "online"}
        hung._client.loop_stop()  # Its socket stays open, as after a power cut.
        with MqttConnection(settings, None, ["a"], print, "flexbid/status", settings.client_id):
            assert [home.next("status")["state"] for _ in range(2)] == ["offline", "online"]
            home.publish("flexbid/status", '{"state": "offline"}')
            assert [home.next("status")["state"] for _ in range(2)] == ["offline", "online"]
        hung._client.socket().close()
