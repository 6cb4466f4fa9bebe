"""In-memory caches of values that are derived from files.

Every key holds the signatures of the files behind its value, so a stale entry is never found.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

# Charged to every entry for its key and its Python objects, so that very many tiny values are bounded too.
_ENTRY_OVERHEAD_BYTES = 1024


class Signature(NamedTuple):
    """Identifies one version of a file. It differs whenever the file has been replaced or edited."""

    path: str
    inode: int
    size_bytes: int
    modified_ns: int
    changed_ns: int


def signature(path: Path | str) -> Signature | None:
    """Return a file's signature, or None if there is no such file."""
    try:
        status = os.stat(path)  # noqa: PTH116 - a view asks for hundreds, and building Paths would triple its time
    except (FileNotFoundError, NotADirectoryError):
        return None
    return Signature(str(path), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class Cache:
    """A thread-safe cache that evicts the least recently used values once their sizes exceed a budget.

    The newest value is always kept, even if it exceeds the budget alone.
    """

    def __init__(self, budget_bytes: int) -> None:
        self._budget_bytes = budget_bytes
        self._used_bytes = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T], size_bytes: Callable[[T], int]) -> T:
        """Return the cached value, or make and cache it. `make` runs unlocked, so two threads may both run it."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        value = make()
        size = size_bytes(value) + _ENTRY_OVERHEAD_BYTES
        with self._lock:
            if key not in self._entries:
                self._entries[key] = value, size
                self._used_bytes += size
            while self._used_bytes > self._budget_bytes and len(self._entries) > 1:
                _, (_, evicted_bytes) = self._entries.popitem(last=False)
                self._used_bytes -= evicted_bytes
        return value

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._used_bytes = 0
