"""The `flexbid` command.

Each module registers a group of commands. A command imports what it needs only when it runs, so that help and shell
completion are instant.
"""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from flows.cli import (
    audit,
    backtest,
    billing,
    calibrate,
    chargers,
    completion,
    control,
    data,
    ingest,
    live,
    setup,
    upkeep,
)
from flows.cli.arguments import WORKSPACE_HELP, CommandRegistry, ShowVersion, run_command

DESCRIPTION = "Forecasts, schedules, bids and settles the flexibility of homes on the day-ahead market."
EPILOG = "Start with `flexbid demo`. Exit status: 0 done, 2 an error in the input or the call, 1 anything else."


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="flexbid", description=DESCRIPTION, epilog=EPILOG)
    parser.add_argument("-w", "--workspace", type=Path, default=Path(), metavar="DIR", help=WORKSPACE_HELP)
    parser.add_argument("--version", action=ShowVersion, nargs=0, help="show the version and exit")
    commands = CommandRegistry(parser.add_subparsers(title="commands", metavar="COMMAND", required=True))
    groups = (setup, ingest, backtest, audit, live, control, chargers, calibrate, billing, data, upkeep, completion)
    for group in groups:
        group.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    parser = build_parser()
    completion.complete_if_requested(parser)
    arguments = parser.parse_args(argv)
    arguments.workspace = arguments.workspace.expanduser().resolve()
    status = run_command(partial(arguments.handler, arguments))

    from storage.lake.damage import take_damage_notices

    for notice in take_damage_notices(arguments.workspace):
        print(notice, file=sys.stderr)
    return status
