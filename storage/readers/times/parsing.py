"""Parses one date or time of day, in any common spelling and language."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from storage.text import unaccented

HOUR_SECONDS = 3600
DAY_SECONDS = 86_400

# How the name of each month begins, without accents, in the languages of the vocabulary.
_MONTH_PREFIXES = (
    "jan ene gen sty tammi",
    "feb fev lut helmi",
    "mar mrz maer mrt maa",
    "apr avr abr kwi huhti",
    "may mai mei mag maj touko",
    "jun juin giu cze kesa",
    "jul juil lug lip heina",
    "aug aou ago sie elo",
    "sep set wrz syys",
    "oct okt ott out paz loka",
    "nov lis marras",
    "dec dez dic des gru joulu",
)
_MONTH_OF_PREFIX = {name: month for month, names in enumerate(_MONTH_PREFIXES, start=1) for name in names.split()}
_UTC_OFFSET_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1},
    **{"cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}

# The patterns match text that `_normalize` has put in lower case.
_DATE = (
    # A weekday may come first: "mon, ".
    r"(?:[a-z-]{2,13}\.?,? )??(?:"
    # 2024-03-01, 01.03.2024, 3/1/24, 1. 3. 2024.
    r"(?P<first>\d{1,4})(?P<mark>[./-]) ?(?P<middle>\d{1,2})(?P=mark) ?(?P<last>\d{4}|\d{1,2})\.?"
    # 20240301
    r"|(?P<packed>(?:19|20)\d\d[01]\d[0-3]\d)"
    # 1st march 2024, 01-mar-24, 1 de marzo de 2024
    r"|(?P<day>\d{1,2})(?:st|nd|rd|th|er)?[ ./-]*(?:de )?(?P<month>[a-z]{3,12})[ .,/-]*(?:de )?(?P<year>\d{4}|\d\d)"
    # march 1st, 2024
    r"|(?P<us_month>[a-z]{3,12})[ ./-]*(?P<us_day>\d{1,2})(?:st|nd|rd|th)?[ ,/-]+(?P<us_year>\d{4}))"
)
# 13:15, 13.15, 13h15, 1315, 13:15:00.000, 1:15 p.m., 13 uhr
_TIME = (
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?:(?P<am_pm>[ap])\.? ?m\.?|uhr|h)?"
)
# z, +01:00, (cet), utc+1, or nothing
_ZONE = (
    rf" ?\(?(?P<zone>{'|'.join(_UTC_OFFSET_HOURS)})?"
    r" ?(?:(?P<sign>[+-])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?\)?"
)
# A "t", punctuation and perhaps a word for "at", or nothing after a packed date.
_BEFORE_TIME = r"(?:t|[ ,_:]+(?:at |um |klo |kl\.? |- )?|(?<=\d{8}))"
_DATE_AND_TIME = re.compile(f"{_DATE}(?:{_BEFORE_TIME}{_TIME})?{_ZONE}")
_TIME_OF_DAY = re.compile(_TIME + _ZONE)
# Between the ends of a range: " - ", " to ", a long dash, or the slash of an ISO 8601 interval.
_RANGE_SEPARATOR = re.compile(r" (?:-|to|bis|tot) | ?[\u2013\u2014] ?|(?<=:\d\d)/|(?<=z)/")
# 10:00-10:15, 10-11
_HYPHENATED_RANGE = re.compile(r"(.*(?<![:\d+-])\d\d?(?::\d\d)?) ?- ?(\d\d?(?::\d\d)?)")
# A spreadsheet's serial date (45352.25), or Unix time in seconds or milliseconds.
_NUMERIC_TIME = re.compile(r"\d{5}(?:[.,]\d+)?|\d{9,10}(?:\.\d+)?|1\d{12}")
# 2024030113 has the length of a Unix time, but is a packed date and hour.
_PACKED_DATE_AND_HOUR = re.compile(r"20[0-3]\d{7}")


@dataclass(frozen=True)
class ParsedTime:
    """A date and time as written. It may leave open which of its numbers are the day, the month and the year."""

    date_fields: tuple[int, int, int]
    order: str | None
    """The order of `date_fields`: "ymd", or None if the text does not show it."""
    seconds: int | None
    """The time of day, if there is one. 24:00 is 86,400."""
    offset_seconds: int | None
    """The offset from UTC, if the text states one."""

    def to_date(self, assumed_order: str) -> date | None:
        """Return the date, or None if it does not exist. `assumed_order` applies where the text shows none."""
        fields = dict(zip(self.order or assumed_order, self.date_fields, strict=True))
        year = fields["y"]
        if year < 100:
            year += 1900 if year >= 90 else 2000
        try:
            return date(year, fields["m"], fields["d"])
        except ValueError:
            return None


def parse_time(text: str) -> ParsedTime | None:
    """Parse a date, with or without a time. None if the text has no such form; the date itself may not exist."""
    match = _DATE_AND_TIME.fullmatch(_normalize(text)) if 6 <= len(text) <= 60 else None
    if match is None:
        return None
    date_fields = _date_fields(match)
    seconds = _seconds_since_midnight(match) if match["hour"] else None
    if date_fields is None or (match["hour"] and seconds is None):
        return None
    is_order_open = match["first"] and len(match["first"]) < 4
    return ParsedTime(date_fields, None if is_order_open else "ymd", seconds, _offset_seconds(match))


def parse_time_of_day(text: str) -> int | None:
    """Return the seconds since midnight of a time such as 13:15, 1:15 PM or 24:00. A bare number is not a time."""
    match = _TIME_OF_DAY.fullmatch(_normalize(text))
    if match and re.search(r":|\dh\d|m\.?$|uhr", text.lower()):
        return _seconds_since_midnight(match)
    return None


def split_range(text: str, of_times_of_day: bool = False) -> tuple[str, str]:
    """Return both ends of a range such as "10:00 - 10:15", or the text and "" if it is not a range.

    After a date, "10:00-11:00" is a time with its UTC offset. So a bare hyphen splits only `of_times_of_day`.
    """
    parts = _RANGE_SEPARATOR.split(_normalize(text))
    if len(parts) == 2:
        whole = parse_time(text)
        if whole and whole.offset_seconds is None:  # "01.03.2024 - 10:00" is one time.
            return text, ""
    elif of_times_of_day and (match := _HYPHENATED_RANGE.fullmatch(text)):
        parts = list(match.groups())
    else:
        return text, ""
    start, end = (f"{part}:00" if part.isdigit() and len(part) <= 2 else part for part in parts)
    return start, end


def has_date(text: str) -> bool:
    """Return whether a cell is a date, or a range that begins with one.

    Bare digits such as 20240301 do not count, because they are more often a meter's number.
    """
    return not text.isdigit() and parse_time(split_range(text)[0]) is not None


def is_utc_offset(text: str) -> bool:
    """Return whether a cell such as "+01:00", "CET" or "" can be appended to a time."""
    return parse_time(f"2000-01-01 00:00 {text}") is not None


def numeric_time_to_iso(text: str) -> str:
    """Convert a Unix time or a spreadsheet's serial date to ISO text. Any other text is returned as it is."""
    if not _NUMERIC_TIME.fullmatch(text) or _PACKED_DATE_AND_HOUR.fullmatch(text):
        return text
    number = float(text.replace(",", "."))
    if number < 100_000:
        # A serial date counts days since 1899-12-30.
        # Round to the minute: serial dates are often cut to five decimals, which loses up to a second.
        return str(datetime(1899, 12, 30) + timedelta(minutes=round(number * 1440))).removesuffix(" 00:00:00")
    seconds = number / 1000 if number > 1e11 else number
    return f"{datetime(1970, 1, 1) + timedelta(seconds=round(seconds))}Z"


