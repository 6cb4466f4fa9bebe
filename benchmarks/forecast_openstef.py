"""OpenSTEF's preset workflows on the two load tests of forecasts.py. It imports nothing of flexbid.

    python benchmarks/forecast_openstef.py

Run it in an environment of its own, with Python 3.12 and `pip install 'openstef>=4.7' lightgbm`. Its horizon of
48 hours admits no newer lag, so one call forecasts the four weeks between two fits.
"""

import logging
import os
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from openstef_core.datasets import TimeSeriesDataset
from openstef_core.types import Q
from openstef_models.presets import ForecastingWorkflowConfig, create_forecasting_workflow

DATA = Path(os.environ.get("FLEXBID_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "data"
DECILES = np.arange(1, 10) / 10
HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
MODELS = ("lgbm", "xgboost", "gblinear")
NAMES = {
    "load_kwh": "load",
    "temperature_c": "temperature",
    "ghi_w_per_m2": "radiation",
    "humidity_pct": "relative_humidity",
}


def dutch() -> pd.DataFrame:
    inbox = DATA / "workspaces/nl-2024/inbox"
    homes = pd.read_parquet(inbox / "meters/meters.parquet").pivot(index="start", columns="home_id", values="load_kwh")
    weather = pd.read_parquet(inbox / "weather/forecasts.parquet").set_index("start").select_dtypes("number")
    return weather.assign(load_kwh=homes.sum(axis=1, skipna=False))


def scores(table: pd.DataFrame, first: str, model: str, place: dict[str, object]) -> dict[str, float]:
    table = table.rename(columns=NAMES).astype(float).asfreq("h")
    parts = []
    settings = {"model": model, "quantiles": [Q(level) for level in DECILES], "sample_interval": HOUR}
    config = ForecastingWorkflowConfig(model_id=model, location=place, mlflow_storage=None, **settings)
    for start in pd.date_range(pd.Timestamp(first, tz="Europe/Berlin").tz_convert("UTC"), table.index[-1], freq="28D"):
        workflow = create_forecasting_workflow(config)
        workflow.fit(TimeSeriesDataset(table[: start - DAY - HOUR], HOUR))
        window = TimeSeriesDataset(table[start - 15 * DAY : start + 28 * DAY - HOUR], HOUR)
        parts.append(workflow.predict(window, forecast_start=start).quantiles_data)
    quantiles = pd.concat(parts)
    errors = (table["load"].reindex(quantiles.index).to_numpy()[:, None] - quantiles).dropna().to_numpy()
    return {
        "steps": len(errors),
        "pinball": np.maximum(DECILES * errors, (DECILES - 1) * errors).mean(),
        "mae": np.abs(errors[:, 4]).mean(),
        "coverage": ((errors[:, 0] >= 0) & (errors[:, -1] <= 0)).mean(),
    }


def main() -> None:
    logging.disable(logging.WARNING)
    street = pd.read_parquet(DATA / "benchmarks/wpuq_load.parquet").set_index("start")
    tests = {
        "nl-2024": (dutch(), "2024-04-01", {"country_code": "NL", "coordinate": (35.3, -1.0)}),
        "wpuq": (street, "2020-01-01", {"country_code": "DE", "coordinate": (52.1, 9.4)}),
    }
    for name, (table, first, place) in tests.items():
        for model in MODELS:
            figures = scores(table, first, model, place)
            print(name, model, ", ".join(f"{key} {value:.4g}" for key, value in figures.items()), flush=True)


if __name__ == "__main__":
    main()
