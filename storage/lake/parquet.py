"""How result tables are written to Parquet and read back. Every page has a checksum, so a changed bit is noticed."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from storage.cache import Cache
from storage.lake.damage import decoding

_IDS_OF_FILES = Cache(32 << 20)


def writer_for(file: BinaryIO, schema: pa.Schema) -> pq.ParquetWriter:
    # Measured numbers hardly repeat, so they get no dictionary.
    dictionary_columns = [column.name for column in schema if column.type != pa.float64()]
    return pq.ParquetWriter(
        file, schema, compression="zstd", use_dictionary=dictionary_columns, write_page_checksum=True
    )


def read_whole(path: Path) -> pa.Table:
    """Return a file's rows, or raise a DamagedFileError."""
    with decoding(path), path.open("rb") as file:
        return pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)


def read_conformed(path: Path, schema: pa.Schema) -> pa.Table:
    """Return a file's rows with exactly the schema's columns, or raise a DamagedFileError."""
    with decoding(path), pq.ParquetFile(path, page_checksum_verification=True) as file:
        stored = set(file.schema_arrow.names)
        rows = file.read([name for name in schema.names if name in stored], use_threads=False)
        return conformed(rows, schema)


class IndexedFile:
    """An open file with a column of homes' or devices' ids, of which only the row groups with some ids are read.

    The ids come as a dictionary column.
    """

    def __init__(self, file: BinaryIO, id_column: str) -> None:
        self._stored = pq.ParquetFile(file, read_dictionary=[id_column], page_checksum_verification=True)
        self._id_column = id_column
        status = os.fstat(file.fileno())  # The path may name a newer file by now.
        self._version = (file.name, status.st_ino, status.st_size, status.st_mtime_ns)

    @classmethod
    @contextmanager
    def open(cls, path: Path, id_column: str) -> Iterator["IndexedFile"]:
        """Yield the opened file. Any failure to read it is a DamagedFileError."""
        with decoding(path), path.open("rb") as file:
            yield cls(file, id_column)

    def row_groups(self, ids: pd.Index, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Yield each row group that has any of `ids`, whole."""
        by_group = _IDS_OF_FILES.get((self._version, self._id_column), self._list_ids, lambda listed: listed.nbytes)
        group_of_id = np.repeat(np.arange(by_group.num_chunks), [len(chunk) for chunk in by_group.chunks])
        is_wanted = pc.is_in(by_group, pa.array(ids, pa.string())).to_numpy()
        for group in np.unique(group_of_id[is_wanted]).tolist():
            yield self._stored.read_row_group(group, columns, use_threads=False)

    def rows(self, ids: pd.Index, columns: Sequence[str] | None = None) -> pa.Table:
        """Return the rows that have one of `ids`."""
        wanted = pa.array(ids, pa.string())
        parts = [self._stored.read_row_groups([], columns)]
        for group in self.row_groups(ids, columns):
            encoded = group[self._id_column].combine_chunks()
            parts.append(group.filter(pc.is_in(encoded.dictionary, wanted).take(encoded.indices)))
        return pa.concat_tables(parts)

    def _list_ids(self) -> pa.ChunkedArray:
        """Return a chunk for each row group, with its distinct ids."""
        chunks = []
        for group in range(self._stored.num_row_groups):
            (column,) = self._stored.read_row_group(group, [self._id_column], use_threads=False).columns
            chunks.append(column.combine_chunks().dictionary.cast(pa.string()))
        return pa.chunked_array(chunks, pa.string())


def read_schema(path: Path) -> pa.Schema:
    """Return a file's columns, or raise a DamagedFileError."""
    with decoding(path), path.open("rb") as file:
        return pq.read_schema(file).remove_metadata()


def unify(schemas: Sequence[pa.Schema]) -> pa.Schema:
    return pa.unify_schemas(list(schemas), promote_options="permissive").remove_metadata()


def conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the rows with exactly the schema's columns. One that they lack is null."""
    if rows.schema.equals(schema, check_metadata=True):
        return rows
    present = set(rows.column_names)
    columns = [
        rows[field.name].cast(field.type) if field.name in present else pa.nulls(len(rows), field.type)
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def check_parquet(path: Path) -> None:
    """Read a file in bounded memory, and raise a DamagedFileError if that fails."""
    with decoding(path), path.open("rb") as file:
        for _ in pq.ParquetFile(file, page_checksum_verification=True).iter_batches(use_threads=False):
            pass
