"""Write leases, which keep an abandoned thread from changing the lake.

Python cannot kill a thread. So a task that has passed its deadline may still be running after its flow has released
the workspace lock, and after the next run has begun. To make that harmless, each lock and each deadline opens a lease.
A thread that is started with a copy of the context inherits the open leases, and once any of them has ended, all its
writes are refused. A thread with no lease at all may write.
"""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# How long the end of a lease waits for a write that is under way. A slower one is taken to hang.
_WRITE_TIMEOUT_SECONDS = 30


class WriteRefusedError(RuntimeError):
    """A thread tried to write after its deadline had passed or its lock had been released."""


@dataclass(eq=False)
class _Lease:
    scope: Hashable
    has_ended: bool = False


_LEASES: ContextVar[tuple[_Lease, ...]] = ContextVar("write_leases", default=())
_WRITE_LOCK = threading.RLock()


@contextmanager
def write_lease(scope: Hashable = None) -> Iterator[None]:
    """Open a lease. After the block, no thread that was started in it with a copy of its context can write.

    `scope` names what the lease stands for, such as a lock, so that `holds_lease` can ask for it.
    """
    lease = _Lease(scope)
    token = _LEASES.set((*_LEASES.get(), lease))
    try:
        yield
    finally:
        _LEASES.reset(token)
        lease.has_ended = True
        # Let a rename that has already passed its check finish first.
        if _WRITE_LOCK.acquire(timeout=_WRITE_TIMEOUT_SECONDS):
            _WRITE_LOCK.release()


def holds_lease(scope: Hashable) -> bool:
    """Return whether this thread has a lease of the given scope. Raise if any of its leases has ended."""
    _check_leases()
    return any(lease.scope == scope for lease in _LEASES.get())


@contextmanager
def guarded_write() -> Iterator[None]:
    """Check this thread's leases, and make their end wait for the block.

    Wrap only the short operation that makes a change visible, such as a rename.
    """
    with _WRITE_LOCK:
        _check_leases()
        yield


def _check_leases() -> None:
    if any(lease.has_ended for lease in _LEASES.get()):
        raise WriteRefusedError("This task was given up, so it may write no more.")
