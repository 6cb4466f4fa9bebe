"""Large arrays with a row for each home or device, which stay on disk while a few rows at a time are in memory."""

import math
import os
import struct
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import IO, Any, BinaryIO, Literal
from zipfile import ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

LARGE_BYTES = 16 << 20
"""A smaller array is simply held in memory."""

# Where, in a zip member's local header, the lengths of its name and of its extra field are.
_ZIP_NAME_LENGTH_OFFSET = 26
# An .npy file's magic string, version and header length. The header that follows them ends with a newline.
_NPY_PREFIX_BYTES = 10
_SMALL_ARRAY_BYTES = 1 << 20
_UNWRITTEN = -1


class DiskArray:
    """A C-ordered array in a file. Rows are read and written by a slice, a mask or an array of row numbers.

    A read may also select steps, as in `array[:, first:]`. `np.asarray` reads all rows. This is not a memory map,
    because mapped pages count against the process until the system needs them.
    """

    def __init__(self, file: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape = shape
        self.dtype = dtype
        self._offset = offset
        self._row_bytes = math.prod(shape[1:]) * dtype.itemsize
        # A descriptor of its own keeps the data readable after the file is closed, replaced or deleted.
        self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        if isinstance(rows, tuple):
            return self._read_columns(*rows)
        return self._read(self._row_numbers(rows))

    def __setitem__(self, rows: Any, values: np.ndarray) -> None:
        numbers = self._row_numbers(rows)
        shaped = np.broadcast_to(values, (len(numbers), *self.shape[1:]))
        self._write(numbers, np.ascontiguousarray(shaped, self.dtype))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as an ordinary array, because another process could not use the descriptor."""
        return np.asarray, (self[:],)

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield all rows in order, about `LARGE_BYTES` at a time."""
        size = self._rows_per_block
        return (self[first : first + size] for first in range(0, len(self), size))

    @property
    def _rows_per_block(self) -> int:
        return max(LARGE_BYTES // self._row_bytes, 1)

    def _read(self, rows: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), *self.shape[1:]), self.dtype)
        self._transfer(os.preadv, rows, values)
        return values

    def _write(self, rows: np.ndarray, values: np.ndarray) -> None:
        self._transfer(os.pwritev, rows, values)

    def _read_columns(self, rows: Any, columns: slice | int) -> np.ndarray:
        """Read some columns of some rows, without ever holding all of their columns."""
        numbers = self._row_numbers(rows)
        size = self._rows_per_block
        firsts = range(0, max(len(numbers), 1), size)
        return np.concatenate([self[numbers[first : first + size]][:, columns].copy() for first in firsts])

    def _row_numbers(self, rows: Any) -> np.ndarray:
        if isinstance(rows, slice):
            return np.arange(*rows.indices(len(self)))
        return np.flatnonzero(rows) if rows.dtype == bool else np.asarray(rows)

    def _transfer(self, read_or_write: Callable[..., int], rows: np.ndarray, values: np.ndarray) -> None:
        """Copy between `values` and the file, with one system call for each run of consecutive rows."""
        buffer = _bytes_of(values)
        # No row follows -2, so the first row always starts a run.
        run_starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
        run_ends = [*run_starts[1:], len(rows)]
        for row, first, end in zip(rows[run_starts].tolist(), run_starts, run_ends, strict=False):
            remaining = buffer[first * self._row_bytes : end * self._row_bytes]
            position = self._offset + row * self._row_bytes
            while len(remaining):
                count = read_or_write(self._descriptor, [remaining], position)
                if not count:
                    raise EOFError("the file ends within an array")
                remaining = remaining[count:]
                position += count


