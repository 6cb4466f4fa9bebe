"""Where the homes are: their clock and their sun."""

import warnings
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, known_mean

EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Site:
    latitude: float
    longitude: float
    timezone: str
    """That of the delivery days, by which past days are lined up."""
    step_minutes: int
    zone: str | None = None
    """The bidding zone or country whose holidays apply."""
    home_timezone: str | None = None
    """The clock on which weekdays and holidays begin, if it is another."""

    @property
    def steps_per_hour(self) -> int:
        return 60 // self.step_minutes

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(minutes=self.step_minutes)

    def midnight(self, day: date) -> pd.Timestamp:
        return _midnight(day, self.timezone)

    def starts(self, first: date, last: date, extra_hours: int = 0) -> pd.DatetimeIndex:
        """The steps of the local days from `first` to `last`, and of some hours more."""
        end = self.midnight(last + timedelta(days=1)) + pd.Timedelta(hours=extra_hours)
        return pd.date_range(self.midnight(first), end, freq=self.step, inclusive="left", unit="ns")

    def clock(self, starts: pd.DatetimeIndex, solar: bool = False) -> "Clock":
        """People follow the local clock. The sun does not change in summer, so its clock is the longitude's."""
        if solar:
            wall = starts.tz_localize(None) + pd.Timedelta(hours=round(self.longitude / 15))
        else:
            wall = starts.tz_convert(self.timezone).tz_localize(None)
        minutes = wall.to_numpy().astype("datetime64[m]").astype(np.int64)
        return Clock(minutes // 1440, minutes % 1440 // self.step_minutes, 24 * self.steps_per_hour)

    def home_days(self, starts: pd.DatetimeIndex) -> Ints:
        """The homes' own date of each step, counted from 1970."""
        wall = starts.tz_convert(self.home_timezone or self.timezone).tz_localize(None)
        return wall.to_numpy().astype("datetime64[D]").astype(np.int64)

    def sun(self, starts: pd.DatetimeIndex) -> pd.DataFrame:
        """Mid-step elevation and azimuth, clear-sky irradiance, and whether the sun is down all through the step."""
        from pvlib import clearsky, solarposition  # slow to import, and not needed to read a stored outlook

        times = starts.append([starts + self.step / 2, starts + self.step])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*dayofyear is deprecated")  # pvlib 0.16 on pandas 3.1
            position = solarposition.ephemeris(times, self.latitude, self.longitude)
        elevation = position["apparent_elevation"].to_numpy().reshape(3, -1)
        clear = clearsky.haurwitz(position["apparent_zenith"]).to_numpy().reshape(3, -1)
        columns = {
            "elevation": elevation[1],
            "azimuth": (position["azimuth"].to_numpy().reshape(3, -1)[1] + (180 if self.latitude < 0 else 0)) % 360,
            "clear_sky": (clear[0] + 4 * clear[1] + clear[2]) / 6,
            "night": elevation.max(axis=0) < -1,
        }
        return pd.DataFrame(columns, index=starts)


@dataclass(frozen=True)
class Clock:
    """The day (counted from 1970) and the slot within it of each step."""

    day: Ints
    slot: Ints
    slots: int

    def by_day(self, values: np.ndarray) -> Floats:
        """[..., day from the first, slot] from [..., step]. A repeated hour is averaged; a skipped one is NaN."""
        days, cell = int(self.day[-1] - self.day[0] + 1), (self.day - self.day[0]) * self.slots + self.slot
        table = np.full((*values.shape[:-1], days * self.slots), np.nan, np.result_type(values, np.float32))
        table[..., cell] = values
        for repeated in np.flatnonzero(np.bincount(cell) > 1):
            table[..., repeated] = known_mean(values[..., cell == repeated], axis=-1)
        return table.reshape(*values.shape[:-1], days, self.slots)


@lru_cache(maxsize=1024)
def _midnight(day: date, timezone: str) -> pd.Timestamp:
    return pd.Timestamp(day).tz_localize(timezone, ambiguous=True, nonexistent="shift_forward").tz_convert("UTC")


def day_number(day: date) -> int:
    return (day - EPOCH).days


def weekday(day: Ints) -> Ints:
    """Monday is 0."""
    return (day + 3) % 7
