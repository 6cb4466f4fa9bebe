"""Time and memory to ingest a month of quarter hours from one file, as the number of metering points grows tenfold.

    python benchmarks/ingest.py [--points 1000] [--days 31]

The readings are synthetic. Each ingest runs in a new process, whose imports are not timed. It fails unless the lake
then holds the file's energy, the larger file takes under 2 GB for each 1,000 points, and its time is at most twelve
times the smaller one's.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from storage import limits
from storage.errors import InputError
from storage.ingest import ingest
from storage.known import known_at
from storage.workspace import open_workspace

ZONE = "Europe/Berlin"
FIRST = pd.Timestamp("2025-10-01", tz=ZONE)  # The month has the day with 25 hours.
SETTINGS = f'[site]\nlatitude = 52.5\nlongitude = 13.4\ntimezone = "{ZONE}"\nstep_minutes = 15\n'


def point(number: int) -> str:
    return str(50_000_000_000 + number)


def watt_hours(number: int, edges: pd.DatetimeIndex) -> np.ndarray:
    return np.random.default_rng(number).integers(10, 2000, len(edges) - 1)


def mscons(points: int, edges: pd.DatetimeIndex) -> Iterator[str]:
    stamps = edges.tz_convert("UTC").strftime("%Y%m%d%H%M?+00:303'")
    times = [f"DTM+163:{start}DTM+164:{end}" for start, end in pairwise(stamps)]
    yield "UNA:+.? 'UNB+UNOC:3+9900000000001:500+9900000000002:500+251101:0600+R++TL'"
    for number in range(points):
        yield f"UNH+{number}+MSCONS:D:04B:UN:2.4c'BGM+7+R+9'LOC+172+{point(number)}'LIN+1'PIA+5+1-1?:1.29.0:SRW'"
        values = zip(watt_hours(number, edges).tolist(), times, strict=True)
        yield "".join(f"QTY+220:{wh / 1000}:KWH'{both}" for wh, both in values)
        yield f"UNT+{3 * len(times) + 6}+{number}'"
    yield f"UNZ+{points}+R'"


def csv(points: int, edges: pd.DatetimeIndex) -> Iterator[str]:
    """As a grid operator's portal writes it: local times and decimal commas."""
    starts = edges[:-1].strftime("%d.%m.%Y %H:%M").tolist()
    yield "Marktlokation;Von;Verbrauch (kWh);Status\n"
    for number in range(points):
        values = zip(starts, watt_hours(number, edges).tolist(), strict=True)
        yield "".join(f"{point(number)};{start};{wh // 1000},{wh % 1000:03};Wahrer Wert\n" for start, wh in values)


def write_workspace(root: Path, points: int) -> None:
    (root / "portfolio").mkdir(parents=True)
    (root / "flexbid.toml").write_text(SETTINGS)
    homes = pd.DataFrame({"home_id": [f"h{number}" for number in range(points)]})
    homes.assign(import_limit_kw=17, export_limit_kw=17).to_csv(root / "portfolio/homes.csv", index=False)
    homes.assign(metering_point=[point(number) for number in range(points)]).to_csv(
        root / "portfolio/metering_points.csv", index=False
    )


def measure(root: Path, end: pd.Timestamp) -> tuple[float, float, float]:
    """CPU seconds, peak GB, and the kWh that are then stored."""
    workspace, before = open_workspace(root), time.process_time()
    ingest(workspace, "meters", root / "readings", date_order="dmy")
    seconds, peak = time.process_time() - before, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gb = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return seconds, peak_gb, float(known_at(workspace, None, FIRST, end).totals.load_kwh.sum())


def seconds_to_refuse(root: Path) -> float:
    with (root / "huge").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    workspace, before = open_workspace(root), time.process_time()
    try:
        ingest(workspace, "meters", root / "huge")
    except InputError:
        return time.process_time() - before
    raise SystemExit("A file past the limit was taken.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--days", type=int, default=31)
    arguments = parser.parse_args()
    edges, passed = pd.date_range(FIRST, FIRST + pd.DateOffset(days=arguments.days), freq="15min"), True
    for write in (mscons, csv):
        times = []
        for points in (arguments.points // 10, arguments.points):
            with tempfile.TemporaryDirectory() as folder:
                write_workspace(root := Path(folder), points)
                with (root / "readings").open("w") as file:
                    file.writelines(write(points, edges))
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    seconds, peak_gb, stored_kwh = fresh.submit(measure, root, edges[-1]).result()
                megabytes, refusal = (root / "readings").stat().st_size / 1e6, seconds_to_refuse(root)
            written_kwh = sum(watt_hours(number, edges).sum() for number in range(points)) / 1000
            print(f"{write.__name__}, {points:,} points, {megabytes:,.0f} MB: {seconds:.1f} CPU s, {peak_gb:.2f} GB")
            passed &= abs(stored_kwh - written_kwh) < 0.001 and peak_gb < 2 * max(points / 1000, 1)
            times.append(seconds)
        print(f"{write.__name__}: ten times the points take {times[1] / times[0]:.1f} times as long", flush=True)
        passed &= times[1] <= 12 * times[0]
    print(f"A file past the limit of {limits.FILE_BYTES / 2**30:g} GiB is refused in {refusal:.2f} CPU s")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
