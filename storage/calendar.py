"""Delivery days and their steps, in UTC."""

from datetime import UTC, date, datetime, time, timedelta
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
    step = pd.Timedelta(minutes=site.step_minutes)
    first = first.tz_convert("UTC").ceil(step)
    count = max(0, -((first - end) // step))  # The division rounds up.
    return pd.date_range(first, periods=count, freq=step, name="start", unit="us")


def local_day(site: SiteSettings, moment: pd.Timestamp) -> date:
    """Return the delivery day in which a moment lies."""
    return moment.tz_convert(site.day_timezone or site.timezone).date()
