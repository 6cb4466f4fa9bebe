"""`[site]` and `[availability]`: where the homes are, their clock and step, and when each input becomes known."""

from datetime import datetime, time, timedelta
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from storage.settings.section import ClockTime, Section


class SiteSettings(Section):
    """Where the homes are, and the step of every table."""

    latitude: float = Field(ge=-90, le=90)
    """Degrees north, for the sun's position and the weather."""
    longitude: float = Field(ge=-180, le=180)
    """Degrees east."""
    timezone: str
    """The homes' clock, for tariffs, holidays and times that state no zone."""
    day_timezone: str = ""
    """Its midnights bound the delivery days. By default the auction's clock, or with no auction the homes'."""
    step_minutes: Literal[15, 30, 60] = 60
    """On an auction, no longer than the market's product on that day."""

    @field_validator("timezone", "day_timezone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f'"{name}" is not a time zone. Use a name such as "Europe/Berlin"') from None
        return name

    @model_validator(mode="after")
    def _midnight_is_on_the_utc_grid(self) -> Self:
        for name in (self.timezone, self.day_timezone or self.timezone):
            # One date in winter and one in summer show both of a zone's offsets.
            offsets = (ZoneInfo(name).utcoffset(datetime(2025, month, 1)) for month in (1, 7))
            if any(offset and offset % timedelta(minutes=self.step_minutes) for offset in offsets):
                raise ValueError(f"{name} is not a whole number of steps from UTC. Set step_minutes = 15")
        return self


class AvailabilitySettings(Section):
    """When a row counts as known, if its file does not say. Times are on the site's clock, unless stated."""

    prices_at: ClockTime = time(13)
    """Day-ahead prices: Central European time on the day before."""
    meters_at: ClockTime = time(6)
    """Meters and device energy: the time of day."""
    meters_days_after: int = Field(default=1, ge=1, le=366)
    """Meters and device energy: how many days after the reading."""
    imbalance_at: ClockTime = time(6)
    """Imbalance prices: the time of day."""
    imbalance_days_after: int = Field(default=1, ge=1, le=366)
    """Imbalance prices: how many days after the step that they price."""
    weather_at: ClockTime | None = None
    """Weather: a time on the day before. Without one, a row is an observation, known when its interval ends."""
    regressors_at: ClockTime | None = None
    """The same for regressors."""
    forecasts_at: ClockTime | None = None
    """The same for your own forecasts."""


class AsMeasured(AvailabilitySettings):
    """The rule of real-time control: a reading counts as known once its interval has ended, and never before."""