def _normalize(text: str) -> str:
    lower = text.lower() if text.isascii() else unaccented(text).replace("\u2212", "-")
    return " ".join(lower.split())


def _date_fields(match: re.Match[str]) -> tuple[int, int, int] | None:
    if first := match["first"]:
        # Neither "192.1.10" nor the OBIS code "1.8.0" is a date.
        if len(first) == 3 or (len(first) < 4 and len(match["last"]) == 1):
            return None
        return int(first), int(match["middle"]), int(match["last"])
    if packed := match["packed"]:
        return int(packed[:4]), int(packed[4:6]), int(packed[6:])
    name = match["month"] or match["us_month"]
    # The longest prefix wins: the Finnish "marraskuu" is November, not March.
    for length in (6, 5, 4, 3):
        if month := _MONTH_OF_PREFIX.get(name[:length]):
            return int(match["year"] or match["us_year"]), month, int(match["day"] or match["us_day"])
    return None


def _seconds_since_midnight(match: re.Match[str]) -> int | None:
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = int(match["second"] or 0)
    if match["am_pm"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["am_pm"] == "p" else 0)
    seconds = hour * HOUR_SECONDS + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= DAY_SECONDS else None


def _offset_seconds(match: re.Match[str]) -> int | None:
    if match["sign"]:
        seconds = int(match["offset_hours"]) * HOUR_SECONDS + int(match["offset_minutes"] or 0) * 60
        return -seconds if match["sign"] == "-" else seconds
    return _UTC_OFFSET_HOURS[match["zone"]] * HOUR_SECONDS if match["zone"] else None
