import os
from pathlib import Path

import pytest

from tests.numerics import pin_kernels

pin_kernels()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data and independent checkers, which is not part of the project."""
    folder = Path(os.environ.get("FLEXBID_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the reference data is absent; FLEXBID_SHARED names its folder")
    return folder
