"""Swaps two folders in one atomic step, for which Python has no call of its own."""

import ctypes
import os
import sys
from pathlib import Path

_AT_FDCWD = -100
_EXCHANGE = 2  # RENAME_EXCHANGE on Linux, and RENAME_SWAP on macOS.


def exchange(first: Path, second: Path) -> bool:
    """Swap two paths. Return False, with nothing changed, if the system or the file system cannot."""
    if sys.platform not in ("linux", "darwin"):
        return False
    library = ctypes.CDLL(None)
    if hasattr(library, "renameat2"):
        return not library.renameat2(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _EXCHANGE)
    if hasattr(library, "renamex_np"):
        return not library.renamex_np(os.fsencode(first), os.fsencode(second), _EXCHANGE)
    return False
