"""`flexbid serve`: the Prefect server, its UI and the daily schedule, until it is stopped."""

import signal
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from flows.cli.launch import prefect_server, quiet_console
from flows.cli.supervision import controlling
from flows.runtime.prefect.server import HOST, ServerError
from storage.calendar import AUCTION_TIMEZONE
from storage.errors import InputError
from storage.workspace import OpenedWorkspace, open_workspace


def serve(workspace: Path | None, port: int) -> None:
    """With no workspace there is no schedule. A server that the user has configured is used, and none is started."""
    site = None if workspace is None else open_workspace(workspace)
    quiet_console("ERROR")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), prefect_server(port, temporary=False) as server:
        address = server and f"The Prefect UI is at http://{HOST}:{server.port}/v2. Ctrl-C stops it."
        print(address or "Using the Prefect server that is configured.", flush=True)
        if site is not None:
            with controlling(site.root, server.api_url if server else None) if site.settings.control else nullcontext():
                _schedule(site)
        elif server:
            server.process.wait()
            raise ServerError("Prefect's server has stopped.")
    print("Stopped.")


def _schedule(site: OpenedWorkspace) -> None:
    """Runs take turns by the workspace's locks, which a crash frees. A concurrency slot could outlast one."""
    from prefect import serve as serve_deployments
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    from flows.live.schedule import replan_crons, trade_crons
    from flows.orchestration import flows

    operations = site.settings.operations
    name, given = (
        "".join(letter if letter.isalnum() else "-" for letter in site.root.name),
        {"workspace": str(site.root)},
    )

    def deployment(flow: Any, suffix: str, crons: Sequence[tuple[str, str]], **parameters: str) -> Any:
        schedules = [Cron(cron, timezone=timezone) for cron, timezone in crons]
        return flow.to_deployment(
            name=name + suffix,
            schedules=schedules or None,
            parameters=given | parameters,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )

    trades, replans = trade_crons(site), replan_crons(site)
    deployments = [deployment(flows.trade, f"-{auction}", [trades[auction]], auction=auction) for auction in trades]
    deployments += [deployment(flows.replan, "", replans)] if replans else []
    for flow, cron in ((flows.run, operations.run_cron), (flows.plan, operations.plan_cron), (flows.backfill, None)):
        try:
            deployments.append(deployment(flow, "", [(cron, AUCTION_TIMEZONE)] if cron else []))
        except ValueError:
            raise InputError(
                f'flexbid.toml, [operations] {flow.name}_cron: "{cron}" is not a cron schedule. '
                'Give one such as "0 10 * * *" for 10:00 every day.'
            ) from None
    print(
        f'Bidding for {site.root} at "{operations.run_cron}" and planning at "{operations.plan_cron}", '
        "in Central European time.",
        *(f'It bids in {auction} at "{cron}".' for auction, (cron, _) in trades.items()),
        *(f'It plans again at "{cron}" in {timezone}.' for cron, timezone in replans),
        flush=True,
    )
    serve_deployments(*deployments, print_starting_message=False, pause_on_shutdown=False)
