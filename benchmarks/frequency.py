"""Times the ingest of a year of synthetic frequency readings, one for each second, and prints its peak memory.

    python benchmarks/frequency.py [--days 365] [--format csv | parquet]

The CSV file has the layout of netztransparenz.de: a date, a local time and a decimal comma.
"""

import argparse
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

SETTINGS = '[site]\nlatitude = 52\nlongitude = 10\ntimezone = "Europe/Berlin"\nstep_minutes = 60\n'
HOMES = "home_id,import_limit_kw,export_limit_kw\nh01,17,17\n"
CLOCK = pa.array([f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}" for second in range(86_400)])


def daily_readings(days: int) -> Iterator[tuple[pd.DatetimeIndex, np.ndarray]]:
    """Yield each local day's times, and its frequencies in mHz."""
    rng = np.random.default_rng(0)
    midnights = pd.date_range("2025-01-01", periods=days + 1, tz="Europe/Berlin")
    for first, end in itertools.pairwise(midnights):
        starts = pd.date_range(first, end, freq="s", inclusive="left", unit="s")
        yield starts, 50_000 + rng.normal(0, 20, len(starts)).round().astype(int)


def write_csv(path: Path, days: int) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=";", quoting_style="none")
    with path.open("wb") as file:
        file.write(b"DATE;TIME;FREQUENCY_[HZ]\n")
        for starts, millihertz in daily_readings(days):
            table = {
                "date": pa.repeat(f"{starts[0]:%d.%m.%Y}", len(starts)),
                "time": CLOCK.take(starts.tz_localize(None).asi8 % 86_400),
                "hz": pc.binary_replace_slice(pa.array(millihertz).cast(pa.string()), 2, 2, ","),
            }
            pyarrow.csv.write_csv(pa.table(table), file, options)


def write_parquet(path: Path, days: int) -> None:
    schema = pa.schema({"start": pa.timestamp("us", "UTC"), "frequency_hz": pa.float64()})
    with pq.ParquetWriter(path, schema) as writer:
        for starts, millihertz in daily_readings(days):
            writer.write_table(pa.table({"start": starts, "frequency_hz": millihertz / 1000}).cast(schema))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--format", choices=["csv", "parquet"], default="csv")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "portfolio").mkdir()
        (root / "flexbid.toml").write_text(SETTINGS)
        (root / "portfolio/homes.csv").write_text(HOMES)
        path = root / f"frequency.{args.format}"
        (write_csv if args.format == "csv" else write_parquet)(path, args.days)
        began = time.perf_counter()
        command = "import sys; from flows.cli import main; sys.exit(main())"
        subprocess.run([sys.executable, "-c", command, "-w", root, "ingest", "frequency", path], check=True)
        seconds = time.perf_counter() - began
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        lake_bytes = sum(file.stat().st_size for file in (root / "lake").rglob("*.parquet"))
        print(
            f"File {path.stat().st_size / 1e6:,.0f} MB, lake {lake_bytes / 1e6:,.0f} MB, {seconds:.0f} s "
            f"({usage.ru_utime + usage.ru_stime:.0f} CPU s), peak memory {usage.ru_maxrss / 1e3:,.0f} MB"
        )


if __name__ == "__main__":
    main()
