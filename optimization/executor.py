"""What the strategies need from whoever runs their work in parallel.

This package starts no pool for shards. The caller passes an `Executor` in the `Situation`, and
`flows.runtime.executor` has the ones that use threads and a Dask cluster. No result depends on the executor.
"""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

Result = TypeVar("Result")


class Executor(Protocol):
    """Runs independent pieces of work, and hands back their results in order."""

    def slots(self) -> int:
        """Return how many shards can be solved at once."""

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterable[Result]:
        """Apply `function` to each item in this process, so that it may write to shared arrays."""

    def distribute(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterable[Result]:
        """Apply `function` to each item, on other machines if there are any.

        The function, the items and the results must be picklable, and a call may be made twice. An item is taken only
        shortly before its call can start, so a generator keeps few of them in memory.
        """

    def run_shards(
        self,
        label: str,
        calls: Iterable[Callable[[], Result]],
        numbers: range,
        collect: Callable[[Result], object],
    ) -> None:
        """Make one call for each shard, and pass the results to `collect` in order.

        A call holds its shard's data, so it is taken from `calls` only shortly before it can start. It may be sent to
        another machine, and may be made twice.

        `numbers` are the shards that these calls belong to, counted from zero. With `label`, a verb such as "Solve",
        they name the work in Prefect's graph.
        """


class SerialExecutor:
    """Does one thing after another, in the calling thread."""

    def slots(self) -> int:
        return 1

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterable[Result]:
        return map(function, items)

    def distribute(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterable[Result]:
        return map(function, items)

    def run_shards(
        self,
        label: str,
        calls: Iterable[Callable[[], Result]],
        numbers: range,
        collect: Callable[[Result], object],
    ) -> None:
        for call in calls:
            collect(call())


SERIAL: Executor = SerialExecutor()


def executor_for(shards: int, executor: Executor) -> Executor:
    """Return `executor`, or `SERIAL` for a day in one piece, which needs neither a cluster nor a task of its own."""
    return executor if shards > 1 else SERIAL
