"""What all commands share: how one is registered and run, and the common arguments."""

import argparse
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

from flows.runtime.allocator import tune_memory
from flows.runtime.errors import describe, is_input_error

WORKSPACE_HELP = "the workspace (default: the current folder)"
EARLIEST_YEAR = 1990
LATEST_YEAR = 2199

EXIT_OK = 0
EXIT_FAILURE = 1
EXIT_INPUT_ERROR = 2

CommandHandler = Callable[[argparse.Namespace], int | None]
"""Runs a command, and returns its exit status or None for success."""


@dataclass(frozen=True)
class CommandRegistry:
    subparsers: Any

    def add(self, name: str, handler: CommandHandler, summary: str) -> argparse.ArgumentParser:
        """Add a command, and return the parser for its arguments."""
        parser = self.subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        # -w may stand before or after the command. SUPPRESS keeps this one from overwriting the one before.
        parser.add_argument(
            "-w", "--workspace", type=Path, default=argparse.SUPPRESS, metavar="DIR", help=WORKSPACE_HELP
        )
        parser.set_defaults(handler=handler)
        return parser


class ShowVersion(argparse.Action):
    """Like argparse's own `version` action, but it looks the version up only when asked."""

    def __call__(self, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"flexbid {version('flexbid')}")
        sys.exit(EXIT_OK)


def run_command(command: Callable[[], int | None]) -> int:
    """Run a command, print any error, and return the exit status. Only an unexpected error prints a traceback."""
    tune_memory()
    try:
        status = command() or EXIT_OK
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted. What was stored is intact, and the same command continues from there.", file=sys.stderr)
        return EXIT_FAILURE
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes again at exit, which must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILURE
    except Exception as error:
        if is_input_error(error):
            print(error, file=sys.stderr)
            return EXIT_INPUT_ERROR
        if isinstance(error, OSError):
            print(describe(error), file=sys.stderr)
        else:
            traceback.print_exception(error)
        return EXIT_FAILURE
    return status


def checked_type(parse: Callable[[str], Any], is_valid: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    """Return an argparse `type` that parses and checks a value. Its error says what is `expected`."""

    def parse_and_check(text: str) -> Any:
        with suppress(ValueError):
            value = parse(text)
            if is_valid(value):
                return value
        raise argparse.ArgumentTypeError(f'"{text}" is not {expected}')

    return parse_and_check


def _require_supported_year(when: date) -> bool:
    if not EARLIEST_YEAR <= when.year <= LATEST_YEAR:
        raise argparse.ArgumentTypeError(f"the year {when.year} is not between {EARLIEST_YEAR} and {LATEST_YEAR}")
    return True


parse_day = checked_type(date.fromisoformat, _require_supported_year, "a date; write it as 2026-03-29")
parse_time = checked_type(datetime.fromisoformat, _require_supported_year, "a time; write it as 2026-03-29T10:00")


def add_range(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    nargs: Any = "?" if optional else None
    parser.add_argument(
        "first", type=parse_day, nargs=nargs, metavar="FIRST", help="the first delivery day, as 2026-03-29"
    )
    parser.add_argument("last", type=parse_day, nargs=nargs, metavar="LAST", help="the last one, which is included")


def add_day(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--day", type=parse_day, metavar="D", help=f"the delivery day (default: {default})")


def add_strategy(parser: argparse.ArgumentParser, default: str = "the one in the settings") -> None:
    parser.add_argument("--strategy", metavar="S", help=f"strategies, separated by commas (default: {default})")


def add_mode(parser: argparse.ArgumentParser, default: str = "backfill, if any") -> None:
    parser.add_argument("--mode", choices=("backfill", "live"), help=f"whose results (default: {default})")


def add_now(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--now",
        type=parse_time,
        metavar="TIME",
        help="set the clock, for a rehearsal; a time with no offset is the site's",
    )


def add_no_prefect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-prefect", action="store_true", help="take the same steps without Prefect")
