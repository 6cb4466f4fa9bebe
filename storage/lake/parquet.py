"""How result tables are written to Parquet and read back. Every page has a checksum, so a changed bit is noticed."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from storage.lake.damage import decoding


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
