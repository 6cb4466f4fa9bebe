"""Gives each row of a sheet its interval, or its instant, in UTC.

A file gives an interval by its number within a day, by both ends, or by one end alone. The results are dictionaries
of arrays with one value for each row, under the names of the lake's columns.
"""

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from storage.readers import vocabulary as vocab
from storage.readers.numbers import is_number
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Floats, Ints, Mask, Sheet
from storage.readers.times.columns import TimeColumns, available_at_heading, stated_zone, zone_or_default
from storage.readers.times.labels import (
    GRID_SECONDS,
    INCLUSIVE_END_SHORTFALLS,
    IntervalLabel,
    find_label,
    move_closing_midnights,
    round_to_minutes,
)
from storage.readers.times.localize import RowContents, earlier_and_later_instant, localize, localize_ends
from storage.readers.times.parsing import DAY_SECONDS, HOUR_SECONDS, parse_time_of_day
from storage.readers.times.steps import infer_steps, series_order
from storage.readers.times.timestamps import Timestamps, parse_timestamps
from storage.readers.vocabulary import mentions
from storage.text import listed, quote

# The day of the autumn clock change.
MAX_INTERVAL_SECONDS = DAY_SECONDS + HOUR_SECONDS
# Heuristics that need not see a whole file look at so many rows.
INSPECTED_ROWS = 200_000
_STEP_MINUTES = Answer("step-minutes", "15", placeholder="MINUTES")


@dataclass(frozen=True)
class TimeDefaults:
    """What to assume about the times of a kind of input where its file does not say."""

    usual_label: str | None = "start"
    """Which end of its interval a lone time marks, "start" or "end". With None, the file or the user must say."""
    proven_label: IntervalLabel | None = None
    """The end that the times mark, if the caller could tell it from the values."""
    max_step_seconds: int = HOUR_SECONDS
    """A wider spacing is missing data, and not a step."""
    fallback_step_minutes: int | None = None
    """The length of rows that are too few to show their own."""
    may_have_totals: bool = False
    """If set, the caller checks the lengths of the intervals, after removing rows of totals."""
    may_be_daily: bool = False
    """Whether rows a day apart, at whatever hour, are daily values."""


def read_intervals(sheet: Sheet, columns: TimeColumns, rows: RowContents, defaults: TimeDefaults) -> dict[str, Floats]:
    """Return `start`, `end` and perhaps `available_at`. The start is NaN for a blank row in the skipped spring hour."""
    zone = zone_or_default(sheet, columns.zone)
    stamps = _parse_columns(sheet, columns)
    available_at, versions = _read_available_at(sheet, stamps, rows)
    if columns.periods:
        start, end = _numbered_intervals(sheet, columns.headings[-1], columns.periods, stamps["start"], zone, versions)
        how = "numbered within each day"
    elif columns.ends:
        stamps["start"] = _starts_on_new_clock(stamps, columns.ends, zone)
        start = localize(sheet, stamps["start"], zone, versions)
        end = _stated_ends(sheet, stamps, columns.ends, zone, start)
        lacks_end = np.isnan(end) & ~np.isnan(start)
        if lacks_end.any():
            end[lacks_end] = (start + _step_seconds(sheet, start, rows, defaults, are_ends=False))[lacks_end]
        how = "with start and end"
    else:
        times, label = _labelled_times(sheet, columns, stamps["start"], zone, defaults)
        are_ends = label.edge == "end"
        instants = localize(sheet, times, zone, versions, are_ends)
        opposite = _opposite_edges(sheet, times, instants, zone, rows, defaults, are_ends)
        start = opposite if are_ends else instants
        end = instants if are_ends else opposite
        how = str(label)
    sheet.inform("times", f"{_describe_times(columns, stamps['start'], zone)}, {how}")
    if not defaults.may_have_totals:
        refuse_invalid_lengths(sheet, end - start)
    intervals = {"start": start, "end": end, **available_at}
    _refuse_mixed_series(sheet, list(intervals.values()), rows)
    return intervals


