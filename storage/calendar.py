"""Delivery days and their steps, in UTC."""

from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import pandas as pd

from storage.settings.site import SiteSettings


def clock_time(day: date, at: time, timezone: str) -> pd.Timestamp:
    """Convert a wall-clock time to UTC. A repeated time is its first occurrence, and a skipped one moves forward."""
    return pd.Timestamp(datetime.combine(day, at, ZoneInfo(timezone)).astimezone(UTC))


def day_start(site: SiteSettings, day: date) -> pd.Timestamp:
    return clock_time(day, time(0), site.day_timezone or site.timezone)


def day_starts(site: SiteSettings, day: date, days: int = 1) -> pd.DatetimeIndex:
    """Return the UTC starts of the steps of `days` delivery days, each of 23, 24 or 25 hours."""
    return grid(site, day_start(site, day), day_start(site, day + timedelta(days)))


def grid(site: SiteSettings, first: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
    """Return the starts of the site's steps that lie in [first, end)."""
    step_ns = site.step_minutes * 60 * 10**9
    # Both divisions round up.
    first_step = -(-first.tz_convert("UTC").value // step_ns)
    end_step = -(-end.tz_convert("UTC").value // step_ns)
    return _steps(site.step_minutes, first_step, max(0, end_step - first_step)).view()


@lru_cache(maxsize=32)
def _steps(step_minutes: int, first_step: int, count: int) -> pd.DatetimeIndex:
    """Return the starts of `count` steps, which are numbered from 1970. A day's tasks ask for the same few."""
    first = pd.Timestamp(first_step * step_minutes * 60, unit="s", tz="UTC")
    return pd.date_range(first, periods=count, freq=pd.Timedelta(minutes=step_minutes), name="start", unit="us")


def local_day(site: SiteSettings, moment: pd.Timestamp) -> date:
    """Return the delivery day in which a moment lies."""
    return moment.tz_convert(site.day_timezone or site.timezone).date()
