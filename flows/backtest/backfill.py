"""The backfill flow: a backtest that replays past days as they would have run, and compares the strategies."""

import math
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from flows.backtest.replay import replay_day, stale_days
from flows.day.memory import require_memory
from flows.day.parameters import day_range, strategy_names
from flows.day.portfolio_changes import shrinkage_warnings
from flows.day.settlement import DayOutcome
from flows.day.staleness import find_stale
from flows.day.strategy import resolve_strategy
from flows.inputs.forecast import forecast_day
from flows.inputs.ingest import ingest_all
from flows.report import artifacts, tables
from flows.report.comparison import BASELINES, HINDSIGHT
from flows.report.contracts import contract_gains, who_would_lose
from flows.report.formatting import count, sentences
from flows.report.imbalance import ImbalanceCosts
from flows.report.statement import savings_statement
from flows.report.subject import subject_of
from flows.report.tables import forecast_quality
from flows.runtime.context import RunContext
from flows.runtime.executor import WorkerPlan, plan_workers
from flows.runtime.graph import Graph, Task
from flows.runtime.progress import ReportDay, day_progress
from flows.runtime.runner import FlowOutcome, Publish, Runner
from storage.markets import check_step
from storage.notices import Notice, texts
from storage.plugins import NO_PLUGINS, Plugins
from storage.workspace import OpenedWorkspace, open_workspace

MOST_DAYS_IN_A_GRAPH = 31
"""In Prefect, a longer backfill has a subflow for each month and one task for each day.

That keeps its graph readable, and saves the time that Prefect takes to record each task.
"""


def backfill(
    runner: Runner,
    workspace: Path,
    first: date,
    last: date,
    strategy: str | None,
    preparation: Task | None = None,
    plugins: Plugins = NO_PLUGINS,
    baselines: bool = False,
    after_replays: Callable[[], object] = lambda: None,
) -> FlowOutcome:
    """Ingest, replay each day with each strategy, and compare the results.

    `preparation` is a task that the strategies wait for and the forecasts do not, such as compiling the solver.
    `baselines` adds the strategies that the saving and its share of the possible saving are measured against.
    `after_replays` is called as soon as all results are stored, to start work that can run beside the comparison.
    """
    opened, days, strategies = check_call(workspace, first, last, strategy, plugins)
    if baselines:
        strategies = with_baselines(strategies)
    context = RunContext.of(opened, "backfill")
    runner.info(*require_memory(opened, last, strategies))
    runner.notify(*shrinkage_warnings(opened, "backfill", first))
    with opened.lock("backfill"):
        ingested, failures = ingest_all(runner, context, first, last)
        with runner.publishing() as publish:
            replayed = _DayGraph(runner, opened, days, strategies, preparation=preparation).run(ingested, publish)
            after_replays()
            summary = runner.run_task(
                "Compare the strategies", print_comparison, runner, context, first, last, strategies, after=replayed
            )
            describe = partial(artifacts.backfill_summary, context, first, last, strategies)
            publish("Publish the comparison", describe, after=[summary])
            stale = _stale_results(context, first, last, strategies)
    runner.notify(*stale)
    message = sentences([summary.value, *texts(stale), *failures, tables.synthetic_caveat(opened)])
    if stale:
        return FlowOutcome("Stale", message)
    return FlowOutcome("Warnings" if failures else "Completed", message)


def with_baselines(strategies: list[str]) -> list[str]:
    """Return the strategies, followed by both baselines and hindsight."""
    return list(dict.fromkeys([*strategies, *BASELINES, HINDSIGHT]))


def replay_days(runner: Runner, workspace: OpenedWorkspace, days: list[date], strategies: list[str]) -> None:
    """Ingest, and replay the days with each strategy, without comparing them."""
    with workspace.lock("backfill"), runner.publishing() as publish:
        ingested, _ = ingest_all(runner, RunContext.of(workspace, "backfill"), days[0], days[-1])
        _DayGraph(runner, workspace, days, strategies).run(ingested, publish)


def forecast_only(
    runner: Runner, workspace: Path, first: date, last: date, all_models: bool, plugins: Plugins = NO_PLUGINS
) -> None:
    """Ingest, forecast each day, and print the forecasts' scores."""
    opened = open_workspace(workspace, plugins)
    days = day_range(first, last)
    context = RunContext.of(opened, "backfill")
    with opened.lock("backfill"), runner.publishing() as publish:
        ingested, _ = ingest_all(runner, context, first, last)
        _DayGraph(runner, opened, days, strategies=[], all_models=all_models).run(ingested, publish)
    scores, _ = forecast_quality(context, first, last)
    lines = scores.lines() if scores.rows else ["There are no readings yet to score these forecasts on."]
    runner.info("", *lines)


