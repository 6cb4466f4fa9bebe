"""Hands a live day's executor to the shards."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from flows.runtime.executor import ClusterExecutor
from flows.runtime.runner import Runner
from optimization.strategies.shards.crew import hiring


@contextmanager
def sharing_out(runner: Runner, cluster: str | None, warn: Callable[[str], None]) -> Iterator[None]:
    executor: Any = ClusterExecutor(cluster, runner.run_task, warn)
    executor.work = executor.run_shards
    with executor, hiring(executor):
        yield
