"""Takes in what is new: the files in the inbox, and what the services have."""

from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from flows.runtime.runner import Engine
from storage.calendar import local_day
from storage.ingest import ingest_files, ingest_inbox
from storage.readers import ReadOptions
from storage.workspace import open_workspace

TOKEN_VARIABLE, WEATHER_KEY_VARIABLE = "ENTSOE_API_TOKEN", "OPEN_METEO_API_KEY"


def take_files(root: Path, kind: str, files: list[Path], options: ReadOptions) -> list[str]:
    return ingest_files(open_workspace(root), kind, files, options).lines


def take_inbox(engine: Engine, root: Path, set_aside: bool) -> list[str]:
    """Returns a warning for each file that was set aside. Without `set_aside`, a bad file is an InputError."""
    report = ingest_inbox(open_workspace(root), set_aside=set_aside)
    engine.say(*replace(report, set_aside=[]).lines)
    return [f"A file was set aside. {message}" for message in report.set_aside]


def fetch(engine: Engine, root: Path, first: date, last: date, now: pd.Timestamp) -> list[str]:
    """Returns a warning for each service that failed."""
    from storage.connectors import fetch_missing

    workspace = open_workspace(root)
    services = workspace.settings.services
    token = engine.secret(TOKEN_VARIABLE) if "entsoe" in (services.prices, services.imbalance) else None
    weather_key = engine.secret(WEATHER_KEY_VARIABLE) if services.weather else None
    fetched = fetch_missing(workspace, first, last, now, token, weather_key)
    engine.say(*fetched.lines)
    return list(fetched.failures)


def take_all(engine: Engine, root: Path, first: date, last: date) -> list[str]:
    """What the delivery days from `first` to `last` need. Says and returns the services' failures."""
    engine.do("Ingest the inbox", take_inbox, engine, root, False)
    failures = []
    if uses_services(root):
        failures = engine.do("Fetch prices and weather", fetch, engine, root, first, last, pd.Timestamp.now("UTC"))
    for failure in failures:
        engine.warn(failure)
    return failures


def catch_up(engine: Engine, root: Path) -> list[str]:
    today = local_day(open_workspace(root).settings.site, pd.Timestamp.now("UTC"))
    return take_all(engine, root, today, today + timedelta(1))


def uses_services(root: Path) -> bool:
    services = open_workspace(root).settings.services
    return bool(services.prices or services.imbalance or services.weather)
