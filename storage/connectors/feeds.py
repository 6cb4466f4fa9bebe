"""What the settings ask to be fetched, as data: each feed, its sources, and when a day of it is out."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import partial

import pandas as pd

from storage.calendar import (
    AUCTION_TIMEZONE,
    DAY_AHEAD,
    INTRADAY_AUCTIONS,
    clock_time,
    day_start,
    gate_closure,
    results_at,
)
from storage.connectors import energy_charts, entsoe, grid_operators, open_meteo
from storage.connectors.points import COUNTRY_POINTS, around
from storage.connectors.request import Request
from storage.input_kinds import KINDS
from storage.settings import Settings
from storage.settings.market import MarketSettings
from storage.zones import zone_named

Ask = Callable[[Request], pd.DataFrame]


@dataclass(frozen=True)
class Service:
    name: str
    token_variable: str = ""
    needs_token: bool = False


ENTSOE = Service("ENTSO-E", "ENTSOE_API_TOKEN", needs_token=True)
OPEN_METEO = Service("Open-Meteo", "OPEN_METEO_API_KEY")


@dataclass(frozen=True)
class Source:
    """One request may span `longest_days`, and take in `bridge_days` that are not wanted to save another."""

    service: Service
    ask: Ask
    longest_days: int
    bridge_days: int = 0


@dataclass(frozen=True)
class Feed:
    """Some columns of one kind of input. A delivery day is asked for from the time `asked_from` on."""

    kind: str
    what: str
    columns: tuple[str, ...]
    sources: tuple[Source, ...]
    asked_from: Callable[[date], pd.Timestamp]
    auction: str = DAY_AHEAD
    days_after: int = 0
    """How many days past the last delivery day are wanted."""
    due_days: int | None = None
    """A gap is a failure up to so many days after today. With None, it never is."""
    has_lasting_gaps: bool = False
    published_at: Callable[[date], pd.Timestamp] | None = None
    """When a day's rows count as known, if neither they nor `[availability]` say."""
    present: Ask | None = None
    """Gives the weather forecast of now. The sources then serve only days whose gate closed without one."""


_PRICES = {
    "entsoe": Source(ENTSOE, entsoe.day_ahead_prices, 364),
    # It allows so few requests that one long one beats two short ones.
    "energy-charts": Source(Service("Energy-Charts"), energy_charts.day_ahead_prices, 366, 366),
}
_IMBALANCE = {
    "entsoe": Source(ENTSOE, entsoe.imbalance_prices, 92),
    # It allows a month a request, and 25 requests a day.
    "tennet": Source(Service("TenneT", "TENNET_API_KEY", needs_token=True), grid_operators.tennet_prices, 28, 28),
    "elia": Source(Service("Elia"), grid_operators.elia_prices, 92, 7),
}
_LOAD_DUE, _WIND_AND_SOLAR_DUE = time(10), time(18)


def feeds(settings: Settings) -> Iterator[Feed]:
    """What a bid needs most comes first."""
    services, site = settings.services, settings.site
    if services.prices:
        sources = tuple(_PRICES[name] for name in _listed(services.prices))
        yield Feed(
            "prices", "prices", KINDS["prices"].values, sources, partial(results_at, settings), days_after=1, due_days=0
        )
    if services.weather:
        yield _weather(settings, open_meteo.Place(((site.latitude, site.longitude),)))
    yield from _regressors(settings)
    for auction in INTRADAY_AUCTIONS if services.intraday else ():
        sources = (Source(ENTSOE, partial(entsoe.intraday_prices, auction), 92, 3),)
        out = partial(results_at, settings, auction=auction)
        yield Feed(
            "intraday", f"{auction} prices", KINDS["intraday"].values, sources, out, auction, has_lasting_gaps=True
        )
    if services.imbalance:
        sources = tuple(_IMBALANCE[name] for name in _listed(services.imbalance))
        yield Feed(
            "imbalance",
            "imbalance",
            KINDS["imbalance"].values,
            sources,
            lambda day: day_start(site, day + timedelta(1)),
        )


def token_variables(settings: Settings) -> list[str]:
    """The environment variables that the configured services read."""
    return sorted({source.service.token_variable for feed in feeds(settings) for source in feed.sources} - {""})


def _weather(settings: Settings, place: open_meteo.Place) -> Feed:
    is_site = not place.prefix
    return Feed(
        "weather" if is_site else "regressors",
        "weather" if is_site else f"weather of {place.prefix.rstrip('_').upper()}",
        place.columns,
        (Source(OPEN_METEO, partial(open_meteo.past_forecasts, place), 180),),
        lambda day: gate_closure(day, settings.market) + pd.Timedelta(microseconds=1),
        days_after=int(is_site),
        due_days=1 if is_site else None,
        present=partial(open_meteo.forecast, place),
    )


def _regressors(settings: Settings) -> Iterator[Feed]:
    services, market = settings.services, settings.market
    if "exaa" in services.regressors:
        zone = "AT" if market.country == "AT" else "DE-LU"
        column = f"{_prefix(zone)}exaa_eur_per_mwh"
        yield _published("EXAA prices", (column,), partial(entsoe.exaa_prices, zone, column), services.entsoe_exaa_at)
    for zone in services.regressor_zones or (market.zone,):
        load, wind, solar = (f"{_prefix(zone)}{name}_forecast_mw" for name in ("load", "wind", "solar"))
        if "load" in services.regressors:
            ask: Ask = partial(entsoe.load_forecast, zone, load)
            yield _published(f"load forecast of {zone}", (load,), ask, _LOAD_DUE, asked_from=time(0))
        if "wind-solar" in services.regressors:
            ask = partial(entsoe.wind_and_solar_forecast, zone, wind, solar)
            yield _published(f"wind and solar forecast of {zone}", (wind, solar), ask, _WIND_AND_SOLAR_DUE)
        if "weather" in services.regressors:
            own = services.weather_points if zone == market.zone else ()
            points = own or COUNTRY_POINTS.get(MarketSettings(zone=zone).country)
            yield _weather(
                settings,
                open_meteo.Place(points or around(settings.site.latitude, settings.site.longitude), _prefix(zone)),
            )


def _published(what: str, columns: tuple[str, ...], ask: Ask, due: time, asked_from: time | None = None) -> Feed:
    """A regressor on ENTSO-E, with its times in Central European time on the day before."""

    def on_the_eve(at: time, day: date) -> pd.Timestamp:
        return clock_time(day - timedelta(1), at, AUCTION_TIMEZONE)

    sources, first_try = (Source(ENTSOE, ask, 92, 3),), partial(on_the_eve, asked_from or due)
    return Feed(
        "regressors", what, columns, sources, first_try, has_lasting_gaps=True, published_at=partial(on_the_eve, due)
    )


def _prefix(zone: str) -> str:
    name = (zone_named(zone.upper()) or zone or "zone").removesuffix("-LU")
    return re.sub(r"[^a-z0-9]+", "_", name.lower()) + "_"


def _listed(names: str | tuple[str, ...]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names
