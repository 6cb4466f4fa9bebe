"""`flexbid control`: the controller, its link and its chores, on a clock."""

import json
import os
import queue
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flows.day.terms import dispatch_rows
from flows.live.control.checkpoint import checkpoint, resume
from flows.live.control.chores import Chores
from flows.live.control.controller import Controller
from flows.live.control.health import named
from flows.live.control.inbox import Inbox
from flows.live.control.link import Link
from flows.live.control.records import take_in
from flows.live.control.steadying import Orders
from flows.live.control.topics import CLOCK, CLOCK_ANSWER, HEARD, STATUS, topic
from flows.live.dispatch import take_news
from flows.live.steering.replay import day_under_way, estimate_at, load_day
from flows.runtime.runner import Runner
from storage.errors import InputError, WorkspaceBusyError
from storage.settings.operations import ControlSettings
from storage.workspace import OpenedWorkspace, open_workspace

PASSWORD_VARIABLE = "FLEXBID_MQTT_PASSWORD"
CHECKPOINT_S, ROUND_S, ARRIVAL_ROUND_S = 2, 900, 120
"""The least time between two checkpoints, and the most between two rounds of chores; less once a car has come."""


def settings_of(workspace: OpenedWorkspace) -> ControlSettings:
    if (settings := workspace.settings.control) is None:
        raise InputError('flexbid.toml has no [control]. Add it, with broker = "mqtt://HOST:PORT".')
    return settings.model_copy(update={"ca_file": settings.ca_file and str(workspace.root / settings.ca_file)})


def control(
    root: Path, settings: ControlSettings, strategy: str | None, now: pd.Timestamp | None, *, simulated: bool = False
) -> None:
    """Until it is stopped. `now` starts a clock that runs on; a `simulated` one is set by the simulated homes."""
    stop, workspace = threading.Event(), open_workspace(root)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with ExitStack() as stack:
        try:
            stack.enter_context(workspace.lock("control", 2))
        except WorkspaceBusyError:
            raise InputError(f"A controller already runs on {root}. Stop it first.") from None
        Service(workspace, settings, strategy, now, simulated, Runner()).run(stop)


