"""Finds the columns that hold a sheet's times, joins those that belong together, and finds their time zone.

All of these give the same quarter hour:

    Start;End                 2024-03-01 13:15;2024-03-01 13:30
    Period                    01.03.2024 13:15 - 01.03.2024 13:30
    Date;From;To              01.03.2024;13:15;13:30
    Date;Interval             2024-03-01;54
    Year;Month;Day;Time       2024;3;1;1315
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone, tzinfo
from enum import StrEnum
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from storage.readers import vocabulary as vocab
from storage.readers.numbers import is_number
from storage.readers.questions import Answer
from storage.readers.sheet import Cells, Mask, Sheet, is_unnamed
from storage.readers.times.parsing import (
    has_date,
    is_utc_offset,
    numeric_time_to_iso,
    parse_time,
    parse_time_of_day,
    split_range,
)
from storage.readers.times.timestamps import Timestamps
from storage.readers.units import energy_unit
from storage.readers.vocabulary import keywords, mentions
from storage.text import listed, quote, snake_case

# In a heading, "CET" means the local clock with its summer time, and not a fixed offset.
_ZONE_ABBREVIATIONS = {
    keywords("cet cest mez mesz"): "Europe/Brussels",
    keywords("eet eest"): "Europe/Helsinki",
    keywords("bst wet"): "Europe/London",
    keywords("utc gmt"): "UTC",
}
_UTC = keywords("utc")
_YEAR_NAMES = ("year", "jahr", "jaar", "annee", "ano")
_MONTH_NAMES = ("month", "monat", "maand", "mois", "mes")
_DAY_NAMES = ("day", "tag", "dag", "jour", "dia")
_VALUE_WORDS = (vocab.IMPORT, vocab.EXPORT, vocab.AMOUNT, vocab.PRICE, vocab.CONSUMPTION, vocab.COUNTER, vocab.PV)
# The autumn day has 100 quarter hours.
_MAX_PERIODS = 100
# 2024-03-01, 1.3.2024, 3/1/24 or 1 March 2024, within a title.
_DATE_IN_TEXT = re.compile(r"\b\d{1,4}[./-]\d{1,2}[./-]\d{1,4}\b|\b\d{1,2}\.? [^\W\d_]{3,12}\.? \d{4}\b")
# A zone has at most so many offsets from UTC in one file.
_MAX_OFFSETS = 3


class TimeForm(StrEnum):
    """What most cells of a column hold. In a tie, the form with the alphabetically last value wins."""

    TIMESTAMP = "stamp"
    DATE = "date"
    NUMBER = "count"
    """A bare number that gives the time within a day: an hour, an interval's number, or 1315 for 13:15."""
    TIME_OF_DAY = "clock"
    NONE = ""


@dataclass
class TimeColumns:
    """The times of a sheet's rows, as text."""

    headings: list[str]
    times: Cells
    """Each row's start or its only time, with the date. With `periods`, only the date."""
    ends: Cells | None = None
    """Each row's end, with or without a date."""
    periods: Cells | None = None
    """Each row's number among the intervals of its day, counted from 1."""
    label: str | None = None
    """What the heading calls `times`: "start", "end", or None if it does not say."""
    zone: tzinfo | None = None
    """The zone that the file states."""
    parsed: dict[str, Timestamps] = field(default_factory=dict)
    """The parsed "start", "end" and "available_at", as far as present. `intervals.py` fills it on first use."""

    def take(self, rows: Mask) -> "TimeColumns":
        """Return these rows, with only the texts that they use, since the other texts need not be valid."""

        def narrowed(cells: Cells) -> Cells:
            used, codes = np.unique(cells.codes[rows], return_inverse=True)
            return Cells(codes, [cells.texts[code] for code in used])

        return replace(
            self,
            times=narrowed(self.times),
            ends=self.ends and narrowed(self.ends),
            periods=self.periods and narrowed(self.periods),
            parsed={},
        )


