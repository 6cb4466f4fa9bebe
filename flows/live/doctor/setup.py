"""Settings and a portfolio that can be read, but would not do for tomorrow's bid."""

from collections.abc import Iterator
from datetime import time, timedelta
from itertools import product

import numpy as np
import pandas as pd

from flows.day.strategy import resolve_strategy
from flows.live.doctor.finding import Finding
from flows.report.formatting import count
from storage.calendar import day_start, gate_closure, local_day
from storage.connectors.open_meteo import COUNTRY_POINTS
from storage.errors import InputError
from storage.markets import check_step
from storage.settings import Settings
from storage.workspace import OpenedWorkspace

_FAR_DEGREES = 8


def settings(site: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Finding]:
    given = site.settings
    day, name = local_day(given.site, now) + timedelta(1), given.planning.strategy
    try:
        check_step(given, day)
        if resolve_strategy(site, name).strategy.sees_truth:
            raise InputError(f"{name} knows what happened, so it cannot bid live. Change planning.strategy.")
    except InputError as fault:
        yield Finding("problem", "settings", str(fault))
    else:
        begins, closes = (
            f"{moment.tz_convert(given.site.timezone):%Y-%m-%d %H:%M %Z}"
            for moment in (day_start(given.site, day), gate_closure(day, given.market))
        )
        yield Finding("ok", "settings", f"{name} plans {day}, which begins at {begins}. Its gate closes at {closes}.")
    yield from _place(given, now)
    yield from _schedule(given)


def portfolio(site: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Finding]:
    day = local_day(site.settings.site, now) + timedelta(1)
    members = site.portfolio.on(day)
    homes, devices = len(members.homes), len(members.devices)
    if not homes:
        yield Finding(
            "problem", "portfolio", f"No home takes part on {day}. Check joins_on and leaves_on in homes.csv."
        )
    elif not devices:
        yield Finding("warning", "portfolio", "There is no device to schedule. List them in portfolio/.")
    else:
        yield Finding("ok", "portfolio", f"{count(homes, 'home')} with {count(devices, 'device')} on {day}.")


def _place(given: Settings, now: pd.Timestamp) -> Iterator[Finding]:
    site, market = given.site, given.market
    if given.tariff is None and not market.country:
        cause = f'market.zone "{market.zone}" is no European bidding zone' if market.zone else "market.zone is not set"
        yield Finding("warning", "zone", f"{cause}, so bids follow the site's own day. Give a zone, such as DE-LU.")
    offset_hours = (now.tz_convert(site.timezone).utcoffset() or timedelta()) / timedelta(hours=1)
    points = np.array(COUNTRY_POINTS.get(market.country, [(site.latitude, site.longitude)]))
    if np.abs(points - (site.latitude, site.longitude)).max(axis=1).min() > _FAR_DEGREES:
        yield Finding(
            "warning", "site", f"Its coordinates lie far from {market.zone}. Are they swapped, or a sign lost?"
        )
    elif abs((site.longitude / 15 - offset_hours + 12) % 24 - 12) > 3.5:
        yield Finding("warning", "site", f"The longitude {site.longitude:g} does not fit {site.timezone}. Correct one.")


def _schedule(given: Settings) -> Iterator[Finding]:
    operations, closes, services = given.operations, given.market.closes_at, given.services
    runs, plans = _times_of(operations.run_cron), _times_of(operations.plan_cron)
    in_time = [at for at in runs if _minutes(at) < _minutes(closes) - operations.margin_minutes]
    if runs and not in_time and given.tariff is None:
        finding = f"No run starts in time for gate closure at {closes:%H:%M}. Set an earlier operations.run_cron."
        yield Finding("problem", "schedule", finding)
    elif in_time and "exaa" in services.regressors and max(in_time) < services.entsoe_exaa_at:
        finding = f"The bid is made before EXAA's price is out at {services.entsoe_exaa_at:%H:%M}"
        yield Finding("warning", "schedule", f'{finding}. Set operations.run_cron = "45 10 * * *".')
    if plans and max(plans) < (published := given.availability.prices_at) and given.tariff is None:
        finding = f"No plan is made after the prices are out at {published:%H:%M}. Set a later operations.plan_cron."
        yield Finding("problem", "schedule", finding)


def _times_of(cron: str) -> list[time]:
    """None unless its minutes and hours are lists of numbers."""
    try:
        minutes, hours = (map(int, field.split(",")) for field in cron.split()[:2])
        return [time(hour, minute) for hour, minute in product(hours, minutes)]
    except ValueError:
        return []


def _minutes(at: time) -> int:
    return 60 * at.hour + at.minute
