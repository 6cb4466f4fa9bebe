"""The input files of the lake: lake/inputs/KIND/, with one partition (a Parquet file) for each UTC day or month.

A partition holds every revision of its rows. A large one is written in pieces: row groups that share no home or
device, so that each can be read and put on the grid alone. A damaged partition is noted, and read as one without rows.
"""

import os
import re
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from storage.cache import Cache, Signature, signature
from storage.errors import DamagedFileError
from storage.input_kinds import InputKind, kind_named
from storage.inputs.availability import available_at
from storage.inputs.index import Change, FileSummary, InputIndex, stored_index
from storage.inputs.instants import DAY, FOREVER, UNSTATED, UTC_TIME, Instants, instant, instants, timestamps
from storage.lake.damage import damaged_file_error, decoding, note_damage, noticing
from storage.lake.layout import INPUTS
from storage.lake.parquet import IndexedFile
from storage.workspace import OpenedWorkspace

# Two caches, so that a pass over a large portfolio's readings does not evict the small summaries made from them.
BULK_CACHE = Cache(256 << 20)
SUMMARY_CACHE = Cache(64 << 20)

PIECE_ROWS = 250_000
_PIECES_METADATA_KEY = b"flexbid.pieces"
_PROVENANCE_COLUMNS = ("source", "revision")
_ALL_ROWS_KNOWN = -1
_DAYS_WITHOUT_LISTING = 7
"""For so short a span, asking for each possible file is faster than listing a folder with years of them."""
TEXT_TYPE = pa.dictionary(pa.int32(), pa.string())

# The partitions that could not be read. They are left out from then on, so that no cache hides their damage.
_UNREADABLE: dict[Signature, DamagedFileError] = {}


@dataclass(frozen=True)
class Partition:
    """One file, which holds the rows that touch the instants [first, end)."""

    signature: Signature
    first: int
    end: int

    @property
    def path(self) -> Path:
        return Path(self.signature.path)


@dataclass(frozen=True)
class InputRows:
    """Rows as arrays, in the order in which they supersede each other: by availability, then by revision."""

    start: Instants
    end: Instants
    available: Instants
    id_codes: NDArray[np.intp]
    """Each row's position in `ids`."""
    ids: pd.Index
    values: dict[str, NDArray[np.float64]]

    @property
    def size_bytes(self) -> int:
        """An estimate, for the cache: 8 bytes for each number and 64 for each id."""
        return 8 * len(self.start) * (4 + len(self.values)) + 64 * len(self.ids)

    def take(self, which: slice | NDArray) -> "InputRows":
        return InputRows(
            start=self.start[which],
            end=self.end[which],
            available=self.available[which],
            id_codes=self.id_codes[which],
            ids=self.ids,
            values={name: column[which] for name, column in self.values.items()},
        )

    def known_by(self, as_of: int) -> "InputRows":
        """Return the rows that were available at the instant `as_of`."""
        return self.take(slice(np.searchsorted(self.available, as_of, side="right")))


class _Footer(NamedTuple):
    metadata: pq.FileMetaData
    columns: list[str]
    piece_count: int


class RowTimes(NamedTuple):
    start: Instants
    end: Instants
    stated: Instants
    """The `available_at` that each row states, or UNSTATED."""
    available: Instants
    """The one that applies: the stated one, or the default."""


