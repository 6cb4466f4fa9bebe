"""Finds the columns that tell the time, and joins those that tell it together."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from storage.readers import vocabulary as words
from storage.readers.numbers import is_number
from storage.readers.sheet import Cells, Sheet, quote
from storage.readers.times.spelling import clock_seconds, from_number, has_date, spell, split_range
from storage.readers.times.stamps import Stamps
from storage.readers.units import energy_unit
from storage.readers.vocabulary import says, snake_case

_LOCAL_CLOCKS = {
    words.words("cet cest mez mesz"): "Europe/Brussels",
    words.words("eet eest"): "Europe/Helsinki",
    words.words("bst wet"): "Europe/London",
    words.words("utc gmt"): "UTC",
}
_CALENDAR = (
    ("year", "jahr", "jaar", "annee", "ano"),
    ("month", "monat", "maand", "mois", "mes"),
    ("day", "tag", "dag", "jour", "dia"),
)


@dataclass(frozen=True)
class TimeColumns:
    """`first` labels each row; `second` ends it, with or without a date. `periods` numbers a day's intervals from 1."""

    headings: list[str]
    first: Cells
    second: Cells | None
    periods: Cells | None
    label: str | None
    zone: tzinfo | None
    parsed: dict[str, Stamps] = field(default_factory=dict)


def find_time_columns(sheet: Sheet, name: str = "start") -> TimeColumns:
    issued = issue_heading(sheet)
    forms = {heading: form_of(sheet, heading) for heading in sheet.columns if heading != issued}
    own, own_end = sheet.heading(name), sheet.heading("end")
    dated = _ranked(sheet, [h for h, form in forms.items() if form in ("stamp", "date")], forms)
    opening = [heading for heading in dated if not _says_end(heading) and heading != own_end]
    lead = own if own and forms.get(own) != "clock" else next(iter(opening or dated), own_end)
    if lead:
        headings, first = [lead], sheet.cells(lead)
    else:
        headings, first = _from_calendar(sheet, name)
    clocks = _ranked(sheet, [h for h, form in forms.items() if form == "clock"], forms)
    periods = None
    if not lead or forms.get(lead) == "date":
        counted = [h for h, form in forms.items() if form == "count" and h not in headings]
        if clock := next((h for h in clocks if not _says_end(h)), next(iter(clocks), None)):
            headings.append(clock)
            first, second = with_clock(first, sheet.cells(clock))
        elif counted:
            headings.append(counted[0])
            first, periods = _with_count(sheet, first, counted[0], headings)
            second = None
        else:
            second = None
    else:
        first, second = _split(first, of_clocks=False)
    named = headings[-1]
    label = (
        "end" if named == own_end or _says_end(named) else "start" if named == own or says(words.START, named) else None
    )
    if second is None and label != "end" and periods is None:
        second = _find_end(sheet, [h for h in dated + clocks if h not in headings], own_end, forms, headings)
    zone_heading = next((h for h in sheet.columns if says(words.TIMEZONE, h) and not forms.get(h)), None)
    zone = stated_zone(sheet, " ".join(headings))
    if zone_heading:
        zones = sheet.cells(zone_heading)
        sheet.accounted.add(zone_heading)
        if all(spell(f"2000-01-01 00:00 {text}") for text in zones.texts):
            first = first.joined(zones)
            if len(zones.texts) == 1 and second:
                second = second.joined(zones)
            zone = zone or _zone_in(zones.texts[0])
        elif len(zones.texts) > 1 or (zone := _zone_in(zones.texts[0])) is None:
            raise sheet.error(
                f"{quote(zone_heading)} does not name one known time zone. Remove it and pass --timezone."
            )
    sheet.accounted.update(headings)
    return TimeColumns(headings, first, second, periods, label, zone)


def issue_heading(sheet: Sheet) -> str | None:
    return sheet.heading("available_at") or next((h for h in sheet.columns if says(words.ISSUED, h)), None)


