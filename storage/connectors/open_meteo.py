"""Fetches weather from Open-Meteo: the current forecast, and past forecasts dated by when they were available."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from storage.connectors.client import Client, Reply, Request, body_of
from storage.notices import Notice
from storage.readers.replies.markup import RefusalError, ReplyError, parse_json
from storage.readers.replies.open_meteo import MEANS, STATES, WIND, hourly_weather

Points = tuple[tuple[float, float], ...]
"""Pairs of latitude and longitude."""

# The points whose weather stands for a country's wind parks, solar power and demand. They were picked from the map,
# with more of them where the wind parks are, and are not fitted to any output.
COUNTRY_POINTS: dict[str, Points] = {
    "AT": ((47.9, 16.9), (48.5, 16.6), (48.2, 14.3), (47.1, 15.4)),
    "BE": ((51.6, 2.9), (51.1, 4.2), (50.5, 4.0), (50.5, 5.5)),
    "CH": ((47.4, 8.5), (46.9, 7.4), (46.4, 6.4), (46.2, 9.0)),
    "DE": ((54.2, 6.6), (54.4, 9.3), (52.9, 8.2), (52.9, 13.0), (51.7, 11.5), (51.3, 7.8), (48.8, 9.3), (48.7, 12.0)),
    "DK": ((55.6, 7.8), (57.0, 9.6), (56.1, 9.0), (55.0, 12.5)),
    "ES": ((43.0, -7.8), (42.0, -4.0), (41.6, -1.0), (39.2, -2.3), (38.7, -6.2), (37.2, -5.0)),
    "FI": ((62.6, 21.8), (64.2, 24.4), (65.6, 25.6), (60.5, 24.8)),
    "FR": ((50.0, 2.6), (48.7, 4.4), (47.5, -2.0), (47.8, 1.8), (44.6, -0.6), (43.4, 3.2), (45.5, 4.9)),
    "IT": ((45.4, 9.6), (44.6, 11.4), (42.0, 12.6), (41.2, 15.5), (37.6, 13.9)),
    "NL": ((51.7, 3.1), (52.4, 4.1), (53.3, 6.6), (52.5, 5.6), (51.5, 5.4)),
    "NO": ((58.7, 5.9), (59.9, 10.8), (63.9, 10.2), (69.6, 18.5)),
    "PL": ((54.3, 16.6), (53.2, 15.0), (52.5, 18.3), (52.2, 21.0), (50.3, 19.0)),
    "PT": ((41.4, -7.9), (40.2, -7.8), (39.0, -9.1), (37.8, -7.9)),
    "SE": ((55.9, 13.4), (58.4, 13.3), (59.4, 17.8), (62.8, 16.3), (65.4, 20.4)),
}

# Past forecasts are fetched as they were made so many days before. At gate closure, lead 1 is published for the first
# hours of the delivery day, lead 2 for all of it, and lead 3 for the look-ahead into the day after.
_LEAD_DAYS = (1, 2, 3)
_LONGEST_FORECAST_DAYS = 16
_MINUTE_WAIT_SECONDS = 61.0
_ZONE_VARIABLES = ("shortwave_radiation", "temperature_2m", *WIND)
# A generic turbine's output grows with the cube of the wind speed between these two speeds.
_CUT_IN_M_PER_S = 3.0
_RATED_M_PER_S = 12.0
_LICENCE = Notice.info(
    "licence", "Weather data by Open-Meteo.com (CC BY 4.0). Use without a key must be non-commercial."
)


@dataclass(frozen=True)
class Place:
    """Where weather is wanted: at the site, or as the mean over several points that stand for a bidding zone."""

    points: Points
    prefix: str = ""
    """The prefix of a zone's columns. The site's have none."""

    @property
    def is_zone(self) -> bool:
        return bool(self.prefix)

    @property
    def columns(self) -> tuple[str, ...]:
        names = ["ghi_w_per_m2", "temperature_c"]
        if self.is_zone:
            names.append("wind_share")
        return tuple(self.prefix + name for name in names)


def points_around(latitude: float, longitude: float) -> Points:
    """Return the site and four points some 150 km from it, for a country that is not in `COUNTRY_POINTS`."""
    points = []
    for north, east in ((0, 0), (1, 1.5), (1, -1.5), (-1, 1.5), (-1, -1.5)):
        clipped_latitude = max(min(latitude + north, 90), -90)
        wrapped_longitude = (longitude + east + 180) % 360 - 180
        points.append((round(clipped_latitude, 2), round(wrapped_longitude, 2)))
    return tuple(points)


def forecast(place: Place, request: Request) -> pd.DataFrame:
    """Fetch the current forecast for the hours from now on. It is available from now.

    Days are requested by count and not by date, because for a past date the service would answer with hindsight.
    """
    client = request.client
    now = request.now
    days = min((request.end.normalize() - now.normalize()).days + 1, _LONGEST_FORECAST_DAYS)
    (weather,) = _fetch(client, place, client.settings.open_meteo_url, [""], {"forecast_days": str(days)})
    return weather[(weather["end"] > now) & (weather["start"] < request.end)].assign(available_at=now)


def past_forecasts(place: Place, request: Request) -> pd.DataFrame:
    """Fetch each hour as it was forecast one, two and three days before, as far as that has been published by now.

    The value of lead N comes from a model run that began at least N days before its time, and that took at most
    `open_meteo_delay_hours` to appear. So `available_at` is never earlier than the truth.
    """
    settings = request.client.settings
    dates = {"start_date": f"{request.start:%Y-%m-%d}", "end_date": f"{request.end:%Y-%m-%d}"}
    leads = _LEAD_DAYS[:-1] if place.is_zone else _LEAD_DAYS
    suffixes = [f"_previous_day{days}" for days in leads]
    tables = _fetch(request.client, place, settings.open_meteo_previous_runs_url, suffixes, dates)
    delay = pd.Timedelta(hours=settings.open_meteo_delay_hours)
    dated = [
        table.assign(available_at=table["end"] - pd.Timedelta(days=days) + delay)
        for days, table in zip(leads, tables, strict=True)
    ]
    weather = pd.concat(dated, ignore_index=True)
    return weather[weather["available_at"] <= request.now]


def address(client: Client, base: str) -> str:
    """Return the URL of the forecast endpoint. Customers with a key have hosts of their own."""
    if client.token and base.endswith(".open-meteo.com") and "//customer-" not in base:
        base = base.replace("//", "//customer-")
    return f"{base}/v1/forecast"


def _fetch(client: Client, place: Place, base: str, suffixes: list[str], period: dict[str, str]) -> list[pd.DataFrame]:
    """Return a table for each suffix of the variables' names. A suffix selects a lead, and "" the current forecast."""
    variables = _ZONE_VARIABLES if place.is_zone else MEANS | STATES
    query = {
        "latitude": ",".join(str(latitude) for latitude, _ in place.points),
        "longitude": ",".join(str(longitude) for _, longitude in place.points),
        "hourly": ",".join(name + suffix for suffix in suffixes for name in variables),
        "models": client.settings.open_meteo_model,
        "timezone": "GMT",
        **period,
    }
    if client.token:
        query["apikey"] = client.token
    parse = partial(_parse_reply, place, suffixes)
    tables = client.get(address(client, base), query, parse, wait_when_limited=_wait_when_limited)
    client.notices.append(_LICENCE)
    return tables


