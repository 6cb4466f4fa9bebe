"""Runs a past day again: it is bid and planned as usual, controlled over MQTT, and settled on what was reported."""

import json
import multiprocessing
import queue
import re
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

from flows.control.gateways.mqtt import SETPOINT_TOPICS, decode_setpoint, encode_reading
from flows.control.gateways.mqtt_connection import MqttConnection
from flows.control.simulation.broker import Broker
from flows.control.simulation.clock import ANSWER_TOPIC, CLOCK_TOPIC, control_simulated_homes
from flows.control.simulation.homes import SimulatedHomes
from flows.day.actuals import day_view, perfect_forecast_of_steps
from flows.day.reserves import offered_markets
from flows.day.strategy import resolve_strategy
from flows.day.trading_day import TradingDay
from flows.inputs.forecast import forecast_day
from flows.live.bid import bid_day
from flows.live.offers import offer_in_market
from flows.live.plan import cleared_day
from flows.live.settle import settle_open_days
from flows.runtime.context import RunContext
from optimization.arrays import Flags, Floats
from optimization.frequency import FcrResponse, responses_by_step
from optimization.market.reserves import FCR
from storage import calendar
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.input_kinds import KINDS
from storage.inputs.index import INDEX_FILE
from storage.known import readings
from storage.markets import markets_of
from storage.notices import texts
from storage.settings.operations import ControlSettings
from storage.workspace import OpenedWorkspace, open_workspace

REPORTED_KINDS = ("meters", "sessions", "levels", "device_energy", "device_reserves")
"""The inputs that come from the simulated homes, and so are not copied for the day."""
ANSWER_SECONDS = 600
"""The longest wait for the controller's answer to a tick."""
SETTLING_DELAY = timedelta(days=400)
"""The day is settled this much later, when any delay of its readings has passed."""

# The mishaps: when the broker and the controller fail, in seconds of the day, and for how long.
BROKER_FAILS_S = 3.25 * 3600
CONTROLLER_FAILS_S = 18.75 * 3600
OUTAGE_S = 1200
SILENT_EVERY = 5
"""With mishaps, one in this many devices is silent."""
DROPOUT_S = 12.6 * 3600
"""When the devices that drop out fall silent, in seconds of the day. It is in the middle of a step."""


@dataclass(frozen=True)
class Rehearsal:
    """The result of a simulated day."""

    total_eur: float
    beyond_limits_kwh: float
    """The energy that the homes imported or exported beyond their connection limits."""
    short_kwh: dict[str, float]
    """By EV, what it lacked at its departure although its charger could have given it."""
    silent: list[str]
    """The ids of the devices that neither reported nor took setpoints."""
    fcr_held_share: float | None = None
    """The share of the awarded FCR that the batteries could have delivered, or None if none was awarded."""


def rehearse(
    source: Path,
    root: Path,
    day: date,
    strategy: str,
    tick_s: float,
    speed: float,
    mishaps: bool,
    info: Callable[..., None],
    dropout_share: float = 0.0,
) -> Rehearsal:
    """Simulate a day of the workspace at `source`, in a copy at `root` that lacks the homes' readings from that day on.

    The clock runs at most `speed` times as fast as the real one. `info` prints the progress. A `dropout_share` of
    the devices falls silent around noon, all at once.
    """
    original = open_workspace(source)
    site = original.settings.site
    _check_request(original, root, tick_s)
    ingest_inbox(original)
    if not readings(original, calendar.day_starts(site, day), None).arrived:
        raise InputError(
            f"There are no meter readings of {day} for the simulated homes to replay. Name a day that has some."
        )
    _copy_until(original, root, calendar.day_start(site, day))
    broker = Broker(root)
    trading_day = _bid_and_plan(open_workspace(root), day, strategy)

    fleet = trading_day.fleet
    silent = (np.arange(len(fleet.devices)) % SILENT_EVERY == 0) & mishaps
    realized = perfect_forecast_of_steps(original, fleet, trading_day.terms).realized
    silent_after_s = np.where(silent, 0.0, DROPOUT_S)
    silent |= _evenly_spread(len(fleet.devices), dropout_share)
    responses = _responses_by_tick(original, trading_day, tick_s)
    homes = SimulatedHomes(
        fleet, trading_day.terms, realized, tick_s, silent, silent_after_s=silent_after_s, responses=responses
    )
    info(f"The day is bid and planned. To listen in: mosquitto_sub -h 127.0.0.1 -p {broker.port} -v -t 'flexbid/#'")
    with broker:
        _SimulationDriver(root, strategy, broker, homes, info).run(speed, mishaps, site.timezone)
    (settled,) = settle_open_days(RunContext(root, "live", calendar.day_start(site, day + SETTLING_DELAY)))
    return Rehearsal(
        total_eur=settled.total_eur,
        beyond_limits_kwh=homes.beyond_limits_kwh,
        short_kwh=homes.short_kwh(),
        silent=fleet.devices.ids[silent].tolist(),
        fcr_held_share=_held_share(trading_day, homes.fcr_held_kw),
    )


