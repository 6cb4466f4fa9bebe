"""`flexbid control` against wallboxes on npm's ocpp-rpc, which checks every message against OCPP's schemas."""

import json
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest

from tests.flows.commands import COMMAND, background, flexbid, wait_until
from tests.flows.control.ocpp.sites import PASSWORDS, certify, garage
from tests.flows.live.homes import today

CHARGER = Path(__file__).with_name("charger")
WANTED_KWH = 0.06
LIMIT_KW = 8
LOAD_KW = 0.5

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("node") and (CHARGER / "node_modules/ocpp-rpc").is_dir()),
        reason="needs Node.js and `npm ci --prefix tests/flows/control/ocpp/charger`",
    ),
]


def test_two_cars_share_one_connection_through_a_reconnect_and_a_kill(tmp_path):
    """The connection leaves 7.5 kW, and each car needs at least 4.14 kW, so they take turns. There is no broker."""
    root = tmp_path / "site"
    root.mkdir()
    control = "interval_seconds = 1\npause_seconds = 0"
    ocpp = certify(root) + "meter_seconds = 1"
    port = garage(root, control, ocpp, LIMIT_KW, energy_kwh=WANTED_KWH, ready_by="01:06", fallback_kw=0)
    flexbid("-w", root, "ingest")
    boxes = [
        {"id": "left", "password": PASSWORDS["left"], "unit": "A"},
        {"id": "right", "password": PASSWORDS["right"], "unit": "W"},
    ]
    settings = {"url": f"wss://127.0.0.1:{port}/ocpp", "caFile": str(root / "certificate.pem"), "boxes": boxes}
    states = tmp_path / "states.jsonl"
    log = tmp_path / "control.log"
    began_s = time.monotonic()

    def history():
        return [json.loads(line) for line in states.read_text().split("\n")[:-1]]

    def wait_for(condition):
        def holds():
            time.sleep(0.2)
            lines = states.read_text().split("\n")[:-1]
            return lines and condition(**json.loads(lines[-1]))

        wait_until(holds, seconds=180)

    with (
        states.open("w") as output,
        log.open("w") as messages,
        background(
            "node", CHARGER / "wallboxes.js", json.dumps(settings), stdin=subprocess.PIPE, stdout=output, text=True
        ) as wallboxes,
    ):

        def controller():
            now = today("01:05") + pd.Timedelta(seconds=round(time.monotonic() - began_s))
            return background(
                COMMAND, "-w", root, "control", "--now", now.isoformat(), stdout=messages, stderr=messages
            )

        def tell(*commands):
            print(*commands, sep="\n", file=wallboxes.stdin, flush=True)

        with controller() as first:
            wait_for(lambda left, right: left["hasFallback"] and right["hasFallback"])
            tell("plug left", "plug right")
            wait_for(lambda left, right: left["kwh"] + right["kwh"] > 0.01)
            tell("drop left", "drop right")
            wait_for(lambda left, right: left["connections"] == right["connections"] == 2)
            wait_for(lambda left, right: left["kwh"] + right["kwh"] > 0.03)
            first.kill()
        wait_for(lambda left, right: not left["isSteered"] and not right["isSteered"])  # The profiles expire.

        with controller() as second:
            wait_for(lambda left, right: min(left["kwh"], right["kwh"]) >= WANTED_KWH - 0.001)
            wait_for(lambda left, right: left["kw"] == right["kw"] == 0 and left["isSteered"] and right["isSteered"])
            tell("unplug left", "unplug right")
            wait_for(lambda left, right: left["status"] == right["status"] == "Available")
            second.send_signal(signal.SIGTERM)
            assert second.wait() == 0, log.read_text()

    left, right = history()[-1].values()
    assert left["errors"] == right["errors"] == []
    assert max(state["left"]["kw"] + state["right"]["kw"] for state in history()) <= LIMIT_KW - LOAD_KW + 1e-3
    # A car may overshoot by what it takes until the next setpoint, which on a busy machine is some seconds away.
    assert max(left["kwh"], right["kwh"]) < WANTED_KWH + 0.025

    sessions = flexbid("-w", root, "export", "sessions").table.sort_values("device_id")
    assert sessions.device_id.tolist() == ["a", "b"]
    assert (sessions.departure_kwh - sessions.arrival_kwh).tolist() == pytest.approx([WANTED_KWH] * 2, abs=0.003)
    levels = flexbid("-w", root, "export", "levels").table.groupby("device_id").level_kwh.max()
    assert levels.tolist() == pytest.approx([left["kwh"], right["kwh"]], abs=0.002)
    assert set(flexbid("-w", root, "export", "device_energy").table.device_id) == {"a", "b"}

    assert "Traceback" not in log.read_text()
    for path in (log, *filter(Path.is_file, root.rglob("*"))):
        assert not any(password.encode() in path.read_bytes() for password in PASSWORDS.values()), path
