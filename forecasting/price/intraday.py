"""The price forecast of an intraday auction: the day-ahead result, plus an expected spread, plus past errors.

The spread is the auction's price less the day-ahead price. Tables are [day, slot], and end on the delivery day.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from forecasting.price.shape import has_shape, ramps, within_hour
from forecasting.price.tables import (
    HOURS,
    clock_positions,
    daily_means,
    day_table,
    fill_gaps,
    hourly_means,
    lagged,
    nan_mean,
    trailing_mean,
)
from forecasting.price.types import BoolArray, FloatArray, NoPricesError, PriceHistory

AUCTIONS = ("ida1", "ida2", "ida3")
INTRADAY_DAYS = 120
"""How many days before delivery the history is used."""
MIN_DAYS = 7
"""With fewer usable days of spreads, no regression is fitted, and the expected spread is zero."""
HALF_LIFE_DAYS = 40.0
"""The age at which a day counts half in the regression."""
# The ridge penalties, as days of data that show no effect.
PENALTY_DAYS = 3.0
REGRESSOR_PENALTY_DAYS = 30.0
HUBER_ITERATIONS = 3
HUBER_THRESHOLD = 1.0
"""Errors above this multiple of the mean absolute error get less weight."""
RECENT_DAYS = 10
PRIOR_ERROR = {"ida1": 0.2, "ida2": 0.3, "ida3": 0.45}
"""Until there are past errors: the mean absolute error, in units of `_spread_scale`."""
OTHER_PRIOR_ERROR = 0.3
"""The same for any other auction: that of the middle one of those three."""
PRIOR_CORRELATION = 0.6
"""Until there are past errors: their correlation from one hour to the next."""


@dataclass(frozen=True)
class IntradayForecast:
    """Prices in EUR/MWh."""

    point: pd.Series
    scenarios: FloatArray
    """[scenario, step]: equally likely paths, whose mean is `point`."""
    note: str = ""
    """Names any fallback that was used."""


def forecast_intraday(
    history: PriceHistory, auction: str, starts: pd.DatetimeIndex, count: int, *, auctions: Sequence[str] = AUCTIONS
) -> IntradayForecast:
    """Forecast `count` scenarios for evenly spaced steps of one delivery day, as known at the auction's gate.

    `auctions` names all auctions after the day-ahead one, in the order of their gates. The history must hold the day's
    day-ahead prices. The day's prices of this auction and of later ones are ignored.
    """
    if auction not in auctions:
        raise ValueError(f"There is no intraday auction {auction!r}. Choose from {', '.join(auctions)}.")
    day = starts[0].tz_convert(history.timezone).date()
    slots = pd.Timedelta(days=1) // (starts[1] - starts[0])
    step_slots = clock_positions(starts, history.timezone, day, slots)
    day_ahead = history.prices.reindex(starts)
    if day_ahead.isna().any():
        raise NoPricesError(f"The day-ahead prices of {day} are not known, so {auction} cannot be forecast.")

    prices = _interpolate_within_days(_table(history.prices, history.timezone, day, slots))
    spreads = {name: table - prices for name, table in _tables(history.intraday, history.timezone, day, slots).items()}
    spread = spreads.get(auction, np.full_like(prices, np.nan))
    spread[-1] = np.nan
    scale = _spread_scale(prices)
    usable = _usable_days(prices, spread[:, step_slots])
    if usable.sum() >= MIN_DAYS:
        spread[~usable] = np.nan
        earlier_spreads = [spreads[name] for name in auctions[: auctions.index(auction)] if name in spreads]
        regressors = _tables(history.regressors, history.timezone, day, slots)
        fitted = _predict_scaled_spreads(prices, spread, earlier_spreads, regressors, scale)
        expected_spread = fitted[-1] * scale[-1]
        errors = _rescale_to_recent((spread / scale - fitted)[usable])
        note = ""
    else:
        expected_spread = np.zeros(slots)
        errors = np.zeros((0, slots))
        note = f"only {usable.sum()} days of {auction} prices, so the day-ahead result stands in"

    point = day_ahead + expected_spread[step_slots]
    error_paths = _error_paths(errors, PRIOR_ERROR.get(auction, OTHER_PRIOR_ERROR), count)
    deviations = (error_paths * scale[-1])[:, step_slots]
    return IntradayForecast(point, point.to_numpy() + deviations - deviations.mean(axis=0), note)


def _table(series: pd.Series, timezone: str, day: date, slots: int) -> FloatArray:
    return day_table(series, timezone, day - timedelta(INTRADAY_DAYS), INTRADAY_DAYS + 1, slots)


def _tables(frame: pd.DataFrame | None, timezone: str, day: date, slots: int) -> dict[str, FloatArray]:
    if frame is None:
        return {}
    numeric = frame.select_dtypes("number")
    return {name: _table(numeric[name], timezone, day, slots) for name in numeric}


def _interpolate_within_days(table: FloatArray) -> FloatArray:
    """Fill gaps, such as the missing spring hour, from the values around them on the same day."""
    return pd.DataFrame(table.T).interpolate(limit_direction="both").to_numpy().T


def _spread_scale(prices: FloatArray) -> FloatArray:
    """Return the spread's unit in EUR/MWh. Spreads are wider on volatile days, and widest at peaks and troughs."""
    distance = np.abs(prices - np.median(prices, axis=1, keepdims=True))
    return 10.0 + 0.3 * distance.mean(axis=1, keepdims=True) + 0.25 * distance


