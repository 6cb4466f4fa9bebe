"""A backfill's day with FCR, beside the same day without, for synthetic homes that pay fees.

    python benchmarks/reserves.py FOLDER [--homes 56 10000] [--days N]

Times are the CPU seconds of each day's replay: its offers, bid, plans, delivery and settlement, and the forecast at the
reserve gate. The day-ahead forecast is left out, since both share it, and so is a first day that loads the libraries.
It fails if FCR takes more than three times as long, or if an offer or a bid did not prove a gap of 1 %.
"""

import argparse
import shutil
import sys
import time
from datetime import date, timedelta
from pathlib import Path

from flows.backtest.replay import replay_day
from flows.examples.reserves import write_reserve_inputs
from flows.inputs.forecast import forecast_day
from flows.runtime.context import RunContext
from flows.synthetic import write_workspace
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

FIRST_DAY = date(2025, 5, 13)
HISTORY_DAYS = 22
MAX_RATIO = 3.0
MAX_GAP = 0.01
LARGE_PORTFOLIO = 1000


def prepare(root: Path, homes: int, days: list[date]) -> RunContext:
    """Write and ingest a new workspace, and forecast its days."""
    shutil.rmtree(root, ignore_errors=True)
    first = FIRST_DAY - timedelta(HISTORY_DAYS)
    length = HISTORY_DAYS + len(days) + 1
    write_workspace(root, homes=homes, first_day=first, days=length, charges=True)
    write_reserve_inputs(root, first, length)
    with (root / "flexbid.toml").open("a", encoding="utf-8") as settings:
        settings.write('\n[strategies.fcr]\nreserves = ["fcr"]\n')
    ingest_inbox(open_workspace(root))
    context = RunContext(root, "backfill")
    for day in days:
        forecast_day(context, day)
    return context


def seconds_per_day(context: RunContext, days: list[date], strategy: str) -> float:
    started = time.process_time()
    for day in days:
        replay_day(context, day, strategy)
    return (time.process_time() - started) / len(days)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--homes", type=int, nargs="+", default=[56, 10_000])
    parser.add_argument("--days", type=int, help="default: 7, or 1 for a large portfolio")
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    seconds_per_day(prepare(folder / "reserves-warm-up", 4, [FIRST_DAY]), [FIRST_DAY], "fcr")

    print("| Homes | Days | Without, CPU s per day | With FCR | Ratio | Largest gap | Not held |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    has_passed = True
    for homes in arguments.homes:
        count = arguments.days or (1 if homes >= LARGE_PORTFOLIO else 7)
        days = [FIRST_DAY + timedelta(number) for number in range(count)]
        context = prepare(folder / f"reserves-{homes}", homes, days)
        without = seconds_per_day(context, days, "stochastic")
        with_fcr = seconds_per_day(context, days, "fcr")

        lake = context.open_workspace().lake
        gap = max(
            lake.read(name, days[0], days[-1], "backfill").gap.max() for name in ("decisions", "reserve_decisions")
        )
        results = lake.read("evaluations", days[0], days[-1], "backfill")
        missing = results.reserve_missing_kw_h.sum() / results.reserve_awarded_kw_h.sum()
        ratio = with_fcr / without
        print(f"| {homes:,} | {count} | {without:.2f} | {with_fcr:.2f} | {ratio:.2f} | {gap:.2%} | {missing:.3%} |")
        has_passed &= bool(ratio <= MAX_RATIO and gap <= MAX_GAP)
    sys.exit(0 if has_passed else "FCR took too long, or a gap was not proven.")


if __name__ == "__main__":
    main()
