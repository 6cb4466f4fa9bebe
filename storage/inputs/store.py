"""Reads the stored rows of an input: lake/inputs/KIND/, one file for each UTC day or month."""

import os
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from storage.cache import Cache, Signature, signature
from storage.inputs.availability import available_at
from storage.inputs.instants import FOREVER, UNSTATED, UTC_TIME, Instants, instant, instants, timestamps
from storage.inputs.kinds import Kind, kind_named
from storage.inputs.pieces import count_pieces, latest
from storage.lake.layout import INPUTS, damaged
from storage.workspace import Workspace

# Apart, so that a pass over a large portfolio's readings does not push out the small things learnt from it.
BULK = Cache(256 << 20)
SUMMARIES = Cache(64 << 20)
_UNUSED = ("source", "revision")


@dataclass(frozen=True)
class Partition:
    """One file, which holds the rows that touch [first, end)."""

    signature: Signature
    first: int
    end: int


@dataclass(frozen=True)
class Rows:
    """Rows in the order in which they supersede each other: by availability, then by revision."""

    start: Instants
    end: Instants
    available: Instants
    id_codes: NDArray[np.intp]
    ids: pd.Index
    values: dict[str, NDArray[np.float64]]

    @property
    def size_bytes(self) -> int:
        return 8 * len(self.start) * (4 + len(self.values)) + 64 * len(self.ids)

    def take(self, which: slice | NDArray) -> "Rows":
        values = {name: column[which] for name, column in self.values.items()}
        return Rows(self.start[which], self.end[which], self.available[which], self.id_codes[which], self.ids, values)

    def known_by(self, as_of: int) -> "Rows":
        return self.take(slice(np.searchsorted(self.available, as_of, side="right")))


@dataclass(frozen=True)
class Store:
    """The stored rows of one kind. What it returns is shared through the caches, and must not be changed."""

    workspace: Workspace
    kind: Kind

    @cached_property
    def folder(self) -> Path:
        return self.workspace.lake.root / INPUTS / self.kind.name

    @cached_property
    def rules(self) -> str:
        """The settings that the stored rows are read by."""
        settings = self.workspace.settings
        return f"{settings.site!r} {settings.market.closes_at} {settings.availability!r}"

    def partitions(self, first: int = UNSTATED, end: int = FOREVER) -> list[Partition]:
        """The files that touch [first, end), oldest first."""
        folder, found = str(self.folder), []
        names = tuple(os.listdir(folder)) if self.folder.is_dir() else ()  # noqa: PTH208 - names are enough
        for low, high, name in _spans(names):
            if low < end and high > first and (current := signature(f"{folder}/{name}")):
                found.append(Partition(current, low, high))
        return found

    def version(self, partition: Partition, as_of: int) -> tuple[Signature, str, int]:
        """A cache key that is the same for all times at which the same rows of a file were known."""
        metadata = self._metadata(partition)
        if count_pieces(metadata) > 1:  # It is worth not reading a large file for this.
            last = [np.array([latest(metadata, name, UNSTATED)]) for name in (self.kind.time, self.kind.times[-1])]
            unstated = available_at(self.workspace.settings, self.kind, last[0], last[1], np.array([UNSTATED]))
            if as_of >= max(unstated[0], latest(metadata, "available_at", UNSTATED)):
                return partition.signature, self.rules, -1
        arrivals = SUMMARIES.get(
            ("arrivals", partition.signature, self.rules),
            lambda: sorted({time for rows in self.pieces(partition) for time in pd.unique(rows.available).tolist()}),
            lambda times: 40 * len(times),
        )
        return partition.signature, self.rules, bisect_right(arrivals, as_of)

    def columns(self, partition: Partition) -> list[str]:
        """Found without reading the rows."""
        return list(self._metadata(partition).schema.names)

    def rows(self, partition: Partition) -> Rows:
        key = "rows", partition.signature, self.rules
        return BULK.get(key, lambda: self._rows_of(read_partition(Path(key[1][0]), _UNUSED)), lambda r: r.size_bytes)

    def pieces(self, partition: Partition) -> Iterator[Rows]:
        """The rows of a bounded number of homes or devices at a time."""
        if count_pieces(self._metadata(partition)) == 1:
            yield self.rows(partition)
            return
        with _opened(Path(partition.signature[0])) as stored:
            names = [name for name in stored.schema_arrow.names if name not in _UNUSED]
            for group in range(stored.num_row_groups):
                yield self._rows_of(stored.read_row_group(group, names, use_threads=False))

    def frame(self, partition: Partition) -> pd.DataFrame:
        """The rows that begin in a file, with `available_at` filled in."""

        def load() -> pd.DataFrame:
            table = read_partition(Path(partition.signature[0]))
            start, _, _, available = self.times(table)
            frame = table.to_pandas().assign(available_at=timestamps(available))[start >= partition.first]
            return frame.astype(dict.fromkeys(frame.select_dtypes("category"), "str"))

        return BULK.get(("frame", partition.signature, self.rules), load, lambda frame: 16 * frame.size)

    def times(self, table: pa.Table) -> tuple[Instants, Instants, Instants, Instants]:
        """Each row's start, its end, the `available_at` that it states, and the one that holds."""
        start, end, stated = (
            table[name].cast(pa.int64()).fill_null(UNSTATED).to_numpy()
            for name in (self.kind.time, self.kind.times[-1], "available_at")
        )
        auctions = table["auction"].to_pandas() if "auction" in self.kind.ids else None
        return start, end, stated, available_at(self.workspace.settings, self.kind, start, end, stated, auctions)

    def _metadata(self, partition: Partition) -> pq.FileMetaData:
        def load() -> pq.FileMetaData:
            with _opened(Path(partition.signature[0])) as stored:
                return stored.metadata

        return SUMMARIES.get(("metadata", partition.signature), load, lambda found: 10 * found.serialized_size)

    def _rows_of(self, table: pa.Table) -> Rows:
        start, end, _, available = self.times(table)
        values = {name: table[name].to_numpy() for name in self.kind.values_in(table.column_names)}
        rows = Rows(start, end, available, *_identify(table, self.kind.ids), values)
        in_order = (available[1:] >= available[:-1]).all()
        return rows if in_order else rows.take(np.argsort(available, kind="stable"))


