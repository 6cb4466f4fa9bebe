"""Parses whole columns of dates and times, and decides whether the day or the month comes first."""

from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from storage import limits
from storage.readers import vocabulary as vocab
from storage.readers.numbers import is_missing
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Floats, Sheet
from storage.readers.times.parsing import DAY_SECONDS, HOUR_SECONDS, ParsedTime, numeric_time_to_iso, parse_time
from storage.readers.vocabulary import mentions
from storage.text import quote

_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()
_MAX_OFFSET_SECONDS = 14 * HOUR_SECONDS
# 2024-03-01T13:15:00.000+01:00, with the seconds and the offset optional.
_ISO_TIME = r"^(?P<clock>\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:\.\d+)?(?P<zone>Z|[+-](?:0\d|1[0-3]):?\d\d|)$"
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Timestamps:
    """A column of times that are parsed, but not yet converted to UTC.

    `clock` is the time as written, in seconds since 1970, and `offset` is its stated offset from UTC, in seconds. Both
    have one value for each distinct text of `cells`, or NaN if the text has none.
    """

    cells: Cells
    clock: Floats
    offset: Floats
    has_hour_24: bool = False

    @classmethod
    def from_clock(cls, clock_by_row: Floats) -> "Timestamps":
        """Wrap computed clock times, which have no offset."""
        codes, clock = pd.factorize(clock_by_row)
        texts = [str(pd.Timestamp(seconds, unit="s")) for seconds in clock]
        return cls(Cells(codes, texts), clock, np.full(len(clock), np.nan))

    def clock_by_row(self) -> Floats:
        return self.clock[self.cells.codes]


def parse_timestamps(
    sheet: Sheet, columns: dict[str, Cells], optional: tuple[str, ...] = (), has_periods: bool = False
) -> dict[str, Timestamps]:
    """Parse several columns together, because they share one order of day and month.

    The columns named in `optional` may have empty cells. `has_periods` says that another column numbers the intervals
    within each date.
    """
    result = {name: stamps for name, cells in columns.items() if (stamps := _parse_iso_column(cells))}
    parsed = {
        name: _parse_each_text(sheet, name, cells, is_optional=name in optional)
        for name, cells in columns.items()
        if name not in result
    }
    order = _date_order(sheet, columns, parsed, has_periods)
    for name, times in parsed.items():
        result[name] = _to_timestamps(sheet, columns[name], times, order)
    return result


def _parse_iso_column(cells: Cells) -> Timestamps | None:
    """Parse a column quickly with Arrow. Return None unless every text is a valid ISO time."""
    parts = pc.extract_regex(pa.array(cells.texts, pa.string()), _ISO_TIME)
    if not cells.texts or parts.null_count:
        return None
    try:
        clock = parts.field("clock").cast(pa.timestamp("s")).cast(pa.int64()).to_numpy().astype(float)
    except pa.ArrowInvalid:
        return None
    extremes = np.array([clock.min(), clock.max()]).astype("datetime64[s]")
    first_year, last_year = extremes.astype("datetime64[Y]").astype(int) + 1970
    if first_year < limits.FIRST_YEAR or last_year > limits.LAST_YEAR:
        return None
    zones = parts.field("zone").dictionary_encode()
    examples = [parse_time(f"2000-01-01 00:00{zone}") for zone in zones.dictionary.to_pylist()]
    offsets = np.array([example.offset_seconds if example else None for example in examples], dtype=float)
    return Timestamps(cells, clock, offsets[zones.indices.to_numpy()])


def _parse_each_text(sheet: Sheet, name: str, cells: Cells, is_optional: bool) -> list[ParsedTime | None]:
    times = [parse_time(numeric_time_to_iso(text)) for text in cells.texts]
    for code, text in enumerate(cells.texts):
        if times[code] is not None or (is_optional and (is_missing(text) or text.lower() == "nat")):
            continue
        row = cells.first_row(code)
        problem = f"{quote(text)} is not a date and time" if text else f"the {name} is empty"
        remedy = f'Write it like 2026-03-29 14:15, or leave it out with --ignore "line {sheet.lines[row]}".'
        raise sheet.odd_row(problem, remedy, row)
    return times


