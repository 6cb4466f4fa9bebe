"""Appends to the stored rows those that say something new. A stored row is never changed: a later one revises it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from storage.errors import DamagedFileError
from storage.ingest.indexing import IndexWriter
from storage.input_kinds import InputKind
from storage.inputs.instants import FOREVER, UNSTATED, Instants, instants, timestamps
from storage.inputs.store import TEXT_TYPE, InputStore, read_partition
from storage.lake.commit import InputTransaction
from storage.lake.damage import note_damage
from storage.tables import expand_ranges

_MAX_BUFFERED_ROWS = 2_000_000


class _Comparison(NamedTuple):
    """For each new row, how it relates to the stored rows."""

    is_new: NDArray
    """Whether it says anything that is not stored yet."""
    revises: NDArray
    """Whether a row with the same ids and time is stored."""
    available_at: Instants
    """The value to store in that column."""


@dataclass
class RevisionWriter:
    """Adds rows of one kind to their partitions.

    Changed partitions are buffered until `flush`, because a folder with one file for each home changes each many times.
    """

    store: InputStore
    transaction: InputTransaction
    _changed: dict[str, pa.Table] = field(default_factory=dict)

    def add(self, rows: pd.DataFrame, source: str, revision: int, received_at: int = FOREVER) -> tuple[int, int]:
        """Add the rows that are new. Return their number, and how many of them revise a stored row.

        A restriction with no `available_at` whose period is not over at the instant `received_at` is known from then.
        """
        if rows.empty:
            return 0, 0
        kind = self.store.kind
        table = _to_arrow(rows, source, revision)
        is_added = np.zeros(len(rows), bool)
        is_revision = np.zeros(len(rows), bool)
        for file_name, positions in _split_by_partition(kind, rows):
            if not self.wants(file_name):
                continue
            new = table.take(positions)
            stored = self.current(file_name)
            candidates = None if stored is None else _possible_matches(kind, stored, new)
            if candidates is not None and len(candidates):
                comparison = _compare(self.store, candidates, new, source)
                new = _with_available_at(new, comparison.available_at).filter(comparison.is_new)
                positions = positions[comparison.is_new]
                is_revision[positions] |= comparison.revises[comparison.is_new]
            if kind.is_restriction:
                is_undated = rows.available_at.isna().to_numpy()[positions]
                is_still_relevant = instants(rows.end)[positions] > received_at
                not_before = np.where(is_undated & is_still_relevant, received_at, UNSTATED)
                new = _with_available_at(new, np.maximum(instants(new["available_at"].to_pandas()), not_before))
            if len(new):
                is_added[positions] = True
                self.index.add_rows(new)
                self._changed[file_name] = concatenate([new] if stored is None else [stored, new])
            if sum(map(len, self._changed.values())) > _MAX_BUFFERED_ROWS:
                self.flush()
        return int(is_added.sum()), int(is_revision.sum())

    def replace(self, file_name: str, rows: pa.Table) -> None:
        """Give a damaged partition the rows that could be rebuilt."""
        self.index.add_loss(file_name)
        if len(rows):
            self.index.add_rows(rows)
        self._changed[file_name] = rows

    def wants(self, file_name: str) -> bool:
        return True

    def flush(self) -> None:
        while self._changed:
            file_name, table = self._changed.popitem()
            with self.transaction.writing(self.store.kind.name, file_name) as file:
                self.store.write_partition(file, table)
                self.index.add_file(file_name, table, size_bytes=file.tell())

    def finish(self) -> None:
        """Stage the last partitions, and the index."""
        self.flush()
        self.index.save(self.transaction)

    @cached_property
    def index(self) -> IndexWriter:
        return IndexWriter(self.store)

    def current(self, file_name: str) -> pa.Table | None:
        if file_name in self._changed:
            return self._changed[file_name]
        path = self.transaction.current(self.store.kind.name, file_name)
        if path is None and file_name not in self.index.files:
            return None
        try:
            return read_partition(path or self.store.folder / file_name, kind=self.store.kind)
        except DamagedFileError as error:
            # New rows must not wait for a repair. They begin a new file, and the index records what that lacks.
            note_damage(error)
            self.transaction.set_aside(self.store.kind.name, file_name)
            self.index.add_loss(file_name)
            return None


def _split_by_partition(kind: InputKind, rows: pd.DataFrame) -> Iterator[tuple[str, NDArray[np.intp]]]:
    """Yield each partition's file name, and the positions of its rows.

    An interval of a series goes into every partition that it touches, so that each can be read alone. An event goes
    only into the one in which it begins.
    """
    unit = f"datetime64[{kind.partition}]"

    def period_numbers(times: Instants) -> NDArray:
        return times.view("datetime64[us]").astype(unit).astype(np.int64)

    start = instants(rows[kind.time])
    last_moment = instants(rows.end) - 1 if kind.is_series else start
    row, period = expand_ranges(period_numbers(start), period_numbers(last_moment) + 1)
    for number, members in sorted(pd.Series(row).groupby(period).indices.items()):
        yield f"{np.int64(number).astype(unit)}.parquet", row[members]


def _possible_matches(kind: InputKind, stored: pa.Table, new: pa.Table) -> pa.Table:
    """Return the stored rows that the new ones could repeat or revise. Most often there are none."""
    span = pc.min_max(new[kind.time])
    times = stored[kind.time]
    mask = pc.and_(pc.greater_equal(times, span["min"]), pc.less_equal(times, span["max"]))
    if kind.ids:
        name = kind.ids[0]
        mask = pc.and_(mask, pc.is_in(stored[name], pc.unique(new[name]).cast(pa.string())))
    return stored.filter(mask)


def _compare(store: InputStore, old: pa.Table, new: pa.Table, source: str) -> _Comparison:
    """Compare new rows with the stored ones.

    A row is not new if it repeats the stored value, or what its own source said before: a file that has grown must not
    undo another file's correction. A row that states its `available_at` is compared only with rows of that same time.
    """
    kind = store.kind
    both = concatenate([old, new])
    times = store.times(both)
    ids = [both[name].cast(pa.float64() if name == "quantile" else pa.string()).to_pandas() for name in kind.ids]
    ids += [both[name].cast(pa.string()).fill_null("").to_pandas() for name in kind.labels]
    row_key = _group_numbers(*ids, times.start)
    version_key = _group_numbers(row_key, times.available)
    contents = [times.end.astype(float)]
    contents += [both[name].to_numpy() for name in kind.values_in(new.column_names)]
    contents += [pd.factorize(both[name].to_pandas())[0].astype(float) for name in kind.details]
    if kind.adds_up:
        statement = _group_numbers(version_key, both["revision"].to_numpy(), np.arange(len(both)) < len(old))
        contents = [_digest_of_fills(contents, statement)]

    # Positions in `both`. The stored ones are in the order in which they supersede each other.
    incoming = slice(len(old), None)
    stored = np.argsort(times.available[: len(old)], kind="stable")
    stored_from_source = stored[pc.equal(old["source"], source).to_numpy()[stored]]

    def repeats(earlier: NDArray, key: NDArray) -> NDArray:
        """Return which new rows state only values that are the last ones among `earlier` rows of the same key."""
        is_same = np.ones(len(new), bool)
        for values in contents:
            with_value = earlier[~np.isnan(values[earlier])]
            last_value = np.full(len(both), np.nan)
            last_value[key[with_value]] = values[with_value]
            is_same &= (last_value[key[incoming]] == values[incoming]) | np.isnan(values[incoming])
        return is_same

    is_undated = times.stated[incoming] == UNSTATED
    is_repeat = np.where(
        is_undated,
        repeats(stored, row_key) | repeats(stored_from_source, row_key),
        repeats(stored, version_key) | repeats(stored_from_source, version_key),
    )

    # A correction with no date of its own must not rank below the value that it corrects, so it takes that one's date.
    last_available_by_key = np.full(len(both), UNSTATED)
    last_available_by_key[row_key[stored]] = times.available[stored]
    last_available = last_available_by_key[row_key[incoming]]
    would_rank_below = is_undated & (last_available > times.available[incoming])
    return _Comparison(
        is_new=~is_repeat,
        revises=last_available != UNSTATED,
        available_at=np.where(would_rank_below, last_available, times.stated[incoming]),
    )


def _digest_of_fills(contents: list[NDArray], statement: NDArray) -> NDArray:
    """Return for each row a number that stands for all fills of its statement, since those are revised together."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(contents))), index=False).to_numpy()
    sums = np.zeros(len(statement), np.uint64)
    np.add.at(sums, statement, hashes)
    return np.asarray((sums[statement] >> 12).astype(float))  # A float holds the remaining 52 bits exactly.


def _group_numbers(*columns: pd.Series | NDArray) -> NDArray:
    """Return a number for each row, below the count of rows, that is equal for rows that agree in all columns."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, _ = pd.factorize(column)
        numbers, _ = pd.factorize(numbers * len(numbers) + codes)
    return numbers


def concatenate(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="default").combine_chunks()


def _with_available_at(table: pa.Table, times: Instants) -> pa.Table:
    return table.set_column(table.column_names.index("available_at"), "available_at", pa.array(timestamps(times)))


def _to_arrow(rows: pd.DataFrame, source: str, revision: int) -> pa.Table:
    columns = {}
    for name, column in rows.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = pa.array(column.cat.remove_unused_categories()).cast(TEXT_TYPE)
        else:
            columns[name] = pa.array(column)
    columns["revision"] = pa.repeat(revision, len(rows))
    columns["source"] = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), [source])
    return pa.table(columns)
