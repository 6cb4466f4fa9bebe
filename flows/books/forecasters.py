"""A user's own forecasters. Each is shown what was known at gate closure, and counts as an ingested forecast does."""

from collections.abc import Callable
from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecasting.errors import ForecastError
from forecasting.site import Site
from storage.known import known_at
from storage.settings.extensions import import_named
from storage.workspace import Workspace


def own_forecasts(workspace: Workspace, site: Site, day: date, as_of: pd.Timestamp) -> pd.DataFrame:
    """`start`, `series`, `quantile` and `value`. A forecaster's take the place of those ingested for its series."""
    forecast, end = workspace.settings.forecast, site.midnight(day + timedelta(2))
    rows = known_at(workspace, as_of, site.midnight(day), end).own_forecasts
    for series, reference in workspace.settings.extensions.forecasters.items():
        forecaster = import_named(f"extensions.forecasters.{series}", reference, Callable)
        known = known_at(workspace, as_of, site.midnight(day - timedelta(forecast.history_days)), end)
        starts = site.starts(day, day, forecast.look_ahead_hours)
        quantiles = _checked(forecaster(known, starts), series, day, site.starts(day, day)).reindex(starts)
        own = quantiles.rename_axis(index="start", columns="quantile").stack().dropna().reset_index(name="value")
        rows = pd.concat([rows[rows["series"] != series], own.assign(series=series)[rows.columns]], ignore_index=True)
    return rows


def _checked(made: object, series: str, day: date, steps: pd.DatetimeIndex) -> pd.DataFrame:
    quantiles = made.to_frame(0.5) if isinstance(made, pd.Series) else made
    if not isinstance(quantiles, pd.DataFrame):
        fault = f"a {type(made).__name__}"
    elif not len(quantiles.columns) or not all(isinstance(n, float) and 0 < n < 1 for n in quantiles.columns):
        fault = "columns that are not quantile levels"
    elif quantiles.index.has_duplicates or quantiles.columns.has_duplicates:
        fault = "a step or a level twice"
    elif not steps.isin(quantiles.index).all():
        fault = "no row for some steps of the day"
    elif not np.isfinite((values := quantiles.apply(pd.to_numeric, errors="coerce")).loc[steps]).all(axis=None):
        fault = "a value that is no finite number"
    else:
        return values.astype(float).replace([np.inf, -np.inf], np.nan)
    raise ForecastError(
        f"Your forecaster of {series} returned {fault}, for {day}. Return a series of medians, or a frame with a "
        "column for each level such as 0.1, 0.5 and 0.9, with `starts` as its index."
    )
