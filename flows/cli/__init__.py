"""The `flexbid` command. Its modules import the libraries only when a command runs, so that help is instant."""

import argparse
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from flows.cli import backtest, budgets, completion, control, data, doctor, ingest, live, setup
from flows.cli.arguments import WORKSPACE_HELP, Commands, ShowVersion
from flows.runtime.allocator import tune_memory
from flows.runtime.errors import describe, is_input_error

DESCRIPTION = "Forecasts, schedules, bids and settles the flexibility of homes on the day-ahead market."
EPILOG = "Start with `flexbid demo`. Exit status: 0 done, 2 a fault in the input or the call, 1 anything else."


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="flexbid", description=DESCRIPTION, epilog=EPILOG)
    parser.add_argument("-w", "--workspace", type=Path, default=Path(), metavar="DIR", help=WORKSPACE_HELP)
    parser.add_argument("--version", action=ShowVersion, nargs=0, help="show the version and exit")
    commands = Commands(parser.add_subparsers(title="commands", metavar="COMMAND", required=True))
    for group in (setup, ingest, backtest, budgets, live, control, doctor, data, completion):
        group.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    completion.answer_shell(parser := build_parser())
    arguments = parser.parse_args(argv)
    arguments.workspace = arguments.workspace.expanduser().resolve()
    tune_memory()
    try:
        status = arguments.handle(arguments) or 0
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted. What was stored is intact, and the same command goes on from there.", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if is_input_error(error):
            print(error, file=sys.stderr)
            return 2
        if isinstance(error, OSError):
            print(describe(error), file=sys.stderr)
        else:
            traceback.print_exception(error)
        return 1
    return status
