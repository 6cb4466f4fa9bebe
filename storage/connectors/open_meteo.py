"""Open-Meteo: the present forecast, and past forecasts dated by when they could be had."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from storage.connectors.client import Client, Reply, body_of
from storage.connectors.request import Request
from storage.readers.replies.markup import RefusalError, ReplyError, parse_json
from storage.readers.replies.open_meteo import MEANS, STATES, WIND, hourly_weather

# In time for the auction are the first hours of lead 1, all of lead 2, and lead 3 for the day that planning looks into.
_LEAD_DAYS = (1, 2, 3)
_LONGEST_FORECAST_DAYS = 16
_ZONE_VARIABLES = ("shortwave_radiation", "temperature_2m", *WIND)
# A generic turbine's output grows with the cube of the wind between these speeds.
_CUT_IN_M_PER_S, _RATED_M_PER_S = 3.0, 12.0
_TERMS = "Weather data by Open-Meteo.com (CC BY 4.0). Use without a key must be non-commercial."


@dataclass(frozen=True)
class Place:
    """The site, or with a `prefix` for its columns, the points whose mean stands for a zone."""

    points: tuple[tuple[float, float], ...]
    prefix: str = ""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(
            self.prefix + name for name in ("ghi_w_per_m2", "temperature_c", *["wind_share"] * bool(self.prefix))
        )


def forecast(place: Place, request: Request) -> pd.DataFrame:
    """The hours from now on, known from now.

    Days are asked for by count and not by date: for a past date the service would answer with hindsight.
    """
    client, now = request.client, request.now
    days = min((request.end.normalize() - now.normalize()).days + 1, _LONGEST_FORECAST_DAYS)
    (weather,) = _ask(client, place, client.settings.open_meteo_url, [""], {"forecast_days": str(days)})
    return weather[(weather["end"] > now) & (weather["start"] < request.end)].assign(available_at=now)


def past_forecasts(place: Place, request: Request) -> pd.DataFrame:
    """Each hour as forecast one, two and three days before, as far as that was out by now.

    The value of lead N comes from a run that began at least N days before its time, and that took at most
    `open_meteo_delay_hours` to appear. So `available_at` is never earlier than the truth.
    """
    settings = request.client.settings
    dates = {"start_date": f"{request.start:%Y-%m-%d}", "end_date": f"{request.end:%Y-%m-%d}"}
    leads = _LEAD_DAYS[:-1] if place.prefix else _LEAD_DAYS
    suffixes = [f"_previous_day{days}" for days in leads]
    tables = _ask(request.client, place, settings.open_meteo_previous_runs_url, suffixes, dates)
    delay = pd.Timedelta(hours=settings.open_meteo_delay_hours)
    dated = [
        table.assign(available_at=table["end"] - pd.Timedelta(days=days) + delay)
        for days, table in zip(leads, tables, strict=True)
    ]
    weather = pd.concat(dated, ignore_index=True)
    return weather[weather["available_at"] <= request.now]


def address(client: Client, base: str) -> str:
    """Paying users have hosts of their own."""
    if client.token and base.endswith(".open-meteo.com") and "//customer-" not in base:
        base = base.replace("//", "//customer-")
    return f"{base}/v1/forecast"


def _ask(client: Client, place: Place, base: str, suffixes: list[str], period: dict[str, str]) -> list[pd.DataFrame]:
    variables = _ZONE_VARIABLES if place.prefix else MEANS | STATES
    query = {
        "latitude": ",".join(str(latitude) for latitude, _ in place.points),
        "longitude": ",".join(str(longitude) for _, longitude in place.points),
        "hourly": ",".join(name + suffix for suffix in suffixes for name in variables),
        "models": client.settings.open_meteo_model,
        "timezone": "GMT",
        **period,
    }
    query |= {"apikey": client.token} if client.token else {}
    tables = client.get(address(client, base), query, partial(_read, place, suffixes))
    client.notes.append(_TERMS)
    return tables


def _read(place: Place, suffixes: list[str], reply: Reply) -> list[pd.DataFrame]:
    if reply.status == 403 and suffixes != [""]:
        raise RefusalError(
            "is HTTP 403: the Standard plan does not include the Previous Runs API. If your key is right, take a plan "
            "that does, or bring past forecasts as files"
        )
    content = parse_json(reply.body if reply.status == 400 and b'"reason"' in reply.body else body_of(reply))
    if not place.prefix:
        return [hourly_weather(content, suffix) for suffix in suffixes]
    points = content if isinstance(content, list) else [content]
    return [_mean(place, [hourly_weather(point, suffix, with_wind=True) for point in points]) for suffix in suffixes]


def _mean(place: Place, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Of the hours that all points have."""
    if len(tables) != len(place.points) or not all("wind_100m_km_per_h" in table for table in tables):
        raise ReplyError("does not have the wind at every point")
    rows = pd.concat(tables)
    speed = (rows.wind_100m_km_per_h / 3.6).clip(_CUT_IN_M_PER_S, _RATED_M_PER_S)
    rows["wind_share"] = (speed**3 - _CUT_IN_M_PER_S**3) / (_RATED_M_PER_S**3 - _CUT_IN_M_PER_S**3)
    hours = (
        rows.set_index(["start", "end"])
        .add_prefix(place.prefix)[list(place.columns)]
        .dropna()
        .groupby(["start", "end"])
    )
    return hours.mean()[hours.size() == len(tables)].round(4).reset_index()
