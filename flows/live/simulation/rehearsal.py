"""One past day, lived again: bid and planned as usual, steered over MQTT, and settled on what the controller heard."""

import json
import multiprocessing
import queue
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flows.day.actuals import perfect_forecast_of_steps
from flows.inputs.forecast import forecast_day
from flows.live.bid import bid_day
from flows.live.control.link import Link
from flows.live.control.service import control
from flows.live.control.topics import CLOCK, CLOCK_ANSWER
from flows.live.plan import cleared_day
from flows.live.settle import settle_open_days
from flows.live.simulation.broker import Broker
from flows.live.simulation.homes import Homes
from flows.runtime.context import RunContext
from storage import calendar
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.input_kinds import KINDS
from storage.known import readings
from storage.settings.operations import ControlSettings
from storage.workspace import OpenedWorkspace, open_workspace

TOLD_BY_THE_HOMES = ("meters", "sessions", "levels", "device_energy")
BROKER_DOWN, KILLED, OUTAGE_S, SILENT_EVERY = 3.25 * 3600, 18.75 * 3600, 1200, 5
"""With mishaps: when the broker and the controller fail, in seconds of the day, and for how long."""
ANSWER_SECONDS = 600


@dataclass(frozen=True)
class Rehearsal:
    total_eur: float
    beyond_limits_kwh: float
    short_kwh: dict[str, float]
    silent: list[str]


def rehearse(
    source: Path,
    root: Path,
    day: date,
    strategy: str,
    tick_s: float,
    speed: float,
    mishaps: bool,
    say: Callable[..., None],
) -> Rehearsal:
    """`root` becomes a copy of the workspace that knows nothing of the day's homes. `speed` is the clock's most."""
    original = open_workspace(source)
    site = original.settings.site
    if tick_s <= 0 or 60 * site.step_minutes % tick_s:
        raise InputError(f"--interval must divide the step of {60 * site.step_minutes} seconds.")
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise InputError(f"{root} is not an empty folder. Name a new one.")
    if original.portfolio.network:
        raise InputError("The simulated homes know no network. Use `flexbid backfill` for this workspace.")
    ingest_inbox(original)
    if not readings(original, calendar.day_starts(site, day), None).arrived:
        raise InputError(
            f"There are no meter readings of {day} for the homes to live through. Name a day that has some."
        )
    broker = Broker(_copy_until(original, root, calendar.day_start(site, day)))
    gate = RunContext(root, "live", calendar.gate_closure(day, original.settings.market))
    forecast_day(gate, day)
    bid_day(gate, day, strategy)
    eve = RunContext(root, "live", calendar.day_start(site, day) - pd.Timedelta(seconds=1))
    if (cleared := cleared_day(open_workspace(root), eve, day, strategy)) is None:
        raise InputError(f"The prices of {day} are not all in. Put them in inbox/prices/.")
    fleet, terms = cleared.fleet, cleared.terms
    silent = (np.arange(len(fleet.devices)) % SILENT_EVERY == 0) & mishaps
    homes = Homes(fleet, terms, perfect_forecast_of_steps(original, fleet, terms).realized, tick_s, silent)
    say(f"The day is bid and planned. To listen in: mosquitto_sub -h 127.0.0.1 -p {broker.port} -v -t 'flexbid/#'")
    with broker:
        _Stage(root, strategy, broker, homes).play(speed, mishaps, say, site.timezone)
    (settled,) = settle_open_days(RunContext(root, "live", calendar.day_start(site, day + timedelta(400))))
    return Rehearsal(settled.total_eur, homes.beyond_limits_kwh, homes.short_kwh(), fleet.devices.ids[silent].tolist())


def _copy_until(workspace: OpenedWorkspace, root: Path, midnight: pd.Timestamp) -> Path:
    root.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(workspace.root / "flexbid.toml", root / "flexbid.toml")
    for name in ("portfolio", "lake/inputs"):
        shutil.copytree(workspace.root / name, root / name, copy_function=shutil.copyfile)
    shutil.copyfile(workspace.lake.root / "_format.json", root / "lake/_format.json")
    for kind in TOLD_BY_THE_HOMES:
        for path in (root / "lake/inputs" / kind).glob("*.parquet"):
            if path.stem >= f"{midnight - pd.Timedelta(days=1):%Y-%m-%d}"[: len(path.stem)]:
                rows = pq.read_table(path)
                earlier = rows.filter(pc.less(rows[KINDS[kind].time], pa.scalar(midnight)))
                pq.write_table(earlier, path) if len(earlier) else path.unlink()
    (root / "SIMULATED.txt").write_text(f"From {midnight} on, this workspace's readings come from simulated homes.\n")
    return root


