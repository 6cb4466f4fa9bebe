"""The commands of live operation: run, plan, trade, offer, replan, dispatch, resettle, status, doctor and serve."""

import argparse
import gc
import json
import sys
from contextlib import suppress
from functools import partial

from flows.cli.arguments import (
    EXIT_FAILURE,
    EXIT_OK,
    CommandRegistry,
    add_day,
    add_no_prefect,
    add_now,
    add_range,
    add_strategy,
    checked_type,
)

FLOW_PARAMETERS = ("workspace", "auction", "market", "day", "strategy", "now")
"""Each daily flow takes those of these that its command has."""


def register(commands: CommandRegistry) -> None:
    _register_daily_flows(commands)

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

    summary = "before going live: check settings, portfolio, history, clock, disk and services; exit 1 on a problem"
    parser = commands.add("doctor", doctor, summary)
    add_now(parser)
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")

    parser = commands.add("serve", serve, "start the Prefect server, its UI and the daily schedule on this machine")
    port = checked_type(int, lambda number: 0 <= number <= 65535, "a port; give a number up to 65535")
    parser.add_argument("--port", type=port, default=4200, help="of the UI, on 127.0.0.1 (default: 4200)")
    parser.add_argument("--no-schedule", action="store_true", help="only show past runs; needs no workspace")


def _register_daily_flows(commands: CommandRegistry) -> None:
    def add_flow(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add(name, partial(daily_flow, name), summary)

    run = add_flow("run", "the daily flow: ingest, forecast, bid for tomorrow, and settle earlier days")
    add_day(run, default="tomorrow")

    plan = add_flow("plan", "after the auction: write the setpoints for the cleared position; for today, from now on")
    add_day(plan, default="tomorrow")

    trade = add_flow("trade", "bid in an intraday auction, on what is known now")
    trade.add_argument("auction", help="ida1, ida2, ida3, or the name of an [auctions.NAME] in the settings")
    add_day(trade, default="the one whose gate is today")

    offer = add_flow("offer", "offer tomorrow's reserves, before that market's gate")
    offer.add_argument("market", choices=("fcr", "afrr"), help="the reserve market")
    add_day(offer, default="tomorrow")

    replan = add_flow("replan", "plan the rest of today again, if that is due")

    for parser in (run, plan, trade, offer, replan):
        add_strategy(parser)
        add_now(parser)
        add_no_prefect(parser)


def daily_flow(name: str, arguments: argparse.Namespace) -> int:
    """Run one of the flows of `flows.live.daily`. If Prefect fails, run it without, so that no gate is missed."""
    from flows.cli.launch import launch
    from flows.live import daily
    from flows.live.live_run import open_run
    from flows.live.webhook import reporting_failure
    from flows.runtime.prefect.server import ServerError
    from flows.runtime.runner import Runner
    from storage.errors import PortfolioError

    runner = Runner()
    root = arguments.workspace
    day = getattr(arguments, "day", None)
    # Refuse a wrong call before Prefect's server takes seconds to start. An error in the portfolio is left to the
    # flow, so that it shows as a failed run.
    with reporting_failure(runner, root, name), suppress(PortfolioError):
        if name == "trade":
            daily.check_trade(runner, root, arguments.auction, day, arguments.strategy, arguments.now)
        elif name == "offer":
            daily.check_offer(runner, root, arguments.market, day, arguments.strategy, arguments.now)
        else:
            open_run(runner, root, day, arguments.strategy, arguments.now)

    flow = f"flows.live.daily:{name}"
    parameters = {key: value for key, value in vars(arguments).items() if key in FLOW_PARAMETERS}
    try:
        state = launch(flow, parameters, use_prefect=not arguments.no_prefect)
    except ServerError as error:
        runner.warn(f"{error} This run goes on without Prefect.")
        state = launch(flow, parameters, use_prefect=False)
    return EXIT_FAILURE if state == "AwaitingPrices" else EXIT_OK


def dispatch(arguments: argparse.Namespace) -> None:
    # This command runs in every step, and garbage collection during its imports would cost a tenth of its time.
    gc.disable()
    try:
        from flows.day.parameters import clock, driving_name
        from flows.live.dispatch import dispatch, ingest_quickly
        from flows.runtime.context import RunContext
        from storage.notices import Notice
        from storage.workspace import open_workspace
    finally:
        gc.freeze()
        gc.enable()

    def notify(notice: Notice) -> None:
        print(notice, file=sys.stderr)

    workspace = open_workspace(arguments.workspace)
    strategy = driving_name(workspace, arguments.strategy)
    clock(workspace, arguments.now)  # Refuses an invalid time before anything is ingested.
    for notice in ingest_quickly(workspace):
        notify(notice)
    # The clock is read after the ingest, so that the rows just ingested count as known.
    context = RunContext.of(workspace, "live", clock(workspace, arguments.now))
    # Programs read this, so ids are not guarded against a spreadsheet's formulas.
    sys.stdout.write(dispatch(context, strategy, notify).to_csv(index=False, lineterminator="\n"))


def resettle(arguments: argparse.Namespace) -> None:
    from flows.live.resettle import resettle

    lines = resettle(
        arguments.workspace, arguments.first, arguments.last, arguments.strategy, arguments.now, apply=arguments.apply
    )
    print(*lines, sep="\n")


def status(arguments: argparse.Namespace) -> int:
    from flows.live.status import check_status

    checks = check_status(arguments.workspace, arguments.strategy, arguments.now)
    if arguments.json:
        print(json.dumps([vars(check) for check in checks], indent=2))
    else:
        print(*checks, sep="\n")
    return EXIT_OK if all(check.ok for check in checks) else EXIT_FAILURE


def doctor(arguments: argparse.Namespace) -> int:
    from flows.live.doctor import examine

    findings = []
    for finding in examine(arguments.workspace, arguments.now):
        findings.append(finding)
        if not arguments.json:
            print(finding, flush=True)
    if arguments.json:
        print(json.dumps([vars(finding) for finding in findings], indent=2))
    return EXIT_FAILURE if any(finding.level == "problem" for finding in findings) else EXIT_OK


def serve(arguments: argparse.Namespace) -> None:
    from flows.cli.serve import serve

    serve(arguments.workspace, arguments.port, with_schedule=not arguments.no_schedule)
