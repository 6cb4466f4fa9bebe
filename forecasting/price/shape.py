"""The shape of prices within the hour, for products shorter than an hour. Tables are [day, slot]."""

import numpy as np

from forecasting.price.tables import HOURS, fill_gaps, hourly_means, lagged
from forecasting.price.types import BoolArray, FloatArray

WINDOW_DAYS = 42
HALF_LIFE_DAYS = 10.0
PRIOR_DAYS = 0.7
"""The weight of the prior that prices follow the ramp exactly."""


def as_hourly_products(prices: FloatArray) -> FloatArray:
    """Replace each price with the mean of its hour."""
    return np.repeat(hourly_means(prices), prices.shape[1] // HOURS, axis=1)


def within_hour(prices: FloatArray) -> FloatArray:
    """Return each price less the mean of its hour."""
    return prices - as_hourly_products(prices)


def has_shape(prices: FloatArray) -> BoolArray:
    """Flag the days on which prices vary within an hour."""
    return np.asarray((np.abs(within_hour(prices)) > 1e-6).any(axis=1))


def ramps(hourly: FloatArray, slots_per_hour: int) -> FloatArray:
    """Return each slot's deviation from its hour's mean, if prices follow the slope between the neighbouring hours."""
    hours_from_middle = (np.arange(slots_per_hour) + 0.5) / slots_per_hour - 0.5
    return (np.gradient(hourly, axis=1)[:, :, None] * hours_from_middle).reshape(len(hourly), -1)


def split_hours(hourly: FloatArray, prices: FloatArray, days_ahead: int) -> FloatArray:
    """Split forecasts [day, hour] into the slots of `prices`, keeping each hour's mean.

    Each row was forecast at its gate closure, for the day `days_ahead` after it. The split follows the ramp, plus the
    ramp's mean error at that time on recent days that had short products.
    """
    slots_per_hour = prices.shape[1] // HOURS
    if slots_per_hour == 1:
        return hourly
    ramp = ramps(hourly, slots_per_hour)
    actual_shape = np.where(has_shape(prices)[:, None], within_hour(prices), np.nan)
    ramp_errors = lagged(actual_shape, -days_ahead) - ramp
    error_sum = np.zeros(prices.shape)
    weight_sum = np.full(prices.shape, PRIOR_DAYS)
    is_known = np.isfinite(ramp_errors).astype(float)
    ramp_errors = fill_gaps(ramp_errors, 0.0)
    for age in range(WINDOW_DAYS):
        lag = 1 + days_ahead + age
        weight = 0.5 ** (age / HALF_LIFE_DAYS)
        error_sum[lag:] += weight * ramp_errors[:-lag]
        weight_sum[lag:] += weight * is_known[:-lag]
    return np.repeat(hourly, slots_per_hour, axis=1) + within_hour(ramp + error_sum / weight_sum)
