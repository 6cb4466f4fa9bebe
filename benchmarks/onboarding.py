"""How close a backtest comes to the truth when the batteries already ran in the meter history, with no record.

    python benchmarks/onboarding.py WORKSPACE FIRST LAST [--cpu-minutes 5]

WORKSPACE has clean readings, as load_kwh and pv_kwh, and one battery at most in each home. It is not changed. In a
copy, the readings become the import and export that the meters would have shown under self-consumption, and every
battery gets an installed_on. Both are backfilled a week at a time. The script fails unless each saving on the
reconstructed history is within 25 % of that on the clean one.
"""

import argparse
import shutil
import sys
import tempfile
import time
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import flexbid
from flows.report.hidden_batteries import homes_like_batteries
from storage.workspace import open_workspace

STRATEGIES = ["idle", "self-consumption", "stochastic"]
TOLERANCE = 0.25


def copy_workspace(source: Path, target: Path, *left_out: str) -> flexbid.Workspace:
    """Copy a workspace without its lake. It gets one worker, so that this process's CPU time is all of it."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("lake", *left_out), copy_function=shutil.copyfile)
    for folder in (target, *target.glob("**/")):
        folder.chmod(0o755)
    settings = target / "flexbid.toml"
    if "[operations]" not in settings.read_text():
        settings.write_text(settings.read_text() + "\n[operations]\nworkers = 1\n")
    return flexbid.Workspace(target)


def meters_under_own_rule(clean: flexbid.Workspace) -> pd.DataFrame:
    """Return what each home's connection meter would have read, with its battery under self-consumption."""
    workspace = open_workspace(clean.path)
    step = pd.Timedelta(minutes=workspace.settings.site.step_minutes)
    hours = step / pd.Timedelta(hours=1)
    flow_kwh = clean.table("meters").pivot(index="start", columns="home_id", values="net_load_kwh")
    for battery in workspace.portfolio.batteries.itertuples():
        level_kwh = battery.initial_kwh
        energy_kwh = []
        for net_kwh in flow_kwh[battery.home_id].fillna(0.0):
            most_in = min(battery.charge_kw * hours, (battery.capacity_kwh - level_kwh) / battery.charge_efficiency)
            most_out = min(battery.discharge_kw * hours, (level_kwh - battery.min_kwh) * battery.discharge_efficiency)
            energy = min(max(-net_kwh, -most_out), most_in)
            level_kwh += energy * battery.charge_efficiency if energy > 0 else energy / battery.discharge_efficiency
            energy_kwh.append(energy)
        flow_kwh[battery.home_id] += np.array(energy_kwh)
    rows = flow_kwh.stack().dropna().rename("flow_kwh").reset_index()
    flow = rows.pop("flow_kwh")
    return rows.assign(end=rows["start"] + step, import_kwh=flow.clip(lower=0), export_kwh=(-flow).clip(lower=0))


def print_detection(label: str, site: flexbid.Workspace, days: list[date]) -> None:
    workspace = open_workspace(site.path)
    suspects = homes_like_batteries(workspace, days)
    with_battery = suspects.isin(workspace.portfolio.batteries.home_id).sum()
    print(f"{label}: {len(suspects)} homes look like a battery's, and {with_battery} of those have one.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    parser.add_argument("--cpu-minutes", type=float, default=np.inf, help="begin no further week after this time")
    args = parser.parse_args()
    days = [args.first + timedelta(number) for number in range((args.last - args.first).days + 1)]

    with tempfile.TemporaryDirectory() as folder:
        clean = copy_workspace(args.workspace, Path(folder, "clean"))
        clean.ingest()
        meters = meters_under_own_rule(clean)
        onboarded = copy_workspace(args.workspace, Path(folder, "onboarded"), "meters")
        onboarded.ingest("meters", meters)
        print_detection("Clean readings", clean, days)
        print_detection("Under self-consumption", onboarded, days)
        batteries = onboarded.path / "portfolio/batteries.csv"
        installed_on = meters["start"].min().date()
        pd.read_csv(batteries, dtype=str).assign(installed_on=installed_on).to_csv(batteries, index=False)

        for first in range(0, len(days), 7):
            week = days[first : first + 7]
            for site in (clean, onboarded):
                site.backfill(week[0], week[-1], STRATEGIES)
            print(f"Backfilled to {week[-1]}, after {time.process_time():.0f} CPU seconds.", flush=True)
            if time.process_time() > 60 * args.cpu_minutes:
                break
        clean_eur = clean.compare().total_eur
        estimated_eur = onboarded.compare().total_eur

    print("| Saving | Clean history, EUR | Reconstructed, EUR | Error, % |\n|---|--:|--:|--:|")
    errors = []
    for baseline, name in pairwise(STRATEGIES):
        truth = clean_eur[baseline] - clean_eur[name]
        estimate = estimated_eur[baseline] - estimated_eur[name]
        errors.append((estimate - truth) / abs(truth))
        print(f"| `{name}` over `{baseline}` | {truth:.2f} | {estimate:.2f} | {100 * errors[-1]:+.1f} |")
    if max(map(abs, errors)) > TOLERANCE:
        sys.exit(f"A saving is off by more than {100 * TOLERANCE:.0f} %.")


if __name__ == "__main__":
    main()
