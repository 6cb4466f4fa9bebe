"""Steps side by side: in this process, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from storage.errors import InputError
from storage.settings.operations import Operations

if TYPE_CHECKING:
    from flows.runtime.runner import Step

MOST_DEFAULT_WORKERS = 8  # each holds its own copy of the libraries and of a day's data
CLUSTER_SLOTS = 256
CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Workforce:
    """Who takes the steps. `threads` holds the variables that keep local processes from fighting over cores."""

    cluster: str | None
    processes: int
    threads: dict[str, str]

    @property
    def in_process(self) -> bool:
        return self.cluster is None and self.processes == 1


@dataclass(frozen=True)
class Pool:
    """`submit` returns a future with `result` and `add_done_callback`. At most `slots` steps are out at once."""

    submit: Callable[["Step"], Any]
    slots: int


@dataclass(frozen=True)
class Job:
    step: "Step"
    after: Sequence[Hashable] = ()


def plan_workforce(operations: Operations, chains: int, solving_chains: int) -> Workforce:
    """`chains` sequences of steps can run side by side, and `solving_chains` of them use the solver."""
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


def work_through(pool: Pool, jobs: Mapping[Any, Job]) -> Iterator[tuple[Any, Any]]:
    """Yields each job's key and result as it ends. Of the jobs that are ready, the first listed goes first.

    When one fails, those under way are left to end before its error is raised, so that none outlives the flow.
    """
    waiting = dict(jobs)
    done: set[Hashable] = set()
    running: dict[Any, Any] = {}
    ended: SimpleQueue[Any] = SimpleQueue()
    while waiting or running:
        ready = (key for key, job in list(waiting.items()) if done.issuperset(job.after))
        while len(running) < pool.slots and (key := next(ready, None)) is not None:
            running[key] = pool.submit(waiting.pop(key).step)
            running[key].add_done_callback(lambda _, key=key: ended.put(key))
        key = ended.get()
        try:
            result = running.pop(key).result()
        except Exception:
            for _ in running:
                ended.get()
            raise
        done.add(key)
        yield key, result


@contextmanager
def open_pool(workforce: Workforce, take: Callable[["Step"], Any]) -> Iterator[Pool]:
    if workforce.in_process:
        yield Pool(lambda step: _at_once(take, step), 1)
    elif workforce.cluster:
        from distributed import Client

        with reaching(workforce.cluster):
            client = Client(workforce.cluster, timeout=CONNECT_SECONDS, set_as_default=False)
        with client:
            require_workers(client, workforce.cluster)
            yield Pool(lambda step: client.submit(take, step, pure=False), CLUSTER_SLOTS)
    else:
        spawn = multiprocessing.get_context("spawn")
        with (
            environment(workforce.threads),
            ProcessPoolExecutor(workforce.processes, spawn, initializer=end_with_parent) as executor,
        ):
            try:
                yield Pool(lambda step: executor.submit(take, step), workforce.processes)
            except KeyboardInterrupt:
                for worker in multiprocessing.active_children():
                    worker.kill()
                raise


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

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _at_once(take: Callable[["Step"], Any], step: "Step") -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(take(step))
    return future
