"""What the settings ask to be fetched, as data, and how one source is asked for it.

A feed is some columns of one kind of input, such as day-ahead prices. It has one or more sources, in order of
preference. A source is one endpoint of a service. Nothing here writes to the lake.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from functools import partial
from time import monotonic

import pandas as pd

from storage.calendar import day_start
from storage.connectors import entsoe, open_meteo, price_services
from storage.connectors.client import Client, RateLimit, Request, RequestTooLargeError, ServiceError
from storage.errors import InputError
from storage.input_kinds import KINDS
from storage.markets import DAY_AHEAD, DailyTime, markets_of
from storage.notices import Notice
from storage.readers.replies.imbalance import without_days_of_zeros
from storage.readers.replies.markup import ReplyError
from storage.settings import Settings
from storage.settings.market import INTRADAY_AUCTIONS, MarketSettings
from storage.settings.services import ServicesSettings
from storage.zones import zone_named

Fetch = Callable[[Request], pd.DataFrame]
Tokens = Mapping[str, str | None]
"""Tokens by the name of their environment variable."""

FETCH_ERRORS = (ServiceError, ReplyError, InputError)
"""The errors that are a source's failure, and no bug. An InputError means that its rows failed the checks."""


@dataclass(frozen=True)
class WebService:
    name: str
    token_variable: str = ""
    needs_token: bool = False
    rate_limits: tuple[RateLimit, ...] = ()


ENTSOE = WebService("ENTSO-E", "ENTSOE_API_TOKEN", needs_token=True)
OPEN_METEO = WebService("Open-Meteo", "OPEN_METEO_API_KEY")
_ENERGY_CHARTS = WebService("Energy-Charts")
_TENNET = WebService(
    "TenneT", "TENNET_API_KEY", needs_token=True, rate_limits=(RateLimit(1, seconds=1), RateLimit(5, seconds=60))
)
_ELIA = WebService("Elia")


@dataclass(frozen=True)
class FeedSource:
    service: WebService
    fetch: Fetch
    longest_days: int
    """The most days that one request may span."""
    bridge_days: int = 0
    """How many unwanted days in a row a request may include, if that saves another request."""


@dataclass(frozen=True)
class Feed:
    kind: str
    label: str
    """What messages call it. It also names the feed's `PendingDays` in the lake, so it must not be reworded."""
    columns: tuple[str, ...]
    sources: tuple[FeedSource, ...]
    requested_from: Callable[[date], pd.Timestamp]
    """The time from which a delivery day is requested."""
    auction: str = DAY_AHEAD
    days_after: int = 0
    """How many days past the last delivery day are wanted."""
    due_days: int | None = None
    """A gap is a failure up to this many days after today. With None, it never is."""
    has_lasting_gaps: bool = False
    """Whether some days are never published. An old gap is then requested only once a week."""
    published_at: Callable[[date], pd.Timestamp] | None = None
    """When a day's rows count as known, if neither they nor `[availability]` say."""
    current_forecast: Fetch | None = None
    """Fetches the current weather forecast. The sources then serve only days whose gate closed without one."""


_PRICE_SOURCES = {
    "entsoe": FeedSource(ENTSOE, entsoe.day_ahead_prices, longest_days=364),
    # It allows so few requests that one long one is better than two short ones.
    "energy-charts": FeedSource(_ENERGY_CHARTS, price_services.energy_charts_prices, longest_days=366, bridge_days=366),
}
_IMBALANCE_SOURCES = {
    "entsoe": FeedSource(ENTSOE, entsoe.imbalance_prices, longest_days=92),
    # It allows one month in a request, and 25 requests a day.
    "tennet": FeedSource(_TENNET, price_services.tennet_prices, longest_days=28, bridge_days=28),
    "elia": FeedSource(_ELIA, price_services.elia_prices, longest_days=92, bridge_days=7),
}
# When the grid operators' forecasts are due, in Central European time on the day before delivery.
_LOAD_FORECAST_DUE = time(10)
_WIND_AND_SOLAR_FORECAST_DUE = time(18)


def feeds(settings: Settings) -> Iterator[Feed]:
    """Yield the configured feeds, beginning with those that a bid needs most."""
    services = settings.services
    site = settings.site
    markets = markets_of(settings)
    if services.prices:
        yield Feed(
            kind="prices",
            label="prices",
            columns=KINDS["prices"].values,
            sources=tuple(_PRICE_SOURCES[name] for name in _as_tuple(services.prices)),
            requested_from=markets.day_ahead.results_at,
            days_after=1,
            due_days=0,
        )
    if services.weather:
        yield _weather_feed(settings, open_meteo.Place(points=((site.latitude, site.longitude),)))
    yield from _regressor_feeds(settings)
    if services.intraday:
        for auction in INTRADAY_AUCTIONS:  # ENTSO-E publishes only these, and no auction of the user's own.
            yield Feed(
                kind="intraday",
                label=f"{auction} prices",
                columns=KINDS["intraday"].values,
                sources=(_entsoe_source(partial(entsoe.intraday_prices, auction)),),
                requested_from=markets[auction].results_at,
                auction=auction,
                has_lasting_gaps=True,
            )
    if services.imbalance:
        yield Feed(
            kind="imbalance",
            label="imbalance",
            columns=KINDS["imbalance"].values,
            sources=tuple(_IMBALANCE_SOURCES[name] for name in _as_tuple(services.imbalance)),
            requested_from=lambda day: day_start(site, day + timedelta(1)),
        )


def token_variables(settings: Settings) -> list[str]:
    """Return the environment variables that the configured services read."""
    return sorted({source.service.token_variable for feed in feeds(settings) for source in feed.sources} - {""})


