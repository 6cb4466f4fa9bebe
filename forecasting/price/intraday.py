"""Prices of an intraday auction: the day-ahead result, plus the spread that can be foreseen, plus past errors."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from forecasting.price.days import HOURS, clock_positions, day_table, known_mean, lagged, or_else, trailing_mean
from forecasting.price.shape import has_shape, ramps, within_hour
from forecasting.price.types import BoolArray, FloatArray, NoPricesError, PriceHistory

AUCTIONS = ("ida1", "ida2", "ida3")
INTRADAY_DAYS = 120
"""How many days before delivery the history is used."""
MIN_DAYS = 7
HALF_LIFE_DAYS = 40.0
PENALTY_DAYS = 3.0
REGRESSOR_PENALTY_DAYS = 30.0
ROBUST_ROUNDS = 3
LARGE_ERROR = 1.0
RECENT_DAYS = 10
# Until there are past errors: the mean error as a share of `_size`, and its correlation from one hour to the next.
PRIOR_ERROR = {"ida1": 0.2, "ida2": 0.3, "ida3": 0.45}
PRIOR_CORRELATION = 0.6


@dataclass(frozen=True)
class IntradayForecast:
    """Prices in EUR/MWh. `scenarios` is count × steps; its rows are equally likely, and their mean is `point`."""

    point: pd.Series
    scenarios: FloatArray
    note: str = ""


def forecast_intraday(history: PriceHistory, auction: str, starts: pd.DatetimeIndex, count: int) -> IntradayForecast:
    """Forecast evenly spaced steps of one delivery day, from the history as known at the auction's gate.

    It must hold the day's day-ahead prices. The day's prices of this auction and of later ones are ignored.
    """
    if auction not in AUCTIONS:
        raise ValueError(f"There is no intraday auction {auction!r}. Choose from {', '.join(AUCTIONS)}.")
    day, slots = starts[0].tz_convert(history.timezone).date(), pd.Timedelta(days=1) // (starts[1] - starts[0])
    first, cleared = day - timedelta(INTRADAY_DAYS), history.prices.reindex(starts)
    if cleared.isna().any():
        raise NoPricesError(f"The day-ahead prices of {day} are not known, so {auction} cannot be forecast.")

    def tables(frame: pd.DataFrame | None) -> dict[str, FloatArray]:
        columns = {} if frame is None else frame.select_dtypes("number")
        return {name: day_table(columns[name], history.timezone, first, INTRADAY_DAYS + 1, slots) for name in columns}

    prices = _bridged(day_table(history.prices, history.timezone, first, INTRADAY_DAYS + 1, slots))
    spreads = {name: table - prices for name, table in tables(history.intraday).items()}
    spread = spreads.get(auction, np.full_like(prices, np.nan))
    spread[-1] = np.nan
    slot, size = clock_positions(starts, history.timezone, day, slots), _size(prices)
    usable = _usable_days(prices, spread[:, slot])
    expected, errors, note = np.zeros(slots), np.zeros((0, slots)), ""
    if usable.sum() >= MIN_DAYS:
        spread[~usable] = np.nan
        earlier = [spreads[name] for name in AUCTIONS[: AUCTIONS.index(auction)] if name in spreads]
        own = _price_features(prices, spread, earlier, size)
        drivers = _regressor_features(tables(history.regressors), prices, size)
        penalties = np.repeat([PENALTY_DAYS, REGRESSOR_PENALTY_DAYS], [len(own), len(drivers)])
        inputs = or_else(np.stack([*own, *drivers], axis=2) / size[..., None], 0.0)
        fitted = _held_out_fit(inputs, spread / size, penalties)
        expected, errors = fitted[-1] * size[-1], _at_recent_size((spread / size - fitted)[usable])
    else:
        note = f"only {usable.sum()} days of {auction} prices, so the day-ahead result stands in"
    point = cleared + expected[slot]
    deviations = (_chosen(errors, auction, count) * size[-1])[:, slot]
    return IntradayForecast(point, point.to_numpy() + deviations - deviations.mean(axis=0), note)


def _bridged(table: FloatArray) -> FloatArray:
    """Holes within a day, such as the missing spring hour, take the values around them."""
    return pd.DataFrame(table.T).interpolate(limit_direction="both").to_numpy().T


def _size(prices: FloatArray) -> FloatArray:
    """Spreads are wider on days whose prices vary much, and widest at their peaks and troughs."""
    distance = np.abs(prices - np.median(prices, axis=1, keepdims=True))
    return 10.0 + 0.3 * distance.mean(axis=1, keepdims=True) + 0.25 * distance


def _usable_days(prices: FloatArray, spread: FloatArray) -> BoolArray:
    """Spreads against hourly products are a sawtooth, which says little once the day-ahead auction has quarters."""
    known, shaped = np.isfinite(spread).mean(axis=1) >= 0.8, has_shape(prices)
    alike = known & (shaped == shaped[-1])
    return np.asarray(alike if alike.any() else known)


def _smoothed(table: FloatArray, hours: float) -> FloatArray:
    steps = 2 * max(round(hours * table.shape[1] / HOURS / 2), 1) + 1
    return np.asarray(uniform_filter1d(or_else(table, 0.0), steps, axis=1, mode="nearest"))


def _price_features(
    prices: FloatArray, spread: FloatArray, earlier: list[FloatArray], size: FloatArray
) -> list[FloatArray]:
    """What stands out in the day-ahead result is partly undone, and what earlier auctions moved mostly stays."""
    usual, parts = trailing_mean(spread / size, 14) * size, prices.shape[1] // HOURS
    features = [
        0.2 * size,
        *(prices - _smoothed(prices, hours) for hours in (0.5, 2, 6)),
        prices - prices.mean(axis=1, keepdims=True),
        prices - trailing_mean(prices, 7),
        within_hour(prices),
        ramps(known_mean(prices.reshape(len(prices), HOURS, parts), axis=2), parts),
        within_hour(usual),
        _smoothed(usual, 3),
        np.broadcast_to(known_mean(lagged(spread, 1), axis=1)[:, None], prices.shape),
    ]
    for moved in earlier:
        if np.isfinite(moved[-1]).any():
            features += [moved, _smoothed(moved, 1), _smoothed(moved, 6)]
    return features


def _regressor_features(regressors: dict[str, FloatArray], prices: FloatArray, size: FloatArray) -> list[FloatArray]:
    """Another exchange's price by its distance from the result, and anything else by its distance from the usual."""
    features = []
    for name in sorted(regressors):
        if np.isfinite(table := _bridged(regressors[name]))[-1].all():
            if name.endswith("_eur_per_mwh"):
                features += [_smoothed(table - prices, 1), _smoothed(table - prices, 6)]
            else:
                features.append((table - trailing_mean(table, 7)) * size)
    return features


