"""Files that are no time series: the portfolio's tables, and the settings."""

import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from storage.encoding import os_errors_as_input_errors
from storage.readers.formats.opening import open_sheet
from storage.readers.formats.source import open_sources
from storage.readers.numbers import read_in_unit, read_numbers
from storage.readers.sheet import Floats, Sheet
from storage.readers.times.spelling import DAY_SECONDS
from storage.readers.times.stamps import read_stamps
from storage.readers.vocabulary import snake_case
from storage.settings.files import ReadOptions

_MEASURED = re.compile(r"_(kw|kwh|kwp|eur|efficiency|exponent|depth|per_hour)$")
_DAYS = ("joins_on", "leaves_on", "first_day", "last_day")
_SHARE = re.compile(r"_(efficiency|per_hour)$")
_FLAGS = {
    **dict.fromkeys(
        ("true", "yes", "wahr", "ja", "waar", "vrai", "oui", "si", "sim", "vero", "verdadero", "tak"), "true"
    ),
    **dict.fromkeys(
        ("false", "no", "falsch", "nein", "onwaar", "nee", "faux", "non", "nao", "falso", "nej", "nie"), "false"
    ),
}


def read_table(path: Path) -> pd.DataFrame:
    """Headings in snake case, and each row's `line`. Measures are floats, days ISO text, and empty cells NaN."""
    with os_errors_as_input_errors(path):
        sheet = open_sheet(open_sources(path), ReadOptions())
    names = {heading: snake_case(heading) for heading in sheet.columns if not heading.startswith("column ")}
    for heading in names:
        sheet.heading(snake_case(heading.split(" #")[0]))  # Refuses a heading that is there twice.
    dated = {heading: sheet.cells(heading) for heading, name in names.items() if name in _DAYS}
    days = read_stamps(sheet, dated, optional=tuple(dated))
    table: dict[str, object] = {}
    for heading, name in names.items():
        if _MEASURED.search(name):
            table[name] = _measure(sheet, heading, name)
            continue
        cells = sheet.cells(heading)
        if heading in days:
            texts = [_iso_day(clock) for clock in days[heading].clock]
        elif name.endswith("_id") or not all(snake_case(text) in _FLAGS for text in cells.texts if text):
            texts = cells.texts
        else:
            texts = [_FLAGS.get(snake_case(text), "") for text in cells.texts]
        table[name] = pd.array([text or None for text in texts], dtype="str").take(cells.codes)
    return pd.DataFrame({**table, "line": sheet.lines})


def _measure(sheet: Sheet, heading: str, name: str) -> Floats:
    if _SHARE.search(name) and (numbers := read_numbers(sheet, heading)).unit == "%":
        return numbers.values / 100
    return read_in_unit(sheet, heading)


def _iso_day(clock: float) -> str:
    return "" if np.isnan(clock) else str(date(1970, 1, 1) + timedelta(days=clock // DAY_SECONDS))
