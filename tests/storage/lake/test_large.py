"""Arrays that stay on disk, and input files in pieces."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from storage.lake import Lake, large

VALUES = np.arange(60, dtype=np.float32).reshape(10, 2, 3)


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.setattr(large, "LARGE_BYTES", 50)
    return Lake(tmp_path)


@pytest.mark.parametrize("rows", [slice(2, 5), slice(8, 99), np.array([7, 3, 4, 4]), np.arange(10) % 3 > 0, slice(0)])
def test_rows_on_disk_are_read_and_written_as_in_memory(lake, rows):
    array = lake.room(VALUES.shape, np.float32)
    expected = VALUES.copy()
    assert isinstance(array, large.DiskArray)
    array[:] = VALUES
    np.testing.assert_array_equal(array[rows], VALUES[rows])
    array[rows] = expected[rows] = -VALUES[rows]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array)), expected)


def test_rows_that_are_written_shard_by_shard_are_read_in_their_own_order_and_unwritten_ones_are_zero(lake):
    array = lake.room(VALUES.shape, np.float32)
    shard_of_row = np.arange(10) % 3
    for shard in (2, 0):
        array[shard_of_row == shard] = VALUES[shard_of_row == shard]
    np.testing.assert_array_equal(array[shard_of_row == 2], VALUES[shard_of_row == 2])
    np.testing.assert_array_equal(array[:], VALUES * (shard_of_row != 1)[:, None, None])
    array[1:3] = -VALUES[1:3]  # One new row, and one that is written again.
    np.testing.assert_array_equal(array[:4], [VALUES[0], -VALUES[1], -VALUES[2], VALUES[3]])


def test_numpy_reads_what_was_stored_from_disk_and_a_reader_keeps_its_rows_when_the_file_is_replaced(lake):
    array = lake.room(VALUES.shape, np.float32)
    array[:] = VALUES
    lake.write_arrays(["day"], {"first": "text", "rows": array, "columns": np.asfortranarray(VALUES)})
    with np.load(next(Path(lake.root).rglob("day.npz"))) as stored:
        np.testing.assert_array_equal(stored["rows"], VALUES)
    read = lake.read_arrays(["day"], by_rows=("rows", "columns"))
    lake.write_arrays(["day"], {"rows": 0 * VALUES})
    assert isinstance(read["rows"], large.DiskArray)
    for name in ("rows", "columns"):
        np.testing.assert_array_equal(read[name][3:5], VALUES[3:5])
