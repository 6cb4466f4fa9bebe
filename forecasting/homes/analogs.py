"""Which of the latest days stand for the coming one, and the weather on both."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, Mask, known_mean, ratio
from forecasting.features.load import days_off
from forecasting.history import History
from forecasting.homes.blocks import ByHome, of_homes
from forecasting.site import Clock, day_number

SAMPLES = 20
HALF_LIFE_DAYS = 10.0
OTHER_KIND = 0.7
"""The weight of a day off for a working day, and the reverse."""
SAME_WEEKDAY = 1.5
SUN_BANDWIDTH = 0.25
"""In the day's irradiation, as a share of the sunniest recent day's."""
WHOLE_SHARE = 0.8
"""A home's day with fewer readings is not replayed."""


@dataclass(frozen=True)
class Analogs:
    """Tables are [..., past day, slot of the day]. The look-ahead replays the day after the one that was chosen."""

    history: History
    starts: pd.DatetimeIndex

    @cached_property
    def past(self) -> Clock:
        return self.history.site.clock(pd.DatetimeIndex(self.history.load_kwh.index))

    @cached_property
    def coming(self) -> Clock:
        return self.history.site.clock(self.starts)

    @cached_property
    def ahead(self) -> Ints:
        """[step]: 0 on the delivery day and 1 after it."""
        return np.minimum(self.coming.day - self.coming.day[0], 1)

    @cached_property
    def age(self) -> Ints:
        return day_number(self.history.day) - np.arange(self.past.day[0], self.past.day[-1] + 1)

    def recency(self, half_life_days: float) -> Floats:
        return 0.5 ** ((self.age - self.age[-1]) / half_life_days)

    def table(self, readings: ByHome, homes: pd.Index) -> Floats:
        values = of_homes(readings, homes).reindex(self.history.load_kwh.index).to_numpy(np.float32)
        return self.past.by_day(values.T)

    @cached_property
    def ghi(self) -> tuple[Floats, Floats]:
        """The forecast irradiance as a table, and in the coming steps; NaN where not known."""
        values = self.history.weather.reindex(columns=["ghi_w_per_m2"]).iloc[:, 0].astype(np.float32)
        past, coming = (values.reindex(index).to_numpy() for index in (self.history.load_kwh.index, self.starts))
        return self.past.by_day(past), coming

    @cached_property
    def days(self) -> Ints:
        """[sample]: past days in proportion to their weights, so a likely one may come twice."""
        off = days_off(self.history.site, int(self.past.day[0]), int(self.age[0]) + 1)
        weight = self.recency(HALF_LIFE_DAYS) * np.where(off[: len(self.age)] == off[-1], 1, OTHER_KIND)
        weight *= np.where(self.age % 7 == 0, SAME_WEEKDAY, 1)
        sun = known_mean(self.ghi[0], axis=1)
        apart = ratio(sun - known_mean(self.ghi[1][self.ahead == 0], axis=0), float(np.nanmax(sun, initial=0)))
        weight *= np.exp(-0.5 * (np.nan_to_num(apart) / SUN_BANDWIDTH) ** 2) + 0.01
        read = np.nansum(self.past.by_day(self.history.counts.by_step.astype(float)), axis=1)
        weight *= read >= 0.1 * read.max()
        return np.searchsorted(np.cumsum(weight) / weight.sum(), (np.arange(SAMPLES) + 0.5) / SAMPLES)

    def own_days(self, whole: Mask) -> Ints:
        """[home, sample, 2]: the days for the delivery day and the next. Where a home lacks one, another of its own."""
        count = np.maximum(whole.sum(axis=1), 1)[:, None, None]
        latest_first = whole.shape[1] - 1 - np.argsort(~whole[:, ::-1], axis=1, kind="stable")
        home = np.arange(len(whole))[:, None, None]
        wanted = self.days[:, None] + np.arange(2)
        wanted = np.where(wanted < len(self.age), wanted, max(len(self.age) - 7, 0))
        others = latest_first[home, (SAMPLES - np.arange(SAMPLES)[:, None] + np.arange(2)) % count]
        return np.where(whole[home, wanted], wanted, others)

    def replayed(self, table: Floats, days: Ints) -> Floats:
        """[home, sample, step] from a table by home and its `own_days`. A gap takes the mean of the other samples."""
        two_days = table[np.arange(len(table))[:, None, None], days].reshape(*days.shape[:2], 2 * table.shape[2])
        paths = np.take(two_days, self.ahead * table.shape[2] + self.coming.slot, axis=2)
        gappy = np.isnan(paths.sum(axis=(1, 2)))
        usual = np.nan_to_num(known_mean(paths[gappy], axis=1))[:, None]
        paths[gappy] = np.where(np.isnan(paths[gappy]), usual, paths[gappy])
        return paths


def whole_days(table: Floats) -> Mask:
    """[home, day]. A home with no day that is nearly whole makes do with its fullest."""
    known = np.isfinite(table).mean(axis=2)
    return (known > 0) & (known >= WHOLE_SHARE * known.max(axis=1, keepdims=True))
