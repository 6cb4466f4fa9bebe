"""How long `dispatch` takes as a process, and whether the controller keeps up. The homes are synthetic.

    python benchmarks/control.py dispatch OTHER_CHECKOUT    against another checkout, on the tests' planned day
    python benchmarks/control.py pace [HOMES [MINUTES]]     through Mosquitto, with every home reporting once a minute
    python benchmarks/control.py memory [HOMES [SECONDS]]   a whole day without a broker, with reports every SECONDS

Times are CPU seconds.
"""

import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from flows.control.gateways.mqtt import decode_setpoint, encode_reading
from flows.control.gateways.mqtt_connection import MqttConnection
from flows.control.simulation.broker import Broker
from flows.control.simulation.clock import CLOCK_TOPIC, SimulatedControlService
from flows.control.simulation.homes import SimulatedHomes
from flows.day.actuals import perfect_forecast_of_steps
from flows.inputs.forecast import forecast_day
from flows.live.bid import bid_day
from flows.live.plan import cleared_day
from flows.runtime.context import RunContext
from flows.synthetic import write_workspace
from storage.calendar import day_start
from storage.ingest import ingest_inbox
from storage.settings.operations import ControlSettings
from storage.workspace import open_workspace

DAY = date(2025, 5, 14)
QUICK = (
    '\n[forecast]\nload_model = "naive"\npv_model = "naive"\nprice_model = "last_week"\nscenarios = 3\n'
    '[planning]\nrounds = 10\nstrategy = "deterministic"\n'
)


def workspace(root: Path, homes: int, step_minutes: int, history: int) -> Path:
    write_workspace(root, homes=homes, step_minutes=step_minutes, first_day=DAY - timedelta(history), days=history + 1)
    with (root / "flexbid.toml").open("a") as settings:
        settings.write(QUICK)
    return root


def dispatch(folder: Path, other: str) -> None:
    def cpu_seconds(checkout: str, root: Path, *call: str) -> float:
        command = [sys.executable, "-c", "import sys, flows.cli; sys.exit(flows.cli.main())", *call]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        env = os.environ | {"PYTHONPATH": checkout, "PYTHONDONTWRITEBYTECODE": ""}  # As an installed package has it.
        subprocess.run(command, cwd=root, env=env, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])

    times, this = [], Path(__file__).resolve().parents[1]
    for name, checkout in (("other", other), ("this", str(this))):
        with tarfile.open(this / "tests/flows/migrations/workspace.tar.xz") as archive:
            archive.extractall(folder / name)
        call = "dispatch", "--now", "2025-05-15T19:00"
        times.append(min(cpu_seconds(checkout, folder / name / "workspace", *call) for _ in range(7)))
    print(f"dispatch: {times[1]:.2f} s against {times[0]:.2f} s, which is {times[1] / times[0]:.0%}")


def planned(
    folder: Path, count: int, step_minutes: int, tick_s: float, broker: str
) -> tuple[SimulatedControlService, SimulatedHomes]:
    """The plan is a rough one, which takes as long to follow as a good one."""
    site = open_workspace(workspace(folder / "site", count, step_minutes, 3))
    ingest_inbox(site)
    midnight = day_start(site.settings.site, DAY)
    eve = RunContext(site.root, "live", midnight - pd.Timedelta(seconds=1))
    forecast_day(eve, DAY)
    bid_day(eve, DAY, "deterministic")
    cleared = cleared_day(site, eve, DAY, "deterministic")
    fleet, terms = cleared.fleet, cleared.terms
    homes = SimulatedHomes(
        fleet, terms, perfect_forecast_of_steps(site, fleet, terms).realized, tick_s, np.zeros(len(fleet.devices), bool)
    )
    service = SimulatedControlService(site, ControlSettings(broker=broker, interval_seconds=tick_s), None, midnight)
    assert service.controller.tracker.day.is_planned
    print(f"{count:,} homes and {len(fleet.devices):,} devices", flush=True)
    return service, homes


def pace(folder: Path, count: str = "10000", minutes: str = "2") -> None:
    """The homes' own work is in the main thread between ticks, and is taken off. Their link only sends."""
    with Broker(folder) as broker:
        service, homes = planned(folder, int(count), 60, 60, broker.address)
        service.jobs.start_refresh = lambda *_: False
        with (
            service.gateway.connection,
            MqttConnection(service.settings, None, ["flexbid/status"], lambda *_: None, None) as link,
        ):
            while service.gateway.connection.fault or link.fault:
                time.sleep(0.1)
            for minute in range(int(minutes)):
                began, own = time.process_time(), time.thread_time()
                link.publish(CLOCK_TOPIC, json.dumps({"time": homes.now_s}))
                expected = service.inbox.accepted + len(
                    [link.publish(*encode_reading(each)) for each in homes.readings()]
                )
                homes.advance()
                while service.inbox.accepted + sum(service.inbox.dropped().values()) < expected:
                    time.sleep(0.1)
                own = time.thread_time() - own
                service.tick(service.now_s())
                while service.gateway.connection._client.want_write():
                    time.sleep(0.1)
                print(f"minute {minute}: {time.process_time() - began - own:.1f} s; dropped {service.inbox.dropped()}")
        service.jobs.close()


def memory(folder: Path, count: str = "10000", seconds: str = "60") -> None:
    """Rows go to the spool. The process that takes them in, and plans again, is not started."""
    service, homes = planned(folder, int(count), 60, float(seconds), "mqtt://127.0.0.1")
    service.jobs.start_refresh, service.gateway.connection.fault = lambda *_: False, ""
    service.gateway.connection.publish = lambda topic, payload: homes.receive(decode_setpoint(topic, payload))
    while (hours := (homes.now_s - homes.first_s) / 3600) < 24:
        service.gateway.receive(CLOCK_TOPIC, json.dumps({"time": homes.now_s}).encode(), False)
        for address, payload in map(encode_reading, homes.readings()):
            service.gateway.receive(address, payload.encode(), False)
        service.tick(homes.now_s)
        homes.advance()
        if hours % 4 == 3:
            print(f"hour {hours:.0f}: {psutil.Process().memory_info().rss / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"dispatch": dispatch, "pace": pace, "memory": memory}[sys.argv[1]](Path(scratch), *sys.argv[2:])
