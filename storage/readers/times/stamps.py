"""Columns of dates and times, parsed but not yet placed in a zone."""

from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from storage import limits
from storage.readers import vocabulary as words
from storage.readers.numbers import NO_VALUE
from storage.readers.sheet import Cells, Floats, Sheet, quote
from storage.readers.times.spelling import DAY_SECONDS, Spelled, from_number, spell
from storage.readers.vocabulary import says

_EPOCH = date(1970, 1, 1).toordinal()
_ISO = r"^(?P<clock>\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:\.\d+)?(?P<zone>Z|[+-](?:0\d|1[0-3]):?\d\d|)$"
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Stamps:
    """For each distinct text of `cells`: what its clock showed, in seconds since 1970, and its offset from UTC.

    Both are NaN where the text gives none.
    """

    cells: Cells
    clock: Floats
    offset: Floats
    has_24: bool = False


def read_stamps(
    sheet: Sheet, columns: dict[str, Cells], optional: tuple[str, ...] = (), within_days: bool = False
) -> dict[str, Stamps]:
    """Several columns at once, because they share one order of day and month.

    `within_days` if another column divides each date into intervals.
    """
    iso = {name: stamps for name, cells in columns.items() if (stamps := _all_iso(cells))}
    columns = {name: cells for name, cells in columns.items() if name not in iso}
    spelled = {name: [spell(from_number(text)) for text in cells.texts] for name, cells in columns.items()}
    for name, cells in columns.items():
        for code, text in enumerate(cells.texts):
            if spelled[name][code] is None and not (name in optional and text.lower() in NO_VALUE | {"nat"}):
                fault = f"{quote(text)} is not a date and time" if text else f"the {name} is empty"
                raise sheet.error(
                    f"{fault}. Write it like 2026-03-29 14:15, or leave it out with "
                    f'--ignore "line {sheet.lines[cells.first_row(code)]}".',
                    cells.first_row(code),
                )
    order = _date_order(sheet, columns, spelled, within_days)
    return iso | {name: _stamps(sheet, cells, spelled[name], order) for name, cells in columns.items()}


def _all_iso(cells: Cells) -> Stamps | None:
    """The quick way, for a column in which every text is a faultless ISO time."""
    texts = pa.array(cells.texts, pa.string())
    parts = pc.extract_regex(texts, _ISO)
    if not cells.texts or parts.null_count:
        return None
    try:
        clock = parts.field("clock").cast(pa.timestamp("s")).cast(pa.int64()).to_numpy().astype(float)
    except pa.ArrowInvalid:
        return None
    years = np.array([clock.min(), clock.max()]).astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
    if years[0] < limits.FIRST_YEAR or years[1] > limits.LAST_YEAR:
        return None
    zones = parts.field("zone").dictionary_encode()
    samples = [spell(f"2000-01-01 00:00{zone}") for zone in zones.dictionary.to_pylist()]
    offsets = np.array([sample and sample.offset_seconds for sample in samples], dtype=float)
    return Stamps(cells, clock, offsets[zones.indices.to_numpy()])


def _stamps(sheet: Sheet, cells: Cells, spelled: list[Spelled | None], order: str) -> Stamps:
    clock, offset = np.full((2, len(spelled)), np.nan)
    for code, stamp in enumerate(spelled):
        if stamp is None:
            continue
        day = stamp.day(order)
        if day is None or abs(stamp.offset_seconds or 0) > 14 * 3600:
            raise sheet.error(f"{quote(cells.texts[code])} is not a date. Correct it.", cells.first_row(code))
        if not limits.FIRST_YEAR <= day.year <= limits.LAST_YEAR:
            years = f"{limits.FIRST_YEAR} to {limits.LAST_YEAR}"
            raise sheet.error(
                f"{quote(cells.texts[code])} is not in the years {years}. Correct it.", cells.first_row(code)
            )
        clock[code] = (day.toordinal() - _EPOCH) * DAY_SECONDS + (stamp.seconds or 0)
        offset[code] = np.nan if stamp.offset_seconds is None else stamp.offset_seconds
    return Stamps(cells, clock, offset, any(stamp and stamp.seconds == DAY_SECONDS for stamp in spelled))


def _date_order(
    sheet: Sheet, columns: dict[str, Cells], spelled: dict[str, list[Spelled | None]], within_days: bool
) -> str:
    """The order under which the dates exist. If several, the one under which the days follow each other."""
    doubtful = {
        stamp.fields: (stamp, name, code)
        for name, stamps in spelled.items()
        for code, stamp in reversed(list(enumerate(stamps)))
        if stamp and stamp.order is None
    }
    if not doubtful:
        return "ymd"
    _, name, code = min(doubtful.values(), key=lambda place: place[2])
    example = columns[name].texts[code]
    order: str | None = sheet.options.date_order
    if order is None:
        days = {order: [stamp.day(order) for stamp, _, _ in doubtful.values()] for order in _ORDERS}
        fewest = min(found.count(None) for found in days.values())
        possible = [order for order, found in days.items() if found.count(None) == fewest]
        running = [order for order in possible if _follow_each_other(days[order])]
        # Bare dates may be monthly, and 01/02, 01/03 would then only seem to follow each other.
        timed = within_days or any(stamp and stamp.seconds for stamps in spelled.values() for stamp in stamps)
        usual = [order for order in possible if order != "ymd"] or possible
        if len(running) == 1 and timed:
            order = running[0]
        elif fewest or days[usual[0]] == days[usual[-1]] or "." in example[:3] or _is_european(sheet):
            order = usual[0]
        else:
            raise sheet.error(
                f"{quote(example)} may have the day or the month first. Pass --date-order dmy or --date-order mdy, "
                "or write dates like 2026-03-29.",
                columns[name].first_row(code),
            )
    sheet.note(f"Dates: {_ORDERS[order]}")
    return order


def _is_european(sheet: Sheet) -> bool:
    """Only files in English put the month first."""
    return any(says(words.DATE_NOT_IN_ENGLISH, heading) for heading in sheet.columns)


def _follow_each_other(days: list[date | None]) -> bool:
    gaps = [(later - earlier).days for earlier, later in pairwise(sorted(day for day in days if day))]
    return bool(gaps) and 2 * gaps.count(1) >= len(gaps)
