"""Series as tables of local days × slots on the clock, so that days of 23 and 25 hours line up with the others.

Throughout the price forecast, row d of a table belongs to delivery day d, the last row is the day to forecast, and a
forecast in row d uses only what was known at that day's gate closure.
"""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecasting.price.types import FloatArray
from forecasting.site import MINUTES_PER_DAY, clock_minutes, day_number

HOURS = 24
MIN_KNOWN_HOURS = 20
REFIT_DAYS = 28
FIRST_REFIT = date(2001, 1, 1)


def last_refit(day: date) -> date:
    """Return the latest refit day up to `day`. Every fourth Monday, trees are refitted and the window moves on."""
    return day - timedelta((day - FIRST_REFIT).days % REFIT_DAYS)


def clock_positions(starts: pd.DatetimeIndex, timezone: str, first: date, slots: int) -> np.ndarray:
    """Return each step's position in a flattened table that begins on `first` and has `slots` columns."""
    minutes = clock_minutes(starts, timezone) - day_number(first) * MINUTES_PER_DAY
    return minutes // (MINUTES_PER_DAY // slots)


def day_table(series: pd.Series, timezone: str, first: date, days: int, slots: int = HOURS) -> FloatArray:
    """Return the means [day, slot], with NaN where there is no value. The repeated autumn hour is averaged."""
    values = series.to_numpy(dtype=float, na_value=np.nan)
    positions = clock_positions(pd.DatetimeIndex(series.index), timezone, first, slots)
    kept = np.isfinite(values) & (positions >= 0) & (positions < days * slots)
    sums = np.bincount(positions[kept], weights=values[kept], minlength=days * slots)
    counts = np.bincount(positions[kept], minlength=days * slots)
    return (sums / np.where(counts, counts, np.nan)).reshape(days, slots)


def nan_mean(values: FloatArray, axis: int) -> FloatArray:
    """Return the mean of the values that are not NaN, and NaN without a warning if there are none.

    Unlike `forecasting.arrays.nan_mean`, it keeps the memory order of `values`, on which later sums' rounding depends.
    """
    counts = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts, counts, np.nan)


def daily_means(table: FloatArray) -> FloatArray:
    """Return [day, 1], over the slots that are known."""
    return nan_mean(table, axis=1)[:, None]


def hourly_means(table: FloatArray) -> FloatArray:
    """Return [day, hour] from a finer table, over the slots that are known."""
    if table.shape[1] == HOURS:
        return table.astype(float)
    # NumPy is slow to sum along a short last axis, so the slots of an hour come first.
    by_slot = table.reshape(len(table), HOURS, table.shape[1] // HOURS).transpose(2, 0, 1)
    return nan_mean(np.ascontiguousarray(by_slot), axis=0)


def complete_or_blank(table: FloatArray, min_known: int = MIN_KNOWN_HOURS) -> FloatArray:
    """Interpolate small gaps, such as the missing spring hour, within their day. Blank days with too few values."""
    known = np.isfinite(table)
    has_enough = known.sum(axis=1) >= min_known
    result = np.where(has_enough[:, None], table, np.nan)
    slots = np.arange(table.shape[1])
    for day in np.flatnonzero(has_enough & ~known.all(axis=1)):
        result[day] = np.interp(slots, slots[known[day]], table[day, known[day]])
    return result


def forward_filled(table: FloatArray) -> FloatArray:
    """Fill each gap with the latest earlier value at that time of day."""
    is_known = np.isfinite(table)
    if is_known[:-1].all():  # The usual case: only the delivery day is missing.
        return np.concatenate([table[:-1], np.where(is_known[-1:], table[-1:], table[max(len(table) - 2, 0)])])
    rows = np.where(is_known, np.arange(len(table))[:, None], 0)
    return np.take_along_axis(table, np.maximum.accumulate(rows, axis=0), axis=0)


def fill_gaps(values: FloatArray, substitute: FloatArray | float) -> FloatArray:
    """Replace NaN and infinities with `substitute`."""
    return np.where(np.isfinite(values), values, substitute)


def lagged(values: FloatArray, days: int) -> FloatArray:
    """Return a table whose row d holds row d − `days`, or NaN if there is none. Negative `days` look ahead."""
    result = np.full(values.shape, np.nan)
    kept = max(len(values) - abs(days), 0)
    if days >= 0:
        result[len(values) - kept :] = values[:kept]
    else:
        result[:kept] = values[len(values) - kept :]
    return result


def trailing_mean(values: FloatArray, days: int) -> FloatArray:
    """Return a table whose row d holds the mean of the known values in the `days` rows before d.

    Each window is summed on its own, so that a row is the same to the last bit wherever the table begins.
    """
    padded = np.concatenate([np.full((days, *values.shape[1:]), np.nan), values])
    known = np.isfinite(padded)
    padded = np.where(known, padded, 0.0)
    running_count = np.cumsum(known, axis=0)
    counts = running_count[days - 1 : -1] - running_count[:-days] + known[:-days]
    sums = np.zeros(values.shape)
    for offset in range(days):
        sums += padded[offset : offset + len(values)]
    return sums / np.where(counts, counts, np.nan)
