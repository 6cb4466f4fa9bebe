"""Rerun the comparison of de Lara Filho et al. with `hull`, and backfill it with no network.

    python benchmarks/microgrid.py [study settled november week] [--folder DIR]

`november` and `week` read the folder in FLEXBID_SHARED. See docs/microgrid.md for its publishers and the results.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from flows.backtest.replay import replay_day
from flows.backtest.tuning import set_coverage, situation_on
from flows.examples.catalog import write_example
from flows.inputs.forecast import forecast_day
from flows.inputs.readings import past_readings
from flows.runtime.context import RunContext
from optimization.options import HullOptions
from optimization.strategies.studies.hull.generation import solve
from optimization.strategies.studies.hull.problem import VertexDays
from optimization.strategies.studies.hull.sets import vertex_days
from optimization.strategies.studies.hull.strategy import build_hull_problem
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

SHARED = Path(os.environ.get("FLEXBID_SHARED", Path(__file__).resolve().parents[2] / "shared"))
SUMMER_DAYS = [date(2025, 7, 7) + timedelta(n) for n in range(3)]
BUDGET = '\n[strategies.budget]\nbase = "hull"\nhull.uncertainty = "budget"\n'


def prepared(folder: Path, name: str, days: list[date]) -> RunContext:
    root = folder / name
    if not root.exists() and name == "microgrid":
        write_example(name, root)
    elif not root.exists():
        shutil.copytree(SHARED / "data/workspaces" / name, root, copy_function=shutil.copyfile)
        for path in (root, *root.rglob("*/")):
            path.chmod(0o755)
    settings = root / "flexbid.toml"
    if "[strategies.budget]" not in settings.read_text():
        settings.write_text(settings.read_text() + BUDGET)
    ingest_inbox(open_workspace(root))
    run = RunContext(root, "backfill")
    for day in days:
        forecast_day(run, day)
    return run


def study(folder: Path) -> None:
    """Worst-case costs of 24 hours with no look-ahead, around the forecast and around the season's dearest day."""
    run, rows = prepared(folder, "microgrid", SUMMER_DAYS), []
    for day in SUMMER_DAYS:
        situation = situation_on(run, day, "hull")
        situation = replace(situation, past=partial(past_readings, run, day, situation.fleet))
        method, median = HullOptions(**situation.options.method), situation.outlook.scenarios("median")
        by_step = ("home_load_kwh", "home_pv_kwh", "price_eur_per_mwh", "temperature_c")
        median = replace(median, draws={name: replace(d, kwh=d.kwh[..., :24]) for name, d in median.draws.items()})
        median = replace(median, starts=median.starts[:24], **{n: getattr(median, n)[..., :24] for n in by_step})
        hull = build_hull_problem(situation, median, method)
        load, pv = hull.days.load_kwh, hull.days.pv_kwh
        real = 1 + np.arange((len(load) - 1) // (1 + method.copies))
        dearest = real[((load - pv)[real].sum(1) @ hull.forecast.market.short[0]).argmax()]
        for base, vertex in (("forecast", 0), ("dearest day", dearest)):
            sets = {
                "base case": VertexDays(load[[vertex]], pv[[vertex]]),
                "hull": VertexDays(np.r_[load[[vertex]], load[1:]], np.r_[pv[[vertex]], pv[1:]]),
                "budget": vertex_days(situation, replace(method, uncertainty="budget"), load[vertex], pv[vertex]),
            }
            for name, days in sets.items():
                started = time.process_time()
                outcome = solve(replace(hull, days=days), situation.stop)
                seconds, iterations = time.process_time() - started, len(outcome.iterations)
                rows.append((base, name, outcome.best.worst_eur, len(days.load_kwh), iterations, seconds, outcome.gap))
    table = pd.DataFrame(rows, columns=["base", "set", "cost_eur", "days", "iterations", "cpu_seconds", "gap"])
    groups = table.groupby(["base", "set"], sort=False)
    means = groups.mean().assign(slowest_seconds=groups.cpu_seconds.max())
    base = means.xs("base case", level="set")
    means["percent_over_base"] = 100 * (means.cost_eur.div(base.cost_eur, level="base") - 1)
    means["time_over_base"] = means.cpu_seconds.div(base.cpu_seconds, level="base")
    print(means.round(4).to_string())


def backfilled(run: RunContext, days: list[date], strategies: tuple[str, ...], figures: tuple[str, ...] = ()) -> None:
    lake, rows = run.open_workspace().lake, {}
    for name in strategies:
        started = time.process_time()
        for day in days:
            replay_day(run, day, name)
        seconds = (time.process_time() - started) / len(days)
        settled, decided = (lake.read(t, days[0], days[-1], run.mode, name) for t in ("evaluations", "decisions"))
        rows[name] = {
            **settled[["total_eur", "imbalance_eur"]].sum(),
            **settled.filter([*figures, "load_distance", "pv_distance"]).mean(),
            **{"iterations": decided.rounds.mean(), "largest_gap": decided.gap.max(), "cpu_seconds_a_day": seconds},
        }
    print(pd.DataFrame(rows).round(4).to_string())
    for name in sorted({"hull", "budget"} & set(strategies)):
        print(name, set_coverage(run, days[0], days[-1], name).round(3).to_string(index=False), sep="\n")


def settled(folder: Path) -> None:
    figures = ("fuel_eur", "shed_kwh", "lowest_voltage_pu", "highest_loading", "steps_over_limit", "load_factor")
    strategies = ("idle", "deterministic", "base-case", "hull", "budget", "hindsight")
    backfilled(prepared(folder, "microgrid", SUMMER_DAYS), SUMMER_DAYS[:1], strategies, figures)


def audited(name: str, first: date, count: int, folder: Path) -> None:
    days = [first + timedelta(n) for n in range(count)]
    run = prepared(folder, name, days)
    backfilled(run, days, ("idle", "deterministic", "hull", "budget"))
    subprocess.run([sys.executable, SHARED / "tools/audit.py", run.root, "hull"], check=True)


PARTS = {
    "study": study,
    "settled": settled,
    "november": partial(audited, "fr-2015", date(2015, 11, 1), 30),
    "week": partial(audited, "nl-2024", date(2024, 7, 1), 7),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--folder", type=Path, help="keep the workspaces here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for part in arguments.parts or PARTS:
            print(f"\n{part}", flush=True)
            PARTS[part](arguments.folder or Path(temporary))
