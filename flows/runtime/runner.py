"""Takes a flow's tasks as plain calls. `flows.runtime.prefect.runner` takes the same ones as Prefect tasks."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TextIO

from flows.runtime.deadline import in_thread
from flows.runtime.faults import is_passing
from flows.runtime.graph import Graph, Pool, Task
from flows.runtime.workers import Workforce, at_once, open_pool

RETRIES, RETRY_SECONDS, THREADS = 2, 5, 8


@dataclass(frozen=True)
class Outcome:
    """How a flow ended, short of failing. `state` names the state of its Prefect run."""

    state: Literal["Completed", "Warnings", "Fallback", "AwaitingPrices"]
    message: str


class Runner:
    """Speaks to `out`, which is the standard output unless given."""

    def __init__(self, out: TextIO | None = None) -> None:
        self.out = out

    def do(self, name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Task] = ()) -> Task:
        """Takes a task here and now."""
        task = Task(name, function, arguments, after, ended=True)
        task.value = self.take(task)
        return task

    def subflow(self, name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Task] = ()) -> Task:
        """A part of a long flow, which Prefect draws as one node with a graph of its own."""
        return Task(name, function, arguments, after, ended=True, value=function(*arguments))

    def take(self, task: Task) -> Any:
        return with_retries(task.call())

    def threads(self) -> Graph:
        return Graph(Pool(partial(in_thread, self.take), THREADS))

    def pool(self, workforce: Workforce) -> AbstractContextManager[Pool]:
        if workforce.in_process:
            return nullcontext(Pool(partial(at_once, self.take), 1))
        return open_pool(workforce, with_retries)

    def say(self, *lines: str) -> None:
        print(*lines, sep="\n", end="\n" * bool(lines), file=self.out, flush=True)

    def record(self, line: str) -> None:
        """For the run's log alone, which only Prefect keeps."""

    def warn(self, line: str) -> None:
        self.say(f"Warning: {line}")

    def progress(self, share: float) -> None:
        """For the bar in Prefect's UI."""

    def publish(self, name: str, make: Callable[..., Iterable[Any]], *arguments: Any, after: Sequence[Task]) -> None:
        """Only Prefect has artifacts, so they are not even made."""

    def due(self) -> Any:
        """When a scheduled run was to start. One that starts late still bids for the day that it was meant for."""

    def secret(self, variable: str) -> str | None:
        return os.environ.get(variable) or None


def with_retries(call: Callable[[], Any]) -> Any:
    for _ in range(RETRIES):
        try:
            return call()
        except OSError as error:
            if not is_passing(error):
                raise
            time.sleep(RETRY_SECONDS)
    return call()
