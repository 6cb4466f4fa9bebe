"""`[availability]`: when a row becomes known, if its file does not say."""

from datetime import time

from pydantic import Field

from storage.settings.section import ClockTime, Section


class Availability(Section):
    """`prices_at` is Central European time, like gate closure. The other times are on the site's clock.

    Weather, regressors and own forecasts count as observations, known when their interval ends, unless a time on the
    day before is set for them.
    """

    prices_at: ClockTime = time(13)
    meters_at: ClockTime = time(6)
    meters_days_after: int = Field(default=1, ge=1, le=366)
    imbalance_at: ClockTime = time(6)
    imbalance_days_after: int = Field(default=1, ge=1, le=366)
    weather_at: ClockTime | None = None
    regressors_at: ClockTime | None = None
    forecasts_at: ClockTime | None = None


class AsMeasured(Availability):
    """What steering goes by: a reading counts once its interval has ended, and never before."""
