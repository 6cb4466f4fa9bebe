"""The report of an Austrian energy community, from EDA: several columns for each metering point."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from storage.errors import InputError
from storage.readers.market.long import long_sheet
from storage.readers.numbers import NO_VALUE
from storage.readers.sheet import Cells, Sheet, listed, quote, tidy
from storage.readers.times.spelling import has_date
from storage.readers.vocabulary import says, snake_case, words
from storage.settings.files import ReadOptions

_KEYS = ("meteringpointid", "energydirection", "metercode")
_REGISTERS = {"CONSUMPTION": "import", "GENERATION": "export"}
# The other columns are shares within the community, which the meter's own values already hold.
_METERED = words(parts="^gesamtverbrauch ^gesamte_gemeinschaftliche_erzeugung")


def is_eda_report(rows: list[list[str]]) -> bool:
    return set(_KEYS) <= {_key(row) for row in rows[:40]}


def read_eda_report(path: Path, options: ReadOptions, rows: list[list[str]], lines: list[int], separator: str) -> Sheet:
    width = max(map(len, rows[:40]))
    rows = [[*map(tidy, row), *[""] * (width + 1 - len(row))] for row in rows]
    about = {_key(row): row for row in rows[:40]}
    points, directions, codes = (about[key] for key in _KEYS)
    members = [column for column in range(1, width) if directions[column] and snake_case(points[column]) != "total"]
    metered = [column for column in members if says(_METERED, codes[column])]
    for point in {points[column] for column in members} - {points[column] for column in metered}:
        raise InputError(f"{path}: the EDA report lacks the metered total of {quote(point)}. Export all its columns.")
    below = next(index for index, row in enumerate(rows) if row is codes) + 1
    timed = [index for index in range(below, len(rows)) if rows[index][0][:1].isdigit() or has_date(rows[index][0])]
    table = np.array([rows[index][: width + 1] for index in timed], dtype=object).reshape(len(timed), width + 1)
    texts, quality = table[:, metered].T, table[:, [column + 1 for column in metered]].T
    # Empty cells stay as gaps, but for a point that changed hands and so has a column for each holder.
    shared = np.array([sum(points[other] == points[column] for other in metered) > 1 for column in metered], bool)
    of_column, of_row = np.nonzero(~(np.isin(texts, list(NO_VALUE)) & shared[:, None]))
    columns = {
        "metering point": Cells(of_column, [points[column] for column in metered]),
        "start": Cells(of_row, table[:, 0].tolist()),
        "register": Cells(of_column, [_REGISTERS.get(directions[c].upper(), directions[c]) for c in metered]),
        "value (kWh)": Cells(np.arange(len(of_row)), np.where(quality == "L0", "", texts)[of_column, of_row].tolist()),
    }
    estimated = np.isin(quality, ["L2", "L3"])[of_column, of_row]
    sheet = long_sheet(path, options, columns, estimated, np.array(lines)[timed][of_row] if timed else of_row)
    sheet.note("Layout: the report of an energy community, from EDA")
    if shares := dict.fromkeys(codes[column] for column in members if column not in metered):
        sheet.note(f"Left out, as shares within the community: {listed(shares)}")
    sums = next((row for key, row in about.items() if key.startswith("spaltensumme")), None)
    totals = [{"value (kWh)": sums[column]} for column in metered] if sums else []
    return replace(sheet, separator=separator, line_word="line" if separator else "row", totals=totals)


def _key(row: list[str]) -> str:
    return snake_case(tidy(row[0])).replace("_", "") if row else ""
