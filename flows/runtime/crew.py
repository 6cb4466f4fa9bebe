"""Hands a live day's executor to the shards."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flows.runtime.executor import ClusterExecutor
from flows.runtime.runner import Runner


@contextmanager
def sharing_out(runner: Runner, cluster: str | None, warn: Callable[[str], None]) -> Iterator[None]:
    with ClusterExecutor(cluster, runner.run_task, warn):
        yield
