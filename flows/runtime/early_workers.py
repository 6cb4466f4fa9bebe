"""Workers that a command starts before its flow, as copies of its own process, so that they need not import anything.

A process with threads cannot be copied safely, and Prefect starts some with each flow run. A user's program may have
other state that a copy would break, so only the command line does this. Everywhere else, `open_workers` starts fresh
processes when the flow needs them.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, TypeVar

import pyarrow
from threadpoolctl import threadpool_limits

from flows.runtime.executor import WorkerCall, WorkerPlan, end_with_parent, environment, kill_workers, open_workers

Result = TypeVar("Result")

THREADED_LIBRARIES = ("numba", "lightgbm", "sklearn", "highspy", "cvxpy", "torch")
"""These may have started threads that a copy could not use, so a process that has loaded one is not copied.

That is checked before `preload`, which may import them but must not run their threads.
"""


class _EarlyWorkers(NamedTuple):
    plan: WorkerPlan
    pool: ProcessPoolExecutor
    interrupted: threading.Event


_STARTED: ContextVar[_EarlyWorkers | None] = ContextVar("early_workers", default=None)


@contextmanager
def early_workers(plan: WorkerPlan, preload: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Fork the plan's workers for the time of the block, if it has local ones and forking is safe.

    `preload` is called first in any case. It loads what all workers need.
    """
    if plan.cluster or plan.in_process or not _is_safe_to_fork():
        preload()
        yield
        return
    with environment(plan.thread_limits):
        preload()
        with ProcessPoolExecutor(plan.processes, multiprocessing.get_context("fork"), _set_up_worker) as pool:
            pool.submit(int).result()  # This forks all workers now, before the caller starts a thread.
            token = _STARTED.set(_EarlyWorkers(plan, pool, threading.Event()))
            try:
                yield
            except KeyboardInterrupt:
                interrupt_early_workers()
                raise
            finally:
                _STARTED.reset(token)


def workers_for(plan: WorkerPlan) -> AbstractContextManager[Callable[..., Any]]:
    """Return what `open_workers` does, but with the early workers if they were started for this plan.

    The plan differs if the settings have changed since the command began. Fresh workers then run the tasks.
    """
    started = _STARTED.get()
    if started is None or started.plan != plan:
        return open_workers(plan)
    return _borrowed(started.pool)


def interrupt_early_workers() -> None:
    """Kill any early workers after a Ctrl-C, which they ignore."""
    if started := _STARTED.get():
        started.interrupted.set()
        kill_workers()


class HeadStart(Generic[Result]):
    """A call that can begin before its task is due.

    `start` submits it to an early worker, if there is one. Calling this object returns that result. If the call was
    not started, or its worker has died, it is made then and there.
    """

    def __init__(self, call: Callable[[], Result]) -> None:
        self._call = call
        self._workers = _STARTED.get()
        self._on_worker: WorkerCall[Result] | None = None

    def start(self) -> None:
        if self._workers:
            with suppress(BrokenExecutor):
                self._on_worker = WorkerCall(self._workers.pool.submit, self._call)

    def __call__(self) -> Result:
        on_worker = self._on_worker
        self._on_worker = None  # A retry makes the call anew.
        if on_worker:
            with suppress(BrokenExecutor):
                return on_worker.result()
        if self._workers and self._workers.interrupted.is_set():
            raise KeyboardInterrupt
        return self._call()


@contextmanager
def _borrowed(pool: ProcessPoolExecutor) -> Iterator[Callable[..., Any]]:
    """Yield a `submit` whose calls all end with the block, so that none writes once the flow has released its lock."""
    unfinished: set[Future[Any]] = set()

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future = pool.submit(function, *arguments)
        unfinished.add(future)
        future.add_done_callback(unfinished.discard)
        return future

    try:
        yield submit
    except KeyboardInterrupt:
        interrupt_early_workers()
        raise
    finally:
        wait(unfinished.copy())


def _is_safe_to_fork() -> bool:
    has_other_threads = threading.active_count() > 1
    return sys.platform == "linux" and not has_other_threads and sys.modules.keys().isdisjoint(THREADED_LIBRARIES)


def _set_up_worker() -> None:
    """Apply the thread limits of the environment, which the libraries have read before the fork."""
    end_with_parent()
    threadpool_limits(_thread_limit("OPENBLAS_NUM_THREADS"))
    pyarrow.set_cpu_count(_thread_limit("OMP_NUM_THREADS"))


def _thread_limit(variable: str) -> int:
    value = os.environ.get(variable, "")
    return max(int(value), 1) if value.isdecimal() else 1
