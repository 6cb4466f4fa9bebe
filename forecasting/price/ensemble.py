"""The default model of hourly prices: a blend of Gaussian processes, corrected by trees, a regression and weather.

The blend is the first pass. It is corrected in this order:

1. Trees predict its error, and `TREE_WEIGHT` of that is added.
2. The forecast moves `LINEAR_WEIGHT` of the way to that of a linear regression.
3. The weather's effect is added, as far as it would have helped in the last `WEATHER_TRIAL_DAYS` days.
4. If a regressor has recently been closer to the prices than the previous day's prices were, it is the anchor. The
   result of steps 1 to 3 is then replaced by the anchor plus its expected error, or by the first pass on a day that
   the anchor lacks.

Only step 3 also applies to the forecast of the day after.

The forecasts of the days before the latest refit day stay the same for four weeks. They are made from those days
alone, and cached by their content. A day's forecast continues from there, so it is the same with or without the cache.
"""

from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from forecasting.arrays import ModelStore, ParallelMap
from forecasting.price.corrections import (
    TREE_ERROR_DAYS,
    RidgeSums,
    anchored_forecasts,
    best_anchor,
    fit_trees,
    linear_forecasts,
    tree_corrections,
    tree_inputs,
)
from forecasting.price.features import PriceTables, Scaling, ScalingRule, build_features
from forecasting.price.gaussian_process import ProcessRun, noise_variances, run_process
from forecasting.price.tables import HOURS, REFIT_DAYS, fill_gaps, last_refit, trailing_mean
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

CACHED_PASTS = 2
"""A backtest's workers take the days out of order, and so go back and forth across a refit day."""

SAME_DAY = 0
"""On the axis of days ahead: the forecast of the row's own day."""


@dataclass(frozen=True)
class _Processes:
    baseline: FloatArray
    """[day, hour]: the whole-day process's forecast before it has learned anything."""
    whole_day: ProcessRun
    focused: dict[float, ProcessRun]
    """By the hour that each focuses on."""

    @cached_property
    def blend(self) -> FloatArray:
        """[days ahead, day, hour]: the first pass, in which each focused process counts most near its own hour."""
        weights = {hour: _bell_curve(hour, width_hours=5.0) + 0.1 for hour in self.focused}
        weighted = [weights[hour] * run.forecasts for hour, run in self.focused.items()]
        focused_blend = np.sum(weighted, axis=0) / sum(weights.values())
        return WHOLE_DAY_WEIGHT * self.whole_day.forecasts + (1 - WHOLE_DAY_WEIGHT) * focused_blend


class _Regression(NamedTuple):
    forecasts: FloatArray
    """[day, hour] in EUR/MWh, and NaN where there is none."""
    sums: RidgeSums


@dataclass(frozen=True)
class _Past:
    """The models' results on the days before the latest refit day. Each is computed when it is first needed."""

    tables: PriceTables
    days: int
    """For how many of its last days the regression's forecasts are needed."""
    tree_corrections: dict[int, FloatArray] = field(default_factory=dict)
    """By the row of a refit day: [day, hour] for the four weeks from it."""

    @cached_property
    def processes(self) -> _Processes:
        return _run_processes(self.tables)

    @cached_property
    def regression(self) -> _Regression:
        return _run_regression(self.tables, self.processes.blend[SAME_DAY], self.days)


_cached_past = lru_cache(maxsize=CACHED_PASTS)(_Past)


