"""The default model of hourly prices: Gaussian processes corrected by trees, a regression, and weather if it helps."""

import hashlib
from datetime import timedelta

import numpy as np

from forecasting.price.anchor import anchored, best_anchor
from forecasting.price.days import HOURS, last_refit, or_else, trailing_mean
from forecasting.price.features import Features, Market, Scaling, View, build_features
from forecasting.price.linear import linear_forecasts
from forecasting.price.process import day_noise, process_forecasts
from forecasting.price.trees import fit_trees, tree_corrections, tree_inputs
from forecasting.price.types import FitStore, FloatArray

# Stored fits carry this number in their key. Raise it with any change to the features, the processes or the trees.
MODEL_VERSION = 3

# One process sees the whole day in units that hardly change.
WHOLE_DAY_VIEW = View(0.5, 364, 4.0)
WHOLE_DAY_WEIGHT = 0.3
# Each of the others attends to the hours around its own, and measures prices in its own way.
MEMBERS = {2.5: View(0.5, 10, 1.8), 11.5: View(0.3, 21, 1.3), 19.5: View(0.2, 42, 1.4)}
MIDDAY = 11.5
TREE_VIEW = View(0.35, 14, 1.4)
TREE_WEIGHT = 0.7
TREE_WINDOW_DAYS = 1092
TREE_MIN_DAYS = 180
LINEAR_VIEW = View(0.35, 60, 2.0)
LINEAR_WEIGHT = 0.25
LINEAR_MIN_DAYS = 180
WEATHER_TRIAL_DAYS = 182
WEATHER_STANDARD_ERRORS = 1.5


def hourly_forecasts(market: Market, days: int, store: FitStore | None) -> FloatArray:
    """2 × days × hours: what each of the last `days` gate closures forecast for its day, and for the day after."""
    forecasts, whole_day, midday = _processes(market, market.settled)
    features = build_features(market, TREE_VIEW)
    corrected = np.stack([_corrected_by_trees(market, features, forecasts[0], days, store), forecasts[1]])
    corrected[0] += LINEAR_WEIGHT * _toward_regression(market, forecasts[0], corrected[0], days)
    if market.weather:
        shift = _member(market, MIDDAY, whole_day[0], market.settled, with_weather=True) - midday
        corrected += _earned_weight(market.prices, features.scaling, forecasts[0], shift[0]) * shift
    if (anchor := best_anchor(market)) is not None:
        corrected[0] = anchored(market.prices, anchor, forecasts[0], features.scaling)
    return corrected[:, -days:]


def _nearness(hour: float, width: float) -> FloatArray:
    return np.exp(-0.5 * ((np.arange(HOURS) - hour) / width) ** 2)


def _member(market: Market, hour: float, earlier: FloatArray, settled: int, with_weather: bool = False) -> FloatArray:
    near = _nearness(hour, 3.5)
    attention = 0.2 + 0.8 * near / near.mean()
    features = build_features(market, MEMBERS[hour], with_weather)
    noise = day_noise(features, market.prices, attention, earlier)
    return process_forecasts(features, market.prices, attention, noise, settled)


def _processes(market: Market, settled: int = 0) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The forecasts of the blend, of the whole-day process and of the midday process."""
    features, even = build_features(market, WHOLE_DAY_VIEW), np.ones(HOURS)
    noise = day_noise(features, market.prices, even, features.scaling.undo(features.baseline))
    whole_day = process_forecasts(features, market.prices, even, noise, settled)
    members = {hour: _member(market, hour, whole_day[0], settled) for hour in MEMBERS}
    weights = {hour: _nearness(hour, 5.0) + 0.1 for hour in MEMBERS}
    by_hour = np.sum([weights[hour] * members[hour] for hour in MEMBERS], axis=0) / sum(weights.values())
    return WHOLE_DAY_WEIGHT * whole_day + (1 - WHOLE_DAY_WEIGHT) * by_hour, whole_day, members[MIDDAY]


def _corrected_by_trees(
    market: Market, features: Features, forecast: FloatArray, days: int, store: FitStore | None
) -> FloatArray:
    """Correct the last `days` rows, each with the trees of the latest refit Monday on or before it."""
    inputs = tree_inputs(features, market.prices, forecast)
    scaled = features.scaling.apply(forecast)
    rows = np.arange(len(forecast))[-days:]
    refits = np.array([last_refit(market.first + timedelta(int(row))) for row in rows])
    for refit in np.unique(refits):
        past = market.before(refit, TREE_WINDOW_DAYS)
        if np.isfinite(past.prices).all(axis=1).sum() >= TREE_MIN_DAYS:
            served = rows[refits == refit]
            scaled[served] += TREE_WEIGHT * tree_corrections(_trees(past, store), inputs[served])
    return features.scaling.undo(scaled)


def _toward_regression(market: Market, earlier: FloatArray, forecast: FloatArray, days: int) -> FloatArray:
    """The regression less `forecast` in the last `days` rows. It is refitted each Monday, once it has enough prices."""
    rows, shift = np.arange(len(forecast))[-days:], np.zeros_like(forecast)
    mondays = rows - (market.first.weekday() + rows) % 7
    known = np.r_[0, np.isfinite(market.prices).all(axis=1).cumsum()]
    ready = known[np.maximum(mondays, 0)] >= LINEAR_MIN_DAYS
    features = build_features(market, LINEAR_VIEW)
    scaled = features.baseline
    scaled[rows[ready]] = linear_forecasts(features, market.prices, earlier, rows[ready], mondays[ready])
    shift[rows[ready]] = (features.scaling.undo(scaled) - forecast)[rows[ready]]
    return shift


def _trees(past: Market, store: FitStore | None) -> str:
    digest = hashlib.sha256(past.first.isoformat().encode())
    for table in (past.prices, past.holidays, *past.regressors):
        digest.update(or_else(table.astype(float), np.inf).tobytes())
    key = f"trees-{MODEL_VERSION}-{digest.hexdigest()[:32]}"
    if store is not None and (stored := store.get(key)) is not None:
        return stored["trees"].tobytes().decode()
    blend, _, _ = _processes(past)
    trees = fit_trees(build_features(past, TREE_VIEW), past.prices, blend[0])
    if store is not None:
        store[key] = {"trees": np.frombuffer(trees.encode(), dtype=np.uint8)}
    return trees


def _earned_weight(prices: FloatArray, scaling: Scaling, forecast: FloatArray, shift: FloatArray) -> FloatArray:
    """For each day, the share of `shift` that would have cut the errors before it, less a margin for luck."""
    missed = scaling.apply(prices) - scaling.apply(forecast)
    moved = scaling.apply(forecast + shift) - scaling.apply(forecast)
    gain = or_else((missed * moved).mean(axis=1, keepdims=True), 0.0)
    size = np.where(np.isfinite(missed), moved**2, 0.0).mean(axis=1, keepdims=True)
    gains, squares, sizes = (or_else(trailing_mean(x, WEATHER_TRIAL_DAYS), 0.0) for x in (gain, gain**2, size))
    seen = np.clip(np.arange(len(gain)), 1, WEATHER_TRIAL_DAYS)[:, None]
    proven = gains - WEATHER_STANDARD_ERRORS * np.sqrt(squares / seen)
    return np.clip(proven / np.maximum(sizes, 1e-12), 0.0, 1.0)
