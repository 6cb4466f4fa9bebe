"""When a row became known: at the `available_at` that it states, or by default at a time that the settings give."""

from collections.abc import Callable
from datetime import date, time, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from storage.calendar import clock_time
from storage.input_kinds import InputKind
from storage.inputs.instants import DAY, MINUTE, SECOND, UNSTATED, Instants, instant, instants, timestamps
from storage.markets import Market, markets_of
from storage.settings import Settings
from storage.settings.market import AUCTION_TIMEZONE
from storage.settings.site import AsMeasured

_EPOCH = date(1970, 1, 1)
_cached_clock_time = lru_cache(maxsize=1 << 15)(clock_time)


def available_at(
    settings: Settings,
    kind: InputKind,
    start: Instants,
    end: Instants,
    stated: Instants,
    auctions: pd.Series | None = None,
) -> Instants:
    """Return when each row became known: its `stated` time, or the kind's default where that is UNSTATED.

    `auctions` is the rows' `auction` or `product` column, for a kind that has one.
    """
    if isinstance(settings.availability, AsMeasured) and kind.name in ("meters", "device_energy"):
        return np.maximum(stated, end)  # A reading is known once its interval ends, or later if so stated.
    is_unstated = stated == UNSTATED
    if not is_unstated.any():
        return stated
    return np.where(is_unstated, _default_availability(settings, kind, start, end, auctions), stated)


def gate_closures(settings: Settings, start: Instants, auctions: pd.Series | None = None) -> Instants:
    """Return the gate closure for each row's delivery day, of its auction or else of the day-ahead auction."""
    return _by_auction(settings, start, auctions, lambda market: market.gate_closure)


def reserve_gate_closures(settings: Settings, start: Instants, products: pd.Series) -> Instants:
    """Return the gate closure of each row's reserve product, for its delivery day."""
    return _by_product(settings, start, products, lambda market: market.gate_closure)


def _default_availability(
    settings: Settings, kind: InputKind, start: Instants, end: Instants, auctions: pd.Series | None
) -> Instants:
    if kind.name == "frequency":  # A decision that is made as a step begins must not see that step's first reading.
        return start + SECOND
    if not kind.is_series:
        return start
    rules = settings.availability
    last_moment = end - 1  # A row that spans midnight belongs to the later delivery day.

    def at_local_time(days_after: int, clock: time) -> Instants:
        zone = settings.site.timezone
        return _by_day(settings, last_moment, lambda day: _cached_clock_time(day + timedelta(days_after), clock, zone))

    match kind.name:
        case "prices" | "intraday" | "trades":
            return _by_auction(settings, last_moment, auctions, lambda market: market.results_at)
        case "reserve_prices" | "reserve_awards":
            return _by_product(settings, last_moment, auctions, lambda market: market.results_at)
        case "reserve_calls" | "device_reserves":
            return end
        case "meters" | "device_energy":
            return at_local_time(rules.meters_days_after, rules.meters_at)
        case "imbalance" if rules.imbalance_minutes_after is not None:
            return end + rules.imbalance_minutes_after * MINUTE
        case "imbalance":
            return at_local_time(rules.imbalance_days_after, rules.imbalance_at)
        case "invoices" | "allocations":  # No decision reads them.
            return end
    # Weather, regressors and forecasts count as measurements, unless the settings give a time on the day before.
    clock_on_day_before = getattr(rules, f"{kind.name}_at")
    return end if clock_on_day_before is None else at_local_time(-1, clock_on_day_before)


def _by_auction(
    settings: Settings,
    moments: Instants,
    auctions: pd.Series | None,
    schedule_of: Callable[[Market], Callable[[date], pd.Timestamp]],
) -> Instants:
    """Return, for each moment, the time that its auction's schedule gives for its delivery day."""
    markets = markets_of(settings)
    if auctions is None:
        return _by_day(settings, moments, schedule_of(markets.day_ahead))
    times = moments.copy()  # This is what remains for an auction that has been removed from the settings.
    for market in markets:
        rows = (auctions == market.name).to_numpy()
        times[rows] = _by_day(settings, moments[rows], schedule_of(market))
    return times


def _by_product(
    settings: Settings,
    moments: Instants,
    products: pd.Series | None,
    schedule_of: Callable[[Market], Callable[[date], pd.Timestamp]],
) -> Instants:
    """Return, for each moment, the time that its reserve market's schedule gives. With no products, the last one's."""
    markets = markets_of(settings).reserves
    times = _by_day(settings, moments, schedule_of(markets[-1]), AUCTION_TIMEZONE)
    if products is not None:
        for market in markets[:-1]:
            rows = products.isin(market.reserve_products).to_numpy()
            times[rows] = _by_day(settings, moments[rows], schedule_of(market), AUCTION_TIMEZONE)
    return times


def _by_day(
    settings: Settings, moments: Instants, time_for: Callable[[date], pd.Timestamp], day_timezone: str = ""
) -> Instants:
    """Return `time_for` of each moment's delivery day, calling it once for each distinct day."""
    moment_codes, distinct_moments = pd.factorize(moments)
    wall_clock = timestamps(distinct_moments).tz_convert(day_timezone or settings.site.day_timezone).tz_localize(None)
    day_codes, day_numbers = pd.factorize(instants(wall_clock) // DAY)
    times = np.array([instant(time_for(_EPOCH + timedelta(int(number)))) for number in day_numbers], np.int64)
    return times[day_codes][moment_codes]
