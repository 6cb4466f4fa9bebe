"""The homes' location: its local clock, its calendar of days off, and the position of the sun."""

import warnings
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, Mask, nan_mean

EPOCH = date(1970, 1, 1)
MINUTES_PER_DAY = 1440
NIGHT_ELEVATION_DEGREES = -1


@dataclass(frozen=True)
class DaySlots:
    """The position of each step of a series in a table of days × slots of the day."""

    day: Ints
    """[step]: the day number."""
    slot: Ints
    """[step]"""
    slots_per_day: int

    def by_day(self, values: np.ndarray) -> Floats:
        """Reshape [..., step] to [..., day, slot], beginning with the first step's day.

        When the clocks change, the repeated hour is averaged and the skipped hour is NaN.
        """
        day_count = int(self.day[-1] - self.day[0] + 1)
        cell = (self.day - self.day[0]) * self.slots_per_day + self.slot
        leading_shape = values.shape[:-1]
        table = np.full((*leading_shape, day_count * self.slots_per_day), np.nan, np.result_type(values, np.float32))
        table[..., cell] = values
        for repeated in np.flatnonzero(np.bincount(cell) > 1):
            table[..., repeated] = nan_mean(values[..., cell == repeated], axis=-1)
        return table.reshape(*leading_shape, day_count, self.slots_per_day)

    @property
    def days_ahead(self) -> Ints:
        """[step]: 0 on the first day and 1 after it. Of a forecast's steps, those with 1 are the look-ahead."""
        return np.minimum(self.day - self.day[0], 1)


@dataclass(frozen=True)
class Site:
    """Where the portfolio is, and the length of its steps. The field names are stored with each outlook."""

    latitude: float
    longitude: float
    timezone: str
    """The time zone of the delivery days, by which past days are lined up."""
    step_minutes: int
    zone: str | None = None
    """The bidding zone or country whose holidays apply."""
    home_timezone: str | None = None
    """The time zone in which the homes' weekdays and holidays begin, if it differs from `timezone`."""

    @property
    def steps_per_hour(self) -> int:
        return 60 // self.step_minutes

    @property
    def steps_per_day(self) -> int:
        """The number of steps in a day of 24 hours."""
        return 24 * self.steps_per_hour

    @property
    def step(self) -> pd.Timedelta:
        return pd.Timedelta(minutes=self.step_minutes)

    def midnight(self, day: date) -> pd.Timestamp:
        """Return the start of a delivery day, in UTC."""
        return _midnight(day, self.timezone)

    def starts(self, first: date, last: date, extra_hours: int = 0) -> pd.DatetimeIndex:
        """Return the UTC starts of the steps from day `first` through day `last`, and for `extra_hours` after it."""
        return _starts(self, first, last, extra_hours).view()

    def clock(self, starts: pd.DatetimeIndex, solar: bool = False) -> DaySlots:
        """Return the day and slot of each step on the local clock, which people follow.

        With `solar`, use the longitude's fixed offset from UTC instead, since the sun ignores daylight saving time.
        """
        if solar:
            minutes = _utc_minutes(starts) + 60 * round(self.longitude / 15)
        else:
            minutes = clock_minutes(starts, self.timezone)
        return DaySlots(
            day=minutes // MINUTES_PER_DAY,
            slot=minutes % MINUTES_PER_DAY // self.step_minutes,
            slots_per_day=self.steps_per_day,
        )

    def home_days(self, starts: pd.DatetimeIndex) -> Ints:
        """Return the day number of each step in the homes' own time zone."""
        return clock_minutes(starts, self.home_timezone or self.timezone) // MINUTES_PER_DAY

    def sun(self, starts: pd.DatetimeIndex) -> pd.DataFrame:
        """Return the sun's position and the clear-sky irradiance in each step.

        `elevation` and `azimuth` are in degrees at mid-step, `clear_sky` is the step's mean in W/m², and `night` is
        true where the sun is down throughout the step.
        """
        from pvlib import clearsky, solarposition  # slow to import, and not needed to read a stored outlook

        times = starts.append([starts + self.step / 2, starts + self.step])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*dayofyear is deprecated")  # pvlib 0.16 on pandas 3.1
            position = solarposition.ephemeris(times, self.latitude, self.longitude)
        # The three rows are the start, middle and end of each step.
        elevation = position["apparent_elevation"].to_numpy().reshape(3, -1)
        azimuth = position["azimuth"].to_numpy().reshape(3, -1)
        clear_sky = clearsky.haurwitz(position["apparent_zenith"]).to_numpy().reshape(3, -1)
        # South of the equator the azimuth is turned by half, so that it does not jump from 360 to 0 at noon.
        turn = 180 if self.latitude < 0 else 0
        columns = {
            "elevation": elevation[1],
            "azimuth": (azimuth[1] + turn) % 360,
            "clear_sky": (clear_sky[0] + 4 * clear_sky[1] + clear_sky[2]) / 6,  # Simpson's rule
            "night": elevation.max(axis=0) < NIGHT_ELEVATION_DEGREES,
        }
        return pd.DataFrame(columns, index=starts)


