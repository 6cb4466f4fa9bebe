"""`[site]`: where the homes are, and the step of every table."""

from datetime import datetime, timedelta
from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from storage.settings.section import Section


class Site(Section):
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
            offsets = (ZoneInfo(name).utcoffset(datetime(2025, month, 1)) for month in (1, 7))
            if any(offset and offset % timedelta(minutes=self.step_minutes) for offset in offsets):
                raise ValueError(f"{name} is not a whole number of steps from UTC. Set step_minutes = 15")
        return self
