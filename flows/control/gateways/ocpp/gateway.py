"""The gateway that the controller sees. It runs the server, and keeps its files and its state up to date."""

import asyncio
import logging
import math
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import ocpp.messages
import pandas as pd
from ocpp.exceptions import OCPPError

from flows.control.gateways.ocpp.link import REFUSES_PROFILES, UNLISTED_CONNECTOR, Charger, LinkContext
from flows.control.gateways.ocpp.meter_values import Sample
from flows.control.gateways.ocpp.outlet import Outlet, OutletContext
from flows.control.gateways.ocpp.server import ChargerServer
from flows.control.gateways.ocpp.state import GatewayState, StateFile
from flows.control.gateways.protocol import (
    DropReason,
    GatewayContext,
    GatewayStatus,
    PowerSetpoint,
    Setpoint,
)
from flows.live.controller_health import list_ids
from flows.runtime.errors import describe
from storage.cache import signature
from storage.chargers.connectors import ROUNDING_KW, Connector, chargers_path, load_connectors
from storage.chargers.credentials import certificate_paths, passwords_path, read_passwords, tls_context
from storage.chargers.requests import take_requests
from storage.errors import InputError
from storage.notices import Notice
from storage.portfolio import Portfolio

UPKEEP_S = 1.0
"""How often files are checked for changes, and the warnings are renewed."""
REPORT_S = 15.0
"""How often each connected charger is reported to the controller, if its interval is not shorter."""
SAVE_S = 10.0
"""How often the state is stored between the starts and the ends of sessions."""
STOP_S = 10.0
NO_PASSWORD = "has no password, which `flexbid ocpp-password` sets"

StoreRows = Callable[[list[tuple[str, pd.DataFrame]]], None]
"""Stores tables in the lake, each with the kind of input that it is."""

_TIME_COLUMNS = ("start", "end", "plug_in", "plug_out", "ready_by", "available_at")


