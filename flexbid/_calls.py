"""What a call from Python has in place of the command line: its checks, and its way of speaking."""

import logging
from collections.abc import Iterable
from contextlib import suppress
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
    """Says to the logger `flexbid` what a command prints. Unless logging is set up, only warnings show."""

    def info(self, *lines: str) -> None:
        for line in lines:
            self.emit(line, Severity.WARNING if line.startswith("Warning") else Severity.INFO)

    def emit(self, text: str, severity: Severity) -> None:
        self.log(text, severity)

    def log(self, text: str, severity: Severity = Severity.INFO) -> None:
        if text:
            LOG.log(logging.WARNING if severity is Severity.WARNING else logging.INFO, "%s", text)


def as_day(given: Day) -> date:
    day = None
    if isinstance(given, str):
        with suppress(ValueError):
            day = date.fromisoformat(given)
    elif isinstance(given, datetime):
        day = given.date() if pd.notna(given) and given.time() == time(0) else None
    elif isinstance(given, date):
        day = given
    if day is None or not EARLIEST_YEAR <= day.year <= LATEST_YEAR:
        raise InputError(f'{given!r} is not a day from {EARLIEST_YEAR} to {LATEST_YEAR}. Write it as "2026-03-29".')
    return day


def as_range(first: Day | None, last: Day | None) -> tuple[date | None, date | None]:
    return None if first is None else as_day(first), None if last is None else as_day(last)


def as_names(given: Names) -> list[str]:
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable | None) else list(given or ())
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            'strategy takes names. Name one of your own with Workspace(path, strategies={"mine": function}).'
        )
    return split_names(",".join(names))


def as_mode(given: str | None) -> str | None:
    if given not in (None, "backfill", "live"):
        raise InputError(f'{given!r} is not a mode. Use "backfill" or "live".')
    return given
