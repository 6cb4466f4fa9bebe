"""The commands of live operation: run, plan, dispatch, status and serve."""

import argparse
import gc
import sys
from functools import partial
from typing import Any

from flows.cli.arguments import Commands, add_no_prefect, add_now, add_range, add_strategy, day, parsed

FLOW_PARAMETERS = ("workspace", "auction", "day", "strategy", "now")


def register(commands: Commands) -> None:
    for name, summary in (
        ("run", "the daily flow: ingest, forecast, bid for tomorrow, and settle earlier days"),
        ("plan", "after the auction: write the setpoints for the cleared position; for today, from now on"),
    ):
        parser = commands.add(name, partial(daily_flow, name), summary)
        parser.add_argument("--day", type=day, metavar="D", help="the delivery day (default: tomorrow)")
        add_strategy(parser)
        add_now(parser)
        add_no_prefect(parser)

    trade = commands.add("trade", partial(daily_flow, "trade"), "bid in an intraday auction, on what is known now")
    trade.add_argument("auction", help="ida1, ida2, ida3, or the name of an [auctions.NAME] in the settings")
    trade.add_argument("--day", type=day, metavar="D", help="the delivery day (default: the one whose gate is today)")
    replan = commands.add("replan", partial(daily_flow, "replan"), "plan the rest of today again, if that is due")
    for parser in (trade, replan):
        add_strategy(parser)
        add_now(parser)
        add_no_prefect(parser)

    parser = commands.add("dispatch", dispatch, "print the setpoints for the rest of the present step, as CSV")
    add_strategy(parser, default="the one that drives the devices")
    add_now(parser)

    parser = commands.add("resettle", resettle, "show what today's settings and portfolio would make of settled days")
    add_range(parser)
    add_strategy(parser, default="all that are settled")
    add_now(parser)
    parser.add_argument("--apply", action="store_true", help="store the new figures")

    parser = commands.add("status", status, "tell whether tomorrow's bid exists and what is stale; exit 1 on a problem")
    add_strategy(parser)
    add_now(parser)
    parser.add_argument("--json", action="store_true", help="print the checks as JSON")

    parser = commands.add("serve", serve, "start the Prefect server, its UI and the daily schedule on this machine")
    port = parsed(int, lambda number: 0 <= number <= 65535, "a port; give a number up to 65535")
    parser.add_argument("--port", type=port, default=4200, help="of the UI, on 127.0.0.1 (default: 4200)")
    parser.add_argument("--no-schedule", action="store_true", help="only show past runs; needs no workspace")


def daily_flow(name: str, arguments: argparse.Namespace) -> int:
    from flows.cli.launch import launch
    from flows.live import daily
    from flows.live.live_run import open_run
    from flows.live.webhook import reporting_failure
    from flows.runtime.prefect.server import ServerError
    from flows.runtime.runner import Runner

    call = {key: value for key, value in vars(arguments).items() if key in FLOW_PARAMETERS}
    checked: dict[str, Any] = {"day": None} | call
    runner, flow = Runner(), getattr(daily, name)
    with reporting_failure(runner, arguments.workspace, name):
        (daily.check_trade if name == "trade" else open_run)(runner, **checked)
    try:
        return int(launch(f"{flow.__module__}:{name}", arguments.no_prefect, **call) == "AwaitingPrices")
    except ServerError as error:
        runner.warn(f"{error} This run goes on without Prefect.")
    return int(flow(runner, **call).state == "AwaitingPrices")


def dispatch(arguments: argparse.Namespace) -> None:
    """It runs every step, so it loads little. Collecting garbage among the imports would cost a tenth of its time."""
    gc.disable()
    try:
        from flows.day.parameters import clock, driving_name
        from flows.live.dispatch import dispatch, ingest_quickly
        from flows.report.formatting import to_csv
        from flows.runtime.context import RunContext
        from storage.workspace import open_workspace
    finally:
        gc.freeze()
        gc.enable()

    def notify(notice: object) -> None:
        print(notice, file=sys.stderr)

    site = open_workspace(arguments.workspace)
    strategy, _ = driving_name(site, arguments.strategy), clock(site, arguments.now)
    for notice in ingest_quickly(site):
        notify(notice)
    sys.stdout.write(to_csv(dispatch(RunContext(site.root, "live", clock(site, arguments.now)), strategy, notify)))


def resettle(arguments: argparse.Namespace) -> None:
    from flows.live.resettle import resettle

    call = (arguments.workspace, arguments.first, arguments.last, arguments.strategy, arguments.now)
    print(*resettle(*call, apply=arguments.apply), sep="\n")


def status(arguments: argparse.Namespace) -> int:
    import json

    from flows.live.status import check_status

    checks = check_status(arguments.workspace, arguments.strategy, arguments.now)
    if arguments.json:
        print(json.dumps([vars(check) for check in checks], indent=2))
    else:
        print(*(f"{'ok' if check.ok else 'PROBLEM':8}{check.subject}: {check.finding}" for check in checks), sep="\n")
    return 0 if all(check.ok for check in checks) else 1


def serve(arguments: argparse.Namespace) -> None:
    from flows.cli.serve import serve

    serve(None if arguments.no_schedule else arguments.workspace, arguments.port)
