"""The tasks that take in new data: the files in the inbox, and what the web services have."""

from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from flows.runtime.context import RunContext
from flows.runtime.graph import Task
from flows.runtime.runner import Runner
from storage.calendar import local_day
from storage.ingest import ingest_inbox
from storage.input_kinds import KINDS
from storage.settings import Settings


def inbox_kinds(root: Path) -> list[str]:
    """Return the kinds of input that have a folder in the inbox. Meters are always among them."""
    return [kind for kind in KINDS if kind == "meters" or (root / "inbox" / kind).is_dir()]


def fetched_kinds(settings: Settings) -> tuple[str, ...]:
    """Return the kinds of input for which `[services]` names a service."""
    return tuple(kind for kind in KINDS if getattr(settings.services, kind, None))


def ingest_from_inbox(runner: Runner, context: RunContext, set_aside: bool, kind: str | None = None) -> list[str]:
    """Ingest the inbox's new files of one kind or of all, and return a warning for whatever was left out.

    Without `set_aside`, a bad file raises an InputError.
    """
    workspace = context.open_workspace()
    if kind in (None, "meters"):  # Once per flow, also if each kind has a task of its own.
        runner.info(*workspace.portfolio.assumptions)
    report = ingest_inbox(workspace, set_aside, kind)
    if kind is None or report.taken or report.warnings:
        runner.notify(*(each for each in replace(report, set_aside=[]).notices if each not in report.losses))
    return [notice.text for notice in report.losses]


def fetch_from_services(
    runner: Runner, context: RunContext, first: date, last: date, now: pd.Timestamp, wait: bool = False
) -> list[str]:
    """Fetch what those delivery days lack, and return a warning for each service that failed.

    With `wait`, prices that are late are given some minutes.
    """
    from storage.connectors import fetch_missing, token_variables  # It brings in httpx, which is slow to import.

    workspace = context.open_workspace()
    tokens = {variable: runner.secret(variable) for variable in token_variables(workspace.settings)}
    fetched = fetch_missing(workspace, first, last, now, tokens=tokens, wait_for_prices=wait)
    runner.notify(*sorted(fetched.notices, key=lambda notice: notice.is_warning))  # The warnings come last.
    return list(fetched.failures)


def ingest_all(runner: Runner, context: RunContext, first: date, last: date) -> tuple[list[Task], list[str]]:
    """Ingest the whole inbox or none of it, and then fetch what those delivery days need.

    Returns the task that later ones should wait for, in a list, and the failures of the services.
    """
    task = runner.run_task("Ingest the inbox", ingest_from_inbox, runner, context, False)
    if fetched_kinds(context.open_workspace().settings):
        now = pd.Timestamp.now("UTC")
        task = runner.run_task(
            "Fetch from the services", fetch_from_services, runner, context, first, last, now, after=[task]
        )
    for failure in task.value:
        runner.warn(failure)
    return [task], task.value


def catch_up(runner: Runner, context: RunContext) -> list[str]:
    """Ingest and fetch what today and tomorrow need, and return the failures of the services."""
    today = local_day(context.open_workspace().settings.site, pd.Timestamp.now("UTC"))
    _, failures = ingest_all(runner, context, today, today + timedelta(1))
    return failures
