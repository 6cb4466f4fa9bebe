"""`flexbid control`: runs the controller, its gateways and its background jobs on a clock."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from flows.control.background import BackgroundJobs
from flows.control.checkpoint import checkpoint, resume
from flows.control.controller import Controller
from flows.control.gateways.group import GatewayGroup
from flows.control.gateways.mqtt import MqttGateway
from flows.control.gateways.protocol import GatewayContext, GatewayFactory
from flows.control.inbox import Inbox
from flows.control.meter_checks import reversed_meters
from flows.control.records import device_faults, ingest_spool, spool
from flows.control.reserves import ShortfallWatch
from flows.control.setpoints import FleetSetpoints
from flows.live.controller_health import ControllerHealth
from flows.live.dispatch import current_tracker, ingest_quickly
from flows.live.webhook import notify
from flows.runtime.executor import in_thread
from flows.runtime.runner import Runner
from optimization.strategies.warm_up import warm_up_delivery
from storage.errors import InputError, WorkspaceBusyError
from storage.notices import Notice, list_ids, texts
from storage.settings.operations import ControlSettings
from storage.workspace import OpenedWorkspace

CHECKPOINT_S = 2
"""The least time between two checkpoints."""
REFRESH_S = 900
"""The most time between two refreshes, which reload the day and its plan. There is also one at each step's start."""
URGENT_REFRESH_S = 120
"""The most time between two refreshes once an EV has arrived, or while the day has no plan."""
FIRST_TICK_S = 2
"""The longest wait for a connection before the first tick."""
POLL_S = 0.2
"""How soon the loop notices a stop or a new connection."""
LOCK_WAIT_S = 2
ALERT_PAUSE_S = 300
"""The least time between two posts to the webhook. What happens meanwhile goes into the next."""


def control_settings(workspace: OpenedWorkspace) -> ControlSettings:
    """Return `[control]`, with `ca_file` resolved against the workspace."""
    settings = workspace.settings.control
    if settings is None:
        raise InputError('flexbid.toml has no [control]. Add it, with broker = "mqtt://HOST:PORT".')
    return settings.model_copy(update={"ca_file": settings.ca_file and str(workspace.root / settings.ca_file)})


def configured_gateways(workspace: OpenedWorkspace, settings: ControlSettings) -> list[GatewayFactory]:
    """Return the factories of the MQTT and OCPP gateways, as far as they are configured, and of the user's own."""
    factories: list[GatewayFactory] = [MqttGateway] if settings.broker else []
    if settings.ocpp:
        from flows.control.gateways.ocpp.gateway import OcppGateway  # Its libraries are slow to import.

        factories.append(partial(OcppGateway, store_rows=partial(spool, workspace.lake.root)))
    factories += workspace.gateway_factories()
    if not factories:
        raise InputError(
            'flexbid.toml: [control] has no broker. Add broker = "mqtt://HOST:PORT", or [control.ocpp] for chargers, '
            "or name a gateway of your own in [extensions] gateways."
        )
    return factories


def control(
    workspace: OpenedWorkspace, settings: ControlSettings, strategy: str | None, now: pd.Timestamp | None
) -> None:
    """Control the devices until SIGINT or SIGTERM. If `now` is given, the clock starts there and runs on."""
    gateways = configured_gateways(workspace, settings)
    warm_up_delivery()  # Otherwise a later tick would wait for the compiler.
    run_until_signal(workspace, partial(ControlService, workspace, settings, strategy, gateways, Runner(), now))


