"""Past days, replayed as they would have run."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby
from pathlib import Path
from typing import Any

from flows.backtest.replay import replay_day, stale_days
from flows.books import ingest
from flows.day.memory import require_memory
from flows.day.parameters import day_range, strategy_names
from flows.inputs.forecast import forecast_day
from flows.report import artifacts, tables
from flows.report.comparison import BASELINE, CEILING, compare
from flows.report.scores import forecast_quality
from flows.report.statement import losing_homes, savings_statement
from flows.report.table import count
from flows.runtime.context import RunContext
from flows.runtime.executor import plan_workers
from flows.runtime.graph import Graph, Task, TaskPool
from flows.runtime.progress import ReportDay, day_progress
from flows.runtime.runner import Outcome, Runner
from storage.markets import check_step
from storage.workspace import OpenedWorkspace, open_workspace

MOST_DAYS_IN_A_GRAPH = 31
"""A longer backfill has a subflow for each month."""


def backfill(
    runner: Runner, workspace: Path, first: date, last: date, strategy: str | None, preparation: Task | None = None
) -> Outcome:
    """`preparation` is a task that the strategies wait for, and the forecasts do not."""
    site, days, strategies = check_call(workspace, first, last, strategy)
    run = RunContext(site.root, "backfill")
    runner.info(*require_memory(site, last, strategies))
    with site.lock("backfill"):
        ingested, failures = ingest.take_all(runner, site.root, first, last)
        replayed = _Replay(runner, site, days, strategies, preparation=preparation).all_days(ingested)
        scope = (first, last, strategies)
        summary = runner.run_task("Compare the strategies", print_comparison, runner, site.root, *scope, after=replayed)
        runner.publish("Publish the comparison", artifacts.backfill_summary, run, *scope, after=[summary])
        for name in strategies:
            if stale := stale_days(run, last, name):
                runner.warn(
                    f"The later results of {name} no longer follow from these: {count(len(stale), 'day')} now stale. "
                    f"Renew them with `flexbid backfill {stale[0]} {stale[-1]} --strategy {shlex.quote(name)}`."
                )
    return Outcome("Warnings" if failures else "Completed", " ".join([summary.value, *failures]))


def forecast_only(runner: Runner, workspace: Path, first: date, last: date, all_models: bool) -> None:
    site, days = open_workspace(workspace), day_range(first, last)
    with site.lock("backfill"):
        ingested, _ = ingest.take_all(runner, site.root, first, last)
        _Replay(runner, site, days, [], all_models).all_days(ingested)
    scores, _ = forecast_quality(RunContext(site.root, "backfill"), first, last)
    runner.info("", *(scores.lines() if scores.rows else ["There are no readings yet to score these forecasts on."]))


def check_call(
    workspace: Path, first: date, last: date, strategy: str | None
) -> tuple[OpenedWorkspace, list[date], list[str]]:
    site, days = open_workspace(workspace), day_range(first, last)
    check_step(site.settings, last)
    return site, days, strategy_names(site, strategy)


def print_comparison(runner: Runner, root: Path, first: date, last: date, strategies: list[str]) -> str:
    """Returns it in a sentence."""
    site = open_workspace(root)
    comparison = compare(site.lake.read("evaluations", first, last, "backfill"), strategies, site.portfolio)
    if comparison is None:
        runner.info(summary := "No day could be settled yet: its readings or prices are not in.")
        return summary
    lead = tables.lead_strategy(site, strategies)
    headline = tables.headline(comparison, lead)
    runner.info("", f"{tables.scope(comparison)}: {headline}", *tables.strategies(comparison, lead).lines())
    if losing := losing_homes(savings_statement(site, comparison, "backfill", [lead]), lead):
        runner.info(f"Under {lead}: {losing}")
    runner.info(*tables.caveats(site, comparison))
    if absent := [name for name in (BASELINE, CEILING) if name not in strategies]:
        runner.info(f"For {'savings and ' * (BASELINE in absent)}capture, add {' and '.join(absent)} to --strategy.")
    return headline


def add_forecast(
    graph: Graph, run: RunContext, day: date, earlier: list[Task], after: Sequence[Task] = (), all_models: bool = False
) -> Task:
    """A forecast waits only for the days that fit its models: the very first, and the first of its week.

    `earlier` holds the forecasts of the days before, and gains this one.
    """
    fitted_on = earlier[-day.weekday() :][:1] or after
    earlier.append(graph.add(f"Forecast {day}", forecast_day, run, day, all_models, after=fitted_on))
    return earlier[-1]


@dataclass
class _Replay:
    runner: Runner
    site: OpenedWorkspace
    days: list[date]
    strategies: list[str]
    all_models: bool = False
    preparation: Task | None = None
    told: list[str] = field(default_factory=list)

    def all_days(self, after: list[Task]) -> list[Task]:
        """Returns the tasks that come last."""
        chains, operations = max(1, len(self.strategies) + len(self.days) - 1), self.site.settings.operations
        workforce = plan_workers(operations, chains, len(self.strategies))
        with self.runner.pool(workforce) as pool, day_progress(self.runner, self.days) as tell:
            if len(self.days) <= MOST_DAYS_IN_A_GRAPH:
                return self._chain(pool, tell, self.days, after)
            for month, days in groupby(self.days, "{:%Y-%m}".format):
                after = [self.runner.subflow(f"Replay {month}", self._chain, pool, tell, list(days), [], after=after)]
        return after

    def _chain(self, pool: TaskPool, tell: ReportDay, days: list[date], after: list[Task]) -> list[Task]:
        """Added by day, so that days end as early as may be. Levels carry over, so a strategy's go in order."""
        run, prepare = RunContext(self.site.root, "backfill"), [self.preparation] if self.preparation else []
        graph, forecasts, by_day = Graph(pool), list[Task](), {}
        before = dict.fromkeys(self.strategies, prepare)
        for day in days:
            by_day[day] = [forecast := add_forecast(graph, run, day, forecasts, after, self.all_models)]
            for name in self.strategies:
                uses = [forecast, *before[name]]
                before[name] = [graph.add(f"Replay {day} {name}", replay_day, run, day, name, after=uses)]
                by_day[day] += before[name]
        graph.waiting += [task for task in prepare if not task.ended]

        for day, tasks in by_day.items():
            graph.wait(*tasks)
            changed = not all(task.value.skipped for task in tasks)
            tell(day, *self._line([task.value for task in tasks]) if changed else ("unchanged", []))
            charted = (self.days[-1] - day).days < self.site.settings.operations.chart_days
            if changed or charted:
                call = (artifacts.settled_day, run, day, self.strategies, charted)
                self.runner.publish(f"Publish {day}", *call, after=tasks[1:])
        return tasks[1:]

    def _line(self, outcomes: list[Any]) -> tuple[str, list[str]]:
        """`outcomes` are the forecast's and each strategy's. A note that the day before had too is not repeated."""
        costs = [f"{each.strategy} {each.total_eur:z.2f} EUR".replace(" nan EUR", " pending") for each in outcomes[1:]]
        told, self.told = self.told, list(dict.fromkeys(note for outcome in outcomes for note in outcome.notes))
        return ", ".join(costs) or "forecast", [note for note in self.told if note not in told]