def hourly_forecasts(
    tables: PriceTables, days: int, store: ModelStore | None, parallel_map: ParallelMap = map
) -> FloatArray:
    """Return [days ahead, day, hour]: the forecasts at the last `days` gate closures, of their day and of the next."""
    past_days = tables.rows_before_refit
    past = _cached_past(tables.head(past_days), min(days, past_days)) if past_days > 0 else None
    processes = _run_processes(tables, past.processes if past else None)
    first_pass = processes.blend[SAME_DAY]
    scaling = tables.scaling(TREE_SCALING)

    forecasts = processes.blend.copy()
    forecasts[SAME_DAY] = _correct_by_trees(tables, first_pass, days, past, store, parallel_map)
    if _known_days(tables) >= LINEAR_MIN_DAYS:
        regression = _run_regression(tables, first_pass, days, past.regression if past else None)
        forecasts[SAME_DAY] += LINEAR_WEIGHT * fill_gaps(regression.forecasts - forecasts[SAME_DAY], 0.0)
    if tables.weather:
        # The weather's effect is what it changes in the midday process.
        past_run = _past_with_weather(tables.head(past_days, with_weather=True), past.days) if past else None
        with_weather = _focused_process(tables, MIDDAY, processes.whole_day, past_run, with_weather=True)
        shift = with_weather.forecasts - processes.focused[MIDDAY].forecasts
        forecasts += _weather_weight(tables.prices, scaling, first_pass, shift[SAME_DAY]) * shift
    anchor = best_anchor(tables)
    if anchor is not None:
        forecasts[SAME_DAY] = anchored_forecasts(tables.prices, anchor, first_pass, scaling)
    return forecasts[:, -days:]


def _known_days(tables: PriceTables) -> int:
    return int(np.isfinite(tables.prices).all(axis=1).sum())


def _run_processes(tables: PriceTables, past: _Processes | None = None) -> _Processes:
    """Run the four processes, or continue those that ran on the tables' first days."""
    features = build_features(tables, WHOLE_DAY_SCALING, first_row=past.whole_day.last_row if past else 0)
    # The noise of this first process is estimated from the errors of the baseline.
    baseline = features.scaling.undo(features.baseline)
    if past:
        baseline = np.concatenate([past.baseline[:-1], baseline])
    equal_weights = np.ones(HOURS)
    noise = noise_variances(tables.scaling(WHOLE_DAY_SCALING), tables.prices, equal_weights, baseline)
    whole_day = run_process(features, tables.prices, equal_weights, noise, past.whole_day if past else None)
    focused = {
        hour: _focused_process(tables, hour, whole_day, past.focused[hour] if past else None)
        for hour in SCALING_BY_FOCUS_HOUR
    }
    return _Processes(baseline, whole_day, focused)


def _focused_process(
    tables: PriceTables, hour: float, whole_day: ProcessRun, past: ProcessRun | None, with_weather: bool = False
) -> ProcessRun:
    """Run the process that compares days mostly by the hours around `hour`.

    Each day's noise variance is estimated from the errors of the whole-day process.
    """
    focus = _bell_curve(hour, width_hours=3.5)
    hour_weights = 0.2 + 0.8 * focus / focus.mean()  # Their mean is one, and no hour is ignored.
    rule = SCALING_BY_FOCUS_HOUR[hour]
    features = build_features(tables, rule, with_weather, first_row=past.last_row if past else 0)
    noise = noise_variances(tables.scaling(rule), tables.prices, hour_weights, whole_day.forecasts[SAME_DAY])
    return run_process(features, tables.prices, hour_weights, noise, past)


@lru_cache(maxsize=CACHED_PASTS)
def _past_with_weather(tables: PriceTables, days: int) -> ProcessRun:
    """Run the midday process with the weather. It is cached apart, since the weather's fields may vary by day."""
    past = _cached_past(tables.head(len(tables.prices)), days)
    return _focused_process(tables, MIDDAY, past.processes.whole_day, past=None, with_weather=True)


def _bell_curve(hour: float, width_hours: float) -> FloatArray:
    return np.exp(-0.5 * ((np.arange(HOURS) - hour) / width_hours) ** 2)


