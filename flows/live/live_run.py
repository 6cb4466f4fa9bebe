"""One run of a live flow: its day, its clock, its time budget, and the warnings that it collects."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any, Self

import pandas as pd

from flows.day.ledger import Ledger
from flows.day.parameters import clock, strategy_names
from flows.day.strategy import resolve_strategy
from flows.live.webhook import notify, reporting_failure
from flows.report.formatting import sentences
from flows.runtime.cluster import ClusterExecutor
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.executor import LocalExecutor
from flows.runtime.graph import Graph, Task
from flows.runtime.runner import FlowOutcome, Runner
from optimization.executor import Executor
from storage.calendar import local_day
from storage.errors import InputError
from storage.known.setpoints import driver
from storage.lake.damage import take_damage_notices
from storage.lake.layout import SCRATCH
from storage.markets import Markets, check_step, markets_of
from storage.notices import Notice
from storage.settings.operations import OperationsSettings
from storage.workspace import OpenedWorkspace, open_workspace

# The share of the budget by which each stage of a run must have ended. Time that one leaves unused goes to the next.
INGESTED_BY = 0.3
FORECAST_BY = 0.6
SETTLED_BY = 0.7
SOLVED_BY = 0.95


@dataclass(frozen=True)
class Budget:
    """The time that a run may take, on the monotonic clock."""

    seconds: float
    started: float = field(default_factory=time.monotonic)

    @classmethod
    def full(cls, operations: OperationsSettings) -> Self:
        return cls(60 * operations.budget_minutes)

    @classmethod
    def until_gate(
        cls, operations: OperationsSettings, gate: pd.Timestamp, now: pd.Timestamp, margin_seconds: float
    ) -> Self:
        """Return a budget that ends a margin before the gate, or after half the time that is left if that is later.

        Once the gate has closed there is nothing to be in time for, and only `budget_minutes` counts.
        """
        longest = 60 * operations.budget_minutes
        seconds_left = (gate - now).total_seconds()
        if seconds_left <= 0:
            return cls(longest)
        available = max(seconds_left - margin_seconds, seconds_left / 2)
        return cls(min(longest, available))

    def deadline(self, share: float) -> float:
        """Return the time at which this share of the budget is spent."""
        return self.started + share * self.seconds

    def seconds_until(self, share: float) -> float:
        return max(0.0, self.deadline(share) - time.monotonic())


@dataclass(frozen=True)
class LiveRun:
    """What the steps of a live flow share."""

    runner: Runner
    workspace: OpenedWorkspace
    day: date
    strategies: list[str]
    """Those that the run was asked for, with the configured one first."""
    fixed_now: pd.Timestamp | None
    """The time given with `--now`, at which the run's clock stands still."""
    graph: Graph
    executor: Executor = field(default_factory=LocalExecutor)
    warnings: list[str] = field(default_factory=list)

    @property
    def now(self) -> pd.Timestamp:
        return self.fixed_now or pd.Timestamp.now("UTC")

    @property
    def today(self) -> date:
        return local_day(self.workspace.settings.site, self.now)

    @property
    def context(self) -> RunContext:
        """The context for a task that starts now."""
        return replace(RunContext.of(self.workspace, "live", self.now), executor=self.executor)

    @property
    def markets(self) -> Markets:
        return markets_of(self.workspace.settings, self.workspace.portfolio.homes)

    def ledger(self, strategy: str) -> Ledger:
        return Ledger(self.workspace.lake, "live", strategy)

    def bidders(self, day: date) -> list[str]:
        """Return the strategy that drives the devices on a day, and then its shadows."""
        decisions = self.workspace.lake.read("decisions", day, day, "live", columns=["strategy"])
        return list(dict.fromkeys([driver(self.workspace, day), *decisions["strategy"]]))

    def wait(self, *tasks: Task) -> None:
        """Wait for tasks that a bid can do without. One that fails or hangs gives a warning, and has no value."""
        self.graph.wait(*tasks)
        for task in tasks:
            was_skipped = any(upstream.error for upstream in task.inputs)
            if task.error and not was_skipped:
                self.warn("task_failed", f"{task.name} failed. {describe(task.error)}")

    def notify(self, *notices: Notice) -> None:
        """Show notices, and keep the warnings among them for the run's final state."""
        self.warnings.extend(notice.text for notice in notices if notice.is_warning)
        self.runner.notify(*notices)

    def warn(self, code: str, text: str) -> None:
        self.notify(Notice.warning(code, text))

    def finish(self, flow: str, *findings: str, state: Any = None) -> FlowOutcome:
        """Return the flow's outcome, and post it to the webhook unless all went well."""
        self.notify(*take_damage_notices(self.workspace.root))
        state = state or ("Warnings" if self.warnings else "Completed")
        outcome = FlowOutcome(state, sentences(dict.fromkeys([*findings, *self.warnings])))
        if outcome.state != "Completed":
            notify(self.runner, self.workspace.root, flow, outcome.state, outcome.message)
        return outcome


@contextmanager
def live_flow(
    flow: str, runner: Runner, root: Path, day: date | None, strategy: str | None, now: datetime | None
) -> Iterator[LiveRun]:
    """Open a live run, hold the lock on the live results while it lasts, and post any failure to the webhook."""
    with reporting_failure(runner, root, flow):
        live = open_run(runner, root, day, strategy, now)
        cluster = live.workspace.settings.operations.cluster
        executor = ClusterExecutor(
            cluster,
            live.workspace.lake.root / SCRATCH,
            runner.run_task,
            lambda text: live.warn("cluster_unavailable", text),
        )
        with live.workspace.lock("live"), executor:
            yield replace(live, executor=executor)


def open_run(runner: Runner, workspace: Path, day: date | None, strategy: str | None, now: datetime | None) -> LiveRun:
    """Check a live command's arguments, and return its run.

    With no `day`, the run is for the day after `now`, or else for the day after the time at which it was scheduled.
    """
    opened = open_workspace(workspace)
    settings = opened.settings
    moment = clock(opened, now)
    if day is None:
        meant_for = moment if now else (runner.scheduled_start() or moment)
        day = local_day(settings.site, meant_for) + timedelta(1)
    check_step(settings, day)

    strategies = sorted(strategy_names(opened, strategy), key=lambda name: name != settings.planning.strategy)
    for name in strategies:
        if resolve_strategy(opened, name).strategy.sees_truth:
            raise InputError(f"{name} knows what happened, so it cannot run live. Use it in `flexbid backfill`.")
    return LiveRun(runner, opened, day, strategies, moment if now else None, runner.thread_graph())
