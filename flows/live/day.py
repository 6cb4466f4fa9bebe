"""The day that a live flow works on, with its clock and what went wrong on the way."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from flows.books.ledger import Ledger, driver
from flows.day.parameters import clock, strategy_names
from flows.day.strategy import resolve
from flows.live.webhook import notify, reporting_failure
from flows.report.table import sentences
from flows.runtime.context import RunContext
from flows.runtime.crew import sharing_out
from flows.runtime.errors import describe
from flows.runtime.graph import Graph, Task
from flows.runtime.runner import Outcome, Runner
from storage.calendar import local_day
from storage.errors import InputError
from storage.markets import check_step
from storage.workspace import OpenedWorkspace, open_workspace


@dataclass(frozen=True)
class LiveDay:
    """`rehearsed` is the time that a rehearsal's clock stands at."""

    runner: Runner
    site: OpenedWorkspace
    day: date
    strategies: list[str]
    rehearsed: pd.Timestamp | None
    graph: Graph
    warnings: list[str] = field(default_factory=list)

    @property
    def now(self) -> pd.Timestamp:
        return self.rehearsed or pd.Timestamp.now("UTC")

    @property
    def product(self) -> str:
        """A site on a tariff does not trade."""
        return "schedule" if self.site.settings.tariff else "bid"

    @property
    def view(self) -> RunContext:
        """What a task may see at this moment."""
        return RunContext(self.site.root, "live", self.now)

    @property
    def bidders(self) -> list[str]:
        """The day's driver, and then its shadows."""
        decided = self.site.lake.read("decisions", self.day, self.day, "live", columns=["strategy"])
        return list(dict.fromkeys([driver(self.site, self.day), *decided["strategy"]]))

    def ledger(self, strategy: str) -> Ledger:
        return Ledger(self.site.lake, "live", strategy)

    def wait(self, *tasks: Task) -> None:
        """For tasks that a bid can do without. One that fails or hangs is a warning, and has no value."""
        self.graph.wait(*tasks)
        failed = (task for task in tasks if not any(other.error for other in task.inputs))
        self.warn(*(f"{task.name} failed. {describe(task.error)}" for task in failed if task.error))

    def warn(self, *warnings: str) -> None:
        for warning in warnings:
            self.warnings.append(warning)
            self.runner.warn(warning)

    def outcome(self, flow: str, *findings: str, state: Any = None) -> Outcome:
        state = state or ("Warnings" if self.warnings else "Completed")
        outcome = Outcome(state, sentences([*findings, *self.warnings]))
        if outcome.state != "Completed":
            notify(self.runner, self.site.root, flow, outcome.state, outcome.message)
        return outcome


@contextmanager
def live_flow(flow: str, runner: Runner, workspace: Path, *call: Any) -> Iterator[LiveDay]:
    """Holds the lock on the live results, and reports a failure. `call` is the rest of `open_day`'s arguments."""
    with reporting_failure(runner, workspace, flow):
        live = open_day(runner, workspace, *call)
        with live.site.lock("live"), sharing_out(runner, live.site.settings.operations.cluster, live.warn):
            yield live


def open_day(runner: Runner, workspace: Path, day: date | None, strategy: str | None, now: datetime | None) -> LiveDay:
    """With no `day`, it is the one after `now`, or else after the time at which the run was due."""
    site = open_workspace(workspace)
    moment = clock(site, now)
    day = day or local_day(site.settings.site, moment if now else runner.due() or moment) + timedelta(1)
    check_step(site.settings, day)
    strategies = sorted(strategy_names(site, strategy), key=lambda name: name != site.settings.planning.strategy)
    for name in strategies:
        if resolve(site.settings, name).strategy.sees_truth:
            raise InputError(f"{name} knows what happened, so it cannot run live. Use it in `flexbid backfill`.")
    return LiveDay(runner, site, day, strategies, moment if now else None, runner.threads())