def read_instants(sheet: Sheet, columns: TimeColumns, rows: RowContents) -> dict[str, Floats]:
    """Return `time` and perhaps `available_at`, for readings taken at a moment. Of an interval, that is the end."""
    if columns.ends or columns.periods:
        intervals = read_intervals(sheet, columns, rows, TimeDefaults())
        del intervals["start"]
        return {"time": intervals.pop("end"), **intervals}
    zone = zone_or_default(sheet, columns.zone)
    stamps = _parse_columns(sheet, columns)
    available_at, versions = _read_available_at(sheet, stamps, rows)
    sheet.inform("times", _describe_times(columns, stamps["start"], zone))
    instants = {"time": localize(sheet, stamps["start"], zone, versions), **available_at}
    _refuse_mixed_series(sheet, list(instants.values()), versions)
    return instants


def approximate_times(sheet: Sheet, columns: TimeColumns) -> Floats:
    """Return the clock times of the first `INSPECTED_ROWS` rows: enough to sort them and see their spacing."""
    stamps = _parse_columns(sheet, columns)["start"]
    clock = stamps.clock[stamps.cells.codes[:INSPECTED_ROWS]]
    if columns.periods is None:
        return clock
    numbers = np.array([int(text) if text.isdecimal() else 1 for text in columns.periods.texts])
    return clock + (numbers[columns.periods.codes[:INSPECTED_ROWS]] - 1) * DAY_SECONDS / max(24, numbers.max())


def refuse_invalid_lengths(sheet: Sheet, seconds: Floats) -> None:
    is_invalid = (seconds <= 0) | (seconds > MAX_INTERVAL_SECONDS)
    if is_invalid.any():
        raise sheet.odd_row(
            "the end must be after the start, by a day at most",
            "Correct the times, or export shorter intervals.",
            int(is_invalid.argmax()),
        )


def _parse_columns(sheet: Sheet, columns: TimeColumns) -> dict[str, Timestamps]:
    """Parse the columns that have dates: "start", and perhaps "end" and "available_at"."""
    if not columns.parsed:
        cells = {"start": columns.times}
        if columns.ends and all(parse_time_of_day(text) is None for text in columns.ends.texts[:5]):
            cells["end"] = columns.ends
        if heading := available_at_heading(sheet):
            cells["available_at"] = sheet.cells(heading)
        has_periods = columns.periods is not None
        columns.parsed = parse_timestamps(sheet, cells, optional=("end", "available_at"), has_periods=has_periods)
    return columns.parsed


def _read_available_at(
    sheet: Sheet, stamps: dict[str, Timestamps], rows: RowContents
) -> tuple[dict[str, Floats], RowContents]:
    """Return `available_at` if the file has it, and the rows with each published version as a series of its own.

    Otherwise, a local time that comes again in a later version would pass for the repeated autumn hour.
    """
    if "available_at" not in stamps:
        return {}, rows
    issues = stamps["available_at"].cells
    has_local_times = np.isnan(stamps["start"].offset).any()
    rows_per_version = len(stamps["start"].cells.texts) * (rows.series.max() + 1)
    # Clearly more rows than one version can have. The margin allows for the repeated autumn hour.
    if has_local_times and len(sheet) > rows_per_version * 1.2:
        versions, _ = pd.factorize(rows.series.astype(np.int64) * len(issues.texts) + issues.codes)
        rows = replace(rows, series=versions)
    zone = zone_or_default(sheet, stated_zone(sheet, available_at_heading(sheet) or ""))
    return {"available_at": localize(sheet, stamps["available_at"], zone)}, rows


def _describe_times(columns: TimeColumns, stamps: Timestamps, zone: tzinfo | None) -> str:
    clock = f"in {zone}" if np.isnan(stamps.offset).any() else "with the offsets that they state"
    return f"Times: {', '.join(map(quote, columns.headings))}, {clock}"


# Intervals that are numbered within their day, such as hours 1 to 24 or settlement periods 1 to 48


