"""`[availability]`: when a row becomes known, if its file does not say."""

from datetime import time

from pydantic import Field

from storage.settings.section import ClockTime, Section


class Availability(Section):
    """When a row counts as known, if its file does not say. Times are on the site's clock, unless stated."""

    prices_at: ClockTime = time(13)
    """Day-ahead prices: Central European time on the day before."""
    meters_at: ClockTime = time(6)
    """Meters and device energy: the time of day."""
    meters_days_after: int = Field(default=1, ge=1, le=366)
    """And how many days after the reading's."""
    imbalance_at: ClockTime = time(6)
    """Imbalance prices: the time of day."""
    imbalance_days_after: int = Field(default=1, ge=1, le=366)
    """And how many days after the price's."""
    weather_at: ClockTime | None = None
    """A time on the day before. Without one, a row is an observation, known when its interval ends."""
    regressors_at: ClockTime | None = None
    """The same for regressors."""
    forecasts_at: ClockTime | None = None
    """The same for your own forecasts."""


class AsMeasured(Availability):
    """What steering goes by: a reading counts once its interval has ended, and never before."""
