"""The threads, worker processes and Dask connection that flexbid's work runs on.

Work is parallel at two levels:

- Whole tasks of a backtest go to worker processes or to a Dask cluster: `plan_workers` and `open_workers`.
- Within a task, the libraries split their work through an `optimization.executor.Executor` that they are passed.
  `LocalExecutor` uses threads, and `cluster.ClusterExecutor` sends the parts of a large live day to a Dask cluster.

Only the fast solver's kernels have threads of their own.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

from flows.runtime.allocator import tune_memory
from storage.errors import InputError
from storage.lake.damage import add_unreported, take_unreported
from storage.lake.lease import write_lease
from storage.settings.operations import OperationsSettings

Result = TypeVar("Result")

LOCAL_THREADS = 2
"""Threads within one task. Building a shard's problem is single-threaded, so a second shard is solved meanwhile."""
MAX_DEFAULT_WORKERS = 8
"""Each worker process holds its own copy of the libraries and of a day's data."""
CLUSTER_SLOTS = 256
"""The most tasks that are handed to a Dask scheduler at once."""
CONNECT_SECONDS = 15

_MAIN_MODULE_LOCK = threading.Lock()


# Threads


def thread_pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="flexbid")


def in_thread(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Start a call in a daemon thread, which unlike a pool's does not hold up the end of the process.

    The thread inherits the caller's context variables, among them its write lease on the lake.
    """
    future: Future[Any] = Future()

    def call() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=(call,), daemon=True).start()
    return future


def call_with_timeout(seconds: float | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the call's result, or raise a TimeoutError after `seconds`. None means no limit.

    A thread cannot be stopped, so one that hangs is left behind. Its write lease ends, and it can write nothing more.
    """
    if seconds is None:
        return function(*arguments)
    with write_lease():
        future = in_thread(function, *arguments)
        finished, _ = wait([future], seconds)
    if not finished:
        raise TimeoutError(f"It was given up after {seconds:.0f} s, so that the bid is in time.")
    return future.result()


def bounded_map(calls: Iterator[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """Make the calls on `threads` threads, and yield their results in order.

    Each call may hold much memory, so few are taken ahead: one more than there are threads, so that none is idle.
    """
    if threads < 2:
        yield from (call() for call in calls)
        return
    pool = thread_pool(threads)
    try:
        pending = deque(pool.submit(call) for call in islice(calls, threads + 1))
        while pending:
            result = pending.popleft().result()
            pending.extend(pool.submit(call) for call in islice(calls, 1))
            yield result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class LocalExecutor:
    """Splits a task's work among threads of the process that it runs in. It has no state, so it can be pickled."""

    def slots(self) -> int:
        return local_shard_threads()

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        return bounded_map((partial(function, item) for item in items), LOCAL_THREADS)

    def distribute(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        return self.map(function, items)

    def run_shards(
        self,
        label: str,
        calls: Iterable[Callable[[], Result]],
        numbers: range,
        collect: Callable[[Result], object],
    ) -> None:
        threads = local_shard_threads() if len(numbers) > 1 else 1
        for result in bounded_map(iter(calls), threads):
            collect(result)


def local_shard_threads() -> int:
    """Return how many shards this process solves at once. A worker that was given one core solves one."""
    import numba  # It is slow to import.

    return int(min(LOCAL_THREADS, numba.config.NUMBA_NUM_THREADS))


# Worker processes


@dataclass(frozen=True)
class WorkerPlan:
    """Where a backtest's tasks run: on a Dask cluster if it has an address, and otherwise in local processes."""

    cluster: str | None
    processes: int
    thread_limits: dict[str, str]
    """The environment variables that keep local processes from competing for cores."""

    @property
    def in_process(self) -> bool:
        return self.cluster is None and self.processes == 1

    @property
    def slots(self) -> int:
        return CLUSTER_SLOTS if self.cluster else self.processes


def plan_workers(operations: OperationsSettings, chains: int, solving_chains: int) -> WorkerPlan:
    """Share this machine's cores among the workers. A thread limit in the environment is kept.

    `chains` sequences of tasks can run in parallel, and `solving_chains` of them use the solver.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    processes = min(operations.workers or min(cores, MAX_DEFAULT_WORKERS), chains)
    solving_processes = max(1, min(processes, solving_chains))
    cores_per_process = max(1, cores // processes)
    cores_per_solver = max(1, cores // solving_processes)
    defaults = {
        "OMP_NUM_THREADS": str(cores_per_process),
        "OPENBLAS_NUM_THREADS": str(cores_per_process),
        "NUMBA_NUM_THREADS": str(cores_per_solver),
        "OMP_WAIT_POLICY": "passive",
    }
    thread_limits = {name: os.environ.get(name, default) for name, default in defaults.items()}
    return WorkerPlan(operations.cluster, processes, thread_limits)


@contextmanager
def open_workers(plan: WorkerPlan) -> Iterator[Callable[..., Any]]:
    """Start or connect to the workers, and yield `submit(function, *arguments)`, which returns a future."""
    if plan.cluster:
        with _require_cluster(plan.cluster) as client:
            yield partial(client.submit, pure=False)
        return
    with environment(plan.thread_limits), process_pool(plan.processes) as pool:
        try:
            yield partial(_submit_to_process, pool)
        except KeyboardInterrupt:
            kill_workers()
            raise


class WorkerCall(Generic[Result]):
    """Submits a call to a worker, and is its future. The damaged files that it meets are reported by this process."""

    def __init__(self, submit: Callable[..., Any], call: Callable[[], Result]) -> None:
        self._future = submit(_with_damage, call)

    def result(self) -> Result:
        value: Result
        value, faults = self._future.result()
        add_unreported(faults)
        return value

    def add_done_callback(self, callback: Callable[[Any], object]) -> None:
        self._future.add_done_callback(callback)


def _with_damage(call: Callable[[], Result]) -> tuple[Result, dict[Path, str]]:
    return call(), take_unreported()


def process_pool(processes: int) -> ProcessPoolExecutor:
    """Return a pool of fresh processes, which ignore Ctrl-C and end with this one."""
    return ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), initializer=end_with_parent)


def kill_workers() -> None:
    """Kill every child that this process started through `multiprocessing`."""
    for worker in multiprocessing.active_children():
        worker.kill()


def end_with_parent() -> None:
    """Set up a worker process so that it exits as soon as its parent does.

    A worker that outlived a killed command would write beside the next command, which holds the lock by then.
    """
    parent = multiprocessing.parent_process()
    assert parent is not None

    def exit_after_parent() -> None:
        parent.join()
        os._exit(1)

    tune_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_after_parent, daemon=True).start()


def _submit_to_process(pool: ProcessPoolExecutor, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Submit a call while `__main__` is hidden.

    Submitting may spawn a worker, which would import the caller's script to find functions in it, and so run it again.
    """
    with _MAIN_MODULE_LOCK:
        script = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            return pool.submit(function, *arguments)
        finally:
            sys.modules["__main__"] = script


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the processes that are started meanwhile."""
    previous = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in previous.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


# Dask


def connect(address: str) -> Any:
    """Return a client of the Dask scheduler at `address`."""
    from distributed import Client  # It is slow to import.

    return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)


@contextmanager
def _require_cluster(address: str) -> Iterator[Any]:
    """Yield a client once the cluster has a worker, or raise an InputError."""
    try:
        client = connect(address)
    except OSError:
        raise InputError(
            f"flexbid.toml, [operations] cluster: no Dask scheduler answers at {address}. "
            "Start it, or remove the setting to work on this machine."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=20 * CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(f"The Dask cluster at {address} has no worker. Start one: dask worker {address}") from None
        yield client
