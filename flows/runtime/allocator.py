"""Tunes the garbage collector and malloc in flexbid's own processes. A program that imports flexbid is left alone.

The command line loads this module first, so it imports only the standard library.
"""

import atexit
import ctypes
import gc
import sys
from contextlib import suppress

OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""At Python's default of 700, the collector walks the libraries' objects over and over while they load."""

# The parameters of mallopt(3), from glibc's malloc.h.
M_TRIM_THRESHOLD = -1
M_TOP_PAD = -2
M_MMAP_THRESHOLD = -3
M_ARENA_MAX = -8
MALLOC_BYTES = {M_TRIM_THRESHOLD: 256 << 20, M_TOP_PAD: 16 << 20, M_MMAP_THRESHOLD: 32 << 20}
"""With its defaults, glibc returns a freed array's memory to the system, only to ask for it again."""


def release_memory() -> None:
    """Return freed memory to the system. The heap keeps it otherwise, though large arrays are allocated elsewhere."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def tune_memory() -> None:
    """Collect garbage less often and not at exit, and keep freed memory for reuse."""
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    if sys.platform != "linux":
        return
    with suppress(OSError, AttributeError):  # Not every C library has mallopt.
        for parameter, size in MALLOC_BYTES.items():
            ctypes.CDLL(None).mallopt(parameter, size)
        # One heap for all threads, so that each can use what another has freed. They mostly allocate under the GIL.
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)
