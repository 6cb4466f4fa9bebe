"""The hot-water forecast replays recent days. All tanks replay the same day, which keeps their dependence."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.arrays import Allocator, Floats, Ints, Mask, nan_mean, ratio
from forecasting.devices.days import day_probabilities, stratified_days
from forecasting.quantiles import LEVELS
from forecasting.readings import HomeReadings, ReadingCounts, block_slices
from forecasting.site import Site, weekday

TankRows = slice | Ints
ALL_TANKS = slice(None)


@dataclass(frozen=True)
class _TankSums:
    """What is needed of all tanks together, collected in one pass so that their draws need not stay in memory."""

    kwh: Floats
    """[past day, slot], with the gaps filled."""
    mean_kwh: Floats
    """[slot]: the mean profile of the tanks that have a reading in it."""
    without_readings: int

    @classmethod
    def of(cls, measured_kwh: Floats) -> "_TankSums":
        tanks, days, slots = measured_kwh.shape
        kwh = np.zeros((days, slots))
        profile_sum_kwh = np.zeros(slots)
        profile_count = np.zeros(slots, int)
        without_readings = 0
        for block in block_slices(tanks):
            measured = measured_kwh[block]
            own = nan_mean(measured, axis=1)
            has_profile = np.isfinite(own)
            own = np.where(has_profile, own, 0.0)
            kwh += np.where(np.isfinite(measured), measured, own.astype(np.float32)[:, None]).sum(axis=0, dtype=float)
            profile_sum_kwh += own.sum(axis=0)
            profile_count += has_profile.sum(axis=0)
            without_readings += int((~has_profile.any(axis=1)).sum())
        mean_kwh = ratio(profile_sum_kwh, profile_count, otherwise=0.0)
        return cls(kwh + (tanks - profile_count) * mean_kwh.astype(np.float32), mean_kwh, without_readings)


@dataclass(frozen=True)
class HotWaterForecast:
    """The tanks' past draws, and how they map onto the forecast's steps. The field names are stored in the lake."""

    measured_kwh: Floats
    """[tank, past day, slot], NaN in gaps."""
    days: Ints
    """[past day]: the day numbers."""
    probability: Floats
    """[past day]"""
    slot: Ints
    """[step]"""
    ahead: Ints
    """[step]: 0 on the delivery day and 1 after it."""
    away: Mask
    """[tank, step]: the residents are away, and draw nothing."""

    @property
    def tanks_without_readings(self) -> int:
        return self._all_tanks.without_readings

    @cached_property
    def totals_kwh(self) -> Floats:
        """[past day, step]: the draw of all tanks if that day is replayed."""
        days = np.arange(len(self.days))
        absent = np.flatnonzero(self.away.any(axis=1))
        undrawn_kwh = (self._replay(self._gap_filled(absent), days) * self.away[absent, None]).sum(axis=0, dtype=float)
        return np.maximum(self._replay(self._all_tanks.kwh, days) - undrawn_kwh, 0)

    def only(self, tanks: Mask) -> "HotWaterForecast":
        """Return the forecast of some tanks, which replay the same days as they do among all tanks."""
        subset = replace(self, measured_kwh=self.measured_kwh[tanks], away=self.away[tanks])
        # Preset the cached properties that depend on all tanks.
        vars(subset).update(totals_kwh=self.totals_kwh, _all_tanks=self._all_tanks)
        return subset

    def quantiles(self) -> Floats:
        """Return [step, level] for the draw of all tanks."""
        return np.quantile(self.totals_kwh, LEVELS, axis=0, weights=self.probability, method="inverted_cdf").T

    def mean(self, tanks: TankRows = ALL_TANKS) -> Floats:
        """Return the expected draw [tank, 1, step]."""
        # The second row is for the look-ahead, which replays the day after each past day.
        weights = np.stack([self.probability, np.bincount(self._next_days, self.probability, len(self.days))])
        mean_kwh = (weights @ self._gap_filled(tanks))[:, self.ahead, self.slot]
        return (mean_kwh * ~self.away[tanks])[:, None]

    def scenarios(self, ranks: Ints, tanks: TankRows = ALL_TANKS) -> Floats:
        """Return [tank, scenario, step], scaled to the expected energy. The scenario of rank 0 draws least."""
        if len(ranks) == 1:
            return self.mean(tanks)
        energy_kwh = self.totals_kwh.sum(axis=1)
        days = stratified_days(energy_kwh, self.probability, len(ranks))[ranks]
        factor = ratio(np.asarray(self.probability @ energy_kwh), energy_kwh[days].mean(), otherwise=1.0)
        return self._replay(self._gap_filled(tanks), days) * (factor * ~self.away[tanks, None])

    def past_days(self, tanks: TankRows = ALL_TANKS) -> Floats:
        """Return [tank, past day, step of the delivery day], with zero in gaps and in the day's absences."""
        today = self.ahead == 0
        return np.nan_to_num(self.measured_kwh[tanks][:, :, self.slot[today]]) * ~self.away[tanks, None][..., today]

    @cached_property
    def _all_tanks(self) -> _TankSums:
        return _TankSums.of(self.measured_kwh)

    @cached_property
    def _next_days(self) -> Ints:
        """[past day]: the position of the day that the look-ahead replays after it.

        That is the next day. If it has no readings or is yet to come, it is the first day of its weekday, or with none
        the next one in the list.
        """
        tomorrow = self.days[:, None] + 1
        is_next_in_list = np.roll(np.eye(len(self.days), dtype=bool), 1, axis=1)
        preference = np.select(
            [self.days == tomorrow, weekday(self.days) == weekday(tomorrow), is_next_in_list], [3, 2, 1]
        )
        return preference.argmax(axis=1)

    def _gap_filled(self, tanks: TankRows) -> Floats:
        """Return some tanks' draws. A gap takes the tank's own mean, or with no readings that of the other tanks."""
        measured = self.measured_kwh[tanks]
        is_read = np.isfinite(measured)
        if is_read.all():
            return measured
        own = nan_mean(measured, axis=1)
        profile = np.where(np.isfinite(own), own, self._all_tanks.mean_kwh).astype(np.float32)
        return np.where(is_read, measured, profile[:, None])

    def _replay(self, table: Floats, days: Ints) -> Floats:
        """Map [..., past day, slot] to [..., one of `days`, step]."""
        return table[..., np.where(self.ahead, self._next_days[days, None], days[:, None]), self.slot]