class ScratchArray(DiskArray):
    """A `DiskArray` whose file holds the rows in the order in which they were first written.

    A shard's rows lie scattered among the portfolio's. In this order they take one system call, and not one each.
    """

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(file, 0, shape, dtype)
        self._place_of_row = np.full(len(self), _UNWRITTEN, np.int32)
        self._written_rows = 0
        self._lock = threading.Lock()

    def _read(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows in the order requested, reading them in that of the file. An unwritten one is zero."""
        places = self._place_of_row[rows]
        if (np.diff(places, prepend=_UNWRITTEN) > 0).all():
            return super()._read(places)
        written = np.flatnonzero(places != _UNWRITTEN)
        by_place = written[np.argsort(places[written])]
        values = np.zeros((len(rows), *self.shape[1:]), self.dtype)
        values[by_place] = super()._read(places[by_place])
        return values

    def _write(self, rows: np.ndarray, values: np.ndarray) -> None:
        with self._lock:
            new_rows = rows[self._place_of_row[rows] == _UNWRITTEN]
            self._place_of_row[new_rows] = self._written_rows + np.arange(len(new_rows))
            self._written_rows += len(new_rows)
        super()._write(self._place_of_row[rows], values)


def allocate(scratch: Path, shape: tuple[int, ...], dtype: Any) -> Any:
    """Return an uninitialized array: in memory if it is small, and otherwise a `DiskArray` in an anonymous file."""
    if math.prod(shape) * np.dtype(dtype).itemsize < LARGE_BYTES:
        return np.empty(shape, dtype)
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=scratch) as file:
        return ScratchArray(file, shape, np.dtype(dtype))


def save_npz(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """Write arrays as `np.savez` does, streaming each `DiskArray`. Arrays of Python objects are refused."""
    with ZipFile(file, "w") as archive:
        for label, values in arrays.items():
            with archive.open(f"{label}.npy", "w", force_zip64=True) as member:
                if isinstance(values, DiskArray):
                    _write_in_blocks(member, values)
                else:
                    npy.write_array(member, np.asanyarray(values), allow_pickle=False)


def load_npz(file: BinaryIO, without: tuple[str, ...], by_rows: tuple[str, ...]) -> dict[str, Any]:
    """Read the arrays of an .npz file, except those whose labels begin with one of `without`.

    A large array whose label begins with one of `by_rows` stays on disk, even if the file is replaced meanwhile.
    """
    arrays: dict[str, Any] = {}
    with ZipFile(file) as archive:
        for info in archive.infolist():
            label = info.filename.removesuffix(".npy")
            if label.startswith(without):
                continue
            on_disk = _open_in_place(file, info) if label.startswith(by_rows) else None
            if on_disk is not None:
                arrays[label] = on_disk
                continue
            with archive.open(info) as member:
                arrays[label] = _read_array(member, info.file_size)
    return arrays


def _read_array(member: IO[bytes], size_bytes: int) -> np.ndarray:
    """Read an .npy file. For a small one, parsing the header is most of the work, so that is cached."""
    if size_bytes > _SMALL_ARRAY_BYTES:
        return npy.read_array(member, allow_pickle=False)
    content = member.read()
    header_end = content.index(b"\n", _NPY_PREFIX_BYTES) + 1
    shape, is_fortran_order, dtype = _parse_header(content[:header_end])
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    order: Literal["C", "F"] = "F" if is_fortran_order else "C"
    if len(content) - header_end != math.prod(shape) * dtype.itemsize:
        raise ValueError("an array has the wrong length")
    return np.ndarray(shape, dtype, content, header_end, order=order).copy(order)


@lru_cache(maxsize=1024)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    file = BytesIO(header)
    npy.read_magic(file)
    return npy.read_array_header_1_0(file)


def _write_in_blocks(member: IO[bytes], values: DiskArray) -> None:
    header = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False, "shape": values.shape}
    npy.write_array_header_1_0(member, header)
    for block in values.blocks():
        member.write(_bytes_of(block))


def _open_in_place(file: BinaryIO, info: ZipInfo) -> DiskArray | None:
    """Return a zip member as a `DiskArray`, or None if it is small or cannot be read by rows."""
    if info.file_size < LARGE_BYTES or info.compress_type != ZIP_STORED:
        return None
    file.seek(info.header_offset + _ZIP_NAME_LENGTH_OFFSET)
    name_bytes, extra_bytes = struct.unpack("<HH", file.read(4))
    file.seek(name_bytes + extra_bytes, os.SEEK_CUR)
    npy.read_magic(file)
    shape, is_fortran_order, dtype = npy.read_array_header_1_0(file)
    if is_fortran_order or dtype.hasobject or not all(shape):
        return None
    return DiskArray(file, file.tell(), shape, dtype)


def _bytes_of(values: np.ndarray) -> memoryview:
    return values.reshape(-1).view(np.uint8).data
