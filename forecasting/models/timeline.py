"""The data that models work on: a timeline to compute lagged features from, and the rows of features that result."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.arrays import Floats, Ints, Mask, nan_mean
from forecasting.site import DaySlots, Site


@dataclass(frozen=True)
class Timeline:
    """Readings and weather on one regular grid of whole days, with for each day the past known at its gate closure."""

    site: Site
    readings: pd.Series
    """NaN where unknown."""
    weather: pd.DataFrame
    sun: pd.DataFrame
    """As `Site.sun` returns it."""
    lag_days: int
    """The latest day known at gate closure lies this many days before delivery."""
    solar: bool = False
    """Whether days are lined up by solar time instead of the local clock."""
    first_step: int = 0
    """Features are wanted from this step on. The steps before it only serve as their past."""

    @cached_property
    def clock(self) -> DaySlots:
        return self.site.clock(pd.DatetimeIndex(self.readings.index), self.solar)

    @cached_property
    def values(self) -> Floats:
        return self.readings.to_numpy(dtype=float)

    @cached_property
    def day(self) -> Ints:
        """[step]: its day, counted from the timeline's first."""
        return self.clock.day - self.clock.day[0]

    @cached_property
    def table_days(self) -> Ints:
        """The days that tables have a row for: those of the wanted steps, and one before for means over some hours."""
        return np.arange(max(self.day[self.first_step] - 1, 0), self.day[-1] + 1)

    @cached_property
    def origin(self) -> Ints:
        """[day]: the forecast origin, which is the latest day whose readings may be used. Negative if there is none."""
        last_day_read = self.day[np.isfinite(self.values)].max()
        return np.minimum(self.table_days - self.lag_days, last_day_read)

    def past(self, values: Floats, days: int) -> Floats:
        """Return [day, slot, age]: the values [step] on the `days` days up to each day's origin, the latest first."""
        table = self.clock.by_day(values)
        padded = np.concatenate([np.full((days, table.shape[1]), np.nan), table])
        return sliding_window_view(padded, days, axis=0)[np.maximum(self.origin + 1, 0), :, ::-1]

    def past_mean(self, values: Floats, days: int) -> Floats:
        """Return [step]: the mean at the same time of day over the `days` days up to the origin."""
        return self.to_steps(nan_mean(self.past(values, days), axis=2))

    def to_steps(self, table: np.ndarray) -> np.ndarray:
        """Map a table [day, slot] or [day] to [step]. The values of steps before the `table_days` mean nothing."""
        return table[self._table_row] if table.ndim == 1 else table[self._table_row, self.clock.slot]

    @cached_property
    def _table_row(self) -> Ints:
        return np.maximum(self.day - self.table_days[0], 0)

    def daily_mean(self, values: Floats) -> Floats:
        """Return [step]: the mean over the step's own day."""
        return nan_mean(self.clock.by_day(values), axis=1)[self.day]

    def shifted(self, values: Floats, hours: int) -> Floats:
        """Return [step]: the value `hours` later, or the nearest one at either end."""
        return values[np.clip(np.arange(len(values)) + hours * self.site.steps_per_hour, 0, len(values) - 1)]

    def smoothed(self, values: Floats, hours: int) -> Floats:
        """Return [step]: the mean from `hours` before each step to `hours` after it, or NaN before the `table_days`."""
        radius = hours * self.site.steps_per_hour
        first = np.searchsorted(self.day, self.table_days[0])
        padded = np.take(values, np.arange(first - radius, len(values) + radius), mode="clip")
        means = np.full(len(values), np.nan)
        means[first:] = nan_mean(sliding_window_view(padded, 2 * radius + 1), axis=1)
        return means


@dataclass(frozen=True)
class FeatureRows:
    """A row per step. Models learn `actual / scale`, so that a fit still holds as the portfolio or season changes."""

    features: pd.DataFrame
    """Independent of the portfolio's size, and NaN where unknown."""
    scale: Floats
    """The usual load, or the recent best PV, at that time of day. It has the unit of `actual`."""
    actual: Floats
    day: Ints
    """The day number."""
    active: Mask
    """False where the value is certainly zero, as PV is at night."""

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, rows: np.ndarray | slice) -> "FeatureRows":
        return FeatureRows(
            self.features.iloc[rows], self.scale[rows], self.actual[rows], self.day[rows], self.active[rows]
        )

    @property
    def target(self) -> Floats:
        return self.actual / self.scale

    def latest(self, days: int) -> "FeatureRows":
        return self[self.day > self.day.max() - days]

    def one_per_hour(self, steps_per_hour: int) -> "FeatureRows":
        """Keep one step of each hour, since neighbouring quarter hours cost much time and add little information.

        The step that is kept rotates with the hour and the day, and depends on nothing but the time.
        """
        minutes = pd.DatetimeIndex(self.features.index).as_unit("s").asi8 // 60
        hour = minutes // 60
        step_in_hour = minutes % 60 * steps_per_hour // 60
        return self[step_in_hour == (hour + hour // 24) % steps_per_hour]

    def select(self, names: Iterable[str]) -> "FeatureRows":
        """Keep those of the named features that exist."""
        position = {name: number for number, name in enumerate(self.features.columns.tolist())}
        return replace(
            self, features=self.features.take([position[name] for name in names if name in position], axis=1)
        )

    def feature_means(self) -> Floats:
        """Return [feature]: the means, or zero for a feature that is never known."""
        return np.nan_to_num(nan_mean(self.features.to_numpy(dtype=float), axis=0))

    def matrix(self, fill_values: Floats) -> Floats:
        """Return [row, feature], with each gap imputed from `fill_values` [feature]."""
        values = self.features.to_numpy(dtype=float)
        return np.where(np.isfinite(values), values, fill_values)
