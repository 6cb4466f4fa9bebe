"""The index of a kind of input, lake/inputs/KIND/_index.json: which days each ingest touched, and which files exist.

It is committed with the rows that it describes. Everything in it but the record of lost rows can be derived again.
"""

import json
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

from storage.cache import Cache, signature
from storage.errors import DamagedFileError
from storage.lake.damage import decoding, note_damage

INDEX_FILE = "_index.json"

_INDEXES = Cache(16 << 20)


class Change(NamedTuple):
    """The last change to the rows of some days."""

    number: int
    """It rises with every ingest. It is the time in nanoseconds, so that a file's own time can stand in for it."""
    known_by: int
    """The instant by which all of those rows are available."""


class FileSummary(NamedTuple):
    size_bytes: int
    records: int = 0
    """How many distinct ids and times it has rows for, or 0 if they were never counted."""
    last_start: int = 0
    """The instant at which its last row begins."""
    digest: str = ""
    """A digest of its current values. It is kept only if some are revised, since otherwise the count tells enough."""
    has_lost_rows: bool = False
    """Whether it was damaged, and not rebuilt whole. The three fields above then describe the file as it was."""
    checksum: int | None = None
    """The CRC-32 of the whole file, since Parquet's own checksums leave out its footer."""


@dataclass
class InputIndex:
    changes: dict[tuple[int, int], Change] = field(default_factory=dict)
    """By the span [first, end) of UTC days, counted from 1970."""
    files: dict[str, FileSummary] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        with decoding(path):
            stored = json.loads(path.read_bytes())
            if stored["checksum"] != _checksum(stored["changes"], stored["files"]):
                raise ValueError("it fails its checksum")
            changes = {
                (int(first), int(end)): Change(int(number), int(known_by))
                for first, end, number, known_by in stored["changes"]
            }
            return cls(changes, {name: FileSummary(*summary) for name, summary in stored["files"].items()})

    def to_bytes(self) -> bytes:
        changes = [[*span, *change] for span, change in sorted(self.changes.items())]
        stored = {"changes": changes, "files": self.files, "checksum": _checksum(changes, self.files)}
        return json.dumps(stored, sort_keys=True).encode()

    @cached_property
    def incomplete_files(self) -> list[str]:
        return [name for name, file in self.files.items() if file.has_lost_rows]

    @property
    def last_number(self) -> int:
        return max((change.number for change in self.changes.values()), default=0)


def file_checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _checksum(*parts: object) -> int:
    return zlib.crc32(json.dumps(parts, sort_keys=True).encode())


def stored_index(folder: Path) -> InputIndex | None:
    """Return a kind's index, or None if it has none that can be read. It is shared, and must not be changed."""
    version = signature(f"{folder}/{INDEX_FILE}")
    if version is None:
        return None
    try:
        return _INDEXES.get(version, lambda: InputIndex.read(folder / INDEX_FILE), lambda _: 5 * version.size_bytes)
    except DamagedFileError as error:
        note_damage(error)
        return None
