"""Delivery days, their steps, and the auctions' rules on each."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pandas as pd

from storage.settings import Settings
from storage.settings.market import AUCTION_TIMEZONE, MarketSettings, PriceLimits
from storage.settings.site import SiteSettings

DAY_AHEAD = "day-ahead"
# In Central European time: the gate's day, counted from delivery, its time, and the first product that it trades.
_INTRADAY = {"ida1": (-1, time(15), None), "ida2": (-1, time(22), None), "ida3": (0, time(10), time(12))}
INTRADAY_AUCTIONS = tuple(_INTRADAY)
AUCTIONS = (DAY_AHEAD, *INTRADAY_AUCTIONS)
_INTRADAY_RESULTS_AFTER = pd.Timedelta(minutes=30)
COUPLED = MarketSettings()


def clock_time(day: date, at: time, timezone: str) -> pd.Timestamp:
    """A wall-clock time in UTC. A repeated time is its first occurrence, and a skipped one moves forward."""
    return pd.Timestamp(datetime.combine(day, at, ZoneInfo(timezone)).astimezone(UTC))


def day_start(site: SiteSettings, day: date) -> pd.Timestamp:
    return clock_time(day, time(0), site.day_timezone or site.timezone)


def day_starts(site: SiteSettings, day: date, days: int = 1) -> pd.DatetimeIndex:
    """The UTC starts of the steps of `days` delivery days, each of 23, 24 or 25 hours."""
    return grid(site, day_start(site, day), day_start(site, day + timedelta(days)))


def grid(site: SiteSettings, first: pd.Timestamp, end: pd.Timestamp) -> pd.DatetimeIndex:
    """The starts of the site's steps that lie in [first, end)."""
    step = pd.Timedelta(minutes=site.step_minutes)
    first = first.tz_convert("UTC").ceil(step)
    count = max(0, -((first - end) // step))
    return pd.date_range(first, periods=count, freq=step, name="start", unit="us")


def local_day(site: SiteSettings, moment: pd.Timestamp) -> date:
    """The delivery day in which a moment lies."""
    return moment.tz_convert(site.day_timezone or site.timezone).date()


def gate_closure(day: date, market: MarketSettings = COUPLED, auction: str = DAY_AHEAD) -> pd.Timestamp:
    """When an auction for the delivery day closes, in UTC."""
    days, at = (-1, market.closes_at) if auction == DAY_AHEAD else _INTRADAY[auction][:2]
    return clock_time(day + timedelta(days), at, AUCTION_TIMEZONE)


def results_at(settings: Settings, day: date, auction: str = DAY_AHEAD) -> pd.Timestamp:
    """When an auction's prices and trades count as known."""
    if auction == DAY_AHEAD:
        return clock_time(day - timedelta(1), settings.availability.prices_at, AUCTION_TIMEZONE)
    return gate_closure(day, settings.market, auction) + _INTRADAY_RESULTS_AFTER


def auction_starts(site: SiteSettings, day: date, auction: str = DAY_AHEAD) -> pd.DatetimeIndex:
    """The steps of the delivery day that an auction trades. They run to the day's end."""
    starts, first = day_starts(site, day), None if auction == DAY_AHEAD else _INTRADAY[auction][2]
    return starts if first is None else starts[starts >= clock_time(day, first, AUCTION_TIMEZONE)]


def product_minutes(market: MarketSettings, day: date) -> int:
    return 15 if day >= market.quarter_hour_products_from else 60


def price_limits(market: MarketSettings, day: date) -> tuple[float, float]:
    """The lowest and the highest price of the day's auction, in EUR/MWh."""
    begun = [limits for limits in market.price_limits if limits.first_day <= day]
    limits = max(begun, key=lambda limits: limits.first_day, default=PriceLimits())
    return limits.floor_eur_per_mwh, limits.cap_eur_per_mwh
