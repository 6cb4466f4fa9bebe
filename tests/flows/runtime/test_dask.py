"""A real Dask scheduler with two worker processes, on loopback."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from distributed import Client

from flows.runtime import executor
from flows.runtime.prefect.server import free_port
from tests.flows.commands import (
    COMMAND,
    FIRST,
    LAST,
    STRATEGIES,
    assert_same_results,
    background,
    flexbid,
    prefect_environment,
    small_workspace,
    wait_until,
)

BACKFILL = ("backfill", FIRST, LAST, "--strategy", STRATEGIES)


@contextmanager
def cluster(environment):
    """Yields a client, and the workers' processes by name."""
    port, dask = free_port(), (sys.executable, "-m", "dask")
    address, local = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--no-dashboard")
    local += ("--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        stack.enter_context(background(*dask, "scheduler", "--port", port, *local, env=environment))
        worker = (*dask, "worker", address, *local, "--nthreads", 1, "--no-nanny", "--name")
        processes = {name: stack.enter_context(background(*worker, name, env=environment)) for name in ("a", "b")}
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, processes


@pytest.mark.slow
@pytest.mark.parametrize("option", [["--no-prefect"], []], ids=["plain", "prefect"])
def test_results_equal_the_serial_ones_when_a_worker_is_killed_in_the_middle_of_a_step(tmp_path, backfilled, option):
    environment = prefect_environment(tmp_path / "prefect", DO_NOT_TRACK="1")
    with cluster(environment) as (client, processes):
        root = small_workspace(tmp_path / "workspace", f'cluster = "{client.scheduler.address}"')
        with background(COMMAND, "-w", root, *BACKFILL, *option, env=environment, stdout=subprocess.PIPE) as command:
            wait_until(lambda: list(root.glob("lake/evaluations/*/*/*")) or command.poll() is not None)
            assert command.poll() is None
            busy = wait_until(lambda: [worker for worker, steps in client.processing().items() if steps])
            processes[client.scheduler_info()["workers"][busy[0]]["name"]].kill()
            assert len(list(root.glob("lake/evaluations/*/*/*"))) < 9
            output = command.communicate(timeout=600)[0]
            assert command.returncode == 0, output
        assert len(client.nthreads()) == 1
    assert_same_results(root, backfilled)


def test_a_cluster_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(executor, "CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_port()}"
    root = small_workspace(tmp_path, f'cluster = "{address}"', days=2)
    assert f"no Dask scheduler answers at {address}" in flexbid("-w", root, *BACKFILL, "--no-prefect", status=2).err
