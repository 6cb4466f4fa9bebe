"""Reshapes wide sheets, which have a column for each time of day, to a row for each interval.

There is either a row for each day:

    Date;00:00;01:00;...;23:00;Total
    01.03.2024;0,3;0,2;...;0,4;9,8

or one day in the preamble and a row for each series, as in OMIE's prices:

    OMIE - Mercado de electricidad;Fecha Emisión :09/06/2025 - 13:20;;10/06/2025
    ;1;2;...;24
    Precio marginal en el sistema español (EUR/MWh);108,1;99,5;...;110,0
"""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from storage import limits
from storage.readers import vocabulary as vocab
from storage.readers.numbers import holds_numbers, is_missing
from storage.readers.sheet import Cells, Sheet, as_written, is_unnamed, unique_headings
from storage.readers.times.parsing import has_date, parse_time, parse_time_of_day, split_range
from storage.readers.units import energy_unit, price_unit
from storage.readers.vocabulary import mentions
from storage.text import quote, snake_case

_MIN_TIME_COLUMNS = 12
# The hours, half hours or quarter hours of a day, with and without a clock change.
_INTERVALS_PER_DAY = (23, 24, 25, 46, 48, 50, 92, 96, 100)
_TIME_IN_HEADING = re.compile(
    # 13:15, 1:15 pm, 13:15 - 13:30
    r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?(?: ?[-\u2013] ?\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)?"
    # 13-14, 1 pm
    r"|\b\d\d ?- ?\d\d\b|\b\d\d? ?[ap]m\b",
    re.I,
)
# In snake case: 3, h3, hour_3_kwh, and hour_3a and hour_3b for the repeated hour.
_NUMBERED_HEADING = re.compile(r"(?:[a-z]+_?){0,2}?(\d{1,3})(?:_?[ab]|_[a-z_]+)?")


def unpivot_times_of_day(sheet: Sheet) -> Sheet:
    """Turn columns for the times of day into rows. A sheet with no such columns is returned as it is."""
    # For each such column, its time of day or its number.
    times = _times_in_headings(sheet)
    time_heading = "time of day"
    if len(times) < _MIN_TIME_COLUMNS:
        times = _numbers_in_headings(sheet)
        time_heading = "interval of the day"
    if not times:
        return sheet
    limits.check_shape(sheet.path, rows=len(sheet) * len(times))
    last = next(reversed(times))
    # A last column headed 00:00 is the midnight that ends the day.
    if parse_time_of_day(times[last]) == 0 and not split_range(times[last], of_times_of_day=True)[1]:
        times[last] = "24:00"
    others = [heading for heading in sheet.columns if heading not in times]
    has_date_column = any(has_date(text) for heading in others for text in sheet.sample(heading)[:3])
    day = None if has_date_column else _day_in_preamble(sheet)
    if day:
        return _transpose_one_day(sheet, times, time_heading, day)
    return _unpivot_days(sheet, times, time_heading)


def _times_in_headings(sheet: Sheet) -> dict[str, str]:
    matches = {heading: _TIME_IN_HEADING.search(heading) for heading in sheet.columns}
    return {heading: match[0] for heading, match in matches.items() if match and not has_date(heading)}


def _numbers_in_headings(sheet: Sheet) -> dict[str, str]:
    """Return the number, from 1, of each heading such as H1 to H24 or H1Q1 to H24Q4, if they count through a day."""
    quarters = {}
    numbers = {}
    for heading in sheet.columns:
        if match := re.fullmatch(r"H(?P<hour>\d\d?)Q(?P<quarter>[1-4])", heading):
            quarters[heading] = str(4 * (int(match["hour"]) - 1) + int(match["quarter"]))
        if not is_unnamed(heading) and (match := _NUMBERED_HEADING.fullmatch(snake_case(as_written(heading)))):
            numbers[heading] = int(match[1])
    if len(quarters) >= 92:  # The quarter hours of the shortest day.
        return quarters
    distinct = sorted(set(numbers.values()))
    if len(distinct) not in _INTERVALS_PER_DAY:
        return {}
    first = distinct[0]
    if first > 1 or distinct != list(range(first, first + len(distinct))):
        return {}
    return {heading: str(number - first + 1) for heading, number in numbers.items()}