def _wait_when_limited(reply: Reply) -> float:
    """Return the seconds to wait after an HTTP 429, or refuse if its reason names a limit that lasts too long."""
    reason = reply.body.decode(errors="replace").lower()
    for word, period in (("hourly", "hour"), ("daily", "day"), ("monthly", "month")):
        if word in reason:
            raise RefusalError(
                f"is HTTP 429: the {word} request limit is used up. Try again in the next {period}, lower "
                "services.history_days, or set OPEN_METEO_API_KEY to the key of a paid plan"
            )
    return _MINUTE_WAIT_SECONDS if "minute" in reason else 0.0


def _parse_reply(place: Place, suffixes: list[str], reply: Reply) -> list[pd.DataFrame]:
    if reply.status == 403 and suffixes != [""]:
        raise RefusalError(
            "is HTTP 403: the Standard plan does not include the Previous Runs API. If your key is right, take a plan "
            "that does, or bring past forecasts as files"
        )
    is_explained_refusal = reply.status == 400 and b'"reason"' in reply.body
    content = parse_json(reply.body if is_explained_refusal else body_of(reply))
    if not place.is_zone:
        return [hourly_weather(content, suffix) for suffix in suffixes]
    points = content if isinstance(content, list) else [content]
    return [
        _zone_mean(place, [hourly_weather(point, suffix, with_wind=True) for point in points]) for suffix in suffixes
    ]


def _zone_mean(place: Place, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Average the points' weather, in the hours that all of them have. Wind becomes a share of rated output."""
    if len(tables) != len(place.points) or not all("wind_100m_km_per_h" in table for table in tables):
        raise ReplyError("does not have the wind at every point")
    rows = pd.concat(tables)
    speed_m_per_s = (rows.wind_100m_km_per_h / 3.6).clip(_CUT_IN_M_PER_S, _RATED_M_PER_S)
    rows["wind_share"] = (speed_m_per_s**3 - _CUT_IN_M_PER_S**3) / (_RATED_M_PER_S**3 - _CUT_IN_M_PER_S**3)
    values = rows.set_index(["start", "end"]).add_prefix(place.prefix)[list(place.columns)].dropna()
    hours = values.groupby(["start", "end"])
    return hours.mean()[hours.size() == len(tables)].round(4).reset_index()