def _correct_by_trees(
    tables: PriceTables,
    first_pass: FloatArray,
    days: int,
    past: _Past | None,
    store: ModelStore | None,
    parallel_map: ParallelMap,
) -> FloatArray:
    """Correct the last `days` rows, each with the trees of the latest refit day on or before it."""
    scaling = tables.scaling(TREE_SCALING)
    scaled = scaling.apply(first_pass)
    if past is None:
        return scaling.undo(scaled)

    first_refit = last_refit(tables.first + timedelta(max(len(scaled) - days, 0)))
    refit_rows = range((first_refit - tables.first).days, len(scaled), REFIT_DAYS)
    uncached_rows = [row for row in refit_rows if row not in past.tree_corrections]
    trees_by_row = _load_or_fit_trees(past, uncached_rows, store, parallel_map)
    for row in refit_rows:
        if row in trees_by_row and row == tables.rows_before_refit:
            corrections = _apply_trees(trees_by_row[row], tables, first_pass, row)
        elif row in trees_by_row:
            corrections = _apply_trees(trees_by_row[row], past.tables, past.processes.blend[SAME_DAY], row)
            past.tree_corrections[row] = corrections
        elif row in past.tree_corrections:
            corrections = past.tree_corrections[row]
        else:
            continue
        scaled[row : row + REFIT_DAYS] += TREE_WEIGHT * corrections
    return scaling.undo(scaled)


def _apply_trees(trees: str, tables: PriceTables, first_pass: FloatArray, refit_row: int) -> FloatArray:
    """Return the corrections [day, hour] for the days that a refit serves."""
    first_row = refit_row - TREE_ERROR_DAYS
    features = build_features(tables, TREE_SCALING, first_row=first_row)
    inputs = tree_inputs(features, tables.prices[first_row:], first_pass[first_row:])
    return tree_corrections(trees, inputs[TREE_ERROR_DAYS : TREE_ERROR_DAYS + REFIT_DAYS])


def _load_or_fit_trees(
    past: _Past, refit_rows: list[int], store: ModelStore | None, parallel_map: ParallelMap
) -> dict[int, str]:
    """Return the trees, as text, of those refits that have enough prices. They are stored under a digest of these."""
    store = {} if store is None else store
    trees_by_row = {}
    unfitted = {}
    for row in refit_rows:
        training = past.tables.before(past.tables.first + timedelta(row), TREE_WINDOW_DAYS)
        if _known_days(training) < TREE_MIN_DAYS:
            continue
        stored = store.get(_trees_key(training))
        if stored is None:
            unfitted[row] = training
        else:
            trees_by_row[row] = stored["trees"].tobytes().decode()

    def fit(training: PriceTables) -> str:
        processes = past.processes if training == past.tables else _run_processes(training)
        return fit_trees(build_features(training, TREE_SCALING), training.prices, processes.blend[SAME_DAY])

    # A first forecast needs six fits, and the rest of a backtest waits for it.
    for (row, training), trees in zip(unfitted.items(), parallel_map(fit, unfitted.values()), strict=True):
        store[_trees_key(training)] = {"trees": np.frombuffer(trees.encode(), dtype=np.uint8)}
        trees_by_row[row] = trees
    return trees_by_row


def _trees_key(training: PriceTables) -> str:
    return f"trees-{MODEL_VERSION}-{training.digest}"


def _run_regression(
    tables: PriceTables, first_pass: FloatArray, days: int, past: _Regression | None = None
) -> _Regression:
    """Forecast the last `days` rows by the regression, or continue one that ran on the days before a Monday.

    The regression is refitted each Monday, and is used once there are enough prices.
    """
    first_row = len(past.forecasts) if past else 0
    rows = np.arange(first_row, len(first_pass))[-days:]
    mondays = rows - (tables.first.weekday() + rows) % 7
    known_days_before = np.r_[0, np.isfinite(tables.prices).all(axis=1).cumsum()]
    has_enough = known_days_before[np.maximum(mondays, 0)] >= LINEAR_MIN_DAYS
    rows = rows[has_enough] - first_row
    mondays = mondays[has_enough] - first_row

    features = build_features(tables, LINEAR_SCALING, first_row=first_row)
    scaled = np.full_like(features.baseline, np.nan)
    scaled[rows], sums = linear_forecasts(
        features, tables.prices[first_row:], first_pass[first_row:], rows, mondays, past.sums if past else None
    )
    forecasts = features.scaling.undo(scaled)
    return _Regression(np.concatenate([past.forecasts, forecasts]) if past else forecasts, sums)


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
