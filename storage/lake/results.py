"""Result tables and working arrays.

A table is a folder of slices. A slice is one Parquet file, lake/TABLE/MODE/[STRATEGY/]YYYY-MM-DD.parquet, and is always
replaced whole. Each column has the same type in every slice, whatever values one slice happens to hold. The slices
of old live days are in `archives`. A damaged file is noted, and read as one that is absent.
"""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import chain, groupby
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from filelock import FileLock

from storage.cache import Cache, signature
from storage.errors import DamagedFileError
from storage.lake import archives, large
from storage.lake.commit import Moves, ResultTransaction, atomic_delete, atomic_write, between_commits, mark_format
from storage.lake.damage import decoding, note_damage, set_aside, was_damaged
from storage.lake.layout import ARRAYS, INPUTS, SCRATCH, path_part
from storage.lake.parquet import IndexedFile, read_conformed, read_schema, unify, writer_for

MODES = ("backfill", "live")
BATCH_ROWS = 500_000

Rows: TypeAlias = pd.DataFrame | Mapping[str, Any]
"""A frame, or columns of equal length by name: lists, or arrays of NumPy or Arrow. Those are quicker to write."""

# Parquet readers take a folder's schema from the file that sorts first. This one has no rows and every column.
SCHEMA_FILE = "0-columns.parquet"
_SLICE_FORMAT = ds.ParquetFileFormat(page_checksum_verification=True)

_PARSED_FILES = Cache(32 << 20)
_READ_PERIODS = Cache(32 << 20)
_MAX_CACHED_FILE_BYTES = 4 << 20

_TIMESTAMP = pa.timestamp("us", "UTC")
_UNIT_SUFFIXES = ("_kwh", "_kw", "_mwh", "_mw", "_eur")
_COLUMN_TYPES = {
    **dict.fromkeys(("start", "end", "time", "available_at", "made_at"), _TIMESTAMP),
    **dict.fromkeys(("device_id", "home_id", "series", "model", "notes", "fallback", "terms"), pa.string()),
    **dict.fromkeys(("quantile", "value", "gap"), pa.float64()),
    **dict.fromkeys(("is_default", "estimated", "shadow", "rehearsal"), pa.bool_()),
}


class _Slice(NamedTuple):
    path: Path
    """Its own file, which does not exist if it is archived."""
    is_archived: bool

    @property
    def file(self) -> Path:
        return archives.archive_for(self.path) if self.is_archived else self.path


