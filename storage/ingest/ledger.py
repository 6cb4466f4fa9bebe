"""Remembers which files of a kind have been ingested, so that they are not read again."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from storage import limits
from storage.lake.commit import InputTransaction
from storage.lake.layout import damaged_file_error

_NAME = "_ingested.json"


@dataclass
class Ledger:
    """`revision` counts the ingests that added rows of this kind."""

    kind: str
    revision: int
    files: dict[str, dict[str, Any]]

    @classmethod
    def load(cls, draft: InputTransaction, kind: str) -> "Ledger":
        path = draft.current(kind, _NAME)
        if path is None:
            return cls(kind, 0, {})
        try:
            stored = json.loads(path.read_bytes())
            return cls(kind, stored["revision"], stored["files"])
        except (ValueError, KeyError, TypeError) as error:
            raise damaged_file_error(path, error) from None

    def save(self, draft: InputTransaction) -> None:
        with draft.writing(self.kind, _NAME) as file:
            file.write(json.dumps({"revision": self.revision, "files": self.files}, indent=1, sort_keys=True).encode())

    def record(self, source: str, entry: dict[str, Any] | None, points: str, is_partial: bool) -> None:
        """`points` is the digest of the map of metering points, if the file went through it."""
        if entry := entry or self.files.get(source):
            self.files[source] = entry | ({"points": points, "partial": is_partial} if points else {})

    def was_mapped_otherwise(self, source: str, points: str) -> bool:
        return bool(self.files.get(source, {}).get("points", points) != points)

    def entry_if_new(
        self, source: str, path: Path, options: str, by_hand: bool, points: str = ""
    ) -> dict[str, Any] | None:
        """What to record of a file, or None if the same bytes were read the same way before, under any name.

        An inbox file that was ingested by hand, with options of its own, is not read again without them. A file that
        was taken only in part is read again once the map of metering points has another digest than `points`.
        """
        status, before = path.stat(), self.files.get(source, {})
        limits.check_bytes(path, status.st_size, limits.FILE_BYTES)
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        if before.get("stamp") == stamp:
            content = before["sha256"]
        else:
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").hexdigest()
        if before.get("sha256") == content and before["options"] != options and before["by_hand"] and not by_hand:
            return None
        alike = (entry for entry in self.files.values() if entry["sha256"] == content and entry["options"] == options)
        if any(not entry.get("partial") or entry["points"] == points for entry in alike):
            return None
        return {"stamp": stamp, "sha256": content, "options": options, "by_hand": by_hand}
