"""Takes a live day's shards: on the Dask cluster that the settings name, or else here."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import Any

from flows.runtime import workers
from flows.runtime.graph import Task
from flows.runtime.runner import Runner
from optimization.strategies.shards.crew import Crew, Result, Take, hiring, side_by_side

MOST_NODES = 8
"""In Prefect's graph a pass over the shards is at most this many tasks."""
LOOK_SECONDS = 10
AHEAD = 2
"""Shards that are sent for each thread of the cluster, so that none waits for its next."""


@contextmanager
def sharing_out(runner: Runner, cluster: str | None, warn: Callable[[str], None]) -> Iterator[None]:
    """The cluster is first asked when there are shards for it."""
    with ExitStack() as stack, hiring(LiveCrew(runner, cluster, warn, stack)):
        yield


class LiveCrew(Crew):
    """A bid does not depend on the cluster: whatever that cannot deliver is solved here."""

    def __init__(self, runner: Runner, cluster: str | None, warn: Callable[[str], None], stack: ExitStack) -> None:
        self._runner, self._cluster, self._warn, self._stack = runner, cluster, warn, stack
        self._client: Any = None

    def slots(self) -> int:
        return self._threads() or super().slots()

    def work(self, label: str, calls: Iterable[Callable[[], Result]], numbers: range, take: Take[Result]) -> None:
        size, coming, after = math.ceil(len(numbers) / MOST_NODES), self._results(iter(calls)), list[Task]()

        def collect(count: int) -> None:
            """A second try finds the calls used up, and fails."""
            for _, result in zip(range(count), islice(coming, count), strict=True):
                take(result)

        for first in numbers[::size]:
            last = min(first + size, numbers.stop)
            name = f"{label} shard {last}" if last == first + 1 else f"{label} shards {first + 1} to {last}"
            after = [self._runner.do(name, collect, last - first, after=after)]

    def _results(self, calls: Iterator[Callable[[], Result]]) -> Iterator[Result]:
        sent: deque[tuple[Callable[[], Result], Any]] = deque()
        while True:
            room = AHEAD * self._threads() - len(sent)
            sent.extend((call, self._send(call)) for call in islice(calls, max(room, 0)))
            if not sent:
                break
            yield self._result(*sent.popleft())
        yield from side_by_side(calls, super().slots())

    def _send(self, call: Callable[[], Any]) -> Any:
        with suppress(Exception):  # It is then solved here, where a fault of its own is raised.
            return self._client and self._client.submit(_Sealed(call), pure=False)

    def _result(self, call: Callable[[], Result], future: Any) -> Result:
        """Dask gives the shard of a lost worker to another."""
        while future is not None and self._threads():
            try:
                result: Result = future.result(LOOK_SECONDS)
            except TimeoutError:
                if future.done():
                    break
            except Exception as error:
                self._give_up(f"failed ({type(error).__name__})")
            else:
                return result
        return call()

    def _threads(self) -> int:
        if self._cluster is None:
            return 0
        from distributed import Client

        warnings.filterwarnings("ignore", "Sending large graph")  # A shard is sent once, with its own forecast.
        try:
            if self._client is None:
                client = Client(self._cluster, timeout=workers.CONNECT_SECONDS, set_as_default=False)
                self._client = self._stack.enter_context(client)
            threads = int(sum(self._client.nthreads().values()))
        except Exception:
            self._give_up("does not answer")
            return 0
        if not threads:
            self._give_up("has no worker")
        return threads

    def _give_up(self, trouble: str) -> None:
        self._warn(f"The Dask cluster at {self._cluster} {trouble}, so the shards are solved on this machine.")
        self._cluster = self._client = None


class _Sealed:
    """Keeps Dask from searching a shard's arrays for tasks, and from printing them in a name."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self._call, self.__name__ = call, "shard"

    def __call__(self) -> Any:
        return self._call()