def stated_zone(sheet: Sheet, heading: str) -> tzinfo | None:
    """The zone that the heading names, or else the preamble."""
    if zone := _zone_in(heading):
        return zone
    for row, below in zip(sheet.preamble, [*sheet.preamble[1:], []], strict=False):
        if "utc_offset_seconds" in row and len(below) == len(row):
            seconds = below[row.index("utc_offset_seconds")]
            if re.fullmatch(r"-?[0-5]?\d{1,4}", seconds):
                return timezone(timedelta(seconds=int(seconds)))
        line = " ".join(row)
        if re.match("OMIE|Elspot", line):  # These markets publish on their own clock, whatever the zone.
            return ZoneInfo("Europe/Brussels")
        if (says(words.TIMEZONE, line) or re.search(r"(?i)\b(times|timestamps|zeiten)\b", line)) and (
            zone := _zone_in(line)
        ):
            return zone
    return None


def _zone_in(text: str) -> tzinfo | None:
    if (name := re.search(r"[A-Z][a-z]+/[A-Z][\w/+-]+", text)) and name[0] in available_timezones():
        return ZoneInfo(name[0])
    if offset := re.search(r"(?i)(?:utc|gmt) ?([+-])(1[0-4]|0?\d)(?::?(\d\d))?", text):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    return next((ZoneInfo(zone) for pattern, zone in _LOCAL_CLOCKS.items() if says(pattern, text)), None)


def _says_end(heading: str) -> bool:
    return says(words.END, heading) and not says(words.START, heading)


def form_of(sheet: Sheet, heading: str, is_time: bool = False) -> str:
    """What most of a column's cells are: "stamp", "date", "clock", "count", or "" if they tell no time."""
    timely = any(says(pattern, heading) for pattern in (words.TIME, words.START, words.END))
    of_values = (words.IMPORT, words.EXPORT, words.AMOUNT, words.PRICE, words.CONSUMPTION, words.COUNTER, words.PV)
    measures = energy_unit(heading) or any(says(pattern, heading) for pattern in of_values)
    named = [sheet.find(text) for name in ("start", "end", "time") for text in sheet.options.headings(name)]
    timely = ((timely or is_time) and not measures) or heading in named
    forms: Counter[str] = Counter()
    for text in sheet.sample(heading)[:40]:
        if has_date(text) or (timely and spell(from_number(text))):
            stamp = spell(from_number(split_range(text)[0]))
            forms["stamp" if stamp and (stamp.seconds or stamp.offset_seconds is not None) else "date"] += 1
        elif clock_seconds(split_range(text, of_clocks=True)[0]) is not None:
            forms["" if says(words.DURATION, heading) or says(words.TIMEZONE, heading) else "clock"] += 1
        else:
            counts = timely and re.fullmatch(r"\d{1,4}|\d\d\.[0-5]\d", text) and snake_case(heading) not in _CALENDAR[2]
            forms["count" if counts and (int(text[:4].split(".")[0]) <= 100 or _is_hhmm(text)) else ""] += 1
    if forms["count"] and forms[""] and not says(words.TIME, heading):
        return ""
    if forms["stamp"] and (forms["stamp"] + forms["date"]) * 2 >= forms.total():
        return "stamp"
    return max(forms, key=lambda form: (forms[form], form), default="")


def _is_hhmm(text: str) -> bool:
    return text.isdigit() and int(text) <= 2400 and int(text) % 100 < 60 and int(text) % 5 == 0


def _ranked(sheet: Sheet, headings: list[str], forms: dict[str, str]) -> list[str]:
    """Best first: not a clerk's date, then one that varies, one that is no bare number, one in UTC."""
    varies = {heading: len(sheet.sample(heading)) > 1 for heading in headings}
    if any(varies[heading] and forms[heading] == "stamp" and not says(words.CLERICAL, heading) for heading in headings):
        headings = [heading for heading in headings if varies[heading]]
    bare = [heading for heading in headings if all(map(is_number, sheet.sample(heading)[:3]))]
    return sorted(
        headings, key=lambda h: (says(words.CLERICAL, h), not varies[h], h in bare, not says(words.words("utc"), h))
    )


