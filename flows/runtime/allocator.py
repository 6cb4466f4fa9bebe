"""Tunes the garbage collector and malloc in flexbid's own processes. A program that imports flexbid is left alone.

The command line loads this module first, so it imports only the standard library.
"""

import atexit
import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""At Python's default of 700, the collector walks the libraries' objects over and over while they load."""

# The parameters of mallopt(3), from glibc's malloc.h.
M_TRIM_THRESHOLD = -1
M_TOP_PAD = -2
M_MMAP_THRESHOLD = -3
M_MMAP_MAX = -4
M_ARENA_MAX = -8
MALLOC_BYTES = {M_TRIM_THRESHOLD: 256 << 20, M_TOP_PAD: 16 << 20, M_MMAP_THRESHOLD: 32 << 20}
"""With its defaults, glibc returns a freed array's memory to the system, only to ask for it again."""
DEFAULT_MMAP_MAX = 65_536
NEVER_BYTES = 2**31 - 1

_is_tuned = False


def tune_memory() -> None:
    """Collect garbage less often and not at exit, and keep freed memory for reuse."""
    global _is_tuned
    _is_tuned = True
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for parameter, size in MALLOC_BYTES.items():
        _call_libc("mallopt", parameter, size)
    # One heap for all threads, so that each can use what another has freed. They mostly allocate under the GIL.
    _call_libc("mallopt", M_ARENA_MAX, 1)


@contextmanager
def reusing_large_arrays() -> Iterator[None]:
    """Keep even the largest freed arrays for reuse within the block, if `tune_memory` was called.

    Each shard of a day needs the same gigabyte as the one before, and fresh pages cost a tenth of its solve.
    """
    if not _is_tuned:
        yield
        return
    _call_libc("malloc_trim", 0)  # What earlier stages left lies in pieces that are too small to serve.
    _call_libc("mallopt", M_MMAP_MAX, 0)
    _call_libc("mallopt", M_TRIM_THRESHOLD, NEVER_BYTES)
    try:
        yield
    finally:
        _call_libc("mallopt", M_MMAP_MAX, DEFAULT_MMAP_MAX)
        _call_libc("mallopt", M_TRIM_THRESHOLD, MALLOC_BYTES[M_TRIM_THRESHOLD])
        _call_libc("malloc_trim", 0)


def _call_libc(name: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # Not every C library has these functions.
            getattr(ctypes.CDLL(None), name)(*arguments)
