"""The spellings of dates and times of day."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from storage.text import unaccented

DAY_SECONDS = 86_400
_MONTHS = (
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
_MONTH_OF = {name: month for month, names in enumerate(_MONTHS, start=1) for name in names.split()}
OFFSET_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1},
    **{"cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}

_DATE = (
    r"(?:[a-z-]{2,13}\.?,? )??(?:(?P<a>\d{1,4})(?P<mark>[./-]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<c>\d{4}|\d{1,2})\.?"
    r"|(?P<packed>(?:19|20)\d\d[01]\d[0-3]\d)"
    r"|(?P<day>\d{1,2})(?:st|nd|rd|th|er)?[ ./-]*(?:de )?(?P<month>[a-z]{3,12})[ .,/-]*(?:de )?(?P<year>\d{4}|\d\d)"
    r"|(?P<us_month>[a-z]{3,12})[ ./-]*(?P<us_day>\d{1,2})(?:st|nd|rd|th)?[ ,/-]+(?P<us_year>\d{4}))"
)
_CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|uhr|h)?"
)
_ZONE = rf" ?\(?(?P<zone>{'|'.join(OFFSET_HOURS)})? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:t|[ ,_:]+(?:at |um |klo |kl\.? |- )?|(?<=\d{{8}})){_CLOCK})?{_ZONE}")
_TIME_OF_DAY = re.compile(_CLOCK + _ZONE)
_RANGE = re.compile(r" (?:-|to|bis|tot) | ?[\u2013\u2014] ?|(?<=:\d\d)/|(?<=z)/")
_CLOCK_RANGE = re.compile(r"(.*(?<![:\d+-])\d\d?(?::\d\d)?) ?- ?(\d\d?(?::\d\d)?)")


@dataclass(frozen=True)
class Spelled:
    """A date and time as written. `fields` are year, month and day only where `order` is "ymd"."""

    fields: tuple[int, int, int]
    order: str | None
    seconds: int | None
    offset_seconds: int | None

    def day(self, order: str) -> date | None:
        named = dict(zip(self.order or order, self.fields, strict=True))
        year = named["y"] + (0 if named["y"] > 99 else 1900 if named["y"] >= 90 else 2000)
        try:
            return date(year, named["m"], named["d"])
        except ValueError:
            return None


def spell(text: str) -> Spelled | None:
    """None if the text does not have the form of a date. Whether that date exists is left to `Spelled.day`."""
    match = _STAMP.fullmatch(_plain(text)) if 6 <= len(text) <= 60 else None
    if match is None:
        return None
    order: str | None = "ymd"
    if match["a"]:
        fields = int(match["a"]), int(match["b"]), int(match["c"])
        order = "ymd" if len(match["a"]) == 4 else None
        if not order and (len(match["c"]) == 1 or len(match["a"]) == 3):
            return None
    elif packed := match["packed"]:
        fields = int(packed[:4]), int(packed[4:6]), int(packed[6:])
    else:
        name = match["month"] or match["us_month"]
        month = next((_MONTH_OF[name[:size]] for size in (6, 5, 4, 3) if name[:size] in _MONTH_OF), None)
        if month is None:
            return None
        fields = int(match["year"] or match["us_year"]), month, int(match["day"] or match["us_day"])
    seconds = _seconds(match) if match["hour"] else None
    return None if match["hour"] and seconds is None else Spelled(fields, order, seconds, _offset(match))


def clock_seconds(text: str) -> int | None:
    """Seconds since midnight of a time of day, such as 13:15, 1:15 PM or 24:00. A bare number is none."""
    match = _TIME_OF_DAY.fullmatch(_plain(text))
    return _seconds(match) if match and re.search(r":|\dh\d|m\.?$|uhr", text.lower()) else None


def split_range(text: str, of_clocks: bool = False) -> tuple[str, str]:
    """Both ends of "10:00 - 10:15". The second is empty if the text is no range.

    After a date, "10:00-11:00" is a time with its offset, so a bare hyphen splits only `of_clocks`.
    """
    parts = _RANGE.split(_plain(text))
    if len(parts) == 2 and (spelled := spell(text)) and spelled.offset_seconds is None:
        return text, ""  # A date, a dash and a time.
    if len(parts) != 2 and of_clocks and (match := _CLOCK_RANGE.fullmatch(text)):
        parts = list(match.groups())
    if len(parts) != 2:
        return text, ""
    first, second = (f"{part}:00" if part.isdigit() and len(part) <= 2 else part for part in parts)
    return first, second


def has_date(text: str) -> bool:
    """Packed digits do not count: they are more often a meter's number."""
    return not text.isdigit() and spell(split_range(text)[0]) is not None


def from_number(text: str) -> str:
    """A Unix time or a spreadsheet's serial date as ISO text. Any other text is returned as it is."""
    if not re.fullmatch(r"\d{5}(?:[.,]\d+)?|\d{9,10}(?:\.\d+)?|1\d{12}", text) or re.fullmatch(r"20[0-3]\d{7}", text):
        return text
    number = float(text.replace(",", "."))
    if number < 100_000:
        # Serial dates are often cut to five decimals, which is less than a second.
        return str(datetime(1899, 12, 30) + timedelta(minutes=round(number * 1440))).removesuffix(" 00:00:00")
    return f"{datetime(1970, 1, 1) + timedelta(seconds=round(number / 1000 if number > 1e11 else number))}Z"


def _plain(text: str) -> str:
    return " ".join((text.lower() if text.isascii() else unaccented(text).replace("\u2212", "-")).split())


def _seconds(match: re.Match[str]) -> int | None:
    hour, minute, second = int(match["hour"]), int(match["minute"] or 0), int(match["second"] or 0)
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = hour * 3600 + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= DAY_SECONDS else None


def _offset(match: re.Match[str]) -> int | None:
    if match["sign"]:
        return (int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60) * (-1 if match["sign"] == "-" else 1)
    return OFFSET_HOURS[match["zone"]] * 3600 if match["zone"] else None
