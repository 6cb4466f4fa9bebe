"""Hot water: each tank's recent days, replayed. All tanks replay the same day, so what they share is kept."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, Mask, Room, known_mean, ratio
from forecasting.devices.days import likeness, stratified
from forecasting.homes.blocks import ByHome, Counts, slices
from forecasting.quantiles import LEVELS
from forecasting.site import Site

Rows = slice | Ints
ALL = slice(None)


@dataclass(frozen=True)
class HotWater:
    measured_kwh: Floats
    """[tank, past day, slot of the local day], NaN in gaps."""
    days: Ints
    """The numbers of the past days."""
    probability: Floats
    slot: Ints
    """[step]"""
    ahead: Ints
    """[step]: 0 on the delivery day and 1 after it."""
    away: Mask
    """[tank, step]: nobody is there to draw."""

    @cached_property
    def _own_means(self) -> Floats:
        return np.concatenate([known_mean(self.measured_kwh[tanks], axis=1) for tanks in slices(len(self.away))])

    @property
    def unread(self) -> int:
        """How many tanks have no reading."""
        return int(np.isnan(self._own_means).all(axis=1).sum())

    @cached_property
    def _usual(self) -> Floats:
        """What stands in a gap: the tank's mean at that time of day, or with no readings the mean of the others."""
        usual = self._own_means
        return np.where(np.isfinite(usual), usual, np.nan_to_num(known_mean(usual, axis=0))).astype(np.float32)

    def _filled(self, tanks: Rows) -> Floats:
        measured = self.measured_kwh[tanks]
        return np.where(np.isfinite(measured), measured, self._usual[tanks, None])

    def _paths(self, table: Floats, days: Ints) -> Floats:
        return table[..., (days[:, None] + self.ahead) % len(self.days), self.slot]

    @cached_property
    def totals_kwh(self) -> Floats:
        """[past day, step], over all tanks."""
        days, gone = np.arange(len(self.days)), np.flatnonzero(self.away.any(axis=1))
        undrawn = (self._paths(self._filled(gone), days) * self.away[gone, None]).sum(axis=0, dtype=float)
        drawn = np.sum([self._filled(tanks).sum(axis=0, dtype=float) for tanks in slices(len(self.away))], axis=0)
        return np.maximum(self._paths(drawn, days) - undrawn, 0)

    def only(self, tanks: Mask) -> "HotWater":
        """What is derived from all tanks is handed on, so that these replay the same past days as the rest."""
        part = replace(self, measured_kwh=self.measured_kwh[tanks], away=self.away[tanks])
        vars(part).update(totals_kwh=self.totals_kwh, _usual=self._usual[tanks])
        return part

    def quantiles(self) -> Floats:
        return np.quantile(self.totals_kwh, LEVELS, axis=0, weights=self.probability, method="inverted_cdf").T

    def mean(self, tanks: Rows = ALL) -> Floats:
        """[tank, 1, step]"""
        weights = np.stack([self.probability, np.roll(self.probability, 1)])
        return ((weights @ self._filled(tanks))[:, self.ahead, self.slot] * ~self.away[tanks])[:, None]

    def scenarios(self, ranks: Ints, tanks: Rows = ALL) -> Floats:
        """[tank, scenario, step]: the scenario of rank 0 draws least. Their mean energy is the expected energy."""
        if len(ranks) == 1:
            return self.mean(tanks)
        totals = self.totals_kwh.sum(axis=1)
        chosen = stratified(totals, self.probability, len(ranks))[ranks]
        factor = ratio(np.asarray(self.probability @ totals), totals[chosen].mean(), otherwise=1.0)
        return self._paths(self._filled(tanks), chosen) * (factor * ~self.away[tanks, None])

    def past_days(self, tanks: Rows = ALL) -> Floats:
        """[tank, past day, step of the delivery day], zero in gaps."""
        today = self.ahead == 0
        return np.nan_to_num(self.measured_kwh[tanks][:, :, self.slot[today]]) * ~self.away[tanks, None][..., today]


def forecast_hot_water(
    site: Site,
    day: date,
    starts: pd.DatetimeIndex,
    readings: ByHome,
    away: pd.DataFrame | None = None,
    room: Room = np.empty,
) -> HotWater:
    """`readings` has a column for each tank's home, and `away` flags for some homes."""
    past, coming, homes = site.clock(pd.DatetimeIndex(readings.index)), site.clock(starts), readings.columns
    read = np.bincount(past.day - past.day[0], Counts.of(readings, 1).by_step) > 0
    read |= not read.any()
    days = np.arange(past.day[0], past.day[-1] + 1)[read]
    measured = room((len(homes), len(days), past.slots), np.float32)
    for tanks in slices(len(homes)):
        measured[tanks] = np.maximum(past.by_day(readings[homes[tanks]].to_numpy().T), 0)[:, read]
    flags = (pd.DataFrame() if away is None else away).reindex(index=starts, columns=readings.columns, fill_value=False)
    ahead = np.minimum(coming.day - coming.day[0], 1)
    return HotWater(measured, days, likeness(site, day, days), coming.slot, ahead, flags.to_numpy(bool).T)