@dataclass(frozen=True)
class InputStore:
    """Reads the stored rows of one kind. What it returns is shared through the caches, and must not be changed."""

    workspace: OpenedWorkspace
    kind: InputKind

    @cached_property
    def folder(self) -> Path:
        return self.workspace.lake.root / INPUTS / self.kind.name

    @cached_property
    def _settings_key(self) -> str:
        """The settings that affect how stored rows are read, as part of a cache key."""
        settings = self.workspace.settings
        key = f"{settings.site!r} {settings.market.closes_at} {settings.availability!r} {settings.auctions!r}"
        return f"{key} {settings.reserves!r}" if "product" in self.kind.ids else key

    def partitions(self, first: int = UNSTATED, end: int = FOREVER) -> list[Partition]:
        """Return the partitions that touch the instants [first, end), oldest first."""
        # The index is published after the files that it lists, and so is read before them.
        index = stored_index(self.folder)
        folder = str(self.folder)
        listed = index.files if index else {}
        found = []
        for file_first, file_end, name in _possible_files(folder, listed, first, end):
            current = signature(f"{folder}/{name}")
            if current is None:
                if name in listed:
                    note_damage(damaged_file_error(self.folder / name, FileNotFoundError()))
            elif not _is_unreadable(current):
                found.append(Partition(current, file_first, file_end))
        for name in index.incomplete_files if index else ():
            if _touches(name, first, end):
                note_damage(damaged_file_error(self.folder / name, "some of its rows are lost"))
        return found

    def index(self) -> InputIndex:
        """Return the kind's index. Without a stored one, each file counts as one change, made when it was written."""
        index = stored_index(self.folder)
        if index is not None:
            return index
        index = InputIndex()
        for partition in self.partitions():
            footer = self._footer(partition)
            index.files[partition.path.name] = FileSummary(partition.signature.size_bytes)
            if footer is None:
                continue
            metadata = footer.metadata
            end = max(partition.end, _column_maximum(metadata, self.kind.times[-1]))
            margin = DAY if "auction" in self.kind.ids else 0  # Other auctions' results follow the day-ahead ones.
            change = Change(partition.signature.modified_ns, known_by=self._last_arrival(metadata) + margin)
            index.changes[partition.first // DAY, -(-end // DAY)] = change
        return index

    def is_whole(self, first: int, end: int) -> bool:
        """Return whether the files that touch the instants [first, end) can be read, and have lost no rows."""
        with noticing() as damaged:
            partitions = self.partitions(first, end)
            for partition in partitions:
                for _ in self.pieces(partition):
                    pass
        return not any(path.suffix == ".parquet" for path in damaged)

    def version(self, partition: Partition, as_of: int) -> tuple[Signature, str, int]:
        """Return a cache key that is the same for all times at which the same rows of a partition were known."""
        footer = self._footer(partition)
        # This spares reading a large file.
        if footer is not None and footer.piece_count > 1 and as_of >= self._last_arrival(footer.metadata):
            return partition.signature, self._settings_key, _ALL_ROWS_KNOWN

        def distinct_arrivals() -> list[int]:
            return sorted({time for rows in self.pieces(partition) for time in pd.unique(rows.available).tolist()})

        key = ("arrivals", partition.signature, self._settings_key)
        # The known rows change only at an arrival (a distinct `available_at`), so count the arrivals up to `as_of`.
        arrivals = SUMMARY_CACHE.get(key, distinct_arrivals, lambda times: 40 * len(times))
        return partition.signature, self._settings_key, bisect_right(arrivals, as_of)

    def columns(self, partition: Partition) -> list[str]:
        """Return a partition's column names, without reading its rows."""
        footer = self._footer(partition)
        return [] if footer is None else footer.columns

    def rows(self, partition: Partition) -> InputRows:
        """Return all rows of a partition."""

        def load() -> InputRows:
            return self._to_rows(self._table(partition, skip=_PROVENANCE_COLUMNS))

        return BULK_CACHE.get(("rows", partition.signature, self._settings_key), load, lambda rows: rows.size_bytes)

    def is_large(self, *partitions: Partition) -> bool:
        """Return whether some partitions together have too many rows to be read at once."""
        footers = filter(None, map(self._footer, partitions))
        return sum(footer.metadata.num_rows for footer in footers) > 2 * PIECE_ROWS

    def pieces(self, partition: Partition, ids: pd.Index | None = None) -> Iterator[InputRows]:
        """Yield a partition's rows, for a bounded number of homes or devices at a time.

        A piece that has none of `ids` may be left out.
        """
        footer = self._footer(partition)
        if footer is None or footer.piece_count == 1:
            yield self.rows(partition)
            return
        names = [name for name in footer.columns if name not in _PROVENANCE_COLUMNS]
        if ids is not None:
            with _noting_damage(partition), IndexedFile.open(partition.path, self.kind.ids[0]) as file:
                yield from map(self._to_rows, file.row_groups(ids, names))
            return
        with _noting_damage(partition), _open_parquet(partition.path, self.kind) as stored:
            for group in range(stored.num_row_groups):
                yield self._to_rows(stored.read_row_group(group, names, use_threads=False))

    def frame(self, partition: Partition, ids: pd.Index | None = None) -> pd.DataFrame:
        """Return the rows that begin in a partition, with `available_at` filled in: all, or those of some `ids`."""

        def to_frame(table: pa.Table) -> pd.DataFrame:
            times = self.times(table)
            frame = table.to_pandas().assign(available_at=timestamps(times.available))
            frame = frame[times.start >= partition.first]
            return frame.astype(dict.fromkeys(frame.select_dtypes("category"), "str"))

        if ids is None:
            key = ("frame", partition.signature, self._settings_key)
            return BULK_CACHE.get(key, lambda: to_frame(self._table(partition)), lambda frame: 16 * frame.size)
        if self._footer(partition) is not None:
            with _noting_damage(partition), IndexedFile.open(partition.path, self.kind.ids[0]) as file:
                return to_frame(file.rows(ids))
        return to_frame(empty_partition(self.kind))

    def write_partition(self, file: BinaryIO, table: pa.Table) -> None:
        """Write a partition, in pieces of about `PIECE_ROWS` if it is a large one of homes or devices.

        The pieces follow the portfolio's order of homes, so a batch of consecutive homes is in few of them. The rows of
        each home or device keep their order, which is all that revisions depend on.
        """
        table = table.replace_schema_metadata()
        is_divisible = bool(self.kind.ids) and (self.kind.partition == "D" or self.kind.name == "sessions")
        if not is_divisible or len(table) <= 2 * PIECE_ROWS:
            pq.write_table(table, file, compression="zstd", write_page_checksum=True)
            return
        id_name = self.kind.ids[0]
        id_position = table.column_names.index(id_name)
        id_codes, ids = _factorize_ids(table, (id_name,))
        in_order = np.argsort(self._home_rows(ids), kind="stable")
        piece_of_id = np.empty(len(ids), np.uint16)
        piece_of_id[in_order] = np.bincount(id_codes, minlength=len(ids))[in_order].cumsum() // PIECE_ROWS
        piece_of_row = piece_of_id[id_codes]
        rows_by_piece = np.split(np.argsort(piece_of_row, kind="stable"), np.bincount(piece_of_row).cumsum())
        schema = table.schema.with_metadata({_PIECES_METADATA_KEY: b"1"})
        with pq.ParquetWriter(file, schema, compression="zstd", write_page_checksum=True) as writer:
            for rows in filter(len, rows_by_piece):
                piece = table.take(rows)
                # Encode the ids again, so that the piece's dictionary lists only its own.
                own_ids = piece[id_position].combine_chunks().dictionary_decode().dictionary_encode()
                writer.write_table(piece.set_column(id_position, id_name, own_ids), row_group_size=len(rows))

    def times(self, table: pa.Table) -> RowTimes:
        def column(name: str) -> Instants:
            return table[name].cast(pa.int64()).fill_null(UNSTATED).to_numpy()

        start = column(self.kind.time)
        end = column(self.kind.times[-1])
        stated = column("available_at")
        names_market = self.kind.ids in (("auction",), ("product",))
        auctions = table[self.kind.ids[0]].to_pandas() if names_market else None
        available = available_at(self.workspace.settings, self.kind, start, end, stated, auctions)
        return RowTimes(start, end, stated, available)

    def _home_rows(self, ids: pd.Index) -> NDArray:
        """Return the portfolio's row of each home, or of each device's home. It is -1 if there is none."""
        portfolio = self.workspace.portfolio
        if self.kind.ids[0] == "device_id":
            ids = pd.Index(portfolio.devices.home_id.reindex(ids))
        return np.asarray(pd.Index(portfolio.homes.home_id).get_indexer(ids))

    def _table(self, partition: Partition, skip: tuple[str, ...] = ()) -> pa.Table:
        with _noting_damage(partition):
            return read_partition(partition.path, skip, self.kind)
        return empty_partition(self.kind).drop_columns(list(skip))

    def _footer(self, partition: Partition) -> _Footer | None:
        """Return a partition's footer, or None if that is damaged."""

        def load() -> _Footer:
            with _open_parquet(partition.path, self.kind) as stored:
                return _Footer(stored.metadata, stored.schema.names, _count_pieces(stored.metadata))

        key = ("footer", partition.signature)
        try:
            return SUMMARY_CACHE.get(key, load, lambda footer: 10 * footer.metadata.serialized_size)
        except DamagedFileError as error:
            _note_unreadable(partition, error)
            return None

    def _last_arrival(self, metadata: pq.FileMetaData) -> int:
        """Return a time by which all rows of a file were known, from its column statistics alone."""
        last_start = np.array([_column_maximum(metadata, self.kind.time)])
        last_end = np.array([_column_maximum(metadata, self.kind.times[-1])])
        by_default = available_at(self.workspace.settings, self.kind, last_start, last_end, np.array([UNSTATED]))
        return max(int(by_default[0]), _column_maximum(metadata, "available_at"))

    def _to_rows(self, table: pa.Table) -> InputRows:
        times = self.times(table)
        id_codes, ids = _factorize_ids(table, self.kind.ids)
        values = {name: table[name].to_numpy() for name in self.kind.values_in(table.column_names)}
        rows = InputRows(times.start, times.end, times.available, id_codes, ids, values)
        # A file is in the order of revisions, which a stable sort keeps among rows that became known together.
        is_sorted = (rows.available[1:] >= rows.available[:-1]).all()
        return rows if is_sorted else rows.take(np.argsort(rows.available, kind="stable"))


def stored_rows(
    workspace: OpenedWorkspace,
    kind: str,
    first: pd.Timestamp | None = None,
    end: pd.Timestamp | None = None,
    ids: pd.Index | None = None,
) -> pd.DataFrame:
    """Return every revision of the rows that begin in [first, end), in the order in which they supersede each other.

    `ids` selects some homes or devices.
    """
    store = InputStore(workspace, kind_named(kind))
    first_instant = UNSTATED if first is None else instant(first)
    end_instant = instant(end)
    template = empty_frame(store.kind)
    frames = [store.frame(partition, ids) for partition in store.partitions(first_instant, end_instant)]
    if not frames:
        return template.copy(deep=False)
    rows = pd.concat(frames, ignore_index=True)
    if store.kind.name != "meters":  # Meters are too many to be given columns that they do not use.
        rows = rows.assign(**{name: empty for name, empty in template.items() if name not in rows})
    begins = instants(rows[store.kind.time])
    rows = rows[(begins >= first_instant) & (begins < end_instant)]
    return rows.sort_values("available_at", kind="stable", ignore_index=True)


def newest(workspace: OpenedWorkspace, kind: str, as_of: pd.Timestamp | None = None) -> pd.Timestamp | None:
    """Return the end of the newest row known by `as_of`, or None if there is none."""
    store = InputStore(workspace, kind_named(kind))
    for partition in reversed(store.partitions()):
        known_pieces = (rows.known_by(instant(as_of)) for rows in store.pieces(partition))
        last_ends = [rows.end.max() for rows in known_pieces if len(rows.end)]
        if last_ends:
            return timestamps([max(last_ends)])[0]
    return None


@lru_cache
def empty_frame(kind: InputKind) -> pd.DataFrame:
    """Return a frame with a kind's columns and types, and no rows. It is shared, and must not be changed."""
    types = {name: "float64" if name == "quantile" else "str" for name in kind.ids}
    types |= dict.fromkeys(kind.times, UTC_TIME)
    types |= dict.fromkeys(kind.values, "float64")
    types |= {name: "str" if name in kind.choices else UTC_TIME for name in kind.details}
    types |= dict.fromkeys(kind.labels, "str")
    types |= {"available_at": UTC_TIME, "revision": "int64", "source": "str"}
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in types.items()})


