"""The controller's slow work, which must not delay a setpoint: storing, replanning and loading the day.

One thread writes records and checkpoints. Another runs each *refresh*: a worker process ingests the records and plans
again if that is due, and then the day is loaded anew for the controller to switch to. Planning can take minutes, so
a third thread *reloads* the day under its present plan as soon as a limit or the portfolio changes.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import suppress
from datetime import date, timedelta
from math import inf
from typing import Any

import pandas as pd

from flows.control.changes import FileVersions, ingest_urgent_files, next_announcement_s, watched_files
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
from storage.lake.damage import take_damage_notices
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

SOLVING_SECONDS = 120
INGEST_WAIT_SECONDS = 30
CLOSING_WAIT_SECONDS = 5
WATCH_SECONDS = 2
"""How often the files are checked for a change that calls for a reload."""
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
    return notices + take_damage_notices(workspace.root)


class BackgroundJobs:
    """Runs the controller's writes and refreshes off its own thread, and collects their results and warnings."""

    def __init__(self, workspace: OpenedWorkspace, strategy: str | None, clock: Callable[[], pd.Timestamp]) -> None:
        self.workspace = workspace
        """As the last refresh or reload has opened it."""
        self._clock = clock
        self._strategy = strategy
        self._writer = thread_pool(1)
        self._refresher = thread_pool(1)
        self._reloader = thread_pool(1)
        self._worker = process_pool(1)
        self._last_write: Future[None] | None = None
        self._refresh: Future[None] | None = None
        self._reload: Future[None] | None = None
        self._loading = threading.Lock()
        """Held while a day is loaded, so that an older load cannot overtake a newer one."""
        self._loaded: deque[RealTimeDay] = deque(maxlen=1)
        self._seen_files: FileVersions | None = watched_files(workspace.root)
        """None calls for a reload whatever the files are."""
        self._watched_s = -inf
        self._announcement_s = -inf
        """When a stored limit or outage next becomes known. The first reload finds that out."""
        self._tomorrow: RealTimeDay | None = None
        self._unwritten: Records = []
        self._refresh_notices: list[Notice] = []
        self._ingest_notices: list[Notice] = []
        self._load_notices: list[Notice] = []
        self._write_notices: list[Notice] = []
        self._damage_notices: list[Notice] = []

    def store(self, records: Records, make_checkpoint: Callable[[], dict[str, Any]] | None) -> None:
        """Write records and a checkpoint. A checkpoint without records is skipped while the disk is still busy."""
        is_idle = self._last_write is None or self._last_write.done()
        if records or (make_checkpoint and is_idle):
            self._last_write = self._writer.submit(self._write, records, make_checkpoint() if make_checkpoint else None)

    def start_refresh(self, now: pd.Timestamp, day: RealTimeDay) -> bool:
        """Start a refresh, unless one is under way. Return whether it was started."""
        if self._refresh and not self._refresh.done():
            return False
        self._refresh = self._refresher.submit(self._run_refresh, self._last_write, now, day)
        return True

    def reload_if_changed(self, now_s: float, day: RealTimeDay) -> bool:
        """Start a reload if a watched file has changed or a stored limit becomes known. Return whether it did."""
        if abs(now_s - self._watched_s) < WATCH_SECONDS or (self._reload and not self._reload.done()):
            return False
        self._watched_s = now_s
        files = watched_files(self.workspace.root)
        if files == self._seen_files and now_s < self._announcement_s:
            return False
        self._seen_files = files
        self._announcement_s = inf
        self._reload = self._reloader.submit(self._run_reload, day)
        return True

    @property
    def has_reloaded_day(self) -> bool:
        """Whether a reload has ended, and its day is yet to be collected."""
        return bool(self._loaded and self._reload and self._reload.done())

    def refreshed_day(self, today: date, *, block: bool = False) -> RealTimeDay | None:
        """Collect the day that was loaded last, if there is a new one."""
        if block:
            wait([job for job in (self._refresh, self._reload) if job])
        if self._reload and self._reload.done():
            self._reload = None
        if not self._loaded:
            return None
        day = self._loaded.pop()
        if day.date != today:  # Midnight has passed meanwhile.
            self._seen_files = None
            return None
        return day

    def next_day(self, day: date) -> RealTimeDay:
        """Return the day that begins at this midnight: as a refresh has prepared it, or else loaded at once."""
        prepared = self._tomorrow
        self._tomorrow = None
        return prepared if prepared and prepared.date == day else self._load(day, self._clock())

    def notices(self) -> list[Notice]:
        """Return what went wrong in the last refresh, reload and write."""
        self._damage_notices = take_damage_notices(self.workspace.root) or self._damage_notices
        notices = self._refresh_notices + self._ingest_notices + self._load_notices + self._write_notices
        return list(dict.fromkeys(notices + self._damage_notices))

    def close(self) -> list[Notice]:
        """Store the last rows. A plan under way is given up."""
        self._writer.shutdown()
        kill_workers()
        self._refresher.shutdown(cancel_futures=True)
        self._reloader.shutdown(cancel_futures=True)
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

    def _run_refresh(self, last_write: Future[None] | None, now: pd.Timestamp, day: RealTimeDay) -> None:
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
        self._load_again(day)

    def _run_reload(self, day: RealTimeDay) -> None:
        self._open_again()  # A new limit may be that of a new home.
        try:
            self._ingest_notices = ingest_urgent_files(self.workspace)
        except WorkspaceBusyError:
            text = "Another ingest is under way, so new limits and outages wait for it."
            self._ingest_notices = [Notice.warning("ingest_busy", text)]
            self._seen_files = None
        except Exception as error:
            self._ingest_notices = [Notice.warning("ingest_failed", f"The inbox was not read. {describe(error)}")]
        self._load_again(day)

    def _open_again(self) -> list[Notice]:
        """Read the settings and the portfolio. Faulty ones are named, and do not keep a new limit from the devices."""
        try:
            self.workspace = RunContext.of(self.workspace, "live", self._clock()).open_workspace()
        except Exception as error:
            text = f"It goes on with the settings and the portfolio as they were. {describe(error)}"
            return [Notice.warning("reload_failed", text)]
        return []

    def _load_again(self, day: RealTimeDay) -> None:
        """Load the day for the controller to collect, and in its last step the next day too."""
        with self._loading:
            notices = self._open_again()
            now = self._clock()
            try:
                self._announcement_s = next_announcement_s(self.workspace, now)
                self._loaded.append(self._load(day.date, now, earlier=day))
                if now.timestamp() >= day.edges_s[-2]:  # The last edge is the day's end.
                    self._tomorrow = self._load(day.date + timedelta(1), now)
            except Exception as error:
                notices.append(Notice.warning("reload_failed", f"It goes on with the day as it was. {describe(error)}"))
            self._load_notices = notices
            self._damage_notices = take_damage_notices(self.workspace.root)

    def _load(self, day: date, now: pd.Timestamp, earlier: RealTimeDay | None = None) -> RealTimeDay:
        loaded = load_realtime_day(self.workspace, day, now, self._strategy, earlier=earlier)
        loaded.precompute()
        return loaded