def check_call(
    workspace: Path, first: date, last: date, strategy: str | None, plugins: Plugins = NO_PLUGINS
) -> tuple[OpenedWorkspace, list[date], list[str]]:
    """Check a backfill's arguments, and return its workspace, its days and its strategies."""
    opened = open_workspace(workspace, plugins)
    days = day_range(first, last)
    check_step(opened.settings, last)
    return opened, days, strategy_names(opened, strategy)


def plan_backfill_workers(workspace: OpenedWorkspace, days: list[date], strategies: list[str]) -> WorkerPlan:
    """Plan for what can run at once: a chain of replays for each strategy, and every forecast after the first."""
    chains = max(1, len(strategies) + len(days) - 1)
    return plan_workers(workspace.settings.operations, chains, len(strategies))


def print_comparison(runner: Runner, context: RunContext, first: date, last: date, strategies: list[str]) -> str:
    """Print the strategies' costs and savings, and return the headline with any advice on missing baselines."""
    workspace = context.open_workspace()
    evaluations = workspace.lake.read("evaluations", first, last, "backfill")
    subject = subject_of(workspace, evaluations, strategies, "backfill")
    if subject is None:
        summary = "No day could be settled yet: its readings or prices are not in."
        runner.info(summary)
        return summary

    comparison = subject.comparison
    lead = subject.main
    headline = tables.headline(comparison, lead)
    runner.info("", f"{tables.scope(comparison)}: {headline}", *tables.strategies(comparison, lead).lines())
    runner.notify(*(Notice.warning("doubtful_saving", text) for text in subject.warnings))
    if subject.reserves.steps:
        runner.info("", *subject.reserves.by_product().lines(), "")
    if imbalance := ImbalanceCosts.of(subject).summary():
        runner.info(imbalance)
    statement = savings_statement(workspace, comparison, "backfill", [lead])
    losing = who_would_lose(contract_gains(subject), statement, lead, full_list="`flexbid report`")
    if losing:
        runner.info(f"Under {lead}: {losing}")
    runner.info(*filter(None, [tables.synthetic_caveat(workspace), *subject.caveats]))
    if not subject.staleness.strategies and (advice := tables.baseline_advice(comparison, lead)):
        runner.info(advice)
        return f"{headline} {advice}"
    return headline


def add_forecast(
    graph: Graph,
    context: RunContext,
    day: date,
    earlier: list[Task],
    after: Sequence[Task] = (),
    all_models: bool = False,
) -> Task:
    """Add a day's forecast to the graph and to `earlier`, which holds the forecasts of the days before it.

    Models are fitted on the backfill's first day and on each Monday. A forecast waits only for the day that fits its
    models, so the rest of a week runs in parallel. A Monday waits for the first day.
    """
    days_since_monday = day.weekday()
    if not earlier:
        upstream = after
    elif 0 < days_since_monday <= len(earlier):
        upstream = [earlier[-days_since_monday]]
    else:
        upstream = [earlier[0]]
    task = graph.add(f"Forecast {day}", forecast_day, context, day, all_models, after=upstream)
    earlier.append(task)
    return task


def _stale_results(context: RunContext, first: date, last: date, strategies: list[str]) -> list[Notice]:
    """Warn of the stored results that no longer agree with the new ones: other strategies', and later days'."""
    workspace = context.open_workspace()
    warnings = []
    rows = workspace.lake.read("evaluations", first, last, "backfill", columns=["delivery_day", "strategy"])
    days = sorted(set(rows["delivery_day"][rows["strategy"].isin(strategies)]))
    stored = rows["strategy"][rows["delivery_day"].isin(days)].unique().tolist()
    staleness = find_stale(workspace, "backfill", stored, days)
    if staleness.strategies:
        warnings.append(Notice.warning("stale_strategies", staleness.message))

    for strategy in strategies:
        if later := stale_days(context, last, strategy):
            text = (
                f"The later results of {strategy} no longer follow from these: {count(len(later), 'day')} now stale. "
                f"Renew them with `flexbid backfill {later[0]} {later[-1]} --strategy {shlex.quote(strategy)}`."
            )
            warnings.append(Notice.warning("stale_days", text))
    return warnings


class _DayTasks(NamedTuple):
    day: date
    forecast: Task
    replays: list[Task]


