"""`flexbid doctor`: find what must be fixed before going live. It stores nothing."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from importlib import import_module
from itertools import product
from pathlib import Path
from statistics import median
from typing import Literal

import numpy as np
import pandas as pd

from flows.day.parameters import clock
from flows.day.portfolio_changes import shrinkage_warnings
from flows.day.strategy import resolve_strategy
from flows.live import webhook
from flows.live.ocpp_checks import check_ocpp
from flows.report.formatting import count, local_time
from flows.runtime.errors import describe
from flows.runtime.runner import Runner
from storage.calendar import day_start, local_day
from storage.connectors.open_meteo import COUNTRY_POINTS
from storage.connectors.probing import probe_services
from storage.errors import InputError
from storage.inputs.store import newest
from storage.known import known_at
from storage.markets import check_step, markets_of
from storage.notices import Notice
from storage.proxies import bypass_proxies_for_loopback
from storage.quality import check
from storage.settings import Settings
from storage.workspace import OpenedWorkspace, open_workspace

MINUTES_PER_DAY = 24 * 60

MAX_DEGREES_FROM_ZONE = 8
MAX_HOURS_FROM_SOLAR_TIME = 3.5

HISTORY_WINDOW_DAYS = 60
MIN_HISTORY_DAYS = 28
QUALITY_WINDOW_DAYS = 7

COMPILED_LIBRARIES = ("lightgbm", "numba", "highspy")
MIN_FREE_BYTES = 200e6
BYTES_PER_ROW = 60
"""A generous size for the readings and results of one home or device in one step, after compression."""
MAX_CLOCK_SKEW_SECONDS = 120


@dataclass(frozen=True)
class Finding:
    """One line of the doctor's report. Its fields are the keys of `--json`."""

    level: Literal["ok", "warning", "problem"]
    """A problem means no bid, or a wrong one. A warning means a poorer bid than is possible."""
    subject: str
    finding: str

    def __str__(self) -> str:
        label = self.level if self.level == "ok" else self.level.upper()
        return f"{label:8}{self.subject}: {self.finding}"


def examine(root: Path, now: datetime | None) -> Iterator[Finding]:
    """Yield each finding as soon as it is known. Settings or a portfolio that cannot be read raise InputError."""
    workspace = open_workspace(root)
    present = clock(workspace, now)
    tomorrow = local_day(workspace.settings.site, present) + timedelta(1)

    yield _check_strategy(workspace, tomorrow)
    yield from _check_location(workspace.settings, present)
    yield from _check_schedule(workspace.settings)
    yield _check_portfolio(workspace, tomorrow)
    yield from _check_inputs(workspace, present)
    yield _check_libraries()
    yield _check_disk(workspace)
    yield from _check_services_and_clock(workspace, present)
    yield from (Finding(level, "OCPP", text) for level, text in check_ocpp(workspace))
    yield from _check_prefect()
    yield _check_webhook(workspace)


# Settings and portfolio


def _check_strategy(workspace: OpenedWorkspace, day: date) -> Finding:
    settings = workspace.settings
    name = settings.planning.strategy
    try:
        check_step(settings, day)
        choice = resolve_strategy(workspace, name)
    except InputError as error:
        return Finding("problem", "settings", str(error))
    if choice.strategy.sees_truth:
        text = f"{name} knows what happened, so it cannot bid live. Change planning.strategy."
        return Finding("problem", "settings", text)
    begins = local_time(day_start(settings.site, day), settings.site.timezone)
    closes = local_time(markets_of(settings).main.gate_closure(day), settings.site.timezone)
    return Finding("ok", "settings", f"{name} plans {day}, which begins at {begins}. Its gate closes at {closes}.")