def _usable_days(prices: FloatArray, spread: FloatArray) -> BoolArray:
    """Flag the days whose spreads are known, and if possible whose day-ahead products were as long as today's.

    Spreads against hourly products are a sawtooth, which says little once the day-ahead auction has quarter hours.
    """
    known = np.isfinite(spread).mean(axis=1) >= 0.8
    has_short_products = has_shape(prices)
    comparable = known & (has_short_products == has_short_products[-1])
    return np.asarray(comparable if comparable.any() else known)


def _predict_scaled_spreads(
    prices: FloatArray,
    spread: FloatArray,
    earlier_spreads: list[FloatArray],
    regressors: dict[str, FloatArray],
    scale: FloatArray,
) -> FloatArray:
    """Return each day's out-of-sample prediction of `spread / scale`."""
    price_features = _price_features(prices, spread, earlier_spreads, scale)
    regressor_features = _regressor_features(regressors, prices, scale)
    penalty_days = np.repeat([PENALTY_DAYS, REGRESSOR_PENALTY_DAYS], [len(price_features), len(regressor_features)])
    inputs = fill_gaps(np.stack([*price_features, *regressor_features], axis=2) / scale[..., None], 0.0)
    return _leave_one_day_out(inputs, spread / scale, penalty_days)


def _moving_average(table: FloatArray, hours: float) -> FloatArray:
    odd_width = 2 * max(round(hours * table.shape[1] / HOURS / 2), 1) + 1
    return np.asarray(uniform_filter1d(fill_gaps(table, 0.0), odd_width, axis=1, mode="nearest"))


def _price_features(
    prices: FloatArray, spread: FloatArray, earlier_spreads: list[FloatArray], scale: FloatArray
) -> list[FloatArray]:
    """Return features in EUR/MWh. The day-ahead result's peaks partly revert, and earlier auctions' spreads persist."""
    usual_spread = trailing_mean(spread / scale, 14) * scale
    features = [
        0.2 * scale,  # the intercept
        *(prices - _moving_average(prices, hours) for hours in (0.5, 2, 6)),
        prices - prices.mean(axis=1, keepdims=True),
        prices - trailing_mean(prices, 7),
        within_hour(prices),
        ramps(hourly_means(prices), prices.shape[1] // HOURS),
        within_hour(usual_spread),
        _moving_average(usual_spread, 3),
        np.broadcast_to(daily_means(lagged(spread, 1)), prices.shape),
    ]
    for earlier in earlier_spreads:
        if np.isfinite(earlier[-1]).any():
            features += [earlier, _moving_average(earlier, 1), _moving_average(earlier, 6)]
    return features


def _regressor_features(regressors: dict[str, FloatArray], prices: FloatArray, scale: FloatArray) -> list[FloatArray]:
    """Return another exchange's price as its difference from the day-ahead result, and anything else as an anomaly."""
    features = []
    for name in sorted(regressors):
        table = _interpolate_within_days(regressors[name])
        if not np.isfinite(table[-1]).all():
            continue
        if name.endswith("_eur_per_mwh"):
            features += [_moving_average(table - prices, 1), _moving_average(table - prices, 6)]
        else:
            features.append((table - trailing_mean(table, 7)) * scale)
    return features


def _leave_one_day_out(inputs: FloatArray, target: FloatArray, penalty_days: FloatArray) -> FloatArray:
    """Predict each day's target by a ridge regression on all other days. `inputs` is [day, slot, feature].

    Older days weigh less, and so do large errors, by iteratively reweighted least squares on the Huber loss. Leaving a
    day out only takes subtracting its terms from the normal equations.
    """
    known = np.isfinite(target)
    target = fill_gaps(target, 0.0)
    inputs = inputs / np.maximum(np.sqrt((inputs[known] ** 2).mean(axis=0)), 1e-9)
    recency = known * 0.5 ** (np.arange(len(target))[::-1, None] / HALF_LIFE_DAYS)
    ridge = np.diag(penalty_days * known.sum(axis=1).max())
    fitted = np.zeros_like(target)
    for _ in range(HUBER_ITERATIONS):
        error_size = np.abs(target - fitted)
        threshold = HUBER_THRESHOLD * error_size[known].mean() + 1e-9
        weight = recency * threshold / np.maximum(error_size, threshold)
        weighted = (inputs * weight[..., None]).mT
        gram = weighted @ inputs
        moments = weighted @ target[..., None]
        coefficients = np.linalg.solve(gram.sum(axis=0) - gram + ridge, moments.sum(axis=0) - moments)
        fitted = (inputs @ coefficients)[..., 0]
    return fitted


def _rescale_to_recent(errors: FloatArray) -> FloatArray:
    """Move past errors halfway to today's volatility: multiply each by √(recent error size / size around its day)."""
    sizes = uniform_filter1d(nan_mean(np.abs(errors), axis=1), 2 * RECENT_DAYS + 1, mode="reflect") + 1e-9
    return fill_gaps(errors, 0.0) * np.sqrt(sizes[-1] / sizes)[:, None]


def _error_paths(errors: FloatArray, prior_error: float, count: int) -> FloatArray:
    """Return [count, slot]: the past errors from the latest back, then their negatives, then seeded Gaussian noise."""
    past = np.concatenate([errors[::-1], -errors[::-1]])[:count]
    slots = errors.shape[1]
    hours = np.arange(slots) * HOURS / slots
    cholesky_factor = np.linalg.cholesky(PRIOR_CORRELATION ** np.abs(hours[:, None] - hours))
    noise = np.random.default_rng(0).standard_normal((count - len(past), slots)) @ cholesky_factor.T
    # A normal distribution's standard deviation is √(π / 2) times its mean absolute value.
    return np.concatenate([past, prior_error * np.sqrt(np.pi / 2) * noise])
