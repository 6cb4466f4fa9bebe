"""Passes values between a command and its Dask workers. Large ones go through the lake's scratch folder.

The workers share the workspace anyway. Through the scheduler, a large day's gigabytes would cost it a tenth of the
day's work, and every value would be in memory several times.
"""

import pickle
from contextlib import suppress
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from storage.lake.commit import TEMPORARY_SUFFIX

LARGEST_INLINE_BYTES = 64 << 10


@dataclass(frozen=True)
class Parcel:
    """A pickled value, or the file that holds it."""

    content: bytes | Path
    sizes: tuple[int, ...]
    """The bytes of the pickle, and of each array that follows it. Arrays stay outside it, which saves copying them."""

    def open(self) -> Any:
        parts = [np.empty(size, np.uint8) for size in self.sizes]
        with self.content.open("rb") if isinstance(self.content, Path) else BytesIO(self.content) as file:
            for part in parts:
                if file.readinto(part.data) < len(part):
                    raise EOFError(f"{self.content!r} is incomplete")
        pickled, *arrays = parts
        return pickle.loads(pickled.data, buffers=arrays)

    def discard(self) -> None:
        if isinstance(self.content, Path):
            _remove(self.content)


@dataclass(frozen=True)
class ParcelFolder:
    """Where one command's parcels are. Those that a killed command leaves are removed like any abandoned write."""

    scratch: Path
    prefix: str = field(default_factory=lambda: uuid4().hex)

    def pack(self, value: object) -> Parcel:
        """Pickle a value as Dask does, which covers a user's functions from a script or a notebook."""
        from distributed.protocol.pickle import dumps  # It is slow to import.

        arrays: list[pickle.PickleBuffer] = []
        pickled = dumps(value, buffer_callback=arrays.append)
        parts = [memoryview(pickled), *(array.raw() for array in arrays)]
        sizes = tuple(part.nbytes for part in parts)
        if sum(sizes) <= LARGEST_INLINE_BYTES:
            return Parcel(b"".join(parts), sizes)
        path = self.scratch / f"{self.prefix}-{uuid4().hex}{TEMPORARY_SUFFIX}"
        with path.open("wb") as file:
            file.writelines(parts)
        return Parcel(path, sizes)

    def clear(self) -> None:
        for path in self.scratch.glob(f"{self.prefix}-*"):
            _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
