"""Who works on the shards. By default this thread does, on one after the other."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")


class Crew:
    def slots(self) -> int:
        """How many shards can be worked on at once."""
        return 1

    def work(self, label: str, calls: Iterable[Callable[[], Result]], numbers: range) -> list[Result]:
        """The results in order. A call is taken from `calls` only when there is room for it, and may be made twice."""
        return [call() for call in calls]


_HIRED: ContextVar[Crew | None] = ContextVar("crew", default=None)


def crew(shards: int) -> Crew:
    return (_HIRED.get() if shards > 1 else None) or Crew()


@contextmanager
def hiring(hired: Crew) -> Iterator[None]:
    """For all shards of this thread, and of the threads that copy its context."""
    token = _HIRED.set(hired)
    try:
        yield
    finally:
        _HIRED.reset(token)
