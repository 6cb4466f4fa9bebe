"""What a battery earns in each market on de-street, and what is left after costs that the defaults leave out.

    python benchmarks/battery_income.py FOLDER

It backfills copies of the reference workspace in FOLDER, and resumes if they are there. It needs about 20 CPU minutes.
Each saving is over `self-consumption` in the same copy, so a running loss is on both sides.
"""

import argparse
import subprocess
import sys
from datetime import date
from pathlib import Path

import pandas as pd
from beside import copy_reference

from flows.report.comparison import SELF_CONSUMPTION, compare
from storage.workspace import open_workspace

FIRST_DAY = date(2024, 4, 1)
LAST_DAY = date(2024, 6, 29)
PROVIDER_SHARE = 0.2
RUNNING_LOSS_KW = 0.03

VARIANTS = """
[strategies.fcr]
reserves = ["fcr"]

[strategies.fcr-afrr]
reserves = ["fcr", "afrr_up", "afrr_down"]

[strategies.fcr-failing]
reserves = ["fcr"]
reserve_failure_share = 0.05
"""


def prepare(root: Path, with_costs: bool) -> Path:
    """Copy de-street and add the variants, unless the copy exists."""
    if root.exists():
        return root
    copy_reference("de-street", root)
    with (root / "flexbid.toml").open("a", encoding="utf-8") as settings:
        settings.write(VARIANTS)
        if with_costs:
            settings.write(f"\n[reserves]\nprovider_share = {PROVIDER_SHARE}\n")
    if with_costs:
        path = root / "portfolio" / "batteries.csv"
        pd.read_csv(path).assign(running_loss_kw=RUNNING_LOSS_KW).to_csv(path, index=False)
    return root


def backfill(root: Path, strategies: list[str]) -> None:
    flexbid = Path(sys.executable).with_name("flexbid")
    period = [str(FIRST_DAY), str(LAST_DAY)]
    for arguments in (["ingest"], ["backfill", *period, "--strategy", ",".join(strategies), "--no-prefect"]):
        subprocess.run([flexbid, *arguments], cwd=root, check=True, stdout=sys.stderr)


def print_savings(root: Path, rows: list[tuple[str, str, str]]) -> None:
    """Backfill a workspace, and print one row for each label, strategy and strategy that it is compared with."""
    strategies = list(dict.fromkeys([SELF_CONSUMPTION, *(strategy for _, strategy, _ in rows)]))
    backfill(root, strategies)
    workspace = open_workspace(root)
    evaluations = workspace.lake.read("evaluations", FIRST_DAY, LAST_DAY, "backfill")
    comparison = compare(evaluations, strategies, workspace.portfolio)
    batteries = len(workspace.portfolio.batteries)
    capacity = comparison.sums(["reserve_missing_kw_h", "reserve_awarded_kw_h"])
    for label, strategy, against in rows:
        saving = comparison.saving_eur(strategy, against).scaled(1 / batteries)
        missing_kw_h, awarded_kw_h = capacity.loc[strategy]
        not_held = f"{missing_kw_h / awarded_kw_h:.2%}" if awarded_kw_h > 0 else ""
        print(f"| {label} | {saving.value:.1f} ({saving.low:.1f} to {saving.high:.1f}) | {not_held} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.absolute()
    print("| Markets | Saving per battery, EUR | Awarded capacity not held |\n|---|--:|--:|")
    print_savings(
        prepare(folder / "de-street", with_costs=False),
        [
            ("Day-ahead", "stochastic", SELF_CONSUMPTION),
            ("Day-ahead and FCR", "fcr", SELF_CONSUMPTION),
            ("Day-ahead, FCR and aFRR", "fcr-afrr", SELF_CONSUMPTION),
            ("What aFRR adds", "fcr-afrr", "fcr"),
        ],
    )
    print_savings(
        prepare(folder / "de-street-with-costs", with_costs=True),
        [("Day-ahead and FCR, after the three costs", "fcr-failing", SELF_CONSUMPTION)],
    )


if __name__ == "__main__":
    main()
