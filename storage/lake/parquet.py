"""How result tables are written to Parquet and read back. Every page has a checksum, so a changed bit is noticed."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from storage.cache import Cache, Signature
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


def row_groups_with(version: Signature, id_column: str, ids: pd.Index) -> list[int]:
    """Return the row groups of a file that have any of `ids`, or raise a DamagedFileError."""

    def list_ids() -> pa.ChunkedArray:
        """Return a chunk for each row group, with its distinct ids."""
        with (
            decoding(version.path),
            pq.ParquetFile(version.path, read_dictionary=[id_column], page_checksum_verification=True) as file,
        ):
            groups = (
                file.read_row_group(group, [id_column], use_threads=False) for group in range(file.num_row_groups)
            )
            return pa.chunked_array([group[0].combine_chunks().dictionary for group in groups], pa.string())

    by_group = _IDS_OF_FILES.get((version, id_column), list_ids, lambda listed: listed.nbytes)
    group_of_id = np.repeat(np.arange(by_group.num_chunks), [len(chunk) for chunk in by_group.chunks])
    is_wanted = pc.is_in(by_group, pa.array(ids, pa.string())).to_numpy()
    return np.unique(group_of_id[is_wanted]).tolist()


def read_rows_of(version: Signature, id_column: str, ids: pd.Index, columns: Sequence[str] | None = None) -> pa.Table:
    """Return a file's rows that have one of `ids`, or raise a DamagedFileError. Ids come as a dictionary column.

    Only one row group is unpacked at a time, and only if it has any of them.
    """
    wanted = pa.array(ids, pa.string())
    with (
        decoding(version.path),
        pq.ParquetFile(version.path, read_dictionary=[id_column], page_checksum_verification=True) as file,
    ):
        parts = [file.read_row_groups([], columns)]
        for group in row_groups_with(version, id_column, ids):
            rows = file.read_row_group(group, columns, use_threads=False)
            encoded = rows[id_column].combine_chunks()
            parts.append(rows.filter(pc.is_in(encoded.dictionary, wanted).take(encoded.indices)))
        return pa.concat_tables(parts)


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
