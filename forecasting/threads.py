"""One thread for linear algebra. Split sums round differently, and for small matrices more threads only spin."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_pools, _lock, _limit = cache(ThreadpoolController), threading.Lock(), ExitStack()
_users: set[object] = set()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limit is the whole process's, so of those that run side by side the last one lifts it."""
    with _lock:
        if not _users:
            _limit.enter_context(_pools().limit(limits=1))
        _users.add(user := object())
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _limit.close()
