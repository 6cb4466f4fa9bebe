"""Arrays with a row for each home or device, which stay on disk while a few rows at a time are worked on."""

import math
import os
import struct
import tempfile
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, BinaryIO
from zipfile import ZIP_STORED, ZipFile

import numpy as np
from numpy.lib import format as npy

LARGE_BYTES = 16 << 20
"""A smaller array is simply held in memory."""


class OnDisk:
    """Rows are read and written by a slice, a mask or their numbers. `np.asarray` reads all of them.

    It is no memory map, whose pages would count against the process until the system needs them.
    """

    def __init__(self, file: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._descriptor, self._offset, self.shape, self.dtype = os.dup(file.fileno()), offset, shape, dtype
        self._row_bytes = math.prod(shape[1:]) * dtype.itemsize
        weakref.finalize(self, os.close, self._descriptor)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        numbers = self._numbers(rows)
        values = np.empty((len(numbers), *self.shape[1:]), self.dtype)
        self._move(os.preadv, numbers, values)
        return values

    def __setitem__(self, rows: Any, values: np.ndarray) -> None:
        numbers = self._numbers(rows)
        shaped = np.broadcast_to(values, (len(numbers), *self.shape[1:]))
        self._move(os.pwritev, numbers, np.ascontiguousarray(shaped, self.dtype))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process could not use the descriptor."""
        return np.asarray, (self[:],)

    def blocks(self) -> Iterator[np.ndarray]:
        size = max(LARGE_BYTES // self._row_bytes, 1)
        return (self[first : first + size] for first in range(0, len(self), size))

    def _numbers(self, rows: Any) -> np.ndarray:
        if isinstance(rows, slice):
            return np.arange(*rows.indices(len(self)))
        return np.flatnonzero(rows) if rows.dtype == bool else np.asarray(rows)

    def _move(self, move: Any, rows: np.ndarray, values: np.ndarray) -> None:
        """A run of consecutive rows at a time."""
        data, size = values.reshape(-1).view(np.uint8).data, self._row_bytes
        firsts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
        for row, first, end in zip(rows[firsts].tolist(), firsts, [*firsts[1:], len(rows)], strict=False):
            left, place = data[first * size : end * size], self._offset + row * size
            while len(left):
                if not (moved := move(self._descriptor, [left], place)):
                    raise EOFError("the file ends within an array")
                left, place = left[moved:], place + moved


def room(scratch: Path, shape: tuple[int, ...], dtype: Any) -> Any:
    """An array to fill, in a file with no name if it is large."""
    if math.prod(shape) * np.dtype(dtype).itemsize < LARGE_BYTES:
        return np.empty(shape, dtype)
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=scratch) as file:
        return OnDisk(file, 0, shape, np.dtype(dtype))


def save(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """As `np.savez` does. Arrays of Python objects are refused."""
    with ZipFile(file, "w") as archive:
        for label, values in arrays.items():
            with archive.open(f"{label}.npy", "w", force_zip64=True) as member:
                if not isinstance(values, OnDisk):
                    npy.write_array(member, np.asanyarray(values), allow_pickle=False)
                    continue
                header = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False, "shape": values.shape}
                npy.write_array_header_1_0(member, header)
                for block in values.blocks():
                    member.write(block.reshape(-1).view(np.uint8).data)


def load(file: BinaryIO, without: tuple[str, ...], by_rows: tuple[str, ...]) -> dict[str, Any]:
    """Large arrays whose labels begin with one of `by_rows` stay on disk, even if the file is replaced meanwhile."""
    arrays: dict[str, Any] = {}
    with ZipFile(file) as archive:
        for info in archive.infolist():
            if (label := info.filename.removesuffix(".npy")).startswith(without):
                continue
            if label.startswith(by_rows) and info.file_size >= LARGE_BYTES and info.compress_type == ZIP_STORED:
                file.seek(info.header_offset + 26)  # There the lengths of the member's name and extra field stand.
                file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
                npy.read_magic(file)
                shape, by_columns, dtype = npy.read_array_header_1_0(file)
                if not by_columns and not dtype.hasobject and all(shape):
                    arrays[label] = OnDisk(file, file.tell(), shape, dtype)
                    continue
            with archive.open(info) as member:
                arrays[label] = npy.read_array(member, allow_pickle=False)
    return arrays
