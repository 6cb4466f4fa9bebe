"""The controller's slow work, which must not delay a setpoint: storing, replanning and loading the day.

One thread writes records and checkpoints. Another runs each *refresh*: a worker process ingests the records and plans
again if that is due, and then the day is loaded anew for the controller to switch to.
"""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

import pandas as pd

from flows.control.records import Records, ingest_spool, spool
from flows.day.ledger import Ledger
from flows.day.realtime.day import RealTimeDay, day_under_way, load_realtime_day
from flows.live.controller_health import CHECKPOINT
from flows.live.dispatch import ingest_quickly
from flows.live.plan import cleared_day, plan_again
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.executor import kill_workers, process_pool, thread_pool
from storage.errors import WorkspaceBusyError
from storage.known.setpoints import driver
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

SOLVING_SECONDS = 120
INGEST_WAIT_SECONDS = 30
CLOSING_WAIT_SECONDS = 5
MOST_UNWRITTEN_TABLES = 100
"""While the disk is full, this many tables of records are kept for a later attempt."""


def ingest_and_plan(context: RunContext, strategy: str | None) -> list[Notice]:
    """Ingest what is waiting, plan today again if that is due, and plan tomorrow if it begins within the hour.

    It runs in a process of its own, so that a solver's memory or crash does not affect the controller.
    """
    assert context.now is not None
    workspace = context.open_workspace()
    notices = ingest_spool(workspace, INGEST_WAIT_SECONDS) + ingest_quickly(workspace)
    today = day_under_way(workspace, context.now, strategy)
    day_in_an_hour = day_under_way(workspace, context.now + pd.Timedelta(hours=1), strategy)
    for day in sorted({today, day_in_an_hour}):
        ledger = Ledger(workspace.lake, "live", strategy or driver(workspace, day))
        # While a bid holds the lock, the plan stands until the next refresh.
        with suppress(WorkspaceBusyError), workspace.lock("live", 0):
            if day == today:
                plan_again(context, ledger.strategy, seconds=SOLVING_SECONDS)
            elif ledger.has_bid(day):
                cleared_day(workspace, context, day, ledger.strategy, SOLVING_SECONDS)
    return notices


class BackgroundJobs:
    """Runs the controller's writes and refreshes off its own thread, and collects their results and warnings."""

    def __init__(self, workspace: OpenedWorkspace, strategy: str | None) -> None:
        self.workspace = workspace
        """As the last refresh has opened it."""
        self._strategy = strategy
        self._writer = thread_pool(1)
        self._refresher = thread_pool(1)
        self._worker = process_pool(1)
        self._last_write: Future[None] | None = None
        self._refresh: Future[RealTimeDay] | None = None
        self._tomorrow: RealTimeDay | None = None
        self._unwritten: Records = []
        self._refresh_notices: list[Notice] = []
        self._write_notices: list[Notice] = []

    def store(self, records: Records, make_checkpoint: Callable[[], dict[str, Any]] | None) -> None:
        """Write records and a checkpoint. A checkpoint without records is skipped while the disk is still busy."""
        is_idle = self._last_write is None or self._last_write.done()
        if records or (make_checkpoint and is_idle):
            self._last_write = self._writer.submit(self._write, records, make_checkpoint() if make_checkpoint else None)

    def start_refresh(self, now: pd.Timestamp, day: RealTimeDay) -> bool:
        """Start a refresh, unless the last one's day is yet to be collected. Return whether it was started."""
        if self._refresh is not None:
            return False
        self._refresh = self._refresher.submit(self._run_refresh, self._last_write, now, day)
        return True

    def refreshed_day(self, *, block: bool = False) -> RealTimeDay | None:
        """Collect the day from a refresh that has ended, if there is one."""
        refresh = self._refresh
        if refresh is None or not (block or refresh.done()):
            return None
        self._refresh = None
        try:
            return refresh.result()
        except Exception as error:
            notice = Notice.warning("reload_failed", f"It goes on with the day as it was. {describe(error)}")
            self._refresh_notices = [*self._refresh_notices, notice]
            return None

    def next_day(self, day: date, now: pd.Timestamp) -> RealTimeDay:
        """Return the day that begins at this midnight: as a refresh has prepared it, or else loaded at once."""
        prepared = self._tomorrow
        self._tomorrow = None
        return prepared if prepared and prepared.date == day else self._load(day, now)

    def notices(self) -> list[Notice]:
        """Return what went wrong in the last refresh and in the last write."""
        return self._refresh_notices + self._write_notices

    def close(self) -> list[Notice]:
        """Store the last rows. A plan under way is given up."""
        self._writer.shutdown()
        kill_workers()
        self._refresher.shutdown(cancel_futures=True)
        self._worker.shutdown(cancel_futures=True)
        return self._write_notices + ingest_spool(self.workspace, CLOSING_WAIT_SECONDS)

    def _write(self, records: Records, checkpoint: dict[str, Any] | None) -> None:
        self._unwritten = self._unwritten[-MOST_UNWRITTEN_TABLES:] + records
        try:
            while self._unwritten:
                spool(self.workspace.lake.root, self._unwritten[:1])
                del self._unwritten[0]
            if checkpoint:
                self.workspace.lake.write_arrays(CHECKPOINT, checkpoint)
            self._write_notices = []
        except Exception as error:
            text = f"What was heard cannot be stored. {describe(error)}"
            self._write_notices = [Notice.warning("write_failed", text)]

    def _run_refresh(self, last_write: Future[None] | None, now: pd.Timestamp, day: RealTimeDay) -> RealTimeDay:
        if last_write:
            wait([last_write])
        context = RunContext.of(self.workspace, "live", now)
        try:
            self._refresh_notices = self._worker.submit(ingest_and_plan, context, self._strategy).result()
        except Exception as error:
            text = f"Storing or planning again failed. {describe(error)}"
            self._refresh_notices = [Notice.warning("refresh_failed", text)]
            if isinstance(error, BrokenExecutor):
                self._worker = process_pool(1)
        self.workspace = context.open_workspace()
        is_last_step = now.timestamp() >= day.edges_s[-2]  # The last edge is the day's end.
        if is_last_step:
            self._tomorrow = self._load(day.date + timedelta(1), now)
        return self._load(day.date, now, earlier=day)

    def _load(self, day: date, now: pd.Timestamp, earlier: RealTimeDay | None = None) -> RealTimeDay:
        loaded = load_realtime_day(self.workspace, day, now, self._strategy, earlier=earlier)
        loaded.precompute()
        return loaded
