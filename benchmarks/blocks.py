"""The CPU time and memory of a day's bid with 24 blocks, as a ratio to the same bid without.

    python benchmarks/blocks.py WORKSPACE FIRST LAST [--copies 400]

The forecasts must be in the workspace already (`flexbid forecast FIRST LAST`). Nothing is written. With `--copies`,
every home is there that many times, each time with devices of another power.
"""

import argparse
import resource
import time
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on, terms_on
from flows.inputs.forecast import load_outlook
from flows.runtime.context import RunContext
from forecasting.outlook import Outlook
from forecasting.scenarios.types import Draws, Scenarios
from optimization.arrays import Floats, take
from optimization.fleet import Fleet, State
from optimization.strategies.interface import Situation
from optimization.strategies.stochastic import bid
from storage.workspace import open_workspace


def numbered(ids: Any, copies: int) -> tuple[str, ...]:
    return tuple(f"{name}-{copy}" for name in ids for copy in range(copies))


@dataclass(frozen=True)
class Copied:
    outlook: Outlook
    copies: int

    def price_paths(self, count: int, models: Any = None) -> Floats:
        return self.outlook.price_paths(count, models)

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        one, copies = self.outlook.scenarios(kind, count, models), self.copies
        sessions = one.sessions.iloc[np.arange(len(one.sessions)).repeat(copies)].reset_index(drop=True)
        return replace(
            one,
            home_ids=numbered(one.home_ids, copies),
            home_load_kwh=one.home_load_kwh.repeat(copies, 0),
            home_pv_kwh=one.home_pv_kwh.repeat(copies, 0),
            draws={
                name: Draws(
                    numbered(each.home_ids, copies), each.kwh.repeat(copies, 0), each.past_kwh.repeat(copies, 0)
                )
                for name, each in one.draws.items()
            },
            sessions=sessions.assign(device_id=list(numbered(one.sessions.device_id, copies))),
        )


def copied(fleet: Fleet, copies: int) -> Fleet:
    homes, devices = (take(table, np.arange(len(table)).repeat(copies)) for table in (fleet.homes, fleet.devices))
    power = np.random.default_rng(0).uniform(0.8, 1.2, len(devices)) if copies > 1 else 1.0
    devices = replace(
        devices,
        ids=np.array(numbered(fleet.devices.ids, copies), object),
        home=devices.home * copies + np.arange(len(devices)) % copies,
        charge_kw=devices.charge_kw * power,
        discharge_kw=devices.discharge_kw * power,
    )
    return Fleet(replace(homes, ids=np.array(numbered(fleet.homes.ids, copies), object)), devices)


def situation(root: Path, day: date, copies: int) -> Situation:
    workspace, run = open_workspace(root), RunContext(root, "backfill")
    options = resolve_strategy(workspace, "stochastic").options
    fleet, terms = copied(fleet_on(workspace, day, options), copies), terms_on(workspace, day, options, run.cutoff(day))
    return Situation(fleet, terms, options, Copied(load_outlook(run, day), copies), State.initial(fleet))


def measured(days: list[Situation], blocks: int) -> tuple[float, float]:
    """CPU seconds a day, and the process's peak memory so far in GB."""
    started = time.process_time()
    for day in days:
        bid(replace(day, options=replace(day.options, block_orders=blocks)))
    return (time.process_time() - started) / len(days), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    parser.add_argument("--copies", type=int, default=1)
    args = parser.parse_args()
    root, dates = (
        args.workspace.absolute(),
        [args.first + timedelta(n) for n in range((args.last - args.first).days + 1)],
    )
    measured([situation(root, args.first, 1)], 24)  # Loads the compiled solver.
    days = [situation(root, day, args.copies) for day in dates]
    (plain, plain_gb), (seconds, gigabytes) = measured(days, 0), measured(days, 24)
    print("| Homes | Curves, CPU s | With blocks | Ratio | Curves, GB | With blocks |\n|--:|--:|--:|--:|--:|--:|")
    row = f"{plain:.2f} | {seconds:.2f} | {seconds / plain:.1f} | {plain_gb:.2f} | {gigabytes:.2f}"
    print(f"| {len(days[0].fleet.homes):,} | {row} |")


if __name__ == "__main__":
    main()
