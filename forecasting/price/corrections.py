"""Three models that improve on the Gaussian processes' forecast of the delivery day.

- Boosted trees learn, hour by hour, the median of what the processes miss, such as a floor near zero.
- A ridge regression for each hour, in the manner of LEAR (Lago et al. 2021), makes errors unlike the processes'.
- An anchor is a regressor that is itself nearly the price, such as that of an earlier exchange. The processes take it
  as one feature of many, and so do worse than it does alone. Here it is the starting point.

Both regressions weigh a residual inversely to its size, which brings their squared loss close to the absolute loss.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from forecasting.price.features import PriceFeatures, PriceTables, Scaling
from forecasting.price.tables import HOURS, fill_gaps, lagged, trailing_mean
from forecasting.price.types import FloatArray, IntArray

TREE_ROUNDS = 100
TREE_WARM_UP_DAYS = 14
TREE_ERROR_DAYS = 14
"""The trees see the mean error of so many days."""
LIGHTGBM_PARAMETERS = {
    "objective": "l1",
    "learning_rate": 0.04,
    "num_leaves": 31,
    "min_data_in_leaf": 150,
    "feature_fraction": 0.4,
    "extra_trees": True,
    "max_bin": 63,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "seed": 0,
    "verbose": -1,
}

LINEAR_PENALTY = 1.0
LINEAR_HALF_LIFE_DAYS = 200
LINEAR_WARM_UP_DAYS = 7
LINEAR_SMALL_ERROR = 0.25
"""Scaled errors below this all have the same weight."""
DAY_PARTS = ((0, 6), (10, 16), (17, 21), (21, 24))
"""The hours of the night, midday, the evening peak and the late evening."""

ANCHOR_TRIAL_DAYS = 28
"""The anchor is chosen by its errors on so many recent days."""
ANCHOR_WINDOW_DAYS = 182
"""The regression of the basis is fitted on so many days."""
ANCHOR_PENALTY = 0.05
ANCHOR_SMALL_ERROR = 0.3
ANCHOR_DECAY_HOURS = 4.0
"""How fast the basis of yesterday's last hour fades through the day."""


def tree_inputs(features: PriceFeatures, prices: FloatArray, forecast: FloatArray) -> FloatArray:
    """Return [day, hour, input], from the features, the processes' `forecast` and its recent errors."""
    scaled = features.scaling.apply(forecast)
    errors = features.scaling.apply(prices) - scaled
    yesterday = features.profiles["yesterday"]
    week = features.profiles["week"]
    regressors = [*features.anomalies, *features.changes]
    hourly: list[np.ndarray] = [
        *features.profiles.values(),
        *regressors,
        *(table - table.mean(axis=1, keepdims=True) for table in (scaled, yesterday, week)),
        scaled,
        scaled - features.daily["zero_price"],
        scaled - yesterday,
        fill_gaps(lagged(errors, 1), 0.0),
        fill_gaps(trailing_mean(errors, TREE_ERROR_DAYS), 0.0),
        np.broadcast_to(np.arange(HOURS), scaled.shape),
    ]
    daily: list[np.ndarray] = [
        *(table for name, table in features.daily.items() if name not in ("weekday", "evening")),
        features.daily["weekday"].argmax(axis=1),
        *(table.mean(axis=1) for table in (scaled, yesterday, *regressors)),
        scaled.min(axis=1),
        yesterday.min(axis=1),
        yesterday.max(axis=1),
        (yesterday - week)[:, -1],
        (yesterday - week)[:, -4:].mean(axis=1),
    ]
    return _stack_inputs(hourly, daily)


def fit_trees(features: PriceFeatures, prices: FloatArray, forecast: FloatArray) -> str:
    """Fit trees to the errors of `forecast`, which must be out of sample. Return them in LightGBM's text format."""
    import lightgbm  # slow to import, and a short history has no trees

    errors = features.scaling.apply(prices) - features.scaling.apply(forecast)
    rows = np.flatnonzero(np.isfinite(errors).all(axis=1))[TREE_WARM_UP_DAYS:]
    inputs = tree_inputs(features, prices, forecast)[rows]
    data = lightgbm.Dataset(inputs.reshape(-1, inputs.shape[2]), errors[rows].ravel())
    # Otherwise `train` writes the model as text and parses it again.
    return lightgbm.train(LIGHTGBM_PARAMETERS, data, TREE_ROUNDS, keep_training_booster=True).model_to_string()


