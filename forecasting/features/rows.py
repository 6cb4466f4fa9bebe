"""Steps laid out for a model, each with the past that was known when it was to be forecast."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.arrays import Floats, Ints, Mask, known_mean
from forecasting.site import Clock, Site

MEMORY_DAYS = 28
"""How far back the features of a step look."""


@dataclass(frozen=True)
class Timeline:
    """Readings and weather on one regular grid of whole days. The readings are NaN where not known."""

    site: Site
    readings: pd.Series
    weather: pd.DataFrame
    sun: pd.DataFrame
    lag_days: int
    """The latest day known at gate closure lies this many days before delivery."""
    solar: bool = False

    @cached_property
    def clock(self) -> Clock:
        return self.site.clock(pd.DatetimeIndex(self.readings.index), self.solar)

    @cached_property
    def values(self) -> Floats:
        return self.readings.to_numpy(dtype=float)

    @cached_property
    def day(self) -> Ints:
        return self.clock.day - self.clock.day[0]

    @cached_property
    def origin(self) -> Ints:
        """For each day, the latest day whose readings its forecast may use; negative if there is none."""
        return np.minimum(np.arange(self.day[-1] + 1) - self.lag_days, self.day[np.isfinite(self.values)].max())

    def past(self, values: Floats, days: int) -> Floats:
        """[day, slot, age]: the values of the `days` days up to each day's origin, the latest first."""
        table = self.clock.by_day(values)
        padded = np.concatenate([np.full((days, table.shape[1]), np.nan), table])
        return sliding_window_view(padded, days, axis=0)[np.maximum(self.origin + 1, 0), :, ::-1]

    def steps(self, table: np.ndarray) -> np.ndarray:
        """A table [day, slot] or [day], step by step."""
        return table[self.day] if table.ndim == 1 else table[self.day, self.clock.slot]

    def daily_mean(self, values: Floats) -> Floats:
        return self.steps(known_mean(self.clock.by_day(values), axis=1))

    def shifted(self, values: Floats, hours: int) -> Floats:
        return values[np.clip(np.arange(len(values)) + hours * self.site.steps_per_hour, 0, len(values) - 1)]

    def smoothed(self, values: Floats, hours: int) -> Floats:
        """The mean from `hours` before each step to `hours` after it."""
        reach = hours * self.site.steps_per_hour
        return known_mean(sliding_window_view(np.pad(values, reach, mode="edge"), 2 * reach + 1), axis=1)

    def across_slots(self, table: Floats, reach: int) -> Floats:
        """A table [day, slot] smoothed over `reach` slots on either side, around the clock."""
        return known_mean(np.stack([np.roll(table, shift, axis=1) for shift in range(-reach, reach + 1)]), axis=0)


@dataclass(frozen=True)
class Rows:
    """A row a step. Models learn `actual / scale`, so what they learn holds as a portfolio grows or a season turns."""

    features: pd.DataFrame
    """Free of the portfolio's size. NaN where unknown."""
    scale: Floats
    actual: Floats
    day: Ints
    active: Mask
    """False where the value is zero for certain, as PV is at night."""

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(self.features.iloc[rows], self.scale[rows], self.actual[rows], self.day[rows], self.active[rows])

    @property
    def target(self) -> Floats:
        return self.actual / self.scale

    def latest(self, days: int) -> "Rows":
        return self[self.day > self.day.max() - days]

    def thinned(self, steps_per_hour: int) -> "Rows":
        """One step of each hour, drawn by its time: neighbouring quarter hours cost much and teach little."""
        minutes = pd.DatetimeIndex(self.features.index).as_unit("s").asi8 // 60
        hour, place = minutes // 60, minutes % 60 * steps_per_hour // 60
        return self[place == (hour + hour // 24) % steps_per_hour]

    def only(self, names: Iterable[str]) -> "Rows":
        """With those of the named features that there are."""
        return replace(self, features=self.features[[name for name in names if name in self.features]])

    def matrix(self, typical: Floats) -> Floats:
        """The features, with a typical value in each gap."""
        values = self.features.to_numpy(dtype=float)
        return np.where(np.isfinite(values), values, typical)

    def typical(self) -> Floats:
        return np.nan_to_num(known_mean(self.features.to_numpy(dtype=float), axis=0))
