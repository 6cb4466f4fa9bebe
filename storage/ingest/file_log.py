"""The log of which files of a kind have been ingested, so that they are not read again."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict

from storage import limits
from storage.lake.commit import InputTransaction
from storage.lake.layout import damaged_file_error

_FILE_NAME = "_ingested.json"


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


@dataclass
class FileLog:
    """The contents of lake/inputs/KIND/_ingested.json."""

    kind: str
    revision: int
    """The number of ingested sources that added rows of this kind."""
    files: dict[str, FileRecord]
    """By the name of the source."""

    @classmethod
    def load(cls, transaction: InputTransaction, kind: str) -> "FileLog":
        path = transaction.current(kind, _FILE_NAME)
        if path is None:
            return cls(kind, revision=0, files={})
        try:
            stored = json.loads(path.read_bytes())
            return cls(kind, stored["revision"], stored["files"])
        except (ValueError, KeyError, TypeError) as error:
            raise damaged_file_error(path, error) from None

    def save(self, transaction: InputTransaction) -> None:
        with transaction.writing(self.kind, _FILE_NAME) as file:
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

        if previous and previous["sha256"] == sha256:
            had_own_options = previous["by_hand"] and previous["options"] != options
            if had_own_options and not by_hand:
                return None
        for record in self.files.values():
            is_same_reading = record["sha256"] == sha256 and record["options"] == options
            if is_same_reading and (not record.get("partial") or record["points"] == points_digest):
                return None
        return FileRecord(stamp=stamp, sha256=sha256, options=options, by_hand=by_hand)

    def remember(self, source: str, record: FileRecord | None, points_digest: str, is_partial: bool) -> None:
        """Log a file that was read. With no `record`, a known file was read again, and keeps its own."""
        record = record or self.files.get(source)
        if record is None:
            return
        if points_digest:
            record = {**record, "points": points_digest, "partial": is_partial}
        self.files[source] = record

    def used_another_map(self, source: str, points_digest: str) -> bool:
        """Return whether a file was ingested through a map of metering points that has changed since."""
        record = self.files.get(source)
        return record is not None and record.get("points", points_digest) != points_digest
