"""When a row became known."""

from collections.abc import Callable
from datetime import date, time, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from storage.calendar import AUCTIONS, DAY_AHEAD, clock_time, gate_closure, results_at
from storage.inputs.instants import DAY, UNSTATED, Instants, instant, instants, timestamps
from storage.inputs.kinds import Kind
from storage.settings import Settings
from storage.settings.availability import AsMeasured

_clock_time = lru_cache(maxsize=1 << 15)(clock_time)


def available_at(
    settings: Settings, kind: Kind, start: Instants, end: Instants, stated: Instants, auctions: pd.Series | None = None
) -> Instants:
    """The `stated` times, and the settings' where a row states none. `auctions` is that column, in a kind with one."""
    if isinstance(settings.availability, AsMeasured) and kind.name in ("meters", "device_energy"):
        return np.maximum(stated, end)
    unstated = stated == UNSTATED
    return np.where(unstated, _default(settings, kind, start, end, auctions), stated) if unstated.any() else stated


def gate_closures(settings: Settings, start: Instants, auctions: pd.Series | None = None) -> Instants:
    """The gate closure for the delivery day in which each time lies."""
    return _by_auction(settings, start, auctions, lambda day, auction: gate_closure(day, settings.market, auction))


def _default(settings: Settings, kind: Kind, start: Instants, end: Instants, auctions: pd.Series | None) -> Instants:
    rules, last_moment = settings.availability, end - 1

    def on_the_clock(days_after: int, at: time) -> Instants:
        zone = settings.site.timezone
        return _by_day(settings, last_moment, lambda day: _clock_time(day + timedelta(days_after), at, zone))

    if not kind.is_series:
        return start
    match kind.name:
        case "prices" | "intraday" | "trades":
            return _by_auction(settings, last_moment, auctions, lambda day, name: results_at(settings, day, name))
        case "meters" | "device_energy":
            return on_the_clock(rules.meters_days_after, rules.meters_at)
        case "imbalance":
            return on_the_clock(rules.imbalance_days_after, rules.imbalance_at)
    day_before_at = getattr(rules, f"{kind.name}_at")
    return end if day_before_at is None else on_the_clock(-1, day_before_at)


def _by_auction(
    settings: Settings, moments: Instants, auctions: pd.Series | None, when: Callable[[date, str], pd.Timestamp]
) -> Instants:
    if auctions is None:
        return _by_day(settings, moments, lambda day: when(day, DAY_AHEAD))
    times = np.empty_like(moments)
    for name in AUCTIONS:
        rows = (auctions == name).to_numpy()
        times[rows] = _by_day(settings, moments[rows], lambda day, name=name: when(day, name))  # type: ignore[misc]
    return times


def _by_day(settings: Settings, moments: Instants, when: Callable[[date], pd.Timestamp]) -> Instants:
    """What `when` gives for each moment's delivery day."""
    codes, distinct = pd.factorize(moments)
    days = instants(timestamps(distinct).tz_convert(settings.site.day_timezone).tz_localize(None)) // DAY
    day_codes, distinct_days = pd.factorize(days)
    times = np.array([instant(when(date(1970, 1, 1) + timedelta(int(day)))) for day in distinct_days], np.int64)
    return times[day_codes][codes]
