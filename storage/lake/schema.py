"""Gives a result column the same type in every file, whatever values one slice happens to hold."""

import pandas as pd
import pyarrow as pa

TIMESTAMP = pa.timestamp("us", "UTC")
_UNITS = ("_kwh", "_kw", "_mwh", "_mw", "_eur")
_BY_NAME = {
    **dict.fromkeys(("start", "end", "time", "available_at", "made_at"), TIMESTAMP),
    **dict.fromkeys(("device_id", "home_id", "series", "model", "notes", "fallback", "terms"), pa.string()),
    **dict.fromkeys(("quantile", "value", "gap"), pa.float64()),
    **dict.fromkeys(("is_default", "estimated", "shadow", "rehearsal"), pa.bool_()),
}


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    """The frame's columns, without its index. A column of unknown name and no values has no type yet."""
    return pa.table({str(name): _column(str(name), column) for name, column in frame.items()})


def widen(schema: pa.Schema, other: pa.Schema) -> pa.Schema:
    """The schema that holds the columns of both."""
    return pa.unify_schemas([schema, other], promote_options="permissive")


def _column(name: str, column: pd.Series) -> pa.Array:
    values = pa.array(column, from_pandas=True)
    wanted = _BY_NAME.get(name, pa.float64() if name.endswith(_UNITS) else None)
    if values.null_count == len(values):
        return pa.nulls(len(values), wanted or pa.null())
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_timestamp(values.type):
        if values.type.tz is None:
            raise ValueError(f"column {name} has times without a zone")
        return values.cast(TIMESTAMP, safe=False)
    return values.cast(wanted or _widest(values.type))


def _widest(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_floating(kind):
        return pa.float64()
    if pa.types.is_integer(kind):
        return pa.int64()
    return pa.string() if pa.types.is_large_string(kind) else kind
