"""The commands of live operation: run, plan, dispatch, status and serve."""

import argparse
import sys

from flows.cli.arguments import Commands, add_no_prefect, add_now, add_strategy, day


def register(commands: Commands) -> None:
    for name, handle, summary in (
        ("run", run, "the daily flow: ingest, forecast, bid for tomorrow, and settle earlier days"),
        ("plan", plan, "after the auction: write the setpoints for the cleared position"),
    ):
        parser = commands.add(name, handle, summary)
        parser.add_argument("--day", type=day, metavar="D", help="the delivery day (default: tomorrow)")
        add_strategy(parser)
        add_now(parser)
        add_no_prefect(parser)

    parser = commands.add("dispatch", dispatch, "print the corrected setpoints for the present step, as CSV")
    add_strategy(parser)
    add_now(parser)

    parser = commands.add("status", status, "tell whether tomorrow's bid exists and what is stale; exit 1 on a problem")
    add_strategy(parser)
    add_now(parser)
    parser.add_argument("--json", action="store_true", help="print the checks as JSON")

    parser = commands.add("serve", serve, "start the Prefect server, its UI and the daily schedule on this machine")
    parser.add_argument("--port", type=_port, default=4200, help="of the UI, on 127.0.0.1 (default: 4200)")
    parser.add_argument("--no-schedule", action="store_true", help="only show past runs; needs no workspace")


def run(arguments: argparse.Namespace) -> int:
    return _daily_flow("run", arguments)


def plan(arguments: argparse.Namespace) -> int:
    return _daily_flow("plan", arguments)


def dispatch(arguments: argparse.Namespace) -> None:
    from flows.live import daily
    from flows.report.spreadsheet import to_csv
    from flows.runtime.runner import Engine

    setpoints = daily.correct(Engine(sys.stderr), arguments.workspace, arguments.strategy, arguments.now)
    sys.stdout.write(to_csv(setpoints))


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


def _daily_flow(name: str, arguments: argparse.Namespace) -> int:
    from flows.live import daily
    from flows.live.webhook import reporting_failure
    from flows.runtime.runner import Engine

    call = {key: getattr(arguments, key) for key in ("workspace", "day", "strategy", "now")}
    engine = Engine()
    if not arguments.no_prefect:
        with reporting_failure(engine, arguments.workspace, name):
            daily.open_day(**call)
        from flows.cli.launch import launch
        from flows.runtime.prefect.server import ServerError

        try:
            return int(launch(name, **call) == "AwaitingPrices")
        except ServerError as error:
            engine.warn(f"{error} This run goes on without Prefect.")
    return int(getattr(daily, name)(engine, **call).state == "AwaitingPrices")


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f'"{text}" is not a port; give a number up to 65535')
    return int(text)
