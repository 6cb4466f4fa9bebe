"""Check a request for a price forecast, and lay out the history as tables that end on the delivery day."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecasting.price.features import PriceTables
from forecasting.price.tables import HOURS, complete_or_blank, day_table, fill_gaps, hourly_means, last_refit
from forecasting.price.types import FloatArray, NoPricesError, PriceHistory
from forecasting.site import public_holidays

HISTORY_DAYS = 1428
"""How far the price table reaches back from the latest refit day: 51 periods of four weeks, or nearly four years."""
MIN_REGRESSOR_DAYS = 7


def checked_levels(levels: Sequence[float] | FloatArray) -> FloatArray:
    result = np.asarray(levels, dtype=float)
    if result.ndim != 1 or not len(result) or not ((result > 0) & (result < 1)).all():
        raise ValueError(f"Quantile levels must lie strictly between 0 and 1, not {result.tolist()}.")
    return result


def slots_per_day(starts: pd.DatetimeIndex, timezone: str) -> int:
    """Return the number of steps in 24 hours. Raise `ValueError` unless `starts` are even steps from local midnight."""
    if starts.tz is None or len(starts) < 2:
        raise ValueError("The steps to forecast need a time zone, and must be two or more.")
    spacings = set((np.diff(starts.as_unit("ns").asi8) / 60e9).tolist())
    if spacings not in ({15}, {30}, {60}):
        raise ValueError("The steps to forecast must be evenly spaced, 15, 30 or 60 minutes apart.")
    step_minutes = int(spacings.pop())
    previous_start = starts[0] - pd.Timedelta(minutes=step_minutes)
    if previous_start.tz_convert(timezone).date() == starts[0].tz_convert(timezone).date():
        raise ValueError(f"The steps to forecast must begin at midnight in {timezone}, not at {starts[0]}.")
    return HOURS * 60 // step_minutes


def price_table(history: PriceHistory, day: date, slots: int) -> tuple[date, FloatArray]:
    """Return the first complete day, and the prices [day, slot] from it on.

    The last row is `day`. It is blank even if the history has its prices, so that they cannot leak into the forecast.
    """
    first = last_refit(day) - timedelta(HISTORY_DAYS)
    table = np.full(((day - first).days + 1, slots), np.nan)
    if len(history.prices):
        table[:-1] = day_table(history.prices, history.timezone, first, len(table) - 1, slots)
    hourly = complete_or_blank(hourly_means(table))
    complete_rows = np.flatnonzero(np.isfinite(hourly).all(axis=1))
    if not len(complete_rows):
        raise NoPricesError(f"No whole day of prices is known before {day}. Add past day-ahead prices.")
    table = fill_gaps(table, np.repeat(hourly, slots // HOURS, axis=1))
    return first + timedelta(int(complete_rows[0])), table[complete_rows[0] :]


def hourly_tables(history: PriceHistory, first: date, prices: FloatArray) -> tuple[PriceTables, list[str]]:
    """Return the models' hourly inputs for a `price_table`, and a note if a regressor or the weather was left out."""
    days = len(prices)
    regressors = _usable_columns(history.regressors, history.timezone, first, days)
    weather = _usable_columns(history.weather, history.timezone, first, days)
    tables = PriceTables(
        first=first,
        prices=complete_or_blank(hourly_means(prices)),
        holidays=public_holidays(history.zone, first, days + 1),
        regressors=tuple(table for table in regressors.values() if table is not None),
        weather=tuple(table for table in weather.values() if table is not None),
    )
    left_out = [name for name, table in regressors.items() if table is None]
    if weather and not tables.weather:
        left_out.append("weather")
    notes = [f"prices forecast without {', '.join(left_out)}"] if left_out else []
    return tables, notes


def _usable_columns(frame: pd.DataFrame | None, timezone: str, first: date, days: int) -> dict[str, FloatArray | None]:
    """Return each numeric column as [day, hour], or as None if it lacks the delivery day or a week of history."""
    if frame is None or frame.empty:
        return {}
    numeric = frame.select_dtypes(["number", "bool"])
    tables: dict[str, FloatArray | None] = {}
    for name in sorted(numeric.columns, key=str):
        table = _hourly_table(numeric[name], timezone, first, days)
        known = np.isfinite(table[:, 0])
        tables[str(name)] = table if known[-1] and known[:-1].sum() >= MIN_REGRESSOR_DAYS else None
    return tables


def _hourly_table(column: pd.Series, timezone: str, first: date, days: int) -> FloatArray:
    """Return [day, hour]. A column that comes every few hours, or once a day, is interpolated within each day."""
    table = day_table(column, timezone, first, days)
    counts = np.isfinite(table).sum(axis=1)
    usual_count = np.median(counts[counts > 0]) if counts.any() else HOURS
    return complete_or_blank(table, min_known=max(1, int(0.8 * usual_count)))
