"""Result tables and working arrays.

A table is a folder of slices. A slice is one Parquet file, lake/TABLE/MODE/[STRATEGY/]YYYY-MM-DD.parquet, and is always
replaced whole. Each column has the same type in every slice, whatever values one slice happens to hold.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import date
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from filelock import FileLock

from storage.cache import Cache, signature
from storage.lake import large
from storage.lake.commit import Moves, ResultTransaction, atomic_delete, atomic_write, mark_format
from storage.lake.layout import ARRAYS, INPUTS, SCRATCH, damaged_file_error, path_part

MODES = ("backfill", "live")
BATCH_ROWS = 500_000

# Parquet readers take a folder's schema from the file that sorts first. This one has no rows and every column.
_SCHEMA_FILE = "0-columns.parquet"
_SLICE_PATTERN = "????-??-??.parquet"

_PARSED_FILES = Cache(32 << 20)
_MAX_CACHED_FILE_BYTES = 4 << 20

_TIMESTAMP = pa.timestamp("us", "UTC")
_UNIT_SUFFIXES = ("_kwh", "_kw", "_mwh", "_mw", "_eur")
_COLUMN_TYPES = {
    **dict.fromkeys(("start", "end", "time", "available_at", "made_at"), _TIMESTAMP),
    **dict.fromkeys(("device_id", "home_id", "series", "model", "notes", "fallback", "terms"), pa.string()),
    **dict.fromkeys(("quantile", "value", "gap"), pa.float64()),
    **dict.fromkeys(("is_default", "estimated", "shadow", "rehearsal"), pa.bool_()),
}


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
        transaction.commit()

    def write(
        self,
        table: str,
        frame: pd.DataFrame | Iterator[pd.DataFrame],
        *,
        day: date,
        mode: str,
        strategy: str | None = None,
    ) -> None:
        """Replace one slice, adding the columns that name it. It may come in parts. A frame's index is not stored."""
        labels: dict[str, object] = {"delivery_day": day, "mode": mode}
        if strategy is not None:
            labels["strategy"] = strategy
        frames = [frame] if isinstance(frame, pd.DataFrame) else frame
        parts = (_to_arrow(part, labels) for part in frames)
        first_part = next(parts)
        path = self._slice_path(table, day, mode, strategy)
        mark_format(self.root)
        self._widen_schema(table, first_part.schema)
        with self._open_for_writing(path) as file:
            _write_parquet(file, first_part, parts)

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
        paths = self._slices(table, first, last, mode, strategy)
        schema = self._schema(table)
        if schema is None:
            return pd.DataFrame(columns=columns)
        try:
            rows = ds.dataset([str(path) for path in paths], schema=schema, format="parquet").to_table(columns=columns)
        except pa.ArrowInvalid as error:
            raise damaged_file_error(self._table_folder(table), error) from None
        return rows.to_pandas()

    def batches(
        self, table: str, first: date, last: date, mode: str, strategy: str, columns: Sequence[str] | None = None
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows that `read` would return, about `BATCH_ROWS` at a time."""
        paths = self._slices(table, first, last, mode, strategy)
        schema = self._schema(table)
        buffered: list[pa.RecordBatch] = []
        try:
            for path in paths:
                for batch in ds.dataset(path, schema=schema).to_batches(columns=columns, batch_readahead=1):
                    buffered.append(batch)
                    if sum(map(len, buffered)) >= BATCH_ROWS:
                        yield pa.Table.from_batches(buffered).to_pandas()
                        buffered = []
        except pa.ArrowInvalid as error:
            raise damaged_file_error(self._table_folder(table), error) from None
        if buffered:
            yield pa.Table.from_batches(buffered).to_pandas()

    def days(self, table: str, mode: str | None = None, strategy: str | None = None) -> list[date]:
        """Return the delivery days that have a slice, in order."""
        paths = self._slices(table, mode=mode, strategy=strategy)
        return sorted({date.fromisoformat(path.stem) for path in paths})

    def strategies(self, table: str, mode: str | None = None) -> list[str]:
        """Return the strategies that have rows in a table."""
        schema = self._schema(table)
        if schema is None or "strategy" not in schema.names:
            return []
        # A folder's name may be a hash, so the strategy's name is read from the first slice that has rows.
        name_by_folder: dict[Path, str] = {}
        for path in self._slices(table, mode=mode):
            if path.parent in name_by_folder:
                continue
            names = pq.read_table(path, columns=["strategy"], schema=schema)["strategy"].drop_null()
            if len(names):
                name_by_folder[path.parent] = names[0].as_py()
        return sorted(set(name_by_folder.values()))

    def tables(self) -> list[str]:
        return sorted(path.parent.name for path in self.root.glob(f"*/{_SCHEMA_FILE}"))

    def delete(self, table: str, *, day: date, mode: str, strategy: str | None = None) -> None:
        """Remove the slice that `write` would replace, if it is there."""
        self._delete_file(self._slice_path(table, day, mode, strategy))

    def files(self, table: str, day: date, mode: str) -> list[Path]:
        """Return the paths of one day's slices, of all strategies."""
        return self._slices(table, first=day, last=day, mode=mode)

    def write_arrays(self, name: Sequence[object], arrays: Mapping[str, Any]) -> None:
        """Store working state under a name of several parts. Arrays of Python objects are refused."""
        mark_format(self.root)
        with self._open_for_writing(self._arrays_path(name)) as file:
            large.save_npz(file, arrays)

    def read_arrays(
        self, name: Sequence[object], without: tuple[str, ...] = (), by_rows: tuple[str, ...] = ()
    ) -> dict[str, np.ndarray] | None:
        """Return the arrays stored under a name, or None.

        Arrays whose labels begin with one of `without` are not read. Those of `by_rows` stay on disk if they are large.
        """
        path = self._arrays_path(name)

        def load() -> dict[str, np.ndarray]:
            with path.open("rb") as file:
                return large.load_npz(file, without, by_rows)

        try:
            version = signature(path)
            if version is None or version.size_bytes > min(_MAX_CACHED_FILE_BYTES, large.LARGE_BYTES):
                return load()
            cached = _PARSED_FILES.get((version, without), load, lambda _: version.size_bytes)
            return {label: array.copy("K") for label, array in cached.items()}
        except FileNotFoundError:
            return None
        except (BadZipFile, ValueError, EOFError) as error:
            raise damaged_file_error(path, error) from None

    def room(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """Allocate a scratch array to fill and to read by rows. It is on disk if it is large."""
        return large.allocate(self.root / SCRATCH, shape, dtype)

    def delete_arrays(self, name: Sequence[object]) -> None:
        self._delete_file(self._arrays_path(name))

    def _open_for_writing(self, path: Path) -> AbstractContextManager[BinaryIO]:
        if self.staged is None:
            return atomic_write(path, self.root / SCRATCH)
        return ResultTransaction(self.root, self.staged).write(path)

    def _delete_file(self, path: Path) -> None:
        if self.staged is None:
            atomic_delete(path)
        else:
            ResultTransaction(self.root, self.staged).delete(path)

    def _arrays_path(self, name: Sequence[object]) -> Path:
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

    def _slice_path(self, table: str, day: date, mode: str, strategy: str | None) -> Path:
        return self._slice_folder(table, mode, strategy) / f"{day:%Y-%m-%d}.parquet"

    def _slices(
        self,
        table: str,
        first: date | None = None,
        last: date | None = None,
        mode: str | None = None,
        strategy: str | None = None,
    ) -> list[Path]:
        """Return the paths of the slices that pass the filters, by day."""
        modes = MODES if mode is None else (mode,)
        folders = [self._slice_folder(table, each, strategy) for each in modes]
        if strategy is None:
            folders += [strategy_folder for folder in folders for strategy_folder in folder.glob("*/")]
        if first is not None and first == last:  # One day is found without listing the folders' files.
            candidates = (folder / f"{first:%Y-%m-%d}.parquet" for folder in folders)
            return sorted(path for path in candidates if path.exists())
        first_stem = (first or date.min).isoformat()[:10]
        last_stem = (last or date.max).isoformat()[:10]
        paths = (path for folder in folders for path in folder.glob(_SLICE_PATTERN))
        wanted = (path for path in paths if first_stem <= path.stem <= last_stem)
        return sorted(wanted, key=lambda path: (path.name, str(path)))

    def _schema(self, table: str) -> pa.Schema | None:
        path = self._table_folder(table) / _SCHEMA_FILE

        def load() -> pa.Schema:
            with path.open("rb") as file:
                return pq.read_schema(file)

        try:
            version = signature(path)
            if version is None:
                return None
            return _PARSED_FILES.get(version, load, lambda _: version.size_bytes)
        except FileNotFoundError:
            return None
        except pa.ArrowInvalid as error:
            raise damaged_file_error(path, error) from None

    def _widen_schema(self, table: str, slice_schema: pa.Schema) -> None:
        """Add a slice's columns to the table's schema file, if it lacks any."""
        stored = self._schema(table)
        if stored is not None and (stored == slice_schema or _unify(stored, slice_schema) == stored):
            return
        with FileLock(self.root / SCRATCH / "columns.lock"):
            stored = self._schema(table)  # Another process may have widened it meanwhile.
            schema = slice_schema if stored is None else _unify(stored, slice_schema)
            with atomic_write(self._table_folder(table) / _SCHEMA_FILE, self.root / SCRATCH) as file:
                pq.write_table(schema.empty_table(), file)


def _unify(schema: pa.Schema, other: pa.Schema) -> pa.Schema:
    return pa.unify_schemas([schema, other], promote_options="permissive")


def _write_parquet(file: BinaryIO, first_part: pa.Table, other_parts: Iterable[pa.Table]) -> None:
    # Measured numbers hardly repeat, so they get no dictionary.
    dictionary_columns = [column.name for column in first_part.schema if column.type != pa.float64()]
    with pq.ParquetWriter(file, first_part.schema, compression="zstd", use_dictionary=dictionary_columns) as writer:
        for part in chain([first_part], other_parts):
            writer.write_table(part)


def _to_arrow(frame: pd.DataFrame, labels: Mapping[str, object]) -> pa.Table:
    """Convert a frame's columns, without its index, and append a constant column for each label."""
    columns = {str(name): _column_to_arrow(str(name), column) for name, column in frame.items() if name not in labels}
    constants = {name: pa.repeat(label, len(frame)) for name, label in labels.items()}
    return pa.table(columns | constants)


def _column_to_arrow(name: str, column: pd.Series) -> pa.Array:
    """Convert a column to the type that its name implies, or else to the widest type of its kind.

    A column with an unknown name and no values gets the null type, which a later slice can widen.
    """
    values = pa.array(column.to_numpy() if column.dtype == float else column, from_pandas=True)
    implied_type = _COLUMN_TYPES.get(name, pa.float64() if name.endswith(_UNIT_SUFFIXES) else None)
    if values.null_count == len(values):
        return pa.nulls(len(values), implied_type or pa.null())
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_timestamp(values.type):
        if values.type.tz is None:
            raise ValueError(f"column {name} has times without a zone")
        return values.cast(_TIMESTAMP, safe=False)
    stored_type = implied_type or _widest_type(values.type)
    return values if values.type == stored_type else values.cast(stored_type)


def _widest_type(data_type: pa.DataType) -> pa.DataType:
    if pa.types.is_floating(data_type):
        return pa.float64()
    if pa.types.is_integer(data_type):
        return pa.int64()
    return pa.string() if pa.types.is_large_string(data_type) else data_type