class _Stage:
    """The homes set the clock, and wait for the controller's answer to each tick unless it cannot give one."""

    def __init__(self, root: Path, strategy: str, broker: Broker, homes: Homes) -> None:
        self.root, self.strategy, self.broker, self.homes = root, strategy, broker, homes
        self.settings = ControlSettings.model_validate({"broker": broker.address, "interval_seconds": homes.tick_s})
        self.answers: queue.SimpleQueue[float] = queue.SimpleQueue()
        self.link = Link(self.settings, None, ("flexbid/+/+/setpoint", CLOCK_ANSWER), self._receive, None)
        self._start_controller()

    def play(self, speed: float, mishaps: bool, say: Callable[..., None], timezone: str) -> None:
        homes, began, was_down = self.homes, None, (False, False)
        try:
            with self.link:
                self._ask(-1)
                for tick in range(round(homes.steps * homes.step_s / homes.tick_s) + 1):
                    elapsed, began = tick * homes.tick_s, began or time.monotonic()
                    time.sleep(max(began + elapsed / speed - time.monotonic(), 0))
                    down = tuple(mishaps and 0 <= elapsed - at < OUTAGE_S for at in (BROKER_DOWN, KILLED))
                    self._befall(was_down, down, say)
                    was_down = down  # type: ignore[assignment]
                    if not any(down):
                        self._exchange()
                    if elapsed < homes.steps * homes.step_s:
                        homes.advance()
                    if elapsed and elapsed % homes.step_s == 0:
                        until = pd.Timestamp(homes.first_s + elapsed, unit="s", tz=timezone)
                        taken = homes.flow_kwh[:, int(elapsed // homes.step_s) - 1].sum()
                        say(f"In the step until {until:%H:%M} the homes took {taken:z.1f} kWh.")
        finally:
            self.controller.terminate()
            self.controller.join()

    def _befall(self, was_down: tuple[bool, ...], down: tuple[bool, ...], say: Callable[..., None]) -> None:
        if down[0] != was_down[0]:
            say("The broker stops." if down[0] else "The broker starts again.")
            (self.broker.stop if down[0] else self.broker.start)()
        if down[1] != was_down[1]:
            say("The controller is killed." if down[1] else "The controller starts again.")
            (self.controller.kill if down[1] else self._start_controller)()
        if any(was_down) and not any(down):
            self._ask(-self.homes.now_s)

    def _start_controller(self) -> None:
        call = self.root, self.settings, self.strategy, pd.Timestamp(self.homes.now_s, unit="s", tz="UTC")
        self.controller = multiprocessing.get_context("spawn").Process(
            target=control, args=call, kwargs={"simulated": True}
        )
        self.controller.start()

    def _exchange(self) -> None:
        """A device also reports once it has taken up a new setpoint."""
        self.link.send(CLOCK, json.dumps({"time": self.homes.now_s}))
        before = dict(self.homes.reports())
        for address, payload in before.items():
            self.link.send(address, payload)
        self._ask(self.homes.now_s)
        for address, payload in self.homes.reports():
            if payload != before[address]:
                self.link.send(address, payload)

    def _ask(self, answer: float) -> None:
        """The answer is the time of a tick, or a negative number that only asks whether the controller is there."""
        deadline = time.monotonic() + ANSWER_SECONDS
        while self.controller.is_alive() and time.monotonic() < deadline:
            self.link.send(CLOCK, json.dumps({"time": self.homes.now_s, "answer": answer}))
            with suppress(queue.Empty):
                while self.answers.get(timeout=1) != answer:
                    pass
                return
        raise ConnectionError("The controller does not answer.")

    def _receive(self, address: str, payload: bytes, _: bool) -> None:
        with suppress(ValueError, KeyError, TypeError):
            self.answers.put(float(payload)) if address == CLOCK_ANSWER else self.homes.hear(address, payload)
