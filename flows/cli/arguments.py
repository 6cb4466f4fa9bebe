"""The arguments that several commands share."""

import argparse
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

WORKSPACE_HELP = "the workspace (default: the current folder)"
EARLIEST_YEAR, LATEST_YEAR = 1990, 2199

Handler = Callable[[argparse.Namespace], int | None]


@dataclass(frozen=True)
class Commands:
    subparsers: Any

    def add(self, name: str, handle: Handler, summary: str) -> argparse.ArgumentParser:
        """`handle` returns the exit status, or None for 0."""
        parser = self.subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        parser.add_argument(
            "-w", "--workspace", type=Path, default=argparse.SUPPRESS, metavar="DIR", help=WORKSPACE_HELP
        )
        parser.set_defaults(handle=handle)
        return parser


class ShowVersion(argparse.Action):
    def __call__(self, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"flexbid {version('flexbid')}")
        sys.exit(0)


def parsed(parse: Callable[[str], Any], is_valid: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    """An argument's type, whose error says what is wanted."""

    def checked(text: str) -> Any:
        with suppress(ValueError):
            if is_valid(value := parse(text)):
                return value
        raise argparse.ArgumentTypeError(f'"{text}" is not {wanted}')

    return checked


def _in_range(when: date) -> bool:
    if not EARLIEST_YEAR <= when.year <= LATEST_YEAR:
        raise argparse.ArgumentTypeError(f"the year {when.year} is not between {EARLIEST_YEAR} and {LATEST_YEAR}")
    return True


day = parsed(date.fromisoformat, _in_range, "a date; write it as 2026-03-29")
moment = parsed(datetime.fromisoformat, _in_range, "a time; write it as 2026-03-29T10:00")


def add_range(parser: argparse.ArgumentParser, *, optional: bool = False) -> None:
    count: Any = "?" if optional else None
    parser.add_argument("first", type=day, nargs=count, metavar="FIRST", help="the first delivery day, as 2026-03-29")
    parser.add_argument("last", type=day, nargs=count, metavar="LAST", help="the last one, which is included")


def add_strategy(parser: argparse.ArgumentParser, default: str = "the one in the settings") -> None:
    parser.add_argument("--strategy", metavar="S", help=f"strategies, separated by commas (default: {default})")


def add_mode(parser: argparse.ArgumentParser, default: str = "backfill, if any") -> None:
    parser.add_argument("--mode", choices=("backfill", "live"), help=f"whose results (default: {default})")


def add_now(parser: argparse.ArgumentParser) -> None:
    text = "set the clock, for a rehearsal; a time with no offset is the site's"
    parser.add_argument("--now", type=moment, metavar="TIME", help=text)


def add_no_prefect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-prefect", action="store_true", help="take the same steps without Prefect")
