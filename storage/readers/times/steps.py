"""Infers the length of intervals from the spacing of their times."""

import numpy as np
import pandas as pd

from storage.readers.sheet import Floats, Ints
from storage.readers.times.parsing import HOUR_SECONDS

# A wider spacing that lasts this long is a change of step. A shorter run of it is missing readings.
_LASTING_SECONDS = 6 * HOUR_SECONDS


def series_order(series: Ints, times: Floats) -> Ints | slice:
    """Return the index that sorts rows by series and time. For sorted rows it is a slice, which copies nothing."""
    if _is_sorted(series, times):
        return slice(None)
    # Interleaved series need only a stable sort, which is fast on small integers.
    order = np.argsort(series.astype(np.min_scalar_type(int(series.max()))), kind="stable")
    return order if _is_sorted(series[order], times[order]) else np.lexsort((times, series))


def infer_steps(times: Floats, series: Ints, max_step_seconds: float, are_ends: bool = False) -> Floats:
    """Return each row's length in seconds, or NaN if no spacing in the file can be a step.

    Missing readings never lengthen the row before them, but a lasting change of spacing, as from hours to quarter
    hours, is followed. `times` are in seconds, and `series` numbers the series that each row belongs to. `are_ends`
    says that the times are the ends of their intervals.
    """
    if are_ends:
        times = -times  # In reversed time, ends are starts.
    order = series_order(series, times)
    times = times[order]
    series = series[order]
    is_distinct = np.r_[True, (times[1:] != times[:-1]) | (series[1:] != series[:-1])]
    has_duplicates = not is_distinct.all()
    if has_duplicates:
        times = times[is_distinct]
        series = series[is_distinct]
    runs = _runs_of_equal_gaps(times, series)
    steps = np.repeat(_step_of_each_run(runs, max_step_seconds), runs["rows"])
    if has_duplicates:
        steps = steps[np.cumsum(is_distinct) - 1]
    if isinstance(order, slice):
        return steps
    in_file_order = np.empty_like(steps)
    in_file_order[order] = steps
    return in_file_order


def _runs_of_equal_gaps(times: Floats, series: Ints) -> pd.DataFrame:
    """Group consecutive rows of a series that have the same gap to the next row. A series' last gap is infinite."""
    gaps = np.empty(len(times), dtype=np.float32)
    np.subtract(times[1:], times[:-1], out=gaps[:-1], casting="same_kind")
    series_changes = series[1:] != series[:-1]
    gaps[np.r_[series_changes, True]] = np.inf
    firsts = np.flatnonzero(np.r_[True, (gaps[1:] != gaps[:-1]) | series_changes])
    return pd.DataFrame({"series": series[firsts], "gap": gaps[firsts], "rows": np.diff(np.r_[firsts, len(gaps)])})


def _step_of_each_run(runs: pd.DataFrame, max_step_seconds: float) -> Floats:
    gap = runs["gap"].astype(float)
    by_series = runs.groupby("series")
    # A series' smallest gap is a step. With only two rows, it must also be the smallest of the file.
    is_smallest = gap == by_series["gap"].transform("min")
    is_smallest &= (by_series["rows"].transform("sum") > 2) | (gap == gap.min())
    # A wider gap of up to an hour is a step if it lasts. At either end of a series, two hours in a row are enough.
    # A series' last run is its final row, with an infinite gap, so the run before it is the outermost one.
    is_outermost = (by_series.cumcount() == 0) | (by_series.cumcount(ascending=False) == 1)
    is_lasting = (gap * runs["rows"] >= _LASTING_SECONDS) | (is_outermost & (gap == HOUR_SECONDS) & (runs["rows"] > 1))
    is_step = (gap <= max_step_seconds) & (is_smallest | (is_lasting & (gap <= HOUR_SECONDS)))
    # Any other run takes the step before it, the one after it, or the file's smallest.
    steps = gap.where(is_step).groupby(runs["series"]).ffill().groupby(runs["series"]).bfill()
    return np.asarray(np.minimum(steps.fillna(steps.min()), gap))


def _is_sorted(series: Ints, times: Floats) -> bool:
    return bool(((series[1:] > series[:-1]) | ((series[1:] == series[:-1]) & (times[1:] >= times[:-1]))).all())