def tree_corrections(trees: str, inputs: FloatArray) -> FloatArray:
    """Return [day, hour], to be added to the scaled forecast."""
    corrections = _booster(trees).predict(inputs.reshape(-1, inputs.shape[2]), num_threads=1)
    return np.asarray(corrections).reshape(-1, HOURS)


@lru_cache(maxsize=8)
def _booster(trees: str) -> Any:
    import lightgbm

    return lightgbm.Booster(model_str=trees)


class RidgeSums(NamedTuple):
    """The sums of each hour's regression over the days before a refit."""

    gram: FloatArray
    """XᵀW X, [hour, input, input]"""
    moments: FloatArray
    """XᵀW y, [hour, input, 1]"""


def linear_forecasts(
    features: PriceFeatures,
    prices: FloatArray,
    first_pass: FloatArray,
    rows: IntArray,
    refit_rows: IntArray,
    earlier: RidgeSums | None = None,
) -> tuple[FloatArray, RidgeSums]:
    """Return scaled forecasts [row, hour] of `rows`, each fitted on the days before its entry in `refit_rows`.

    Each hour solves (XᵀW X + penalty × I) β = XᵀW y. The weights W decay with age, and are smaller where the forecast
    `first_pass` erred more. Both sums are carried from one refit to the next, so each day is added only once.

    The sums over all days are returned too. A call for the days that follow takes them as `earlier`.
    """
    scaled = features.scaling.apply(prices)
    inputs = linear_inputs(features).swapaxes(0, 1)  # [hour, day, input]
    target = fill_gaps(scaled - features.baseline, 0.0).T[..., None]
    error_size = np.abs(scaled - features.scaling.apply(first_pass))
    weight = fill_gaps(0.3 / np.maximum(error_size, LINEAR_SMALL_ERROR), 0.0).T

    def add_days(sums: RidgeSums, first: int, end: int) -> RidgeSums:
        if end <= first:
            return sums
        decay = 0.5 ** (np.arange(end - first, 0, -1) / LINEAR_HALF_LIFE_DAYS)
        weighted = (inputs[:, first:end] * (weight[:, first:end] * decay)[..., None]).mT
        return RidgeSums(
            gram=decay[0] * sums.gram + weighted @ inputs[:, first:end],
            moments=decay[0] * sums.moments + weighted @ target[:, first:end],
        )

    input_count = inputs.shape[2]
    sums = earlier or RidgeSums(np.zeros((HOURS, input_count, input_count)), np.zeros((HOURS, input_count, 1)))
    forecasts = features.baseline[rows]
    previous_refit = 0 if earlier else LINEAR_WARM_UP_DAYS
    for refit in np.unique(refit_rows):
        sums = add_days(sums, previous_refit, refit)
        coefficients = np.linalg.solve(sums.gram + LINEAR_PENALTY * np.eye(input_count), sums.moments)
        is_served = refit_rows == refit
        forecasts[is_served] += (inputs[:, rows[is_served]] @ coefficients)[..., 0].T
        previous_refit = refit
    return forecasts, add_days(sums, previous_refit, len(prices))


