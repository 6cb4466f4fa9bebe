"""Rebuilds damaged partitions, by reading again the files that were ingested into them."""

import hashlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa

from storage.cache import signature
from storage.errors import DamagedFileError, InputError
from storage.ingest.checked_rows import CheckedRows
from storage.ingest.checking import read_and_check
from storage.ingest.file_log import UNKNOWN_OPTIONS, FileLog, FileRecord
from storage.ingest.inbox import inbox_files
from storage.ingest.metering_points import PointMap, PointReadings
from storage.ingest.revising import RevisionWriter, concatenate
from storage.inputs.index import file_checksum, stored_index
from storage.inputs.instants import FOREVER, UNSTATED, UTC_TIME
from storage.inputs.store import InputStore, empty_partition, period_of_file, read_partition
from storage.lake.damage import note_damage
from storage.readers import ReadOptions

POINTS_PREFIX = "_points-"


def evidently_damaged(store: InputStore) -> list[str]:
    """Return the names of the partitions that are missing, or have another size than was written and are unreadable."""
    index = stored_index(store.folder)
    names = []
    for name, summary in index.files.items() if index else ():
        version = signature(f"{store.folder}/{name}")
        if version is None or version.size_bytes != summary.size_bytes:
            try:
                read_partition(store.folder / name, kind=store.kind)
            except DamagedFileError as error:
                note_damage(error)
                names.append(name)
    return names


def _is_as_written(store: InputStore, name: str) -> bool:
    summary = store.index().files.get(name)
    path = store.folder / name
    return summary is not None and path.is_file() and summary.checksum == file_checksum(path)


@dataclass
class Restorer:
    """Stages new versions of one kind's files."""

    writer: RevisionWriter
    logs: list[FileLog]
    """The logs of the kinds whose files may hold rows of this one."""
    point_map: PointMap
    point_readings: PointReadings
    _replayed: set[str] = field(default_factory=set)

    def restore(self, names: Collection[str]) -> None:
        """Rebuild partitions and files of metering points. Stored rows that no file gives again are kept."""
        store = self.writer.store
        transaction = self.writer.transaction
        rebuilt = _RebuildingWriter(store, transaction, only=set(names))
        points = _RebuiltPoints(transaction, only={*names, *(POINTS_PREFIX + name for name in names)})
        for source, revision, received_at, checked in self._replay(names, points):
            for rows in checked.parts():
                rebuilt.add(rows, source, revision, received_at)
            points.update(checked.point_readings)

        for name in names:
            if not _is_as_written(store, name):  # Otherwise it only lacks rows, and all that it has is kept.
                transaction.set_aside(store.kind.name, name)
            if name.startswith(POINTS_PREFIX):
                rows = points.read(name)
                self.point_readings.update({name: _NO_POINT_READINGS if rows is None else rows})
                continue
            parts = [rebuilt.current(name), self._surviving_rows(name)]
            table = concatenate([part for part in parts if part is not None] or [empty_partition(store.kind)])
            self.writer.replace(name, table.sort_by("revision"))

    def _surviving_rows(self, name: str) -> pa.Table | None:
        """Return the rows that came after the damage, from sources that were not read again."""
        try:
            stored = read_partition(self.writer.store.folder / name, kind=self.writer.store.kind)
        except DamagedFileError:
            return None
        return stored.filter(~stored["source"].to_pandas().isin(self._replayed).to_numpy())

    def _replay(self, names: Collection[str], points: PointReadings) -> Iterator[tuple[str, int, int, CheckedRows]]:
        """Yield the name, revision, time of receipt and rows of each logged file that still exists, oldest first."""
        periods = [period for name in names if (period := period_of_file(name.removeprefix(POINTS_PREFIX)))]
        kind = self.writer.store.kind
        records = [(source, record, log) for log in self.logs for source, record in log.files.items()]
        records.sort(key=lambda each: (each[1].get("revision", 0), each[1]["stamp"][1], each[0]))
        for position, (source, record, log) in enumerate(records, 1):
            first, end = record.get("span", (UNSTATED, FOREVER))
            if not any(first < period_end and end >= period_first for period_first, period_end in periods):
                continue
            path = self._find(source, record)
            if path is None:
                continue
            with suppress(InputError, OSError, ValueError):  # What cannot be read again shows as lost rows.
                options = self._options(record, path, log.kind)
                checked = read_and_check(self.point_map, points, kind, path, source, options, skip_bad_rows=True)
                self._replayed.add(source)
                yield source, record.get("revision", position), max(record["stamp"][1:]) // 1000, checked

    def _options(self, record: FileRecord, path: Path, logged_kind: str) -> ReadOptions:
        if record["options"] != UNKNOWN_OPTIONS:
            options = ReadOptions.model_validate_json(record["options"])
        else:
            settings = self.point_map.workspace.settings
            zone = settings.market.zone or None
            options = settings.files.options_for(logged_kind, path, None, timezone=settings.site.timezone, zone=zone)
        is_other_kind = logged_kind != self.writer.store.kind.name
        return options.model_copy(update={"columns": {}}) if is_other_kind else options

    def _find(self, source: str, record: FileRecord) -> Path | None:
        """Return a logged file, which may have been renamed within the inbox. One there may also have grown since."""
        root = self.point_map.workspace.root
        path = root / source
        for candidate in (path, *self._inbox_by_size.get(record["stamp"][0], ())):
            with suppress(OSError), candidate.open("rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() == record["sha256"]:
                    return candidate
        return path if path.is_relative_to(root / "inbox") and path.is_file() else None

    @cached_property
    def _inbox_by_size(self) -> dict[int, list[Path]]:
        by_size: dict[int, list[Path]] = {}
        for path in inbox_files(self.point_map.workspace.root / "inbox"):
            by_size.setdefault(path.stat().st_size, []).append(path)
        return by_size


_NO_POINT_READINGS = pd.DataFrame(
    {"key": pd.Series(dtype="str"), "start": pd.Series(dtype=UTC_TIME), "end": pd.Series(dtype=UTC_TIME)}
)


@dataclass
class _RebuildingWriter(RevisionWriter):
    """Builds some partitions from nothing, in memory."""

    only: set[str] = field(default_factory=set)

    def wants(self, file_name: str) -> bool:
        return file_name in self.only

    def current(self, file_name: str) -> pa.Table | None:
        return self._changed.get(file_name)

    def flush(self) -> None:
        """Stage nothing."""


@dataclass
class _RebuiltPoints(PointReadings):
    """Builds some days of the metering points' readings from nothing, in memory."""

    only: set[str] = field(default_factory=set)

    def read(self, file_name: str) -> pd.DataFrame | None:
        return self._changed.get(file_name)

    def update(self, days: dict[str, pd.DataFrame]) -> None:
        self._changed |= {name: rows for name, rows in days.items() if name in self.only}
