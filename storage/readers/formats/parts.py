"""Reads a long text or Parquet file as several sheets, so that only one of them is in memory at a time.

No sheet ends at night, because the hour that autumn repeats can only be told apart by the order of its rows.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from storage import limits
from storage.encoding import SNIFF_BYTES, marked_encoding
from storage.errors import InputError
from storage.readers.formats.delimited import header_bytes, read_delimited
from storage.readers.formats.parquet import PARQUET_MAGIC, is_readable_field
from storage.readers.formats.workbook import XLS_MAGIC
from storage.readers.sheet import Sheet
from storage.readers.sources import ZIP_MAGIC, SourceFile
from storage.settings.files import ReadOptions

PART_BYTES = 12 * limits.MEBIBYTE
PART_ROWS = 400_000
_AT_NIGHT = re.compile(r"(?<![\d:+-])0?[0-4]:\d\d:\d\d")
_PROBE_ROWS = 600


def read_in_parts(source: SourceFile, options: ReadOptions) -> Iterator[Sheet] | None:
    """Return the sheets of a long file, or None if it is short or of another format."""
    head = source.head(SNIFF_BYTES)
    if head.startswith(PARQUET_MAGIC):
        return _parquet_parts(source, options)
    is_plain_text = (marked_encoding(head) or "utf-8").startswith("utf-8") and b"\n" in head
    is_document = head.startswith((ZIP_MAGIC, XLS_MAGIC, b"%PDF")) or head.lstrip()[:1] in b"<{["
    if source.size <= PART_BYTES or is_document or not is_plain_text:
        return None
    return _text_parts(source, options)


def _text_parts(source: SourceFile, options: ReadOptions) -> Iterator[Sheet]:
    with source.open() as stream:
        header = stream.read(header_bytes(source, options))
        earlier_lines = 0
        while block := stream.read(PART_BYTES):
            lines = [stream.readline()]
            while len(lines) < PART_ROWS and (len(lines) == 1 or _AT_NIGHT.search(lines[-1].decode("latin-1"))):
                lines.append(stream.readline())
            if source.size - stream.tell() < PART_BYTES / 4:  # A short rest could not show the order of its dates.
                lines.append(stream.read())
            body = block + b"".join(lines)
            part = replace(source, size=len(header) + len(body), unpacked=header + body, skipped_lines=earlier_lines)
            yield read_delimited(part, options)
            earlier_lines += body.count(b"\n")
            limits.check_shape(source.path, rows=earlier_lines)


def _parquet_parts(source: SourceFile, options: ReadOptions) -> Iterator[Sheet]:
    earlier_rows = 0
    for table in _parquet_tables(source):
        lines = np.arange(earlier_rows + 1, earlier_rows + len(table) + 1, dtype=np.int32)
        columns = dict(zip(table.column_names, table.columns, strict=True))
        sheet = Sheet(source.path, options, columns, lines, line_word="row")
        sheet.describe_format("Parquet")
        yield sheet
        earlier_rows += len(table)


def _parquet_tables(source: SourceFile) -> Iterator[pa.Table]:
    try:
        with source.open() as stream:
            file = pq.ParquetFile(stream)
            limits.check_shape(source.path, file.metadata.num_rows, file.metadata.num_columns)
            schema = pa.schema([field for field in file.schema_arrow if is_readable_field(field)])
            waiting = schema.empty_table()
            for batch in file.iter_batches(PART_ROWS, columns=schema.names, use_threads=False):
                if daytime_rows := _rows_until_last_daytime(waiting):
                    yield waiting.slice(0, daytime_rows)
                waiting = pa.concat_tables([waiting.slice(daytime_rows), pa.Table.from_batches([batch])])
            yield waiting
    except (pa.ArrowException, OSError):
        raise InputError(f"{source.path}: the Parquet file is damaged or incomplete. Write it again.") from None


def _rows_until_last_daytime(table: pa.Table) -> int:
    for count in range(len(table), 0, -_PROBE_ROWS):
        cells = table.slice(count - 1, 1).to_pylist()[0].values()
        if not any(_AT_NIGHT.search(str(cell)) for cell in cells):
            return count
    return 0