def _evenly_spread(count: int, share: float) -> Flags:
    """Choose this share of the rows, rounded up, at equal distances from the first on."""
    return np.diff(np.ceil(np.round(share * np.arange(count + 1), 9))) > 0


def _responses_by_tick(workspace: OpenedWorkspace, trading_day: TradingDay, tick_s: float) -> tuple[FcrResponse, ...]:
    """Return the response to the day's real frequency in each tick, or none if there is no FCR or no reading."""
    terms = trading_day.terms
    if terms.reserves is None:
        return ()
    readings = day_view(workspace, terms, None).frequency()
    ticks = pd.date_range(trading_day.start, trading_day.end, freq=pd.Timedelta(seconds=tick_s), inclusive="left")
    return responses_by_step(readings, ticks, tick_s / 3600, terms.reserves.rules) if len(readings) else ()


def _held_share(trading_day: TradingDay, held_kw: Floats) -> float | None:
    reserves = trading_day.terms.reserves
    if reserves is None or not reserves.awarded_kw[FCR].any():
        return None
    awarded_kw = reserves.awarded_kw[FCR].repeat(len(held_kw) // len(trading_day.terms.starts))
    return float(np.minimum(held_kw, awarded_kw).sum() / awarded_kw.sum())


def _check_request(workspace: OpenedWorkspace, root: Path, tick_s: float) -> None:
    step_s = 60 * workspace.settings.site.step_minutes
    if tick_s <= 0 or step_s % tick_s:
        raise InputError(f"--interval must divide the step of {step_s} seconds.")
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise InputError(f"{root} is not an empty folder. Name a new one.")
    if workspace.portfolio.network:
        raise InputError("The simulated homes know no network. Use `flexbid backfill` for this workspace.")


def _copy_until(workspace: OpenedWorkspace, root: Path, midnight: pd.Timestamp) -> None:
    """Copy the settings, the portfolio and the inputs, without what the homes reported from `midnight` on."""
    root.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(workspace.root / "flexbid.toml", root / "flexbid.toml")
    _copy_extension_files(workspace, root)
    for name in ("portfolio", "lake/inputs"):
        shutil.copytree(workspace.root / name, root / name, copy_function=shutil.copyfile)
    shutil.copyfile(workspace.lake.root / "_format.json", root / "lake/_format.json")
    # A partition is named after its day, month or year, so a prefix of this date tells whether it can hold later rows.
    first_affected = f"{midnight - pd.Timedelta(days=1):%Y-%m-%d}"
    for kind in REPORTED_KINDS:
        (root / "lake/inputs" / kind / INDEX_FILE).unlink(missing_ok=True)  # It would report the rows below as lost.
        for path in (root / "lake/inputs" / kind).glob("*.parquet"):
            if path.stem < first_affected[: len(path.stem)]:
                continue
            rows = pq.read_table(path)
            earlier = rows.filter(pc.less(rows[KINDS[kind].time], pa.scalar(midnight)))
            if len(earlier):
                pq.write_table(earlier, path)
            else:
                path.unlink()
    (root / "SIMULATED.txt").write_text(f"From {midnight} on, this workspace's readings come from simulated homes.\n")


def _copy_extension_files(workspace: OpenedWorkspace, root: Path) -> None:
    """Copy the files within the workspace that the settings name as "file.py:NAME"."""
    for name in re.findall(r'"([^"]+\.py):\w+"', workspace.settings.model_dump_json()):
        source = workspace.root / name
        target = root / name
        if source.is_file() and target.resolve().is_relative_to(root.resolve()):
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)


def _bid_and_plan(workspace: OpenedWorkspace, day: date, strategy: str) -> TradingDay:
    for market in offered_markets(workspace, resolve_strategy(workspace, strategy).options):
        at_reserve_gate = RunContext.of(workspace, "live", market.gate_closure(day))
        outcome = offer_in_market(at_reserve_gate, day, strategy, market.name)
        if not outcome.is_stored:
            raise InputError(" ".join(texts(outcome.notices)))
    at_gate = RunContext.of(workspace, "live", markets_of(workspace.settings).main.gate_closure(day))
    forecast_day(at_gate, day)
    bid_day(at_gate, day, strategy)
    last_second = calendar.day_start(workspace.settings.site, day) - pd.Timedelta(seconds=1)
    before_midnight = RunContext.of(workspace, "live", last_second)
    trading_day = cleared_day(before_midnight.open_workspace(), before_midnight, day, strategy)
    if trading_day is None:
        raise InputError(f"The prices of {day} are not all in. Put them in inbox/prices/.")
    return trading_day


