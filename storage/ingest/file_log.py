"""The log of which files of a kind have been ingested, so that they are not read again."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict

from storage import limits
from storage.errors import DamagedFileError, InputError
from storage.inputs.store import InputStore, read_partition
from storage.lake.commit import InputTransaction
from storage.lake.damage import decoding, note_damage

LOG_FILE = "_ingested.json"
UNKNOWN_OPTIONS = ""


class FileRecord(TypedDict):
    """What is remembered of one file. These keys are stored in the lake."""

    stamp: list[int]
    """Its size and its two times of change, which spare hashing an untouched file again."""
    sha256: str
    options: str
    """The options that it was read with, as JSON."""
    by_hand: bool
    """Whether the user gave options for it in the call."""
    points: NotRequired[str]
    """The digest of the map of metering points, if the file went through that."""
    partial: NotRequired[bool]
    """Whether that map left some of its rows out."""
    revision: NotRequired[int]
    """The revision that its rows first got. A damaged partition is rebuilt from its files in this order."""
    span: NotRequired[list[int]]
    """The instants at which its first row begins and its last one ends."""
    faulty: NotRequired[bool]
    """Whether bad rows were left out. Such a file is read again until it, or the portfolio, is corrected."""


@dataclass
class FileLog:
    """The contents of lake/inputs/KIND/_ingested.json."""

    kind: str
    revision: int
    """The number of ingested sources that added rows of this kind."""
    files: dict[str, FileRecord]
    """By the name of the source."""

    was_lost: bool = False
    """Whether the stored log is missing or damaged, so that this one was pieced together from the rows."""

    @classmethod
    def load(cls, transaction: InputTransaction, store: InputStore) -> "FileLog":
        kind = store.kind.name
        path = transaction.current(kind, LOG_FILE)
        if path is None and not store.partitions():
            return cls(kind, revision=0, files={})
        try:
            return cls.read(path or store.folder / LOG_FILE, kind)
        except DamagedFileError as error:
            note_damage(error)
            transaction.set_aside(kind, LOG_FILE)
            return cls._from_rows(store)

    @classmethod
    def read(cls, path: Path, kind: str) -> "FileLog":
        with decoding(path):
            stored = json.loads(path.read_bytes())
            if not all(record.keys() >= FileRecord.__required_keys__ for record in stored["files"].values()):
                raise ValueError("a record is incomplete")
            return cls(kind, int(stored["revision"]), stored["files"])

    @classmethod
    def _from_rows(cls, store: InputStore) -> "FileLog":
        """Log each file that stored rows name, unless it has changed since.

        Such a file must not simply be read again: it may have been given options that are no longer known.
        """
        log = cls(store.kind.name, revision=0, files={}, was_lost=True)
        first_revision: dict[str, int] = {}
        written_ns: dict[str, int] = {}
        for partition in store.partitions():
            with suppress(DamagedFileError):
                rows = read_partition(partition.path, kind=store.kind).select(["source", "revision"]).to_pandas()
                for source, revision in rows.drop_duplicates().itertuples(index=False):
                    first_revision[source] = min(revision, first_revision.get(source, revision))
                    written_ns[source] = max(partition.signature.modified_ns, written_ns.get(source, 0))
                    log.revision = max(log.revision, revision)
        for source, revision in first_revision.items():
            path = store.workspace.root / source
            with suppress(OSError, InputError):
                record = log.record_if_new(source, path, UNKNOWN_OPTIONS, by_hand=True)
                if record and path.stat().st_mtime_ns <= written_ns[source]:
                    log.files[source] = {**record, "revision": revision}
        return log

    def save(self, transaction: InputTransaction) -> None:
        with transaction.writing(self.kind, LOG_FILE) as file:
            file.write(json.dumps({"revision": self.revision, "files": self.files}, indent=1, sort_keys=True).encode())

    def record_if_new(
        self, source: str, path: Path, options: str, by_hand: bool, points_digest: str = ""
    ) -> FileRecord | None:
        """Return the record for a file, or None if the same bytes were read in the same way before, under any name.

        An inbox file that was ingested by hand, with options of its own, is not read again without them. A file that
        was ingested only in part is read again once the map of metering points has changed.
        """
        status = path.stat()
        limits.check_bytes(path, status.st_size, limits.FILE_BYTES)
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        previous = self.files.get(source)
        if previous and previous["stamp"] == stamp:
            sha256 = previous["sha256"]
        else:
            with path.open("rb") as file:
                sha256 = hashlib.file_digest(file, "sha256").hexdigest()

        if previous and previous["sha256"] == sha256 and not previous.get("faulty"):
            had_own_options = previous["by_hand"] and previous["options"] != options
            if had_own_options and not by_hand:
                return None
        for record in self.files.values():
            is_same_reading = record["sha256"] == sha256 and record["options"] == options
            is_whole = not record.get("partial") or record["points"] == points_digest
            if is_same_reading and is_whole and not record.get("faulty"):
                return None
        return FileRecord(stamp=stamp, sha256=sha256, options=options, by_hand=by_hand)

    def remember(self, source: str, record: FileRecord | None, points_digest: str, is_partial: bool) -> None:
        """Log a file that was read. With no `record`, a known file was read again, and keeps its own."""
        record = record or self.files.get(source)
        if record is None:
            return
        if points_digest:
            record = {**record, "points": points_digest, "partial": is_partial}
        if "revision" in self.files.get(source, ()):
            record = {**record, "revision": self.files[source]["revision"]}
        self.files[source] = record

    def used_another_map(self, source: str, points_digest: str) -> bool:
        """Return whether a file was ingested through a map of metering points that has changed since."""
        record = self.files.get(source)
        return record is not None and record.get("points", points_digest) != points_digest
