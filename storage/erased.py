"""The register of erased homes, which keeps their data from entering the lake again.

It holds salted hashes of their ids, and of those of their devices and metering points, so that it names nobody.
"""

import hashlib
import json
import re
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.errors import DamagedFileError
from storage.lake.commit import atomic_write, mark_format
from storage.lake.damage import decoding, note_damage, set_aside, was_damaged
from storage.lake.layout import SCRATCH
from storage.portfolio.points import point_key

REGISTER_FILES = ("_erased/register.json", "_erased/copy.json")
"""Nothing else could rebuild the register, so it is stored twice."""
HOME = "home"
DEVICE = "device"
POINT = "point"
ROLE_OF_COLUMN = {"home_id": HOME, "device_id": DEVICE, "metering_point": POINT, "metering_point_id": POINT}

_WORD_EDGE = re.compile(r"(?<![^\W_])(?=\S)|(?<=\S)(?![^\W_])")
_SHORTEST_TELLING_ID = 3
_LONGEST_ID = 80


@dataclass(frozen=True)
class ErasedIds:
    salt: str = ""
    hashes: Mapping[str, frozenset[str]] = field(default_factory=dict)
    """By role: HOME, DEVICE or POINT."""

    @classmethod
    def load(cls, lake_root: Path) -> Self:
        paths = [lake_root / name for name in REGISTER_FILES]
        if not paths[0].parent.exists():
            return cls()
        for path in paths:
            try:
                return cls.read(path)
            except DamagedFileError as error:
                note_damage(error)
        return cls()

    @classmethod
    def read(cls, path: Path) -> Self:
        with decoding(path):
            stored = json.loads(path.read_bytes())
            return cls(stored["salt"], {role: frozenset(hashes) for role, hashes in stored["hashes"].items()})

    def save(self, lake_root: Path) -> None:
        mark_format(lake_root)
        stored = {"salt": self.salt, "hashes": {role: sorted(hashes) for role, hashes in self.hashes.items()}}
        for path in (lake_root / name for name in REGISTER_FILES):
            if was_damaged(path):
                set_aside(lake_root, path)
            with atomic_write(path, lake_root / SCRATCH) as file:
                file.write(json.dumps(stored).encode())

    def __bool__(self) -> bool:
        return any(self.hashes.values())

    def adding(self, ids_by_role: Mapping[str, Iterable[str]]) -> Self:
        salted = type(self)(self.salt or secrets.token_hex(16))
        hashes = dict(self.hashes)
        for role, ids in ids_by_role.items():
            hashes[role] = hashes.get(role, frozenset()) | {salted._hash(role, each) for each in ids}
        return type(self)(salted.salt, hashes)

    def has(self, role: str, text: str) -> bool:
        return bool(self.hashes.get(role)) and self._hash(role, text) in self.hashes[role]

    def has_any(self, text: str) -> bool:
        return any(self.has(role, text) for role in self.hashes)

    def mask(self, role: str, ids: pd.Series) -> NDArray[np.bool_]:
        """Return which of some ids are erased."""
        codes, distinct = pd.factorize(ids)
        # An empty cell has the code -1, which picks the appended False.
        return np.array([*(self.has(role, str(text)) for text in distinct), False])[codes]

    def hide(self, name: str) -> str:
        """Return a file's name or options as they may be stored: as a hash, if they mention an erased id."""
        if not self:
            return name
        edges = [match.start() for match in _WORD_EDGE.finditer(name)]
        words = (name[first:end] for first, end in combinations(edges, 2) if end - first <= _LONGEST_ID)
        # A shorter id may be any part of a date or a name, so it counts only as a whole file name or option.
        wholes = (Path(name).stem, *re.findall(r'"([^"]*)"', name))
        if any(map(self.has_any, (*wholes, *(word for word in words if len(word) >= _SHORTEST_TELLING_ID)))):
            return f"#{self._hash('', name)}"
        return name

    def _hash(self, role: str, text: str) -> str:
        spelling = point_key(text) if role == POINT else text
        return hashlib.sha256(f"{self.salt} {role} {spelling}".encode(errors="backslashreplace")).hexdigest()[:24]