def date_headings(sheet: Sheet) -> list[str]:
    """Return the columns that have a date among their first texts."""
    return [heading for heading in sheet.columns if any(map(has_date, sheet.sample(heading)[:3]))]


def available_at_heading(sheet: Sheet) -> str | None:
    """Return the column that says when each row was published."""
    named = sheet.heading_for("available_at")
    return named or next((heading for heading in sheet.columns if mentions(heading, vocab.ISSUED)), None)


def find_time_columns(sheet: Sheet, name: str = "start") -> TimeColumns:
    """Find each row's time. `name` is flexbid's name for that column, which the file or --column may use."""
    available_at = available_at_heading(sheet)
    forms = {heading: time_form(sheet, heading) for heading in sheet.columns if heading != available_at}
    named_start = sheet.heading_for(name)
    named_end = sheet.heading_for("end")
    dated = _best_first(sheet, forms, TimeForm.TIMESTAMP, TimeForm.DATE)
    times_of_day = _best_first(sheet, forms, TimeForm.TIME_OF_DAY)

    if named_start and forms.get(named_start) != TimeForm.TIME_OF_DAY:
        main: str | None = named_start
    else:
        starts = [heading for heading in dated if not _names_an_end(heading) and heading != named_end]
        main = next(iter(starts or dated), named_end)
    if main:
        columns = TimeColumns([main], sheet.cells(main))
    elif not sheet.heading_for(*_YEAR_NAMES) and (times_of_day or TimeForm.NUMBER in forms.values()):
        columns = TimeColumns([], Cells.constant(_day_of_file(sheet, name), len(sheet)))
    else:
        columns = _join_year_month_day(sheet, name)
    if main and forms.get(main) != TimeForm.DATE:
        columns.times, columns.ends = _split_ranges(columns.times, of_times_of_day=False)
    else:
        _add_time_within_day(sheet, columns, forms, times_of_day)

    last_heading = columns.headings[-1]
    if last_heading == named_end or _names_an_end(last_heading):
        columns.label = "end"
    elif last_heading == named_start or mentions(last_heading, vocab.START):
        columns.label = "start"
    if columns.ends is None and columns.periods is None and columns.label != "end":
        unused = [heading for heading in dated + times_of_day if heading not in columns.headings]
        _add_ends(sheet, columns, forms, unused, named_end)
    _add_zone(sheet, columns, forms)
    sheet.handled.update(columns.headings)
    return columns


# The form of a column


def time_form(sheet: Sheet, heading: str, is_named_as_time: bool = False) -> TimeForm:
    """Return what most of a column's cells hold. Bare numbers count only if the heading or an option names a time."""
    is_named_as_time = is_named_as_time or mentions(heading, vocab.TIME, vocab.START, vocab.END)
    is_named_as_value = energy_unit(heading) or mentions(heading, *_VALUE_WORDS)  # "Consumption per hour"
    by_option = [sheet.resolve(text) for name in ("start", "end", "time") for text in sheet.options.headings(name)]
    accepts_numbers = (is_named_as_time and not is_named_as_value) or heading in by_option
    counts = Counter(_form_of_cell(text, heading, accepts_numbers) for text in sheet.sample(heading)[:40])
    # If only some cells could be times, the others show that the column holds values, unless it is headed as a time.
    if counts[TimeForm.NUMBER] and counts[TimeForm.NONE] and not mentions(heading, vocab.TIME):
        return TimeForm.NONE
    # A timestamp at midnight looks like a date.
    if counts[TimeForm.TIMESTAMP] and (counts[TimeForm.TIMESTAMP] + counts[TimeForm.DATE]) * 2 >= counts.total():
        return TimeForm.TIMESTAMP
    return max(counts, key=lambda form: (counts[form], form), default=TimeForm.NONE)


