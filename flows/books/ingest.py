"""Takes in what is new: the files in the inbox, and what the services have."""

from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from flows.runtime.graph import Task
from flows.runtime.runner import Runner
from storage.calendar import local_day
from storage.ingest import ingest_inbox
from storage.input_kinds import KINDS
from storage.workspace import open_workspace


def inbox_kinds(root: Path) -> list[str]:
    return [kind for kind in KINDS if kind == "meters" or (root / "inbox" / kind).is_dir()]


def fetched_kinds(root: Path) -> tuple[str, ...]:
    services = open_workspace(root).settings.services
    return tuple(kind for kind in KINDS if getattr(services, kind, None))


def take_inbox(runner: Runner, root: Path, set_aside: bool, kind: str | None = None) -> list[str]:
    """Returns a warning for each file that was set aside. Without `set_aside`, a bad file is an InputError."""
    workspace = open_workspace(root)
    if kind in (None, "meters"):
        runner.info(*workspace.portfolio.assumptions)
    report = ingest_inbox(workspace, set_aside, kind)
    if kind is None or report.taken or report.warnings:
        runner.info(*replace(report, set_aside=[]).lines)
    return [f"A file was set aside. {message}" for message in report.set_aside]


def fetch(runner: Runner, root: Path, first: date, last: date, now: pd.Timestamp, wait: bool = False) -> list[str]:
    """Returns a warning for each service that failed. With `wait`, prices that are late get some minutes."""
    from storage.connectors import fetch_missing, token_variables

    workspace = open_workspace(root)
    tokens = {variable: runner.secret(variable) for variable in token_variables(workspace.settings)}
    fetched = fetch_missing(workspace, first, last, now, tokens=tokens, wait_for_prices=wait)
    runner.info(*fetched.lines)
    for warning in fetched.warnings:
        runner.warn(warning)
    return list(fetched.failures)


def take_all(runner: Runner, root: Path, first: date, last: date) -> tuple[list[Task], list[str]]:
    """What those delivery days need: all of the inbox or none. Returns the last task and the services' failures."""
    task = runner.run_task("Ingest the inbox", take_inbox, runner, root, False)
    if fetched_kinds(root):
        now = pd.Timestamp.now("UTC")
        task = runner.run_task("Fetch from the services", fetch, runner, root, first, last, now, after=[task])
    for failure in task.value:
        runner.warn(failure)
    return [task], task.value


def catch_up(runner: Runner, root: Path) -> list[str]:
    today = local_day(open_workspace(root).settings.site, pd.Timestamp.now("UTC"))
    return take_all(runner, root, today, today + timedelta(1))[1]