def _numbered_intervals(
    sheet: Sheet, heading: str, periods: Cells, days: Timestamps, zone: tzinfo | None, rows: RowContents
) -> tuple[Floats, Floats]:
    for code, text in enumerate(periods.texts):
        if not text.isdecimal():
            raise sheet.odd_row(
                f"{quote(text)} is not the number of an interval", "Correct it.", periods.first_row(code)
            )
    numbers = np.array([int(text) for text in periods.texts])[periods.codes]
    step = 60 * _period_minutes(sheet, heading, highest_number=int(numbers.max()))
    midnight = localize(sheet, days, zone)
    day_length = localize(sheet, replace(days, clock=days.clock + DAY_SECONDS), zone) - midnight
    since_midnight = (numbers - 1) * step
    start = midnight + since_midnight

    # On the day of a clock change, some files count the hours that passed (1 to 23 or 25). Others go by the clock,
    # and end at 24 as on any day.
    last_of_day = pd.Series(np.where(rows.is_blank, 0, numbers)).groupby(days.cells.codes).transform("max").to_numpy()
    goes_by_clock = (day_length != DAY_SECONDS) & (last_of_day * step == DAY_SECONDS)
    if goes_by_clock.any():
        stamps = Timestamps.from_clock(days.clock_by_row() + np.where(goes_by_clock, since_midnight, 0))
        start = np.where(goes_by_clock, localize(sheet, stamps, zone, rows), start)

    is_beyond_day = start >= midnight + day_length
    is_invalid = is_beyond_day & ~rows.is_blank
    if is_invalid.any():
        row = int(is_invalid.argmax())
        raise sheet.error(
            f"that day has no interval {numbers[row]} in {zone}. Check --timezone and --step-minutes.", row
        )
    start[is_beyond_day] = np.nan
    return start, start + step


def _period_minutes(sheet: Sheet, heading: str, highest_number: int) -> int:
    if sheet.options.step_minutes:
        return sheet.options.step_minutes
    for minutes in (60, 30, 15):
        # The highest number should end a day, which has 23 to 25 hours.
        if 23 * 60 <= highest_number * minutes <= 25 * 60:
            return minutes
    if mentions(heading, vocab.HOUR) and highest_number <= 25:
        return 60
    raise sheet.question(f"{quote(heading)} numbers intervals of unknown length. Pass --step-minutes.", _STEP_MINUTES)


# Intervals with both ends


def _starts_on_new_clock(stamps: dict[str, Timestamps], ends: Cells, zone: tzinfo | None) -> Timestamps:
    """Move a start that is written on the old clock, at the very moment of the autumn change, to the new clock.

    Where the clock goes back from 02:00 to 01:00, "02:00 to 01:15" is the first quarter of the repeated hour.
    """
    starts = stamps["start"]
    if zone is None or not np.isnan(starts.offset).all():
        return starts
    before_earlier, before_later = earlier_and_later_instant(starts.clock - HOUR_SECONDS, zone)
    follows_repeated_hour = (before_earlier < before_later) & (starts.clock % HOUR_SECONDS == 0)
    if not follows_repeated_hour.any():
        return starts

    clock = starts.clock_by_row()
    if "end" in stamps:
        end_clock = stamps["end"].clock_by_row()
    else:
        time_of_day = np.array([parse_time_of_day(text) for text in ends.texts], dtype=float)[ends.codes]
        end_clock = clock - clock % DAY_SECONDS + time_of_day
    is_moved = follows_repeated_hour[starts.cells.codes] & (end_clock <= clock) & (end_clock > clock - HOUR_SECONDS)
    return Timestamps.from_clock(clock - HOUR_SECONDS * is_moved) if is_moved.any() else starts


def _stated_ends(
    sheet: Sheet, stamps: dict[str, Timestamps], cells: Cells, zone: tzinfo | None, start: Floats
) -> Floats:
    if "end" in stamps:
        end = localize_ends(sheet, stamps["end"], zone, start)
    else:
        end = _ends_from_times_of_day(sheet, stamps["start"], cells, zone, start)
    # Some files write inclusive ends, such as 00:14:59 for 00:15. If nearly all rows do, add what is missing.
    lengths = end[:1000] - start[:1000]
    for shortfall in INCLUSIVE_END_SHORTFALLS:
        if np.mean((lengths + shortfall) % GRID_SECONDS == 0) > 0.9:
            return end + shortfall
    return end


