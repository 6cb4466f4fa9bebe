"""Quantiles from a model's own recent out-of-sample errors.

Errors are divided by the size that was expected of them, which follows volatility within days. The distribution of
those ratios changes slowly, so it is pooled over months and hours.
"""

import numpy as np
from scipy.special import stdtrit

from forecasting.price.days import carried_forward, hourly_means, known_mean, lagged, or_else, trailing_mean
from forecasting.price.types import FloatArray

SIZE_DAYS = 56
RECENT_SHARES = {2: 0.15, 7: 0.2}
UNUSUAL_EXPONENT = 0.4
PRIOR_DAYS = 2.0
FLAT_PROFILE_DAYS = 7.0
MIN_ERROR_EUR_PER_MWH = 0.01
# Student's t with four degrees of freedom has a mean absolute value of one, as the standardized errors do.
PRIOR_ERRORS = stdtrit(4, (np.arange(200) + 0.5) / 200)


def guessed_error(prices: FloatArray) -> FloatArray:
    """A size of error for each row before any has been seen, from the level and spread of the last known week."""
    mean = known_mean(prices, axis=1)[:, None]
    guess = 0.5 * known_mean(np.abs(prices - mean), axis=1)[:, None] + 0.15 * np.abs(mean)
    return carried_forward(trailing_mean(guess, 7))


def expected_error(errors: FloatArray, guess: FloatArray, ahead: int) -> FloatArray:
    """Days × hours: the size of error to expect, from the errors known by each row's gate closure."""
    sizes = lagged(hourly_means(np.abs(errors)), ahead)
    daily = known_mean(sizes, axis=1)[:, None]
    known = np.isfinite(daily).astype(float)
    total = np.cumsum(known, axis=0) - known
    seen = total - or_else(lagged(total, SIZE_DAYS), 0.0)
    usual = np.maximum(or_else(trailing_mean(daily, SIZE_DAYS), guess), MIN_ERROR_EUR_PER_MWH)
    size = usual.copy()
    for days, share in RECENT_SHARES.items():
        size += share * (or_else(trailing_mean(daily, days), usual) - usual)
    size = np.maximum((seen * size + PRIOR_DAYS * guess) / (seen + PRIOR_DAYS), MIN_ERROR_EUR_PER_MWH)
    profile = or_else(trailing_mean(sizes, SIZE_DAYS) / usual, 1.0)
    return size * (seen * profile + FLAT_PROFILE_DAYS) / (seen + FLAT_PROFILE_DAYS)


def unusualness(forecasts: FloatArray, prices: FloatArray) -> FloatArray:
    """Days × hours: a factor above one where a forecast lies further from the week's level than is usual then."""
    distance = np.abs(hourly_means(forecasts) - trailing_mean(known_mean(prices, axis=1)[:, None], 7))
    distance += trailing_mean(known_mean(distance, axis=1)[:, None], 28) + MIN_ERROR_EUR_PER_MWH
    return or_else(distance / trailing_mean(distance, 28), 1.0) ** UNUSUAL_EXPONENT


def error_quantiles(standardized: FloatArray, levels: FloatArray, centred: bool) -> FloatArray:
    """Quantiles of days × slots of standardized errors, mixed with a prior that matters while they are few."""
    seen = standardized[np.isfinite(standardized)]
    values = np.concatenate([seen, PRIOR_ERRORS])
    weights = np.repeat([1 / standardized.shape[1], PRIOR_DAYS / len(PRIOR_ERRORS)], [len(seen), len(PRIOR_ERRORS)])
    order = np.argsort(values, kind="stable")
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(levels, shares, values[order]) - centred * np.interp(0.5, shares, values[order])
