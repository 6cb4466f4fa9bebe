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

    sheet.inform("layout", "Layout: the report of an energy community, from EDA")
    if shares := dict.fromkeys(meter_codes[column] for column in members if column not in metered):
        sheet.inform("left_out", f"Left out, as shares within the community: {listed(shares)}")
    sums = next((row for label, row in header.items() if label.startswith("spaltensumme")), None)
    totals = [{_VALUE: sums[column]} for column in metered] if sums else []
    return replace(sheet, separator=separator, line_word="line" if separator else "row", totals=totals)


def _label(row: list[str]) -> str:
    """Return a row's first cell, reduced to lower-case letters and digits."""
    return snake_case(clean_cell(row[0])).replace("_", "") if row else ""


def _may_be_time(text: str) -> bool:
    return text[:1].isdigit() or has_date(text)