def linear_inputs(features: PriceFeatures) -> FloatArray:
    """Return [day, hour, input]: the values of the hour and of its neighbours, then those of the whole day."""
    yesterday = features.profiles["yesterday"]
    tables = [*features.profiles.values(), *features.anomalies, *features.changes]
    yesterdays_anomalies = [now - change for now, change in zip(features.anomalies, features.changes, strict=True)]
    hourly = [
        *tables,
        *(np.roll(yesterday, shift, axis=1) for shift in (-1, 1)),
        *(np.roll(table, shift, axis=1) for table in features.anomalies for shift in (-2, 2)),
    ]
    daily = [
        *(table.mean(axis=1) for table in tables),
        *(yesterday[:, first:end].mean(axis=1) for first, end in DAY_PARTS),
        *(table[:, -3:].mean(axis=1) for table in yesterdays_anomalies),
        *(table for name, table in features.daily.items() if name != "evening"),
        yesterday.min(axis=1),
        yesterday.max(axis=1),
        np.ones(len(yesterday)),
    ]
    return _stack_inputs(hourly, daily)


def _stack_inputs(hourly: list[FloatArray], daily: list[FloatArray]) -> FloatArray:
    """Join tables [day, hour] and daily columns, which repeat in every hour, into [day, hour, input]."""
    repeated = np.repeat(np.column_stack(daily)[:, None], HOURS, axis=1)
    return np.concatenate([np.stack(hourly, axis=2), repeated], axis=2)


def best_anchor(tables: PriceTables) -> FloatArray | None:
    """Return the regressor that was closest to the recent prices, if it was closer than the previous day's prices."""
    recent = slice(-ANCHOR_TRIAL_DAYS - 1, -1)
    naive_errors = np.abs(tables.prices - tables.profiles["yesterday"])[recent]
    best = None
    best_relative_error = 1.0
    for regressor in tables.regressors:
        errors = np.abs(tables.prices - regressor)[recent]
        known = np.isfinite(errors)
        relative_error = errors[known].sum() / max(naive_errors[known].sum(), 1e-9)
        if known.any() and relative_error < best_relative_error:
            best = regressor
            best_relative_error = relative_error
    return best


def anchored_forecasts(prices: FloatArray, anchor: FloatArray, forecast: FloatArray, scaling: Scaling) -> FloatArray:
    """Return [day, hour]: the anchor plus the expected basis, which is the price less the anchor.

    The basis is predicted by a ridge regression on the days before each row. A row with no anchor keeps `forecast`.
    """
    from scipy.ndimage import uniform_filter1d  # slow to import, and most markets have no anchor

    unit = scaling.spread + 0.3 * np.abs(anchor - scaling.level)  # The basis is larger at extreme prices.
    basis = (prices - anchor) / unit
    clipped_basis = np.clip(basis, -0.5, 0.5)
    disagreement = np.tanh((forecast - anchor) / unit)
    daily_anchor = anchor.mean(axis=1, keepdims=True)
    columns = (
        disagreement,
        disagreement.mean(axis=1, keepdims=True),
        lagged(clipped_basis, 1)[:, -1:] * np.exp(-np.arange(HOURS) / ANCHOR_DECAY_HOURS),  # yesterday's last hour
        trailing_mean(clipped_basis, 7),
        trailing_mean(clipped_basis, 28),
        (anchor - uniform_filter1d(anchor, 3, axis=1, mode="nearest")) / unit,
        (anchor - daily_anchor) / unit,
        (daily_anchor - scaling.level) / unit,
        np.full(1, 0.2),  # the intercept
    )
    inputs = fill_gaps(np.stack(np.broadcast_arrays(*columns), axis=2), 0.0)
    weight = fill_gaps(ANCHOR_SMALL_ERROR / np.maximum(np.abs(basis), ANCHOR_SMALL_ERROR), 0.0)
    weighted = (inputs * weight[..., None]).mT / HOURS
    window_days = np.minimum(np.arange(len(prices)), ANCHOR_WINDOW_DAYS)[:, None, None]

    def window_sum(by_day: FloatArray) -> FloatArray:
        return window_days * fill_gaps(trailing_mean(by_day, ANCHOR_WINDOW_DAYS), 0.0)

    gram = window_sum(weighted @ inputs)
    moments = window_sum(weighted @ fill_gaps(basis, 0.0)[..., None])
    coefficients = np.linalg.solve(gram + ANCHOR_PENALTY * np.eye(len(columns)), moments)
    return fill_gaps(anchor + unit * (inputs @ coefficients)[..., 0], forecast)