def empty_partition(kind: InputKind) -> pa.Table:
    """Return a table that can be stored as a partition, with no rows."""
    frame = empty_frame(kind)
    if kind.name == "meters":  # Meters are too many to be given columns that they do not use.
        frame = frame.drop(columns=list(kind.values))
    schema = pa.Schema.from_pandas(frame, preserve_index=False)
    fields = [(each.name, TEXT_TYPE if frame[each.name].dtype == "str" else each.type) for each in schema]
    return pa.schema(fields).empty_table()


def read_partition(path: Path, skip: tuple[str, ...] = (), kind: InputKind | None = None) -> pa.Table:
    """Read a whole file, without the columns in `skip`. Raise a DamagedFileError if it is no partition of `kind`."""
    with _open_parquet(path, kind) as stored:
        return stored.read([name for name in stored.schema_arrow.names if name not in skip], use_threads=False)


@contextmanager
def _open_parquet(path: Path, kind: InputKind | None) -> Iterator[pq.ParquetFile]:
    with decoding(path), path.open("rb") as file:
        stored = pq.ParquetFile(file, page_checksum_verification=True)
        required = {*kind.ids, *kind.times, "available_at", *_PROVENANCE_COLUMNS} if kind else set()
        if lacking := required.difference(stored.schema.names):
            raise damaged_file_error(path, f"it has no column {min(lacking)}")
        yield stored


