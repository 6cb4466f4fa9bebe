"""The gateway over real connections on loopback, without the controller."""

import base64
import json
import socket
import ssl
import time
from contextlib import contextmanager
from functools import partial
from itertools import count

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from flows.control.gateways.ocpp import gateway as gateway_module
from flows.control.gateways.ocpp.gateway import OcppGateway
from flows.control.gateways.ocpp.meter_values import format_time
from flows.control.gateways.protocol import GatewayContext, PowerSetpoint
from flows.control.inbox import Inbox
from flows.control.records import ingest_spool, spool
from storage.chargers.credentials import read_passwords, write_passwords
from storage.workspace import open_workspace
from tests.flows.commands import flexbid, replace_in, wait_until
from tests.flows.control.ocpp.sites import PASSWORDS, certify, garage

soon = partial(wait_until, seconds=30)


@pytest.fixture(autouse=True)
def quick_upkeep(monkeypatch):
    monkeypatch.setattr(gateway_module, "UPKEEP_S", 0.05)
    monkeypatch.setattr(gateway_module, "SAVE_S", 0.05)


class Server:
    def __init__(self, root):
        self.workspace = open_workspace(root)
        self.ahead_s = 0
        self.inbox = Inbox(self.workspace.portfolio, 180, self.now_s)
        context = GatewayContext(self.workspace, self.workspace.settings.control, self.inbox.sink(0), self.now_s)
        self.gateway = OcppGateway(context, partial(spool, self.workspace.lake.root))

    def __enter__(self):
        self.gateway.start()
        soon(lambda: self.gateway.status().is_connected or self.gateway.status().is_refused)
        return self

    def __exit__(self, *_):
        self.gateway.stop()

    def now_s(self):
        return time.time() + self.ahead_s

    def steer(self, **power_kw):
        self.gateway.send([PowerSetpoint(car, kw, round(self.now_s()) + 90) for car, kw in power_kw.items()])

    def wait_for_warning(self, text):
        soon(lambda: any(text in notice.text for notice in self.gateway.status().warnings))

    @contextmanager
    def box(self, name="left", password=None, **options):
        password = password or PASSWORDS[name].encode()
        login = {"Authorization": f"Basic {base64.b64encode(name.encode() + b':' + password).decode()}"}
        url = f"{self.workspace.settings.control.ocpp.url}/{name}"
        options = {"subprotocols": ["ocpp1.6"], "proxy": None, "close_timeout": 0.1} | options
        with connect(url, additional_headers=login, **options) as connection:
            yield Box(connection)


class Box:
    """A charger that answers the server's calls only while it waits for something."""

    def __init__(self, connection):
        self.connection = connection
        self.ids = count()
        self.calls = []
        self.limits = []
        self.profile_status = "Accepted"

    def receive(self):
        message = json.loads(self.connection.recv(timeout=30))
        if message[0] == 2:
            _, message_id, action, payload = message
            self.calls.append(action)
            answer = {} if action == "GetConfiguration" else {"status": "Accepted"}
            if action == "SetChargingProfile":
                self.limits.append(
                    payload["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"]
                )
                answer = {"status": self.profile_status}
            self.connection.send(json.dumps([3, message_id, answer]))
        return message

    def call(self, action, **payload):
        self.connection.send(json.dumps([2, str(next(self.ids)), action, payload]))
        while (message := self.receive())[0] == 2:
            pass
        return message[2]

    def until(self, condition):
        while not condition():
            self.receive()

    def start(self, at_s=None, card="card"):
        timestamp = format_time(at_s or time.time())
        return self.call("StartTransaction", connectorId=1, idTag=card, meterStart=5000, timestamp=timestamp)

    def measure(self, transaction_id, wh, at_s=None):
        value = {"timestamp": format_time(at_s or time.time()), "sampledValue": [{"value": str(wh)}]}
        assert self.call("MeterValues", connectorId=1, transactionId=transaction_id, meterValue=[value]) == {}


@pytest.fixture
def server(tmp_path):
    garage(tmp_path, energy_kwh=20, ready_by="07:00", id_tags=["", "mine"])
    with Server(tmp_path) as running:
        yield running


def refusal(server, *login, **options):
    with pytest.raises(InvalidStatus) as refused, server.box(*login, **options):
        pass
    return refused.value.response.status_code


def test_only_a_listed_charger_with_its_own_password_is_admitted(server):
    assert refusal(server, "stranger", b"whatever") == 404
    assert refusal(server, "left", PASSWORDS["right"].encode()) == 401
    assert refusal(server, "right", subprotocols=["ocpp2.0.1"]) == 400
    assert server.inbox.dropped() == {"unknown id": 1, "wrong password": 1}
    server.wait_for_warning("wrong password: left.")
    with server.box() as box:
        assert box.call("BootNotification", chargePointVendor="v", chargePointModel="m")["status"] == "Accepted"
    assert 429 in {refusal(server, "right", b"mistyped") for _ in range(20)}


def test_a_changed_password_disconnects_and_may_come_as_bytes(server):
    path = server.workspace.root / "ocpp-passwords.json"
    key = bytes(range(236, 256))
    with server.box() as box, pytest.raises(ConnectionClosed):
        box.call("Heartbeat")
        write_passwords(path, read_passwords(path).with_passwords({"left": key.hex()}))
        box.until(lambda: False)
    with server.box("left", key) as box:
        assert box.call("Heartbeat")