def _check_location(settings: Settings, now: pd.Timestamp) -> Iterator[Finding]:
    """Check that the bidding zone, the coordinates and the time zone agree."""
    site = settings.site
    market = settings.market
    if markets_of(settings).main.takes_orders and not market.country:
        cause = f'market.zone "{market.zone}" is no European bidding zone' if market.zone else "market.zone is not set"
        yield Finding("warning", "zone", f"{cause}, so bids follow the site's own day. Give a zone, such as DE-LU.")

    location = (site.latitude, site.longitude)
    zone_points = np.array(COUNTRY_POINTS.get(market.country, [location]))
    degrees_from_zone = np.abs(zone_points - location).max(axis=1).min()
    # Solar time moves one hour for each 15 degrees. The difference is wrapped into -12 to 12 hours.
    utc_offset_hours = (now.tz_convert(site.timezone).utcoffset() or timedelta()) / timedelta(hours=1)
    hours_from_solar_time = abs((site.longitude / 15 - utc_offset_hours + 12) % 24 - 12)
    if degrees_from_zone > MAX_DEGREES_FROM_ZONE:
        text = f"Its coordinates lie far from {market.zone}. Are they swapped, or a sign lost?"
        yield Finding("warning", "site", text)
    elif hours_from_solar_time > MAX_HOURS_FROM_SOLAR_TIME:
        yield Finding("warning", "site", f"The longitude {site.longitude:g} does not fit {site.timezone}. Correct one.")


def _check_schedule(settings: Settings) -> Iterator[Finding]:
    """Check that a run is scheduled before gate closure, and a plan after the results."""
    operations = settings.operations
    services = settings.services
    market = markets_of(settings).main

    run_times = _cron_times(operations.run_cron)
    latest_minute = _minute_of_day(market.gate.clock) - operations.margin_minutes
    timely_runs = [run for run in run_times if _minute_of_day(run) < latest_minute]
    if market.takes_orders and run_times and not timely_runs:
        text = f"No run starts in time for gate closure at {market.gate.clock:%H:%M}"
        yield Finding("problem", "schedule", f"{text}. Set an earlier operations.run_cron.")
    elif timely_runs and "exaa" in services.regressors and max(timely_runs) < services.entsoe_exaa_at:
        text = f"The bid is made before EXAA's price is out at {services.entsoe_exaa_at:%H:%M}"
        yield Finding("warning", "schedule", f'{text}. Set operations.run_cron = "45 10 * * *".')

    plan_times = _cron_times(operations.plan_cron)
    if market.takes_orders and plan_times and max(plan_times) < market.results.clock:
        text = f"No plan is made after the prices are out at {market.results.clock:%H:%M}"
        yield Finding("problem", "schedule", f"{text}. Set a later operations.plan_cron.")


def _cron_times(cron: str) -> list[time]:
    """Return a cron schedule's times of day, or none if its minutes and hours are not plain lists of numbers."""
    try:
        minutes, hours = (field.split(",") for field in cron.split()[:2])
        return [time(int(hour), int(minute)) for hour, minute in product(hours, minutes)]
    except ValueError:
        return []


def _minute_of_day(time_of_day: time) -> int:
    return 60 * time_of_day.hour + time_of_day.minute


def _check_portfolio(workspace: OpenedWorkspace, day: date) -> Finding:
    members = workspace.portfolio.on(day)
    homes = len(members.homes)
    devices = len(members.devices)
    if not homes:
        text = f"No home takes part on {day}. Check joins_on and leaves_on in homes.csv."
        return Finding("problem", "portfolio", text)
    shrinkage = shrinkage_warnings(workspace, "live", day)
    if shrinkage:
        return Finding("warning", "portfolio", " ".join(notice.text for notice in shrinkage))
    if not devices:
        return Finding("warning", "portfolio", "There is no device to schedule. List them in portfolio/.")
    return Finding("ok", "portfolio", f"{count(homes, 'home')} with {count(devices, 'device')} on {day}.")


# Stored inputs


