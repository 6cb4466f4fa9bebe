"""The right to write. A thread inherits it from the one that started it, and loses it when that one gives it up."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_HUNG_AFTER_SECONDS = 30


class WriteRefusedError(RuntimeError):
    """The thread has outlived its deadline or its lock."""


@dataclass(eq=False)
class _Permit:
    scope: Hashable
    is_valid: bool = True


_PERMITS: ContextVar[tuple[_Permit, ...]] = ContextVar("permits", default=())
_WRITING = threading.RLock()


@contextmanager
def permit(scope: Hashable = None) -> Iterator[None]:
    """Once the block is left, no thread that was started in it with a copy of its context can change the lake."""
    granted = _Permit(scope)
    token = _PERMITS.set((*_PERMITS.get(), granted))
    try:
        yield
    finally:
        _PERMITS.reset(token)
        granted.is_valid = False
        if _WRITING.acquire(timeout=_HUNG_AFTER_SECONDS):  # A rename that is under way ends first.
            _WRITING.release()


def holds(scope: Hashable) -> bool:
    return any(each.scope == scope for each in _valid_permits())


@contextmanager
def permitted() -> Iterator[None]:
    """Goes around the instant in which a change becomes visible."""
    with _WRITING:
        _valid_permits()
        yield


def _valid_permits() -> tuple[_Permit, ...]:
    if not all(each.is_valid for each in _PERMITS.get()):
        raise WriteRefusedError("This task was given up, so it may write no more.")
    return _PERMITS.get()
