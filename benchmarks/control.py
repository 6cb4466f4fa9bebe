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

from flows.day.actuals import perfect_forecast_of_steps
from flows.inputs.forecast import forecast_day
from flows.live.bid import bid_day
from flows.live.control.link import Link
from flows.live.control.service import Service
from flows.live.plan import cleared_day
from flows.live.simulation.broker import Broker
from flows.live.simulation.homes import Homes
from flows.runtime.context import RunContext
from flows.runtime.runner import Runner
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
        with tarfile.open(this / "tests/flows/format_1/workspace.tar.xz") as archive:
            archive.extractall(folder / name)
        call = "dispatch", "--now", "2025-05-15T19:00"
        times.append(min(cpu_seconds(checkout, folder / name / "workspace", *call) for _ in range(7)))
    print(f"dispatch: {times[1]:.2f} s against {times[0]:.2f} s, which is {times[1] / times[0]:.0%}")


def planned(folder: Path, count: int, step_minutes: int, tick_s: float, broker: str) -> tuple[Service, Homes]:
    """The plan is a rough one, which takes as long to follow as a good one."""
    site = open_workspace(workspace(folder / "site", count, step_minutes, 3))
    ingest_inbox(site)
    midnight = day_start(site.settings.site, DAY)
    eve = RunContext(site.root, "live", midnight - pd.Timedelta(seconds=1))
    forecast_day(eve, DAY)
    bid_day(eve, DAY, "deterministic")
    cleared = cleared_day(site, eve, DAY, "deterministic")
    fleet, terms = cleared.fleet, cleared.terms
    homes = Homes(
        fleet, terms, perfect_forecast_of_steps(site, fleet, terms).realized, tick_s, np.zeros(len(fleet.devices), bool)
    )
    service = Service(site, ControlSettings(broker=broker, interval_seconds=tick_s), None, midnight, True, Runner())
    assert service.controller.estimate.day.is_planned
    print(f"{count:,} homes and {len(fleet.devices):,} devices", flush=True)
    return service, homes


def pace(folder: Path, count: str = "10000", minutes: str = "2") -> None:
    """The homes' own work is in the main thread between ticks, and is taken off. Their link only sends."""
    with Broker(folder) as broker:
        service, homes = planned(folder, int(count), 60, 60, broker.address)
        service.chores.start_round = lambda *_: False
        with service.link, Link(service.settings, None, ["flexbid/status"], lambda *_: None, None) as link:
            while service.link.fault or link.fault:
                time.sleep(0.1)
            for minute in range(int(minutes)):
                began, own = time.process_time(), time.thread_time()
                link.send("flexbid/simulation/clock", json.dumps({"time": homes.now_s}))
                expected = service.inbox.taken + len([link.send(*report) for report in homes.reports()])
                homes.advance()
                while service.inbox.taken + sum(service.inbox.counts().values()) < expected:
                    time.sleep(0.1)
                own = time.thread_time() - own
                service.tick(service.now_s())
                while service.link._client.want_write():
                    time.sleep(0.1)
                print(f"minute {minute}: {time.process_time() - began - own:.1f} s; dropped {service.inbox.counts()}")
        service.chores.close()


def memory(folder: Path, count: str = "10000", seconds: str = "60") -> None:
    """Rows go to the spool. The process that takes them in, and plans again, is not started."""
    service, homes = planned(folder, int(count), 60, float(seconds), "mqtt://127.0.0.1")
    service.chores.start_round, service.link.fault = lambda *_: False, ""
    service.link.send = lambda address, payload: homes.hear(address, payload.encode())
    while (hours := (homes.now_s - homes.first_s) / 3600) < 24:
        service._receive("flexbid/simulation/clock", json.dumps({"time": homes.now_s}).encode(), False)
        for address, payload in homes.reports():
            service._receive(address, payload.encode(), False)
        service.tick(homes.now_s)
        homes.advance()
        if hours % 4 == 3:
            print(f"hour {hours:.0f}: {psutil.Process().memory_info().rss / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"dispatch": dispatch, "pace": pace, "memory": memory}[sys.argv[1]](Path(scratch), *sys.argv[2:])
