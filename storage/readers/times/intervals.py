"""Gives each row of a sheet its interval."""

import re
from collections.abc import Container
from dataclasses import dataclass, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from storage.readers import vocabulary as words
from storage.readers.sheet import Cells, Floats, Sheet, quote
from storage.readers.times.clock import Rows, both_instants, place, place_ends
from storage.readers.times.columns import TimeColumns, issue_heading, stated_zone
from storage.readers.times.labels import find_label, midnights_closing_days, on_whole_minutes
from storage.readers.times.periods import read_periods
from storage.readers.times.repeats import refuse_mixed_series
from storage.readers.times.spelling import DAY_SECONDS, clock_seconds
from storage.readers.times.stamps import Stamps, read_stamps
from storage.readers.times.steps import HOUR_SECONDS, infer_steps
from storage.readers.vocabulary import says

LONGEST_SECONDS = DAY_SECONDS + HOUR_SECONDS


@dataclass(frozen=True)
class Habit:
    """What holds for a kind of input where the file does not say.

    With no usual `label` the user is asked, unless the values have `proven` one. A spacing above
    `longest_step_seconds` is a gap and not a step. With `has_totals`, the caller deals with rows longer than a day.
    """

    label: str | None = "start"
    longest_step_seconds: int = HOUR_SECONDS
    lone_step_minutes: int | None = None
    known_ids: Container[str] = ()
    proven: tuple[str, str] | None = None
    has_totals: bool = False
    may_be_daily: bool = False


def zone_of(sheet: Sheet, stated: tzinfo | None) -> tzinfo | None:
    return stated or (ZoneInfo(sheet.options.timezone) if sheet.options.timezone else None)


def read_intervals(sheet: Sheet, columns: TimeColumns, rows: Rows, habit: Habit) -> dict[str, Floats]:
    """start, end and perhaps available_at. The start is NaN for a blank row in an hour that does not exist."""
    zone = zone_of(sheet, columns.zone)
    stamps = _read(sheet, columns)
    times, versions = _availability(sheet, stamps, rows)
    if columns.periods:
        start, end = read_periods(sheet, columns, stamps["start"], zone, versions)
        labelling = "numbered within each day"
    elif columns.second:
        start = place(sheet, stamps["start"], zone, versions)
        end = _stated_ends(sheet, stamps, columns.second, zone, start)
        if (open_ended := np.isnan(end) & ~np.isnan(start)).any():
            end[open_ended] = (start + _steps(sheet, start, rows, habit, False))[open_ended]
        labelling = "with start and end"
    else:
        first = midnights_closing_days(stamps["start"]) if len(columns.headings) > 1 else stamps["start"]
        first, is_short = on_whole_minutes(first)
        proven = ("end", " (its times stop just short of a whole step)") if is_short else habit.proven
        label, reason = find_label(sheet, columns, first, zone, habit.label, proven)
        instants = place(sheet, first, zone, versions, closing=label == "end")
        other = _other_ends(sheet, first, instants, zone, rows, habit, label == "end")
        start, end = (other, instants) if label == "end" else (instants, other)
        labelling = f"labelled by the {label}{reason}"
    _note(sheet, columns.headings, stamps["start"], zone, f", {labelling}")
    if not habit.has_totals:
        refuse_wrong_lengths(sheet, end - start)
    refuse_mixed_series(sheet, [start, end, *times.values()], rows)
    return {"start": start, "end": end, **times}


def refuse_wrong_lengths(sheet: Sheet, seconds: Floats) -> None:
    if (wrong := (seconds <= 0) | (seconds > LONGEST_SECONDS)).any():
        raise sheet.error(
            "the end must be after the start, by a day at most. Correct the times, or export shorter intervals.",
            int(wrong.argmax()),
        )


