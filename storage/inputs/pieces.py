"""A large file of the lake is stored in pieces that share no home or device, so that each can be read alone."""

from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from storage.inputs.kinds import Kind

PIECE_ROWS = 250_000
_MARK = b"flexbid.pieces"


def write_partition(file: BinaryIO, kind: Kind, table: pa.Table) -> None:
    """A piece is a row group. Each home's rows keep their order, which is all that revisions depend on."""
    table = table.replace_schema_metadata()
    if kind.partition != "D" or len(table) <= 2 * PIECE_ROWS:
        pq.write_table(table, file, compression="zstd")
        return
    codes = table[kind.ids[0]].combine_chunks().indices.to_numpy()
    piece = (np.bincount(codes).cumsum() // PIECE_ROWS).astype(np.uint16)[codes]
    order, place = np.argsort(piece, kind="stable"), table.column_names.index(kind.ids[0])
    with pq.ParquetWriter(file, table.schema.with_metadata({_MARK: b"1"}), compression="zstd") as writer:
        for rows in filter(len, np.split(order, np.bincount(piece).cumsum())):
            part = table.take(rows)
            own_ids = part[place].combine_chunks().dictionary_decode().dictionary_encode()
            writer.write_table(part.set_column(place, kind.ids[0], own_ids), len(rows))


def count_pieces(metadata: pq.FileMetaData) -> int:
    return int(metadata.num_row_groups) if _MARK in (metadata.metadata or {}) else 1


def latest(metadata: pq.FileMetaData, column: str, otherwise: int) -> int:
    """The last time in a column, found without reading it."""
    place = metadata.schema.names.index(column)
    found = (metadata.row_group(group).column(place).statistics for group in range(metadata.num_row_groups))
    return max((int(each.max_raw) for each in found if each.has_min_max), default=otherwise)
