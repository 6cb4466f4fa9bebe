"""Past days, replayed as they would have run."""

import math
import shlex
import time
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from flows.backtest.replay import replay_day, stale_days
from flows.books import ingest
from flows.books.forecast import forecast_day
from flows.books.parameters import day_range, strategy_names
from flows.books.run import Run
from flows.report import artifacts, tables
from flows.report.comparison import BASELINE, CEILING, compare
from flows.report.scores import forecast_quality
from flows.report.table import count
from flows.runtime.runner import Engine, Outcome, Step
from flows.runtime.workers import Job, plan_workforce, work_through
from storage.calendar import check_step
from storage.workspace import Workspace, open_workspace

# By day and strategy. A forecast has no strategy, and a preparation has neither.
Jobs = dict[tuple[date | None, str | None], Job]


def backfill(
    engine: Engine, workspace: Path, first: date, last: date, strategy: str | None, preparation: Step | None = None
) -> Outcome:
    """`preparation` is a step that the strategies wait for, and the forecasts do not."""
    site, days, strategies = check_call(workspace, first, last, strategy)
    run = Run(site.root, "backfill")
    charted = set(days[::-1][: site.settings.operations.chart_days])
    with site.lock("backfill"):
        failures = ingest.take_all(engine, site.root, first, last)
        for day, changed in _replay(engine, site, _jobs(run, days, strategies, preparation), days, strategies):
            if changed or day in charted:
                engine.publish(f"Publish {day}", artifacts.settled_day, run, day, strategies, day in charted)
        summary = engine.do("Compare the strategies", print_comparison, engine, site.root, first, last, strategies)
        engine.publish("Publish the comparison", artifacts.backfill_summary, run, first, last, strategies)
        for name in strategies:
            if stale := stale_days(run, last, name):
                engine.warn(
                    f"The later results of {name} no longer follow from these: {count(len(stale), 'day')} now stale. "
                    f"Renew them with `flexbid backfill {stale[0]} {stale[-1]} --strategy {shlex.quote(name)}`."
                )
    return Outcome("Warnings" if failures else "Completed", " ".join([summary, *failures]))


def forecast_only(engine: Engine, workspace: Path, first: date, last: date, all_models: bool) -> None:
    site, days = open_workspace(workspace), day_range(first, last)
    run = Run(site.root, "backfill")
    with site.lock("backfill"):
        ingest.take_all(engine, site.root, first, last)
        for _ in _replay(engine, site, forecast_jobs(run, days, all_models), days, []):
            pass
    scores, _ = forecast_quality(run, first, last)
    engine.say("", *(scores.lines() if scores.rows else ["There are no readings yet to score these forecasts on."]))


def check_call(
    workspace: Path, first: date, last: date, strategy: str | None
) -> tuple[Workspace, list[date], list[str]]:
    site, days = open_workspace(workspace), day_range(first, last)
    check_step(site.settings, last)
    return site, days, strategy_names(site, strategy)


def _replay(
    engine: Engine, site: Workspace, jobs: Jobs, days: list[date], strategies: list[str]
) -> Iterator[tuple[date, bool]]:
    """Yields each day once its forecast and all its strategies are done, and whether any of that was new."""
    chains = max(1, len(strategies) + len(days) - 1)
    results: dict[date, dict[str | None, Any]] = {day: {} for day in days}
    told: set[str] = set()
    started, done = time.monotonic(), 0
    engine.progress(0)
    with engine.pool(plan_workforce(site.settings.operations, chains, len(strategies))) as pool:
        for (day, name), result in work_through(pool, jobs):
            if day is None:
                continue
            results[day][name] = result
            if len(results[day]) > len(strategies):
                done += 1
                outcomes = results.pop(day)
                minutes, seconds = divmod(round(time.monotonic() - started), 60)
                counter = f"{done:{len(str(len(days)))}}/{len(days)}"
                engine.say(f"[{counter} {minutes}:{seconds:02}] {day}  {_line(outcomes, strategies, told)}")
                engine.progress(done / len(days))
                yield day, not all(outcome.skipped for outcome in outcomes.values())


def print_comparison(engine: Engine, root: Path, first: date, last: date, strategies: list[str]) -> str:
    """Returns it in a sentence."""
    site = open_workspace(root)
    comparison = compare(site.lake.read("evaluations", first, last, "backfill"), strategies, site.portfolio)
    if comparison is None:
        engine.say(summary := "No day could be settled yet: its readings or prices are not in.")
        return summary
    engine.say("", tables.scope(comparison), *tables.strategies(comparison).lines())
    engine.say(*tables.caveats(site, comparison))
    if absent := [name for name in (BASELINE, CEILING) if name not in strategies]:
        engine.say(f"For {'savings and ' * (BASELINE in absent)}capture, add {' and '.join(absent)} to --strategy.")
    return tables.headline(comparison, tables.lead_strategy(site, strategies))


def forecast_jobs(run: Run, days: list[date], all_models: bool = False) -> Jobs:
    """A forecast waits only for the days that fit its models: the very first, and the first of its week."""
    jobs: Jobs = {}
    for day in days:
        fitted_on = {days[0], max(day - timedelta(day.weekday()), days[0])} - {day}
        step = Step(f"Forecast {day}", forecast_day, run, day, all_models)
        jobs[day, None] = Job(step, [(each, None) for each in fitted_on])
    return jobs


def _jobs(run: Run, days: list[date], strategies: list[str], preparation: Step | None) -> Jobs:
    """Listed by day, so that days are finished as early as may be. Levels carry over, so a strategy's go in order."""
    forecasts = forecast_jobs(run, days)
    prepare: Jobs = {(None, None): Job(preparation)} if preparation else {}
    jobs: Jobs = {}
    for day in days:
        jobs[day, None] = forecasts[day, None]
        for name in strategies:
            before = [(day - timedelta(1), name)] if day > days[0] else list(prepare)
            jobs[day, name] = Job(Step(f"Replay {day} {name}", replay_day, run, day, name), [(day, None), *before])
    return jobs | prepare


def _line(outcomes: dict[str | None, Any], strategies: list[str], told: set[str]) -> str:
    """A note that the day before had too, as `told` remembers, is not repeated."""
    if all(outcome.skipped for outcome in outcomes.values()):
        return "unchanged"
    totals = {name: outcomes[name].total_eur for name in strategies}
    costs = ", ".join(f"{name} {'pending' if math.isnan(eur) else f'{eur:z.2f} EUR'}" for name, eur in totals.items())
    notes = dict.fromkeys(note for outcome in outcomes.values() for note in outcome.notes)
    new = [note for note in notes if note not in told]
    told.clear()
    told.update(notes)
    return "\n    ".join([costs or "forecast", *new])
