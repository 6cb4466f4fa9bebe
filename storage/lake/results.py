"""Result tables: one Parquet file for each table, mode, strategy and day."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import date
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
from storage.lake.atomic import replacing, sync_folder
from storage.lake.journal import STAGED, commit
from storage.lake.layout import ARRAYS, INPUTS, SCRATCH, damaged, mark_format, path_part
from storage.lake.permit import permitted
from storage.lake.schema import to_arrow, widen, write_parquet

MODES = ("backfill", "live")
BATCH_ROWS = 500_000
# Readers take a folder's schema from the file that sorts first. This one has no rows and every column.
_COLUMNS_FILE = "0-columns.parquet"
_SLICES = "????-??-??.parquet"
_PARSED, _SMALL_BYTES = Cache(32 << 20), 4 << 20


@dataclass(frozen=True)
class Lake:
    """Any number of processes may write at once. Where a filter is None, it keeps everything."""

    root: Path
    staged: dict[Path, Path | None] | None = field(default=None, compare=False)
    """In a transaction: the changes so far."""

    @contextmanager
    def transaction(self) -> Iterator["Lake"]:
        """A lake whose writes and deletions all take effect when the block ends well. Its reads do not see them."""
        staged: dict[Path, Path | None] = {}
        yield Lake(self.root, staged)
        commit(self.root, staged)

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
        labels = {"delivery_day": day, "mode": mode} | ({} if strategy is None else {"strategy": strategy})
        parts = (to_arrow(part, labels) for part in ([frame] if isinstance(frame, pd.DataFrame) else frame))
        first = next(parts)
        path = self._folder(table, mode, strategy) / f"{day:%Y-%m-%d}.parquet"
        mark_format(self.root)
        self._admit(table, first.schema)
        with self._replacing(path) as file:
            write_parquet(file, first, parts)

    def read(
        self,
        table: str,
        first: date | None = None,
        last: date | None = None,
        mode: str | None = None,
        strategy: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """The rows of the days from `first` to `last`, by day. A table never written has no columns either."""
        paths = self._slices(table, first, last, mode, strategy)
        schema = self._schema(table)
        if schema is None:
            return pd.DataFrame(columns=columns)
        try:
            rows = ds.dataset([str(path) for path in paths], schema=schema, format="parquet").to_table(columns=columns)
        except pa.ArrowInvalid as error:
            raise damaged(self._table(table), error) from None
        return rows.to_pandas()

    def batches(
        self, table: str, first: date, last: date, mode: str, strategy: str, columns: Sequence[str] | None = None
    ) -> Iterator[pd.DataFrame]:
        """The rows of `read`, about `BATCH_ROWS` at a time."""
        paths, schema = self._slices(table, first, last, mode, strategy), self._schema(table)
        held: list[pa.RecordBatch] = []
        try:
            for path in paths:
                for batch in ds.dataset(path, schema=schema).to_batches(columns=columns, batch_readahead=1):
                    held.append(batch)
                    if sum(map(len, held)) >= BATCH_ROWS:
                        yield pa.Table.from_batches(held).to_pandas()
                        held = []
        except pa.ArrowInvalid as error:
            raise damaged(self._table(table), error) from None
        if held:
            yield pa.Table.from_batches(held).to_pandas()

    def days(self, table: str, mode: str | None = None, strategy: str | None = None) -> list[date]:
        return sorted({date.fromisoformat(path.stem) for path in self._slices(table, None, None, mode, strategy)})

    def strategies(self, table: str, mode: str | None = None) -> list[str]:
        """The strategies that have rows in a table."""
        schema = self._schema(table)
        if schema is None or "strategy" not in schema.names:
            return []
        names: dict[Path, str] = {}
        for path in self._slices(table, None, None, mode, None):
            if path.parent not in names:
                found = pq.read_table(path, columns=["strategy"], schema=schema)["strategy"].drop_null()
                names |= {path.parent: found[0].as_py()} if len(found) else {}
        return sorted(set(names.values()))

    def tables(self) -> list[str]:
        return sorted(path.parent.name for path in self.root.glob(f"*/{_COLUMNS_FILE}"))

    def delete(self, table: str, *, day: date, mode: str, strategy: str | None = None) -> None:
        """Remove the slice that `write` would replace, if it is there."""
        self._remove(self._folder(table, mode, strategy) / f"{day:%Y-%m-%d}.parquet")

    def files(self, table: str, day: date, mode: str) -> list[Path]:
        return self._slices(table, day, day, mode, None)

    def write_arrays(self, name: Sequence[object], arrays: Mapping[str, Any]) -> None:
        """Keep working state under a name of several parts. Arrays of Python objects are refused."""
        mark_format(self.root)
        with self._replacing(self._arrays(name)) as file:
            large.save(file, arrays)

    def read_arrays(
        self, name: Sequence[object], without: tuple[str, ...] = (), by_rows: tuple[str, ...] = ()
    ) -> dict[str, np.ndarray] | None:
        """Arrays whose labels begin with one of `without` are not read. Those of `by_rows` stay on disk if large."""
        path = self._arrays(name)

        def load() -> dict[str, np.ndarray]:
            with path.open("rb") as file:
                return large.load(file, without, by_rows)

        try:
            if not (key := signature(path)) or key[2] > min(_SMALL_BYTES, large.LARGE_BYTES):
                return load()
            parsed = _PARSED.get((*key, without), load, lambda _: key[2])
            return {label: array.copy("K") for label, array in parsed.items()}
        except FileNotFoundError:
            return None
        except (BadZipFile, ValueError, EOFError) as error:
            raise damaged(path, error) from None

    def room(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """An array to fill and to read by rows, which is on disk if it is large."""
        return large.room(self.root / SCRATCH, shape, dtype)

    def delete_arrays(self, name: Sequence[object]) -> None:
        self._remove(self._arrays(name))

    def _replacing(self, path: Path) -> AbstractContextManager[BinaryIO]:
        if self.staged is not None:
            self.staged[path] = waiting = self.root / SCRATCH / f"{uuid.uuid4().hex}{STAGED}"
        return replacing(path if self.staged is None else waiting, self.root / SCRATCH)

    def _remove(self, path: Path) -> None:
        if self.staged is not None:
            self.staged[path] = None
        elif path.exists():
            with permitted():
                path.unlink(missing_ok=True)
            sync_folder(path.parent)

    def _arrays(self, name: Sequence[object]) -> Path:
        *folders, last = (path_part(str(part)) for part in name)
        return self.root.joinpath(ARRAYS, *folders, f"{last}.npz")

    def _table(self, table: str) -> Path:
        return self.root / (f"{INPUTS}+" if table == INPUTS else path_part(table))

    def _folder(self, table: str, mode: str, strategy: str | None) -> Path:
        if mode not in MODES:
            raise ValueError(f"mode is {mode!r}, not one of {MODES}")
        folder = self._table(table) / mode
        return folder if strategy is None else folder / path_part(strategy)

    def _slices(
        self, table: str, first: date | None, last: date | None, mode: str | None, strategy: str | None
    ) -> list[Path]:
        folders = [self._folder(table, each, strategy) for each in (MODES if mode is None else (mode,))]
        if strategy is None:
            folders += [inner for folder in folders for inner in folder.glob("*/")]
        if first is not None and first == last:
            return sorted(path for folder in folders if (path := folder / f"{first:%Y-%m-%d}.parquet").exists())
        low, high = (first or date.min).isoformat()[:10], (last or date.max).isoformat()[:10]
        paths = (path for folder in folders for path in folder.glob(_SLICES) if low <= path.stem <= high)
        return sorted(paths, key=lambda path: (path.name, str(path)))

    def _schema(self, table: str) -> pa.Schema | None:
        path = self._table(table) / _COLUMNS_FILE

        def load() -> pa.Schema:
            with path.open("rb") as file:
                return pq.read_schema(file)

        try:
            if not (key := signature(path)):
                return None
            return _PARSED.get(key, load, lambda _: key[2])
        except FileNotFoundError:
            return None
        except pa.ArrowInvalid as error:
            raise damaged(path, error) from None

    def _admit(self, table: str, schema: pa.Schema) -> None:
        """Widen the table's schema to take a slice."""
        known = self._schema(table)
        if known is not None and (known == schema or widen(known, schema) == known):
            return
        with FileLock(self.root / SCRATCH / "columns.lock"):
            known = self._schema(table)
            with replacing(self._table(table) / _COLUMNS_FILE, self.root / SCRATCH) as file:
                pq.write_table((schema if known is None else widen(known, schema)).empty_table(), file)
