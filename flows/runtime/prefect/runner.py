"""Runs a flow's tasks as Prefect tasks, and publishes its artifacts."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from datetime import date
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
from prefect.settings import get_current_settings
from prefect.states import Completed, StateDetails
from prefect.task_engine import run_task_sync

from flows.runtime.early_workers import HeadStart, interrupt_early_workers, workers_for
from flows.runtime.errors import describe, is_transient
from flows.runtime.executor import WorkerCall, WorkerPlan, in_thread, thread_pool
from flows.runtime.graph import Task, TaskPool
from flows.runtime.runner import RETRIES, RETRY_SECONDS, Publish, Runner
from storage.notices import Severity

PROGRESS_EVERY_SECONDS = 2
SEND_SECONDS = 30
"""The longest wait for this process's queue of records to reach the server."""
RECORDING_SECONDS = 15
"""The longest wait for the server to write them to its database."""

_LATEST_TASK_RUNS: deque[UUID] = deque(maxlen=100)
"""The task runs that ended last, for `wait_for_records`."""
_RUNNING_TASKS: set[str] = set()
"""The ids of the task runs that are under way."""
_SUBFLOW_CALL: ContextVar[Callable[[], Any]] = ContextVar("subflow_call")
"""A subflow's work. If it were a parameter of the flow, Prefect would search it and try to store it."""


@dataclass(frozen=True)
class PublishedArtifact:
    """What the run's summary needs to link to an artifact."""

    id: UUID
    description: str
    day: date | None
    is_main: bool


class PrefectRunner(Runner):
    """The runner inside a Prefect flow run. Its messages go to the terminal and to the run's log."""

    def __init__(self) -> None:
        super().__init__()
        self.published: list[PublishedArtifact] = []
        self._progress_id: UUID | None = None
        self._progress_updated_at = 0.0

    def execute(self, task: Task) -> Any:
        return _run_recorded(task, task.call())

    def subflow(self, name: str, function: Callable[..., Any], *arguments: Any, after: Sequence[Task] = ()) -> Task:
        flow = prefect.Flow(_call_subflow, name=f"{flow_run.flow_name}-part", flow_run_name=name)
        # Prefect draws an edge from each task run whose state a flow waits for.
        upstream: list[Any] = [
            Completed(data=True, state_details=StateDetails(task_run_id=run_id)) for run_id in _run_ids(after)
        ]
        token = _SUBFLOW_CALL.set(partial(function, *arguments))
        try:
            state = flow(wait_for=upstream, return_state=True)
        finally:
            _SUBFLOW_CALL.reset(token)
        run_id = state.state_details.flow_run_id
        return Task(name, function, arguments, after, ended=True, value=state.result(), run_id=run_id)

    @contextmanager
    def worker_pool(self, plan: WorkerPlan, *, recorded: bool = True) -> Iterator[TaskPool]:
        """Yield a pool whose tasks are recorded by a thread of this process, so that no worker needs Prefect."""
        if plan.in_process or not recorded:
            with super().worker_pool(plan, recorded=recorded) as pool:
                yield pool
            return
        with workers_for(plan) as submit:

            def execute_on_worker(task: Task) -> Any:
                return _run_recorded(task, lambda: WorkerCall(submit, task.call()).result())

            yield TaskPool(partial(in_thread, execute_on_worker), plan.slots)

    def emit(self, text: str, severity: Severity) -> None:
        super().emit(text, severity)
        self.log(text, severity)

    def log(self, text: str, severity: Severity = Severity.INFO) -> None:
        if text.strip():
            level = logging.WARNING if severity is Severity.WARNING else logging.INFO
            prefect.get_run_logger().log(level, "%s", text.strip())

    def progress(self, share: float) -> None:
        description = "Days replayed"
        if self._progress_id is None:
            self._progress_id = create_progress_artifact(100 * share, description=description)  # type: ignore[assignment]
        elif share == 1 or time.monotonic() > self._progress_updated_at + PROGRESS_EVERY_SECONDS:
            update_progress_artifact(self._progress_id, 100 * share, description=description)
            self._progress_updated_at = time.monotonic()

    def publish(
        self,
        name: str,
        make: Callable[..., Iterable[Any]],
        *arguments: Any,
        after: Sequence[Task],
        recorded: bool = True,
    ) -> None:
        """Publish artifacts. Those that show one task's results are attached to it, and others to this task."""
        owner = after[0].run_id if len(after) == 1 else None
        create = partial(_create_artifacts, owner, make, *arguments)
        try:
            self.published += self.run_task(name, create, after=after).value if recorded else create()
        except Exception as error:  # The results are in the lake by now, so a missing chart must not fail the flow.
            self.warn(f"{name} failed. {describe(error)}")

    @contextmanager
    def publishing(self) -> Iterator[Publish]:
        """Publish in order, in a thread of its own, so that the flow goes on starting tasks while a chart is drawn.

        Any early workers make the artifacts, several at a time.
        """
        thread = thread_pool(1)

        def publish_later(name: str, make: Callable[..., Iterable[Any]], *arguments: Any, **keywords: Any) -> None:
            made = HeadStart(partial(_as_list, make, *arguments))
            made.start()
            thread.submit(copy_context().run, partial(self.publish, name, made, **keywords))

        is_interrupted = False
        try:
            yield publish_later
        except KeyboardInterrupt:
            is_interrupted = True
            interrupt_early_workers()
            raise
        finally:
            thread.shutdown(cancel_futures=is_interrupted)  # After a failure, the earlier days get their artifacts.

    def publish_for_run(self, artifact: Any) -> None:
        """Publish an artifact that belongs to the whole run and to none of its tasks."""
        _create_artifact(artifact, task_run_id=None)

    def scheduled_start(self) -> Any:
        return pd.Timestamp(flow_run.scheduled_start_time).tz_convert("UTC")

    def secret(self, variable: str) -> str | None:
        """Return the environment variable, or else the Secret block of the same name in lower case with dashes."""
        if value := super().secret(variable):
            return value
        block_name = variable.lower().replace("_", "-")
        try:
            return str(Secret.load(block_name).get())  # type: ignore[union-attr]
        except ValueError:  # There is no such block.
            return None
        except Exception as error:
            self.warn(f"The secret for {variable} could not be read ({type(error).__name__}).")
            return None


