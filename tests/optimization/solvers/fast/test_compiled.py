"""Each run is a new process with a tiny kernel, whose helper lies in a neighbouring file."""

import os
import subprocess
import sys

import pytest

KERNEL = """
from helper import amount
from optimization.compiled import bare_kernel

@bare_kernel
def answer():
    return amount()

print(answer(), sum(answer.stats.cache_hits.values()))
"""
HELPER = "from optimization.compiled import subroutine\n\n@subroutine\ndef amount():\n    return {}\n"


@pytest.fixture
def install(tmp_path):
    """A file stands where each usual cache folder would go, which stops an administrator from writing there too."""
    for folder in ("install", "temporary"):
        (tmp_path / folder).mkdir()
    (tmp_path / "install/main.py").write_text(KERNEL)
    (tmp_path / "install/helper.py").write_text(HELPER.format(1))
    (tmp_path / "install/__pycache__").touch()
    (tmp_path / "home").touch()
    return tmp_path


def run(root):
    """The kernel's answer, and whether it came from the cache."""
    home = {"HOME": str(root / "home"), "XDG_CACHE_HOME": str(root / "home"), "TMPDIR": str(root / "temporary")}
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | home
    printed = subprocess.check_output([sys.executable, root / "install/main.py"], env=environment, text=True)
    return tuple(map(int, printed.split()))


@pytest.mark.slow
def test_a_read_only_install_without_a_home_is_cached_until_a_neighbouring_file_changes(install):
    assert [run(install), run(install)] == [(1, 0), (1, 1)]
    (install / "install/helper.py").write_text(HELPER.format(22))
    assert run(install) == (22, 0)


def test_a_temporary_folder_that_others_may_write_is_not_used(install):
    folder = install / f"temporary/flexbid-compiled-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    assert run(install) == (1, 0)
    assert not list(folder.iterdir())