def _form_of_cell(text: str, heading: str, accepts_numbers: bool) -> TimeForm:
    if has_date(text) or (accepts_numbers and parse_time(numeric_time_to_iso(text))):
        time = parse_time(numeric_time_to_iso(split_range(text)[0]))
        return TimeForm.TIMESTAMP if time and (time.seconds or time.offset_seconds is not None) else TimeForm.DATE
    if parse_time_of_day(split_range(text, of_times_of_day=True)[0]) is not None:
        return TimeForm.NONE if mentions(heading, vocab.DURATION, vocab.TIMEZONE) else TimeForm.TIME_OF_DAY
    if accepts_numbers and snake_case(heading) not in _DAY_NAMES and _is_number_within_day(text):
        return TimeForm.NUMBER
    return TimeForm.NONE


def _is_number_within_day(text: str) -> bool:
    """Return whether a text is an hour or an interval's number, or a time written as 1315 or 13.15."""
    if re.fullmatch(r"\d\d\.[0-5]\d", text):
        return True
    if not re.fullmatch(r"\d{1,4}", text):
        return False
    number = int(text)
    is_hhmm = number <= 2400 and number % 100 < 60 and number % 5 == 0
    return number <= _MAX_PERIODS or is_hhmm


def _names_an_end(heading: str) -> bool:
    return mentions(heading, vocab.END) and not mentions(heading, vocab.START)


def _best_first(sheet: Sheet, forms: dict[str, TimeForm], *wanted: TimeForm) -> list[str]:
    """Return the columns of the wanted forms, beginning with the most likely to hold the time of the readings."""
    headings = [heading for heading, form in forms.items() if form in wanted]
    varying = [heading for heading in headings if len(sheet.sample(heading)) > 1]
    # Beside real timestamps, a constant column is something like the start of the exported period.
    if any(forms[heading] == TimeForm.TIMESTAMP and not mentions(heading, vocab.RECORD_KEEPING) for heading in varying):
        headings = varying

    def drawbacks(heading: str) -> tuple[bool, ...]:
        """Return the reasons against a column, the strongest first. False sorts before True."""
        is_bare_number = all(map(is_number, sheet.sample(heading)[:3]))
        is_local = not mentions(heading, _UTC)
        return mentions(heading, vocab.RECORD_KEEPING), heading not in varying, is_bare_number, is_local

    return sorted(headings, key=drawbacks)


# Joining columns


def join_date_and_time(dates: Cells, times_of_day: Cells) -> tuple[Cells, Cells | None]:
    """Return each row's date and time as one text, and its end if the times of day are ranges."""
    if "" in dates.texts:  # Merged cells leave the date only on the first row of its day, so fill it downward.
        row_with_date = np.where(dates.codes == dates.texts.index(""), 0, np.arange(len(dates.codes)))
        dates = dates.take(np.maximum.accumulate(row_with_date))
    starts, ends = _split_ranges(times_of_day, of_times_of_day=True)
    # An empty time must cause an error, and not pass for midnight.
    starts = starts.with_texts([text or "(no time)" for text in starts.texts])
    return _without_midnight(dates).joined(starts), ends


def _without_midnight(dates: Cells) -> Cells:
    return dates.with_texts([re.sub(r"[ T]0?0:00(:00)?$", "", numeric_time_to_iso(text)) for text in dates.texts])


def _split_ranges(cells: Cells, of_times_of_day: bool) -> tuple[Cells, Cells | None]:
    """Return the starts and the ends of a column of ranges, or the column and None."""
    if not of_times_of_day:
        # After a date, "14-15" could be a time with its UTC offset. But an offset does not change with every row.
        endings = {split_range(text, of_times_of_day=True)[1] for text in cells.texts[:20]}
        of_times_of_day = len(endings) > _MAX_OFFSETS
    if not any(split_range(text, of_times_of_day)[1] for text in cells.texts[:20]):
        return cells, None
    ranges = [split_range(text, of_times_of_day) for text in cells.texts]
    return cells.with_texts([start for start, _ in ranges]), cells.with_texts([end for _, end in ranges])