@lru_cache(maxsize=1024)
def _midnight(day: date, timezone: str) -> pd.Timestamp:
    return pd.Timestamp(day).tz_localize(timezone, ambiguous=True, nonexistent="shift_forward").tz_convert("UTC")


@lru_cache(maxsize=32)
def _starts(site: Site, first: date, last: date, extra_hours: int) -> pd.DatetimeIndex:
    end = site.midnight(last + timedelta(days=1)) + pd.Timedelta(hours=extra_hours)
    return pd.date_range(site.midnight(first), end, freq=site.step, inclusive="left", unit="ns")


def clock_minutes(times: pd.DatetimeIndex, timezone: str) -> Ints:
    """Return what the local clock shows at each time, in minutes since 1970.

    Converting every time is slow. So the offset from UTC is found once a day, and for each time only if it changes.
    """
    minutes = _utc_minutes(times)
    if not len(minutes):
        return minutes
    day = minutes // MINUTES_PER_DAY
    first_day = int(day.min())
    day -= first_day
    offset_by_day = _offsets_at_midnight(timezone, first_day, int(day.max()) + 2)
    offset = offset_by_day[day]
    on_day_of_change = (np.diff(offset_by_day) != 0)[day]
    if on_day_of_change.any():
        offset[on_day_of_change] = _utc_offsets(minutes[on_day_of_change], timezone)
    return minutes + offset


def values_at(table: pd.DataFrame | pd.Series, starts: pd.Index) -> Floats:
    """Return the rows at `starts` of a table that is in the order of time, with NaN where it has none.

    This is many times faster than `reindex`, which converts and hashes the whole index.
    """
    values = table.to_numpy(dtype=float)
    found = np.full((len(starts), *values.shape[1:]), np.nan, order="F")
    if len(values) and len(starts):
        minutes = _utc_minutes(table.index)
        wanted = _utc_minutes(starts)
        rows = np.minimum(np.searchsorted(minutes, wanted), len(values) - 1)
        found[:] = values[rows]
        found[minutes[rows] != wanted] = np.nan
    return found


def field_at(weather: pd.DataFrame, name: str, starts: pd.Index) -> Floats:
    """Return one field of the weather at `starts`, with NaN where it has no value."""
    return values_at(weather[name], starts) if name in weather.columns else np.full(len(starts), np.nan)


def _utc_minutes(times: pd.DatetimeIndex) -> Ints:
    return times.asi8 // (np.timedelta64(1, "m") // np.timedelta64(1, times.unit))


@lru_cache(maxsize=64)
def _offsets_at_midnight(timezone: str, first_day: int, days: int) -> Ints:
    return _utc_offsets((first_day + np.arange(days)) * MINUTES_PER_DAY, timezone)


def _utc_offsets(utc_minutes: Ints, timezone: str) -> Ints:
    """Return by how many minutes the local clock is ahead of UTC."""
    times = pd.DatetimeIndex((60 * utc_minutes).astype("datetime64[s]"), tz="UTC")
    return _utc_minutes(times.tz_convert(timezone).tz_localize(None)) - utc_minutes


def day_number(day: date) -> int:
    """Return the days since 1970-01-01, which is how arrays hold dates."""
    return (day - EPOCH).days


def weekday(day_numbers: Ints) -> Ints:
    """Return the weekdays, with 0 for Monday. Day number 0 was a Thursday."""
    return (day_numbers + 3) % 7


def days_off(site: Site, first: int, count: int) -> Mask:
    """Flag weekends and public holidays among `count` days from day number `first`."""
    is_holiday = public_holidays(site.zone, EPOCH + timedelta(days=first), count)
    return is_holiday | (weekday(first + np.arange(count)) >= 5)


def public_holidays(zone: str | None, first: date, days: int) -> Mask:
    """Flag the national holidays of the country whose code begins the zone's name. An unknown zone has none."""
    country = (zone or "")[:2].upper()
    is_holiday = np.zeros(days, dtype=bool)
    for year in range(first.year, (first + timedelta(days)).year + 1):
        offsets = [(day - first).days for day in _holidays_of(country, year)]
        is_holiday[[offset for offset in offsets if 0 <= offset < days]] = True
    return is_holiday


@lru_cache(maxsize=256)
def _holidays_of(country: str, year: int) -> tuple[date, ...]:
    import holidays  # slow to import, and not needed to read a stored outlook

    if not country.isalpha():
        return ()
    try:
        return tuple(holidays.country_holidays(country, years=year))
    except NotImplementedError:
        return ()
