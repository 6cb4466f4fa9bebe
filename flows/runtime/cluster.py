"""Sends the parts of a large live day to a Dask cluster, and does them here if the cluster fails."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import chain, islice
from operator import call as make_call
from pathlib import Path
from typing import Any, Self, TypeVar
from uuid import uuid4

from flows.runtime.allocator import reusing_large_arrays
from flows.runtime.executor import LOCAL_THREADS, LocalExecutor, bounded_map, connect, local_shard_threads
from flows.runtime.parcels import Parcel, ParcelFolder
from storage.lake.damage import add_unreported, take_unreported

Result = TypeVar("Result")

POLL_SECONDS = 10
"""While a shard is on the cluster, this is how often we check that the cluster still has workers."""
FETCH_SECONDS = 60
"""The longest wait for a result that is ready. Its worker may be lost just then, with no other to compute it again."""
SHARDS_PER_CLUSTER_THREAD = 2
"""This many shards are in flight per thread of the cluster, so that no thread waits for its next shard."""
MAX_SHARD_TASKS = 8
"""In Prefect's graph, a pass over the shards is at most this many tasks."""


class ClusterExecutor(LocalExecutor):
    """Runs the parts of a large live day on a Dask cluster, and records the shards' solves as tasks of the flow.

    A bid never depends on the cluster. With no `address`, or once the cluster has failed, the work is done in this
    process. It connects when the first work comes, and disconnects at the end of its `with` block. Several threads may
    use it at once, as the forecast and the settlement do.

    `scratch` is a folder that the workers share. `run_task` is the flow's `Runner.run_task`. `warn` is told why the
    cluster was given up.
    """

    def __init__(
        self, address: str | None, scratch: Path, run_task: Callable[..., Any], warn: Callable[[str], None]
    ) -> None:
        self._address = address
        self._parcels = ParcelFolder(scratch)
        self._run_task = run_task
        self._warn = warn
        self._client: Any = None
        self._connections = ExitStack()
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._address = None  # A task that was given up may still be running, and must not connect again.
        self._connections.__exit__(*error)
        self._parcels.clear()

    def slots(self) -> int:
        return self._cluster_threads() or local_shard_threads()

    def distribute(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        return self._results(function, iter(items), LOCAL_THREADS)

    def run_shards(
        self,
        label: str,
        calls: Iterable[Callable[[], Result]],
        numbers: range,
        collect: Callable[[Result], object],
    ) -> None:
        results = self._results(make_call, iter(calls), local_shard_threads())

        def collect_next(count: int) -> None:
            # Strict, so that a retry of the task, which finds the calls used up, fails.
            for _, result in zip(range(count), islice(results, count), strict=True):
                collect(result)

        shards_per_task = math.ceil(len(numbers) / MAX_SHARD_TASKS)
        previous: list[Any] = []
        with reusing_large_arrays():
            for first in numbers[::shards_per_task]:
                end = min(first + shards_per_task, numbers.stop)
                name = f"{label} shard {end}" if end == first + 1 else f"{label} shards {first + 1} to {end}"
                previous = [self._run_task(name, collect_next, end - first, after=previous)]

    def _results(self, function: Callable[[Any], Result], items: Iterator[Any], local_threads: int) -> Iterator[Result]:
        """Yield the items' results in order: from the cluster while it works, and then from local threads.

        If a call fails on the cluster, the rest of these calls are made here. Other calls still go to the cluster,
        because the cause may lie in these alone, such as an extension that the workers cannot import.
        """
        sent = _SentFunction(function, self._parcels)
        pending: deque[tuple[Any, Any]] = deque()
        while threads := self._cluster_threads():
            free_slots = max(SHARDS_PER_CLUSTER_THREAD * threads - len(pending), 0)
            pending.extend((item, self._submit(sent, item)) for item in islice(items, free_slots))
            if not pending:
                return
            _, future = pending[0]
            with suppress(Exception):  # The wait timed out, or the call was cancelled.
                future.exception(POLL_SECONDS)
            if not future.done():
                continue  # Wait for as long as there are workers, since Dask gives a lost one's call to another.
            try:
                result = _take_result(*future.result(FETCH_SECONDS))
            except Exception as error:
                self._report(f"failed ({type(error).__name__})")
                break
            pending.popleft()
            yield result
        unfinished = [item for item, _ in pending]
        pending.clear()  # Dask cancels a call once its future is dropped.
        yield from bounded_map((partial(function, item) for item in chain(unfinished, items)), local_threads)

    def _submit(self, function: "_SentFunction", item: Any) -> Any:
        """Return the call's future. If the call cannot be sent, the future holds that error."""
        try:
            return self._client.submit(
                _PackedCall(function.parcel, self._parcels.pack(item), self._parcels), pure=False
            )
        except Exception as error:
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def _cluster_threads(self) -> int:
        """Return the cluster's number of threads, connecting first if need be. Zero means that it is not in use."""
        with self._lock:
            if self._address is None:
                return 0
            try:
                if self._client is None:
                    self._parcels.scratch.mkdir(parents=True, exist_ok=True)
                    self._client = self._connections.enter_context(connect(self._address))
                threads = int(sum(self._client.nthreads().values()))
            except Exception:
                self._give_up("does not answer")
                return 0
            if not threads:
                self._give_up("has no worker")
            return threads

    def _report(self, reason: str) -> None:
        if address := self._address:
            self._warn(f"The Dask cluster at {address} {reason}, so its work is done on this machine.")

    def _give_up(self, reason: str) -> None:
        self._report(reason)
        self._address = None


@dataclass
class _SentFunction:
    """A function that is sent with each item, but packed only once, and only if a cluster is in use."""

    function: Callable[[Any], Any]
    folder: ParcelFolder

    @cached_property
    def parcel(self) -> Parcel:
        """The function beside a random id. What it caches on a worker must not serve a later command."""
        return self.folder.pack((self.function, uuid4()))


class _PackedCall:
    """A call that only a worker unpacks.

    Dask would otherwise search a shard's arrays for tasks, and its scheduler would unpack and pack each call again.
    """

    def __init__(self, function: Parcel, item: Parcel, folder: ParcelFolder) -> None:
        self._function = function
        self._item = item
        self._folder = folder
        self.__name__ = "shard"

    def __call__(self) -> tuple[Parcel, Parcel]:
        """Return the item, which must stay until no worker can be asked again, and the result with any damage met."""
        result = _opened_function(self._function)(self._item.open())
        return self._item, self._folder.pack((result, take_unreported()))


def _take_result(item: Parcel, outcome: Parcel) -> Any:
    """Open what a `_PackedCall` returned, and remove its files. Damaged files that it met are reported from here."""
    result, faults = outcome.open()
    add_unreported(faults)
    item.discard()
    outcome.discard()
    return result


@lru_cache(maxsize=1)
def _opened_function(parcel: Parcel) -> Any:
    """Unpack a function on a worker. It may be large, and the next call usually has the same."""
    function, _ = parcel.open()
    return function