def test_an_oversized_message_or_a_flood_closes_only_that_connection(server):
    with server.box("right") as neighbour:
        with server.box() as box, pytest.raises(ConnectionClosed, match="1009"):
            box.call("DataTransfer", vendorId="v", data="x" * 70_000)
        with server.box() as box, pytest.raises(ConnectionClosed, match="1008"):
            for _ in range(1000):
                box.call("DataTransfer", vendorId="v", data="x" * 40_000)
        assert neighbour.call("Heartbeat")
    soon(lambda: server.inbox.dropped() == {"oversized": 1, "flood": 1})


def test_malformed_messages_are_counted_and_print_nothing(server, capfd):
    with server.box() as box:
        for text in ("{", "[]", b"\xff", '[2,"1",[],{}]', "[" * 5000, '[3,"9",{}]'):
            box.connection.send(text)
        assert box.call("StartTransaction", connectorId="one") in ("ProtocolError", "TypeConstraintViolation")
        assert box.call("Heartbeat")
    assert sum(server.inbox.dropped().values()) == 7
    assert capfd.readouterr().err == ""


def test_a_card_that_is_not_listed_starts_nothing(server):
    with server.box("right") as box:
        assert box.start(card="other")["idTagInfo"]["status"] == "Invalid"
        assert not any(reading.plugged_in for reading in server.inbox.drain())
        assert box.start(card="MINE")["idTagInfo"]["status"] == "Accepted"


def test_a_car_gets_its_neighbours_share_only_once_that_is_given_up(server):
    with server.box("left") as left, server.box("right") as right:
        left.start()
        right.start(card="mine")
        server.steer(a=6.9, b=0)
        right.until(lambda: right.limits == [0] and "TriggerMessage" in right.calls)
        left.until(lambda: left.limits[-1:] == [10] and "TriggerMessage" in left.calls)
        server.ahead_s = 1
        server.steer(a=0, b=6.9)
        right.until(lambda: len(right.limits) == 2)
        assert right.limits == [0, 0]
        left.until(lambda: left.limits[-1] == 0)
        right.until(lambda: right.limits[-1] == 10)


def test_a_charger_that_refuses_profiles_is_named(server):
    with server.box() as box:
        box.profile_status = "NotSupported"
        box.start()
        server.steer(a=5)
        box.until(lambda: box.limits)
        server.wait_for_warning("refuses charging profiles, or does not answer them: left.")


def test_a_session_and_a_drivers_request_outlast_a_restart(tmp_path):
    garage(tmp_path, energy_kwh=20)
    with Server(tmp_path) as server, server.box() as box:
        transaction_id = box.start()["transactionId"]
        flexbid("-w", tmp_path, "charge", "a", "--energy", "12")
        soon(lambda: server.gateway.chargers["left"].outlets[1].state.transaction.wanted_kwh == 12)
    with Server(tmp_path) as server, server.box() as box, server.box("right") as other:
        box.measure(transaction_id, 5100)
        reading = [each for each in server.inbox.drain() if each.level_kwh is not None][-1]
        assert (reading.level_kwh, reading.target_kwh) == (pytest.approx(0.1), 12)
        assert other.start()["transactionId"] > transaction_id


def test_what_a_charger_queued_offline_reaches_the_lake(server):
    hour_s = (time.time() // 3600 - 5) * 3600
    with server.box() as box:
        transaction_id = box.start(hour_s)["transactionId"]
        box.measure(transaction_id, 12_000, hour_s + 3600)
        box.call(
            "StopTransaction", transactionId=transaction_id, meterStop=15_000, timestamp=format_time(hour_s + 5400)
        )
        server.ahead_s = 100
        soon(lambda: len(list(server.workspace.lake.root.glob(".control/*.parquet"))) == 2)
    assert ingest_spool(server.workspace, 5) == []
    root = server.workspace.root
    assert flexbid("-w", root, "export", "device_energy").table.energy_kwh.tolist() == [7, 3]
    assert flexbid("-w", root, "export", "sessions").table.device_id.tolist() == ["a"]


def test_chargers_csv_is_read_again_and_an_error_in_it_changes_nothing(server):
    path = server.workspace.root / "portfolio/chargers.csv"
    replace_in(path, "left,a", "left,nobody")
    server.wait_for_warning('line 2: "nobody" is not in evs.csv')
    with server.box() as box, pytest.raises(ConnectionClosed):
        box.start()
        replace_in(path, "left,nobody", "new,a")
        box.until(lambda: False)
    server.wait_for_warning("has no password")
    assert [each.plugged_in for each in server.inbox.drain() if each.device_id == "a"][-1] is False


def test_while_watching_a_charger_is_answered_and_sent_nothing(tmp_path):
    garage(tmp_path, control="watch_only = true", fallback_kw=0)
    with Server(tmp_path) as server, server.box() as box:
        box.call("BootNotification", chargePointVendor="v", chargePointModel="m")
        box.measure(box.start()["transactionId"], 5001)
        assert box.calls == []


def test_tls_is_served_with_the_certificate(tmp_path):
    garage(tmp_path, ocpp=certify(tmp_path))
    trust = ssl.create_default_context(cafile=tmp_path / "certificate.pem")
    with Server(tmp_path) as server, server.box(ssl=trust) as box:
        assert box.call("Heartbeat")


def test_a_port_in_use_is_named_by_the_gateway_and_by_doctor(tmp_path):
    port = garage(tmp_path)
    with socket.create_server(("127.0.0.1", port)), Server(tmp_path) as server:
        assert f"cannot listen on ws://127.0.0.1:{port}" in server.gateway.status().fault
        assert "PROBLEM OCPP: It cannot listen" in flexbid("-w", tmp_path, "doctor", status=1).out
