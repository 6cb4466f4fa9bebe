"""What a call from Python has in place of the command line: checks of its arguments, and a logger for messages."""

import logging
from collections.abc import Iterable
from datetime import date, datetime, time
from typing import Literal

import pandas as pd

from flows.cli.arguments import EARLIEST_YEAR, LATEST_YEAR
from flows.day.parameters import split_names
from flows.runtime.runner import Runner
from storage.errors import InputError
from storage.notices import Severity

Day = date | str
Names = str | Iterable[str] | None
Mode = Literal["backfill", "live"]

LOG = logging.getLogger("flexbid")


class LoggingRunner(Runner):
    """Sends what a command would print to the logger `flexbid`. Unless logging is set up, only warnings show."""

    def info(self, *lines: str) -> None:
        for line in lines:
            self.log(line)

    def emit(self, text: str, severity: Severity) -> None:
        self.log(text, severity)

    def log(self, text: str, severity: Severity = Severity.INFO) -> None:
        if text:
            LOG.log(logging.WARNING if severity is Severity.WARNING else logging.INFO, "%s", text)


def as_day(given: Day) -> date:
    """Return a day that was given as a date, as ISO text, or as a timestamp at midnight."""
    day = _parse_day(given)
    if day is None or not EARLIEST_YEAR <= day.year <= LATEST_YEAR:
        raise InputError(f'{given!r} is not a day from {EARLIEST_YEAR} to {LATEST_YEAR}. Write it as "2026-03-29".')
    return day


def _parse_day(given: object) -> date | None:
    if isinstance(given, str):
        try:
            return date.fromisoformat(given)
        except ValueError:
            return None
    if isinstance(given, datetime):  # A datetime is a date too, and pd.NaT is a datetime.
        return given.date() if pd.notna(given) and given.time() == time(0) else None
    return given if isinstance(given, date) else None


def as_range(first: Day | None, last: Day | None) -> tuple[date | None, date | None]:
    """Return the first and the last day of a range that may be open at either end."""
    first_day = None if first is None else as_day(first)
    last_day = None if last is None else as_day(last)
    return first_day, last_day


def as_names(given: Names) -> list[str]:
    """Return the distinct strategies in a name, a comma-separated list, or a collection of them."""
    if given is None:
        return []
    is_collection = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if is_collection else [given]
    texts = [name for name in names if isinstance(name, str)]
    if len(texts) < len(names):
        raise InputError(
            'strategy takes names. Name one of your own with Workspace(path, strategies={"mine": function}).'
        )
    return split_names(",".join(texts))


def as_mode(given: str | None) -> str | None:
    if given not in (None, "backfill", "live"):
        raise InputError(f'{given!r} is not a mode. Use "backfill" or "live".')
    return given
