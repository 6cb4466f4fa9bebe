"""The controller's slow work: storing, planning and loading. None of it holds up a setpoint."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from flows.day.ledger import Ledger
from flows.live.control.health import CHECKPOINT
from flows.live.control.records import Records, spool, take_in
from flows.live.dispatch import take_news
from flows.live.plan import cleared_day, plan_again
from flows.live.steering.day import Day
from flows.live.steering.replay import day_under_way, load_day
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.executor import end_with_parent
from storage.errors import WorkspaceBusyError
from storage.known.setpoints import driver
from storage.workspace import OpenedWorkspace, open_workspace

SOLVING_SECONDS, INGEST_WAIT_SECONDS = 120, 30


def store_and_plan(root: Path, now: pd.Timestamp, strategy: str | None) -> list[str]:
    """Runs in a process of its own, so that a solver's memory or crash is not the controller's. Returns warnings."""
    workspace = open_workspace(root)
    warnings = take_in(workspace, INGEST_WAIT_SECONDS) + take_news(workspace)
    today, run = day_under_way(workspace, now, strategy), RunContext(root, "live", now)
    for day in sorted({today, day_under_way(workspace, now + pd.Timedelta(hours=1), strategy)}):
        ledger = Ledger(workspace.lake, "live", strategy or driver(workspace, day))
        # While a bid is under way, the plan stands until the next step.
        with suppress(WorkspaceBusyError), workspace.lock("live", 0):
            if day == today:
                plan_again(run, ledger.strategy, seconds=SOLVING_SECONDS)
            elif not ledger.read("decisions", day).empty:
                cleared_day(workspace, run, day, ledger.strategy, SOLVING_SECONDS)
    return warnings


class Chores:
    def __init__(self, workspace: OpenedWorkspace, strategy: str | None) -> None:
        self.workspace, self._strategy = workspace, strategy
        self.warnings: list[str] = []
        self._writer, self._loader, self._worker = ThreadPoolExecutor(1), ThreadPoolExecutor(1), _worker()
        self._written: Future[None] | None = None
        self._round: Future[Day] | None = None
        self._tomorrow: Day | None = None
        self._unwritten: Records = []
        self._write_fault: list[str] = []

    def keep(self, records: Records, state: Callable[[], dict[str, Any]] | None) -> None:
        """A slow disk gets fewer checkpoints, and a full one has the records again later."""
        is_free = self._written is None or self._written.done()
        if records or (state and is_free):
            self._written = self._writer.submit(self._write, records, state() if state else None)

    def start_round(self, now: pd.Timestamp, day: Day) -> bool:
        """Stores what waits, plans again if that is due, and loads the day anew. False while a round is under way."""
        if self._round is not None:
            return False
        self._round = self._loader.submit(self._take_round, self._written, now, day)
        return True

    def loaded(self, *, waiting: bool = False) -> Day | None:
        """The day of a round that has ended."""
        if self._round is None or not (waiting or self._round.done()):
            return None
        ended, self._round = self._round, None
        try:
            return ended.result()
        except Exception as error:
            self.warnings = [*self.warnings, f"It goes on with the day as it was. {describe(error)}"]
            return None

    def day_of(self, day: date, now: pd.Timestamp) -> Day:
        """As a round has loaded it, or else at once."""
        ready, self._tomorrow = self._tomorrow, None
        return ready if ready and ready.date == day else self._load(day, now, None)

    def faults(self) -> list[str]:
        return self.warnings + self._write_fault

    def close(self) -> list[str]:
        """Stores the last rows. A plan under way is given up."""
        self._writer.shutdown()
        for process in multiprocessing.active_children():
            process.kill()
        self._loader.shutdown(cancel_futures=True)
        self._worker.shutdown(cancel_futures=True)
        return self._write_fault + take_in(self.workspace, 5)

    def _write(self, records: Records, state: dict[str, Any] | None) -> None:
        self._unwritten = self._unwritten[-100:] + records
        try:
            while self._unwritten:
                spool(self.workspace.lake.root, self._unwritten[:1])
                del self._unwritten[0]
            if state:
                self.workspace.lake.write_arrays(CHECKPOINT, state)
            self._write_fault = []
        except Exception as error:
            self._write_fault = [f"What was heard cannot be stored. {describe(error)}"]

    def _take_round(self, written: Future[None] | None, now: pd.Timestamp, day: Day) -> Day:
        wait([written] if written else [])
        try:
            self.warnings = self._worker.submit(store_and_plan, self.workspace.root, now, self._strategy).result()
        except Exception as error:
            self.warnings = [f"Storing or planning again failed. {describe(error)}"]
            if isinstance(error, BrokenExecutor):
                self._worker = _worker()
        self.workspace = open_workspace(self.workspace.root)
        if now.timestamp() >= day.edges_s[-2]:
            self._tomorrow = self._load(day.date + timedelta(1), now, None)
        return self._load(day.date, now, day)

    def _load(self, day: date, now: pd.Timestamp, earlier: Day | None) -> Day:
        loaded = load_day(self.workspace, day, now, self._strategy, solve=False, earlier=earlier)
        # What is worked out on first use is worked out here, and not between a reading and its setpoint.
        _ = loaded.sites, loaded.devices, loaded.fleet.homes.curtailable.any() and loaded.sunniest_kw
        return loaded


def _worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), end_with_parent)
