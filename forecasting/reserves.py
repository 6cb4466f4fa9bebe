"""Forecasts the capacity prices of a reserve product from its earlier prices.

The model works on log(1 + price), block by block. Its median is a weighted mean of the recent days, moved most of the
way to the last price, with the usual difference of a Saturday or a Sunday added. Its spread is that of its own errors
on the days before. The constants were chosen on German prices of February and March 2024.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, nan_mean, ratio
from forecasting.site import weekday

SAMPLES = 25
"""The samples are the quantiles at 2 %, 6 %, ... 98 %."""
LEVEL_DAYS = 28
ERROR_DAYS = 42
HISTORY_DAYS = LEVEL_DAYS + ERROR_DAYS
"""Older prices are not used."""

_BLOCK_TIMEZONE = "Europe/Brussels"
_BLOCK_HOURS = 4
_BLOCKS = 24 // _BLOCK_HOURS
_HALF_LIFE_DAYS = 4.0
_WEIGHT_OF_LAST_PRICE = 0.8
_MAX_JUMP = 0.5
"""The last price counts only up to this distance from the level, because a spike seldom lasts."""
_WEEKEND_SHRINKAGE_DAYS = 3
_MIN_ERROR_DAYS = 7
_PRIOR_SPREAD = 0.25
"""The standard deviation that stands in until the model has errors of its own."""


def forecast_capacity_prices(
    history: pd.DataFrame,
    product: str,
    blocks: Sequence[tuple[pd.Timestamp, pd.Timestamp]],
    column: str = "price_eur_per_mw_h",
) -> Floats | None:
    """Return [block, sample] equally likely prices in EUR per MW and hour, in rising order.

    `history` has `start`, `product` and `column`, and `blocks` are those of one day. Rows of that day or later are
    ignored. Return None if the product has no price in the `HISTORY_DAYS` before it.
    """
    block_days, block_numbers = _day_and_block(pd.DatetimeIndex([start for start, _ in blocks]))
    day = int(block_days[0])
    days, log_prices = _recent_log_prices(history[history["product"] == product], column, day)
    if not len(days):
        return None
    median = _median(days, log_prices, day)
    samples = median[:, None] + _error_quantiles(days, log_prices)
    return np.asarray(np.expm1(samples).clip(min=0.0)[block_numbers])


def _day_and_block(starts: pd.DatetimeIndex) -> tuple[Ints, Ints]:
    hours = starts.tz_convert(_BLOCK_TIMEZONE).tz_localize(None).to_numpy().astype("datetime64[h]").astype(np.int64)
    return hours // 24, hours % 24 // _BLOCK_HOURS


def _recent_log_prices(rows: pd.DataFrame, column: str, day: int) -> tuple[Ints, Floats]:
    """Return the earlier days that have a price, and their [day, block] log prices with no gaps."""
    prices = rows[column].to_numpy(float)
    row_days, row_blocks = _day_and_block(pd.DatetimeIndex(pd.to_datetime(rows["start"], utc=True)))
    is_used = np.isfinite(prices) & (row_days < day) & (row_days >= day - HISTORY_DAYS)
    days, day_positions = np.unique(row_days[is_used], return_inverse=True)
    cells = day_positions * _BLOCKS + row_blocks[is_used]
    size = len(days) * _BLOCKS
    means = ratio(np.bincount(cells, prices[is_used], size), np.bincount(cells, minlength=size))
    log_prices = np.log1p(means.clip(min=0.0)).reshape(len(days), _BLOCKS)

    # A missing block takes its last earlier price, or else the mean of its day.
    log_prices = pd.DataFrame(log_prices).ffill().to_numpy()
    return days, np.where(np.isnan(log_prices), nan_mean(log_prices, axis=1)[:, None], log_prices)


def _median(days: Ints, log_prices: Floats, day: int) -> Floats:
    """Return the [block] median log price of `day`, from earlier days."""
    days = days[-LEVEL_DAYS:]
    log_prices = log_prices[-LEVEL_DAYS:]
    day_types = _day_type(days)
    effects = _weekend_effects(day_types, log_prices)
    adjusted = log_prices - effects[day_types]
    level = np.average(adjusted, axis=0, weights=0.5 ** ((days[-1] - days) / _HALF_LIFE_DAYS))
    jump = np.clip(adjusted[-1] - level, -_MAX_JUMP, _MAX_JUMP)
    persistence = _WEIGHT_OF_LAST_PRICE ** (day - days[-1])
    return np.asarray(level + persistence * jump + effects[_day_type(np.array([day]))[0]])


def _day_type(days: Ints) -> Ints:
    """Return 0 for Monday to Friday, 1 for a Saturday and 2 for a Sunday."""
    return np.maximum(weekday(days) - 4, 0)


def _weekend_effects(day_types: Ints, log_prices: Floats) -> Floats:
    """Return the [day type, block] difference from a working day, shrunk towards zero while it rests on few days."""
    effects = np.zeros((3, _BLOCKS))
    working_days = log_prices[day_types == 0]
    for day_type in (1, 2):
        own_days = log_prices[day_types == day_type]
        if len(own_days) and len(working_days):
            trust = len(own_days) / (len(own_days) + _WEEKEND_SHRINKAGE_DAYS)
            effects[day_type] = trust * (own_days.mean(axis=0) - working_days.mean(axis=0))
    return effects


def _error_quantiles(days: Ints, log_prices: Floats) -> Floats:
    """Return [block, sample] errors with a median of zero. The blocks share a shape, and each has its own scale."""
    levels = (np.arange(SAMPLES) + 0.5) / SAMPLES
    tested = range(max(1, len(days) - ERROR_DAYS), len(days))
    if len(tested) < _MIN_ERROR_DAYS:
        prior = NormalDist(0.0, _PRIOR_SPREAD)
        return np.tile([prior.inv_cdf(level) for level in levels], (_BLOCKS, 1))
    errors = np.array([log_prices[row] - _median(days[:row], log_prices[:row], int(days[row])) for row in tested])
    scale = np.abs(errors).mean(axis=0)
    scaled = ratio(errors, scale, otherwise=0.0)
    return np.asarray(scale[:, None] * (np.quantile(scaled, levels) - np.median(scaled)))