def ui_url() -> str:
    """Return the address of the UI of the Prefect server in use."""
    address = str(get_current_settings().ui_url).removesuffix("/v2")
    return address if "prefect.cloud" in address else f"{address}/v2"


def send_records() -> None:
    """Send the queued task records and logs, which are lost if this process ends first."""
    EventsWorker.drain_all(timeout=SEND_SECONDS)
    APILogWorker.drain_all(timeout=SEND_SECONDS)


def wait_for_records() -> None:
    """Wait until the server has stored the latest task runs.

    It writes them in batches, in the order of their arrival, and loses a batch if it stops first.
    """
    ended = {
        "id": {"any_": [str(run_id) for run_id in _LATEST_TASK_RUNS]},
        "state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}},
    }
    deadline = time.monotonic() + RECORDING_SECONDS
    with prefect.get_client(sync_client=True) as client:
        while _LATEST_TASK_RUNS and time.monotonic() < deadline:
            stored = client.request("POST", "/task_runs/count", json={"task_runs": ended}).json()
            if stored == len(_LATEST_TASK_RUNS):
                break
            time.sleep(0.1)
    _LATEST_TASK_RUNS.clear()


def _run_recorded(task: Task, call: Callable[[], Any]) -> Any:
    """Make `call` as the Prefect task run of `task`, with an edge from each of its upstream tasks."""
    prefect_task = prefect.Task(
        _call_task,
        name=task.name.split()[0].lower(),
        task_run_name=task.name.replace("{", "{{").replace("}", "}}"),  # Prefect reads it as a format string.
        retries=RETRIES,
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=_retry_can_help,
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    edges: Any = {"call": {TaskRunResult(id=run_id) for run_id in _run_ids(task.upstream)}}
    task.run_id = uuid4()
    logging.getLogger("prefect.task_runs").addFilter(_is_worth_logging)  # Adding it again has no effect.
    _RUNNING_TASKS.add(str(task.run_id))
    try:
        return run_task_sync(prefect_task, task.run_id, parameters={"call": call}, dependencies=edges)
    finally:
        _RUNNING_TASKS.discard(str(task.run_id))
        _LATEST_TASK_RUNS.append(task.run_id)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop the line that Prefect logs for each of our tasks that completes. They would bury the run's messages."""
    is_ours = getattr(record, "task_run_id", None) in _RUNNING_TASKS
    return not (is_ours and record.getMessage() == "Finished in state Completed()")


def _run_ids(tasks: Sequence[Task]) -> set[UUID]:
    """Return the ids of the tasks' records. A skipped task has none, so its own upstream tasks stand in."""
    run_ids: set[UUID] = set()
    for task in tasks:
        run_ids |= {task.run_id} if task.run_id else _run_ids(task.upstream)
    return run_ids


def _call_task(call: Callable[[], Any]) -> Any:
    return call()


def _call_subflow() -> Any:
    return _SUBFLOW_CALL.get()()


def _retry_can_help(task: Any, task_run: Any, state: Any) -> bool:
    return is_transient(state.result(raise_on_failure=False))


def _as_list(make: Callable[..., Iterable[Any]], *arguments: Any) -> list[Any]:
    return list(make(*arguments))


def _create_artifacts(
    owner: UUID | None, make: Callable[..., Iterable[Any]], *arguments: Any
) -> list[PublishedArtifact]:
    return [_create_artifact(artifact, owner or task_run.id) for artifact in make(*arguments)]


def _create_artifact(artifact: Any, task_run_id: UUID | None) -> PublishedArtifact:
    request = ArtifactCreate(
        key=artifact.key,
        type="markdown",
        description=artifact.description,
        data=artifact.markdown,
        flow_run_id=flow_run.id,
        task_run_id=task_run_id,
    )
    with prefect.get_client(sync_client=True) as client:
        created = client.create_artifact(request)
    return PublishedArtifact(created.id, artifact.description, artifact.day, artifact.is_main)