def _day_of_file(sheet: Sheet, name: str) -> str:
    """Return the day of a file whose rows have only times of day: that of --day, or the one date in its title."""
    sheet.looked_up.add("--day")
    if sheet.options.day:
        return sheet.options.day.isoformat()
    titles = [" ".join(row) for row in sheet.preamble]
    titles = [title for title in titles if not mentions(title, vocab.RECORD_KEEPING)]
    dates = {text for title in titles for text in _DATE_IN_TEXT.findall(title) if has_date(text)}
    if len(dates) == 1:
        day = dates.pop()
        sheet.inform("day", f"Day: {quote(day)}, from above the header")
        return day
    raise sheet.question(
        f"no column holds {name} with its date; the columns are {listed(sheet.columns, 12)}. If all rows are of one "
        f"day, pass --day 2026-03-29. Otherwise add the dates, or pass --column {name}=HEADING.",
        Answer("day", "2026-01-15", placeholder="YYYY-MM-DD"),
    )


def _join_year_month_day(sheet: Sheet, name: str) -> TimeColumns:
    year = sheet.heading_for(*_YEAR_NAMES)
    month = sheet.heading_for(*_MONTH_NAMES)
    day = sheet.heading_for(*_DAY_NAMES)
    if not (year and month and day):
        raise sheet.missing_column(name, "--column month=HEADING --column day=HEADING, or " if year else "")
    dates = sheet.cells(year).joined(sheet.cells(month)).joined(sheet.cells(day))
    return TimeColumns([year, month, day], dates.with_texts([text.replace(" ", "-") for text in dates.texts]))


def _add_time_within_day(
    sheet: Sheet, columns: TimeColumns, forms: dict[str, TimeForm], times_of_day: list[str]
) -> None:
    """Complete bare dates with a column of times of day, or else with one of numbers, if there is any."""
    if times_of_day:
        heading = next((heading for heading in times_of_day if not _names_an_end(heading)), times_of_day[0])
        columns.headings.append(heading)
        columns.times, columns.ends = join_date_and_time(columns.times, sheet.cells(heading))
        return
    for heading, form in forms.items():
        if form == TimeForm.NUMBER and heading not in columns.headings:
            _add_numbers_within_day(sheet, columns, heading)
            return


def _add_numbers_within_day(sheet: Sheet, columns: TimeColumns, heading: str) -> None:
    columns.headings.append(heading)
    numbers = sheet.cells(heading)
    if minute_heading := sheet.heading_for("minute", "minutes", "minuto"):  # Hours, beside a column of minutes.
        columns.headings.append(minute_heading)
        numbers = numbers.joined(sheet.cells(minute_heading))
        texts = [":".join(part.zfill(2) for part in text.split()) for text in numbers.texts]
    elif any(len(text) > 3 for text in numbers.texts):  # Times such as 1315.
        texts = [text.zfill(4) for text in numbers.texts]
    elif {"0", "00"} & set(numbers.texts):  # Hours from 0.
        texts = [f"{text}:00" for text in numbers.texts]
    else:  # Intervals from 1.
        columns.times = _without_midnight(columns.times)
        columns.periods = numbers
        return
    columns.times, _ = join_date_and_time(columns.times, numbers.with_texts(texts))


