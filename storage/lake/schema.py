"""Gives a result column the same type in every file, whatever values one slice happens to hold."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

TIMESTAMP = pa.timestamp("us", "UTC")
_UNITS = ("_kwh", "_kw", "_mwh", "_mw", "_eur")
_BY_NAME = {
    **dict.fromkeys(("start", "end", "time", "available_at", "made_at"), TIMESTAMP),
    **dict.fromkeys(("device_id", "home_id", "series", "model", "notes", "fallback", "terms"), pa.string()),
    **dict.fromkeys(("quantile", "value", "gap"), pa.float64()),
    **dict.fromkeys(("is_default", "estimated", "shadow", "rehearsal"), pa.bool_()),
}


def to_arrow(frame: pd.DataFrame, labels: Mapping[str, object]) -> pa.Table:
    """The frame's columns, without its index, and then the labels.

    A column of unknown name and no values has no type yet.
    """
    columns = {str(name): _column(str(name), column) for name, column in frame.items() if name not in labels}
    return pa.table(columns | {name: pa.repeat(label, len(frame)) for name, label in labels.items()})


def write_parquet(file: BinaryIO, first: pa.Table, others: Iterable[pa.Table]) -> None:
    """Measured numbers hardly repeat, so they get no dictionary."""
    repeating = [each.name for each in first.schema if each.type != pa.float64()]
    with pq.ParquetWriter(file, first.schema, compression="zstd", use_dictionary=repeating) as writer:
        for rows in chain([first], others):
            writer.write_table(rows)


def widen(schema: pa.Schema, other: pa.Schema) -> pa.Schema:
    """The schema that holds the columns of both."""
    return pa.unify_schemas([schema, other], promote_options="permissive")


def _column(name: str, column: pd.Series) -> pa.Array:
    values = pa.array(column.to_numpy() if column.dtype == float else column, from_pandas=True)
    wanted = _BY_NAME.get(name, pa.float64() if name.endswith(_UNITS) else None)
    if values.null_count == len(values):
        return pa.nulls(len(values), wanted or pa.null())
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_timestamp(values.type):
        if values.type.tz is None:
            raise ValueError(f"column {name} has times without a zone")
        return values.cast(TIMESTAMP, safe=False)
    wanted = wanted or _widest(values.type)
    return values if values.type == wanted else values.cast(wanted)


def _widest(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_floating(kind):
        return pa.float64()
    if pa.types.is_integer(kind):
        return pa.int64()
    return pa.string() if pa.types.is_large_string(kind) else kind