@dataclass
class _DayGraph:
    """Runs the forecast and the replays of each day on the workers, and reports the days in order."""

    runner: Runner
    workspace: OpenedWorkspace
    days: list[date]
    strategies: list[str]
    all_models: bool = False
    preparation: Task | None = None
    previous_notes: list[str] = field(default_factory=list)
    shown_warnings: set[str] = field(default_factory=set)

    @property
    def _is_long(self) -> bool:
        return len(self.days) > MOST_DAYS_IN_A_GRAPH

    def run(self, after: list[Task], publish: Publish) -> list[Task]:
        """Run all days, and return the tasks that come last."""
        workers = plan_backfill_workers(self.workspace, self.days, self.strategies)
        with (
            self.runner.worker_pool(workers, recorded=not self._is_long) as pool,
            day_progress(self.runner, self.days) as report_day,
        ):
            graph = Graph(pool)
            days = self._add_days(graph, after)
            if not self._is_long:
                return self._run_days(graph, report_day, publish, days)
            for month, in_month in groupby(days, lambda tasks: f"{tasks.day:%Y-%m}"):
                run_month = partial(self._run_days, graph, report_day, publish, list(in_month))
                after = [self.runner.subflow(f"Replay {month}", run_month, after=after)]
        return after

    def _add_days(self, graph: Graph, after: list[Task]) -> list[_DayTasks]:
        """Add the tasks day by day, so that days end as early as they can."""
        context = RunContext.of(self.workspace, "backfill")
        preparation = [self.preparation] if self.preparation else []
        days = []
        forecasts: list[Task] = []
        # `hindsight` needs no forecast, so it keeps a worker busy while the first forecast fits its models.
        needs_forecast = {
            name: not resolve_strategy(self.workspace, name).strategy.sees_truth for name in self.strategies
        }
        previous = {name: preparation if needs_forecast[name] else [*after, *preparation] for name in self.strategies}
        for day in self.days:
            forecast = add_forecast(graph, context, day, forecasts, after, self.all_models)
            for name in self.strategies:
                # Levels carry over from one day to the next, so each replay follows that of the day before.
                upstream = [forecast, *previous[name]] if needs_forecast[name] else previous[name]
                previous[name] = [graph.add(f"Replay {day} {name}", replay_day, context, day, name, after=upstream)]
            days.append(_DayTasks(day, forecast, [previous[name][0] for name in self.strategies]))
        # The preparation was started outside this graph, which must still see it end before the replays can start.
        graph.waiting += [task for task in preparation if not task.ended]
        return days

    def _run_days(self, graph: Graph, report_day: ReportDay, publish: Publish, days: list[_DayTasks]) -> list[Task]:
        """Wait for each day in turn, report it, and publish its artifact. Return the last day's recorded tasks."""
        context = RunContext.of(self.workspace, "backfill")
        recorded: list[Task] = []
        for day, forecast, replays in days:
            wait = partial(graph.wait, forecast, *replays)
            if self._is_long:
                recorded = [self.runner.run_task(f"Replay {day}", wait, after=recorded)]
            else:
                wait()
                recorded = replays
            has_changed = self._report(report_day, day, forecast, replays)
            with_chart = (self.days[-1] - day).days < self.workspace.settings.operations.chart_days
            if has_changed or with_chart:
                describe = partial(artifacts.settled_day, context, day, self.strategies, with_chart)
                publish(f"Publish {day}", describe, after=recorded, recorded=not self._is_long)
        return recorded

    def _report(self, report_day: ReportDay, day: date, forecast: Task, replays: list[Task]) -> bool:
        """Show a finished day's costs and new notes, and return whether any of its results has changed."""
        if all(task.value.skipped for task in (forecast, *replays)):
            report_day(day, "unchanged", [])
            return False
        costs = ", ".join(_describe_cost(task.value) for task in replays)
        replay_notes = [each.text for task in replays for each in task.value.notices if not each.is_warning]
        notes = list(dict.fromkeys([*forecast.value.notes, *replay_notes]))
        report_day(day, costs or "forecast", [note for note in notes if note not in self.previous_notes])
        self.previous_notes = notes
        self._warn_once([notice for task in replays for notice in task.value.notices if notice.is_warning])
        return True

    def _warn_once(self, warnings: list[Notice]) -> None:
        for warning in warnings:
            if warning.text not in self.shown_warnings:
                self.shown_warnings.add(warning.text)
                self.runner.notify(warning)


def _describe_cost(outcome: DayOutcome) -> str:
    if math.isnan(outcome.total_eur):
        return f"{outcome.strategy} pending"
    return f"{outcome.strategy} {outcome.total_eur:z.2f} EUR"
