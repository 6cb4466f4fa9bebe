"""Score every forecast model on measured data, each day from what was known at its gate closure.

    python benchmarks/forecasts.py [nl-2024 scenarios gefcom wpuq prices] [--workspace DIR]

The data is read from the folder in FLEXBID_SHARED. See docs/forecast-scores.md for its publishers and the results.
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from forecast_series import day_by_day, lightgbm_deciles, pv_by_period
from prices import DATA, NL_DAYS, open_benchmark
from threadpoolctl import threadpool_limits

from flows.day.scores import outcomes, score_forecasts
from flows.inputs.forecast import forecast_day, load_outlook
from flows.inputs.history import forecast_site
from flows.runtime.context import RunContext
from forecasting.names import LOAD, NET_LOAD, PRICE, PV
from forecasting.quantiles import DECILES, LEVELS, interpolate_levels
from forecasting.scores import covered, energy_score, pinball, variogram_score
from forecasting.site import Site
from storage.ingest import ingest_inbox
from storage.known import known_at
from storage.workspace import open_workspace

PERCENTILES = np.arange(1, 100) / 100


@dataclass(frozen=True)
class Setup:
    workspace: Path

    def dutch_run(self) -> RunContext:
        """Return nl-2024 with the default models' forecasts, which are made unless the workspace has them."""
        if not self.workspace.exists():
            shutil.copytree(DATA / "workspaces" / "nl-2024", self.workspace, copy_function=shutil.copyfile)
            self.workspace.chmod(0o755)
        ingest_inbox(open_workspace(self.workspace))
        run = RunContext(self.workspace, "backfill")
        began = time.process_time()
        new_days = sum(not forecast_day(run, day).skipped for day in NL_DAYS)
        if new_days:
            print(f"Forecast {new_days} days of nl-2024 in {time.process_time() - began:.0f} CPU-seconds.")
        return run


def scored(quantiles: pd.DataFrame, actual: pd.Series, levels: np.ndarray = DECILES) -> dict[str, float]:
    outcome = actual.reindex(quantiles.index).dropna()
    values = quantiles.loc[outcome.index].to_numpy()
    given = quantiles.columns.to_numpy(dtype=float)
    low, middle, high = interpolate_levels(values, np.array([0.1, 0.5, 0.9]), given).T
    return {
        "steps": len(outcome),
        "pinball": pinball(interpolate_levels(values, levels, given), outcome.to_numpy(), levels).mean(),
        "mae": np.abs(outcome - middle).mean(),
        "coverage": covered(low, high, outcome.to_numpy()).mean(),
    }


def dutch(setup: Setup) -> pd.DataFrame:
    """Score the daily models as `flexbid forecast` does, and the other models on the same totals."""
    run = setup.dutch_run()
    table = score_forecasts(run, NL_DAYS[0], NL_DAYS[-1]).set_index(["series", "model"]).drop(columns="is_default")
    workspace = run.open_workspace()
    site = forecast_site(workspace.settings)
    first = date(2024, 1, 1)
    measured = outcomes(workspace, None, first, NL_DAYS[-1])
    weather = known_at(workspace, None, measured.index[0], measured.index[-1] + site.step).weather
    rows = {}
    daytime = measured[PV].where(site.sun(pd.DatetimeIndex(measured.index))["elevation"] > 0)
    for name, quantiles in pv_by_period(site, measured[PV], weather, NL_DAYS, ["regression", "network"]).items():
        rows[PV, name] = scored(quantiles, measured[PV]) | {"coverage": scored(quantiles, daytime)["coverage"]}
    others = pd.DataFrame(rows).T.rename_axis(table.index.names)
    others["skill"] = [
        1 - loss / table.loc[(series, "naive"), "pinball"] for (series, _), loss in others["pinball"].items()
    ]
    return pd.concat([table, others[~others.index.isin(table.index)]]).sort_values(["series", "pinball"])


