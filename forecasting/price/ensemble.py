"""The default model of hourly prices: a blend of Gaussian processes, corrected by trees, a regression and weather.

The blend is the first pass. It is corrected in this order:

1. Trees predict its error, and `TREE_WEIGHT` of that is added.
2. The forecast moves `LINEAR_WEIGHT` of the way to that of a linear regression.
3. The weather's effect is added, as far as it would have helped in the last `WEATHER_TRIAL_DAYS` days.
4. If a regressor has recently been closer to the prices than the previous day's prices were, it is the anchor. The
   result of steps 1 to 3 is then replaced by the anchor plus its expected error, or by the first pass on a day that
   the anchor lacks.

Only step 3 also applies to the forecast of the day after.
"""

import hashlib
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from forecasting.arrays import ModelStore
from forecasting.price.corrections import (
    anchored_forecasts,
    best_anchor,
    fit_trees,
    linear_forecasts,
    tree_corrections,
    tree_inputs,
)
from forecasting.price.features import PriceFeatures, PriceTables, Scaling, ScalingRule, build_features
from forecasting.price.gaussian_process import noise_variances, process_forecasts
from forecasting.price.tables import HOURS, fill_gaps, last_refit, trailing_mean
from forecasting.price.types import FloatArray

MODEL_VERSION = 3
"""Part of the stored trees' key. Raise it with any change to the features, the processes or the trees."""

# One process weighs all hours alike, in units that change slowly.
WHOLE_DAY_SCALING = ScalingRule(yesterday_share=0.5, spread_days=364, knee=4.0)
WHOLE_DAY_WEIGHT = 0.3
# Each of the others focuses on the hours around one time of day, and has its own scaling.
MIDDAY = 11.5
SCALING_BY_FOCUS_HOUR = {
    2.5: ScalingRule(yesterday_share=0.5, spread_days=10, knee=1.8),
    MIDDAY: ScalingRule(yesterday_share=0.3, spread_days=21, knee=1.3),
    19.5: ScalingRule(yesterday_share=0.2, spread_days=42, knee=1.4),
}
TREE_SCALING = ScalingRule(yesterday_share=0.35, spread_days=14, knee=1.4)
TREE_WEIGHT = 0.7
TREE_WINDOW_DAYS = 1092
TREE_MIN_DAYS = 180
LINEAR_SCALING = ScalingRule(yesterday_share=0.35, spread_days=60, knee=2.0)
LINEAR_WEIGHT = 0.25
LINEAR_MIN_DAYS = 180
WEATHER_TRIAL_DAYS = 182
WEATHER_STANDARD_ERRORS = 1.5

SAME_DAY = 0
"""On the axis of days ahead: the forecast of the row's own day."""


@dataclass(frozen=True)
class _ProcessForecasts:
    """Each is [days ahead, day, hour]."""

    blend: FloatArray
    whole_day: FloatArray
    midday: FloatArray


def hourly_forecasts(tables: PriceTables, days: int, store: ModelStore | None) -> FloatArray:
    """Return [days ahead, day, hour]: the forecasts at the last `days` gate closures, of their day and of the next."""
    processes = _run_processes(tables, tables.rows_before_refit)
    first_pass = processes.blend[SAME_DAY]
    features = build_features(tables, TREE_SCALING)

    forecasts = processes.blend.copy()
    forecasts[SAME_DAY] = _correct_by_trees(tables, features, first_pass, days, store)
    forecasts[SAME_DAY] += LINEAR_WEIGHT * _shift_to_regression(tables, first_pass, forecasts[SAME_DAY], days)
    if tables.weather:
        # The weather's effect is what it changes in the midday process.
        with_weather = _focused_process(
            tables, MIDDAY, processes.whole_day[SAME_DAY], tables.rows_before_refit, with_weather=True
        )
        shift = with_weather - processes.midday
        forecasts += _weather_weight(tables.prices, features.scaling, first_pass, shift[SAME_DAY]) * shift
    anchor = best_anchor(tables)
    if anchor is not None:
        forecasts[SAME_DAY] = anchored_forecasts(tables.prices, anchor, first_pass, features.scaling)
    return forecasts[:, -days:]


def _run_processes(tables: PriceTables, cached_rows: int = 0) -> _ProcessForecasts:
    """Run the four processes, and blend them so that each focused one counts most near its own hour.

    The kernel's factorization is cached for the first `cached_rows` days.
    """
    features = build_features(tables, WHOLE_DAY_SCALING)
    equal_weights = np.ones(HOURS)
    noise = noise_variances(features, tables.prices, equal_weights, features.scaling.undo(features.baseline))
    whole_day = process_forecasts(features, tables.prices, equal_weights, noise, cached_rows)

    focused = {hour: _focused_process(tables, hour, whole_day[SAME_DAY], cached_rows) for hour in SCALING_BY_FOCUS_HOUR}
    weights = {hour: _bell_curve(hour, width_hours=5.0) + 0.1 for hour in focused}
    focused_blend = np.sum([weights[hour] * focused[hour] for hour in focused], axis=0) / sum(weights.values())
    blend = WHOLE_DAY_WEIGHT * whole_day + (1 - WHOLE_DAY_WEIGHT) * focused_blend
    return _ProcessForecasts(blend, whole_day, midday=focused[MIDDAY])


