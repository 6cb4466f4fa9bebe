"""Parquet files and data frames, whose columns keep their types."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from storage import limits
from storage.errors import InputError
from storage.readers.sheet import Sheet, as_text, unique_headings
from storage.readers.sources import SourceFile
from storage.settings.files import ReadOptions

PARQUET_MAGIC = b"PAR1"
_MAX_CELLS = 10 * limits.ROWS
# The column in which pandas stores an index that has no name.
_PANDAS_INDEX = "__index_level_0__"


def read_parquet(source: SourceFile, options: ReadOptions) -> Sheet:
    """Read a Parquet file, without its nested columns."""
    try:
        with source.open() as stream:
            metadata = pq.read_metadata(stream)
            _check_unpacked_size(source.path, metadata)
            fields = [field for field in metadata.schema.to_arrow_schema() if is_readable_field(field)]
            text_columns = [field.name for field in fields if field.type in (pa.string(), pa.large_string())]
            file = pq.ParquetFile(stream, read_dictionary=text_columns)
            columns = {field.name: file.read([field.name], use_threads=False).column(0) for field in fields}
    except (pa.ArrowException, OSError):
        raise InputError(f"{source.path}: the Parquet file is damaged or incomplete. Write it again.") from None
    lines = np.arange(1, metadata.num_rows + 1, dtype=np.int32)
    sheet = Sheet(source.path, options, columns, lines, line_word="row")
    sheet.describe_format("Parquet")
    return sheet


def is_readable_field(field: pa.Field) -> bool:
    """Return whether a column is neither nested nor the row numbers that pandas stores."""
    is_row_number = field.name == _PANDAS_INDEX and not pa.types.is_timestamp(field.type)
    return not is_row_number and not pa.types.is_nested(field.type)


def _check_unpacked_size(path: Path, metadata: pq.FileMetaData) -> None:
    """Apply the limits before reading, because compression lets a small file hold a huge table."""
    limits.check_shape(path, metadata.num_rows, metadata.num_columns)
    if metadata.num_rows * metadata.num_columns > _MAX_CELLS:
        raise InputError(f"{path}: the table is above the limit of {_MAX_CELLS:,} cells. Split it.")
    size = sum(metadata.row_group(group).total_byte_size for group in range(metadata.num_row_groups))
    limits.check_bytes(path, size, limits.FILE_BYTES, "the unpacked size")


def read_frame(name: Path, frame: pd.DataFrame, options: ReadOptions) -> Sheet:
    """Convert a data frame. Its index counts as columns if it is named or holds times."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None and "start" not in frame:
        frame = frame.rename_axis("time" if "level_kwh" in frame else "start")
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    if levels:
        frame = frame.reset_index(levels)
    limits.check_shape(name, rows=len(frame), columns=len(frame.columns))
    headings = unique_headings([str(heading) for heading in frame.columns])
    columns = {heading: _to_arrow(frame.iloc[:, position]) for position, heading in enumerate(headings)}
    sheet = Sheet(name, options, columns, np.arange(1, len(frame) + 1, dtype=np.int32), line_word="row")
    sheet.describe_format("a data frame")
    return sheet


def _to_arrow(column: pd.Series) -> pa.ChunkedArray:
    """Convert a column with its type if that is a plain one, and to text otherwise."""
    try:
        # Arrow would silently coerce objects of mixed types or time zones.
        array = None if column.dtype == object else pa.array(column)
    except pa.ArrowException:
        array = None
    if array is None or isinstance(array.type, pa.BaseExtensionType):
        values = column.astype(object).where(column.notna(), None)
        array = pa.array([as_text(value) for value in values], pa.string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
