"""Who works on the shards. By default this process does, on two at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

Result = TypeVar("Result")
Take = Callable[[Result], object]
AT_ONCE = 2
"""Posing a shard takes one core, so another is solved meanwhile."""


class Crew:
    def slots(self) -> int:
        """How many shards can be worked on at once."""
        import numba  # It is slow to import.

        return int(min(AT_ONCE, numba.config.NUMBA_NUM_THREADS))

    def work(self, label: str, calls: Iterable[Callable[[], Result]], numbers: range, take: Take[Result]) -> None:
        """Hands the results over in order. A call is fetched only when there is room for it, and may be made twice."""
        for result in side_by_side(iter(calls), self.slots() if len(numbers) > 1 else 1):
            take(result)


def side_by_side(calls: Iterator[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """The results in order. One more call than there are threads is waiting, so that none stands idle."""
    if threads < 2:
        yield from (call() for call in calls)
        return
    pool = ThreadPoolExecutor(threads, "flexbid-shard")
    try:
        sent = deque(map(pool.submit, islice(calls, threads + 1)))
        while sent:
            result = sent.popleft().result()
            sent.extend(map(pool.submit, islice(calls, 1)))
            yield result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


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
