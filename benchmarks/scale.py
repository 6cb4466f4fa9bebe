"""A live day on synthetic portfolios at 15 minutes, with four weeks of history: its bid, its plan and its settlement.

    python benchmarks/scale.py FOLDER [--homes 1000 10000] [--shard-gb 1 100] [--beside CHECKOUT]

The data is kept in FOLDER and used again. Each run starts from a copy with no fitted model and no earlier result.
`--beside` takes the same steps with another checkout of flexbid, at the first size. Ratios are to the first run.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parents[1]
DAY, HISTORY_DAYS = date(2026, 5, 3), 30
EVE = DAY - timedelta(1)


@dataclass(frozen=True)
class Use:
    seconds: float
    cpu_seconds: float
    peak_gb: float
    output: str = ""


def measured(checkout: Path, code: str, *arguments: object) -> Use:
    """Of one Python process."""
    command = [sys.executable, "-P", "-c", code, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        child = subprocess.Popen(command, stdout=output, env=os.environ | {"PYTHONPATH": str(checkout)})
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        output.seek(0)
        if status:
            raise SystemExit(f"{command} failed\n{output.read()}")
        return Use(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6, output.read())


def flexbid(checkout: Path, root: Path, *arguments: object) -> Use:
    return measured(checkout, "import sys; from flows.cli import main; sys.exit(main())", "-w", root, *arguments)


def copy_workspace(source: Path, target: Path) -> Path:
    """Copy a workspace, with hard links for its Parquet files, which flexbid never changes in place."""

    def link_or_copy(file: str, copy: str) -> None:
        (os.link if file.endswith(".parquet") else shutil.copy2)(file, copy)

    return shutil.copytree(source, target, copy_function=link_or_copy)


def prepared(checkout: Path, folder: Path, homes: int, settings: str) -> Path:
    """Every checkout gets the same files, and ingests them itself."""
    data, ingested, root = folder / f"homes-{homes}", folder / f"homes-{homes}-{checkout.name}", folder / "run"
    if not data.exists():
        first = DAY - timedelta(HISTORY_DAYS)
        arguments = f"{str(data)!r}, homes={homes}, step_minutes=15, first_day={first!r}, days={HISTORY_DAYS + 2}"
        measured(HERE, f"import datetime; from flows.synthetic import write_workspace; write_workspace({arguments})")
    shutil.rmtree(root, ignore_errors=True)
    if not ingested.exists():
        flexbid(checkout, copy_workspace(data, root), "ingest")
        root.rename(ingested)
    copy_workspace(ingested, root)
    with (root / "flexbid.toml").open("a", encoding="utf-8") as file:
        file.write(settings)
    flexbid(checkout, root, "ingest")
    return root


def one_bid(checkout: Path, root: Path, options: list[str]) -> tuple[Use, pd.Series]:
    """Time the day's `run`, and return its row of `decisions` too."""
    bid = flexbid(checkout, root, "run", "--day", DAY, *options, "--now", f"{EVE}T10:00")
    return bid, pd.read_parquet(root / "lake/decisions").iloc[0]


def one_day(checkout: Path, root: Path, options: list[str]) -> tuple[Use, Use, Use, pd.Series]:
    """The settlement is that of a later run, which leaves the day's bid as it stands."""
    day = ["--day", str(DAY), *options]
    bid, decision = one_bid(checkout, root, options)
    plan = flexbid(checkout, root, "plan", *day, "--now", f"{EVE}T14:00")
    return bid, plan, flexbid(checkout, root, "run", *day, "--now", f"{DAY + timedelta(1)}T10:00"), decision


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--homes", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--shard-gb", type=float, nargs="+", default=[1.0])
    parser.add_argument("--cluster", help="the address of a Dask scheduler, whose workers' use is not counted")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--no-prefect", action="store_true")
    args = parser.parse_args()
    cluster = f'[operations]\ncluster = "{args.cluster}"\n' if args.cluster else ""
    cases = [(args.beside.absolute(), args.homes[0], "")] if args.beside else []
    cases += [
        (HERE, homes, f"\n[planning]\nshard_gb = {gb}\n{cluster}") for homes in args.homes for gb in args.shard_gb
    ]
    for checkout in {case[0] for case in cases}:
        measured(checkout, "from optimization.solvers.fast import warm_up; warm_up()")

    columns = (
        "Code | Homes | Shards | Run, s | CPU s | Ratio | GB | Gap | Fallback | Plan, CPU s | GB | Settle, CPU s | GB"
    )
    print(f"| {columns} |\n{'|---' * (columns.count('|') + 1)}|")
    first = None
    for checkout, homes, settings in cases:
        root = prepared(checkout, args.folder.absolute(), homes, settings)
        bid, *later, decision = one_day(checkout, root, ["--no-prefect"] * args.no_prefect)
        first = first or bid
        print(
            f"| {checkout.name} | {homes:,} | {decision.get('shards', 1)} | {bid.seconds:.0f} | {bid.cpu_seconds:.0f} "
            f"| {bid.seconds / first.seconds:.2f} | {bid.peak_gb:.2f} | {decision.gap:.2%} "
            f"| {decision.fallback or 'none'} |",
            *(f"{use.cpu_seconds:.0f} | {use.peak_gb:.2f} |" for use in later),
            flush=True,
        )


if __name__ == "__main__":
    main()
