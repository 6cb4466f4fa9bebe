"""`flexbid tune` and `flexbid coverage`: which budgets to give `robust`, and how well its uncertainty sets held.

Tuning tries a grid of budget triples (price, net load, hot water) on past days, each from what was known at its gate
closure. Every triple's plan is scored on the same random draws, by the mean and the standard deviation of its cost.
"""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flows.backtest.backfill import add_forecast, check_call
from flows.day.estimator import StateEstimator
from flows.day.ledger import Ledger
from flows.day.parameters import stored_mode, stored_names
from flows.day.scores import outcomes
from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on, terms_on
from flows.inputs.forecast import load_outlook
from flows.inputs.ingest import ingest_all
from flows.report import charts
from flows.report.charts import pareto_chart
from flows.report.formatting import Table, count, number, percent
from flows.runtime.context import RunContext
from flows.runtime.executor import plan_workers
from flows.runtime.graph import Graph, Task
from flows.runtime.runner import Runner
from forecasting.names import LOAD, PV
from forecasting.sets.budget import COVERAGE_COLUMNS, coverage_table
from optimization.strategies.interface import Situation
from optimization.strategies.studies.robust.tuning import Budgets, pareto_front, try_budgets
from storage.errors import InputError
from storage.workspace import OpenedWorkspace, open_workspace

TUNING_TABLE = "tuning"
SETS_TABLE = "uncertainty_sets"
BUDGET_NAMES = list(Budgets._fields)
TRIPLES_PER_TASK = 16
MAX_ROWS_PRINTED = 15
COST_DECIMALS = 6
"""Costs that agree to so many decimals are equal, so that a solver's rounding puts no point on the front."""


@dataclass(frozen=True)
class Trial:
    """The values to try for each budget, and how to choose among their combinations."""

    price_budget_hours: Sequence[float]
    net_load_budget: Sequence[float]
    hot_water_budget: Sequence[float]
    draws: int
    """How many random outcomes each plan is scored on."""
    deviation_weight: float
    """The chosen triple has the least mean cost plus this many standard deviations."""


def tune_budgets(
    runner: Runner, workspace: Path, first: date, last: date, strategy: str, trial: Trial, out: Path | None
) -> pd.DataFrame:
    """Try the budgets, store each day's table and the chart, and print the Pareto front and the chosen settings.

    Returns the table over all days.
    """
    opened, days, names = check_call(workspace, first, last, strategy)
    if len(names) != 1 or resolve_strategy(opened, names[0]).base != "robust":
        raise InputError(f'--strategy {strategy}: give one name, robust or a variant with base = "robust".')
    chart_path = out or opened.root / "tuning.png"
    suffix = chart_path.suffix.lower()
    if suffix not in (".png", ".svg") or chart_path.is_dir() or not chart_path.parent.is_dir():
        raise InputError(f"--out {chart_path}: name a .png or .svg file in a folder that exists.")

    triples = product(trial.price_budget_hours, trial.net_load_budget, trial.hot_water_budget)
    grid = [Budgets(*triple) for triple in triples]
    with opened.lock("backfill"):
        ingest_all(runner, RunContext.of(opened, "backfill"), first, last)
        runner.info(f"Trying {count(len(grid), 'triple')} on {count(len(days), 'day')}, {trial.draws:,} draws each.")
        # None stands for the deterministic plan, which the triples are compared with.
        table = over_days(_try_on_all_days(runner, opened, days, names[0], [None, *grid], trial.draws))

    front = table[table["on_front"]].sort_values("mean_eur")
    chosen = (front["mean_eur"] + trial.deviation_weight * front["deviation_eur"]).idxmin()
    title = f"{first}" if first == last else f"{first} to {last}"
    if suffix == ".svg":
        chart_path.write_text(charts.svg(pareto_chart, table, chosen, title), encoding="utf-8")
    else:
        chart_path.write_bytes(charts.png(pareto_chart, table, chosen, title))

    runner.info("", "The Pareto front, in EUR a day, with the change against the deterministic plan:")
    runner.info(*_front_table(table, front, chosen).lines())
    runner.info("", f"The least mean + {trial.deviation_weight:g} x deviation is marked. For flexbid.toml:", "")
    runner.info(_settings_heading(opened, names[0]))
    runner.info(*(f"{name} = {table.at[chosen, name]:g}" for name in BUDGET_NAMES))
    runner.info("", f"The chart: {chart_path}", f"Every triple: flexbid export {TUNING_TABLE}")
    return table


