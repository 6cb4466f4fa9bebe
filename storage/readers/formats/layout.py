"""Finds the header among a file's rows, and makes a sheet of what is below it."""

import re
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pyarrow as pa

from storage import limits
from storage.errors import InputError
from storage.readers import vocabulary as words
from storage.readers.formats.trimming import POINT_ID, Header, trim
from storage.readers.kinds.roles import role_of
from storage.readers.market.eda import is_eda_report, read_eda_report
from storage.readers.market.headerless import standard_headings
from storage.readers.numbers import NO_VALUE, is_number
from storage.readers.sheet import Sheet, quote, tidy, unique_headings
from storage.readers.times.spelling import has_date
from storage.readers.units import is_unit
from storage.readers.vocabulary import says, snake_case
from storage.settings.files import ReadOptions

HEAD_ROWS = 300
_OWN_NAMES = re.compile(r"^(?:start|plug_?in|home_?id|device_?id)$")


def find_header(path: Path, rows: list[list[str]]) -> Header:
    rows = [[tidy(cell) for cell in row] for row in rows[:HEAD_ROWS]]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError(f"{path}: the file is empty. Export it again, or remove it.")
    if standard := standard_headings([rows[index] for index in filled[:2]]):
        title, headings, first = standard[0], standard[1], filled[standard[2]]
        width = max(len(headings), *map(len, rows))
        return Header(unique_headings(headings + [""] * (width - len(headings))), first, [[title]], width)
    is_data = {index: _is_data(rows[index]) for index in filled}
    own = [i for i in filled if not is_data[i] and any(says(_OWN_NAMES, cell) for cell in rows[i])]
    at = max(own, key=lambda i: (_count(rows[i]), -i)) if own else _row_above_most_data(rows, filled, is_data)
    width = max(len(rows[index]) for index in filled if at is None or index >= at)
    limits.check_shape(path, 0, width)
    if at is None:
        dated = [index for index in filled if any(map(has_date, rows[index]))]
        first = (dated or [index for index in filled if is_data[index]] or filled)[0]
        return Header(unique_headings([""] * width), first, rows[:first], width)
    headings, first = rows[at], at + 1
    if first < len(rows) and not is_data.get(first, True) and _is_subheading(rows[first], headings):
        headings = [_with_unit(name, unit) for name, unit in zip_longest(headings, rows[first], fillvalue="")]
        first += 1
    if all(map(is_unit, headings)):  # Only units: the names are in the rows above, which leave the time's cell empty.
        for above in reversed(rows[:at]):
            if len(above) != len(headings) or above[0]:
                break
            if len(above) > 2 and len(set(above[1:])) == 1 and not role_of(above[1]):
                continue  # The same over every column, as an inverter's model is.
            headings = [f"{name} {unit}".strip() for name, unit in zip(above, headings, strict=True)]
    names = [name for name in headings if name]
    if at and not own and len(set(names)) < len(names) and not is_data.get(at - 1, True):
        headings = _under_groups(headings, rows[at - 1])
    padded = unique_headings(headings + [""] * (width - len(headings)))
    return Header(padded, first, rows[:at], len(headings), rows[at:first])


def sheet_from_rows(path: Path, options: ReadOptions, rows: list[list[str]], lines: list[int], separator: str) -> Sheet:
    """`separator` is empty for a workbook, whose rows cannot have lost or gained a field."""
    if is_eda_report(rows):
        return read_eda_report(path, options, rows, lines, separator)
    rows, lines = _dates_down(path, rows, lines)
    header = find_header(path, rows)
    body, width = rows[header.first_row :], len(header.headings)
    columns = {
        heading: pa.chunked_array([[row[place] if place < len(row) else "" for row in body]], pa.string())
        for place, heading in enumerate(header.headings)
    }
    sheet = Sheet(
        path,
        options,
        columns,
        np.array(lines[header.first_row :], dtype=np.int32),
        header.preamble,
        separator,
        np.array([len(row) for row in body], dtype=np.int32) if separator else None,
        "line" if separator else "row",
        tuple(columns),
    )
    trimmed = trim(sheet, header)
    if separator:
        kept = set(trimmed.lines.tolist())
        for index, row in enumerate(body):
            if any(map(tidy, row[min(width, header.named) :])) and sheet.lines[index] in kept:
                raise too_many_fields(sheet, header, index)
    return trimmed


