"""`flexbid tune` and `flexbid coverage`: which budgets to give `robust`, and how its sets have held."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from flows.backtest import coverage, tune
from flows.backtest.backfill import add_forecast, check_call
from flows.books import ingest
from flows.day.parameters import stored_mode, stored_names
from flows.day.strategy import resolve
from flows.report import charts
from flows.report.pareto import pareto_chart
from flows.report.table import Table, count, number, percent
from flows.runtime.context import RunContext
from flows.runtime.executor import plan_workers
from flows.runtime.graph import Graph, Task
from flows.runtime.runner import Runner
from optimization.strategies.studies.robust.tuning import Budgets
from storage.errors import InputError
from storage.workspace import OpenedWorkspace, open_workspace

TRIPLES_A_STEP = 16
MOST_ROWS_PRINTED = 15


@dataclass(frozen=True)
class Trial:
    """What to try, and how to choose."""

    price_budget_hours: Sequence[float]
    net_load_budget: Sequence[float]
    hot_water_budget: Sequence[float]
    draws: int
    deviation_weight: float


def tune_budgets(
    runner: Runner, workspace: Path, first: date, last: date, strategy: str, trial: Trial, out: Path | None
) -> pd.DataFrame:
    """Stores each day's table and the chart, prints the front and the settings, and returns the table of all days."""
    site, days, names = check_call(workspace, first, last, strategy)
    if len(names) != 1 or resolve(site.settings, names[0]).base != "robust":
        raise InputError(f'--strategy {strategy}: give one name, robust or a variant with base = "robust".')
    chart = out or site.root / "tuning.png"
    if chart.suffix.lower() not in (".png", ".svg") or chart.is_dir() or not chart.parent.is_dir():
        raise InputError(f"--out {chart}: name a .png or .svg file in a folder that exists.")
    grid = [Budgets(*each) for each in product(trial.price_budget_hours, trial.net_load_budget, trial.hot_water_budget)]
    with site.lock("backfill"):
        ingest.take_all(runner, site.root, first, last)
        runner.info(f"Trying {count(len(grid), 'triple')} on {count(len(days), 'day')}, {trial.draws:,} draws each.")
        table = tune.over_days(_try_all(runner, site, days, names[0], [None, *grid], trial.draws))

    front = table[table["on_front"]].sort_values("mean_eur")
    chosen = (front["mean_eur"] + trial.deviation_weight * front["deviation_eur"]).idxmin()
    title = f"{first}" if first == last else f"{first} to {last}"
    if chart.suffix.lower() == ".svg":
        chart.write_text(charts.svg(pareto_chart, table, chosen, title), encoding="utf-8")
    else:
        chart.write_bytes(charts.png(pareto_chart, table, chosen, title))
    runner.info("", "The Pareto front, in EUR a day, with the change against the deterministic plan:")
    runner.info(*_front_table(table, front, chosen).lines())
    runner.info("", f"The least mean + {trial.deviation_weight:g} x deviation is marked. For flexbid.toml:", "")
    runner.info(_heading(site, names[0]), *(f"{name} = {table.at[chosen, name]:g}" for name in tune.TRIPLE))
    runner.info("", f"The chart: {chart}", f"Every triple: flexbid export {tune.TABLE}")
    return table


def print_coverage(
    runner: Runner, workspace: Path, first: date | None, last: date | None, strategy: str | None, mode: Any
) -> None:
    site = open_workspace(workspace)
    mode = stored_mode(site, coverage.TABLE, first, last, mode)
    names = stored_names(site, coverage.TABLE, strategy, mode) or site.lake.strategies(coverage.TABLE, mode)
    rows = [
        [name, series, f"{steps:,}", percent(in_interval), percent(in_set), f"{days:,}", percent(days_in_set)]
        for name in names
        for series, steps, in_interval, in_set, days, days_in_set in coverage.set_coverage(
            RunContext(site.root, mode), first, last, name
        ).itertuples(index=False)
    ]
    if not rows:
        raise InputError(
            "No uncertainty sets are stored for those days. `flexbid backfill FIRST LAST --strategy robust` makes them."
        )
    headings = ["Strategy", "Series", "Steps", "In the interval", "In the set", "Days", "Wholly in the set"]
    runner.info(*Table(headings, rows, (0, 1)).lines())


def _try_all(
    runner: Runner, site: OpenedWorkspace, days: list[date], strategy: str, grid: list[Budgets | None], draws: int
) -> pd.DataFrame:
    run, steps = RunContext(site.root, "backfill"), -(-len(grid) // TRIPLES_A_STEP)
    with runner.pool(plan_workers(site.settings.operations, len(days) * steps, len(days) * steps)) as pool:
        graph, forecasts, parts, tables = Graph(pool), list[Task](), {}, []
        for day in days:
            after, call = [add_forecast(graph, run, day, forecasts)], (tune.tune_part, run, day, strategy)
            parts[day] = [graph.add(f"Tune {day}", *call, grid[n::steps], draws, after=after) for n in range(steps)]
        for day in days:
            graph.wait(*parts[day])
            tables.append(tune.with_front(pd.concat(part.value for part in parts[day])))
            site.lake.write(tune.TABLE, tables[-1], day=day, mode=run.mode, strategy=strategy)
            runner.info(f"[{len(tables)}/{len(days)}] {day}")
    return pd.concat(tables)


def _front_table(table: pd.DataFrame, front: pd.DataFrame, chosen: Any) -> Table:
    """A long front is thinned evenly, keeping its ends and the chosen point."""
    every = -(-len(front) // MOST_ROWS_PRINTED)
    shown = front[front.index.isin([*front.index[::every], front.index[-1], chosen])]
    base = table[table["deterministic"]].iloc[0]

    def measures(row: pd.Series) -> list[str]:
        changes = (
            (row[n], (row[n] - base[n]) / abs(base[n]) if base[n] else None) for n in ("mean_eur", "deviation_eur")
        )
        return [cell for eur, change in changes for cell in (number(eur), percent(change, 1))]

    rows = [["deterministic", "", "", "", *measures(base)]] + [
        ["chosen" if index == chosen else "", *(f"{row[name]:g}" for name in tune.TRIPLE), *measures(row)]
        for index, row in shown.iterrows()
    ]
    return Table(["", "Price, h", "Net load", "Hot water", "Mean", "Change", "Deviation", "Change"], rows)


def _heading(site: OpenedWorkspace, strategy: str) -> str:
    """The table whose budgets win for this strategy."""
    if strategy not in site.settings.strategies:
        return "[planning.robust]"
    key = strategy if re.fullmatch(r"[A-Za-z0-9_-]+", strategy) else json.dumps(strategy, ensure_ascii=False)
    return f"[strategies.{key}.robust]"