def _ends_from_times_of_day(
    sheet: Sheet, starts: Timestamps, cells: Cells, zone: tzinfo | None, start: Floats
) -> Floats:
    """Return the instants of ends that have no date: each is on its start's day, or on the next."""
    time_of_day = np.array([parse_time_of_day(text) for text in cells.texts], dtype=float)[cells.codes]
    if np.isnan(time_of_day).any():
        row = int(np.isnan(time_of_day).argmax())
        raise sheet.odd_row(f"{quote(cells.text_at(row))} is not a time of day", "Correct it.", row)
    start_clock = starts.clock_by_row()
    end_clock = start_clock - start_clock % DAY_SECONDS + time_of_day
    # An end up to an hour before its start is no new day: 02:45 to 02:00 spans the autumn change.
    end_clock[(end_clock < start_clock - HOUR_SECONDS) | (time_of_day == 0)] += DAY_SECONDS
    if np.isnan(starts.offset).all():
        return localize_ends(sheet, Timestamps.from_clock(end_clock), zone, start)

    # Only the start has an offset, so an interval across a clock change seems an hour too long or too short.
    # 02:00 to 02:00 is the repeated hour. In a file of steps up to an hour, only the minutes count for the others.
    lengths = np.where(time_of_day == start_clock % DAY_SECONDS, HOUR_SECONDS, end_clock - start_clock)
    lengths[np.isnan(start)] = np.nan
    if np.nanmedian(lengths) <= HOUR_SECONDS:
        spans_change = (lengths < 0) | (lengths > HOUR_SECONDS)
        lengths[spans_change] = (lengths[spans_change] - 1) % HOUR_SECONDS + 1
    return start + lengths


# Intervals with one end


def _labelled_times(
    sheet: Sheet, columns: TimeColumns, stamps: Timestamps, zone: tzinfo | None, defaults: TimeDefaults
) -> tuple[Timestamps, IntervalLabel]:
    if len(columns.headings) > 1:  # The date and the time of day are separate columns.
        stamps = move_closing_midnights(stamps)
    stamps, proven = round_to_minutes(stamps)
    return stamps, find_label(sheet, columns, stamps, zone, defaults.usual_label, proven or defaults.proven_label)


def _opposite_edges(
    sheet: Sheet,
    stamps: Timestamps,
    instants: Floats,
    zone: tzinfo | None,
    rows: RowContents,
    defaults: TimeDefaults,
    are_ends: bool,
) -> Floats:
    """Return the end of each interval if the `instants` are starts, and the start if they are ends."""
    direction = -1 if are_ends else 1
    distinct = np.unique(stamps.clock)
    are_days = len(distinct) > 2 and not (distinct % DAY_SECONDS).any() and np.diff(distinct).min() == DAY_SECONDS
    if not sheet.options.step_minutes:
        if are_days and zone and np.isnan(stamps.offset).all():
            adjacent_midnights, _ = earlier_and_later_instant(stamps.clock + direction * DAY_SECONDS, zone)
            return adjacent_midnights[stamps.cells.codes]
        if defaults.may_be_daily and (edges := _opposite_edges_of_days(instants, direction)) is not None:
            return edges
    if are_days:
        defaults = replace(defaults, max_step_seconds=DAY_SECONDS)
    # In place, because a file may have many millions of rows.
    edges = _step_seconds(sheet, instants, rows, defaults, are_ends)
    edges *= direction
    edges += instants
    return edges


def _opposite_edges_of_days(instants: Floats, direction: int) -> Floats | None:
    """Return each row's other edge if there is one row a day, at whatever hour. A day may have 23 to 25 hours."""
    days = np.sort(direction * pd.unique(instants))
    gaps = np.diff(days)
    is_one_day = np.abs(gaps - DAY_SECONDS) <= HOUR_SECONDS
    if not (len(gaps) >= 2 and gaps.min() >= DAY_SECONDS - HOUR_SECONDS and is_one_day.mean() >= 0.5):
        return None
    lengths = np.r_[np.where(is_one_day, gaps, DAY_SECONDS), DAY_SECONDS]
    return instants + direction * lengths[np.searchsorted(days, direction * instants)]


