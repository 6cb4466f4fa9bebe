"""`flexbid doctor`: what to mend before going live. It stores nothing."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from flows.day.parameters import clock
from flows.live.doctor import history, machine, services, setup
from flows.live.doctor.finding import Finding
from storage.workspace import open_workspace


def examine(workspace: Path, now: datetime | None) -> Iterator[Finding]:
    """Settings or a portfolio that cannot be read are an InputError."""
    site = open_workspace(workspace)
    moment = clock(site, now)
    yield from setup.settings(site, moment)
    yield from setup.portfolio(site, moment)
    yield from history.inputs(site, moment)
    yield from machine.libraries()
    yield machine.disk(site)
    yield from services.sources_and_clock(site, moment)
    yield from services.prefect_api()
    yield services.webhook(site)
