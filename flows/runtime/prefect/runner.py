"""Takes a flow's tasks as Prefect tasks, and publishes its artifacts."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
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
from flows.runtime.faults import describe, is_passing
from flows.runtime.graph import Pool, Task
from flows.runtime.runner import RETRIES, RETRY_SECONDS, Runner

PROGRESS_EVERY_SECONDS, SEND_SECONDS = 2, 30
_PART: ContextVar[Callable[[], Any]] = ContextVar("part")
"""A subflow's work. Its function and parameters go to the workers with each task, so they cannot hold it."""


class PrefectRunner(Runner):
    """For use inside a flow run. What it says goes to the terminal and to the run's log."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: UUID | None = None
        self._bar_moved = 0.0

    def take(self, task: Task) -> Any:
        task.run_id = uuid4()
        return run_task_sync(_declared(task), task.run_id, parameters={"call": task.call()}, dependencies=_edges(task))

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

    def pool(self, workforce: workers.Workforce) -> AbstractContextManager[Pool]:
        return super().pool(workforce) if workforce.in_process else _dask_pool(workforce)


def send_records() -> None:
    """Task records and logs leave this process from a queue, and are lost if it ends first."""
    EventsWorker.drain_all(timeout=SEND_SECONDS)
    APILogWorker.drain_all(timeout=SEND_SECONDS)


async def _send_records_of_worker() -> None:
    await asyncio.to_thread(send_records)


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


@contextmanager
def _dask_pool(workforce: workers.Workforce) -> Iterator[Pool]:
    import dask
    from prefect_dask import DaskTaskRunner

    def start(task: Task) -> Any:
        future = runner.submit(_declared(task), {"call": task.call()}, dependencies=_edges(task))
        task.run_id = future.task_run_id
        return future

    logging.getLogger("distributed").setLevel(logging.ERROR)
    with ExitStack() as stack:
        if workforce.cluster:
            runner = DaskTaskRunner(address=workforce.cluster, client_kwargs={"timeout": workers.CONNECT_SECONDS})
            stack.enter_context(runner)
            with workers.reaching(workforce.cluster):
                client = runner.client
            workers.require_workers(client, workforce.cluster)
        else:
            stack.enter_context(workers.environment(workforce.threads))
            # A compiled solve can keep a worker silent for minutes, which is no sign of its death.
            stack.enter_context(dask.config.set({"distributed.scheduler.worker-ttl": None}))
            local = {
                "n_workers": workforce.processes,
                "threads_per_worker": 1,
                "host": "127.0.0.1",
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                "memory_limit": 0,
                "silence_logs": logging.CRITICAL,
            }
            runner = stack.enter_context(DaskTaskRunner(cluster_kwargs=local))
        try:
            yield Pool(start, workforce.slots)
        finally:
            runner.client.run(_send_records_of_worker, on_error="ignore")