def _step_seconds(sheet: Sheet, instants: Floats, rows: RowContents, defaults: TimeDefaults, are_ends: bool) -> Floats:
    """Return each row's length by the option, a column of durations, the spacing of the times, or the default."""
    if sheet.options.step_minutes:
        return np.full(len(instants), 60.0 * sheet.options.step_minutes)
    if (durations := _stated_durations(sheet)) is not None:
        return durations
    has_no_time = np.isnan(instants)
    sortable = np.nan_to_num(instants) if has_no_time.any() else instants
    steps = infer_steps(sortable, rows.series, defaults.max_step_seconds, are_ends)
    if np.isnan(steps).any():
        minutes = defaults.fallback_step_minutes
        if minutes is None:
            raise sheet.question(
                "the rows are too few or too far apart to show the length of an interval. Pass --step-minutes.",
                _STEP_MINUTES,
            )
        sheet.warn(
            "assumed_step",
            f"the rows do not show their length, so each is taken as {minutes} minutes. --step-minutes changes that",
        )
        return np.full(len(instants), 60.0 * minutes)
    for step in pd.unique(steps):
        if step > 0 and DAY_SECONDS % step:
            has_neighbour = np.isin(instants + (-steps if are_ends else steps), instants)
            raise sheet.error(
                f"the next time is {step / 60:g} minutes away, which is not a regular step. "
                "Correct it, or add an end column.",
                int(((steps == step) & has_neighbour).argmax()),
            )
    steps[has_no_time] = np.nan
    return steps


def _stated_durations(sheet: Sheet) -> Floats | None:
    """Return each row's length in seconds from a column of ISO 8601 durations, such as PT30M."""
    for heading in sheet.columns:
        if mentions(heading, vocab.DURATION):
            cells = sheet.cells(heading)
            matches = [re.fullmatch(r"PT(\d+)([MH])", text) for text in cells.texts]
            seconds = [int(match[1]) * (60.0 if match[2] == "M" else 3600.0) for match in matches if match]
            if len(seconds) == len(matches):
                return np.array(seconds)[cells.codes]
    return None


# Times that come again


def _refuse_mixed_series(sheet: Sheet, times: list[Floats], rows: RowContents) -> None:
    """Raise if a time comes again with other values because the rows mix several meters or stations.

    The error names the column that tells them apart. With no such column they are duplicates, which ingest refuses.
    """
    order = series_order(rows.series, times[0])
    equals_next = (np.diff(times[0][order]) == 0) & (np.diff(rows.series[order]) == 0)
    if not equals_next.any():
        return
    is_repeated = np.r_[equals_next, False] | np.r_[False, equals_next]
    repeated = np.arange(len(rows.series))[order][is_repeated][:100_000]
    keys = pd.DataFrame([rows.series[repeated], *(seconds[repeated] for seconds in times)]).T
    groups = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
    values = pd.DataFrame({position: column[repeated] for position, column in enumerate(rows.values)})
    conflicts = _differs_within_group(values, groups)
    if not conflicts.any():
        return

    separating = {}
    for heading in sheet.columns:
        if heading in sheet.handled:
            continue
        cells = sheet.cells(heading)
        subgroups = groups * len(cells.texts) + cells.codes[repeated]
        if _may_label_series(cells) and not _differs_within_group(values, subgroups).any():
            separating[heading] = cells.texts
    if not separating:
        return
    heading = min(separating, key=lambda heading: len(separating[heading]))
    labels = separating[heading]
    message = (
        f"this time comes again with other values, where {quote(heading)} is {listed(labels, 4)}. "
        f"Pick the rows to read, as in --where {quote(f'{heading}={labels[0]}')}."
    )
    if sheet.origins:  # Only a meter file has any.
        message += " If they are registers of one meter, name them with --column import_kwh=VALUE and the like."
    answer = Answer("where", f"{heading}={labels[0]}", placeholder=f"{heading}=VALUE")
    raise sheet.question(message, answer, row=int(repeated[conflicts.argmax()]))


def _differs_within_group(values: pd.DataFrame, groups: Ints) -> Mask:
    grouped = values.groupby(groups)
    return np.asarray((grouped.transform("max") > grouped.transform("min")).any(axis=1))


def _may_label_series(cells: Cells) -> bool:
    """Return whether a column holds recurring names or ids, as opposed to measurements."""
    are_labels = len(cells.texts) < 10 or all(text.isdigit() or not is_number(text) for text in cells.texts[:50])
    return are_labels and 2 * len(cells.texts) <= len(cells.codes)