class _SimulationDriver:
    """Connects the homes to a controller process. The homes set the clock, and wait for its answer to each tick."""

    def __init__(
        self, root: Path, strategy: str, broker: Broker, homes: SimulatedHomes, info: Callable[..., None]
    ) -> None:
        self._root = root
        self._strategy = strategy
        self._broker = broker
        self._homes = homes
        self._info = info
        self._settings = ControlSettings.model_validate({"broker": broker.address, "interval_seconds": homes.tick_s})
        self._answers: queue.SimpleQueue[float] = queue.SimpleQueue()
        self._connection = MqttConnection(self._settings, None, (*SETPOINT_TOPICS, ANSWER_TOPIC), self._receive)
        self._is_broker_down = False
        self._is_controller_down = False
        self._start_controller()

    def run(self, speed: float, mishaps: bool, timezone: str) -> None:
        homes = self._homes
        day_s = homes.steps * homes.step_s
        try:
            with self._connection:
                self._request(-1)  # Wait until the controller has started.
                began = time.monotonic()
                for tick in range(round(day_s / homes.tick_s) + 1):
                    elapsed_s = tick * homes.tick_s
                    time.sleep(max(began + elapsed_s / speed - time.monotonic(), 0))
                    if mishaps:
                        self._apply_mishaps(elapsed_s)
                    if not self._is_interrupted:
                        self._exchange()
                    if elapsed_s < day_s:
                        homes.advance()
                    if elapsed_s and elapsed_s % homes.step_s == 0:
                        step_end = pd.Timestamp(homes.first_s + elapsed_s, unit="s", tz=timezone)
                        flow_kwh = homes.flow_kwh[:, int(elapsed_s // homes.step_s) - 1].sum()
                        self._info(f"In the step until {step_end:%H:%M} the homes took {flow_kwh:z.1f} kWh.")
        finally:
            self._controller.terminate()
            self._controller.join()

    @property
    def _is_interrupted(self) -> bool:
        return self._is_broker_down or self._is_controller_down

    def _apply_mishaps(self, elapsed_s: float) -> None:
        was_interrupted = self._is_interrupted
        is_broker_down = 0 <= elapsed_s - BROKER_FAILS_S < OUTAGE_S
        is_controller_down = 0 <= elapsed_s - CONTROLLER_FAILS_S < OUTAGE_S
        if is_broker_down and not self._is_broker_down:
            self._info("The broker stops.")
            self._broker.stop()
        elif self._is_broker_down and not is_broker_down:
            self._info("The broker starts again.")
            self._broker.start()
        if is_controller_down and not self._is_controller_down:
            self._info("The controller is killed.")
            self._controller.kill()
        elif self._is_controller_down and not is_controller_down:
            self._info("The controller starts again.")
            self._start_controller()
        self._is_broker_down = is_broker_down
        self._is_controller_down = is_controller_down
        if was_interrupted and not self._is_interrupted:
            # Wait until the controller is back. The time makes this request differ from every earlier one.
            self._request(-self._homes.now_s)

    def _start_controller(self) -> None:
        now = pd.Timestamp(self._homes.now_s, unit="s", tz="UTC")
        self._controller = multiprocessing.get_context("spawn").Process(
            target=control_simulated_homes, args=(self._root, self._settings, self._strategy, now)
        )
        self._controller.start()

    def _exchange(self) -> None:
        """Report, and wait for the setpoints. Whatever changes with them reports again, as real devices do."""
        self._connection.publish(CLOCK_TOPIC, json.dumps({"time": self._homes.now_s}))
        before = self._homes.readings()
        for reading in before:
            self._connection.publish(*encode_reading(reading))
        self._request(self._homes.now_s)
        for earlier, reading in zip(before, self._homes.readings(), strict=True):
            if reading != earlier:
                self._connection.publish(*encode_reading(reading))

    def _request(self, tick_time_s: float) -> None:
        """Ask for a tick, and wait for the answer. A negative time only asks whether the controller is there."""
        deadline = time.monotonic() + ANSWER_SECONDS
        while self._controller.is_alive() and time.monotonic() < deadline:
            self._connection.publish(CLOCK_TOPIC, json.dumps({"time": self._homes.now_s, "answer": tick_time_s}))
            with suppress(queue.Empty):
                while self._answers.get(timeout=1) != tick_time_s:
                    pass  # An answer to an earlier request, which was repeated.
                return
        raise ConnectionError("The controller does not answer.")

    def _receive(self, topic: str, payload: bytes, _is_retained: bool) -> None:
        with suppress(ValueError, KeyError, TypeError):
            if topic == ANSWER_TOPIC:
                self._answers.put(float(payload))
            else:
                self._homes.receive(decode_setpoint(topic, payload))