def read_instants(sheet: Sheet, columns: TimeColumns, rows: Rows) -> dict[str, Floats]:
    """time and perhaps available_at, for readings taken at a moment. Of an interval, that is the end."""
    if columns.second or columns.periods:
        times = read_intervals(sheet, columns, rows, Habit())
        del times["start"]
        return {"time": times.pop("end"), **times}
    zone = zone_of(sheet, columns.zone)
    stamps = _read(sheet, columns)
    times, rows = _availability(sheet, stamps, rows)
    _note(sheet, columns.headings, stamps["start"], zone, "")
    times = {"time": place(sheet, stamps["start"], zone, rows), **times}
    refuse_mixed_series(sheet, list(times.values()), rows)
    return times


def rough_times(sheet: Sheet, columns: TimeColumns, count: int) -> Floats:
    """The clock times of the first rows, in no zone: enough to put them in order."""
    start = _read(sheet, columns)["start"]
    clock = start.clock[start.cells.codes[:count]]
    if columns.periods is None:
        return clock
    numbers = np.array([int(text) if text.isdecimal() else 1 for text in columns.periods.texts])
    return clock + (numbers[columns.periods.codes[:count]] - 1) * DAY_SECONDS / max(24, numbers.max())


def _read(sheet: Sheet, columns: TimeColumns) -> dict[str, Stamps]:
    if columns.parsed:
        return columns.parsed
    cells = {"start": columns.first}
    if columns.second and not any(clock_seconds(text) is not None for text in columns.second.texts[:5]):
        cells["end"] = columns.second
    if heading := issue_heading(sheet):
        cells["available_at"] = sheet.cells(heading)
    columns.parsed.update(read_stamps(sheet, cells, ("end", "available_at"), within_days=columns.periods is not None))
    return columns.parsed


def _availability(sheet: Sheet, stamps: dict[str, Stamps], rows: Rows) -> tuple[dict[str, Floats], Rows]:
    """available_at if the file has it, and the rows with each version of a local series as a series of its own."""
    if "available_at" not in stamps:
        return {}, rows
    issues, starts = stamps["available_at"].cells, stamps["start"].cells
    if np.isnan(stamps["start"].offset).any() and len(sheet) > len(starts.texts) * (rows.series.max() + 1) * 1.2:
        rows = replace(rows, series=pd.factorize(rows.series.astype(np.int64) * len(issues.texts) + issues.codes)[0])
    zone = zone_of(sheet, stated_zone(sheet, issue_heading(sheet) or ""))
    return {"available_at": place(sheet, stamps["available_at"], zone)}, rows


def _note(sheet: Sheet, headings: list[str], stamps: Stamps, zone: tzinfo | None, labelling: str) -> None:
    clock = f"in {zone}" if np.isnan(stamps.offset).any() else "with the offsets that they state"
    sheet.note(f"Times: {', '.join(map(quote, headings))}, {clock}{labelling}")


def _stated_ends(sheet: Sheet, stamps: dict[str, Stamps], cells: Cells, zone: tzinfo | None, start: Floats) -> Floats:
    if "end" in stamps:
        end = place_ends(sheet, stamps["end"], zone, start)
    else:
        seconds = np.array([clock_seconds(text) for text in cells.texts], dtype=float)[cells.codes]
        if (unread := np.isnan(seconds)).any():
            row = int(unread.argmax())
            raise sheet.error(f"{quote(cells.texts[cells.codes[row]])} is not a time of day. Correct it.", row)
        opening = stamps["start"].clock[stamps["start"].cells.codes]
        clock = opening - opening % DAY_SECONDS + seconds
        clock[(clock < opening - HOUR_SECONDS) | (seconds == 0)] += DAY_SECONDS
        if np.isnan(stamps["start"].offset).all():
            codes, distinct = pd.factorize(clock)
            texts = [str(pd.Timestamp(value, unit="s")) for value in distinct]
            end = place_ends(sheet, Stamps(Cells(codes, texts), distinct, distinct * np.nan), zone, start)
        else:  # The offset is the start's, so across a clock change only the minutes count.
            end = start + np.where(seconds == opening % DAY_SECONDS, HOUR_SECONDS, clock - opening)
            changed = (np.abs(end - start - HOUR_SECONDS / 2) > HOUR_SECONDS / 2) & (
                np.nanmedian(end - start) <= HOUR_SECONDS
            )
            end[changed] = start[changed] + (end - start - 1)[changed] % HOUR_SECONDS + 1
    length = end[:1000] - start[:1000]
    for short in (1, 60):  # Ends such as 00:14:59 or 00:14 mean 00:15.
        if np.mean((length + short) % 300 == 0) > 0.9:
            return end + short
    return end


