"""Sheets with a column for each time of day, and a row for each day or for each series of one day."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from storage import limits
from storage.readers.numbers import NO_VALUE, holds_numbers
from storage.readers.sheet import Cells, Sheet, quote, unique_headings
from storage.readers.times.spelling import clock_seconds, has_date, spell, split_range
from storage.readers.units import energy_unit, price_unit
from storage.readers.vocabulary import BLOCK, SUM, SUMMARY, says, snake_case

_FEWEST_COLUMNS = 12
_TIME = re.compile(
    r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?: ?[-\u2013] ?\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)?"
    r"|\b\d\d ?- ?\d\d\b|\b\d\d? ?[ap]m\b",
    re.I,
)
_NUMBERED = re.compile(r"(?:[a-z]+_?){0,2}?(\d{1,3})(?:_?[ab]|_[a-z_]+)?")


def one_row_an_interval(sheet: Sheet) -> Sheet:
    """The sheet with its times of day turned into rows, or as it is if it has no such columns."""
    times = {h: match[0] for h in sheet.columns if (match := _TIME.search(h)) and not has_date(h)}
    name = "time of day"
    if len(times) < _FEWEST_COLUMNS:
        times, name = _numbered(sheet), "interval of the day"
    if not times:
        return sheet
    limits.check_shape(sheet.path, len(sheet) * len(times), 0)
    labels = list(times.values())
    if clock_seconds(labels[-1]) == 0 and not split_range(labels[-1], of_clocks=True)[1]:
        labels[-1] = "24:00"
    first, last = next(iter(times)), next(reversed(times))
    if not any(has_date(text) for h in sheet.columns if h not in times for text in sheet.sample(h)[:3]) and (
        day := _day_of_preamble(sheet)
    ):
        return _one_column_a_series(sheet, dict(zip(times, labels, strict=True)), name, day)
    sheet.note(f"Layout: a row a day, with the columns {quote(first)} to {quote(last)}")
    cells = [sheet.cells(heading) for heading in times]
    values = np.array([np.array(column.texts, dtype=object)[column.codes] for column in cells]).T
    filled = np.array([np.array([text.lower() not in NO_VALUE for text in c.texts])[c.codes] for c in cells]).T
    rows, places = np.nonzero(filled)
    others = [heading for heading in sheet.columns if heading not in times]
    unit = next((unit for text in (first, *others) if (unit := price_unit(text) or energy_unit(text))), None)
    columns = {h: sheet.columns[h].take(rows) for h in others if not _is_daily_figure(sheet, h)}
    columns[name] = pa.chunked_array([pa.array(labels).take(places)])
    columns[f"value ({unit.name})" if unit else "value"] = pa.chunked_array([pa.array(values[filled], pa.string())])
    sheet.leave_out((heading for heading in others if heading not in columns), "Not used")
    sums = [heading for heading in others if heading not in columns and SUM.match(snake_case(heading))]
    stated = [sheet.cells(heading) for heading in sums[:1]]
    totals = [{list(columns)[-1]: cells.texts[code]} for cells in stated for code in cells.codes[:1000]]
    return replace(sheet, columns=columns, lines=sheet.lines[rows], field_counts=None, places=(), totals=totals)


def _day_of_preamble(sheet: Sheet) -> str | None:
    """The one date that has a cell to itself. A date of issue, among words, tells whether its day comes first."""
    cells = [cell for row in sheet.preamble for cell in row]
    days = {cell for cell in cells if has_date(cell)}
    if len(days) != 1 or (stamp := spell(day := days.pop())) is None:
        return None
    others = [spell(text) for cell in cells if cell != day for text in re.findall(r"\d\d?/\d\d?/\d{4}", cell)]
    near = {
        own
        for order in ("dmy", "mdy")
        for other in others
        if other and (own := stamp.day(order)) and (issued := other.day(order)) and abs((own - issued).days) < 3
    }
    return str(near.pop()) if len(near) == 1 else day


def _one_column_a_series(sheet: Sheet, times: dict[str, str], name: str, day: str) -> Sheet:
    sheet.note(f"Layout: a row for each series of {day}, with a column for each interval")
    names = [sheet.cells(heading) for heading in sheet.columns if heading not in times]
    limits.check_shape(sheet.path, 0, len(sheet))
    titles = [" ".join(cells.texts[cells.codes[row]] for cells in names) for row in range(len(sheet))]
    values = [sheet.cells(heading) for heading in times]
    each = np.arange(len(times))
    columns = {"date": Cells(each * 0, [day]), name: Cells(each, list(times.values()))}
    for row, title in enumerate(unique_headings(titles)):
        columns[title] = Cells(each, [cells.texts[cells.codes[row]] for cells in values])
    lines = np.full(len(times), sheet.lines[0])
    return replace(sheet, columns={}, lines=lines, field_counts=None, places=(), totals=[]).with_columns(columns)


def _numbered(sheet: Sheet) -> dict[str, str]:
    """Headings such as H1 to H24, if they count through a day."""
    quarters = {h: match for h in sheet.columns if (match := re.fullmatch(r"H(\d\d?)Q([1-4])", h))}
    if len(quarters) >= 92:
        return {heading: str(4 * int(match[1]) + int(match[2]) - 4) for heading, match in quarters.items()}
    found = {h: _NUMBERED.fullmatch(snake_case(h.split(" #")[0])) for h in sheet.columns if not h.startswith("column ")}
    numbers = {heading: int(match[1]) for heading, match in found.items() if match}
    distinct = sorted(set(numbers.values()))
    whole_day = (
        len(distinct) in (23, 24, 25, 46, 48, 50, 92, 96, 100)
        and distinct[0] <= 1
        and distinct[-1] - distinct[0] < len(distinct)
    )
    if not whole_day:
        return {}
    return {heading: str(number + 1 - distinct[0]) for heading, number in numbers.items()}


def _is_daily_figure(sheet: Sheet, heading: str) -> bool:
    """Whole numbers may be an id or a part of the date."""
    is_named = SUMMARY.match(snake_case(heading)) or energy_unit(heading) or says(BLOCK, heading)
    return holds_numbers(sheet, heading) and bool(is_named or not all(map(str.isdigit, sheet.sample(heading))))