def scenarios(setup: Setup) -> pd.DataFrame:
    """Score joint scenarios against as many independent draws from the same quantiles, and against themselves shuffled.

    The shuffled ones have the very same values in each step, so they differ in the dependence alone. For the two series
    together, each is divided by its standard deviation.
    """
    run = setup.dutch_run()
    random = np.random.default_rng(0)
    measured = outcomes(run.open_workspace(), None, NL_DAYS[0], NL_DAYS[-1])[[NET_LOAD, PRICE]]
    rows = defaultdict(list)
    for day in NL_DAYS:
        outlook = load_outlook(run, day)
        actual = measured.loc[outlook.site.starts(day, day)].to_numpy().T
        if np.isnan(actual).any():
            continue
        steps = actual.shape[1]
        forecast = outlook.scenarios("joint")
        joint = np.stack([forecast.load_kwh - forecast.pv_kwh, forecast.price_eur_per_mwh])[:, :, :steps]
        quantiles = [outlook.quantiles(series).to_numpy()[:steps] for series in measured]
        drawn = [[np.interp(random.random(joint.shape[1]), LEVELS, step) for step in each] for each in quantiles]
        kinds = {
            "joint": joint,
            "shuffled": random.permuted(joint, axis=1),
            "independent": np.transpose(drawn, (0, 2, 1)),
        }
        spread = measured.std().to_numpy()
        for kind, paths in kinds.items():
            pairs = dict(zip(measured, zip(paths, actual, strict=True), strict=True))
            pairs["both"] = np.hstack(paths / spread[:, None, None]), (actual / spread[:, None]).ravel()
            for series, pair in pairs.items():
                rows[series, kind].append([energy_score(*pair), variogram_score(*pair)])
    means = {key: [len(days), *np.mean(days, axis=0)] for key, days in sorted(rows.items())}
    return pd.DataFrame(means, index=["days", "energy score", "variogram score"]).T


def gefcom(setup: Setup) -> pd.DataFrame:
    """Score PV over 99 percentiles and all hours, averaged over the three plants. Coverage counts daylight only."""
    site = Site(-35.0, 149.0, "Etc/GMT-10", 60)
    days = list(pd.date_range("2013-07-01", "2014-07-01").date)
    rows = defaultdict(list)
    for _, plant in pd.read_parquet(DATA / "benchmarks" / "gefcom2014_solar.parquet").groupby("plant"):
        weather = plant.set_index("start").drop(columns="plant")
        power = weather.pop("power_pu")
        tested = power["2013-07-01":]
        daytime = tested.where(site.sun(pd.DatetimeIndex(tested.index))["elevation"] > 0)
        models = ["ensemble", "regression", "kernel", "network", "naive"]
        for name, quantiles in pv_by_period(site, power, weather, days, models).items():
            rows[name].append(
                scored(quantiles, tested, PERCENTILES) | {"coverage": scored(quantiles, daytime)["coverage"]}
            )
    return pd.DataFrame({name: pd.DataFrame(plants).mean() for name, plants in rows.items()}).T


def wpuq(setup: Setup) -> pd.DataFrame:
    """Score the load of a German street. All models have the observed temperature in place of a forecast."""
    site = Site(52.1, 9.4, "Europe/Berlin", 60, "DE")
    days = list(pd.date_range("2020-01-01", "2020-12-31").date)
    weather = pd.read_parquet(DATA / "benchmarks" / "wpuq_load.parquet").set_index("start")
    load = weather.pop("load_kwh")
    forecasts = day_by_day(site, LOAD, load, weather, days, ["ensemble", "spline", "naive"])
    forecasts["LightGBM"] = lightgbm_deciles(site, load, weather["temperature_c"], days)
    return pd.DataFrame({name: scored(quantiles, load) for name, quantiles in forecasts.items()}).T


def prices(setup: Setup) -> pd.DataFrame:
    return pd.concat({zone: pd.DataFrame(open_benchmark(zone)).T for zone in ("DE", "FR")})


TESTS = {"nl-2024": dutch, "scenarios": scenarios, "gefcom": gefcom, "wpuq": wpuq, "prices": prices}


def main() -> None:
    parser = argparse.ArgumentParser(description="Score every forecast model on measured data.")
    parser.add_argument("tests", nargs="*", help=f"any of {', '.join(TESTS)}; all by default")
    parser.add_argument("--workspace", type=Path, help="where to keep the copy of nl-2024 and its forecasts")
    arguments = parser.parse_args()
    if unknown := set(arguments.tests) - set(TESTS):
        parser.error(f"there is no test {min(unknown)!r}; choose from {', '.join(TESTS)}")
    if not DATA.is_dir():
        parser.error(f"{DATA} does not exist; set FLEXBID_SHARED to the folder that holds data/")
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        setup = Setup(arguments.workspace or Path(scratch, "nl-2024"))
        for name in arguments.tests or TESTS:
            print(f"\n{name}\n{TESTS[name](setup).to_string(float_format='{:.5g}'.format)}")
            sys.stdout.flush()


if __name__ == "__main__":
    main()