def _held_out_fit(inputs: FloatArray, target: FloatArray, penalty_days: FloatArray) -> FloatArray:
    """Each day's target by a ridge regression on the other days, in which old days and large errors weigh less."""
    known, target = np.isfinite(target), or_else(target, 0.0)
    inputs = inputs / np.maximum(np.sqrt((inputs[known] ** 2).mean(axis=0)), 1e-9)
    recency = known * 0.5 ** (np.arange(len(target))[::-1, None] / HALF_LIFE_DAYS)
    ridge, fitted = np.diag(penalty_days * known.sum(axis=1).max()), np.zeros_like(target)
    for _ in range(ROBUST_ROUNDS):
        missed = np.abs(target - fitted)
        limit = LARGE_ERROR * missed[known].mean() + 1e-9
        weighted = (inputs * (recency * limit / np.maximum(missed, limit))[..., None]).mT
        squares, products = weighted @ inputs, weighted @ target[..., None]
        slopes = np.linalg.solve(squares.sum(axis=0) - squares + ridge, products.sum(axis=0) - products)
        fitted = (inputs @ slopes)[..., 0]
    return fitted


def _at_recent_size(errors: FloatArray) -> FloatArray:
    """Each day's errors, moved from the size usual around that day half way to the size of the last days."""
    sizes = uniform_filter1d(known_mean(np.abs(errors), axis=1), 2 * RECENT_DAYS + 1, mode="reflect") + 1e-9
    return or_else(errors, 0.0) * np.sqrt(sizes[-1] / sizes)[:, None]


def _chosen(errors: FloatArray, auction: str, count: int) -> FloatArray:
    """The latest error days, then their opposites, then seeded noise."""
    past, slots = np.concatenate([errors[::-1], -errors[::-1]])[:count], errors.shape[1]
    hours = np.arange(slots) * HOURS / slots
    factor = np.linalg.cholesky(PRIOR_CORRELATION ** np.abs(hours[:, None] - hours))
    noise = np.random.default_rng(0).standard_normal((count - len(past), slots)) @ factor.T
    return np.concatenate([past, PRIOR_ERROR[auction] * np.sqrt(np.pi / 2) * noise])