def _try_on_all_days(
    runner: Runner, workspace: OpenedWorkspace, days: list[date], strategy: str, grid: list[Budgets | None], draws: int
) -> pd.DataFrame:
    """Forecast each day and try the grid on it, in tasks of a few triples. Stores and returns the days' rows."""
    context = RunContext.of(workspace, "backfill")
    tasks_per_day = math.ceil(len(grid) / TRIPLES_PER_TASK)
    grid_parts = [grid[offset::tasks_per_day] for offset in range(tasks_per_day)]
    task_count = len(days) * tasks_per_day
    workers = plan_workers(workspace.settings.operations, chains=task_count, solving_chains=task_count)
    tables = []
    with runner.worker_pool(workers) as pool:
        graph = Graph(pool)
        forecasts: list[Task] = []
        tasks_by_day = {}
        for day in days:
            forecast = add_forecast(graph, context, day, forecasts)
            tasks_by_day[day] = [
                graph.add(f"Tune {day}", _try_on_day, context, day, strategy, part, draws, after=[forecast])
                for part in grid_parts
            ]
        for day, tasks in tasks_by_day.items():
            graph.wait(*tasks)
            table = with_front(pd.concat(task.value for task in tasks))
            workspace.lake.write(TUNING_TABLE, table, day=day, mode=context.mode, strategy=strategy)
            tables.append(table)
            runner.info(f"[{len(tables)}/{len(days)}] {day}")
    return pd.concat(tables)


def _try_on_day(
    context: RunContext, day: date, strategy: str, grid: Sequence[Budgets | None], draws: int
) -> pd.DataFrame:
    """Try a part of the grid. All parts of a day's grid are scored on the same random draws."""
    return try_budgets(situation_on(context, day, strategy), grid, draws)


def situation_on(context: RunContext, day: date, strategy: str) -> Situation:
    """Return the situation of a strategy at the gate of a day whose forecast is stored.

    The devices start as a live run would expect them to, or at their initial levels where none has run.
    """
    workspace = context.open_workspace()
    options = resolve_strategy(workspace, strategy).options
    cutoff = context.cutoff(day)
    fleet = fleet_on(workspace, day, options)
    terms = terms_on(workspace, day, options, cutoff)
    ledger = Ledger(workspace.lake, "live", strategy)
    estimator = StateEstimator(workspace, ledger, cutoff, context.executor.map)
    start, previous_day_prices = estimator.expected_start(day, fleet)
    outlook = load_outlook(context, day)
    return Situation(fleet, terms, options, outlook, start, previous_day_prices, executor=context.executor)


