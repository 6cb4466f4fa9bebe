"""CSV in which a spreadsheet finds no formula."""

import re

import pandas as pd

# A cell also starts after a semicolon, a tab or a line break where a spreadsheet takes those for separators.
FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=\s*[=@]|[+\-](?!\d+(\.\d+)?$))")


def as_text(cell: object) -> object:
    """Puts an apostrophe before text that a spreadsheet would calculate."""
    return FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell


def to_csv(table: pd.DataFrame) -> str:
    safe = table.copy()
    for name in table.select_dtypes(include=["object", "str", "category"]):
        column = table[name].astype(object)
        safe[name] = column.map({cell: as_text(cell) for cell in column.dropna().unique()})
    return safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")