def _to_timestamps(sheet: Sheet, cells: Cells, times: list[ParsedTime | None], order: str) -> Timestamps:
    clock = np.full(len(times), np.nan)
    offset = np.full(len(times), np.nan)
    for code, time in enumerate(times):
        if time is None:
            continue
        day = time.to_date(order)
        if day is None or abs(time.offset_seconds or 0) > _MAX_OFFSET_SECONDS:
            raise sheet.odd_row(f"{quote(cells.texts[code])} is not a date", "Correct it.", cells.first_row(code))
        if not limits.FIRST_YEAR <= day.year <= limits.LAST_YEAR:
            years = f"{limits.FIRST_YEAR} to {limits.LAST_YEAR}"
            raise sheet.odd_row(
                f"{quote(cells.texts[code])} is not in the years {years}", "Correct it.", cells.first_row(code)
            )
        clock[code] = (day.toordinal() - _EPOCH_ORDINAL) * DAY_SECONDS + (time.seconds or 0)
        if time.offset_seconds is not None:
            offset[code] = time.offset_seconds
    has_hour_24 = any(time and time.seconds == DAY_SECONDS for time in times)
    return Timestamps(cells, clock, offset, has_hour_24)


def _date_order(
    sheet: Sheet, columns: dict[str, Cells], parsed: dict[str, list[ParsedTime | None]], has_periods: bool
) -> str:
    """Return the order of day, month and year for the dates that do not show it. Raise if it cannot be told."""
    # Each distinct ambiguous date, and a column and code at which it appears.
    ambiguous: dict[tuple[int, int, int], ParsedTime] = {}
    found_at: dict[tuple[int, int, int], tuple[str, int]] = {}
    for name, times in parsed.items():
        for code, time in reversed(list(enumerate(times))):
            if time and time.order is None:
                ambiguous[time.date_fields] = time
                found_at[time.date_fields] = (name, code)
    if not ambiguous:
        return "ymd"
    name, code = min(found_at.values(), key=lambda place: place[1])
    example = columns[name].texts[code]
    is_intraday = has_periods or any(time and time.seconds for times in parsed.values() for time in times)
    # Only files in English put the month first, and they do not write dates with points.
    is_european = "." in example[:3] or any(mentions(heading, vocab.DATE_NOT_IN_ENGLISH) for heading in sheet.columns)
    order = sheet.options.date_order or _infer_order(list(ambiguous.values()), is_intraday, is_european)
    if order is None:
        raise sheet.question(
            f"{quote(example)} may have the day or the month first. Pass --date-order dmy or --date-order mdy, "
            "or write dates like 2026-03-29.",
            Answer("date-order", "dmy", placeholder="DMY_OR_MDY"),
            row=columns[name].first_row(code),
        )
    sheet.inform("date_order", f"Dates: {_ORDER_NAMES[order]}")
    return order


def _infer_order(times: list[ParsedTime], is_intraday: bool, is_european: bool) -> str | None:
    """Return the order in which most dates exist, and of several the one in which the days are consecutive."""
    dates = {order: [time.to_date(order) for time in times] for order in _ORDER_NAMES}
    fewest_invalid = min(found.count(None) for found in dates.values())
    possible = [order for order, found in dates.items() if found.count(None) == fewest_invalid]
    consecutive = [order for order in possible if _are_mostly_consecutive(dates[order])]
    # Bare dates may be monthly, and 01/02, 01/03 would then only seem to be consecutive days.
    if len(consecutive) == 1 and is_intraday:
        return consecutive[0]
    usual = [order for order in possible if order != "ymd"] or possible
    makes_no_difference = dates[usual[0]] == dates[usual[-1]]
    # If some date is invalid in every order, any order will do: the next step reports that date.
    return usual[0] if fewest_invalid or makes_no_difference or is_european else None


def _are_mostly_consecutive(dates: list[date | None]) -> bool:
    gaps = [(later - earlier).days for earlier, later in pairwise(sorted(day for day in dates if day))]
    return bool(gaps) and 2 * gaps.count(1) >= len(gaps)
