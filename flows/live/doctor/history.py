"""Whether the stored inputs are enough to forecast from."""

from collections.abc import Iterator
from datetime import timedelta

import pandas as pd

from flows.live.doctor.finding import Finding
from flows.report.formatting import count
from storage.calendar import day_start, local_day
from storage.inputs.store import newest
from storage.known import known_at
from storage.quality import check
from storage.workspace import OpenedWorkspace

ENOUGH_DAYS, _LOOK_BACK_DAYS, _QUALITY_DAYS = 28, 60, 7


def inputs(site: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Finding]:
    settings, today = site.settings, local_day(site.settings.site, now)
    first, end = (day_start(settings.site, today + timedelta(days)) for days in (-_LOOK_BACK_DAYS, 2))
    known = known_at(site, now, first, end, site.portfolio.on(today + timedelta(1)).homes.home_id)
    due = day_start(settings.site, today - timedelta(settings.availability.meters_days_after))
    yield _history(site, "meters", known.totals.load_homes > 0, due, now)
    if settings.tariff is None or settings.tariff.dynamic:
        yield _history(site, "prices", known.prices.notna(), day_start(settings.site, today), now)
    if not settings.services.weather and not known.weather[now:].notna().any(axis=None):
        remedy = 'Set services.weather = "open-meteo", or give your own an available_at or availability.weather_at.'
        yield Finding("warning", "weather", f"No forecast is known ahead of its time. {remedy}")
    if known.totals.load_homes.any():
        week = known_at(site, now, due - timedelta(_QUALITY_DAYS), end, site.portfolio.on(today).homes.home_id).load_kwh
        if 0 < len(silent := week.columns[week.isna().all()]) < week.shape[1]:
            finding = f"{count(len(silent), 'home')} sent nothing for a week, such as {silent[0]}"
            yield Finding("warning", "meters", f"{finding}. Ingest the readings, or set leaves_on in homes.csv.")
        yield from _flags(check(site, today - timedelta(_QUALITY_DAYS), today, now))


def _history(site: OpenedWorkspace, kind: str, given: pd.Series, due: pd.Timestamp, now: pd.Timestamp) -> Finding:
    days, reach = round(given.sum() * site.settings.site.step_minutes / 1440), newest(site, kind, now)
    is_fetched = bool(getattr(site.settings.services, kind, None))
    remedy = "Run `flexbid ingest`." if is_fetched else f"Put them in inbox/{kind}/, and run `flexbid ingest`."
    if not days or reach is None:
        return Finding(
            "warning" if is_fetched else "problem", kind, f"The last {_LOOK_BACK_DAYS} days have none. {remedy}"
        )
    stored = f"{count(days, 'recent day')}, until {reach.tz_convert(site.settings.site.timezone):%Y-%m-%d %H:%M %Z}."
    if reach < due:
        return Finding("warning", kind, f"{stored} Newer ones are due. {remedy}")
    if days < ENOUGH_DAYS:
        return Finding(
            "warning", kind, f"{stored} Forecasts are rough with fewer than {ENOUGH_DAYS}. Add earlier ones."
        )
    return Finding("ok", kind, stored)


def _flags(flagged: pd.DataFrame) -> Iterator[Finding]:
    for detail, rows in flagged[(flagged.id != "") & (flagged.flag != "gap")].groupby("detail"):
        homes = f"{count(rows.id.nunique(), 'home')}, such as {rows.id.iloc[0]}"
        yield Finding("warning", "meters", f"In the last week {detail} in {homes}. Check the meters and the portfolio.")