def _focused_process(
    tables: PriceTables, hour: float, first_pass: FloatArray, cached_rows: int, with_weather: bool = False
) -> FloatArray:
    """Run the process that compares days mostly by the hours around `hour`.

    `first_pass` [day, hour] is the whole-day process's forecast, from which each day's noise variance is estimated.
    """
    focus = _bell_curve(hour, width_hours=3.5)
    hour_weights = 0.2 + 0.8 * focus / focus.mean()  # Their mean is one, and no hour is ignored.
    features = build_features(tables, SCALING_BY_FOCUS_HOUR[hour], with_weather)
    noise = noise_variances(features, tables.prices, hour_weights, first_pass)
    return process_forecasts(features, tables.prices, hour_weights, noise, cached_rows)


def _bell_curve(hour: float, width_hours: float) -> FloatArray:
    return np.exp(-0.5 * ((np.arange(HOURS) - hour) / width_hours) ** 2)


def _correct_by_trees(
    tables: PriceTables, features: PriceFeatures, forecast: FloatArray, days: int, store: ModelStore | None
) -> FloatArray:
    """Correct the last `days` rows, each with the trees of the latest refit day on or before it."""
    inputs = tree_inputs(features, tables.prices, forecast)
    scaled = features.scaling.apply(forecast)
    rows = np.arange(len(forecast))[-days:]
    refit_days = np.array([last_refit(tables.first + timedelta(int(row))) for row in rows])
    for refit_day in np.unique(refit_days):
        training = tables.before(refit_day, TREE_WINDOW_DAYS)
        if np.isfinite(training.prices).all(axis=1).sum() >= TREE_MIN_DAYS:
            served = rows[refit_days == refit_day]
            scaled[served] += TREE_WEIGHT * tree_corrections(_load_or_fit_trees(training, store), inputs[served])
    return features.scaling.undo(scaled)


def _load_or_fit_trees(training: PriceTables, store: ModelStore | None) -> str:
    """Return the trees as text. They are stored under a digest of their training data."""
    digest = hashlib.sha256(training.first.isoformat().encode())
    for table in (training.prices, training.holidays, *training.regressors):
        digest.update(fill_gaps(table.astype(float), np.inf).tobytes())  # NaN has more than one bit pattern
    key = f"trees-{MODEL_VERSION}-{digest.hexdigest()[:32]}"
    stored = None if store is None else store.get(key)
    if stored is not None:
        return stored["trees"].tobytes().decode()
    forecast = _run_processes(training).blend[SAME_DAY]
    trees = fit_trees(build_features(training, TREE_SCALING), training.prices, forecast)
    if store is not None:
        store[key] = {"trees": np.frombuffer(trees.encode(), dtype=np.uint8)}
    return trees


def _shift_to_regression(tables: PriceTables, first_pass: FloatArray, forecast: FloatArray, days: int) -> FloatArray:
    """Return the regression's forecast less `forecast` in the last `days` rows, and zero elsewhere.

    The regression is refitted each Monday, and is used once there are enough prices.
    """
    rows = np.arange(len(forecast))[-days:]
    mondays = rows - (tables.first.weekday() + rows) % 7
    known_days_before = np.r_[0, np.isfinite(tables.prices).all(axis=1).cumsum()]
    has_enough = known_days_before[np.maximum(mondays, 0)] >= LINEAR_MIN_DAYS
    rows = rows[has_enough]

    features = build_features(tables, LINEAR_SCALING)
    scaled = features.baseline
    scaled[rows] = linear_forecasts(features, tables.prices, first_pass, rows, mondays[has_enough])
    shift = np.zeros_like(forecast)
    shift[rows] = (features.scaling.undo(scaled) - forecast)[rows]
    return shift


def _weather_weight(prices: FloatArray, scaling: Scaling, forecast: FloatArray, shift: FloatArray) -> FloatArray:
    """Return [day, 1]: the share of `shift` that would have reduced the errors of the days before, from 0 to 1.

    It is the least-squares slope of the errors e on the shifts s, less a margin for chance:

        (mean(e s) − WEATHER_STANDARD_ERRORS × standard error of mean(e s)) / mean(s²)
    """
    errors = scaling.apply(prices) - scaling.apply(forecast)
    scaled_shift = scaling.apply(forecast + shift) - scaling.apply(forecast)
    daily_product = fill_gaps((errors * scaled_shift).mean(axis=1, keepdims=True), 0.0)
    daily_square = np.where(np.isfinite(errors), scaled_shift**2, 0.0).mean(axis=1, keepdims=True)

    def trial_mean(by_day: FloatArray) -> FloatArray:
        return fill_gaps(trailing_mean(by_day, WEATHER_TRIAL_DAYS), 0.0)

    trial_days = np.clip(np.arange(len(prices)), 1, WEATHER_TRIAL_DAYS)[:, None]
    standard_error = np.sqrt(trial_mean(daily_product**2) / trial_days)
    lower_bound = trial_mean(daily_product) - WEATHER_STANDARD_ERRORS * standard_error
    return np.clip(lower_bound / np.maximum(trial_mean(daily_square), 1e-12), 0.0, 1.0)
