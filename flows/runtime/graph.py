"""Tasks, and the order that their edges allow. The graph is the same with or without Prefect."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from queue import SimpleQueue
from typing import Any
from uuid import UUID

from flows.runtime.deadline import within


@dataclass(eq=False)
class Task:
    """A call that can be made twice, so that it can be retried, or moved to another worker.

    A task among the `arguments` stands for its value, and its failure skips this one. The tasks in `after` leave
    something in the lake that this one reads. A task with a deadline, `until` on the monotonic clock, is one that the
    flow can do without: its failure stops nothing else.
    """

    name: str
    function: Callable[..., Any]
    arguments: Sequence[Any] = ()
    after: Sequence["Task"] = ()
    until: float | None = None
    ended: bool = False
    value: Any = None
    error: Exception | None = None
    run_id: UUID | None = None
    """Of its record in Prefect."""

    @property
    def inputs(self) -> list["Task"]:
        return [argument for argument in self.arguments if isinstance(argument, Task)]

    @property
    def upstream(self) -> list["Task"]:
        return [*self.inputs, *self.after]

    def call(self) -> Callable[[], Any]:
        values = (argument.value if isinstance(argument, Task) else argument for argument in self.arguments)
        seconds = None if self.until is None else max(self.until - time.monotonic(), 0)
        return partial(within, seconds, self.function, *values)


@dataclass(frozen=True)
class Pool:
    """`start` returns a future with `result` and `add_done_callback`. At most `slots` tasks are out at once."""

    start: Callable[[Task], Any]
    slots: int


@dataclass
class Graph:
    """Tasks start while the flow waits for one. Of those that are ready, the first added goes first."""

    pool: Pool
    waiting: list[Task] = field(default_factory=list)
    running: dict[Task, Any] = field(default_factory=dict)
    ended: SimpleQueue[Task] = field(default_factory=SimpleQueue)

    def add(
        self, name: str, function: Any, *arguments: Any, after: Sequence[Task] = (), until: float | None = None
    ) -> Task:
        self.waiting.append(task := Task(name, function, arguments, after, until))
        return task

    def wait(self, *tasks: Task) -> None:
        """When a task fails that the flow needs, those under way end before its error is raised."""
        while not all(task.ended for task in tasks):
            self._start_ready()
            task = self.ended.get()
            future, task.ended = self.running.pop(task), True
            try:
                task.value = future and future.result()
            except Exception as error:
                task.error = error
                if task.until is None:
                    for _ in self.running:
                        self.ended.get()
                    raise

    def _start_ready(self) -> None:
        ready = (task for task in list(self.waiting) if all(other.ended for other in task.upstream))
        while len(self.running) < self.pool.slots and (task := next(ready, None)):
            self.waiting.remove(task)
            task.error = next((other.error for other in task.inputs if other.error), None)
            self.running[task] = None if task.error else self.pool.start(task)
            if task.error:
                self.ended.put(task)
            else:
                self.running[task].add_done_callback(lambda _, task=task: self.ended.put(task))
