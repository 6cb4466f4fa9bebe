"""Keeps a kind's index up to date with the rows and the files that one ingest adds."""

import hashlib
import time

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from storage.input_kinds import LONGEST_ROW_DAYS, InputKind
from storage.inputs.index import INDEX_FILE, Change, FileSummary, InputIndex, file_checksum, stored_index
from storage.inputs.instants import DAY
from storage.inputs.store import InputStore, period_of_file, read_partition
from storage.lake.commit import InputTransaction


class IndexWriter:
    """Collects the changes to one kind's index, and stages them with `save`."""

    def __init__(self, store: InputStore) -> None:
        self._store = store
        self._before = store.index()
        self.files = dict(self._before.files)
        self._known_by: dict[tuple[int, int], int] = {}
        """For each span of UTC days that was touched, the instant by which its new rows are available."""

    def add_rows(self, rows: pa.Table) -> None:
        """Record the days that new rows touch, and those of the stored rows that they may replace."""
        kind = self._store.kind
        times = self._store.times(rows)
        first = times.start
        end = np.maximum(times.end, first + 1)
        if kind.end and (not kind.is_series or kind.adds_up):
            self._touch_replaced(int(first.min()), int(end.max()), int(times.available.max()))
        first_day = first // DAY
        end_day = -(-end // DAY)
        is_one_span = first_day.min() == first_day.max() and end_day.min() == end_day.max()
        if is_one_span:
            self._touch(int(first_day[0]), int(end_day[0]), int(times.available.max()))
            return
        for (begins, ends), known_by in pd.Series(times.available).groupby([first_day, end_day]).max().items():
            self._touch(int(begins), int(ends), int(known_by))

    def add_file(self, name: str, rows: pa.Table, size_bytes: int) -> None:
        """Record a partition's new version. One that had lost rows is whole again once it has them all."""
        before = self.files.get(name)
        if before and before.has_lost_rows and not _has_all(self._store.kind, rows, before):
            self.files[name] = before._replace(size_bytes=size_bytes)
        else:
            self.files[name] = summarize(self._store.kind, rows, size_bytes)

    def add_loss(self, name: str) -> None:
        """Record that a partition's rows are gone, until they are added again."""
        self.files[name] = self.files.get(name, FileSummary(0))._replace(has_lost_rows=True)
        if period := period_of_file(name):
            self._touch(period[0] // DAY, period[1] // DAY, known_by=0)

    def accept_losses(self) -> None:
        """Take the partitions that have lost rows for whole, so that their days are settled on what is left."""
        for name in self._before.incomplete_files:
            self.add_loss(name)
            path = self._store.folder / name
            self.files[name] = summarize(self._store.kind, read_partition(path), path.stat().st_size)

    def save(self, transaction: InputTransaction) -> None:
        for name, summary in self.files.items():
            if summary is not self._before.files.get(name) and (
                path := transaction.current(self._store.kind.name, name)
            ):
                self.files[name] = summary._replace(checksum=file_checksum(path))
        changes = dict(self._before.changes)
        number = max(time.time_ns(), self._before.last_number + 1)
        for span, known_by in self._known_by.items():
            earlier = changes.get(span, Change(0, known_by))
            changes[span] = Change(number, max(known_by, earlier.known_by))
        if stored_index(self._store.folder) is None:
            transaction.set_aside(self._store.kind.name, INDEX_FILE)
        with transaction.writing(self._store.kind.name, INDEX_FILE) as file:
            file.write(InputIndex(changes, self.files).to_bytes())

    def _touch(self, first_day: int, end_day: int, known_by: int) -> None:
        self._known_by[first_day, end_day] = max(known_by, self._known_by.get((first_day, end_day), known_by))

    def _touch_replaced(self, first: int, end: int, known_by: int) -> None:
        """Record the days of the stored events that overlap [first, end), since a new event replaces one whole."""
        look_back = 0 if self._store.kind.is_restriction else LONGEST_ROW_DAYS * DAY
        for partition in self._store.partitions(first - look_back, end):
            stored = self._store.rows(partition)
            overlaps = (stored.start < end) & (stored.end > first)
            days = zip(
                (stored.start[overlaps] // DAY).tolist(), (-(-stored.end[overlaps] // DAY)).tolist(), strict=True
            )
            for first_day, end_day in set(days):
                if end_day - first_day > 1:  # One within a single day shares that day with whatever replaces it.
                    self._touch(first_day, end_day, known_by)


def summarize(kind: InputKind, rows: pa.Table, size_bytes: int) -> FileSummary:
    if not len(rows):
        return FileSummary(size_bytes)
    keys = _record_keys(kind, rows)
    records = len(pd.unique(keys))
    last_start = int(_starts(kind, rows).max())
    return FileSummary(
        size_bytes, records, last_start, _current_digest(kind, rows, keys) if records < len(rows) else ""
    )


def _has_all(kind: InputKind, rows: pa.Table, former: FileSummary) -> bool:
    """Return whether a partition holds what it did before it was damaged, as far as a summary can tell."""
    if not former.records:
        return len(rows) > 0
    rows = rows.filter(_starts(kind, rows) <= former.last_start)
    if not len(rows):
        return False
    keys = _record_keys(kind, rows)
    records = len(pd.unique(keys))
    if records == former.records and former.digest:
        return _current_digest(kind, rows, keys) == former.digest
    return records >= former.records


def _starts(kind: InputKind, rows: pa.Table) -> NDArray:
    return np.asarray(rows[kind.time].cast(pa.int64()).to_numpy())


def _record_keys(kind: InputKind, rows: pa.Table) -> NDArray:
    """Return a number for each row that it shares with its revisions."""
    keys, _ = pd.factorize(_starts(kind, rows))
    for name in kind.ids:
        encoded = rows[name].combine_chunks().dictionary_encode()
        keys = keys * len(encoded.dictionary) + encoded.indices.to_numpy()
    return np.asarray(keys)


def _current_digest(kind: InputKind, rows: pa.Table, keys: NDArray) -> str:
    """Return a digest of the last value that each record was given, whatever the order of the records."""
    state = hashlib.sha256()
    for name in sorted(kind.values_in(rows.column_names)):
        values = pd.Series(rows[name].to_numpy()).groupby(keys, sort=False).last().dropna()
        state.update(np.sort(values.to_numpy(float)).tobytes())
    return state.hexdigest()[:16]
