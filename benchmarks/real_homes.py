"""The bid for synthetic homes with charges and heat pumps, beside that for the same homes without.

    python benchmarks/real_homes.py FOLDER [--homes 10000]

Quarter hours, 20 scenarios, four weeks of history. In the real homes, all pay fees and VAT, a third by the time of day
and a third with a monthly peak, and 40 % have a heat pump. Times are CPU seconds from the stored forecast to the bid.
Workspaces are kept in FOLDER and used again.
"""

import argparse
import time
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from flows.backtest.tuning import situation_on
from flows.day.strategy import resolve_strategy
from flows.inputs.forecast import forecast_day
from flows.runtime.context import RunContext
from flows.synthetic import write_workspace
from optimization.solvers.fast import warm_up
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace

FIRST_DAY, DAYS = date(2026, 2, 1), 29
DAY = FIRST_DAY + timedelta(DAYS)
PEAK = "\n[charges.peak]\nimport_fee_eur_per_kwh = 0.1\nvat = 0.06\npeak_eur_per_kw_month = 4.4\npeak_floor_kw = 2.5\n"


def prepare(root: Path, homes: int, real: bool) -> RunContext:
    if not root.exists():
        extras = {"charges": True, "heat_pump_share": 0.4} if real else {}
        write_workspace(root, homes=homes, step_minutes=15, first_day=FIRST_DAY, days=DAYS, **extras)
        if real:
            table = pd.read_csv(root / "portfolio/homes.csv")
            table.loc[table.index[table.charges == "flat"][::2], "charges"] = "peak"
            table.to_csv(root / "portfolio/homes.csv", index=False)
            (root / "flexbid.toml").write_text((root / "flexbid.toml").read_text() + PEAK)
    ingest_inbox(open_workspace(root))
    forecast_day(run := RunContext(root, "backfill"), DAY)
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--homes", type=int, default=10_000)
    args = parser.parse_args()
    warm_up()
    print("| Homes | CPU seconds | Ratio | Rounds | Proven gap |\n|---|--:|--:|--:|--:|")
    first = None
    for name in ("plain", "real"):
        run = prepare(args.folder.absolute() / f"{name}-{args.homes}", args.homes, name == "real")
        situation = situation_on(run, DAY, "stochastic")
        began = time.process_time()
        figures = resolve_strategy(run.open_workspace(), "stochastic").strategy.bid(situation).figures
        seconds = time.process_time() - began
        first = first or seconds
        print(
            f"| {name} | {seconds:.1f} | {seconds / first:.1f} | {figures['rounds']} | {figures['gap']:.2%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
