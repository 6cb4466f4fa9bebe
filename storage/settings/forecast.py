"""`[forecast]`: which models make the forecasts and scenarios."""

from typing import Literal, get_args

from pydantic import Field

from storage.settings.section import Section

Series = Literal["load_kwh", "pv_kwh", "net_load_kwh", "price_eur_per_mwh"]
SERIES: tuple[str, ...] = get_args(Series)
"""The series that a user can forecast with a function of their own."""


class Forecast(Section):
    """The default models feed every strategy that does not name its own."""

    load_model: Literal["ensemble", "spline", "naive"] = "ensemble"
    """Of the portfolio's load."""
    pv_model: Literal["ensemble", "regression", "kernel", "network", "naive"] = "ensemble"
    """Of its PV."""
    price_model: Literal["ensemble", "last_week"] = "ensemble"
    """Of the day-ahead price."""
    extra_models: tuple[Literal["ensemble", "regression", "network"], ...] = ()
    """Made and stored each day as well, for every series that has a model of that name."""
    prefer_own: bool = True
    """Ingested forecasts that cover the day replace the default model."""
    scenarios: int = Field(default=20, ge=1, le=1000)
    """How many joint scenarios."""
    look_ahead_hours: int = Field(default=18, ge=0, le=23)
    """How far plans see past midnight. They should see past the next day's cheap midday."""
    history_days: int = Field(default=730, ge=28, le=1825)
    """How far back the models of load and PV learn."""
    holidays: str | None = Field(default=None, pattern=r"^[A-Z]{2}$")
    """The country whose holidays apply, if not that of the market's zone."""
