"""Finds the header among the first rows of a table.

An export may have a preamble, a header of several rows, or no header at all:

    Customer;4711                 preamble
    ;Import;;Export;              groups, as merged cells leave them
    Time;T1;T2;T1;T2              names
    ;kWh;kWh;kWh;kWh              units
    01.03.2024 00:00;0,1;0;0;0    data
"""

import re
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

from storage import limits
from storage.errors import InputError
from storage.readers import vocabulary as vocab
from storage.readers.formats.spanish import find_fixed_layout
from storage.readers.numbers import is_number
from storage.readers.sheet import clean_cell, unique_headings
from storage.readers.times.parsing import has_date
from storage.readers.units import is_unit
from storage.readers.vocabulary import POINT_ID, mentions, role_of
from storage.text import snake_case

# The header must be within so many rows.
HEAD_ROWS = 300
# A row with one of flexbid's own column names is the header, whatever else the file holds.
_FLEXBID_NAMES = re.compile(r"^(?:start|plug_?in|home_?id|device_?id)$")

Row = list[str]


@dataclass(frozen=True)
class Header:
    """A table's headings, and where its data begins."""

    headings: list[str]
    """A unique name for each column, including those that only the data has."""
    first_data_row: int
    preamble: list[Row]
    width: int
    """The number of columns that the file's own header spans."""
    rows: list[Row] = field(default_factory=list)
    """The header as the file has it, by which a repetition is recognized."""


def find_header(path: Path, rows: list[Row]) -> Header:
    rows = [[clean_cell(cell) for cell in row] for row in rows[:HEAD_ROWS]]
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError(f"{path}: the file is empty. Export it again, or remove it.")
    if fixed := find_fixed_layout([rows[index] for index in filled[:2]]):
        width = max(len(fixed.headings), *map(len, rows))
        return Header(_padded(fixed.headings, width), filled[fixed.title_rows], [[fixed.title]], width)

    data_rows = {index for index in filled if _is_data(rows[index])}
    text_rows = [index for index in filled if index not in data_rows]
    with_flexbid_names = [index for index in text_rows if any(mentions(cell, _FLEXBID_NAMES) for cell in rows[index])]
    if with_flexbid_names:
        names_row: int | None = max(with_flexbid_names, key=lambda index: _count_filled(rows[index]))
    else:
        names_row = _row_above_most_data(rows, filled, data_rows)
    width = max(len(rows[index]) for index in filled if names_row is None or index >= names_row)
    limits.check_shape(path, columns=width)
    if names_row is None:
        dated = [index for index in filled if any(map(has_date, rows[index]))]
        first_data_row = min(dated or data_rows or filled)
        return Header(_padded([], width), first_data_row, rows[:first_data_row], width)

    headings = rows[names_row]
    first_data_row = names_row + 1
    if first_data_row in text_rows and _is_subheading(rows[first_data_row], above=headings):
        headings = [_with_unit(name, unit) for name, unit in zip_longest(headings, rows[first_data_row], fillvalue="")]
        first_data_row += 1
    if all(map(is_unit, headings)):
        headings = _with_names_from_above(headings, rows[:names_row])
    names = [name for name in headings if name]
    has_repeated_names = len(set(names)) < len(names)
    if has_repeated_names and not with_flexbid_names and names_row - 1 in text_rows:
        headings = _with_groups(headings, groups=rows[names_row - 1])
    return Header(
        headings=_padded(headings, width),
        first_data_row=first_data_row,
        preamble=rows[:names_row],
        width=len(headings),
        rows=rows[names_row:first_data_row],
    )


def _padded(headings: Row, width: int) -> Row:
    return unique_headings(headings + [""] * (width - len(headings)))


def _count_filled(row: Row) -> int:
    return sum(map(bool, row))


def _names_a_time(row: Row) -> bool:
    return any(mentions(cell, vocab.TIME, vocab.START, vocab.END) for cell in row)


def _is_data(row: Row) -> bool:
    """Return whether a row has a date, or numbers that are not headings."""
    if any(map(has_date, row)):
        return True
    numbers = [cell for cell in row if is_number(cell)]
    # "Time;50000000013;50000000021" heads a column for each metering point, and "Date;1;2;...;24" one for each hour.
    are_points = _names_a_time(row[:2]) and all(map(POINT_ID.match, numbers))
    are_hours = len(numbers) >= 23 and numbers[1:4] in (["2", "3", "4"], ["1", "2", "3"], ["02", "03", "04"])
    return bool(numbers) and not are_points and not are_hours


def _row_above_most_data(rows: list[Row], filled: list[int], data_rows: set[int]) -> int | None:
    """Return the row of names that heads the longest run of data, or None if the data has no header."""
    data_below: dict[int, int] = {}
    candidate = None
    for index in filled:
        if index in data_rows:
            if candidate is not None:
                data_below[candidate] += 1
        elif candidate == index - 1 and _is_subheading(rows[index], above=rows[candidate]):
            continue
        elif _count_filled(rows[index]) > 1:
            candidate = index
            data_below[candidate] = 0
    if not data_below:
        return None if data_rows else filled[0]
    best = max(data_below, key=lambda row: (data_below[row] > 0, _names_a_time(rows[row]), data_below[row], row))
    if not data_below[best] and data_rows:
        return None

    # In a file of several blocks, take the first. It may head its values differently, and is not a preamble.
    def heads_similar_block(index: int) -> bool:
        has_same_shape = rows[index][0] == rows[best][0] != "" and len(rows[index]) == len(rows[best])
        return rows[index] == rows[best] or (data_below[index] > 1 and has_same_shape)

    return next(filter(heads_similar_block, data_below))


def _is_subheading(row: Row, above: Row) -> bool:
    """Return whether a row continues the header: with units, or with additions to all names but the time's."""
    if _count_filled(above) < max(2, _count_filled(row)):
        return False
    if all(map(is_unit, row)):
        return not _names_a_time(row) or _names_a_time(above)
    return not row[0] and _names_a_time(above[:1]) and not _names_a_time(row)


def _with_unit(name: str, unit: str) -> str:
    """Return "name (unit)", unless the name already ends in the unit or is in flexbid's own style."""
    adds_nothing = not snake_case(unit) or f"_{snake_case(name)}".endswith(f"_{snake_case(unit)}")
    is_energy_or_power = re.search(r"wh?\b", unit.lower())
    is_flexbid_name = mentions(name, _FLEXBID_NAMES) or name == "end" or ("_" in name and not is_energy_or_power)
    return name if adds_nothing or is_flexbid_name else f"{name} ({unit.strip('[]()')})".strip()


def _with_names_from_above(units: Row, rows_above: list[Row]) -> Row:
    """Complete a header that has only units with the rows above it, which leave the time's cell empty.

    Inverter logs look like this:

        ;SB 3000;SB 3000
        ;Total yield;Power
        dd.MM.yyyy HH:mm;kWh;kW
    """
    headings = units
    for row in reversed(rows_above):
        if len(row) != len(headings) or row[0]:
            break
        is_device_name = len(row) > 2 and len(set(row[1:])) == 1 and not role_of(row[1])
        if not is_device_name:
            headings = [f"{name} {heading}".strip() for name, heading in zip(row, headings, strict=True)]
    return headings


def _with_groups(headings: Row, groups: Row) -> Row:
    """Prefix each heading with its group, which a merged cell gives only for the group's first column."""
    named = []
    group = ""
    for heading, cell in zip_longest(headings, groups[: len(headings)], fillvalue=""):
        group = cell or group
        named.append(f"{group} {heading}".strip())
    return named
