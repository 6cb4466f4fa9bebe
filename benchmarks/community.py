"""What energy sharing saves, what steering for it adds, and how close the fast path comes to the general model.

    python benchmarks/community.py WORKSPACE FIRST LAST [--general-days 2] [--general-homes 8] [--general-scenarios 2]

The workspace is copied, and all its homes become one community that does not trade. They pay 0.17 EUR/kWh and the
workspace's import fee, and earn 0.05. A shared kWh pays a fee of 0.03 instead. The rates are invented.

The days are backfilled without the community and with it. Then both solvers solve the bids of a few of them,
for some of the homes, since the general model is slow.
"""

import argparse
import shutil
import tempfile
import time
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

import flexbid
from flows.backtest.tuning import situation_on
from flows.runtime.context import RunContext
from optimization.problem import Stop
from optimization.solvers import fast, general
from optimization.split import select_homes
from optimization.strategies.formulation import formulate

RULE = "self-consumption"
STEERED = "stochastic"
SETTINGS = """
[retail.fixed]
import_eur_per_kwh = 0.17
export_eur_per_kwh = 0.05

[communities.street]
price_eur_per_kwh = 0.11
import_fee_eur_per_kwh = 0.03
"""


def prepare(source: Path, root: Path) -> None:
    """Copy a workspace without its lake, and stop it trading."""
    shutil.copytree(source, root, ignore=shutil.ignore_patterns("lake"), copy_function=shutil.copyfile)
    settings = (root / "flexbid.toml").read_text()
    if "[market]\n" not in settings:
        settings += "\n[market]\n"
    (root / "flexbid.toml").write_text(settings.replace("[market]\n", "[market]\ntrading = false\n") + SETTINGS)


def backfill(root: Path, first: date, last: date, community: str) -> pd.DataFrame:
    """Put all homes in this community, or in none, and return the sums of `evaluations` by strategy."""
    homes = pd.read_csv(root / "portfolio/homes.csv", dtype=str)
    homes.assign(retail="fixed", community=community).to_csv(root / "portfolio/homes.csv", index=False)
    return flexbid.Workspace(root).backfill(first, last, [RULE, STEERED]).groupby("strategy").sum(numeric_only=True)


def shareable_kwh(root: Path, strategy: str) -> float:
    """Return what the dynamic key would share of the stored flows: in each step the lesser of import and export."""
    flows = flexbid.Workspace(root).table("home_flows", strategy=strategy)
    imported = flows.flow_kwh.clip(lower=0).groupby(flows.start).sum()
    exported = (-flows.flow_kwh).clip(lower=0).groupby(flows.start).sum()
    return float(np.minimum(imported, exported).sum())


def print_money(root: Path, first: date, last: date) -> None:
    alone = backfill(root, first, last, community="")
    incidental_kwh = shareable_kwh(root, STEERED)
    together = backfill(root, first, last, community="street")
    saved_eur_per_kwh = together.sharing_saved_eur[RULE] / together.shared_kwh[RULE]
    incidental_eur = alone.total_eur[STEERED] - saved_eur_per_kwh * incidental_kwh

    rows = (
        ("No community", "their own rule", 0.0, alone.total_eur[RULE]),
        ("No community", "steered", 0.0, alone.total_eur[STEERED]),
        ("Community", "their own rule", together.shared_kwh[RULE], together.total_eur[RULE]),
        ("Community", "steered for each home alone", incidental_kwh, incidental_eur),
        ("Community", "steered for the community", together.shared_kwh[STEERED], together.total_eur[STEERED]),
    )
    print("| Billed as | Batteries | Shared, kWh | Cost, EUR | Saved, EUR |\n|---|---|--:|--:|--:|")
    for billing, control, shared_kwh, cost_eur in rows:
        print(f"| {billing} | {control} | {shared_kwh:.0f} | {cost_eur:.2f} | {alone.total_eur[RULE] - cost_eur:.2f} |")
    gap = flexbid.Workspace(root).table("decisions", strategy=STEERED).gap
    print(f"\nThe proven gap of the community's plans: {gap.mean():.2%} on average, {gap.max():.2%} at most.\n")


def print_solvers(root: Path, days: list[date], homes: int, scenarios: int) -> None:
    """Compare the plans' costs, as a share of the value of flexibility, and the CPU time."""
    fast.warm_up()
    print("| Day | Fast path, EUR | General model, EUR | Difference | Proven gap | Time of the general model |")
    print("|---|--:|--:|--:|--:|--:|")
    for day in days:
        situation = situation_on(RunContext(root, "backfill"), day, STEERED)
        count = len(situation.fleet.homes)
        fleet = select_homes(situation.fleet, np.arange(count) % max(count // homes, 1) == 0)
        situation = replace(situation, fleet=fleet, start=situation.start.of(fleet))
        problem = formulate(situation, situation.outlook.scenarios("joint", scenarios))
        began = time.process_time()
        quick = fast.solve(problem, Stop())
        switched = time.process_time()
        exact = general.solve(problem)
        ratio = (time.process_time() - switched) / (switched - began)
        difference = (quick.cost_eur - exact.cost_eur) / (exact.idle_eur - exact.cost_eur)
        cells = f"{quick.cost_eur:.2f} | {exact.cost_eur:.2f} | {difference:+.2%} | {quick.gap:.2%} | {ratio:.0f} ×"
        print(f"| {day} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    parser.add_argument("--general-days", type=int, default=2, help="spread evenly over the period")
    parser.add_argument("--general-scenarios", type=int, default=2)
    parser.add_argument("--general-homes", type=int, default=8, help="about so many, spread evenly over the list")
    args = parser.parse_args()
    days = pd.date_range(args.first, args.last, periods=args.general_days).date.tolist()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder) / "community"
        prepare(args.workspace, root)
        print_money(root, args.first, args.last)
        print_solvers(root, days, args.general_homes, args.general_scenarios)


if __name__ == "__main__":
    main()