def read_partition(path: Path, skip: tuple[str, ...] = ()) -> pa.Table:
    with _opened(path) as stored:
        return stored.read([name for name in stored.schema_arrow.names if name not in skip], use_threads=False)


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with path.open("rb") as file:
            yield pq.ParquetFile(file)
    except pa.ArrowInvalid as error:
        raise damaged(path, error) from None


def stored_rows(
    workspace: Workspace, kind: str, first: pd.Timestamp | None = None, end: pd.Timestamp | None = None
) -> pd.DataFrame:
    """Every revision of the rows that begin in [first, end), in the order in which they supersede each other."""
    store = Store(workspace, kind_named(kind))
    low, high = UNSTATED if first is None else instant(first), instant(end)
    frames = [store.frame(partition) for partition in store.partitions(low, high)]
    rows = pd.concat(frames or [no_rows(store.kind)], ignore_index=True)
    begins = instants(rows[store.kind.time])
    if store.kind.name != "meters":
        rows = rows.assign(**{name: empty for name, empty in no_rows(store.kind).items() if name not in rows})
    return rows[(begins >= low) & (begins < high)].sort_values("available_at", kind="stable", ignore_index=True)


def newest(workspace: Workspace, kind: str, as_of: pd.Timestamp | None = None) -> pd.Timestamp | None:
    """How far the rows known by `as_of` reach. None if there are none."""
    store = Store(workspace, kind_named(kind))
    for partition in reversed(store.partitions()):
        ends = (rows.known_by(instant(as_of)).end for rows in store.pieces(partition))
        if last := [each.max() for each in ends if len(each)]:
            return timestamps([max(last)])[0]
    return None


def _identify(table: pa.Table, names: tuple[str, ...]) -> tuple[NDArray[np.intp], pd.Index]:
    if not names:
        return np.zeros(len(table), np.intp), pd.RangeIndex(1)
    if len(names) > 1:
        return pd.MultiIndex.from_arrays([table[name].to_pylist() for name in names]).factorize()
    coded = table[names[0]].combine_chunks()
    return coded.indices.to_numpy().astype(np.intp), pd.Index(coded.dictionary.to_pandas())


@lru_cache
def no_rows(kind: Kind) -> pd.DataFrame:
    types = {name: "float64" if name == "quantile" else "str" for name in kind.ids}
    types |= dict.fromkeys(kind.times, UTC_TIME) | dict.fromkeys(kind.values, "float64")
    types |= {name: "str" if name in kind.choices else UTC_TIME for name in kind.details}
    types |= {"available_at": UTC_TIME, "revision": "int64", "source": "str"}
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in types.items()})


@lru_cache(maxsize=32)
def _spans(names: tuple[str, ...]) -> list[tuple[int, int, str]]:
    return [(*span, name) for name in sorted(names) if (span := _span(name))]


@lru_cache(maxsize=1 << 15)
def _span(file_name: str) -> tuple[int, int] | None:
    """The times that a file's name stands for. None for any other file."""
    if not re.fullmatch(r"\d{4}-\d\d(-\d\d)?\.parquet", file_name):
        return None
    period = np.datetime64(file_name.removesuffix(".parquet"))
    first, end = np.array([period, period + 1]).astype("datetime64[us]").astype(np.int64).tolist()
    return first, end
