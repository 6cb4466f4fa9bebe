"""`[services]`: where prices and weather are fetched. With no such table, nothing is."""

from datetime import date, time
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from storage.settings.section import ClockTime, Section

PriceService = Literal["entsoe", "energy-charts"]
ImbalanceService = Literal["entsoe", "tennet", "elia"]
Point = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]]


class ServicesSettings(Section):
    """Which services supply each input, in the order tried, and how long to wait. Tokens are never settings."""

    prices: PriceService | tuple[PriceService, ...] | None = None
    """Day-ahead prices. One name, or several."""
    imbalance: ImbalanceService | tuple[ImbalanceService, ...] | None = None
    """Imbalance prices. One name, or several."""
    intraday: Literal["entsoe"] | None = None
    """Prices of the intraday auctions."""
    weather: Literal["open-meteo"] | None = None
    """Weather forecasts for the site."""
    regressors: tuple[Literal["load", "exaa", "wind-solar", "weather"], ...] = ()
    """The series to fetch as inputs of the price forecast."""
    regressor_zones: tuple[str, ...] = ()
    """The zones whose load, wind, solar power and weather are fetched, if not only the market's."""
    weather_points: tuple[Point, ...] = Field(default=(), max_length=20)
    """The latitudes and longitudes whose weather represents the market's zone."""

    history_days: int = Field(default=120, ge=0, le=3660)
    """Days fetched for training. A year or two makes better use of regressors."""
    timeout_seconds: float = Field(default=30, gt=0, le=600)
    """The longest wait for one reply."""
    retries: int = Field(default=3, ge=0, le=10)
    """How often a failed request is retried."""
    retry_seconds: float = Field(default=2, ge=0)
    """The wait before the first retry. It then doubles."""
    max_wait_seconds: float = Field(default=90, ge=0)
    """If a retry would need a longer wait, it is left to the next run."""
    budget_seconds: float = Field(default=300, gt=0)
    """The time limit for each service and kind of input. The newest days are fetched first."""

    entsoe_url: str = "https://web-api.tp.entsoe.eu/api"
    """The service's address. Change this and the other addresses only for a mirror or a test server."""
    entsoe_area: str | None = Field(default=None, pattern=r"^[0-9A-Z-]{16}$")
    """The EIC code of the bidding zone, if not that of `market.zone`."""
    entsoe_imbalance_area: str | None = Field(default=None, pattern=r"^[0-9A-Z-]{16}$")
    """The EIC code of the control area, if not that of `market.zone`."""
    entsoe_long_category: Literal["A04", "A05"] = "A04"
    """ENTSO-E's category of the long imbalance price. The other one is taken as the short price."""
    entsoe_exaa_at: ClockTime = time(10, 30)
    """When EXAA's price counts as known. Set it after gate closure for a backfill without it."""
    tennet_url: str = "https://api.tennet.eu"
    elia_url: str = "https://opendata.elia.be"
    energy_charts_url: str = "https://api.energy-charts.info"
    open_meteo_url: str = "https://api.open-meteo.com"
    open_meteo_previous_runs_url: str = "https://previous-runs-api.open-meteo.com"
    open_meteo_model: str = Field(default="ecmwf_ifs025", pattern=r"^\w+$")
    """The weather model, for past and present forecasts alike."""
    open_meteo_refresh_hours: float = Field(default=3, gt=0)
    """The age at which the forecast is fetched again."""
    open_meteo_archive_from: date = date(2024, 1, 1)
    """The first day for which archived forecasts are requested."""
    open_meteo_delay_hours: float = Field(default=8, ge=0, le=23)
    """The longest that a model run takes to appear. Too low a value lets a backfill see the future."""

    @field_validator("regressors", "regressor_zones", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names or ()

    @field_validator(
        "entsoe_url", "tennet_url", "elia_url", "energy_charts_url", "open_meteo_url", "open_meteo_previous_runs_url"
    )
    @classmethod
    def _plain_address(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.username:
            raise ValueError("give an http(s) address with no query and no password")
        return url.rstrip("/")
