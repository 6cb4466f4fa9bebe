"""The table that every market format becomes: a row for each metering point, register and interval."""

from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa

from storage import limits
from storage.readers.sheet import Cells, Floats, Ints, Mask, Sheet
from storage.settings.files import ReadOptions


def long_sheet(
    path: Path, options: ReadOptions, columns: Mapping[str, Cells | Floats], estimated: Mask, lines: Ints
) -> Sheet:
    limits.check_shape(path, len(lines), 0)
    table = {
        heading: column.as_column() if isinstance(column, Cells) else pa.chunked_array([column])
        for heading, column in columns.items()
    }
    quality = Cells(estimated.view("int8"), ["measured", "estimated"])
    return Sheet(path, options, table, lines).with_columns({"quality": quality})
