"""Tasks side by side: in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from flows.runtime.graph import Pool, Task
from flows.runtime.tuning import tune_memory
from storage.errors import InputError
from storage.settings.operations import Operations

MOST_DEFAULT_WORKERS = 8  # each holds its own copy of the libraries and of a day's data
CLUSTER_SLOTS = 256
CONNECT_SECONDS = 15
_SUBMITTING = threading.Lock()


@dataclass(frozen=True)
class Workforce:
    """Who takes the tasks. `threads` holds the variables that keep local processes from fighting over cores."""

    cluster: str | None
    processes: int
    threads: dict[str, str]

    @property
    def in_process(self) -> bool:
        return self.cluster is None and self.processes == 1

    @property
    def slots(self) -> int:
        return CLUSTER_SLOTS if self.cluster else self.processes


def plan_workforce(operations: Operations, chains: int, solving_chains: int) -> Workforce:
    """`chains` sequences of tasks can run side by side, and `solving_chains` of them use the solver."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    processes = min(operations.workers or min(cores, MOST_DEFAULT_WORKERS), chains)
    each = str(max(1, cores // processes))
    threads = {
        "OMP_NUM_THREADS": each,
        "OPENBLAS_NUM_THREADS": each,
        "NUMBA_NUM_THREADS": str(max(1, cores // max(1, min(processes, solving_chains)))),
        "OMP_WAIT_POLICY": "passive",
    }
    return Workforce(operations.cluster, processes, {name: os.environ.get(name, n) for name, n in threads.items()})


@contextmanager
def open_pool(workforce: Workforce, take: Callable[..., Any]) -> Iterator[Pool]:
    if workforce.cluster:
        from distributed import Client

        with reaching(workforce.cluster):
            client = Client(workforce.cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        with client:
            require_workers(client, workforce.cluster)
            yield Pool(lambda task: client.submit(take, task.call(), pure=False), workforce.slots)
    else:
        spawn = multiprocessing.get_context("spawn")
        with (
            environment(workforce.threads),
            ProcessPoolExecutor(workforce.processes, spawn, initializer=end_with_parent) as executor,
        ):
            try:
                yield Pool(lambda task: _submit(executor, take, task.call()), workforce.slots)
            except KeyboardInterrupt:
                for worker in multiprocessing.active_children():
                    worker.kill()
                raise


def _submit(executor: ProcessPoolExecutor, *call: Any) -> Future[Any]:
    """A worker that starts now must not run the caller's script again, as it would to find functions in there."""
    with _SUBMITTING:
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            return executor.submit(*call)
        finally:
            sys.modules["__main__"] = script


@contextmanager
def reaching(cluster: str) -> Iterator[None]:
    try:
        yield
    except OSError:
        raise InputError(
            f"flexbid.toml, [operations] cluster: no Dask scheduler answers at {cluster}. "
            "Start it, or remove the setting to work on this machine."
        ) from None


def require_workers(client: Any, cluster: str) -> None:
    try:
        client.wait_for_workers(1, timeout=20 * CONNECT_SECONDS)
    except TimeoutError:
        raise InputError(f"The Dask cluster at {cluster} has no worker. Start one: dask worker {cluster}") from None


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Sets variables for the processes that are started meanwhile."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def end_with_parent() -> None:
    """A worker that outlived a killed command would write beside the next one, which holds the lock by then."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    tune_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def at_once(take: Callable[[Task], Any], task: Task) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(take(task))
    return future
