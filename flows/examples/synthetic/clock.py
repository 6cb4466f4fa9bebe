"""The steps that synthetic series are drawn on, and noise that has a memory."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.signal import lfilter

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Clock:
    """Consecutive steps. `hour` is the local time at a step's middle, and `day` counts local days from 0."""

    starts: pd.DatetimeIndex
    step_minutes: int
    timezone: str
    hour: Floats
    day: NDArray[np.int64]
    weekend: NDArray[np.bool_]
    winter: Floats  # 1 in mid-January, −1 in mid-July

    @property
    def hours(self) -> float:
        return self.step_minutes / 60

    @property
    def ends(self) -> pd.DatetimeIndex:
        return self.starts + pd.Timedelta(minutes=self.step_minutes)

    def __len__(self) -> int:
        return len(self.starts)


def make_clock(first_day: date, days: int, step_minutes: int, timezone: str) -> Clock:
    first, end = (pd.Timestamp(day, tz=timezone) for day in (first_day, first_day + timedelta(days)))
    local = pd.date_range(first, end, freq=f"{step_minutes}min", inclusive="left")
    return Clock(
        starts=local.tz_convert("UTC"),
        step_minutes=step_minutes,
        timezone=timezone,
        hour=np.asarray(local.hour + (local.minute + step_minutes / 2) / 60),
        day=np.asarray((local.tz_localize(None).normalize() - pd.Timestamp(first_day)).days),
        weekend=np.asarray(local.day_of_week >= 5),
        winter=np.cos(2 * np.pi * (np.asarray(local.day_of_year) - 15) / 365.25),
    )


def drift(rng: np.random.Generator, shape: int | tuple[int, ...], memory_steps: float) -> Floats:
    """Standard normal noise along the first axis, whose correlation falls to 1/e over `memory_steps`."""
    keep = np.exp(-1 / memory_steps)
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - keep**2)
    return lfilter([1.0], [1.0, -keep], shocks, axis=0)


def bump(hour: Floats, peak_hour: float | Floats, width_hours: float) -> Floats:
    """A bell around a time of day, which wraps at midnight."""
    distance = (hour - peak_hour + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width_hours) ** 2)