def client_for(service: WebService, settings: ServicesSettings, tokens: Tokens, began: float | None = None) -> Client:
    """Return a client with the service's token, which is taken from the environment if `tokens` lacks it.

    `began` is the `time.monotonic` at which the client's time budget began, by default now.
    """
    token = tokens.get(service.token_variable) or os.environ.get(service.token_variable, "")
    return Client(settings, token.strip(), monotonic() if began is None else began, service.rate_limits)


def fetch_rows(feed: Feed, source: FeedSource, request: Request) -> Iterator[tuple[Request, pd.DataFrame]]:
    """Yield each request that was answered, with the rows of its days.

    A request that the service finds too large is halved, and the later half comes first.
    """
    service = source.service
    if service.needs_token and not request.client.token:
        raise ServiceError(f"there is no token; put yours in the environment variable {service.token_variable}")
    try:
        rows = source.fetch(request)
    except RequestTooLargeError:
        if request.first_day == request.last_day:
            raise
        middle = request.first_day + (request.last_day - request.first_day) // 2
        yield from fetch_rows(feed, source, replace(request, first_day=middle + timedelta(1)))
        yield from fetch_rows(feed, source, replace(request, last_day=middle))
        return
    rows = rows[(rows["end"] > request.start) & (rows["start"] < request.end)].reset_index(drop=True)
    if all(name.endswith("_eur_per_mwh") for name in feed.columns):
        received = len(rows)
        rows = without_days_of_zeros(rows)
        if len(rows) < received:
            text = f"{service.name} sent days of zeros as {feed.label}. They are left out."
            request.client.notices.append(Notice.info("days_of_zeros", text))
    yield request, rows


def failure_message(feed: Feed, source: FeedSource, client: Client, error: Exception) -> str:
    """Return a sentence on why a source gave nothing, with no token in it."""
    cause = f"the reply {error}" if isinstance(error, ReplyError) else str(error)
    return f"{source.service.name} gave no {feed.label}: {client.scrubbed(cause).rstrip('.')}."


def _weather_feed(settings: Settings, place: open_meteo.Place) -> Feed:
    """Return the site's weather, which a bid needs, or a zone's, which is an optional regressor."""
    day_ahead = markets_of(settings).day_ahead
    site_feed = Feed(
        kind="weather",
        label="weather",
        columns=place.columns,
        sources=(FeedSource(OPEN_METEO, partial(open_meteo.past_forecasts, place), longest_days=180),),
        requested_from=lambda day: day_ahead.gate_closure(day) + pd.Timedelta(microseconds=1),
        days_after=1,
        due_days=1,
        current_forecast=partial(open_meteo.forecast, place),
    )
    if not place.is_zone:
        return site_feed
    label = f"weather of {place.prefix.rstrip('_').upper()}"
    return replace(site_feed, kind="regressors", label=label, days_after=0, due_days=None)


def _regressor_feeds(settings: Settings) -> Iterator[Feed]:
    services = settings.services
    market = settings.market
    if "exaa" in services.regressors:
        zone = "AT" if market.country == "AT" else "DE-LU"
        column = f"{_column_prefix(zone)}exaa_eur_per_mwh"
        fetch: Fetch = partial(entsoe.exaa_prices, zone, column)
        yield _entsoe_regressor("EXAA prices", (column,), fetch, due=services.entsoe_exaa_at)
    for zone in services.regressor_zones or (market.zone,):
        prefix = _column_prefix(zone)
        if "load" in services.regressors:
            column = f"{prefix}load_forecast_mw"
            fetch = partial(entsoe.load_forecast, zone, column)
            label = f"load forecast of {zone}"
            yield _entsoe_regressor(label, (column,), fetch, due=_LOAD_FORECAST_DUE, requested_from=time(0))
        if "wind-solar" in services.regressors:
            wind = f"{prefix}wind_forecast_mw"
            solar = f"{prefix}solar_forecast_mw"
            fetch = partial(entsoe.wind_and_solar_forecast, zone, wind, solar)
            label = f"wind and solar forecast of {zone}"
            yield _entsoe_regressor(label, (wind, solar), fetch, due=_WIND_AND_SOLAR_FORECAST_DUE)
        if "weather" in services.regressors:
            yield _weather_feed(settings, open_meteo.Place(_weather_points(settings, zone), prefix))


def _weather_points(settings: Settings, zone: str) -> open_meteo.Points:
    if zone == settings.market.zone and settings.services.weather_points:
        return settings.services.weather_points
    country = MarketSettings(zone=zone).country
    if country in open_meteo.COUNTRY_POINTS:
        return open_meteo.COUNTRY_POINTS[country]
    return open_meteo.points_around(settings.site.latitude, settings.site.longitude)


def _entsoe_regressor(
    label: str, columns: tuple[str, ...], fetch: Fetch, due: time, requested_from: time | None = None
) -> Feed:
    """Return the feed of a regressor on ENTSO-E. Both times are Central European, on the day before delivery."""
    return Feed(
        kind="regressors",
        label=label,
        columns=columns,
        sources=(_entsoe_source(fetch),),
        requested_from=DailyTime(days_before=1, clock=requested_from or due).on,
        has_lasting_gaps=True,
        published_at=DailyTime(days_before=1, clock=due).on,
    )


def _entsoe_source(fetch: Fetch) -> FeedSource:
    return FeedSource(ENTSOE, fetch, longest_days=92, bridge_days=3)


def _column_prefix(zone: str) -> str:
    """Return the prefix of a zone's regressors, such as "de_" for DE-LU."""
    name = (zone_named(zone.upper()) or zone or "zone").removesuffix("-LU")
    return re.sub(r"[^a-z0-9]+", "_", name.lower()) + "_"


def _as_tuple(names: str | tuple[str, ...]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names
