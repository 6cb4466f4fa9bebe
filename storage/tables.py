"""Small operations on tables and arrays that several parts of storage share."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.errors import RowError

OWNER_COLUMNS = ("metering_point", "home_id", "device_id")
"""The columns that say whose a row is, the most specific one first."""


def isin_ids(values: Collection[str], ids: Collection[str]) -> NDArray[np.bool_]:
    """Return which `values` are among `ids`.

    This is much faster for many ids than `isin` on a string column, which turns each id into an Arrow scalar.
    """
    return pd.Index(values, dtype=object).isin(pd.Index(ids, dtype=object))


def refuse_rows(source: object, table: pd.DataFrame, broken: Any, explain: Callable[[pd.Series], str]) -> None:
    """Raise an InputError for the first row that the mask `broken` marks, if there is one.

    `explain` gives the cause and the remedy for that row. The row is named by its `line`, if the table has that column.
    """
    positions = np.flatnonzero(np.asarray(broken))
    if not len(positions):
        return
    row = table.iloc[positions[0]]
    place = f"line {row['line']}" if "line" in table else f"row {positions[0] + 1}"
    others = f" {len(positions):,} rows have this fault." if len(positions) > 1 else ""
    owner = next((name for name in OWNER_COLUMNS if name in table and "line" in table), None)
    rows = zip(table[owner].iloc[positions].astype("str"), table["line"].iloc[positions], strict=True) if owner else ()
    raise RowError(f"{source}, {place}: {explain(row)}{others}", rows)


def expand_ranges(first: NDArray, end: NDArray) -> tuple[NDArray, NDArray]:
    """Return every integer of the ranges [first, end) in one array, after an array of the range that each is from.

    For first = [3, 7] and end = [5, 8] that is ([0, 0, 1], [3, 4, 7]).
    """
    lengths = end - first
    which = np.repeat(np.arange(len(lengths)), lengths)
    return which, np.arange(len(which)) + (end - np.cumsum(lengths))[which]
