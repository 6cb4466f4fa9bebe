"""Adds to the stored rows those that say something new. No stored row is ever changed."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from storage.input_kinds import InputKind
from storage.inputs.instants import FOREVER, UNSTATED, Instants, instants, timestamps
from storage.inputs.store import InputStore, read_partition, write_partition
from storage.lake.commit import InputTransaction

_TEXT = pa.dictionary(pa.int32(), pa.string())
_HELD_ROWS = 2_000_000


@dataclass
class Reviser:
    """Holds the partitions that it has changed until `flush`, since a folder of one file a home changes each often."""

    store: InputStore
    draft: InputTransaction
    _changed: dict[str, pa.Table] = field(default_factory=dict)

    def add(self, rows: pd.DataFrame, source: str, revision: int, told_at: int = FOREVER) -> tuple[int, int]:
        """Returns how many rows were added, and how many of those revise a stored one.

        An undated notice whose period is not over at `told_at` is known from then.
        """
        kind, table = self.store.kind, _to_arrow(rows, source, revision)
        added, revised = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        for name, positions in _by_partition(kind, rows):
            new, stored = table.take(positions), self._current(name)
            if stored is not None and len(old := _nearby(kind, stored, new)):
                dates, keep, revises = _compare(self.store, old, new, source)
                new, positions = _dated(new, dates).filter(keep), positions[keep]
                revised[positions] |= revises[keep]
            if kind.is_restriction:
                is_news = rows.available_at.isna().to_numpy()[positions] & (instants(rows.end)[positions] > told_at)
                dates = np.maximum(instants(new["available_at"].to_pandas()), np.where(is_news, told_at, UNSTATED))
                new = _dated(new, dates)
            if len(new):
                added[positions] = True
                tables = [new] if stored is None else [stored, new]
                self._changed[name] = pa.concat_tables(tables, promote_options="default").combine_chunks()
            if sum(map(len, self._changed.values())) > _HELD_ROWS:
                self.flush()
        return int(added.sum()), int(revised.sum())

    def flush(self) -> None:
        while self._changed:
            name, table = self._changed.popitem()
            with self.draft.writing(self.store.kind.name, name) as file:
                write_partition(file, self.store.kind, table)

    def _current(self, name: str) -> pa.Table | None:
        if name in self._changed:
            return self._changed[name]
        path = self.draft.current(self.store.kind.name, name)
        return read_partition(path) if path else None


def _dated(table: pa.Table, dates: Instants) -> pa.Table:
    return table.set_column(table.column_names.index("available_at"), "available_at", pa.array(timestamps(dates)))


def _nearby(kind: InputKind, stored: pa.Table, new: pa.Table) -> pa.Table:
    """The stored rows that the new ones could repeat or revise. Most often there are none."""
    span = pc.min_max(new[kind.time])
    near = pc.and_(pc.greater_equal(stored[kind.time], span["min"]), pc.less_equal(stored[kind.time], span["max"]))
    for name in kind.ids[:1]:
        near = pc.and_(near, pc.is_in(stored[name], pc.unique(new[name]).cast(pa.string())))
    return stored.filter(near)


def _by_partition(kind: InputKind, rows: pd.DataFrame) -> Iterator[tuple[str, NDArray[np.intp]]]:
    """An interval goes into every file that it touches, so that each file can be read alone."""
    unit = f"datetime64[{kind.partition}]"
    start = instants(rows[kind.time])
    last_moment = instants(rows.end) - 1 if kind.is_series else start
    first, last = (times.view("datetime64[us]").astype(unit).astype(np.int64) for times in (start, last_moment))
    count = last - first + 1
    row = np.repeat(np.arange(len(rows)), count)
    period = np.arange(len(row)) + (last + 1 - np.cumsum(count))[row]
    for number, members in sorted(pd.Series(row).groupby(period).indices.items()):
        yield f"{np.int64(number).astype(unit)}.parquet", row[members]


def _compare(store: InputStore, old: pa.Table, new: pa.Table, source: str) -> tuple[Instants, NDArray, NDArray]:
    """The `available_at` to store for the new rows, which of them to keep, and which revise a stored row.

    A row is dropped if it repeats the stored value, or what its own source said before: a file that has grown must
    not undo another file's correction.
    """
    kind, both = store.kind, pa.concat_tables([old, new], promote_options="default").combine_chunks()
    start, end, stated, known = store.times(both)
    ids = [both[name].cast(pa.float64() if name == "quantile" else pa.string()).to_pandas() for name in kind.ids]
    key = _number_alike(*ids, start)
    version = _number_alike(key, known)
    columns = [end.astype(float), *(both[name].to_numpy() for name in kind.values_in(new.column_names))]
    columns += [pd.factorize(both[name].to_pandas())[0].astype(float) for name in kind.details]

    stored, fresh = np.argsort(known[: len(old)], kind="stable"), slice(len(old), None)
    own = stored[pc.equal(old["source"], source).to_numpy()[stored]]
    undated = stated[fresh] == UNSTATED

    def repeats(earlier: NDArray, groups: NDArray) -> NDArray:
        same = np.ones(len(new), bool)
        for values in columns:
            last, given = np.full(len(both), np.nan), earlier[~np.isnan(values[earlier])]
            last[groups[given]] = values[given]
            same &= (last[groups[fresh]] == values[fresh]) | np.isnan(values[fresh])
        return same

    said = np.where(undated, repeats(stored, key) | repeats(own, key), repeats(stored, version) | repeats(own, version))
    # A correction with no date of its own must not rank below the value that it corrects.
    latest = np.full(len(both), UNSTATED)
    latest[key[stored]] = known[stored]
    latest = latest[key[fresh]]
    return np.where(undated & (latest > known[fresh]), latest, stated[fresh]), ~said, latest != UNSTATED


def _number_alike(*columns: pd.Series | NDArray) -> NDArray:
    """A number for each row, below the count of rows, that is the same where all columns are."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        numbers = pd.factorize(numbers * len(numbers) + pd.factorize(column)[0])[0]
    return numbers


def _to_arrow(rows: pd.DataFrame, source: str, revision: int) -> pa.Table:
    columns = {}
    for name, column in rows.items():
        is_text = isinstance(column.dtype, pd.CategoricalDtype)
        columns[name] = pa.array(column.cat.remove_unused_categories()).cast(_TEXT) if is_text else pa.array(column)
    columns["revision"] = pa.repeat(revision, len(rows))
    columns["source"] = pa.DictionaryArray.from_arrays(np.zeros(len(rows), np.int32), [source])
    return pa.table(columns)