@dataclass(frozen=True)
class Lake:
    """Reads and writes results. Any number of processes may write at once. A filter that is None keeps everything."""

    root: Path
    staged: Moves | None = field(default=None, compare=False)
    """The changes so far, in a transaction. None outside one."""

    @contextmanager
    def transaction(self) -> Iterator["Lake"]:
        """Yield a lake whose writes and deletions all take effect when the block ends without an error.

        Its own reads do not see them.
        """
        transaction = ResultTransaction(self.root, moves={})
        yield Lake(self.root, transaction.moves)
        with between_commits(self.root):
            _redirect_to_archives(transaction)
            transaction.commit()

    def write(
        self,
        table: str,
        frame: Rows | Iterator[Rows],
        *,
        day: date,
        mode: str,
        strategy: str | None = None,
    ) -> None:
        """Replace one slice, adding the columns that name it. It may come in parts. A frame's index is not stored."""
        labels: dict[str, object] = {"delivery_day": day, "mode": mode}
        if strategy is not None:
            labels["strategy"] = strategy
        frames = [frame] if isinstance(frame, pd.DataFrame | Mapping) else frame
        parts = (_to_arrow(part, labels) for part in frames)
        first_part = next(parts)
        path = self.slice_path(table, day, mode, strategy)
        mark_format(self.root)
        self._widen_schema(table, first_part.schema)
        with self._open_for_writing(path) as file, writer_for(file, first_part.schema) as writer:
            for part in chain([first_part], parts):
                writer.write_table(part)

    def read(
        self,
        table: str,
        first: date | None = None,
        last: date | None = None,
        mode: str | None = None,
        strategy: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Return the rows of the days from `first` to `last`, by day. A table never written has no columns either."""
        schema = self._schema(table)
        if schema is None:
            return pd.DataFrame(columns=columns)
        wanted = schema if columns is None else pa.schema([schema.field(name) for name in columns])
        parts = []
        for is_archived, group in groupby(
            self._slices(table, first, last, mode, strategy), lambda each: each.is_archived
        ):
            parts += _read_slices([each.path for each in group], is_archived, wanted)
        return pa.concat_tables(parts or [wanted.empty_table()]).to_pandas()

    def read_of(
        self, table: str, day: date, mode: str, strategy: str, columns: Sequence[str], ids: pd.Index
    ) -> pd.DataFrame:
        """Return a slice's rows of some homes or devices, in bounded memory. `ids` is named after their column."""
        id_column = str(ids.name)
        path = self.slice_path(table, day, mode, strategy)
        # If the file is archived, missing or damaged, `read` knows what to do.
        with suppress(DamagedFileError), IndexedFile.open(path, id_column) as file:
            return file.rows(ids, columns).to_pandas()
        rows = self.read(table, day, day, mode, strategy, columns)
        return rows[ids.get_indexer(rows[id_column]) >= 0]

    def batches(
        self, table: str, first: date, last: date, mode: str, strategy: str, columns: Sequence[str] | None = None
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows that `read` would return, about `BATCH_ROWS` at a time."""
        schema = self._schema(table)
        if schema is None:
            return
        wanted = schema if columns is None else pa.schema([schema.field(name) for name in columns])
        buffered: list[pa.RecordBatch] = []
        for each in self._slices(table, first, last, mode, strategy):
            for batch in _slice_batches(each, wanted):
                buffered.append(batch)
                if sum(map(len, buffered)) >= BATCH_ROWS:
                    yield pa.Table.from_batches(buffered).to_pandas()
                    buffered = []
        if buffered:
            yield pa.Table.from_batches(buffered).to_pandas()

    def days(self, table: str, mode: str | None = None, strategy: str | None = None) -> list[date]:
        """Return the delivery days that have a slice, in order."""
        names = {name for folder in self._folders(table, mode, strategy) for name in _slice_names(folder)}
        return sorted(date.fromisoformat(name[:10]) for name in names)

    def strategies(self, table: str, mode: str | None = None) -> list[str]:
        """Return the strategies that have rows in a table."""
        schema = self._schema(table)
        if schema is None or "strategy" not in schema.names:
            return []
        # A folder's name may be a hash, so the strategy's name is read from the first slice that has rows.
        wanted = pa.schema([schema.field("strategy")])
        name_by_folder: dict[Path, str] = {}
        for each in self._slices(table, mode=mode):
            if each.path.parent in name_by_folder:
                continue
            for rows in _read_slices([each.path], each.is_archived, wanted):
                names = rows["strategy"].drop_null()
                if len(names):
                    name_by_folder[each.path.parent] = names[0].as_py()
        return sorted(set(name_by_folder.values()))

    def has_mode(self, table: str, mode: str) -> bool:
        """Return whether a table was ever written in a mode."""
        return self._slice_folder(table, mode, None).is_dir()

    def tables(self) -> list[str]:
        paths = [path for name in (SCHEMA_FILE, *MODES) for path in self.root.glob(f"[!._]*/{name}")]
        return sorted({path.parent.name for path in paths})

    def delete(self, table: str, *, day: date, mode: str, strategy: str | None = None) -> None:
        """Remove the slice that `write` would replace, if it is there."""
        self._delete_file(self.slice_path(table, day, mode, strategy))

    def files(self, table: str, day: date, mode: str) -> list[Path]:
        """Return the files that hold one day's slices, of all strategies."""
        return [each.file for each in self._slices(table, first=day, last=day, mode=mode)]

    def write_arrays(self, name: Sequence[object], arrays: Mapping[str, Any]) -> None:
        """Store working state under a name of several parts. Arrays of Python objects are refused."""
        mark_format(self.root)
        with self._open_for_writing(self.arrays_path(name)) as file:
            large.save_npz(file, arrays)

    def read_arrays(
        self, name: Sequence[object], without: tuple[str, ...] = (), by_rows: tuple[str, ...] = ()
    ) -> dict[str, np.ndarray] | None:
        """Return the arrays stored under a name, or None.

        Arrays whose labels begin with one of `without` are not read. Those of `by_rows` stay on disk if they are large.
        """
        path = self.arrays_path(name)

        def load() -> dict[str, np.ndarray]:
            with decoding(path), path.open("rb") as file:
                return large.load_npz(file, without, by_rows)

        try:
            version = signature(path)
            if version is None:
                if not archives.is_archived(path):
                    return None
                with decoding(archives.archive_for(path)):
                    return large.load_npz(archives.archived_bytes(path), without, by_rows=())
            if version.size_bytes > min(_MAX_CACHED_FILE_BYTES, large.LARGE_BYTES):
                return load()
            cached = _PARSED_FILES.get((version, without), load, lambda _: version.size_bytes)
            return {label: array.copy("K") for label, array in cached.items()}
        except DamagedFileError as error:
            if error.path == path and not path.exists():  # It was archived or deleted just now.
                return self.read_arrays(name, without, by_rows)
            note_damage(error)
            return None

    def room(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """Allocate a scratch array to fill and to read by rows. It is on disk if it is large."""
        return large.allocate(self.root / SCRATCH, shape, dtype)

    def delete_arrays(self, name: Sequence[object]) -> None:
        self._delete_file(self.arrays_path(name))

    def repair_columns(self, table: str) -> None:
        """Write a table's file of columns again from its slices, and keep a damaged one aside."""
        self._widen_schema(table, pa.schema([]))

    @contextmanager
    def _open_for_writing(self, path: Path) -> Iterator[BinaryIO]:
        if self.staged is not None:
            with ResultTransaction(self.root, self.staged).write(path) as file:
                yield file
        elif self._needs_transaction(path):
            with self.transaction() as draft, draft._open_for_writing(path) as file:
                yield file
        else:
            with atomic_write(path, self.root / SCRATCH) as file:
                yield file

    def _delete_file(self, path: Path) -> None:
        if self.staged is not None:
            ResultTransaction(self.root, self.staged).delete(path)
        elif not self._needs_transaction(path):
            atomic_delete(path)
        elif path.exists() or archives.is_archived(path):
            with self.transaction() as draft:
                draft._delete_file(path)

    def _needs_transaction(self, path: Path) -> bool:
        """Return whether a file may be in an archive by the time it is changed, or must first be set aside."""
        return "live" in path.relative_to(self.root).parts or was_damaged(path)

    def arrays_path(self, name: Sequence[object]) -> Path:
        """Return the file that holds some arrays, unless they are archived."""
        *folders, stem = (path_part(str(part)) for part in name)
        return self.root.joinpath(ARRAYS, *folders, f"{stem}.npz")

    def _table_folder(self, table: str) -> Path:
        # A table named "inputs" must not share the inputs' folder.
        return self.root / (f"{INPUTS}+" if table == INPUTS else path_part(table))

    def _slice_folder(self, table: str, mode: str, strategy: str | None) -> Path:
        if mode not in MODES:
            raise ValueError(f"mode is {mode!r}, not one of {MODES}")
        folder = self._table_folder(table) / mode
        return folder if strategy is None else folder / path_part(strategy)

    def slice_path(self, table: str, day: date, mode: str, strategy: str | None) -> Path:
        """Return the file that holds a slice, unless it is archived."""
        return self._slice_folder(table, mode, strategy) / f"{day:%Y-%m-%d}.parquet"

    def _slices(
        self,
        table: str,
        first: date | None = None,
        last: date | None = None,
        mode: str | None = None,
        strategy: str | None = None,
    ) -> list[_Slice]:
        """Return the slices that pass the filters, by day."""
        folders = self._folders(table, mode, strategy)
        if first is not None and first == last:  # One day is found without listing the folders' files.
            paths = sorted(folder / f"{first:%Y-%m-%d}.parquet" for folder in folders)
            candidates = (_Slice(path, is_archived=not path.exists()) for path in paths)
            return [each for each in candidates if not each.is_archived or archives.is_archived(each.path)]
        first_day = (first or date.min).isoformat()[:10]
        last_day = (last or date.max).isoformat()[:10]
        found = [
            _Slice(folder / name, is_archived)
            for folder in folders
            for name, is_archived in _slice_names(folder, first_day, last_day).items()
        ]
        return sorted(found, key=lambda each: (each.path.name, str(each.path)))

    def _folders(self, table: str, mode: str | None, strategy: str | None) -> list[Path]:
        modes = MODES if mode is None else (mode,)
        folders = [self._slice_folder(table, each, strategy) for each in modes]
        if strategy is None:
            folders += [strategy_folder for folder in folders for strategy_folder in folder.glob("*/")]
        return folders

    def _schema(self, table: str) -> pa.Schema | None:
        """Return a table's columns, or None if it was never written."""
        try:
            return self._stored_schema(table)
        except DamagedFileError as error:
            note_damage(error)
        schemas = []
        for path in dict.fromkeys(each.file for each in self._slices(table)):
            try:
                schemas.append(read_schema(path))
            except DamagedFileError as error:
                note_damage(error)
        return unify(schemas) if schemas else None

    def _stored_schema(self, table: str) -> pa.Schema | None:
        folder = self._table_folder(table)
        path = folder / SCHEMA_FILE
        version = signature(path)
        if version is not None:
            return _PARSED_FILES.get(version, lambda: read_schema(path), lambda _: version.size_bytes)
        # The file is written before any slice, so look for it again after those.
        return read_schema(path) if any((folder / mode).exists() for mode in MODES) else None

    def _widen_schema(self, table: str, slice_schema: pa.Schema) -> None:
        """Add a slice's columns to the table's schema file, if it lacks any."""
        with suppress(DamagedFileError):
            stored = self._stored_schema(table)
            if stored is not None and (stored == slice_schema or unify([stored, slice_schema]) == stored):
                return
        path = self._table_folder(table) / SCHEMA_FILE
        with FileLock(self.root / SCRATCH / "columns.lock"):
            stored = self._schema(table)  # Another process may have widened it meanwhile.
            schema = slice_schema if stored is None else unify([stored, slice_schema])
            if was_damaged(path):
                set_aside(self.root, path)
            with atomic_write(path, self.root / SCRATCH) as file:
                pq.write_table(schema.empty_table(), file)


def _slice_names(folder: Path, first_day: str = "0", last_day: str = "9999-12-31") -> dict[str, bool]:
    """Return the file names of a folder's slices between two ISO dates, and whether each is archived."""
    try:
        names = os.listdir(folder)  # noqa: PTH208 - names are enough, and much faster than Paths
    except (FileNotFoundError, NotADirectoryError):
        return {}
    found: dict[str, bool] = {}
    for name in names:
        if archives.ARCHIVE_FILE.fullmatch(name) and first_day[:7] <= name[:7] <= last_day[:7]:
            found |= dict.fromkeys(archives.archived_names(folder / name), True)
    found |= dict.fromkeys(filter(archives.DAY_FILE.fullmatch, names), False)
    return {name: is_archived for name, is_archived in found.items() if first_day <= name[:10] <= last_day}


def _read_slices(paths: list[Path], are_archived: bool, schema: pa.Schema) -> list[pa.Table]:
    """Return the rows of those slices that can be read."""
    if not are_archived and len(paths) > 1:
        with suppress(pa.ArrowException, OSError):  # One by one, the damaged file is found.
            return [_read_together(paths, schema)]
    tables = []
    for path in paths:
        try:
            tables.append(archives.archived_rows(path, schema) if are_archived else _read_own_file(path, schema))
        except DamagedFileError as error:
            if are_archived or path.exists():
                note_damage(error)
            elif archives.is_archived(path):  # It was archived just now.
                tables += _read_slices([path], True, schema)
    return tables


def _read_together(paths: list[Path], schema: pa.Schema) -> pa.Table:
    """Read several slices at once. Small ones are cached, since a comparison reads the same period several times."""
    dataset = _dataset(paths, schema)
    versions = tuple(map(signature, paths))
    if None in versions or sum(version.size_bytes for version in versions if version) > _MAX_CACHED_FILE_BYTES:
        return dataset.to_table()
    return _READ_PERIODS.get((versions, schema), dataset.to_table, lambda rows: rows.nbytes)


def _read_own_file(path: Path, schema: pa.Schema) -> pa.Table:
    try:
        return read_conformed(path, schema)
    except DamagedFileError:
        read_schema(path)  # If this fails too, its message is the shorter one.
        raise


def _slice_batches(each: _Slice, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    if each.is_archived or not each.path.exists():
        for rows in _read_slices([each.path], each.is_archived, schema):
            yield from rows.to_batches(BATCH_ROWS)
        return
    try:
        with decoding(each.path):
            yield from _dataset([each.path], schema).to_batches(batch_readahead=1)
    except DamagedFileError as error:
        note_damage(error)


def _dataset(paths: list[Path], schema: pa.Schema) -> ds.Dataset:
    return ds.dataset([str(path) for path in paths], schema=schema, format=_SLICE_FORMAT)


def _redirect_to_archives(transaction: ResultTransaction) -> None:
    """Turn the changes to archived days into new versions of their archives."""
    by_archive: dict[Path, dict[str, Path | None]] = defaultdict(dict)
    for path in list(filter(archives.is_archived, transaction.moves)):
        by_archive[archives.archive_for(path)][path.name] = transaction.moves.pop(path)
    for archive, changes in by_archive.items():
        if not any(changes.values()) and archives.archived_names(archive) == changes.keys():
            transaction.delete(archive)
            continue
        with transaction.write(archive) as file:
            archives.write_archive(file, archive, changes)
        for staged in filter(None, changes.values()):
            staged.unlink()


def _to_arrow(rows: Rows, labels: Mapping[str, object]) -> pa.Table:
    """Convert the columns, without a frame's index, and append a constant column for each label."""
    columns = {str(name): _column_to_arrow(str(name), column) for name, column in rows.items() if name not in labels}
    count = len(rows) if isinstance(rows, pd.DataFrame) else len(next(iter(rows.values())))
    constants = {name: pa.repeat(label, count) for name, label in labels.items()}
    return pa.table(columns | constants)


def _column_to_arrow(name: str, column: Any) -> pa.Array:
    """Convert a column to the type that its name implies, or else to the widest type of its kind.

    A column with an unknown name and no values gets the null type, which a later slice can widen.
    """
    if isinstance(column, pd.Series) and column.dtype == float:
        column = column.to_numpy()
    values = column if isinstance(column, pa.Array) else pa.array(column, from_pandas=True)
    implied_type = _COLUMN_TYPES.get(name, pa.float64() if name.endswith(_UNIT_SUFFIXES) else None)
    if values.null_count == len(values):
        return pa.nulls(len(values), implied_type or pa.null())
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_timestamp(values.type):
        if values.type.tz is None:
            raise ValueError(f"column {name} has times without a zone")
        return values if values.type == _TIMESTAMP else values.cast(_TIMESTAMP, safe=False)
    stored_type = implied_type or _widest_type(values.type)
    return values if values.type == stored_type else values.cast(stored_type)


def _widest_type(data_type: pa.DataType) -> pa.DataType:
    if pa.types.is_floating(data_type):
        return pa.float64()
    if pa.types.is_integer(data_type):
        return pa.int64()
    return pa.string() if pa.types.is_large_string(data_type) else data_type
