"""Limit linear algebra (BLAS) to one thread.

A sum that is split over threads rounds differently, so results would depend on the machine. For matrices as small as
these, further threads only wait anyway.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_active_limit = ExitStack()
_holders: set[object] = set()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run a block or a function with one BLAS thread.

    The limit applies to the whole process. Among concurrent callers, the first sets it and the last lifts it.
    """
    holder = object()
    with _lock:
        if not _holders:
            _active_limit.enter_context(_controller().limit(limits=1))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _active_limit.close()
