"""Score each home's forecast on measured data, against the same totals dealt out in fixed shares.

    python benchmarks/home_forecasts.py nl-real 2024-07-01 2024-10-31
    python benchmarks/home_forecasts.py de-heat 2026-01-01 2026-02-28
    python benchmarks/home_forecasts.py de-heat 2026-01-15 2026-01-15 --homes 10000

The workspace is read from the folder in FLEXBID_SHARED. With `--homes`, its homes are repeated and one day is timed.
"""

import argparse
import shutil
import tempfile
import time
from collections import defaultdict
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from prices import DATA

from flows.inputs.history import known_history
from flows.runtime.context import RunContext
from forecasting.history import History
from forecasting.meters import meter_total
from forecasting.names import HEAT_PUMP, LOAD, PV
from forecasting.pipeline import ForecastOptions, make_outlook
from forecasting.quantiles import DECILES
from forecasting.scenarios.update import update_scenarios
from forecasting.scores import covered, pinball
from storage.ingest import ingest_inbox
from storage.known import known_at
from storage.workspace import OpenedWorkspace, open_workspace

UPDATE_HOUR, UPDATE_REACH_HOURS = 11, 3


def history_on(workspace: OpenedWorkspace, day: date) -> History:
    return replace(known_history(workspace, day, RunContext(workspace.root, "backfill").cutoff(day))[0], prices=None)


def scored(paths: np.ndarray, actual: np.ndarray) -> tuple[float, float]:
    """Pinball loss and coverage of [home, scenario, step] against [home, step]."""
    deciles = np.moveaxis(np.quantile(paths, DECILES, axis=1, method="hazen"), 0, -1)[np.isfinite(actual)]
    actual = actual[np.isfinite(actual)]
    return pinball(deciles, actual, DECILES).mean(), covered(deciles[:, 0], deciles[:, -1], actual).mean()


def scores(workspace: OpenedWorkspace, days: list[date]) -> pd.DataFrame:
    store: dict[str, dict[str, np.ndarray]] = {}
    pairs: dict[tuple[str, str], list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for day in days:
        history = history_on(workspace, day)
        site, made = history.site, make_outlook(history, ForecastOptions(), store).scenarios()
        starts, homes = site.starts(day, day), list(made.home_ids)
        known, slot = known_at(workspace, None, starts[0], starts[-1] + site.step), site.clock(made.starts).slot
        actual = (known.load_kwh - known.pv_kwh)[homes].to_numpy().T
        load_share, pv_share = (meter_total(history, series).share[:, None, slot] for series in (LOAD, PV))
        own = made.home_load_kwh - made.home_pv_kwh
        for name, paths in (("shares", load_share * made.load_kwh - pv_share * made.pv_kwh), ("own", own)):
            paths = paths[..., : len(starts)]
            pairs["a home's net load", name].append((paths, actual))
            pairs["a home's peak of the day", name].append((paths.max(2, keepdims=True), actual.max(1, keepdims=True)))
            for row, home in enumerate(homes):
                pairs[f"net load of {home}", name].append((paths[[row]], actual[[row]]))
        pairs["the portfolio's net load", "own"].append((paths.sum(0, keepdims=True), actual.sum(0, keepdims=True)))
        if pumps := made.draws.get(HEAT_PUMP):
            need = known.heat_pump_kwh[list(pumps.home_ids)].to_numpy().T
            pairs["a heat pump's need", "own"].append((pumps.kwh[..., : len(starts)], need))
        now, end = (hour * site.steps_per_hour for hour in (UPDATE_HOUR, UPDATE_HOUR + UPDATE_REACH_HOURS))
        later = update_scenarios(made, {LOAD: known.load_kwh.iloc[:now], PV: known.pv_kwh.iloc[:now]})
        for name, each in (("own", made), ("updated", later)):
            total = (each.load_kwh - each.pv_kwh)[None, :, now:end]
            pairs["the portfolio from 11:00 to 14:00", name].append((total, actual.sum(0, keepdims=True)[:, now:end]))
    rows = {
        key: scored(*(np.concatenate(each, axis=-1) for each in zip(*pair, strict=True))) for key, pair in pairs.items()
    }
    return pd.DataFrame(rows, index=["pinball", "coverage"]).T.sort_index()


def cost(history: History, count: int) -> None:
    homes = history.pv_kwp.index[np.arange(count) % len(history.pv_kwp)]
    names = pd.Index([f"home-{number}" for number in range(count)])
    store: dict[str, dict[str, np.ndarray]] = {}
    make_outlook(history, ForecastOptions(), store)
    frames = {
        name: getattr(history, name).reindex(columns=homes).set_axis(names, axis=1).astype(np.float32)
        for name in (LOAD, PV, HEAT_PUMP)
    }
    sizes = {name: getattr(history, name).reindex(homes).set_axis(names) for name in ("pv_kwp", "heat_pump_kw")}
    large = replace(history, **frames, pv_kwp=sizes["pv_kwp"], heat_pump_kw=sizes["heat_pump_kw"].dropna())
    began = time.process_time()
    outlook = make_outlook(large, ForecastOptions(), store)
    forecast = time.process_time()
    outlook.scenarios()
    print(f"CPU seconds: {forecast - began:.1f} to forecast, {time.process_time() - forecast:.1f} for the scenarios.")
    print(f"Stored: {sum(np.asarray(each).nbytes for each in outlook.to_arrays().values()) / 1e6:.0f} MB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspace")
    parser.add_argument("first", type=date.fromisoformat)
    parser.add_argument("last", type=date.fromisoformat)
    parser.add_argument("--homes", type=int)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder) / "workspace"
        shutil.copytree(DATA / "workspaces" / args.workspace, root, copy_function=shutil.copyfile)
        for path in (root, *root.glob("**/")):
            path.chmod(0o755)
        ingest_inbox(workspace := open_workspace(root))
        if args.homes:
            cost(history_on(workspace, args.first), args.homes)
        else:
            print(scores(workspace, list(pd.date_range(args.first, args.last).date)).round(4).to_string())


if __name__ == "__main__":
    main()
