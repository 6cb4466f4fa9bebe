"""The analog ensemble: which recent days stand for the delivery day, and how their readings are replayed.

A table is [..., past day, slot], where a slot is a step's time of day on the local clock. The look-ahead (the steps
after the delivery day) replays the day after the one that stands for the delivery day.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, Mask, nan_mean, ratio
from forecasting.history import History
from forecasting.readings import HomeReadings, select_homes
from forecasting.site import DaySlots, Site, day_number, days_off, field_at

SAMPLES = 20
HALF_LIFE_DAYS = 10.0
OTHER_DAY_TYPE_WEIGHT = 0.7
"""The weight of a day off as an analog of a working day, and the reverse."""
SAME_WEEKDAY_WEIGHT = 1.5
IRRADIATION_BANDWIDTH = 0.25
"""The width of the Gaussian kernel on a day's irradiation, as a share of the sunniest recent day's."""
MIN_COMPLETE_SHARE = 0.8
"""A home's day with fewer readings, relative to its best day, is not replayed."""


@dataclass(frozen=True)
class Analogs:
    """The past days that all homes replay for the steps of a forecast. It holds nothing by home, so it is small."""

    site: Site
    past_starts: pd.DatetimeIndex
    past: DaySlots
    horizon: DaySlots
    age_days: Ints
    """[past day]: the days from it to the delivery day."""
    past_ghi: Floats
    """[past day, slot]: the global horizontal irradiance that was forecast, in W/m², or NaN."""
    horizon_ghi: Floats
    """[step]: the forecast irradiance, or NaN."""
    reading_counts: Floats
    """[past day]: how many readings of the load it has, of all homes."""

    @classmethod
    def of(cls, history: History, starts: pd.DatetimeIndex) -> "Analogs":
        past_starts = pd.DatetimeIndex(history.load_kwh.index)
        past = history.site.clock(past_starts)

        def ghi_at(steps: pd.DatetimeIndex) -> Floats:
            return field_at(history.weather, "ghi_w_per_m2", steps).astype(np.float32)

        return cls(
            site=history.site,
            past_starts=past_starts,
            past=past,
            horizon=history.site.clock(starts),
            age_days=day_number(history.day) - np.arange(past.day[0], past.day[-1] + 1),
            past_ghi=past.by_day(ghi_at(past_starts)),
            horizon_ghi=ghi_at(starts),
            reading_counts=np.nansum(past.by_day(history.load_counts.by_step.astype(float)), axis=1),
        )

    def recency(self, half_life_days: float) -> Floats:
        """Return [past day]: weights that decay from 1 on the latest day."""
        return 0.5 ** ((self.age_days - self.age_days[-1]) / half_life_days)

    def table(self, readings: HomeReadings, homes: pd.Index) -> Floats:
        """Return the readings as [home, past day, slot]."""
        if homes.empty:
            return np.zeros((0, len(self.age_days), self.past.slots_per_day), np.float32)
        values = select_homes(readings, homes).reindex(self.past_starts).to_numpy(np.float32)
        return self.past.by_day(values.T)

    @cached_property
    def days(self) -> Ints:
        """[sample]: past days, by systematic sampling in proportion to their weights. A likely day may come twice.

        A day weighs more if it is recent, is of the same type and weekday, and had similar sunshine.
        """
        # From the first past day through the delivery day, which is therefore the last entry.
        is_off = days_off(self.site, int(self.past.day[0]), int(self.age_days[0]) + 1)
        same_type = is_off[: len(self.age_days)] == is_off[-1]
        weight = self.recency(HALF_LIFE_DAYS) * np.where(same_type, 1, OTHER_DAY_TYPE_WEIGHT)
        weight *= np.where(self.age_days % 7 == 0, SAME_WEEKDAY_WEIGHT, 1)

        past_sun = nan_mean(self.past_ghi, axis=1)
        expected_sun = nan_mean(self.horizon_ghi[self.horizon.days_ahead == 0], axis=0)
        sun_difference = ratio(past_sun - expected_sun, float(np.nanmax(past_sun, initial=0)))
        # The added 0.01 leaves a small weight to a day with quite different sunshine.
        weight *= np.exp(-0.5 * (np.nan_to_num(sun_difference) / IRRADIATION_BANDWIDTH) ** 2) + 0.01

        # Days on which hardly any meter reported are left out.
        weight *= self.reading_counts >= 0.1 * self.reading_counts.max()
        return np.searchsorted(np.cumsum(weight) / weight.sum(), (np.arange(SAMPLES) + 0.5) / SAMPLES)

    def days_by_home(self, table: Floats) -> Ints:
        """Return [home, sample, 2]: the past days that stand for the delivery day and for the day after it.

        Where a home's readings in `table` lack one of the common days, it replays another complete day of its own.
        """
        day_count = len(self.age_days)
        common = self.days[:, None] + np.arange(2)
        # No day follows the latest, so that weekday is taken from a week earlier.
        common = np.where(common < day_count, common, max(day_count - 7, 0))

        is_complete = complete_days(table)
        homes = np.arange(len(is_complete))[:, None, None]
        complete_count = np.maximum(is_complete.sum(axis=1), 1)[:, None, None]
        latest_complete_first = is_complete.shape[1] - 1 - np.argsort(~is_complete[:, ::-1], axis=1, kind="stable")
        # The samples cycle through the home's complete days.
        position = (SAMPLES - np.arange(SAMPLES)[:, None] + np.arange(2)) % complete_count
        return np.where(is_complete[homes, common], common, latest_complete_first[homes, position])

    def replay(self, table: Floats, days: Ints) -> Floats:
        """Return [home, sample, step] from a table and its `days_by_home`. A gap takes the other samples' mean."""
        slots = table.shape[2]
        two_days = table[np.arange(len(table))[:, None, None], days].reshape(*days.shape[:2], 2 * slots)
        paths = np.take(two_days, self.horizon.days_ahead * slots + self.horizon.slot, axis=2)
        has_gaps = np.isnan(paths.sum(axis=(1, 2)))
        mean_path = np.nan_to_num(nan_mean(paths[has_gaps], axis=1))[:, None]
        paths[has_gaps] = np.where(np.isnan(paths[has_gaps]), mean_path, paths[has_gaps])
        return paths


def complete_days(table: Floats) -> Mask:
    """Return [home, day]: whether the day has nearly as many readings as the home's best day."""
    known_share = np.isfinite(table).mean(axis=2)
    return (known_share > 0) & (known_share >= MIN_COMPLETE_SHARE * known_share.max(axis=1, keepdims=True))