def _check_inputs(workspace: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Finding]:
    """Check that the stored inputs are enough to forecast from."""
    settings = workspace.settings
    today = local_day(settings.site, now)
    start = day_start(settings.site, today - timedelta(HISTORY_WINDOW_DAYS))
    end = day_start(settings.site, today + timedelta(2))
    known = known_at(workspace, now, start, end, workspace.portfolio.on(today + timedelta(1)).homes.home_id)
    meters_due = day_start(settings.site, today - timedelta(settings.availability.meters_days_after))

    yield _check_history(workspace, "meters", known.totals.load_homes > 0, meters_due, now)
    if markets_of(settings, workspace.portfolio.homes).main.needs_prices:
        yield _check_history(workspace, "prices", known.prices.notna(), day_start(settings.site, today), now)
    if not settings.services.weather and not known.weather[now:].notna().any(axis=None):
        remedy = 'Set services.weather = "open-meteo", or give your own an available_at or availability.weather_at.'
        yield Finding("warning", "weather", f"No forecast is known ahead of its time. {remedy}")
    if known.totals.load_homes.any():
        week_start = meters_due - timedelta(QUALITY_WINDOW_DAYS)
        week = known_at(workspace, now, week_start, end, workspace.portfolio.on(today).homes.home_id)
        yield from _check_silent_homes(week.load_kwh)
        yield from _check_meter_quality(check(workspace, today - timedelta(QUALITY_WINDOW_DAYS), today, now))


def _check_history(
    workspace: OpenedWorkspace, kind: str, has_value: pd.Series, due: pd.Timestamp, now: pd.Timestamp
) -> Finding:
    """Check that an input has enough recent days, and reaches `due`. `has_value` is by step."""
    site = workspace.settings.site
    days = round(has_value.sum() * site.step_minutes / MINUTES_PER_DAY)
    known_until = newest(workspace, kind, now)
    is_fetched = bool(getattr(workspace.settings.services, kind, None))
    remedy = "Run `flexbid ingest`." if is_fetched else f"Put them in inbox/{kind}/, and run `flexbid ingest`."
    if not days or known_until is None:
        text = f"The last {HISTORY_WINDOW_DAYS} days have none. {remedy}"
        return Finding("warning" if is_fetched else "problem", kind, text)
    stored = f"{count(days, 'recent day')}, until {local_time(known_until, site.timezone)}."
    if known_until < due:
        return Finding("warning", kind, f"{stored} Newer ones are due. {remedy}")
    if days < MIN_HISTORY_DAYS:
        text = f"{stored} Forecasts are rough with fewer than {MIN_HISTORY_DAYS}. Add earlier ones."
        return Finding("warning", kind, text)
    return Finding("ok", kind, stored)


def _check_silent_homes(load_kwh: pd.DataFrame) -> Iterator[Finding]:
    """Report homes without readings. If all are without, the history check has reported it."""
    silent = load_kwh.columns[load_kwh.isna().all()]
    if 0 < len(silent) < len(load_kwh.columns):
        text = f"{count(len(silent), 'home')} sent nothing for a week, such as {silent[0]}"
        yield Finding("warning", "meters", f"{text}. Ingest the readings, or set leaves_on in homes.csv.")


def _check_meter_quality(flagged: pd.DataFrame) -> Iterator[Finding]:
    of_single_homes = flagged[(flagged.id != "") & (flagged.flag != "gap")]
    for detail, rows in of_single_homes.groupby("detail"):
        homes = f"{count(rows.id.nunique(), 'home')}, such as {rows.id.iloc[0]}"
        yield Finding("warning", "meters", f"In the last week {detail} in {homes}. Check the meters and the portfolio.")


# The machine


def _check_libraries() -> Finding:
    for name in COMPILED_LIBRARIES:
        try:
            import_module(name)
        except (ImportError, OSError) as error:
            remedy = "Run `brew install libomp`." if sys.platform == "darwin" else "Install flexbid again."
            return Finding("problem", "libraries", f"{name} does not load ({str(error).splitlines()[0]}). {remedy}")
    return Finding("ok", "libraries", f"{', '.join(COMPILED_LIBRARIES)} load.")