def _unpivot_days(sheet: Sheet, times: dict[str, str], time_heading: str) -> Sheet:
    """Make a row of each cell that holds a value, in a sheet with a row for each day."""
    first = next(iter(times))
    last = next(reversed(times))
    sheet.inform("layout", f"Layout: a row a day, with the columns {quote(first)} to {quote(last)}")
    time_columns = [sheet.cells(heading) for heading in times]
    # Both have the shape (days, times of day).
    texts = np.array([np.array(cells.texts, dtype=object)[cells.codes] for cells in time_columns]).T
    is_filled = np.array([cells.rows_where([not is_missing(text) for text in cells.texts]) for cells in time_columns]).T
    rows, positions = np.nonzero(is_filled)

    others = [heading for heading in sheet.columns if heading not in times]
    daily_figures = [heading for heading in others if _is_daily_figure(sheet, heading)]
    units = (price_unit(heading) or energy_unit(heading) for heading in (first, *others))
    unit = next(filter(None, units), None)
    value_heading = f"value ({unit.name})" if unit else "value"
    columns = {heading: sheet.columns[heading].take(rows) for heading in others if heading not in daily_figures}
    columns[time_heading] = pa.chunked_array([pa.array(list(times.values())).take(positions)])
    columns[value_heading] = pa.chunked_array([pa.array(texts[is_filled], pa.string())])

    dropped = [heading for heading in daily_figures if heading not in columns]
    sheet.report_unused(dropped)
    totals = []
    if sum_heading := next((heading for heading in dropped if vocab.SUM.match(snake_case(heading))), None):
        sums = sheet.cells(sum_heading)
        totals = [{value_heading: sums.texts[code]} for code in sums.codes[:1000]]
    return replace(sheet.reshaped(columns, sheet.lines[rows]), totals=totals)


def _is_daily_figure(sheet: Sheet, heading: str) -> bool:
    """Return whether a column holds a figure for the whole day. Whole numbers may be an id or a part of the date."""
    if not holds_numbers(sheet, heading):
        return False
    is_named = vocab.SUMMARY.match(snake_case(heading)) or energy_unit(heading) or mentions(heading, vocab.PRICE_BLOCK)
    return bool(is_named) or not all(map(str.isdigit, sheet.sample(heading)))


def _day_in_preamble(sheet: Sheet) -> str | None:
    """Return the only date that has a cell of the preamble to itself.

    A date of issue within another cell is at most two days away, which may show whether the day comes first.
    """
    days = {cell for cell in sheet.preamble_cells if has_date(cell)}
    if len(days) != 1:
        return None
    text = days.pop()
    day = parse_time(text)
    if day is None:
        return None
    other_cells = " ".join(cell for cell in sheet.preamble_cells if cell != text)
    plausible = set()
    for issue in filter(None, map(parse_time, re.findall(r"\d\d?/\d\d?/\d{4}", other_cells))):
        for order in ("dmy", "mdy"):
            date = day.to_date(order)
            issue_date = issue.to_date(order)
            if date and issue_date and abs((date - issue_date).days) < 3:
                plausible.add(date)
    return str(plausible.pop()) if len(plausible) == 1 else text


def _transpose_one_day(sheet: Sheet, times: dict[str, str], time_heading: str, day: str) -> Sheet:
    """Make a column of each row, headed by the row's labels."""
    sheet.inform("layout", f"Layout: a row for each series of {day}, with a column for each interval")
    limits.check_shape(sheet.path, columns=len(sheet))
    label_columns = [sheet.cells(heading) for heading in sheet.columns if heading not in times]
    time_columns = [sheet.cells(heading) for heading in times]
    headings = [" ".join(cells.text_at(row) for cells in label_columns) for row in range(len(sheet))]
    codes = np.arange(len(times))
    columns = {"date": Cells.constant(day, len(times)), time_heading: Cells(codes, list(times.values()))}
    for row, heading in enumerate(unique_headings(headings)):
        columns[heading] = Cells(codes, [cells.text_at(row) for cells in time_columns])
    return sheet.reshaped({}, lines=np.full(len(times), sheet.lines[0])).with_columns(columns)
