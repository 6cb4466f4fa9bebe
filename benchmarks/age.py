"""Measures whether a daily run gets slower as the lake ages: `python benchmarks/age.py [YOUNG OLD]`.

One synthetic home has YOUNG or OLD settled days. In both lakes the next daily run ingests a day, settles it and bids,
in a new process, and the CPU seconds are compared. The last five days are lived through. To save time, the results of
the days before them are copies of the first of those, moved in time. Every day has its own file of readings.
"""

import argparse
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from flows.live import daily
from flows.runtime.runner import Runner
from storage.workspace import open_workspace

ZONE = "Europe/Amsterdam"
FIRST_LIVED_DAY = date(2025, 3, 3)
LIVED_DAYS = 5
TODAY = FIRST_LIVED_DAY + timedelta(LIVED_DAYS)
HISTORY_DAYS = 28
REPEATS = 3
SETTINGS = f"""
[site]
latitude = 52.1
longitude = 5.1
timezone = "{ZONE}"
step_minutes = 60
[market]
zone = "NL"
[operations]
workers = 1
[forecast]
load_model = "naive"
pv_model = "naive"
price_model = "last_week"
scenarios = 3
[planning]
strategy = "idle"
"""


def at(day: date, clock: str) -> pd.Timestamp:
    return pd.Timestamp(f"{day} {clock}", tz=ZONE)


def drop(root: Path, kind: str, first: date, days: int) -> None:
    """Put a file with some days' readings or prices in the inbox."""
    rng = np.random.default_rng(first.toordinal())
    start = pd.date_range(at(first, "00:00"), at(first + timedelta(days), "00:00"), freq="h", inclusive="left")
    rows = pd.DataFrame({"start": start, "end": start + pd.Timedelta(hours=1)})
    if kind == "meters":
        rows = rows.assign(home_id="h", load_kwh=rng.uniform(0.2, 1, len(rows)), pv_kwh=0.0)
    else:
        rows = rows.assign(price_eur_per_mwh=rng.uniform(20, 200, len(rows)))
    (root / "inbox" / kind).mkdir(parents=True, exist_ok=True)
    rows.to_csv(root / "inbox" / kind / f"{first}.csv", index=False)


def live_a_day(root: Path, today: date) -> None:
    drop(root, "meters", today - timedelta(1), 1)
    drop(root, "prices", today, 1)
    daily.run(Runner(), root, None, None, at(today, "10:00"))


def copy_results_back(root: Path, days: int) -> None:
    """Give each of so many days before the first lived one a copy of its results and its working state."""
    lake = open_workspace(root).lake
    slices = {table: lake.read(table, FIRST_LIVED_DAY, FIRST_LIVED_DAY, "live") for table in lake.tables()}
    arrays = list((lake.root / "_arrays").rglob(f"{FIRST_LIVED_DAY}.npz"))
    for days_before in range(1, days + 1):
        day = FIRST_LIVED_DAY - timedelta(days_before)
        for table, rows in slices.items():
            if len(rows):
                times = {name: rows[name] - timedelta(days_before) for name in rows.select_dtypes("datetimetz")}
                strategy = "idle" if "strategy" in rows else None
                lake.write(table, rows.assign(**times), day=day, mode="live", strategy=strategy)
        for path in arrays:
            shutil.copyfile(path, path.with_name(f"{day}.npz"))


def cpu_seconds_of_next_run(root: Path) -> float:
    """Run the next day, and put the lake back as it was."""
    saved = root.with_name(f"{root.name}-saved")
    shutil.copytree(root / "lake", saved)
    now = at(TODAY + timedelta(1), "10:00").isoformat()
    command = [str(Path(sys.executable).with_name("flexbid")), "-w", str(root), "run", "--no-prefect", "--now", now]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    assert output.count("Settled ") == 1, output
    shutil.rmtree(root / "lake")
    saved.rename(root / "lake")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def make(root: Path, settled: int) -> None:
    (root / "portfolio").mkdir(parents=True)
    (root / "flexbid.toml").write_text(SETTINGS)
    (root / "portfolio/homes.csv").write_text("home_id,import_limit_kw,export_limit_kw\nh,17,17\n")
    copied = settled - LIVED_DAYS
    first = FIRST_LIVED_DAY - timedelta(copied + HISTORY_DAYS)
    drop(root, "meters", first, HISTORY_DAYS - 2)
    drop(root, "prices", first, HISTORY_DAYS - 1 + copied)
    for number in range(HISTORY_DAYS - 2, HISTORY_DAYS - 2 + copied):
        drop(root, "meters", first + timedelta(number), 1)
    for number in range(-1, LIVED_DAYS):
        live_a_day(root, FIRST_LIVED_DAY + timedelta(number))
    copy_results_back(root, copied)
    live_a_day(root, TODAY)
    assert len(open_workspace(root).lake.days("evaluations", "live")) == settled
    drop(root, "meters", TODAY, 1)
    drop(root, "prices", TODAY + timedelta(1), 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ages", type=int, nargs="*", default=[5, 365], help="numbers of settled days")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the workspaces, and to find them again")
    arguments = parser.parse_args()
    os.fsync = lambda _: None  # Only for building the lakes. The measured runs are other processes.
    with tempfile.TemporaryDirectory() as scratch:
        roots = {age: (arguments.keep or Path(scratch)) / str(age) for age in arguments.ages}
        for age, root in roots.items():
            if not root.exists():
                make(root, age)
        rounds = [{age: cpu_seconds_of_next_run(root) for age, root in roots.items()} for _ in range(REPEATS)]
    seconds = {age: statistics.median(each[age] for each in rounds) for age in roots}
    for age, median in seconds.items():
        print(f"After {age} settled days: {median:.2f} CPU seconds, ratio {median / seconds[arguments.ages[0]]:.2f}")


if __name__ == "__main__":
    main()