def _other_ends(
    sheet: Sheet, stamps: Stamps, instants: Floats, zone: tzinfo | None, rows: Rows, habit: Habit, closing: bool
) -> Floats:
    sign = -1 if closing else 1
    days = np.unique(stamps.clock)
    daily = len(days) > 2 and not (days % DAY_SECONDS).any() and np.diff(days).min() == DAY_SECONDS
    if daily and zone and np.isnan(stamps.offset).all() and not sheet.options.step_minutes:
        return both_instants(stamps.clock + sign * DAY_SECONDS, zone)[0][stamps.cells.codes]
    if habit.may_be_daily and not sheet.options.step_minutes and (ends := _days_apart(instants, sign)) is not None:
        return ends
    steps = _steps(sheet, instants, rows, replace(habit, longest_step_seconds=DAY_SECONDS) if daily else habit, closing)
    steps *= sign
    steps += instants
    return steps


def _days_apart(instants: Floats, sign: int) -> Floats | None:
    """The other end of each row, if there is a row a day at whatever hour. A day may have 23 to 25 hours."""
    days = np.sort(sign * pd.unique(instants))
    gaps = np.diff(days)
    is_day = np.abs(gaps - DAY_SECONDS) <= HOUR_SECONDS
    if len(gaps) < 2 or not gaps.min() >= DAY_SECONDS - HOUR_SECONDS or is_day.mean() < 0.5:
        return None
    lengths = np.r_[np.where(is_day, gaps, DAY_SECONDS), DAY_SECONDS]
    return instants + sign * lengths[np.searchsorted(days, sign * instants)]


def _steps(sheet: Sheet, instants: Floats, rows: Rows, habit: Habit, closing: bool) -> Floats:
    if sheet.options.step_minutes:
        return np.full(len(instants), 60.0 * sheet.options.step_minutes)
    if (stated := _stated_steps(sheet)) is not None:
        return stated
    placed = np.nan_to_num(instants) if np.isnan(instants).any() else instants
    steps = infer_steps(placed, rows.series, habit.longest_step_seconds, closing)
    if np.isnan(steps).any():
        if habit.lone_step_minutes is None:
            raise sheet.error(
                "the rows are too few or too far apart to show the length of an interval. Pass --step-minutes."
            )
        sheet.note(
            f"Warning: the rows do not show their length, so each is taken as {habit.lone_step_minutes} minutes. "
            "--step-minutes changes that"
        )
        return np.full(len(instants), 60.0 * habit.lone_step_minutes)
    odd = [step for step in pd.unique(steps) if step > 0 and DAY_SECONDS % step]
    if odd:
        raise sheet.error(
            f"the next time is {odd[0] / 60:g} minutes away, which is no regular step. "
            "Correct it, or add an end column.",
            int(((steps == odd[0]) & np.isin(instants + (-steps if closing else steps), instants)).argmax()),
        )
    steps[np.isnan(instants)] = np.nan
    return steps


def _stated_steps(sheet: Sheet) -> Floats | None:
    """From a column of durations such as PT30M."""
    for heading in sheet.columns:
        if says(words.DURATION, heading):
            cells = sheet.cells(heading)
            found = [re.fullmatch(r"PT(\d+)([MH])", text) for text in cells.texts]
            seconds = [int(match[1]) * (60.0 if match[2] == "M" else 3600.0) for match in found if match]
            if len(seconds) == len(found):
                return np.array(seconds)[cells.codes]
    return None