def _add_ends(
    sheet: Sheet, columns: TimeColumns, forms: dict[str, TimeForm], unused: list[str], named_end: str | None
) -> None:
    """Look among the unused time columns for each row's end."""
    if named_end and forms.get(named_end) == TimeForm.TIMESTAMP:
        candidates = [named_end]
    else:
        candidates = [heading for heading in unused if _names_an_end(heading) or heading == named_end]
    if not candidates:  # In a file with no header, a second column of the same form is the end.
        start_form = forms.get(columns.headings[-1])
        candidates = [heading for heading in unused if is_unnamed(heading) and forms[heading] == start_form]
    first_of_form = {forms[heading]: heading for heading in reversed(candidates)}
    timestamp = first_of_form.get(TimeForm.TIMESTAMP)
    date = first_of_form.get(TimeForm.DATE)
    time_of_day = first_of_form.get(TimeForm.TIME_OF_DAY)
    if date and time_of_day and not timestamp:
        columns.headings += [date, time_of_day]
        columns.ends, _ = join_date_and_time(sheet.cells(date), sheet.cells(time_of_day))
        return
    end = timestamp or time_of_day
    if not end and len(columns.headings) == 1:
        end = date
    if not end and named_end and sheet.sample(named_end):
        end = named_end
    if end:
        columns.headings.append(end)
        columns.ends = sheet.cells(end)


# Time zones


def zone_or_default(sheet: Sheet, stated: tzinfo | None) -> tzinfo | None:
    """Return the zone that the file states, or else that of the options."""
    return stated or (ZoneInfo(sheet.options.timezone) if sheet.options.timezone else None)


def stated_zone(sheet: Sheet, heading: str) -> tzinfo | None:
    """Return the zone that the heading names, or else the one that the preamble names."""
    if zone := _zone_in(heading):
        return zone
    for row, below in zip(sheet.preamble, [*sheet.preamble[1:], []], strict=False):
        if "utc_offset_seconds" in row and len(below) == len(row):  # Open-Meteo has names above values.
            seconds = below[row.index("utc_offset_seconds")]
            if re.fullmatch(r"-?[0-5]?\d{1,4}", seconds):
                return timezone(timedelta(seconds=int(seconds)))
        line = " ".join(row)
        if re.match("OMIE|Elspot", line):  # These markets publish in Central European time for every zone.
            return ZoneInfo("Europe/Brussels")
        is_about_times = mentions(line, vocab.TIMEZONE) or re.search(r"(?i)\b(times|timestamps|zeiten)\b", line)
        if is_about_times and (zone := _zone_in(line)):
            return zone
    return None


def _zone_in(text: str) -> tzinfo | None:
    """Return the zone that a text names as "Europe/Berlin", "UTC+01:00" or "CET"."""
    name = re.search(r"[A-Z][a-z]+/[A-Z][\w/+-]+", text)
    if name and name[0] in available_timezones():
        return ZoneInfo(name[0])
    if match := re.search(r"(?i)(?:utc|gmt) ?(?P<sign>[+-])(?P<hours>1[0-4]|0?\d)(?::?(?P<minutes>\d\d))?", text):
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return timezone(-offset if match["sign"] == "-" else offset)
    return next((ZoneInfo(zone) for pattern, zone in _ZONE_ABBREVIATIONS.items() if mentions(text, pattern)), None)


def _add_zone(sheet: Sheet, columns: TimeColumns, forms: dict[str, TimeForm]) -> None:
    """Take the zone from the headings or the preamble, or from a column with each row's offset or with one zone."""
    columns.zone = stated_zone(sheet, " ".join(columns.headings))
    heading = next((name for name in sheet.columns if mentions(name, vocab.TIMEZONE) and not forms.get(name)), None)
    if heading is None:
        return
    zones = sheet.cells(heading)
    sheet.handled.add(heading)
    if all(map(is_utc_offset, zones.texts)):
        columns.times = columns.times.joined(zones)
        if len(zones.texts) == 1 and columns.ends:  # Across a clock change, the end's offset is not the row's.
            columns.ends = columns.ends.joined(zones)
        columns.zone = columns.zone or _zone_in(zones.texts[0])
        return
    columns.zone = _zone_in(zones.texts[0]) if len(zones.texts) == 1 else None
    if columns.zone is None:
        raise sheet.error(f"{quote(heading)} does not name one known time zone. Remove it and pass --timezone.")
