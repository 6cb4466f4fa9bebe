"""The runner: what a flow uses to run its tasks and to talk to the user.

This one makes plain calls and prints. `flows.runtime.prefect.runner` runs the same tasks as Prefect tasks.
"""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TextIO

from flows.runtime.early_workers import workers_for
from flows.runtime.errors import is_transient
from flows.runtime.executor import WorkerCall, WorkerPlan, in_thread
from flows.runtime.graph import Graph, Task, TaskPool
from storage.notices import Notice, Severity

RETRIES = 2
RETRY_SECONDS = 5
GRAPH_THREADS = 8
"""The most tasks of a live flow that run at once."""

Publish = Callable[..., object]
"""Takes the arguments of `Runner.publish`."""


@dataclass(frozen=True)
class FlowOutcome:
    """How a flow ended, short of failing."""

    state: Literal["Completed", "Warnings", "Stale", "Fallback", "AwaitingPrices"]
    """The name of its Prefect run's final state."""
    message: str


class Runner:
    """Runs a flow without Prefect. Messages go to `out`, which is the standard output unless given."""

    def __init__(self, out: TextIO | None = None) -> None:
        self.out = out

    # Tasks

    def run_task(self, name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Task] = ()) -> Task:
        """Run a task in the calling thread, and return it with its value."""
        task = Task(name, function, arguments, after, ended=True)
        task.value = self.execute(task)
        return task

    def subflow(self, name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Task] = ()) -> Task:
        """Run a part of a long flow, which Prefect draws as one node with a graph of its own."""
        return Task(name, function, arguments, after, ended=True, value=function(*arguments))

    def execute(self, task: Task) -> Any:
        """Make a task's call, with retries, and return its value. Subclasses override this to record tasks."""
        return _execute_plainly(task)

    def thread_graph(self) -> Graph:
        """Return an empty graph whose tasks run in threads of this process."""
        return Graph(TaskPool(partial(in_thread, self.execute), GRAPH_THREADS))

    @contextmanager
    def worker_pool(self, plan: WorkerPlan, *, recorded: bool = True) -> Iterator[TaskPool]:
        """Yield a pool that runs tasks on the planned workers, or in the calling thread if the plan has only one.

        Unless they are `recorded`, its tasks do not appear in Prefect.
        """
        if plan.in_process:
            yield TaskPool(partial(_execute_now, self.execute if recorded else _execute_plainly), slots=1)
            return
        with workers_for(plan) as submit:
            yield TaskPool(lambda task: WorkerCall(submit, partial(with_retries, task.call())), plan.slots)

    # Messages

    def info(self, *lines: str) -> None:
        """Show plain lines. With none, nothing is printed."""
        if lines:
            self.emit("\n".join(lines), Severity.INFO)

    def notify(self, *notices: Notice) -> None:
        """Show each notice at its own severity."""
        for notice in notices:
            self.emit(str(notice), notice.severity)

    def warn(self, text: str) -> None:
        """Show a warning under the generic notice code, for when no caller needs to recognize it."""
        self.notify(Notice.warning("warning", text))

    def emit(self, text: str, severity: Severity) -> None:
        """Deliver a message. Subclasses override this to send messages elsewhere."""
        print(text, file=self.out, flush=True)

    def log(self, text: str, severity: Severity = Severity.INFO) -> None:
        """Write to the run's log and not to the terminal. Without Prefect there is no such log."""

    # What Prefect adds

    def progress(self, share: float) -> None:
        """Move the progress bar in Prefect's UI to a share between 0 and 1."""

    def publish(
        self,
        name: str,
        make: Callable[..., Iterable[Any]],
        *arguments: Any,
        after: Sequence[Task],
        recorded: bool = True,
    ) -> None:
        """Publish the artifacts that `make(*arguments)` returns. Only Prefect has artifacts, so here none is made.

        Unless it is `recorded`, this is no task of its own.
        """

    @contextmanager
    def publishing(self) -> Iterator[Publish]:
        """Yield a function like `publish` that returns at once. The block ends when all artifacts are published."""
        yield self.publish

    def scheduled_start(self) -> Any:
        """Return when a scheduled run was due, or None. A late run still bids for the day it was meant for."""

    def secret(self, variable: str) -> str | None:
        """Return a token or password by the name of its environment variable, or None if it is not set."""
        return os.environ.get(variable) or None


def _execute_plainly(task: Task) -> Any:
    return with_retries(task.call())


def _execute_now(execute: Callable[[Task], Any], task: Task) -> Future[Any]:
    future: Future[Any] = Future()
    try:
        future.set_result(execute(task))
    except Exception as error:
        future.set_exception(error)
    return future


def with_retries(call: Callable[[], Any]) -> Any:
    """Return the call's result, trying again after an error that is transient."""
    for _ in range(RETRIES):
        try:
            return call()
        except OSError as error:
            if not is_transient(error):
                raise
            time.sleep(RETRY_SECONDS)
    return call()
