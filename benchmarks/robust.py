"""Rerun the comparisons of Correa-Florez et al. (2018) and Tavares (2021) with `robust`.

    python benchmarks/robust.py [defaults november week speed tune study efficiency aging building] [--folder DIR]

The data is read from the folder in FLEXBID_SHARED. See docs/robust.md for its publishers and the results.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from flows.backtest.tuning import over_days, situation_on
from flows.cli import main as command
from flows.examples.catalog import write_example
from flows.inputs.forecast import forecast_day
from flows.runtime.context import RunContext
from optimization.strategies.interface import Situation
from optimization.strategies.registry import built_in
from optimization.strategies.studies.robust.tuning import sample_days, solve_with, trial_eur
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

SHARED = Path(os.environ.get("FLEXBID_SHARED", Path(__file__).resolve().parents[2] / "shared"))
STUDY_DAYS = [date(2015, 11, day) for day in (5, 15, 27)]
ONE_PROCESS = "\n[operations]\nworkers = 1\n"
STUDY = """
[strategies.study]
base = "robust"
models = { load_kwh = "spline", pv_kwh = "kernel", price_eur_per_mwh = "last_week" }
robust = { form = "one-sided", quantiles = "summed", aging = "charge-start", price_deviation = 0.1 }
"""
BUILDING = """
[strategies.c]
base = "robust"
models = { pv_kwh = "network" }
robust = { pv_deviation = 0.2, net_load_budget = 1 }

[strategies.b]
base = "robust"
battery_scale = 0
models = { pv_kwh = "network" }
robust = { pv_deviation = 0.2, net_load_budget = 1 }
"""
NONE = {"price_budget_hours": 0, "net_load_budget": 0, "hot_water_budget": 0, "form": "two-sided"}
FULL = {"price_budget_hours": 24, "net_load_budget": 1, "hot_water_budget": 1}
HALF = {name: budget / 2 for name, budget in FULL.items()}


def workspace(folder: Path, name: str) -> Path:
    root = folder / name
    if not root.exists():
        if name == "building":
            root.mkdir(parents=True)
            write_example(name, root)
        else:
            shutil.copytree(SHARED / "data/workspaces" / name, root, copy_function=shutil.copyfile)
            for inner in (root, *root.rglob("*/")):
                inner.chmod(0o755)
        with (root / "flexbid.toml").open("a") as settings:
            settings.write(ONE_PROCESS + (BUILDING if name == "building" else STUDY))
    return root


def flexbid(root: Path, *arguments: object) -> None:
    if status := command(["-w", str(root), *map(str, arguments)]):
        sys.exit(status)


def situation(root: Path, day: date, strategy: str) -> Situation:
    ingest_inbox(open_workspace(root))
    forecast_day(RunContext(root, "backfill"), day)
    return situation_on(RunContext(root, "backfill"), day, strategy)


def tuned(root: Path, first: object, last: object, strategy: str, *grid: str) -> pd.DataFrame:
    """Each triple's mean and deviation as shares of the deterministic plan's."""
    flexbid(root, "tune", first, last, "--strategy", strategy, *grid)
    days = (date.fromisoformat(str(day)) for day in (first, last))
    table = over_days(open_workspace(root).lake.read("tuning", *days, "backfill", strategy))
    measures = table.set_index(list(FULL))[["mean_eur", "deviation_eur"]]
    plain = table["deterministic"].to_numpy()
    return (measures[~plain] / measures[plain].iloc[0].abs()).set_axis(["mean", "deviation"], axis=1)


def defaults(folder: Path) -> None:
    """On days before those that are reported."""
    grid = "--price", "0,6,24", "--net-load", "0,0.4,0.8", "--hot-water", "0,0.2"
    print(tuned(workspace(folder, "fr-2015"), "2015-10-06", "2015-10-07", "robust", *grid).round(3).to_string())


def november(folder: Path) -> None:
    _backfill(workspace(folder, "fr-2015"), "2015-11-01", "2015-11-30")


def week(folder: Path) -> None:
    _backfill(workspace(folder, "nl-2024"), "2024-05-06", "2024-05-12")


def _backfill(root: Path, *days: str) -> None:
    flexbid(root, "backfill", *days, "--strategy", "deterministic,robust", "--no-prefect")
    flexbid(root, "coverage", *days, "--strategy", "robust")
    lake = open_workspace(root).lake
    print(lake.read("evaluations").groupby("strategy")["total_eur"].agg(["sum", "std"]).round(2))
    print(lake.read("decisions", strategy="robust")[["gap", "interval_index"]].describe().round(3))
    subprocess.run([sys.executable, SHARED / "tools/audit.py", root, "robust"], check=True)


def speed(folder: Path) -> None:
    """CPU time of a whole bid, from the outlook to the checked plan."""
    days = [situation(workspace(folder, "fr-2015"), day, "robust") for day in STUDY_DAYS]
    cases = {
        "deterministic, general model": (
            "deterministic",
            {"solver": "general", "curve_steps": 0, "scenarios": "median"},
        ),
        "robust, default budgets": ("robust", {}),
        "robust, half budgets": ("robust", {"method": HALF}),
        "robust, half budgets, charge-start": ("robust", {"method": HALF | {"aging": "charge-start"}}),
    }
    built_in("robust").bid(days[0])
    for label, (name, options) in cases.items():
        started = time.process_time()
        gaps = [
            built_in(name).bid(replace(day, options=replace(day.options, **options))).figures["gap"] for day in days
        ]
        print(f"{label}: {(time.process_time() - started) / len(days):.2f} s, gap at most {max(gaps):.1%}")


def tune(folder: Path) -> None:
    root = workspace(folder, "fr-2015")
    situation(root, STUDY_DAYS[0], "robust")
    started, cpu = time.monotonic(), time.process_time()
    shares = tuned(root, STUDY_DAYS[0], STUDY_DAYS[0], "robust")
    print(f"{len(shares)} triples: {time.process_time() - cpu:.0f} s of CPU, {time.monotonic() - started:.0f} s")
    _print_best(shares)


def study(folder: Path) -> None:
    for day in STUDY_DAYS[::2]:
        grid = "--price", "0,12,24", "--net-load", "0,0.2,0.4", "--hot-water", "0,0.2,0.8"
        _print_best(tuned(workspace(folder, "fr-2015"), day, day, "study", *grid))


def _print_best(shares: pd.DataFrame) -> None:
    print(shares.loc[shares.idxmin()].round(3).to_string())
    print(f"Both lower in {(shares < 1 - 1e-6).all(axis=1).sum()} of {len(shares)} triples.")


def efficiency(folder: Path) -> None:
    """The planned cost of the horizon, as the mean of the study's three days."""
    days = [situation(workspace(folder, "fr-2015"), day, "study") for day in STUDY_DAYS]
    for label, budgets in (("deterministic", NONE), ("robust", FULL)):
        costs = {}
        for share in (1.0, 0.95, 0.8):
            devices = days[0].fleet.devices
            each = np.where(devices.roles.cycling, share, devices.charge_efficiency)
            packs = replace(devices, charge_efficiency=each, discharge_efficiency=each)
            altered = [replace(day, fleet=replace(day.fleet, devices=packs)) for day in days]
            costs[share] = np.mean([solve_with(day, **budgets)[1].worst.cost_eur for day in altered])
        print(label, {share: f"{eur:.2f} EUR, {eur / costs[1] - 1:+.1%}" for share, eur in costs.items()})


