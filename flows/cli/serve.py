"""`flexbid serve`: run the Prefect server, its UI, the daily schedule and the controller, until stopped."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from flows.cli.arguments import run_command
from flows.cli.control import run_controller
from flows.cli.launch import prefect_server, set_prefect_console_level
from flows.runtime.prefect.server import HOST, ServerError
from storage.errors import InputError
from storage.notices import Notice
from storage.settings.market import AUCTION_TIMEZONE
from storage.workspace import OpenedWorkspace, open_workspace

CONTROLLER_RESTART_SECONDS = 10
CONTROLLER_STOP_SECONDS = 30
"""How long the controller may take to stop before it is killed."""


def serve(root: Path | None, port: int) -> None:
    """Serve a workspace's schedule, or with no workspace only the UI. A server that the user has configured is used."""
    workspace = None if root is None else open_workspace(root)
    set_prefect_console_level("ERROR")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Stop as cleanly as on Ctrl-C.
    with suppress(KeyboardInterrupt), prefect_server(port, temporary=False) as server:
        if server:
            print(f"The Prefect UI is at http://{HOST}:{server.port}/v2. Ctrl-C stops it.", flush=True)
        else:
            print("Using the Prefect server that is configured.", flush=True)

        if workspace is None:
            if server:
                server.process.wait()
                raise ServerError("Prefect's server has stopped.")
        elif workspace.settings.control:
            with supervised_controller(workspace.root, server.api_url if server else None):
                serve_schedule(workspace)
        else:
            serve_schedule(workspace)
    print("Stopped.")


def serve_schedule(workspace: OpenedWorkspace) -> None:
    """Deploy the workspace's flows, and run them on their schedules until stopped.

    The deployments have no concurrency limit, because Prefect's slot could outlast a crashed run. Runs take turns by
    the workspace's locks, which a crash frees.
    """
    from prefect import serve as serve_deployments

    from flows.live.schedule import replan_crons, trade_crons
    from flows.orchestration import flows

    operations = workspace.settings.operations
    trades = trade_crons(workspace)
    replans = replan_crons(workspace)

    deployments = [_deployment(workspace, flows.trade, [cron], auction) for auction, cron in trades.items()]
    if replans:
        deployments.append(_deployment(workspace, flows.replan, replans))
    for flow, cron in ((flows.run, operations.run_cron), (flows.plan, operations.plan_cron)):
        try:
            deployments.append(_deployment(workspace, flow, [(cron, AUCTION_TIMEZONE)] if cron else []))
        except ValueError:
            raise InputError(
                f'flexbid.toml, [operations] {flow.name}_cron: "{cron}" is not a cron schedule. '
                'Give one such as "0 10 * * *" for 10:00 every day.'
            ) from None
    deployments.append(_deployment(workspace, flows.backfill, crons=[]))

    print(
        f'Bidding for {workspace.root} at "{operations.run_cron}" and planning at "{operations.plan_cron}", '
        "in Central European time.",
        *(f'It bids in {auction} at "{cron}".' for auction, (cron, _) in trades.items()),
        *(f'It plans again at "{cron}" in {timezone}.' for cron, timezone in replans),
        flush=True,
    )
    serve_deployments(*deployments, print_starting_message=False, pause_on_shutdown=False)


def _deployment(
    workspace: OpenedWorkspace, flow: Any, crons: Sequence[tuple[str, str]], auction: str | None = None
) -> Any:
    """Return a flow's deployment, named for the workspace. `crons` are pairs of a cron schedule and its time zone."""
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    name = "".join(character if character.isalnum() else "-" for character in workspace.root.name)
    parameters = {"workspace": str(workspace.root)}
    if auction:
        name += f"-{auction}"
        parameters["auction"] = auction
    return flow.to_deployment(
        name=name,
        schedules=[Cron(cron, timezone=timezone) for cron, timezone in crons] or None,
        parameters=parameters,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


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
