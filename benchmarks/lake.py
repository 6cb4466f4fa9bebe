"""Times ingest and the view at gate closure on synthetic data, beside plain pandas on the same files.

    python benchmarks/lake.py [--homes 10000] [--days 90] [--folder DIR]

Times are CPU seconds. The daily case is measured in a fresh process, so nothing is cached and the peak is its own.
"""

import argparse
import multiprocessing
import resource
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from storage.calendar import day_start, day_starts
from storage.ingest import ingest_inbox, ingest_table
from storage.known import known_at, readings
from storage.markets import markets_of
from storage.workspace import OpenedWorkspace, open_workspace

FIRST_DAY = date(2025, 1, 1)
QUANTITIES = ["load_kwh", "pv_kwh", "hot_water_kwh"]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


def make_workspace(root: Path, homes: int, step_minutes: int) -> OpenedWorkspace:
    (root / "portfolio").mkdir(parents=True)
    (root / "inbox/meters").mkdir(parents=True)
    site = f'latitude = 52\nlongitude = 5\ntimezone = "Europe/Amsterdam"\nstep_minutes = {step_minutes}\n'
    (root / "flexbid.toml").write_text(f"[site]\n{site}")
    ids = [f"h{number:05}" for number in range(homes)]
    table = pd.DataFrame({"home_id": ids, "import_limit_kw": 17, "export_limit_kw": 17, "pv_kwp": 5})
    table.to_csv(root / "portfolio/homes.csv", index=False)
    return open_workspace(root)


def meter_rows(workspace: OpenedWorkspace, day: date, days: int = 1) -> pd.DataFrame:
    """Random readings to the watt-hour, one in a thousand of them missing."""
    starts, ids = day_starts(workspace.settings.site, day, days), workspace.portfolio.homes.home_id
    random, count = np.random.default_rng(day.toordinal()), len(starts) * len(ids)
    home_id = pd.Categorical.from_codes(np.tile(np.arange(len(ids)), len(starts)), ids)
    rows = pd.DataFrame({"start": starts.repeat(len(ids)), "home_id": home_id})
    rows[QUANTITIES] = random.gamma(2, 0.05, (count, 3)).round(3)
    return rows[random.random(count) > 0.001]


def view(root: Path, day: date, days: int) -> list[pd.DataFrame]:
    workspace = open_workspace(root)
    site = workspace.settings.site
    known = known_at(
        workspace,
        markets_of(workspace.settings).main.gate_closure(day),
        day_start(site, day - timedelta(days + 1)),
        day_start(site, day),
    )
    return [getattr(known, name) for name in QUANTITIES]


def view_with_pandas(root: Path, day: date, days: int) -> list[pd.DataFrame]:
    """Reads only the files in the window and pivots. It is spared revisions and changes of step."""
    site = open_workspace(root).settings.site
    first, end = day_start(site, day - timedelta(days + 1)), day_start(site, day - timedelta(1))
    files = [
        path for path in (root / "lake/inputs/meters").glob("*.parquet") if f"{first:%F}" <= path.stem <= f"{end:%F}"
    ]
    rows = pd.read_parquet(sorted(files), columns=["start", "home_id", *QUANTITIES])
    table = rows[(rows.start >= first) & (rows.start < end)].pivot(index="start", columns="home_id")
    return [table[name] for name in QUANTITIES]


def compare(label: str, own: Callable[[date], Any], baseline: Callable[[date], Any], days: list[date]) -> None:
    seconds = []
    for day in days:
        (own_seconds, frames), (baseline_seconds, expected) = timed(partial(own, day)), timed(partial(baseline, day))
        np.testing.assert_allclose(np.nansum(frames[0], dtype=float), np.nansum(expected[0]), rtol=1e-6)
        seconds.append((own_seconds, baseline_seconds))
    mine, plain = (statistics.median(column) for column in zip(*seconds, strict=True))
    print(f"{label}: {mine:.3f} s; plain pandas {plain:.3f} s, {plain / mine:.1f} times as long", flush=True)


def backfill_case(root: Path) -> None:
    workspace = make_workspace(root, 25, 60)
    ingest_table(workspace, "meters", meter_rows(workspace, FIRST_DAY, 380), "synthetic")
    starts = day_starts(workspace.settings.site, FIRST_DAY - timedelta(730), 1115)
    prices = pd.DataFrame({"start": starts, "price_eur_per_mwh": np.random.default_rng(0).normal(80, 30, len(starts))})
    ingest_table(workspace, "prices", prices, "synthetic")

    def with_prices(day: date) -> list[pd.DataFrame]:
        closure = markets_of(workspace.settings).main.gate_closure(day)
        known = known_at(workspace, closure, closure - timedelta(1095), closure + timedelta(1))
        return [*view(root, day, 365), known.prices]

    days = [FIRST_DAY + timedelta(367 + number) for number in range(10)]
    print(f"25 homes, a year of meters and 3 of prices, first view: {timed(lambda: with_prices(days[0]))[0]:.2f} s")
    compare("The same on each later day", with_prices, lambda day: view_with_pandas(root, day, 365), days[1:])


def daily_case(root: Path, new_day: date, days: int) -> None:
    workspace = open_workspace(root)
    label, starts = f"{len(workspace.portfolio.homes):,} homes", day_starts(workspace.settings.site, new_day)
    print(f"{label}, ingest of a new day: {timed(lambda: ingest_inbox(workspace))[0]:.2f} s")
    print(f"{label}, ingest with nothing new: {timed(lambda: ingest_inbox(workspace))[0]:.3f} s")
    print(f"{label}, view of {days} days: {timed(lambda: view(root, new_day + timedelta(2), days))[0]:.1f} s")
    print(f"{label}, a day's filled readings: {timed(lambda: readings(workspace, starts, None))[0]:.2f} s")
    print(f"{label}, peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB", flush=True)


def week_case(root: Path, day: date) -> None:
    compare("A first view of 7 days", partial(view, root, days=7), partial(view_with_pandas, root, days=7), [day])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=10_000)
    parser.add_argument("--days", type=int, default=90)
    parser.add_argument("--folder", type=Path, help="where to put the temporary workspaces")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        backfill_case(Path(folder) / "small")
        workspace = make_workspace(Path(folder) / "large", arguments.homes, 15)
        for number in range(arguments.days):
            ingest_table(workspace, "meters", meter_rows(workspace, FIRST_DAY + timedelta(number)), "synthetic")
        new_day = FIRST_DAY + timedelta(arguments.days)
        meter_rows(workspace, new_day).to_parquet(workspace.root / "inbox/meters/new.parquet", index=False)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
            fresh.submit(daily_case, workspace.root, new_day, arguments.days).result()
            fresh.submit(week_case, workspace.root, new_day + timedelta(2)).result()


if __name__ == "__main__":
    main()
