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
    """The homes' time zone. It is used for tariffs, holidays, and times that state no zone."""
    day_timezone: str = ""
    """The time zone in which delivery days begin at midnight. By default the auction's, or without an auction the
    homes'."""
    step_minutes: Literal[15, 30, 60] = 60
    """The length of a step. If you trade, it must not be longer than the market's product on that day."""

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
    """When day-ahead prices are known, in Central European time on the day before delivery."""
    meters_at: ClockTime = time(6)
    """The time of day at which meter readings and device energy arrive."""
    meters_days_after: int = Field(default=1, ge=1, le=366)
    """How many days after their interval they arrive."""
    imbalance_at: ClockTime = time(6)
    """The time of day at which imbalance prices arrive."""
    imbalance_days_after: int = Field(default=1, ge=1, le=366)
    """How many days after their step they arrive."""
    imbalance_minutes_after: int | None = Field(default=None, ge=0, le=1440)
    """Imbalance prices: how many minutes after the end of their interval, in place of the two keys above."""
    weather_at: ClockTime | None = None
    """When weather rows are known, as a time on the day before. If unset, they count as observations, which are known
    when their interval ends."""
    regressors_at: ClockTime | None = None
    """The same for regressors."""
    forecasts_at: ClockTime | None = None
    """The same for your own forecasts."""


class AsMeasured(AvailabilitySettings):
    """The rule of real-time control: a reading counts as known once its interval has ended, and never before."""
