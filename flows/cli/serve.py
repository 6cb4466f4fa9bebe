"""`flexbid serve`: run the Prefect server, its UI, the daily schedule and the controller, until stopped."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import pandas as pd

from flows.cli.arguments import run_command
from flows.cli.control import run_controller
from flows.cli.launch import prefect_server, set_prefect_console_level
from flows.runtime.prefect.discovery import announced
from flows.runtime.prefect.server import HOST, ServerError
from storage.errors import PortfolioError
from storage.lake import Lake
from storage.notices import Notice
from storage.portfolio import Portfolio
from storage.settings.loading import load_settings
from storage.workspace import OpenedWorkspace, open_workspace

CONTROLLER_RESTART_SECONDS = 10
CONTROLLER_STOP_SECONDS = 30
"""How long the controller may take to stop before it is killed."""


def serve(root: Path, port: int, *, with_schedule: bool) -> None:
    """Serve a workspace's schedule and the UI, or only the UI. A server that the user has configured is used."""
    workspace = _open_for_scheduling(root) if with_schedule else None
    set_prefect_console_level("ERROR")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Stop as cleanly as on Ctrl-C.
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        server = stack.enter_context(prefect_server(port, temporary=False))
        if server:
            stack.enter_context(announced(root, server.port))
            print(f"The Prefect UI is at http://{HOST}:{server.port}/v2. Ctrl-C stops it.", flush=True)
        else:
            print("Using the Prefect server that is configured.", flush=True)

        if workspace is not None:
            if workspace.settings.control:
                stack.enter_context(supervised_controller(workspace.root, server.api_url if server else None))
            serve_schedule(workspace)
        elif server:
            server.process.wait()
            raise ServerError("Prefect's server has stopped.")
    print("Stopped.")


def _open_for_scheduling(root: Path) -> OpenedWorkspace:
    """Open the workspace, with no homes if its portfolio has an error.

    The schedule needs only the settings. Each run reads the portfolio again, and fails in the UI until it is fixed.
    """
    try:
        return open_workspace(root)
    except PortfolioError as error:
        text = f"{error} Every run will fail until this is fixed. `flexbid serve` needs no restart for that."
        print(Notice.warning("portfolio_error", text), flush=True)
    no_homes = Portfolio(homes=pd.DataFrame(), tables={})
    return OpenedWorkspace(root, load_settings(root / "flexbid.toml"), no_homes, Lake(root / "lake"))


def serve_schedule(workspace: OpenedWorkspace) -> None:
    """Deploy the workspace's flows, and run them on their schedules until stopped."""
    from prefect import serve as serve_deployments

    from flows.orchestration.deployments import deployments_of, jobs_of

    jobs = jobs_of(workspace)
    deployments = deployments_of(workspace, jobs)
    print(f"The schedule of {workspace.root}:")
    width = max(len(job.name) for job in jobs)
    for job in jobs:
        times = ", ".join(f'"{cron.expression}" in {cron.timezone}' for cron in job.crons)
        print(f"  {job.name:{width}}  {times or 'on request, under Deployments in the UI'}", flush=True)
    serve_deployments(*deployments, print_starting_message=False, pause_on_shutdown=False)


@contextmanager
def supervised_controller(root: Path, api_url: str | None) -> Iterator[None]:
    """Run the controller in a process of its own, and restart it whenever it ends.

    `api_url` is that of the Prefect server whose Secret block may hold the broker's password.
    """
    stopping = threading.Event()

    def supervise() -> None:
        while not stopping.is_set():
            process = multiprocessing.get_context("spawn").Process(target=_controller_process, args=(root, api_url))
            process.start()
            while process.is_alive() and not stopping.is_set():
                stopping.wait(0.2)
            process.terminate()
            process.join(CONTROLLER_STOP_SECONDS)
            process.kill()
            # Ctrl-C reaches the controller too, so give the stop a second to arrive before calling this a failure.
            if not stopping.wait(1):
                text = f"The controller has ended. It starts again in {CONTROLLER_RESTART_SECONDS} s."
                print(Notice.warning("controller_ended", text), flush=True)
                stopping.wait(CONTROLLER_RESTART_SECONDS)

    supervisor = threading.Thread(target=supervise)
    supervisor.start()
    try:
        yield
    finally:
        stopping.set()
        supervisor.join()


def _controller_process(root: Path, api_url: str | None) -> None:
    def stop_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    if api_url:
        os.environ["PREFECT_API_URL"] = api_url
    sys.exit(run_command(partial(run_controller, root)))