def aging(folder: Path) -> None:
    """Mean costs of 1,000 draws. Whatever the plan believes, wear is paid by rainflow."""
    day = situation(workspace(folder, "fr-2015"), STUDY_DAYS[1], "study")
    draws = sample_days(day, 1000)
    blind = replace(day, options=replace(day.options, aging_in_plan=False))
    for label, seen, wear in (
        ("none", blind, "rainflow"),
        ("charge-start", day, "charge-start"),
        ("rainflow", day, "rainflow"),
    ):
        problem, solution = solve_with(seen, **HALF, aging=wear)
        believed = replace(draws, days=draws.days.with_stores(cycling=problem.central.stores.cycling))
        real, naive = (trial_eur(each, problem, solution.schedule).mean() for each in (draws, believed))
        print(f"aging in the plan: {label}: {real:.2f} EUR" + f", of which wear {real - naive:.2f}" * (seen is blind))


def building(folder: Path) -> None:
    """Synthetic data. The worst-case cost of a weekday's horizon by budget, and a few settled days."""
    root, first, last = workspace(folder, "building"), date(2019, 4, 9), date(2019, 4, 10)
    for case in ("b", "c"):
        day = situation(root, first, case)
        costs = [solve_with(day, net_load_budget=k / 4)[1].worst.cost_eur for k in range(5)]
        print(case, [f"{eur:.2f}" for eur in costs], f"{costs[-1] / costs[0] - 1:+.1%}", flush=True)
    flexbid(root, "backfill", first, last, "--strategy", "idle,b,c", "--no-prefect")
    flexbid(root, "coverage", "--strategy", "c")


def main() -> None:
    every = defaults, november, week, speed, tune, study, efficiency, aging, building
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--folder", type=Path, help="keep the workspaces here, so that a rerun skips what is done")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts or parts:
            print(f"\n== {name}", flush=True)
            parts[name]((arguments.folder or Path(scratch)).resolve())


if __name__ == "__main__":
    main()