def _dates_down(path: Path, rows: list[list[str]], lines: list[int]) -> tuple[list[list[str]], list[int]]:
    """A table with a column for each date, as a row for each date and row. Any other as it is."""
    dates = [[place for place, cell in enumerate(row) if has_date(tidy(cell))] for row in rows[:30]]
    at = max(range(len(dates)), key=lambda index: len(dates[index]), default=0)
    body = (
        [index for index in range(at + 1, len(rows)) if any(rows[index])]
        if any(dates) and not any(dates[at + 1 :])
        else []
    )
    if not body or len(dates[at]) < 2 or not 0 < (first := dates[at][0]) < 9 or any(map(is_number, rows[at][:first])):
        return rows, lines
    cells = [tidy(cell) for index in body[:30] for cell in rows[index][first : dates[at][-1] + 1]]
    if not all(is_number(cell) or cell.lower() in NO_VALUE for cell in cells):
        return rows, lines
    places = dates[at]
    if len(places) * len(body) > limits.WORKBOOK_CELLS:
        raise InputError(f"{path}: the table is above the limit of {limits.WORKBOOK_CELLS:,} cells. Split it.")
    long = [
        [*rows[i][:first], rows[at][place], *(rows[i][place : place + 1] or [""])] for place in places for i in body
    ]
    header = [*rows[at][:first], "date", "value"]
    return [*rows[:at], header, *long], [*lines[: at + 1], *(lines[index] for _ in places for index in body)]


def too_many_fields(sheet: Sheet, header: Header, row: int) -> InputError:
    return sheet.error(
        f"the line has more fields than the header's {header.named}. "
        f"Put quotes around any value that contains {quote(sheet.separator)}.",
        row,
    )


def _count(row: list[str]) -> int:
    return sum(map(bool, row))


def _is_data(row: list[str]) -> bool:
    numbers = [cell for cell in row if is_number(cell)]
    if _names_a_time(row[:2]) and all(map(POINT_ID.match, numbers)):
        numbers = []  # Metering points as headings.
    counts_hours = len(numbers) >= 23 and numbers[1:4] in (["2", "3", "4"], ["1", "2", "3"], ["02", "03", "04"])
    return any(map(has_date, row)) or (bool(numbers) and not counts_hours)


def _row_above_most_data(rows: list[list[str]], filled: list[int], is_data: dict[int, bool]) -> int | None:
    """Of the rows of names, the first of those like the one that heads the longest run of data."""
    runs: dict[int, int] = {}
    current = None
    for index in filled:
        if is_data[index]:
            if current is not None:
                runs[current] += 1
        elif current == index - 1 and _is_subheading(rows[index], rows[current]):
            continue
        elif _count(rows[index]) > 1:
            current, runs[index] = index, 0
    if not runs:
        return None if any(is_data.values()) else filled[0]
    best = max(runs, key=lambda i: (runs[i] > 0, _names_a_time(rows[i]), runs[i], i))
    if not runs[best] and any(is_data.values()):
        return None
    # An earlier block may head its values otherwise, and must not pass for a preamble.
    return next(
        index
        for index in runs
        if rows[index] == rows[best]
        or (runs[index] > 1 and rows[index][0] == rows[best][0] != "" and len(rows[index]) == len(rows[best]))
    )


def _names_a_time(row: list[str]) -> bool:
    return any(says(pattern, cell) for cell in row for pattern in (words.TIME, words.START, words.END))


def _is_subheading(row: list[str], above: list[str]) -> bool:
    """A row of units, or one that adds to some names and leaves the time column's alone."""
    if _count(above) < max(2, _count(row)):
        return False
    if all(map(is_unit, row)):
        return not _names_a_time(row) or _names_a_time(above)
    return not row[0] and _names_a_time(above[:1]) and not _names_a_time(row)


def _with_unit(name: str, unit: str) -> str:
    """A unit is added unless the name has it already, or is one of flexbid's own."""
    known = f"_{snake_case(name)}".endswith(f"_{snake_case(unit)}") or not snake_case(unit)
    own = says(_OWN_NAMES, name) or name == "end" or ("_" in name and not re.search(r"wh?\b", unit.lower()))
    return name if known or own else f"{name} ({unit.strip('[]()')})".strip()


def _under_groups(headings: list[str], groups: list[str]) -> list[str]:
    """Each name after its group's, which a merged cell gives only for the group's first column."""
    named, group = [], ""
    for heading, cell in zip_longest(headings, groups[: len(headings)], fillvalue=""):
        group = cell or group
        named.append(f"{group} {heading}".strip())
    return named
