"""How flexbid's own processes manage their memory. A program that imports flexbid keeps its own ways."""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""At Python's own 700, the collector walks the libraries' objects over and over while they load."""
MALLOC_OPTIONS = {-1: 256 << 20, -2: 16 << 20, -3: 32 << 20}
"""glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD. It else hands arrays back, only to ask for them again."""


def tune_memory() -> None:
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    with suppress(OSError, AttributeError):
        for option, size in MALLOC_OPTIONS.items() if sys.platform == "linux" else ():
            ctypes.CDLL(None).mallopt(option, size)