class Service:
    def __init__(
        self,
        site: OpenedWorkspace,
        settings: ControlSettings,
        strategy: str | None,
        now: pd.Timestamp | None,
        simulated: bool,
        out: Runner,
    ) -> None:
        self.settings, self.out, self.chores = settings, out, Chores(site, strategy)
        self.inbox = Inbox(site.portfolio, site.settings.site.timezone, settings.stale_after_seconds)
        self._offset_s = now.timestamp() - time.time() if now else 0.0
        self._simulated_s = now.timestamp() if simulated and now else None
        self._ticks: queue.SimpleQueue[float] = queue.SimpleQueue()
        topics, status = (*HEARD, *[CLOCK] * simulated), None if settings.watch_only else STATUS
        self.link = Link(settings, _password(settings), topics, self._receive, status)
        for warning in take_in(site, 2) + take_news(site):
            out.warn(warning)
        start = self._now()
        day = load_day(site, day_under_way(site, start, strategy), start, strategy, solve=True)
        estimate = estimate_at(site, day, start, strategy)
        self.controller = Controller(estimate, settings, lambda day: self.chores.day_of(day, self._now()))
        with suppress(InputError):  # A damaged checkpoint is no reason not to steer.
            if resume(self.controller, site.lake):
                out.info("It goes on from where it was stopped.")
        self._told: dict[str, set[str]] = {}
        self._kept_s, self._round_s, self._round_of = -np.inf, -np.inf, (0.0, 0)

    def now_s(self) -> float:
        return time.time() + self._offset_s if self._simulated_s is None else self._simulated_s

    def run(self, stop: threading.Event) -> None:
        try:
            with self.link:
                for now_s in self._times(stop):
                    self.tick(now_s)
            self.controller.tick(self.now_s(), self.inbox.empty(), is_connected=False)
            state = checkpoint(self.controller, self._health({}) | {"stopped": True})
            self.controller.close_step()
            self.chores.keep(self.controller.records(), lambda: state)
        finally:
            for warning in self.chores.close():
                self.out.warn(warning)
        self.out.info("Stopped. The devices follow their own rules once their setpoints run out.")

    def tick(self, now_s: float) -> None:
        controller, estimate = self.controller, self.controller.estimate
        self._adopt(waiting=False)
        orders = controller.tick(now_s, self.inbox.empty(), not self.link.fault)
        if not self.link.fault and not self.settings.watch_only:
            self._send(orders, now_s + self.settings.valid_seconds)
        fleet, is_heard = estimate.day.fleet, now_s - controller.hearing.connections.heard_s
        faults = {
            "silent": fleet.devices.ids[controller.hearing.conduct.is_silent],
            "disobedient": fleet.devices.ids[controller.disobedient()],
            "silent meter": fleet.homes.ids[
                np.minimum(is_heard, now_s - controller.started_s) > self.settings.stale_after_seconds
            ],
            "beyond its limit": fleet.homes.ids[orders.overloaded],
        }
        health = self._health({fault: ids.tolist() for fault, ids in faults.items()})
        self._tell(health)
        records, is_due = controller.records(), now_s - self._kept_s >= CHECKPOINT_S
        self._kept_s = now_s if is_due or records else self._kept_s
        self.chores.keep(records, (lambda: checkpoint(controller, health)) if is_due or records else None)
        longest = ARRIVAL_ROUND_S if controller.arrivals > self._round_of[1] or not estimate.day.is_planned else ROUND_S
        is_due = estimate.end_s != self._round_of[0] or (
            now_s - self._round_s >= longest and (longest < ROUND_S or self._simulated_s is None)
        )
        if is_due and self.chores.start_round(self._now(), estimate.day):
            self._round_s, self._round_of = now_s, (estimate.end_s, controller.arrivals)

    def _now(self) -> pd.Timestamp:
        return pd.Timestamp(round(self.now_s() * 1e6), unit="us", tz="UTC")

    def _times(self, stop: threading.Event) -> Iterator[float]:
        """Each interval, each step's start, and as soon as the broker is there."""
        due_s, was_connected, has_connected = self.now_s() + min(self.settings.interval_seconds, 2), False, False
        while not stop.is_set():
            is_connected = not self.link.fault
            if self.link.is_refused and not has_connected:
                raise InputError(self.link.fault)
            if self._simulated_s is not None:
                yield from self._simulated_time()
            elif (now_s := self.now_s()) >= due_s or (is_connected and not was_connected):
                yield now_s
                interval = self.settings.interval_seconds
                due_s = min((now_s // interval + 1) * interval, self.controller.estimate.end_s)
            else:
                due_s = min(due_s, now_s + self.settings.interval_seconds)  # The system's clock may be set back.
                time.sleep(min(due_s - now_s, 0.2))
            was_connected, has_connected = is_connected, has_connected or is_connected

    def _simulated_time(self) -> Iterator[float]:
        """The simulated homes wait for the answer, so their clock stands still while the chores are done."""
        with suppress(queue.Empty):
            now_s = self._ticks.get(timeout=0.2)
            if now_s > self.controller.sent_s and now_s >= self.controller.estimate.now_s:
                yield now_s
                self._adopt(waiting=True)
            self.link.send(CLOCK_ANSWER, repr(now_s))

    def _receive(self, address: str, payload: bytes, is_retained: bool) -> None:
        if address != CLOCK or self._simulated_s is None:
            return self.inbox.take(address, payload, is_retained, self.now_s())
        with suppress(ValueError, TypeError, KeyError):
            told = json.loads(payload)
            self._simulated_s = max(float(told["time"]), self._simulated_s)
            if "answer" in told:
                self._ticks.put(float(told["answer"]))
        return None

    def _adopt(self, *, waiting: bool) -> None:
        day = self.chores.loaded(waiting=waiting)
        if day and day.date == self.controller.estimate.day.date:
            self.controller.follow(day)
            self.inbox.listen_to(self.chores.workspace.portfolio)

    def _send(self, orders: Orders, valid_until_s: float) -> None:
        fleet = self.controller.estimate.day.fleet
        until = pd.Timestamp(round(valid_until_s), unit="s", tz="UTC").isoformat()
        sent = [("devices", "power_kw", fleet.devices.ids, orders.power_kw)]
        sent.append(("homes", "pv_limit_kw", fleet.homes.ids, orders.pv_limit_kw))
        if fleet.network:
            assets = dispatch_rows(fleet.network, orders.use_kw).query("device_id != ''")
            sent.append(
                ("devices", "power_kw", assets.device_id.to_numpy(object), assets.energy_kwh.to_numpy().round(3))
            )
        for group, field, ids, values in sent:
            for name, value in zip(ids[np.isfinite(values)], values[np.isfinite(values)].tolist(), strict=True):
                self.link.send(topic(group, name, "setpoint"), f'{{"{field}": {value}, "valid_until": "{until}"}}')

    def _health(self, faults: dict[str, list[str]]) -> dict[str, Any]:
        return {
            "stopped": False,
            "watch_only": self.settings.watch_only,
            "broker_fault": self.link.fault,
            "warnings": [*self.controller.estimate.day.warnings, *self.chores.faults()],
            "faults": faults,
            "taken": self.inbox.taken,
            "dropped": self.inbox.counts(),
        }

    def _tell(self, health: dict[str, Any]) -> None:
        """Says what has changed. Of dropped messages it names only the first of each reason."""
        clock = f"{self._now().tz_convert(self.chores.workspace.settings.site.timezone):%Y-%m-%d %H:%M:%S}"
        doing = "Watching" if self.settings.watch_only else "Steering"
        lines = {f"Warning: {line}" for line in health["warnings"]}
        lines.add(f"Warning: {self.link.fault}" if self.link.fault else f"{doing} through {self.settings.broker}.")
        lines |= {
            f"Warning: Messages are dropped: {reason}. `flexbid status` counts them." for reason in health["dropped"]
        }
        news = sorted(lines - self._told.get("", set()))
        for fault, names in health["faults"].items():
            now, before = set(names), self._told.get(fault, set())
            news += [f"Warning: {fault}: {named(sorted(now - before))}."] if now - before else []
            news += [f"No longer {fault}: {named(sorted(before - now))}."] if before - now else []
            self._told[fault] = now
        self._told[""] = lines
        self.out.info(*(f"{clock} {line}" for line in news))


def _password(settings: ControlSettings) -> str | None:
    """From the environment, or else from a Secret block on the Prefect server that is configured. None is started."""
    if not settings.username or os.environ.get(PASSWORD_VARIABLE):
        return os.environ.get(PASSWORD_VARIABLE)
    from prefect.settings import get_current_settings

    if not get_current_settings().api.url:
        return None
    from prefect.blocks.system import Secret

    try:
        return str(Secret.load(PASSWORD_VARIABLE.lower().replace("_", "-")).get())  # type: ignore[union-attr]
    except ValueError:
        return None
