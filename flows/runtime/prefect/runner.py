"""Takes a flow's tasks as Prefect tasks, and publishes its artifacts."""

import logging
import operator
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any
from uuid import UUID, uuid4

import pandas as pd
import prefect
from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.blocks.system import Secret
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.actions import ArtifactCreate
from prefect.client.schemas.objects import TaskRunResult
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.runtime import flow_run, task_run
from prefect.states import Completed, StateDetails
from prefect.task_engine import run_task_sync

from flows.runtime import workers
from flows.runtime.deadline import in_thread
from flows.runtime.faults import describe, is_passing
from flows.runtime.graph import Pool, Task
from flows.runtime.runner import RETRIES, RETRY_SECONDS, Runner

PROGRESS_EVERY_SECONDS, SEND_SECONDS = 2, 30
RECORDING_SECONDS = 15
_LATEST: deque[UUID] = deque(maxlen=100)
"""The task runs that ended last."""
_PART: ContextVar[Callable[[], Any]] = ContextVar("part")
"""A subflow's work, which as a parameter Prefect would search and try to store."""


class PrefectRunner(Runner):
    """For use inside a flow run. What it says goes to the terminal and to the run's log."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: UUID | None = None
        self._bar_moved = 0.0

    def take(self, task: Task) -> Any:
        return self._recorded(task, task.call())

    def subflow(self, name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Task] = ()) -> Task:
        task = Task(name, function, arguments, after, ended=True)
        declared = prefect.Flow(_perform_part, name=f"{flow_run.flow_name}-part", flow_run_name=name)
        before: list[Any] = [
            Completed(data=True, state_details=StateDetails(task_run_id=each)) for each in _run_ids(after)
        ]
        token = _PART.set(lambda: function(*arguments))
        try:
            state = declared(wait_for=before, return_state=True)
        finally:
            _PART.reset(token)
        task.run_id, task.value = state.state_details.flow_run_id, state.result()
        return task

    def say(self, *lines: str) -> None:
        super().say(*lines)
        self.record("\n".join(lines))

    def record(self, line: str) -> None:
        if text := line.strip():
            level = logging.WARNING if text.startswith("Warning") else logging.INFO
            prefect.get_run_logger().log(level, "%s", text)

    def progress(self, share: float) -> None:
        if self._bar is None:
            self._bar = create_progress_artifact(100 * share, description="Days replayed")  # type: ignore[assignment]
        elif share == 1 or time.monotonic() > self._bar_moved + PROGRESS_EVERY_SECONDS:
            update_progress_artifact(self._bar, 100 * share, description="Days replayed")
            self._bar_moved = time.monotonic()

    def publish(self, name: str, make: Callable[..., Iterable[Any]], *arguments: Any, after: Sequence[Task]) -> None:
        """Artifacts that show one task's results hang on that task, and the others on this one."""
        try:
            owner = after[0].run_id if len(after) == 1 else None
            self.do(name, _create_artifacts, owner, make, *arguments, after=after)
        except Exception as error:  # The results are in the lake by now, and must not fail for want of a chart.
            self.warn(f"{name} failed. {describe(error)}")

    def due(self) -> Any:
        return pd.Timestamp(flow_run.scheduled_start_time).tz_convert("UTC")

    def secret(self, variable: str) -> str | None:
        """From the environment, or else from the Secret block of the same name in lower case with dashes."""
        if value := super().secret(variable):
            return value
        try:
            return str(Secret.load(variable.lower().replace("_", "-")).get())  # type: ignore[union-attr]
        except ValueError:
            return None
        except Exception as error:
            self.warn(f"The secret for {variable} could not be read ({type(error).__name__}).")
            return None

    @contextmanager
    def pool(self, workforce: workers.Workforce) -> Iterator[Pool]:
        """A task's record is kept here, by a thread that waits for the worker. So no worker needs Prefect."""
        if workforce.in_process:
            with super().pool(workforce) as here:
                yield here
            return
        with workers.open_pool(workforce, operator.call) as away:

            def take(task: Task) -> Any:
                return self._recorded(task, lambda: away.start(task).result())

            yield Pool(partial(in_thread, take), away.slots)

    def _recorded(self, task: Task, call: Callable[[], Any]) -> Any:
        task.run_id = uuid4()
        try:
            return run_task_sync(_declared(task), task.run_id, parameters={"call": call}, dependencies=_edges(task))
        finally:
            _LATEST.append(task.run_id)


def send_records() -> None:
    """Task records and logs leave this process from a queue, and are lost if it ends first."""
    EventsWorker.drain_all(timeout=SEND_SECONDS)
    APILogWorker.drain_all(timeout=SEND_SECONDS)


def wait_for_records() -> None:
    """The server writes task runs in batches, in the order of their coming. A batch is lost if it stops first."""
    ended = {"id": {"any_": list(map(str, _LATEST))}, "state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}}
    deadline = time.monotonic() + RECORDING_SECONDS
    with prefect.get_client(sync_client=True) as client:
        while _LATEST and time.monotonic() < deadline:
            if client.request("POST", "/task_runs/count", json={"task_runs": ended}).json() == len(_LATEST):
                break
            time.sleep(0.1)
    _LATEST.clear()


def _declared(task: Task) -> prefect.Task[..., Any]:
    return prefect.Task(
        _perform,
        name=task.name.split()[0].lower(),
        task_run_name=task.name.replace("{", "{{").replace("}", "}}"),
        retries=RETRIES,
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=_retry_can_help,
        cache_policy=NO_CACHE,
        persist_result=False,
    )


def _edges(task: Task) -> Any:
    return {"call": {TaskRunResult(id=each) for each in _run_ids(task.upstream)}}


def _run_ids(tasks: Sequence[Task]) -> set[UUID]:
    """A task that was skipped has no record, so its own upstream tasks stand in."""
    return {each for task in tasks for each in ([task.run_id] if task.run_id else _run_ids(task.upstream))}


def _perform(call: Callable[[], Any]) -> Any:
    return call()


def _perform_part() -> Any:
    return _PART.get()()


def _retry_can_help(task: Any, task_run: Any, state: Any) -> bool:
    return is_passing(state.result(raise_on_failure=False))


def _create_artifacts(owner: UUID | None, make: Callable[..., Iterable[Any]], *arguments: Any) -> None:
    runs = {"flow_run_id": flow_run.id, "task_run_id": owner or task_run.id}
    with prefect.get_client(sync_client=True) as client:
        for made in make(*arguments):
            about = {"key": made.key, "description": made.description, "type": "markdown"}
            client.create_artifact(ArtifactCreate(data=made.markdown, **about, **runs))
