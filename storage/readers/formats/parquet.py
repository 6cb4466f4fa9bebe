"""Parquet and data frames, whose columns keep their types."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from storage import limits
from storage.errors import InputError
from storage.readers.formats.source import Source
from storage.readers.sheet import Sheet, as_text, unique_headings
from storage.settings.files import ReadOptions

# Compression lets a small file stand for a huge table, so the limit is on what it unpacks to.
_CELLS = 10 * limits.ROWS


def read_parquet(source: Source, options: ReadOptions) -> Sheet:
    try:
        with source.open() as stream:
            about = pq.read_metadata(stream)
            limits.check_shape(source.path, about.num_rows, about.num_columns)
            if about.num_rows * about.num_columns > _CELLS:
                raise InputError(f"{source.path}: the table is above the limit of {_CELLS:,} cells. Split it.")
            size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            limits.check_bytes(source.path, size, limits.FILE_BYTES, "the unpacked size")
            flat = [field for field in about.schema.to_arrow_schema() if not pa.types.is_nested(field.type)]
            texts = [field.name for field in flat if field.type in (pa.string(), pa.large_string())]
            file = pq.ParquetFile(stream, read_dictionary=texts)
            columns = {field.name: file.read([field.name], use_threads=False).column(0) for field in flat}
    except (pa.ArrowException, OSError):
        raise InputError(f"{source.path}: the Parquet file is damaged or incomplete. Write it again.") from None
    rows = np.arange(1, about.num_rows + 1, dtype=np.int32)
    index = columns.get("__index_level_0__")
    if index is not None and not pa.types.is_timestamp(index.type):
        del columns["__index_level_0__"]
    return Sheet(source.path, options, columns, rows, line_word="row", notes=["Format: Parquet"])


def read_frame(name: Path, frame: pd.DataFrame, options: ReadOptions) -> Sheet:
    """An index counts as columns if it has names or holds times."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame if "start" in frame else frame.rename_axis("time" if "level_kwh" in frame else "start")
    if levels := [level for level in frame.index.names if level is not None and level not in frame]:
        frame = frame.reset_index(levels)
    limits.check_shape(name, *frame.shape)
    columns = {}
    for place, heading in enumerate(unique_headings([str(heading) for heading in frame.columns])):
        column = frame.iloc[:, place]
        try:
            # Objects of mixed types or zones would be converted without a word.
            typed = None if column.dtype == object else pa.array(column)
        except pa.ArrowException:
            typed = None
        if typed is None or isinstance(typed.type, pa.BaseExtensionType):
            typed = pa.array(
                [as_text(value) for value in column.astype(object).where(column.notna(), None)], pa.string()
            )
        columns[heading] = typed if isinstance(typed, pa.ChunkedArray) else pa.chunked_array([typed])
    rows = np.arange(1, len(frame) + 1, dtype=np.int32)
    return Sheet(name, options, columns, rows, line_word="row", notes=["Format: a data frame"])