@contextmanager
def _noting_damage(partition: Partition) -> Iterator[None]:
    """Leave the block early if the partition turns out to be damaged."""
    try:
        yield
    except DamagedFileError as error:
        _note_unreadable(partition, error)


def _note_unreadable(partition: Partition, error: DamagedFileError) -> None:
    _UNREADABLE[partition.signature] = error
    note_damage(error)


def _is_unreadable(version: Signature) -> bool:
    """Return whether an earlier read of a file failed, and if so note that again."""
    error = _UNREADABLE.get(version)
    if error is None:
        return False
    if getattr(error.__cause__, "errno", None):  # The fault was the disk's or the network's, and may have passed.
        with suppress(DamagedFileError):
            read_partition(Path(version.path))
            _UNREADABLE.pop(version, None)
            BULK_CACHE.clear()
            SUMMARY_CACHE.clear()
            return False
    note_damage(error)
    return True


def _count_pieces(metadata: pq.FileMetaData) -> int:
    return int(metadata.num_row_groups) if _PIECES_METADATA_KEY in (metadata.metadata or {}) else 1


def _column_maximum(metadata: pq.FileMetaData, column: str) -> int:
    """Return the last instant in a column of times, or UNSTATED if it is empty."""
    position = metadata.schema.names.index(column)
    statistics = (metadata.row_group(group).column(position).statistics for group in range(metadata.num_row_groups))
    return max((int(each.max_raw) for each in statistics if each.has_min_max), default=UNSTATED)


