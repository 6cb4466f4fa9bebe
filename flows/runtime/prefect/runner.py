"""Takes a flow's steps as Prefect tasks, and publishes its artifacts."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from uuid import UUID

from prefect import Task, get_run_logger
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.blocks.system import Secret
from prefect.cache_policies import NO_CACHE
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

from flows.report.markdown import Artifact
from flows.runtime.faults import describe, is_passing
from flows.runtime.runner import RETRIES, RETRY_SECONDS, Engine, Step
from flows.runtime.workers import (
    CLUSTER_SLOTS,
    CONNECT_SECONDS,
    Pool,
    Workforce,
    environment,
    open_pool,
    reaching,
    require_workers,
)

PROGRESS_EVERY_SECONDS, SEND_SECONDS = 2, 30


class PrefectEngine(Engine):
    """For use inside a flow run. What it says goes to the terminal and to the run's log."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: UUID | None = None
        self._bar_moved = 0.0

    def do(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._take(Step(name, function, *arguments))

    @contextmanager
    def pool(self, workforce: Workforce) -> Iterator[Pool]:
        if workforce.in_process:
            with open_pool(workforce, self._take) as pool:
                yield pool
            return
        with _dask_runner(workforce) as runner:
            slots = CLUSTER_SLOTS if workforce.cluster else workforce.processes
            yield Pool(lambda step: runner.submit(self._task(step), {"step": step}), slots)

    def say(self, *lines: str) -> None:
        super().say(*lines)
        if text := "\n".join(lines).strip():
            get_run_logger().log(logging.WARNING if text.startswith("Warning") else logging.INFO, "%s", text)

    def progress(self, share: float) -> None:
        if self._bar is None:
            self._bar = create_progress_artifact(100 * share, description="Days replayed")  # type: ignore[assignment]
        elif share == 1 or time.monotonic() > self._bar_moved + PROGRESS_EVERY_SECONDS:
            update_progress_artifact(self._bar, 100 * share, description="Days replayed")
            self._bar_moved = time.monotonic()

    def publish(self, name: str, make: Callable[..., Iterable[Artifact]], *arguments: Any) -> None:
        try:
            self.do(name, _create_artifacts, make, *arguments)
        except Exception as error:  # The results are in the lake by now, and must not fail for want of a chart.
            self.warn(f"{name} failed. {describe(error)}")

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

    def _take(self, step: Step) -> Any:
        return self._task(step)(step)

    def _task(self, step: Step) -> Task[..., Any]:
        return Task(
            _perform,
            name=step.name.split()[0].lower(),
            task_run_name=step.name.replace("{", "{{").replace("}", "}}"),
            retries=RETRIES,
            retry_delay_seconds=RETRY_SECONDS,
            retry_condition_fn=_retry_can_help,
            cache_policy=NO_CACHE,
            persist_result=False,
        )


def send_records() -> None:
    """Task records and logs leave this process from a queue, and are lost if it ends first."""
    EventsWorker.drain_all(timeout=SEND_SECONDS)
    APILogWorker.drain_all(timeout=SEND_SECONDS)


async def _send_records_of_worker() -> None:
    await asyncio.to_thread(send_records)


def _perform(step: Step) -> Any:
    return step()


def _retry_can_help(task: Any, task_run: Any, state: Any) -> bool:
    return is_passing(state.result(raise_on_failure=False))


def _create_artifacts(make: Callable[..., Iterable[Artifact]], *arguments: Any) -> None:
    for artifact in make(*arguments):
        create_markdown_artifact(artifact.markdown, key=artifact.key, description=artifact.description)


@contextmanager
def _dask_runner(workforce: Workforce) -> Iterator[Any]:
    import dask
    from prefect_dask import DaskTaskRunner

    logging.getLogger("distributed").setLevel(logging.ERROR)
    with ExitStack() as stack:
        if workforce.cluster:
            runner = DaskTaskRunner(address=workforce.cluster, client_kwargs={"timeout": CONNECT_SECONDS})
            stack.enter_context(runner)
            with reaching(workforce.cluster):
                client = runner.client
            require_workers(client, workforce.cluster)
        else:
            stack.enter_context(environment(workforce.threads))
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
            yield runner
        finally:
            runner.client.run(_send_records_of_worker, on_error="ignore")
