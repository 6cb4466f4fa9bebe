"""Loggers that write when they please, put on even steps without losing energy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from storage import limits
from storage.readers.sheet import Floats, Ints, Sheet, quote
from storage.readers.times.columns import TimeColumns
from storage.readers.times.intervals import Habit
from storage.readers.times.spelling import DAY_SECONDS
from storage.readers.times.steps import HOUR_SECONDS, series_order
from storage.readers.vocabulary import snake_case

_FEWEST_GAPS = 10
# A step is taken if the log covers this share of it.
_COVERED = 0.6
Spans = tuple[Floats, Floats]


def is_uneven(sheet: Sheet, columns: TimeColumns, times: Floats, series: Ints) -> bool:
    """Whether lone times, less than an hour apart as a rule, keep to no grid of whole minutes."""
    if columns.second or columns.periods:
        return False
    series = series[: len(times)]
    order = series_order(series, times)
    gaps = np.diff(times[order])[np.diff(series[order]) == 0]
    gaps = gaps[gaps > 0]
    if len(gaps) < _FEWEST_GAPS or np.median(gaps) > 1.1 * HOUR_SECONDS:
        return False
    step = 60 * round(float(np.median(gaps)) / 60)
    if step == 0 or DAY_SECONDS % step:
        return True
    minutes, grid = np.round(times / 60) * 60, np.gcd(step, 300) if step > 300 else step
    phases = (minutes[~np.isnan(minutes)] % grid).astype(int)
    on_grid = np.bincount(phases).max() >= 0.9 * len(phases)
    return not (on_grid and np.nanquantile(np.abs(times - minutes), 0.95) <= min(step / 10, 20))


def log_label(sheet: Sheet, columns: TimeColumns, times: Floats) -> str:
    """Whether a value holds from its time on or up to it. Within a minute or so that makes no difference."""
    heading = columns.headings[-1]
    if label := sheet.options.label or columns.label:
        return label
    if snake_case(heading).startswith("last_") or np.nanmedian(np.diff(np.unique(times))) < 100:
        return "start"
    raise sheet.error(
        f"the times of {quote(heading)} are uneven. Pass --label end if each value is for the time since the row "
        "before, or --label start if it holds until the next."
    )


@dataclass(frozen=True)
class _Owner:
    """The rows of each of one owner's series in the order of time, and the edges of the owner's steps."""

    series: list[Ints]
    edges: Floats
    last_time: float


@dataclass(frozen=True)
class Log:
    """Each method gives a value for each step of each owner. `rows` has the file's row that closes each step."""

    sheet: Sheet
    times: Floats
    owners: list[_Owner]
    rows: Ints

    @classmethod
    def of(cls, sheet: Sheet, times: Floats, owners: Ints, series: Ints, habit: Habit) -> "Log":
        minutes = sheet.options.step_minutes or min(habit.lone_step_minutes or 15, 15)
        step, found, closing = 60 * minutes, [], []
        timed = np.flatnonzero(~np.isnan(times))
        timed = timed[np.lexsort((times[timed], owners[timed]))]
        for rows in np.split(timed, np.flatnonzero(np.diff(owners[timed])) + 1):
            edges = np.arange((times[rows[0]] - step) // step, times[rows[-1]] // step + 2) * step
            found.append(
                _Owner([rows[series[rows] == code] for code in np.unique(series[rows])], edges, times[rows[-1]])
            )
            closing.append(rows[np.searchsorted(times[rows], edges[1:]).clip(max=len(rows) - 1)])
            limits.check_shape(sheet.path, sum(map(len, closing)), 0)
        sheet.note(f"The times are uneven, and are put on steps of {minutes} minutes")
        return cls(sheet, times, found, np.concatenate(closing))

    def intervals(self, available_at: Floats | None) -> dict[str, Floats]:
        edges = [owner.edges for owner in self.owners]
        times = {"start": np.concatenate([e[:-1] for e in edges]), "end": np.concatenate([e[1:] for e in edges])}
        return times if available_at is None else times | {"available_at": available_at[self.rows]}

    def rises(self, readings: Floats) -> Floats:
        """Of a counter. What it gained over more than an hour is a gap, unless it is as little as it usually gains."""

        def spans(times: Floats, values: Floats) -> Spans:
            times, values = times[~np.isnan(values)], values[~np.isnan(values)]
            # Readings that fall and come back within a few rows are dropouts, and no reset.
            ahead = np.array([np.r_[values[n:], np.full(min(n, len(values)), -np.inf)] for n in (1, 2, 3)]).max(axis=0)
            before = np.r_[-np.inf, values[:-1]]
            kept = ~((values < before) & (ahead >= before))
            times, values = times[kept], values[kept]
            rises = np.diff(values)
            usual = float(np.quantile(rises[rises > 0], 0.9)) if (rises > 0).any() else 0.0
            rises = np.where(rises >= 0, rises, np.where(values[1:] <= 3 * usual, values[1:], np.nan))
            return times, np.where((np.diff(times) > HOUR_SECONDS * 1.1) & (rises > usual), np.nan, rises)

        return self._on_steps(readings, spans)

    def sums(self, energy: Floats, label: str) -> Floats:
        return self._on_steps(energy, lambda times, values: _held(times, values, label, is_rate=False))

    def means(self, rates: Floats, label: str) -> Floats:
        return self._on_steps(rates, lambda times, values: _held(times, values, label, is_rate=True), is_rate=True)

    def _on_steps(self, column: Floats, spans: Callable[[Floats, Floats], Spans], is_rate: bool = False) -> Floats:
        """`spans` gives the bounds of a series' spans of time, and what accrued evenly in each."""
        results = []
        for owner in self.owners:
            result = np.full(len(owner.edges) - 1, np.nan)
            for rows in (rows for rows in owner.series if (~np.isnan(column[rows])).sum() > 1):
                bounds, amounts = spans(self.times[rows], column[rows])
                is_at_rest = column[rows[-1]] == 0 if is_rate else len(owner.series) > 1 and column[rows[-1]] >= 0
                if is_at_rest and bounds[-1] < owner.last_time:  # A sensor that does not change is not logged.
                    bounds, amounts = np.r_[bounds, owner.last_time], np.r_[amounts, 0.0]
                known = np.diff(bounds) * ~np.isnan(amounts)
                total, seconds = (
                    np.diff(np.interp(owner.edges, bounds, np.r_[0, np.nancumsum(each)])) for each in (amounts, known)
                )
                length = np.diff(owner.edges)
                # The part of a step that the log lacks is taken to be like the rest.
                scaled = total / np.maximum(seconds, 1) * (1 if is_rate else length)
                result = np.where(seconds >= _COVERED * length, np.round(scaled, 9), result)
            results.append(result)
        return np.concatenate(results)


def _held(times: Floats, values: Floats, label: str, is_rate: bool) -> Spans:
    """A value holds for an hour at most, or for ever if it is zero. The outermost one holds as long as is usual."""
    usual = float(np.median(np.diff(times)))
    bounds = np.r_[times[0] - usual, times] if label == "end" else np.r_[times, times[-1] + usual]
    seconds = np.diff(bounds)
    amounts = np.where((seconds > HOUR_SECONDS * 1.1) & ((values != 0) | (label == "end")), np.nan, values)
    return bounds, amounts * seconds if is_rate else amounts
