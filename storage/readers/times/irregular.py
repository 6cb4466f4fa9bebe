"""Resamples logs with irregular times onto even steps, without losing energy.

Home automation systems and some inverters write a row whenever a value changes:

    sensor.import,1520.5,2024-01-14T10:03:07Z
    sensor.import,1520.6,2024-01-14T10:09:41Z
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from storage import limits
from storage.readers.sheet import Floats, Ints, Sheet
from storage.readers.times.columns import TimeColumns
from storage.readers.times.intervals import TimeDefaults
from storage.readers.times.labels import GRID_SECONDS, UNKNOWN_LABEL
from storage.readers.times.parsing import DAY_SECONDS, HOUR_SECONDS
from storage.readers.times.steps import series_order
from storage.text import quote, snake_case

# With fewer gaps between the rows, a file is not taken for a log.
_MIN_GAPS = 10
# A longer silence is missing data. It is an hour, with some tolerance.
_MAX_GAP_SECONDS = 1.1 * HOUR_SECONDS
# A step gets a value if the log covers this share of it.
_MIN_COVERAGE = 0.6
_MAX_STEP_MINUTES = 15

# The n + 1 bounds of consecutive spans of time, and the amount that accrued evenly in each of the n (NaN if unknown).
Spans = tuple[Floats, Floats]


def is_irregular(columns: TimeColumns, times: Floats, series: Ints) -> bool:
    """Return whether the rows have single times, mostly under an hour apart, that keep to no grid of whole minutes."""
    if columns.ends or columns.periods:
        return False
    series = series[: len(times)]
    order = series_order(series, times)
    gaps = np.diff(times[order])[np.diff(series[order]) == 0]
    gaps = gaps[gaps > 0]
    if len(gaps) < _MIN_GAPS or np.median(gaps) > _MAX_GAP_SECONDS:
        return False
    step = 60 * round(float(np.median(gaps)) / 60)
    if step == 0 or DAY_SECONDS % step:
        return True
    # Regular times share one position on the grid, and miss the whole minute by a few seconds at most.
    rounded = np.round(times / 60) * 60
    grid = np.gcd(step, GRID_SECONDS) if step > GRID_SECONDS else step
    phases = (rounded[~np.isnan(rounded)] % grid).astype(int)
    is_on_grid = np.bincount(phases).max() >= 0.9 * len(phases)
    return not (is_on_grid and np.nanquantile(np.abs(times - rounded), 0.95) <= min(step / 10, 20))


def irregular_label(sheet: Sheet, columns: TimeColumns, times: Floats) -> str:
    """Return "start" if each value holds from its time on, and "end" if it holds up to its time."""
    if label := sheet.options.label or columns.label:
        return label
    heading = columns.headings[-1]
    # "last_changed" is a start. With a row every minute or so, the label makes no difference.
    if snake_case(heading).startswith("last_") or np.nanmedian(np.diff(np.unique(times))) < 100:
        return "start"
    raise sheet.question(
        f"the times of {quote(heading)} are uneven. Pass --label end if each value is for the time since the row "
        "before, or --label start if it holds until the next.",
        UNKNOWN_LABEL,
    )


@dataclass(frozen=True)
class _OwnerLog:
    """The part of a log that belongs to one home or device."""

    rows_by_series: list[Ints]
    """The rows of each series, in the order of time."""
    step_edges: Floats
    last_time: float


@dataclass(frozen=True)
class Resampler:
    """Resamples the columns of one log. A result has all steps of the first owner, then those of the next."""

    times: Floats
    owners: list[_OwnerLog]
    closing_rows: Ints
    """For each step, the first row of the file at or after its end."""

    @classmethod
    def for_log(cls, sheet: Sheet, times: Floats, owners: Ints, series: Ints, defaults: TimeDefaults) -> "Resampler":
        default_minutes = min(defaults.fallback_step_minutes or _MAX_STEP_MINUTES, _MAX_STEP_MINUTES)
        minutes = sheet.options.step_minutes or default_minutes
        step = 60 * minutes
        order = np.flatnonzero(~np.isnan(times))
        order = order[np.lexsort((times[order], owners[order]))]
        logs = []
        closing_rows = []
        for rows in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            last_time = times[rows[-1]]
            edges = np.arange((times[rows[0]] - step) // step, last_time // step + 2) * step
            rows_by_series = [rows[series[rows] == code] for code in np.unique(series[rows])]
            logs.append(_OwnerLog(rows_by_series, edges, last_time))
            closing_rows.append(rows[np.searchsorted(times[rows], edges[1:]).clip(max=len(rows) - 1)])
            limits.check_shape(sheet.path, rows=sum(map(len, closing_rows)))
        sheet.inform("resampled", f"The times are uneven, and are put on steps of {minutes} minutes")
        return cls(times, logs, np.concatenate(closing_rows))

    def intervals(self, available_at: Floats | None) -> dict[str, Floats]:
        """Return each step's `start` and `end`, and the `available_at` of the row that closes it."""
        intervals = {
            "start": np.concatenate([owner.step_edges[:-1] for owner in self.owners]),
            "end": np.concatenate([owner.step_edges[1:] for owner in self.owners]),
        }
        if available_at is not None:
            intervals["available_at"] = available_at[self.closing_rows]
        return intervals

    def increments(self, counter: Floats) -> Floats:
        """Return what a cumulative counter gained in each step."""
        return self._resample(counter, _counter_spans, is_rate=False)

    def sums(self, energy: Floats, label: str) -> Floats:
        """Return the energy in each step, from the energy of each row."""
        return self._resample(energy, partial(_value_spans, label=label, is_rate=False), is_rate=False)

    def means(self, rates: Floats, label: str) -> Floats:
        """Return the time-weighted mean in each step, as of a power or a temperature."""
        return self._resample(rates, partial(_value_spans, label=label, is_rate=True), is_rate=True)

    def _resample(self, column: Floats, to_spans: Callable[[Floats, Floats], Spans], is_rate: bool) -> Floats:
        results = []
        for owner in self.owners:
            step_seconds = np.diff(owner.step_edges)
            result = np.full(len(step_seconds), np.nan)
            for rows in owner.rows_by_series:
                values = column[rows]
                if (~np.isnan(values)).sum() < 2:
                    continue
                bounds, amounts = to_spans(self.times[rows], values)
                # A sensor that does not change is not logged, so nothing accrued between its last row and the log's.
                is_at_rest = values[-1] == 0 if is_rate else len(owner.rows_by_series) > 1 and values[-1] >= 0
                if is_at_rest and bounds[-1] < owner.last_time:
                    bounds = np.r_[bounds, owner.last_time]
                    amounts = np.r_[amounts, 0.0]
                total = _spread_over_steps(bounds, amounts, owner.step_edges)
                covered_seconds = _spread_over_steps(bounds, np.diff(bounds) * ~np.isnan(amounts), owner.step_edges)
                # The part of a step that the log lacks is taken to be like the rest.
                scaled = total / np.maximum(covered_seconds, 1) * (1 if is_rate else step_seconds)
                result = np.where(covered_seconds >= _MIN_COVERAGE * step_seconds, np.round(scaled, 9), result)
            results.append(result)
        return np.concatenate(results)


