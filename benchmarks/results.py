"""The strategies of a backfill side by side over a range of days, as a Markdown table. Nothing is written.

python benchmarks/results.py WORKSPACE FIRST LAST STRATEGY,STRATEGY,... [--against stochastic]
"""

import argparse
from datetime import date
from pathlib import Path

import numpy as np

from flows.report.comparison import HINDSIGHT, IDLE, Estimate, compare
from flows.report.imbalance import imbalance_by_hour, tail_mean_eur
from storage.workspace import open_workspace

HEADER = (
    "Strategy",
    "Total, EUR",
    "Saved a home, EUR",
    "Capture, %",
    "Points above {against}",
    "Imbalance, MWh",
    "Its cost, EUR",
    "In the worst 1 % of hours, mean EUR",
    "In the worst hour, EUR",
    "Wear, EUR",
    "Unserved, kWh",
)


def percent(estimate: Estimate) -> str:
    interval = "" if np.isnan(estimate.low) else f" ({100 * estimate.low:.1f} to {100 * estimate.high:.1f})"
    return f"{100 * estimate.value:.1f}{interval}" if estimate.value else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    parser.add_argument("strategies", type=lambda text: text.split(","))
    parser.add_argument("--against", default="stochastic")
    args = parser.parse_args()
    workspace = open_workspace(args.workspace)
    evaluations, steps = (
        workspace.lake.read(table, args.first, args.last, "backfill") for table in ("evaluations", "settlements")
    )
    names = list(dict.fromkeys([IDLE, HINDSIGHT, args.against, *args.strategies]))
    comparison = compare(evaluations, names, workspace.portfolio)
    if comparison is None or len(comparison.days) <= (args.last - args.first).days:
        parser.error(f"backfill {','.join(names)} over the whole range first")

    sums = comparison.sums(["total_eur", "aging_eur", "ev_aging_eur", "unserved_hot_water_kwh", "unserved_ev_kwh"])
    print("|", " | ".join(HEADER).format(against=f"`{args.against}`"), "|\n|---|" + "--:|" * (len(HEADER) - 1))
    for name in args.strategies:
        own = sums.loc[name]
        hours = imbalance_by_hour(steps[steps.strategy == name])
        cells = (
            f"{own.total_eur:.2f}",
            f"{comparison.saving_per_home_eur(name).value:.2f}",
            "100" if name == HINDSIGHT else percent(comparison.capture(name)),
            percent(comparison.capture(name, args.against)),
            f"{hours.volume_kwh.sum() / 1000:.1f}",
            f"{hours.cost_eur.sum():z.0f}",
            f"{tail_mean_eur(hours.cost_eur):z.2f}",
            f"{hours.cost_eur.max():z.2f}",
            f"{own.aging_eur + own.ev_aging_eur:.0f}",
            f"{own.unserved_hot_water_kwh + own.unserved_ev_kwh:.1f}",
        )
        print(f"| `{name}` |", " | ".join(cells).replace("-", "−"), "|")


if __name__ == "__main__":
    main()