def over_days(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each triple: its mean daily cost, and the root of its mean daily variance."""
    by_triple = rows.assign(variance=rows["deviation_eur"] ** 2).groupby(
        ["deterministic", *BUDGET_NAMES], as_index=False
    )
    means = by_triple[["mean_eur", "variance", "worst_case_eur"]].mean()
    means["deviation_eur"] = np.sqrt(means.pop("variance"))
    return with_front(means)


def with_front(rows: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows and add `on_front`, which marks the triples that no other beats in both mean and deviation.

    Of triples that do equally well, the smallest is on the front. The deterministic plan comes last, and never is.
    """
    rows = rows.sort_values(["deterministic", *BUDGET_NAMES], ignore_index=True)
    is_triple = ~rows["deterministic"].to_numpy()
    mean_eur, deviation_eur = rows.loc[is_triple, ["mean_eur", "deviation_eur"]].round(COST_DECIMALS).to_numpy().T
    on_front = np.zeros(len(rows), bool)
    on_front[is_triple] = pareto_front(mean_eur, deviation_eur)
    return rows.assign(on_front=on_front)


def _front_table(table: pd.DataFrame, front: pd.DataFrame, chosen: Any) -> Table:
    """Return the front for printing. A long one is thinned evenly, keeping its ends and the chosen point."""
    stride = math.ceil(len(front) / MAX_ROWS_PRINTED)
    shown = front[front.index.isin([*front.index[::stride], front.index[-1], chosen])]
    deterministic = table[table["deterministic"]].iloc[0]

    def cost_cells(row: pd.Series) -> list[str]:
        cells = []
        for column in ("mean_eur", "deviation_eur"):
            reference = deterministic[column]
            change = (row[column] - reference) / abs(reference) if reference else None
            cells += [number(row[column]), percent(change, 1)]
        return cells

    rows = [["deterministic", "", "", "", *cost_cells(deterministic)]]
    for index, row in shown.iterrows():
        budgets = [f"{row[name]:g}" for name in BUDGET_NAMES]
        rows.append(["chosen" if index == chosen else "", *budgets, *cost_cells(row)])
    return Table(["", "Price, h", "Net load", "Hot water", "Mean", "Change", "Deviation", "Change"], rows)


def _settings_heading(workspace: OpenedWorkspace, strategy: str) -> str:
    """Return the heading of the table in flexbid.toml whose budgets apply to this strategy."""
    if strategy not in workspace.settings.strategies:
        return "[planning.robust]"
    is_bare_key = re.fullmatch(r"[A-Za-z0-9_-]+", strategy)
    key = strategy if is_bare_key else json.dumps(strategy, ensure_ascii=False)
    return f"[strategies.{key}.robust]"


# Coverage


def print_coverage(
    runner: Runner, workspace: Path, first: date | None, last: date | None, strategy: str | None, mode: Any
) -> None:
    """Print how often the measured values lay in the stored uncertainty sets, for each strategy and series."""
    opened = open_workspace(workspace)
    mode = stored_mode(opened, SETS_TABLE, first, last, mode)
    names = stored_names(opened, SETS_TABLE, strategy, mode) or opened.lake.strategies(SETS_TABLE, mode)
    rows = []
    for name in names:
        coverage = set_coverage(RunContext.of(opened, mode), first, last, name)
        for series, steps, in_interval, in_set, days, days_in_set in coverage.itertuples(index=False):
            by_step = [f"{steps:,}", percent(in_interval), percent(in_set)]
            by_day = [f"{days:,}", percent(days_in_set)]
            rows.append([name, series, *by_step, *by_day])
    if not rows:
        raise InputError(
            "No uncertainty sets are stored for those days. `flexbid backfill FIRST LAST --strategy robust` makes them."
        )
    headings = ["Strategy", "Series", "Steps", "In the interval", "In the set", "Days", "Wholly in the set"]
    runner.info(*Table(headings, rows, (0, 1)).lines())


def set_coverage(context: RunContext, first: date | None, last: date | None, strategy: str) -> pd.DataFrame:
    """Return the coverage of a strategy's sets, with a row for each series, or no rows if it stored no sets."""
    workspace = context.open_workspace()
    sets = workspace.lake.read(SETS_TABLE, first, last, context.mode, strategy)
    if sets.empty:
        return pd.DataFrame(columns=COVERAGE_COLUMNS)
    measured = outcomes(workspace, context.now, sets["delivery_day"].min(), sets["delivery_day"].max())
    series_columns = measured.columns.get_indexer(sets["series"])
    # For each row of `sets`, pick the measured value at its time and of its series.
    actual = measured.reindex(sets["start"]).to_numpy()[range(len(sets)), series_columns]
    table = coverage_table(sets.assign(actual=actual))

    # The stored rows give only each step's interval. A set that is a convex hull is smaller than the box which those
    # intervals span, so whether the whole day lay in the set is read from `evaluations`, where settlement notes it.
    settled = workspace.lake.read("evaluations", first, last, context.mode, strategy)
    for series, column in ((LOAD, "load_in_set"), (PV, "pv_in_set")):
        inside = settled[column].dropna() if column in settled else pd.Series(dtype=float)
        table.loc[table["series"] == series, ["days", "days_in_set"]] = len(inside), inside.mean()
    return table
