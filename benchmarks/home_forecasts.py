"""Score each home's forecast on measured data, against the same totals split in fixed shares.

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
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from prices import DATA

from flows.inputs.history import known_history
from flows.runtime.context import RunContext
from forecasting.arrays import Floats, ModelStore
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

UPDATE_HOUR = 11
UPDATE_HORIZON_HOURS = 3


def history_on(workspace: OpenedWorkspace, day: date) -> History:
    return replace(known_history(workspace, day, RunContext(workspace.root, "backfill").cutoff(day))[0], prices=None)


def scored(paths: np.ndarray, actual: np.ndarray) -> tuple[float, float]:
    """Return the pinball loss and coverage of [home, scenario, step] against [home, step]."""
    deciles = np.moveaxis(np.quantile(paths, DECILES, axis=1, method="hazen"), 0, -1)[np.isfinite(actual)]
    actual = actual[np.isfinite(actual)]
    return pinball(deciles, actual, DECILES).mean(), covered(deciles[:, 0], deciles[:, -1], actual).mean()


def cases(workspace: OpenedWorkspace, day: date, store: ModelStore) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Yield what is scored on one day: its label, the method, the paths [home, scenario, step] and the outcome."""
    history = history_on(workspace, day)
    site = history.site
    scenarios = make_outlook(history, ForecastOptions(), store).scenarios()
    starts = site.starts(day, day)
    steps = len(starts)
    known = known_at(workspace, None, starts[0], starts[-1] + site.step)
    actual = (known.load_kwh - known.pv_kwh)[list(scenarios.home_ids)].to_numpy().T
    actual_total = actual.sum(0, keepdims=True)

    slot = site.clock(scenarios.starts).slot
    load_share = meter_total(history, LOAD).share[:, None, slot]
    pv_share = meter_total(history, PV).share[:, None, slot]
    by_shares = (load_share * scenarios.load_kwh - pv_share * scenarios.pv_kwh)[..., :steps]
    own = (scenarios.home_load_kwh - scenarios.home_pv_kwh)[..., :steps]
    for method, paths in (("shares", by_shares), ("own", own)):
        yield "a home's net load", method, paths, actual
        yield "a home's peak of the day", method, paths.max(2, keepdims=True), actual.max(1, keepdims=True)
        for row, home in enumerate(scenarios.home_ids):
            yield f"net load of {home}", method, paths[[row]], actual[[row]]
    yield "the portfolio's net load", "own", own.sum(0, keepdims=True), actual_total

    pumps = scenarios.draws.get(HEAT_PUMP)
    if pumps:
        demand = known.heat_pump_kwh[list(pumps.home_ids)].to_numpy().T
        yield "a heat pump's demand", "own", pumps.kwh[..., :steps], demand

    now = UPDATE_HOUR * site.steps_per_hour
    end = now + UPDATE_HORIZON_HOURS * site.steps_per_hour
    updated = update_scenarios(scenarios, {LOAD: known.load_kwh.iloc[:now], PV: known.pv_kwh.iloc[:now]})
    for method, forecast in (("own", scenarios), ("updated", updated)):
        total = (forecast.load_kwh - forecast.pv_kwh)[None, :, now:end]
        yield "the portfolio from 11:00 to 14:00", method, total, actual_total[:, now:end]


def scores(workspace: OpenedWorkspace, days: list[date]) -> pd.DataFrame:
    store: dict[str, dict[str, np.ndarray]] = {}
    paths_by_case = defaultdict(list)
    actual_by_case = defaultdict(list)
    for day in days:
        for label, method, paths, actual in cases(workspace, day, store):
            paths_by_case[label, method].append(paths)
            actual_by_case[label, method].append(actual)
    rows = {
        case: scored(np.concatenate(paths, axis=-1), np.concatenate(actual_by_case[case], axis=-1))
        for case, paths in paths_by_case.items()
    }
    return pd.DataFrame(rows, index=["pinball", "coverage"]).T.sort_index()


def cost(history: History, count: int) -> None:
    """Print the time and storage that one day takes, with the homes repeated to `count`."""
    homes = history.home_ids[np.arange(count) % len(history.home_ids)]
    names = pd.Index([f"home-{number}" for number in range(count)])
    store: dict[str, dict[str, np.ndarray]] = {}
    make_outlook(history, ForecastOptions(), store)  # fits the models, which is not timed
    readings = {
        name: getattr(history, name).reindex(columns=homes).set_axis(names, axis=1).astype(np.float32)
        for name in (LOAD, PV, HEAT_PUMP)
    }
    large = replace(
        history,
        **readings,
        pv_kwp=history.pv_kwp.reindex(homes).set_axis(names),
        heat_pump_kw=history.heat_pump_kw.reindex(homes).set_axis(names).dropna(),
    )
    began = time.process_time()
    outlook = make_outlook(large, ForecastOptions(), store)
    forecast = time.process_time()
    outlook.scenarios()
    print(f"CPU seconds: {forecast - began:.1f} to forecast, {time.process_time() - forecast:.1f} for the scenarios.")
    print(f"Stored: {sum(np.asarray(array).nbytes for array in outlook.to_arrays().values()) / 1e6:.0f} MB.")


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
        workspace = open_workspace(root)
        ingest_inbox(workspace)
        if args.homes:
            cost(history_on(workspace, args.first), args.homes)
        else:
            print(scores(workspace, list(pd.date_range(args.first, args.last).date)).round(4).to_string())


if __name__ == "__main__":
    main()
