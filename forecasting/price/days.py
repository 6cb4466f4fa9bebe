"""Series as tables of local days × times on the clock, so that days of 23 and 25 hours line up with the rest."""

from datetime import date, timedelta
from functools import lru_cache

import holidays
import numpy as np
import pandas as pd

from forecasting.price.types import BoolArray, FloatArray

HOURS = 24
MIN_KNOWN_HOURS = 20
REFIT_DAYS = 28
FIRST_REFIT = date(2001, 1, 1)


def last_refit(day: date) -> date:
    """Every fourth Monday the trees are refitted and the history's window moves on. This is the latest by `day`."""
    return day - timedelta((day - FIRST_REFIT).days % REFIT_DAYS)


def clock_positions(starts: pd.DatetimeIndex, timezone: str, first: date, slots: int) -> np.ndarray:
    """Where each step falls in a flattened table that begins on `first` and has `slots` columns."""
    clock = starts.tz_convert(timezone).tz_localize(None).to_numpy()
    return (clock - np.datetime64(first)) // np.timedelta64(HOURS * 60 // slots, "m")


def day_table(series: pd.Series, timezone: str, first: date, days: int, slots: int = HOURS) -> FloatArray:
    """Means by day and slot, NaN where there is no value. The two passes of the repeated autumn hour are averaged."""
    values = series.to_numpy(dtype=float, na_value=np.nan)
    positions = clock_positions(pd.DatetimeIndex(series.index), timezone, first, slots)
    kept = np.isfinite(values) & (positions >= 0) & (positions < days * slots)
    sums = np.bincount(positions[kept], values[kept], days * slots)
    counts = np.bincount(positions[kept], minlength=days * slots)
    return (sums / np.where(counts, counts, np.nan)).reshape(days, slots)


def hourly_means(table: FloatArray) -> FloatArray:
    """Days × hours from a finer table, over the slots that are known."""
    return known_mean(table.reshape(len(table), HOURS, table.shape[1] // HOURS), axis=2)


def known_mean(values: FloatArray, axis: int) -> FloatArray:
    """The mean of what is not NaN, and NaN without a warning if that is nothing."""
    counts = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(counts, counts, np.nan)


def whole_days(table: FloatArray, min_known: int = MIN_KNOWN_HOURS) -> FloatArray:
    """Bridge small holes, such as the missing spring hour, within their day. Blank the days with fewer values."""
    known = np.isfinite(table)
    result = np.where(known.sum(axis=1, keepdims=True) >= min_known, table, np.nan)
    slots = np.arange(table.shape[1])
    for day in np.flatnonzero(~known.all(axis=1) & (known.sum(axis=1) >= min_known)):
        result[day] = np.interp(slots, slots[known[day]], table[day, known[day]])
    return result


def carried_forward(table: FloatArray) -> FloatArray:
    """Each gap takes the latest value known at that time of day."""
    rows = np.where(np.isfinite(table), np.arange(len(table))[:, None], 0)
    return np.take_along_axis(table, np.maximum.accumulate(rows, axis=0), axis=0)


def lagged(values: FloatArray, days: int) -> FloatArray:
    """Row d holds row d − days, and NaN where there is none. Negative `days` look ahead."""
    rows = np.arange(len(values)) - days
    result = values[np.clip(rows, 0, len(values) - 1)].astype(float)
    result[(rows < 0) | (rows >= len(values))] = np.nan
    return result


def trailing_mean(values: FloatArray, days: int) -> FloatArray:
    """Row d holds the mean of the known values among the `days` rows before d.

    Each window is summed alone, so a row is the same to the last bit wherever the table begins.
    """
    padded = np.concatenate([np.full((days, *values.shape[1:]), np.nan), values])
    known = np.isfinite(padded)
    padded, seen = np.where(known, padded, 0.0), np.cumsum(known, axis=0)
    sums, counts = np.zeros(values.shape), seen[days - 1 : -1] - seen[:-days] + known[:-days]
    for offset in range(days):
        sums += padded[offset : offset + len(values)]
    return sums / np.where(counts, counts, np.nan)


def or_else(values: FloatArray, substitute: FloatArray | float) -> FloatArray:
    return np.where(np.isfinite(values), values, substitute)


def public_holidays(zone: str | None, first: date, days: int) -> BoolArray:
    """National holidays of the country whose code begins the zone's name; none for a zone that is not recognized."""
    country = (zone or "")[:2].upper()
    result = np.zeros(days, dtype=bool)
    for year in range(first.year, (first + timedelta(days)).year + 1):
        rows = [(day - first).days for day in _holidays_of(country, year)]
        result[[row for row in rows if 0 <= row < days]] = True
    return result


@lru_cache(maxsize=256)
def _holidays_of(country: str, year: int) -> tuple[date, ...]:
    try:
        return tuple(holidays.country_holidays(country, years=year)) if country.isalpha() else ()
    except NotImplementedError:
        return ()
