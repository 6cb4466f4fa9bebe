from io import BytesIO

import numpy as np
import pytest

from storage.lake.large import load_npz


def reloaded(values):
    file = BytesIO()
    np.savez(file, values=values)
    return load_npz(file, without=(), by_rows=())["values"]


@pytest.mark.parametrize(
    "values",
    [
        np.arange(6.0).reshape(2, 3),
        np.arange(6, dtype=np.uint8).reshape(2, 3).T,
        np.array("two\nlines"),
        np.array([], dtype=str),
        np.zeros((0, 4), bool),
        np.array(["2025-01-01"], "datetime64[ns]"),
    ],
)
def test_a_small_array_comes_back_writable_with_its_type_and_memory_order(values):
    found = reloaded(values)
    np.testing.assert_array_equal(found, values, strict=True)
    assert found.flags.f_contiguous == values.flags.f_contiguous
    assert found.flags.writeable


def test_an_array_of_python_objects_is_refused():
    with pytest.raises(ValueError, match="objects"):
        reloaded(np.array([{}]))
