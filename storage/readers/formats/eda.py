"""The report of an Austrian energy community, from the EDA platform.

It has several columns for each metering point, below rows that describe them. A column of quality flags may follow
each: L1 is measured, L2 and L3 are estimated, and L0 is missing.

    MeteringpointID;AT001;;AT001
    Energy direction;CONSUMPTION;;CONSUMPTION
    Metercode;Gesamtverbrauch lt. Messung [KWH];;Eigendeckung gemeinschaftliche Erzeugung [KWH]
    Spaltensumme;9,8;;3,1
    01.03.2024 00:00;0,1;L1;0,0
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from storage.errors import InputError
from storage.readers.numbers import PLACEHOLDERS
from storage.readers.sheet import Cells, Sheet, clean_cell, long_sheet
from storage.readers.times.parsing import has_date
from storage.readers.vocabulary import keywords, mentions
from storage.settings.files import ReadOptions
from storage.text import listed, quote, snake_case

_HEADER_ROWS = 40
_REQUIRED_LABELS = ("meteringpointid", "energydirection", "metercode")
_REGISTER_OF_DIRECTION = {"CONSUMPTION": "import", "GENERATION": "export"}
# The columns with what the meter measured. The others are shares of that within the community.
_METERED = keywords(parts="^gesamtverbrauch ^gesamte_gemeinschaftliche_erzeugung")
_VALUE = "value (kWh)"
# The columns with the grid operator's allocation. Of each quantity, the first pattern that a point has counts.
_ALLOCATED = {
    "received_kwh": (keywords(parts="^eigendeckung_gemeinschaft"),),
    "offered_kwh": (keywords(parts="^erzeugung_lt_messung"), _METERED),
    "surplus_kwh": (keywords(parts="^rest(?:u|ue)berschuss"), keywords(parts="(?:u|ue)berschusserzeugung")),
}


def is_eda_report(rows: list[list[str]]) -> bool:
    return set(_REQUIRED_LABELS) <= {_label(row) for row in rows[:_HEADER_ROWS]}


def read_eda_report(path: Path, options: ReadOptions, rows: list[list[str]], lines: list[int], separator: str) -> Sheet:
    width = max(map(len, rows[:_HEADER_ROWS]))
    # Pad by one more column, so that the last column of values has one of flags after it.
    rows = [[clean_cell(cell) for cell in row] + [""] * (width + 1 - len(row)) for row in rows]
    header = {_label(row): row for row in rows[:_HEADER_ROWS]}
    points, directions, meter_codes = (header[label] for label in _REQUIRED_LABELS)
    members = [column for column in range(1, width) if directions[column] and snake_case(points[column]) != "total"]
    metered = [column for column in members if mentions(meter_codes[column], _METERED)]
    if unmetered := {points[column] for column in members} - {points[column] for column in metered}:
        point = quote(min(unmetered))
        raise InputError(f"{path}: the EDA report lacks the metered total of {point}. Export all its columns.")

    below_header = next(index for index, row in enumerate(rows) if row is meter_codes) + 1
    data_rows = [index for index in range(below_header, len(rows)) if _may_be_time(rows[index][0])]
    table = np.array([rows[index][: width + 1] for index in data_rows], dtype=object).reshape(-1, width + 1)
    values = table[:, metered].T  # (metered columns, times)
    flags = table[:, [column + 1 for column in metered]].T

    # Empty cells stay as gaps, except for a point that changed hands: it has a partly empty column for each holder.
    metered_points = [points[column] for column in metered]
    changed_hands = np.array([metered_points.count(point) > 1 for point in metered_points], dtype=bool)
    is_other_holders = np.isin(values, list(PLACEHOLDERS)) & changed_hands[:, None]
    column_index, time_index = np.nonzero(~is_other_holders)
    registers = [_REGISTER_OF_DIRECTION.get(directions[column].upper(), directions[column]) for column in metered]
    readings = np.where(flags == "L0", "", values)[column_index, time_index]
    columns = {
        "metering point": Cells(column_index, metered_points),
        "start": Cells(time_index, table[:, 0].tolist()),
        "register": Cells(column_index, registers),
        _VALUE: Cells(np.arange(len(readings)), readings.tolist()),
    }
    estimated = np.isin(flags, ["L2", "L3"])[column_index, time_index]
    sheet = long_sheet(path, options, columns, estimated, lines=np.array(lines)[data_rows][time_index])

    sheet = replace(sheet, separator=separator, line_word="line" if separator else "row")
    if allocated := _allocation_columns(points, directions, meter_codes, members):
        sheet = replace(
            sheet, allocations=partial(_allocation_sheet, sheet, table, np.array(lines)[data_rows], allocated)
        )

    sheet.inform("layout", "Layout: the report of an energy community, from EDA")
    if shares := dict.fromkeys(meter_codes[column] for column in members if column not in metered):
        sheet.inform("left_out", f"Left out, as shares within the community: {listed(shares)}")
    sums = next((row for label, row in header.items() if label.startswith("spaltensumme")), None)
    totals = [{_VALUE: sums[column]} for column in metered] if sums else []
    return replace(sheet, totals=totals)


def _allocation_columns(
    points: list[str], directions: list[str], meter_codes: list[str], members: list[int]
) -> dict[str, dict[str, list[int]]]:
    """Return the columns of each quantity of the allocation, for each point whose allocation the report states."""
    columns_of_point: dict[str, list[int]] = {}
    for column in members:
        columns_of_point.setdefault(points[column], []).append(column)

    allocated = {}
    for point, columns in columns_of_point.items():
        found = {}
        for name, patterns in _ALLOCATED.items():
            direction = "CONSUMPTION" if name == "received_kwh" else "GENERATION"
            own = [column for column in columns if directions[column].upper() == direction]
            matches = ([column for column in own if mentions(meter_codes[column], pattern)] for pattern in patterns)
            found[name] = next(filter(None, matches), [])
        if found["received_kwh"] or found["surplus_kwh"]:
            allocated[point] = found
    return allocated


def _allocation_sheet(
    metered: Sheet, table: np.ndarray, lines: np.ndarray, allocated: dict[str, dict[str, list[int]]]
) -> Sheet:
    """Return a row for each point and time. `table` is the report's cells as [time, column]."""
    times = len(table)
    point_index, time_index = np.indices((len(allocated), times)).reshape(2, -1)
    columns = {
        "metering_point": Cells(point_index, list(allocated)),
        "start": Cells(time_index, table[:, 0].tolist()),
    }
    for name in _ALLOCATED:
        cells = np.full((len(allocated), times), "", dtype=object)
        for row, found in enumerate(allocated.values()):
            for column in found[name]:  # A point that changed hands has a partly empty column for each holder.
                is_stated = ~np.isin(table[:, column], list(PLACEHOLDERS)) & (table[:, column + 1] != "L0")
                cells[row, is_stated] = table[is_stated, column]
        columns[name] = Cells(np.arange(cells.size), cells.ravel().tolist())
    sheet = Sheet(metered.path, metered.options, {}, lines[time_index], line_word=metered.line_word)
    sheet.inform("layout", "Layout: the allocation within an energy community, from EDA")
    return replace(sheet.with_columns(columns), separator=metered.separator)


def _label(row: list[str]) -> str:
    """Return a row's first cell, reduced to lower-case letters and digits."""
    return snake_case(clean_cell(row[0])).replace("_", "") if row else ""


def _may_be_time(text: str) -> bool:
    return text[:1].isdigit() or has_date(text)