def _spread_over_steps(bounds: Floats, amounts: Floats, step_edges: Floats) -> Floats:
    """Return the amount in each step, by interpolating the cumulative amount at the steps' edges."""
    return np.diff(np.interp(step_edges, bounds, np.r_[0, np.nancumsum(amounts)]))


def _counter_spans(times: Floats, readings: Floats) -> Spans:
    """Return what a counter gained between its readings."""
    has_reading = ~np.isnan(readings)
    times = times[has_reading]
    readings = readings[has_reading]
    # A reading that falls and recovers within three rows is a dropout, and not a reset.
    following = [np.r_[readings[ahead:], np.full(min(ahead, len(readings)), -np.inf)] for ahead in (1, 2, 3)]
    previous = np.r_[-np.inf, readings[:-1]]
    is_dropout = (readings < previous) & (np.max(following, axis=0) >= previous)
    times = times[~is_dropout]
    readings = readings[~is_dropout]

    gains = np.diff(readings)
    usual_gain = float(np.quantile(gains[gains > 0], 0.9)) if (gains > 0).any() else 0.0
    # After a reset to zero, a small reading is the gain itself. After any other fall the gain is unknown.
    gains_after_reset = np.where(readings[1:] <= 3 * usual_gain, readings[1:], np.nan)
    gains = np.where(gains >= 0, gains, gains_after_reset)
    # When a large gain in a long silence accrued is unknown. A small one is spread evenly.
    is_unknown = (np.diff(times) > _MAX_GAP_SECONDS) & (gains > usual_gain)
    return times, np.where(is_unknown, np.nan, gains)


def _value_spans(times: Floats, values: Floats, label: str, is_rate: bool) -> Spans:
    """Return the span for which each value holds, and the amount that accrued in it.

    A span of over an hour is unknown, unless a zero opens it: a sensor at rest is not logged. The outermost value holds
    for the usual time between rows.
    """
    usual_gap = float(np.median(np.diff(times)))
    bounds = np.r_[times[0] - usual_gap, times] if label == "end" else np.r_[times, times[-1] + usual_gap]
    seconds = np.diff(bounds)
    is_unknown = (seconds > _MAX_GAP_SECONDS) & ((values != 0) | (label == "end"))
    amounts = np.where(is_unknown, np.nan, values)
    return bounds, amounts * seconds if is_rate else amounts