def forecast_hot_water(
    site: Site,
    day: date,
    starts: pd.DatetimeIndex,
    readings: HomeReadings,
    away: pd.DataFrame | None = None,
    allocate: Allocator = np.empty,
) -> HotWaterForecast:
    """Forecast the draws in `starts`. `readings` has a column for each tank's home, and `away` flags for some homes."""
    homes = readings.columns
    past = site.clock(pd.DatetimeIndex(readings.index))
    horizon = site.clock(starts)

    # Days on which no tank was read are left out, unless that would leave none.
    readings_by_step = ReadingCounts.of(readings, site.steps_per_day).by_step
    is_kept = np.bincount(past.day - past.day[0], readings_by_step) > 0
    if not is_kept.any():
        is_kept[:] = True
    days = np.arange(past.day[0], past.day[-1] + 1)[is_kept]

    measured_kwh = allocate((len(homes), len(days), past.slots_per_day), np.float32)
    for block in block_slices(len(homes)):
        measured_kwh[block] = np.maximum(past.by_day(readings[homes[block]].to_numpy().T), 0)[:, is_kept]
    if away is None:
        away = pd.DataFrame()
    return HotWaterForecast(
        measured_kwh=measured_kwh,
        days=days,
        probability=day_probabilities(site, day, days),
        slot=horizon.slot,
        ahead=horizon.days_ahead,
        away=away.reindex(index=starts, columns=homes, fill_value=False).to_numpy(bool).T,
    )