def _from_calendar(sheet: Sheet, name: str) -> tuple[list[str], Cells]:
    year, month, day = (sheet.heading(*names) for names in _CALENDAR)
    if not (year and month and day):
        raise sheet.missing(name, "--column month=HEADING --column day=HEADING, or " if year else "")
    cells = sheet.cells(year).joined(sheet.cells(month)).joined(sheet.cells(day))
    return [year, month, day], Cells(cells.codes, [text.replace(" ", "-") for text in cells.texts])


def _split(cells: Cells, of_clocks: bool) -> tuple[Cells, Cells | None]:
    if not any(split_range(text, of_clocks)[1] for text in cells.texts[:20]):
        return cells, None
    halves = [split_range(text, of_clocks) for text in cells.texts]
    return Cells(cells.codes, [half[0] for half in halves]), Cells(cells.codes, [half[1] for half in halves])


def _dates_only(dates: Cells) -> Cells:
    return Cells(dates.codes, [re.sub(r"[ T]0?0:00(:00)?$", "", from_number(text)) for text in dates.texts])


def with_clock(dates: Cells, clocks: Cells) -> tuple[Cells, Cells | None]:
    if "" in dates.texts:  # A date may stand only on its day's first row, as merged cells leave it.
        stated = np.where(dates.codes == dates.texts.index(""), 0, np.arange(len(dates.codes)))
        dates = Cells(dates.codes[np.maximum.accumulate(stated)], dates.texts)
    opening, closing = _split(clocks, of_clocks=True)
    return _dates_only(dates).joined(Cells(opening.codes, [text or "(no time)" for text in opening.texts])), closing


def _with_count(sheet: Sheet, dates: Cells, heading: str, headings: list[str]) -> tuple[Cells, Cells | None]:
    """A column of bare numbers holds times such as 1315, hours from 0, or a day's intervals counted from 1."""
    counts = sheet.cells(heading)
    if minute := sheet.heading("minute", "minutes", "minuto"):
        headings.append(minute)
        both = counts.joined(sheet.cells(minute))
        texts = [":".join(part.zfill(2) for part in text.split()) for text in both.texts]
        return with_clock(dates, Cells(both.codes, texts))[0], None
    if any(len(text) > 3 for text in counts.texts):
        return with_clock(dates, Cells(counts.codes, [text.zfill(4) for text in counts.texts]))[0], None
    if {"0", "00"} & set(counts.texts):
        return with_clock(dates, Cells(counts.codes, [f"{text}:00" for text in counts.texts]))[0], None
    return _dates_only(dates), counts


def _find_end(sheet: Sheet, others: list[str], own: str | None, forms: dict[str, str], used: list[str]) -> Cells | None:
    """The end's cells, whose headings are added to `used`. With no header, a second column of the same form is it."""
    unnamed = [h for h in others if h.startswith("column ") and forms[h] == forms.get(used[-1])]
    ends = [own] if own and forms.get(own) == "stamp" else [h for h in others if _says_end(h) or h == own] or unnamed
    by_form = {forms[heading]: heading for heading in reversed(ends)}
    if "stamp" not in by_form and "date" in by_form and "clock" in by_form:
        used += [by_form["date"], by_form["clock"]]
        return with_clock(sheet.cells(by_form["date"]), sheet.cells(by_form["clock"]))[0]
    daily = by_form.get("date") if len(used) == 1 else None
    if heading := by_form.get("stamp") or by_form.get("clock") or daily or (own if own and sheet.sample(own) else None):
        used.append(heading)
        return sheet.cells(heading)
    return None