def _factorize_ids(table: pa.Table, names: tuple[str, ...]) -> tuple[NDArray[np.intp], pd.Index]:
    """Return each row's code and the distinct ids. A kind without ids has the single id 0."""
    if not names:
        return np.zeros(len(table), np.intp), pd.RangeIndex(1)
    if len(names) > 1:
        return pd.MultiIndex.from_arrays([table[name].to_pylist() for name in names]).factorize()
    encoded = table[names[0]].combine_chunks()
    return encoded.indices.to_numpy().astype(np.intp), pd.Index(encoded.dictionary.to_pandas())


def _possible_files(folder: str, listed: Collection[str], first: int, end: int) -> Iterable[tuple[int, int, str]]:
    """Return (first, end, name) for the partitions that may touch the instants [first, end), oldest first.

    They include those that exist, and those that are `listed` in the index.
    """
    if abs(end - first) <= _DAYS_WITHOUT_LISTING * DAY:
        periods = _periods_of_days(first // DAY, -(-end // DAY))
    else:
        try:
            names = os.listdir(folder)  # noqa: PTH208 - names are enough, and much faster than Paths
        except (FileNotFoundError, NotADirectoryError):
            return ()
        periods = _periods_of_files(frozenset((*names, *listed)))
    return [period for period in periods if period[0] < end and period[1] > first]


@lru_cache(maxsize=256)
def _periods_of_days(first_day: int, end_day: int) -> list[tuple[int, int, str]]:
    """Return (first, end, name) for every daily or monthly partition that could hold some UTC days, oldest first."""
    days = np.arange(min(first_day, end_day - 1), end_day).astype("datetime64[D]")
    names = {f"{period}.parquet" for period in (*days, *days.astype("datetime64[M]"))}
    return _periods_of_files.__wrapped__(frozenset(names))


@lru_cache(maxsize=32)
def _periods_of_files(names: frozenset[str]) -> list[tuple[int, int, str]]:
    """Return (first, end, name) for those files that are partitions, oldest first."""
    return [(*period, name) for name in sorted(names) if (period := period_of_file(name))]


def _touches(name: str, first: int, end: int) -> bool:
    period = period_of_file(name)
    return period is not None and period[0] < end and period[1] > first


@lru_cache(maxsize=1 << 15)
def period_of_file(name: str) -> tuple[int, int] | None:
    """Return the instants [first, end) of a partition named for a day or a month, and None for any other file."""
    if not re.fullmatch(r"\d{4}-\d\d(-\d\d)?\.parquet", name):
        return None
    period = np.datetime64(name.removesuffix(".parquet"))
    first, end = np.array([period, period + 1]).astype("datetime64[us]").astype(np.int64).tolist()
    return first, end