class OcppGateway:
    """The central system for the chargers in chargers.csv. It counts as connected while it listens."""

    def __init__(self, context: GatewayContext, store_rows: StoreRows) -> None:
        control = context.settings
        workspace = context.workspace
        assert control.ocpp is not None
        self.name = f"OCPP at {control.ocpp.url}"
        self.chargers: dict[str, Charger] = {}
        self._context = context
        self._settings = control.ocpp
        self._store_rows = store_rows
        self._unstored: list[tuple[str, pd.DataFrame]] = []
        """Corrections that wait while the disk is full."""
        self._portfolio = workspace.portfolio
        self._status = GatewayStatus(f"Not yet listening on {control.ocpp.url}.")
        self._failures: dict[str, str] = {}
        """The last failure of each recurring job."""
        self._outlets: dict[str, Outlet] = {}
        self._outlets_by_home: dict[str, list[Outlet]] = {}
        self._outlet_context = OutletContext(
            submit=context.readings.submit,
            timezone=ZoneInfo(workspace.settings.site.timezone),
            step_s=60 * workspace.settings.site.step_minutes,
            stale_after_s=control.stale_after_seconds,
            correction_delay_s=max(control.valid_seconds, 3 * control.ocpp.meter_seconds),
        )

        self._state_file = StateFile(workspace.lake.root, self._state)
        stored = self._state_file.read()
        self._stored_outlets = stored.outlets
        # Without a stored id, the clock gives one that no running transaction is likely to have. It has 31 bits.
        self._last_transaction_id = stored.last_transaction_id or int(time.time()) % 2**30
        link_context = LinkContext(
            now_s=context.now_s,
            meter_seconds=control.ocpp.meter_seconds,
            new_transaction_id=self._new_transaction_id,
            save=self._state_file.save,
            allowed_kw=self._allowed_kw,
            on_limit_changed=self._wake_neighbours,
            logger=self._make_logger(),
        )
        self._server = ChargerServer(self.chargers, link_context, context.readings.count_dropped, control.watch_only)

        self._passwords_path = passwords_path(workspace.root, control.ocpp)
        self._versions = self._file_versions()
        self._tls = tls_context(workspace.root, control.ocpp)
        self._server.set_passwords(read_passwords(self._passwords_path))
        self._set_connectors(load_connectors(workspace.root, workspace.portfolio))

        self._loop: asyncio.AbstractEventLoop | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), name="ocpp", daemon=True)

    # What the control loop calls

    def start(self) -> None:
        ocpp.messages.ASYNC_VALIDATION = False  # Handing a message to a thread costs more than checking it.
        _allow_many_sockets()
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(STOP_S)

    def status(self) -> GatewayStatus:
        return self._status

    def send(self, setpoints: Sequence[Setpoint]) -> None:
        by_device = {setpoint.device_id: setpoint for setpoint in setpoints if isinstance(setpoint, PowerSetpoint)}
        if self._loop:
            self._loop.call_soon_threadsafe(self._take_setpoints, by_device)

    def set_portfolio(self, portfolio: Portfolio) -> None:
        self._portfolio = portfolio

    # The event loop

    async def _run(self) -> None:
        url = self._settings.url
        try:
            server = await self._server.listen(self._settings, self._tls)
        except OSError as error:
            fault = f"flexbid.toml, [control.ocpp]: cannot listen on {url} ({error.strerror}). Change host or port."
            self._status = GatewayStatus(fault, is_refused=True)
            return
        self._loop = asyncio.get_running_loop()
        self._status = GatewayStatus(warnings=self._warnings())
        report_s = min(REPORT_S, max(self._context.settings.interval_seconds, UPKEEP_S))
        jobs = [
            asyncio.create_task(self._repeat(self._reload_files, UPKEEP_S)),
            asyncio.create_task(self._repeat(self._report, report_s)),
            asyncio.create_task(self._repeat(self._store, SAVE_S)),
        ]
        while not self._stopping.is_set():
            await asyncio.sleep(UPKEEP_S / 5)
            self._status = GatewayStatus(warnings=self._warnings())
        self._loop = None
        self._status = GatewayStatus(f"No longer listening on {url}.")
        for job in jobs:
            job.cancel()
        server.close()
        for charger in self.chargers.values():
            if charger.link:
                charger.link.connection.transport.close()
        await asyncio.sleep(0)
        await self._state_file.save()

    async def _repeat(self, job: Callable[[], Any], every_s: float) -> None:
        """Run a job without end. A failure is shown until the job succeeds again."""
        while True:
            await asyncio.sleep(every_s)
            try:
                await job()
            except Exception as error:
                self._failures[job.__name__] = f"The OCPP gateway goes on as it was. {describe(error)}"
            else:
                self._failures.pop(job.__name__, None)

    async def _report(self) -> None:
        for charger in self.chargers.values():
            if charger.link:
                for outlet in charger.outlets.values():
                    outlet.report(self._context.now_s())

    async def _store(self) -> None:
        """Store the corrections that are due, and the state."""
        now_s = self._context.now_s()
        due: dict[str, list[dict[str, Any]]] = {"sessions": [], "device_energy": []}
        for outlet in self._outlets.values():
            if self.chargers[outlet.connector.charger_id].link:  # Otherwise more may be in its queue.
                sessions, energy = outlet.pop_corrections(now_s)
                due["sessions"] += sessions
                due["device_energy"] += energy
        self._unstored += [(kind, _table(rows, now_s)) for kind, rows in due.items() if rows]
        if self._unstored:
            await asyncio.to_thread(self._store_rows, self._unstored)
            self._unstored = []
        await self._state_file.save()

    def _state(self) -> GatewayState:
        outlets = {device_id: outlet.state for device_id, outlet in self._outlets.items()}
        return GatewayState(self._last_transaction_id, outlets)

    def _new_transaction_id(self) -> int:
        self._last_transaction_id = self._last_transaction_id % (2**31 - 1) + 1
        return self._last_transaction_id

    # Setpoints

    def _take_setpoints(self, by_device: dict[str, PowerSetpoint]) -> None:
        for device_id, outlet in self._outlets.items():
            outlet.setpoint = by_device.get(device_id)
            self._wake(outlet)

    def _allowed_kw(self, outlet: Outlet) -> float:
        """Return an outlet's setpoint, less what the other chargers of its home may still take beyond theirs.

        So a car gets its neighbour's share of the connection only once the neighbour has given it up. A limit that
        is in force is not lowered for that.
        """
        assert outlet.setpoint is not None
        now_s = self._context.now_s()
        neighbours = [other for other in self._outlets_by_home.get(outlet.connector.home_id, ()) if other is not outlet]
        free_kw = outlet.setpoint.power_kw - sum(self._excess_kw(other, now_s) for other in neighbours)
        return min(outlet.setpoint.power_kw, max(free_kw, outlet.limit_kw(now_s) or 0.0))

    def _excess_kw(self, outlet: Outlet, now_s: float) -> float:
        charger = self.chargers[outlet.connector.charger_id]
        limit_kw = outlet.limit_kw(now_s)
        is_unsteerable = limit_kw is None and charger.link is not None and REFUSES_PROFILES in charger.faults
        # The controller itself keeps room for a charger that is silent or does not follow.
        if outlet.setpoint is None or outlet.state.transaction is None or is_unsteerable:
            return 0.0
        excess_kw = (outlet.connector.uncontrolled_kw if limit_kw is None else limit_kw) - outlet.setpoint.power_kw
        return excess_kw if excess_kw > ROUNDING_KW else 0.0

    def _wake_neighbours(self, outlet: Outlet) -> None:
        for other in self._outlets_by_home.get(outlet.connector.home_id, ()):
            if other is not outlet:
                self._wake(other)

    def _wake(self, outlet: Outlet) -> None:
        link = self.chargers[outlet.connector.charger_id].link
        if link and outlet.is_occupied:
            link.has_work.set()

    # Files that change while it runs

    def _file_versions(self) -> dict[str, object]:
        root = self._context.workspace.root
        return {
            "chargers": (signature(chargers_path(root)), self._portfolio),
            "passwords": signature(self._passwords_path),
            "certificate": [signature(path) for path in certificate_paths(root, self._settings)],
        }

    async def _reload_files(self) -> None:
        """Take up changed files and drivers' requests. A file with an error is named, and its old content stays."""
        root = self._context.workspace.root
        for name, version in self._file_versions().items():
            if version == self._versions[name]:
                continue
            self._versions[name] = version
            self._failures.pop(name, None)
            try:
                await self._reload(name, root)
            except InputError as error:
                self._failures[name] = f"The OCPP gateway goes on as it was. {error}"

        requests = await asyncio.to_thread(take_requests, self._context.workspace.lake.root)
        for request in requests:
            if request.device_id in self._outlets:
                self._outlets[request.device_id].note_request(request)
        if requests:
            await self._state_file.save()

    async def _reload(self, name: str, root: Path) -> None:
        if name == "chargers":
            self._set_connectors(await asyncio.to_thread(load_connectors, root, self._portfolio))
        elif name == "passwords":
            self._server.set_passwords(read_passwords(self._passwords_path))
        elif self._tls:
            tls_context(root, self._settings)  # Raises for a broken pair, before that can spoil the context in use.
            paths = certificate_paths(root, self._settings)
            self._tls.load_cert_chain(paths[0], paths[-1], password="")

    def _set_connectors(self, connectors: list[Connector]) -> None:
        """Serve these connectors. One that stays at its charger and with its car keeps its session."""
        previous = dict(self._outlets)
        by_charger: dict[str, dict[int, Outlet]] = defaultdict(dict)
        by_home: dict[str, list[Outlet]] = defaultdict(list)
        changed_ids = set()
        self._outlets = {}
        for connector in connectors:
            outlet = previous.get(connector.device_id)
            if outlet is None or outlet.connector != connector:
                changed_ids.add(connector.charger_id)
            if outlet and (outlet.connector.charger_id, outlet.connector.number) == (
                connector.charger_id,
                connector.number,
            ):
                outlet.connector = connector
                del previous[connector.device_id]
            else:
                outlet = Outlet(connector, self._outlet_context, self._stored_outlets.pop(connector.device_id, None))
            self._outlets[connector.device_id] = outlet
            by_charger[connector.charger_id][connector.number] = outlet
            by_home[connector.home_id].append(outlet)
        self._outlets_by_home = by_home

        now_s = self._context.now_s()
        for removed in previous.values():
            removed.stop(Sample(now_s), now_s)
        for charger_id in self.chargers.keys() - by_charger.keys():
            if link := self.chargers.pop(charger_id).link:
                link.connection.transport.abort()
        for charger_id, outlets in by_charger.items():
            charger = self.chargers.setdefault(charger_id, Charger(charger_id))
            charger.outlets = outlets
            if charger_id in changed_ids and charger.link:
                charger.faults.discard(UNLISTED_CONNECTOR)
                charger.link.set_up_again()

    # Faults

    def _warnings(self) -> tuple[Notice, ...]:
        ids_by_fault = defaultdict(list)
        for charger in self.chargers.values():
            has_password = charger.id in self._server.passwords.hashes
            for fault in charger.faults if has_password else [NO_PASSWORD]:
                ids_by_fault[fault].append(charger.id)
        texts = [f"A charger {fault}: {list_ids(ids)}." for fault, ids in sorted(ids_by_fault.items())]
        texts += [*self._failures.values(), self._state_file.fault]
        return tuple(Notice.warning("ocpp", text) for text in texts if text)

    def _make_logger(self) -> logging.Logger:
        """Return a logger for the library, which prints nothing: its records quote whole messages, with card ids.

        The library logs the errors that it answers. One of OCPP's own is a malformed message, and any other is shown.
        """

        def take(record: logging.LogRecord) -> bool:
            error = record.exc_info[1] if record.exc_info else None
            if isinstance(error, OCPPError | OverflowError):
                self._context.readings.count_dropped(DropReason.MALFORMED)
            elif isinstance(error, Exception):
                self._failures["message"] = f"A charger's message could not be handled. {describe(error)}"
            return False

        logger = logging.Logger("flexbid.ocpp", logging.ERROR)
        logger.addFilter(take)
        return logger


def _table(rows: list[dict[str, Any]], now_s: float) -> pd.DataFrame:
    table = pd.DataFrame(rows).assign(available_at=math.floor(now_s))
    for name in table.columns.intersection(_TIME_COLUMNS):
        table[name] = pd.to_datetime(table[name].round().astype("int64"), unit="s", utc=True).dt.as_unit("us")
    return table


def _allow_many_sockets() -> None:
    """Raise the limit of open files as far as is allowed. The usual 1,024 would not hold a thousand chargers."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        if 0 <= soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