def _check_disk(workspace: OpenedWorkspace) -> Finding:
    """Check that the lake can be written, and has space for a month."""
    folder = workspace.lake.root if workspace.lake.root.is_dir() else workspace.root
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(b"flexbid")
        free_bytes = shutil.disk_usage(folder).free
    except OSError as error:
        return Finding("problem", "disk", f"{folder} cannot be written: {error.strerror}. Check its rights and space.")
    homes_and_devices = len(workspace.portfolio.homes) + len(workspace.portfolio.devices)
    rows_per_day = homes_and_devices * MINUTES_PER_DAY / workspace.settings.site.step_minutes
    if free_bytes < MIN_FREE_BYTES + 30 * rows_per_day * BYTES_PER_ROW:
        text = f"Only {free_bytes / 1e6:,.0f} MB are free, which may not last a month. Free some."
        return Finding("problem", "disk", text)
    return Finding("ok", "disk", f"{free_bytes / 1e9:,.1f} GB are free.")


# Services


def _check_services_and_clock(workspace: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Finding]:
    """Send one small real request to each configured service, and compare the clock with their replies."""
    skews_seconds: list[float] = []
    reported: set[Notice] = set()
    for probe in probe_services(workspace, now):
        if probe.rows:
            yield Finding("ok", probe.subject, probe.outcome)
        else:
            has_failed = probe.rows is None
            is_required = probe.feed.due_days is not None
            yield Finding("problem" if has_failed or is_required else "warning", probe.subject, probe.outcome)
        for notice in probe.client.notices:
            if notice not in reported:
                reported.add(notice)
                yield Finding("warning" if notice.is_warning else "ok", probe.subject, notice.text)
        skews_seconds += probe.client.clock_skews_seconds
    yield _check_clock(workspace.settings.site.timezone, skews_seconds)


def _check_clock(timezone: str, skews_seconds: list[float]) -> Finding:
    reading = f"It reads {pd.Timestamp.now(timezone):%Y-%m-%d %H:%M:%S %Z}"
    if not skews_seconds:
        return Finding("ok", "clock", f"{reading}. No service told the time, so compare that with your own.")
    skew_seconds = median(skews_seconds)
    if abs(skew_seconds) > MAX_CLOCK_SKEW_SECONDS:
        offset = f"{abs(skew_seconds) / 60:,.0f} minutes {'ahead of' if skew_seconds > 0 else 'behind'} the services"
        return Finding("problem", "clock", f"{reading}, {offset}. Turn on time synchronization (NTP).")
    return Finding("ok", "clock", f"{reading}, as the services' do.")


def _check_prefect() -> Iterator[Finding]:
    if not os.environ.get("PREFECT_API_URL"):
        return
    bypass_proxies_for_loopback()
    try:
        from prefect.client.orchestration import get_client

        with get_client(sync_client=True) as client:
            error = client.api_healthcheck()
    except Exception as failure:  # Prefect has no one type for bad settings and a server of another version.
        text = f"It cannot be used: {describe(failure).rstrip('.')}. Correct that, or unset PREFECT_API_URL."
        yield Finding("warning", "Prefect", text)
        return
    if error is None:
        yield Finding("ok", "Prefect", "The server at PREFECT_API_URL answers.")
    else:
        yield Finding("warning", "Prefect", "Its server does not answer. Start it, or unset PREFECT_API_URL.")


def _check_webhook(workspace: OpenedWorkspace) -> Finding:
    url = webhook.webhook_url(Runner(), workspace.root)
    if not url:
        return Finding("warning", "webhook", "None is set, so nobody hears of a failure. Set operations.webhook_url.")
    failure = webhook.post(url, workspace.root, "doctor", "Test", "Fallbacks and failures will be reported here.")
    if failure:
        return Finding("problem", "webhook", f"{failure.text} Check its address.")
    return Finding("ok", "webhook", "A test message was delivered.")
