"""A flow's tasks, and the scheduler that starts each when its dependencies have ended.

The graph is the same with or without Prefect. A `Runner` supplies the pool that the tasks run on.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from typing import Any
from uuid import UUID

from flows.runtime.executor import call_with_timeout


@dataclass(eq=False)
class Task:
    """One step of a flow. Its call must be safe to make twice, so that it can be retried or moved to another worker."""

    name: str
    function: Callable[..., Any]
    arguments: Sequence[Any] = ()
    """A task among them stands for its value. If that task fails, this one is skipped."""
    after: Sequence["Task"] = ()
    """The tasks that leave something in the lake that this one reads."""
    until: float | None = None
    """A deadline on the monotonic clock. It also marks the task as optional: its failure does not stop the flow."""
    ended: bool = False
    value: Any = None
    error: Exception | None = None
    run_id: UUID | None = None
    """The id of its record in Prefect."""
    number: int = 0
    """Its place among the tasks that were added to its graph, from 1."""

    @property
    def inputs(self) -> list["Task"]:
        """The tasks whose values are among the arguments."""
        return [argument for argument in self.arguments if isinstance(argument, Task)]

    @property
    def upstream(self) -> list["Task"]:
        return [*self.inputs, *self.after]

    def call(self) -> Callable[[], Any]:
        """Return the task as a picklable function of no arguments, limited to the time that is left now."""
        values = [argument.value if isinstance(argument, Task) else argument for argument in self.arguments]
        seconds = None if self.until is None else max(self.until - time.monotonic(), 0)
        return partial(call_with_timeout, seconds, self.function, *values)


@dataclass(frozen=True)
class TaskPool:
    """Where a graph's tasks run."""

    start: Callable[[Task], Any]
    """Starts a task, and returns a future that has `result` and `add_done_callback`."""
    slots: int
    """The most tasks that may run at once."""


@dataclass
class Graph:
    """Runs tasks in the order that their dependencies allow.

    Tasks start only while the flow is in `wait`. Of those that are ready, the first added goes first.
    """

    pool: TaskPool
    waiting: list[Task] = field(default_factory=list)
    running: dict[Task, Any] = field(default_factory=dict)
    """The future of each started task, or None for one that is skipped."""
    ended: SimpleQueue[Task] = field(default_factory=SimpleQueue)
    added: int = 0
    failed: Task | None = None
    """Of the tasks that failed and are not optional, the one that was added first."""

    def add(
        self, name: str, function: Any, *arguments: Any, after: Sequence[Task] = (), until: float | None = None
    ) -> Task:
        self.added += 1
        task = Task(name, function, arguments, after, until, number=self.added)
        self.waiting.append(task)
        return task

    def wait(self, *tasks: Task) -> None:
        """Run the graph until these tasks have ended.

        If a task fails that is not optional, nothing new starts, and its error is raised once the running ones end.
        One that was added after these tasks has only run ahead. It stops those after it, and a later `wait` raises it.
        """
        last = max((task.number for task in tasks), default=0)
        while not (self.failed and self.failed.number <= last):
            if all(task.ended for task in tasks):
                return
            self._start_ready()
            self._finish(self.ended.get())
        while self.running:
            self._finish(self.ended.get())
        assert self.failed.error is not None
        raise self.failed.error

    def _start_ready(self) -> None:
        for task in list(self.waiting):
            if len(self.running) >= self.pool.slots:
                return
            if self._is_ready(task):
                self._start(task)

    def _is_ready(self, task: Task) -> bool:
        follows_failure = self.failed is not None and task.number > self.failed.number
        return not follows_failure and all(other.ended for other in task.upstream)

    def _start(self, task: Task) -> None:
        """Start a task, or skip it with the error of an input that failed."""
        self.waiting.remove(task)
        task.error = next((other.error for other in task.inputs if other.error), None)
        if task.error:
            self.running[task] = None
            self.ended.put(task)
            return
        future = self.pool.start(task)
        self.running[task] = future
        future.add_done_callback(lambda _: self.ended.put(task))

    def _finish(self, task: Task) -> None:
        """Record the value or the error of a task that has ended."""
        future = self.running.pop(task)
        task.ended = True
        if future is None:
            return
        try:
            task.value = future.result()
        except Exception as error:
            task.error = error
            if task.until is None and (self.failed is None or task.number < self.failed.number):
                self.failed = task
