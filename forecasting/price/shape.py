"""The shape of prices within the hour, for products shorter than an hour."""

import numpy as np

from forecasting.price.days import HOURS, hourly_means, lagged, or_else
from forecasting.price.types import BoolArray, FloatArray

WINDOW_DAYS = 42
HALF_LIFE_DAYS = 10.0
PRIOR_DAYS = 0.7


def within_hour(prices: FloatArray) -> FloatArray:
    """Each price less the mean of its hour."""
    return prices - np.repeat(hourly_means(prices), prices.shape[1] // HOURS, axis=1)


def has_shape(prices: FloatArray) -> BoolArray:
    """The days on which prices vary within an hour."""
    return np.asarray((np.abs(within_hour(prices)) > 1e-6).any(axis=1))


def with_shape(hourly: FloatArray, prices: FloatArray, ahead: int) -> FloatArray:
    """Split the forecasts made on each row's eve for `ahead` days after that row, and keep each hour's mean.

    The split follows the ramp between the neighbouring hours, plus what the ramp missed at that time on recent days
    with short products.
    """
    parts = prices.shape[1] // HOURS
    ramp = ramps(hourly, parts)
    missed = lagged(np.where(has_shape(prices)[:, None], within_hour(prices), np.nan), -ahead) - ramp
    sums, weights = np.zeros(prices.shape), np.full(prices.shape, PRIOR_DAYS)
    for age in range(WINDOW_DAYS):
        past = lagged(missed, 1 + ahead + age)
        sums += 0.5 ** (age / HALF_LIFE_DAYS) * or_else(past, 0.0)
        weights += 0.5 ** (age / HALF_LIFE_DAYS) * np.isfinite(past)
    return np.repeat(hourly, parts, axis=1) + within_hour(ramp + sums / weights)


def ramps(hourly: FloatArray, parts: int) -> FloatArray:
    offsets = (np.arange(parts) + 0.5) / parts - 0.5
    return (np.gradient(hourly, axis=1)[:, :, None] * offsets).reshape(len(hourly), -1)
