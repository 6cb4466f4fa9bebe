"""Times a month's statements for a portfolio, and for one ten times as large, on synthetic result tables.

    python benchmarks/statements.py [--homes 1000] [--days 31] [--folder DIR]

Every home has a battery, a roof and quarter-hours. Each size is measured in a fresh process, so the peak is its own.
Times are CPU seconds. It fails if the larger takes 2 GB, or over twelve times as long, or if a cent is missing.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import flexbid
from storage.calendar import day_starts
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace, open_workspace

FIRST_DAY = date(2025, 5, 1)
MAX_PEAK_GB = 2
MAX_TIME_RATIO = 12
FEE_EUR_PER_KWH = 0.1
SETTINGS = f"""
[site]
latitude = 52
longitude = 5
timezone = "Europe/Amsterdam"
step_minutes = 15
[market]
import_fee_eur_per_kwh = {FEE_EUR_PER_KWH}
[retail.fixed]
import_eur_per_kwh = 0.14
export_eur_per_kwh = 0.05
[retail.dynamic]
import_eur_per_kwh = 0.02
dynamic = true
dynamic_export = true
"""


def make_workspace(root: Path, homes: int) -> OpenedWorkspace:
    (root / "portfolio").mkdir(parents=True)
    (root / "flexbid.toml").write_text(SETTINGS)
    ids = [f"h{number:05}" for number in range(homes)]
    table = pd.DataFrame({"home_id": ids, "retail": np.resize(["fixed", "dynamic", ""], homes)})
    table.assign(import_limit_kw=17, export_limit_kw=17, pv_kwp=5).to_csv(root / "portfolio/homes.csv", index=False)
    batteries = pd.DataFrame({"device_id": [f"b{home}" for home in ids], "home_id": ids})
    batteries = batteries.assign(capacity_kwh=10, charge_kw=5, discharge_kw=5)
    batteries.to_csv(root / "portfolio/batteries.csv", index=False)
    return save_config_snapshot(open_workspace(root))


def write_day(workspace: OpenedWorkspace, day: date) -> float:
    """Write the tables of a settled live day, and return its total in EUR."""
    starts = day_starts(workspace.settings.site, day)
    home_ids = workspace.portfolio.homes.home_id
    random = np.random.default_rng(day.toordinal())
    hour = np.arange(len(starts)) / 4
    sun = np.maximum(np.sin((hour - 6) * np.pi / 14), 0)
    evening = np.exp(-((hour - 20) ** 2) / 4)
    price_eur_per_kwh = 0.09 - 0.08 * sun + 0.15 * evening
    size = random.uniform(0.5, 1.5, (len(home_ids), 1))
    net_load_kwh = random.uniform(0.05, 0.2, (len(home_ids), len(starts))) - 0.4 * size * sun
    battery_kwh = size * (0.25 * sun**4 - 0.35 * evening)

    def write(table: str, rows: pd.DataFrame) -> None:
        workspace.lake.write(table, rows, day=day, mode="live", strategy="stochastic")

    def by_step(id_column: str, ids: pd.Series | pd.Index) -> pd.DataFrame:
        row, step = np.indices(net_load_kwh.shape).reshape(2, -1)
        return pd.DataFrame({"start": starts[step], id_column: pd.Categorical.from_codes(row, ids)})

    def write_homes(flows_table: str, costs_table: str, devices_kwh: np.ndarray) -> float:
        flow_kwh = (net_load_kwh + devices_kwh).round(3)
        write(flows_table, by_step("home_id", home_ids).assign(flow_kwh=flow_kwh.ravel(), curtailed_kwh=0.0))
        costs = pd.DataFrame({"energy_eur": flow_kwh @ price_eur_per_kwh, "aging_eur": 0.01 * abs(devices_kwh).sum(1)})
        costs = costs.assign(ev_aging_eur=0.0, unserved_eur=0.0, stock_eur=0.0)
        costs = costs.assign(fees_eur=FEE_EUR_PER_KWH * np.maximum(flow_kwh, 0).sum(1))
        write(costs_table, costs.assign(total_eur=costs.sum(axis=1), home_id=home_ids))
        return float(costs.sum().sum())

    total_eur = write_homes("home_flows", "home_costs", battery_kwh)
    own_rule_eur = write_homes("own_rule_flows", "own_rule_costs", 0.4 * battery_kwh)
    deliveries = by_step("device_id", workspace.portfolio.devices.index)
    write("deliveries", deliveries.assign(energy_kwh=battery_kwh.round(3).ravel()))
    write("settlements", pd.DataFrame({"start": starts, "price_eur_per_mwh": 1000 * price_eur_per_kwh}))
    write("decisions", pd.DataFrame({"terms": [workspace.terms]}))
    write("evaluations", pd.DataFrame({"total_eur": [total_eur], "own_rule_eur": own_rule_eur}))
    return total_eur


def write_month(root: Path, homes: int, days: int) -> float:
    workspace = make_workspace(root, homes)
    return sum(write_day(workspace, FIRST_DAY + timedelta(offset)) for offset in range(days))


def measure(root: Path) -> tuple[float, float, float]:
    """Return the seconds and the peak in GB of the statements, and the portfolio's cost that they add up to."""
    workspace = flexbid.Workspace(root)
    began = time.process_time()
    totals = workspace.statements(f"{FIRST_DAY:%Y-%m}").sum(numeric_only=True)
    seconds = time.process_time() - began
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    kept_eur = totals.bill_eur - totals.payout_eur - totals.margin_eur - totals.retail_vat_eur
    return seconds, peak_bytes / 1e9, kept_eur + totals.device_cost_eur


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--homes", type=int, default=1000, help="of the smaller portfolio")
    parser.add_argument("--days", type=int, default=31, choices=range(1, 32), metavar="N")
    parser.add_argument("--folder", type=Path, help="keep the workspaces here")
    args = parser.parse_args()

    times = []
    passed = True
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for homes in (args.homes, 10 * args.homes):
            root = (args.folder or Path(scratch)) / f"{homes}-homes"
            total_eur = pool.submit(write_month, root, homes, args.days).result()
            seconds, peak_gb, stated_eur = pool.submit(measure, root).result()
            print(f"{homes:,} homes: {seconds:.1f} s, {peak_gb:.2f} GB, {stated_eur:,.2f} of {total_eur:,.2f} EUR")
            times.append(seconds)
            passed &= peak_gb < MAX_PEAK_GB and abs(stated_eur - total_eur) < 0.00501
    ratio = times[1] / times[0]
    print(f"Ten times the homes take {ratio:.1f} times as long.")
    return int(not passed or ratio > MAX_TIME_RATIO)


if __name__ == "__main__":
    sys.exit(main())
