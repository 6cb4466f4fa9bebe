"""Quantiles from a price model's own recent out-of-sample errors.

An error is modelled as its expected size times a standardized error:

    quantile[hour, level] = point[hour] + size[hour] × quantile of the standardized errors[level]

The size follows changes in volatility within days. The distribution of the standardized errors changes slowly, so it
is pooled over months and over all hours.
"""

import numpy as np
from scipy.special import stdtrit

from forecasting.price.tables import daily_means, fill_gaps, forward_filled, hourly_means, lagged, trailing_mean
from forecasting.price.types import FloatArray

SIZE_DAYS = 56
"""Over how many days the long-run size of the errors and their profile over the hours are averaged."""
RECENT_WEIGHTS = {2: 0.15, 7: 0.2}
"""By n: the weight of the last n days' mean error in the expected size. The long-run size has the remaining weight."""
EXTREMENESS_EXPONENT = 0.4
PRIOR_DAYS = 2.0
"""The priors on the size and on the distribution each weigh as much as this many days of errors."""
FLAT_PROFILE_DAYS = 7.0
"""The weight of the prior that all hours have errors of the same size."""
MIN_ERROR_EUR_PER_MWH = 0.01
PRIOR_ERRORS = stdtrit(4, (np.arange(200) + 0.5) / 200)
"""Student's t with four degrees of freedom, whose mean absolute value is one, like that of the standardized errors."""


def prior_error_size(prices: FloatArray) -> FloatArray:
    """Return [day, 1]: the size of error to expect before any has been seen, from the last known week's prices."""
    level = daily_means(prices)
    size = 0.5 * daily_means(np.abs(prices - level)) + 0.15 * np.abs(level)
    return forward_filled(trailing_mean(size, 7))


def expected_error(errors: FloatArray, prior: FloatArray, days_ahead: int) -> FloatArray:
    """Return [day, hour]: the absolute error to expect, from the errors [day, slot] known at each row's gate closure.

    It is a daily size times a profile over the hours. Each is shrunk towards its prior while there are few errors.
    """
    hourly_sizes = lagged(hourly_means(np.abs(errors)), days_ahead)
    daily_sizes = daily_means(hourly_sizes)
    is_known = np.isfinite(daily_sizes).astype(float)
    known_before = np.cumsum(is_known, axis=0) - is_known
    known_days = known_before - fill_gaps(lagged(known_before, SIZE_DAYS), 0.0)

    long_run = np.maximum(fill_gaps(trailing_mean(daily_sizes, SIZE_DAYS), prior), MIN_ERROR_EUR_PER_MWH)
    size = long_run.copy()
    for days, weight in RECENT_WEIGHTS.items():
        size += weight * (fill_gaps(trailing_mean(daily_sizes, days), long_run) - long_run)
    size = np.maximum((known_days * size + PRIOR_DAYS * prior) / (known_days + PRIOR_DAYS), MIN_ERROR_EUR_PER_MWH)
    profile = fill_gaps(trailing_mean(hourly_sizes, SIZE_DAYS) / long_run, 1.0)
    return size * (known_days * profile + FLAT_PROFILE_DAYS) / (known_days + FLAT_PROFILE_DAYS)


def extremeness(forecasts: FloatArray, prices: FloatArray) -> FloatArray:
    """Return [day, hour]: a factor on the expected error, since extreme forecasts err more.

    It is above one where a forecast lies further from the week's mean price than is usual at that hour.
    """
    distance = np.abs(hourly_means(forecasts) - trailing_mean(daily_means(prices), 7))
    # Adding the usual distance keeps the factor away from zero.
    distance += trailing_mean(daily_means(distance), 28) + MIN_ERROR_EUR_PER_MWH
    return fill_gaps(distance / trailing_mean(distance, 28), 1.0) ** EXTREMENESS_EXPONENT


def error_quantiles(standardized: FloatArray, levels: FloatArray, centred: bool) -> FloatArray:
    """Return the quantiles of standardized errors [day, slot], mixed with a prior that matters while they are few.

    With `centred`, they are shifted to a median of zero.
    """
    observed = np.sort(standardized[np.isfinite(standardized)])
    # A full day of errors has a weight of one.
    observed_weights = np.full(len(observed), 1 / standardized.shape[1])
    prior_positions = np.searchsorted(observed, PRIOR_ERRORS, side="right")
    values = np.insert(observed, prior_positions, PRIOR_ERRORS)
    weights = np.insert(observed_weights, prior_positions, PRIOR_DAYS / len(PRIOR_ERRORS))
    cumulative = (np.cumsum(weights) - weights / 2) / weights.sum()
    quantiles = np.interp(levels, cumulative, values)
    return quantiles - np.interp(0.5, cumulative, values) if centred else quantiles