def run_until_signal(workspace: OpenedWorkspace, make_service: Callable[[], "ControlService"]) -> None:
    """Make and run a service, as the workspace's only controller."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with ExitStack() as stack:
        try:
            stack.enter_context(workspace.lock("control", LOCK_WAIT_S))
        except WorkspaceBusyError:
            raise InputError(f"A controller already runs on {workspace.root}. Stop it first.") from None
        make_service().run(stop)


class ControlService:
    """The control loop. A `strategy` of None stands for the one that drives the devices."""

    refresh_s: float = REFRESH_S

    def __init__(
        self,
        workspace: OpenedWorkspace,
        settings: ControlSettings,
        strategy: str | None,
        gateways: Sequence[GatewayFactory],
        runner: Runner,
        now: pd.Timestamp | None = None,
    ) -> None:
        self.settings = settings
        self._runner = runner
        self._clock_offset_s = now.timestamp() - time.time() if now else 0.0
        self.jobs = BackgroundJobs(workspace, strategy, self._now)
        self.inbox = Inbox(workspace.portfolio, settings.stale_after_seconds, self.now_s)
        members = [
            factory(GatewayContext(workspace, settings, self.inbox.sink(number), self.now_s))
            for number, factory in enumerate(gateways)
        ]
        self.gateways = GatewayGroup(members, self.inbox.gateway_of)

        runner.notify(*ingest_spool(workspace, LOCK_WAIT_S), *ingest_quickly(workspace))
        tracker = current_tracker(workspace, self._now(), strategy)
        self.controller = Controller(tracker, settings, self.jobs.next_day)
        with suppress(InputError):  # A damaged checkpoint is no reason not to control.
            if resume(self.controller, workspace.lake):
                runner.info("It goes on from where it was stopped.")

        self._shortfalls = ShortfallWatch(settings.interval_seconds)
        self._unposted_alerts: list[Notice] = []
        self._alerted_s = -np.inf
        self._shown_notices: set[Notice] = set()
        self._shown_faults: dict[str, set[str]] = {}
        self._checkpoint_s = -np.inf
        # The time, the step's end and the count of arrivals when the last refresh began.
        self._refreshed_s = -np.inf
        self._refreshed_step_end_s = 0.0
        self._refreshed_arrivals = 0

    def now_s(self) -> float:
        """Return the controller's time, in seconds since 1970."""
        return time.time() + self._clock_offset_s

    def run(self, stop: threading.Event) -> None:
        """Tick until `stop` is set, and then store the part of the step that has passed."""
        try:
            with self.gateways.started():
                for now_s in self.tick_times(stop):
                    self.tick(now_s)
            self.controller.tick(self.now_s(), self.inbox.drain(), is_connected=False)
            # The checkpoint comes first, since recording the step resets its sums.
            last_checkpoint = checkpoint(self.controller, replace(self._health({}), stopped=True))
            self.controller.record_step()
            self.jobs.store(self.controller.pop_records(), lambda: last_checkpoint)
        finally:
            self._runner.notify(*self.jobs.close())
        self._runner.info("Stopped. The devices follow their own rules once their setpoints run out.")

    def tick(self, now_s: float) -> None:
        """Decide and send the setpoints, and then do what can wait for that."""
        self.switch_to_refreshed_day()
        readings = self.inbox.drain()
        clocks = self.inbox.wrong_clocks()
        self.controller.set_lagging_meters(key.id for key in clocks if key.kind == "home" and clocks[key] < 0)
        setpoints = self.controller.tick(now_s, readings, self.gateways.is_connected)
        if not self.settings.watch_only:
            valid_until_s = round(now_s + self.settings.valid_seconds)
            self.gateways.send(setpoints.for_gateways(self.controller.tracker.day.fleet, valid_until_s))
            self._alert_on_shortfalls(now_s)
        health = self._health(self._faults(now_s, setpoints))
        self._show_changes(health)
        self._store(now_s, health)
        self._refresh_if_due(now_s)

    def tick_times(self, stop: threading.Event) -> Iterator[float]:
        """Yield the time at each interval, at each step's start, and as soon as there is a connection or a change."""
        interval_s = self.settings.interval_seconds
        next_s = self.now_s() + min(interval_s, FIRST_TICK_S)
        was_connected = False
        while not stop.is_set():
            self.gateways.check_not_refused()
            is_connected = self.gateways.is_connected
            now_s = self.now_s()
            if self.jobs.reload_if_changed(now_s, self.controller.tracker.day):
                self._refreshed_s = -np.inf  # The change may call for a new plan as well.
            if now_s >= next_s or (is_connected and not was_connected) or self.jobs.has_reloaded_day:
                yield now_s
                next_s = min((now_s // interval_s + 1) * interval_s, self.controller.tracker.end_s)
            else:
                next_s = min(next_s, now_s + interval_s)  # The system's clock may have been set back.
                time.sleep(min(next_s - now_s, POLL_S))
            was_connected = is_connected

    def switch_to_refreshed_day(self, *, block: bool = False) -> None:
        day = self.jobs.refreshed_day(self.controller.tracker.day.date, block=block)
        if day:
            self.controller.switch_to(day)
            self.inbox.set_portfolio(self.jobs.workspace.portfolio)
            self.gateways.set_portfolio(self.jobs.workspace.portfolio)

    def post_alert(self, state: str, message: str) -> None:
        """Post to the webhook without delaying the next tick."""
        in_thread(notify, self._runner, self.jobs.workspace.root, "control", state, message)

    def _now(self) -> pd.Timestamp:
        return pd.Timestamp(round(self.now_s() * 1e6), unit="us", tz="UTC")

    def _alert_on_shortfalls(self, now_s: float) -> None:
        """Post to the webhook when the reserves that are held fall short of the award, and when that is over."""
        controller = self.controller
        self._unposted_alerts += self._shortfalls.update(
            controller.tracker, controller.telemetry.tracking.held_kw.sum(0)
        )
        if not self._unposted_alerts or now_s - self._alerted_s < ALERT_PAUSE_S:
            return
        state = "Shortfall" if any(alert.is_warning for alert in self._unposted_alerts) else "Recovered"
        self.post_alert(state, " ".join(texts(self._unposted_alerts)))
        self._unposted_alerts = []
        self._alerted_s = now_s

    def _store(self, now_s: float, health: ControllerHealth) -> None:
        records = self.controller.pop_records()
        if records or now_s - self._checkpoint_s >= CHECKPOINT_S:
            self._checkpoint_s = now_s
            self.jobs.store(records, partial(checkpoint, self.controller, health))

    def _refresh_if_due(self, now_s: float) -> None:
        tracker = self.controller.tracker
        is_urgent = self.controller.arrivals > self._refreshed_arrivals or not tracker.day.is_planned
        is_overdue = now_s - self._refreshed_s >= (URGENT_REFRESH_S if is_urgent else self.refresh_s)
        is_new_step = tracker.end_s != self._refreshed_step_end_s
        if (is_new_step or is_overdue) and self.jobs.start_refresh(self._now(), tracker.day):
            self._refreshed_s = now_s
            self._refreshed_step_end_s = tracker.end_s
            self._refreshed_arrivals = self.controller.arrivals

    def _faults(self, now_s: float, setpoints: FleetSetpoints) -> dict[str, list[str]]:
        """Return the ids of the devices or homes that have each fault."""
        fleet = self.controller.tracker.day.fleet
        telemetry = self.controller.telemetry
        meter_silent_s = now_s - np.maximum(telemetry.connections.last_seen_s, self.controller.started_s)
        of_devices = device_faults(self.controller.tracker, telemetry)
        return {
            **{fault: fleet.devices.ids[has_fault].tolist() for fault, has_fault in of_devices.items()},
            "wrong clock": sorted({endpoint.id for endpoint in self.inbox.wrong_clocks()}),
            "reversed sign of its meter": fleet.homes.ids[reversed_meters(telemetry)].tolist(),
            "reversed sign of its PV": sorted(self.inbox.homes_with_negative_pv()),
            "silent meter": fleet.homes.ids[meter_silent_s > telemetry.stale_after_s].tolist(),
            "beyond its limit": fleet.homes.ids[setpoints.is_overloaded].tolist(),
        }

    def _warnings(self) -> list[Notice]:
        of_day = [*self._shortfalls.warnings, *self.controller.tracker.day.notices]
        return [*of_day, *self.jobs.notices(), *self.gateways.warnings()]

    def _health(self, faults: dict[str, list[str]]) -> ControllerHealth:
        return ControllerHealth(
            watch_only=self.settings.watch_only,
            broker_fault=" ".join(self.gateways.faults()),
            warnings=texts(self._warnings()),
            faults=faults,
            taken=self.inbox.accepted,
            dropped=self.inbox.dropped(),
        )

    def _show_changes(self, health: ControllerHealth) -> None:
        """Print what has changed since the last tick. Of dropped messages, only the first of each reason is named."""
        notices = {*self._warnings(), *self._connection_notices()}
        for reason in health.dropped:
            text = f"Messages are dropped: {reason}. `flexbid status` counts them."
            notices.add(Notice.warning("messages_dropped", text))
        changes = sorted(notices - self._shown_notices, key=str)
        self._shown_notices = notices

        for fault, ids in health.faults.items():
            present = set(ids)
            shown = self._shown_faults.get(fault, set())
            if present - shown:
                changes.append(Notice.warning("fault", f"{fault}: {list_ids(sorted(present - shown))}."))
            if shown - present:
                changes.append(Notice.info("fault_cleared", f"No longer {fault}: {list_ids(sorted(shown - present))}."))
            self._shown_faults[fault] = present

        local_time = self._now().tz_convert(self.jobs.workspace.settings.site.timezone)
        for notice in changes:
            self._runner.emit(f"{local_time:%Y-%m-%d %H:%M:%S} {notice}", notice.severity)

    def _connection_notices(self) -> Iterator[Notice]:
        activity = "Watching" if self.settings.watch_only else "Steering"
        for gateway in self.gateways.members:
            status = gateway.status()
            if status.is_connected:
                yield Notice.info("gateway_connected", f"{activity} through {gateway.name}.")
            if status.fault or status.access_fault:
                yield Notice.warning("gateway_fault", status.fault or status.access_fault)
