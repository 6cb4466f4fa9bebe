"""Reads the tables that are not time series, such as the portfolio's homes and devices."""

import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from storage.encoding import os_errors_as_input_errors
from storage.readers.formats.detection import open_sheet
from storage.readers.numbers import is_missing, read_in_heading_unit, read_numbers
from storage.readers.sheet import Cells, Floats, Sheet, as_written, is_unnamed
from storage.readers.sources import open_sources
from storage.readers.times.parsing import DAY_SECONDS
from storage.readers.times.timestamps import parse_timestamps
from storage.settings.files import ReadOptions
from storage.text import snake_case

# A column's type follows from its name.
_NUMBER_NAME = re.compile(r"_(kw|kwh|kwp|eur|efficiency|exponent|depth|per_hour)$|^community_share$")
_FRACTION_NAME = re.compile(r"_(efficiency|per_hour)$|^community_share$")
_DATE_NAMES = ("joins_on", "leaves_on", "installed_on", "first_day", "last_day")

_TRUE = ("true", "yes", "wahr", "ja", "waar", "vrai", "oui", "si", "sim", "vero", "verdadero", "tak")
_FALSE = ("false", "no", "falsch", "nein", "onwaar", "nee", "faux", "non", "nao", "falso", "nej", "nie")
_BOOLEANS = dict.fromkeys(_TRUE, "true") | dict.fromkeys(_FALSE, "false")


def read_table(path: Path) -> pd.DataFrame:
    """Read a table in any supported format, with its headings in snake case and each row's `line`.

    Quantities become floats, days ISO text, and yes and no in any language "true" and "false". Empty cells are NaN.
    """
    with os_errors_as_input_errors(path):
        sheet = open_sheet(open_sources(path), ReadOptions())
    names = {heading: snake_case(heading) for heading in sheet.columns if not is_unnamed(heading)}
    for heading in names:
        sheet.heading_for(snake_case(as_written(heading)))  # Raises if two different columns have this heading.
    date_cells = {heading: sheet.cells(heading) for heading, name in names.items() if name in _DATE_NAMES}
    for heading, cells in date_cells.items():
        _refuse_other_than_days(sheet, names[heading], cells)
    dates = parse_timestamps(sheet, date_cells, optional=tuple(date_cells))
    table: dict[str, object] = {}
    for heading, name in names.items():
        if _NUMBER_NAME.search(name):
            table[name] = _read_quantity(sheet, heading, name)
            continue
        cells = sheet.cells(heading)
        if heading in dates:
            texts = [_iso_date(seconds) for seconds in dates[heading].clock]
        else:
            texts = _with_standard_booleans(cells, name)
        table[name] = pd.array([text or None for text in texts], dtype="str").take(cells.codes)
    return pd.DataFrame({**table, "line": sheet.lines})


def _refuse_other_than_days(sheet: Sheet, name: str, cells: Cells) -> None:
    """Refuse a cell with no digit. The reader of times would advise an option that only `flexbid ingest` has."""
    for code, text in enumerate(cells.texts):
        if not re.search(r"\d", text) and not is_missing(text) and text.lower() != "nat":
            raise sheet.error(f'{name} is "{text}". Write it as YYYY-MM-DD, or leave it empty.', cells.first_row(code))


def _read_quantity(sheet: Sheet, heading: str, name: str) -> Floats:
    if _FRACTION_NAME.search(name):
        numbers = read_numbers(sheet, heading)
        if numbers.unit == "%":
            return numbers.values / 100
    return read_in_heading_unit(sheet, heading)


def _with_standard_booleans(cells: Cells, name: str) -> list[str]:
    if name.endswith("_id") or not all(snake_case(text) in _BOOLEANS for text in cells.texts if text):
        return cells.texts
    return [_BOOLEANS.get(snake_case(text), "") for text in cells.texts]


def _iso_date(seconds: float) -> str:
    return "" if np.isnan(seconds) else str(date(1970, 1, 1) + timedelta(days=seconds // DAY_SECONDS))
