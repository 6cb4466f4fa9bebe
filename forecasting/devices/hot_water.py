"""Hot water: each tank's recent days, replayed. All tanks replay the same day, so what they share is kept."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, known_mean, ratio
from forecasting.devices.days import likeness, stratified
from forecasting.quantiles import LEVELS
from forecasting.site import Site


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

    @cached_property
    def _filled(self) -> Floats:
        """A gap takes the tank's mean at that time of day, and a tank with no readings the mean of the others."""
        usual = known_mean(self.measured_kwh, axis=1)
        usual = np.where(np.isfinite(usual), usual, np.nan_to_num(known_mean(usual, axis=0))).astype(np.float32)
        return np.where(np.isfinite(self.measured_kwh), self.measured_kwh, usual[:, None])

    def _paths(self, table: Floats, days: Ints) -> Floats:
        return table[..., (days[:, None] + self.ahead) % len(self.days), self.slot]

    @cached_property
    def totals_kwh(self) -> Floats:
        """[past day, step], over all tanks."""
        return self._paths(self._filled.sum(axis=0, dtype=float), np.arange(len(self.days)))

    def quantiles(self) -> Floats:
        return np.quantile(self.totals_kwh, LEVELS, axis=0, weights=self.probability, method="inverted_cdf").T

    def mean(self) -> Floats:
        """[tank, 1, step]"""
        weights = np.stack([self.probability, np.roll(self.probability, 1)])
        return (weights @ self._filled)[:, self.ahead, self.slot][:, None]

    def scenarios(self, ranks: Ints) -> Floats:
        """[tank, scenario, step]: the scenario of rank 0 draws least. Their mean energy is the expected energy."""
        if len(ranks) == 1:
            return self.mean()
        totals = self.totals_kwh.sum(axis=1)
        chosen = stratified(totals, self.probability, len(ranks))[ranks]
        factor = ratio(np.asarray(self.probability @ totals), totals[chosen].mean(), otherwise=1.0)
        return self._paths(self._filled, chosen) * factor

    def past_days(self) -> Floats:
        """[tank, past day, step of the delivery day], zero in gaps."""
        return np.nan_to_num(self.measured_kwh[:, :, self.slot[self.ahead == 0]])


def forecast_hot_water(site: Site, day: date, starts: pd.DatetimeIndex, readings: pd.DataFrame) -> HotWater:
    """`readings` has a column for each tank's home."""
    past, coming = site.clock(pd.DatetimeIndex(readings.index)), site.clock(starts)
    days = np.arange(past.day[0], past.day[-1] + 1)
    measured = np.maximum(past.by_day(readings.to_numpy(dtype=float).T), 0).astype(np.float32)
    read = np.isfinite(measured).any(axis=(0, 2))
    if read.any():
        measured, days = measured[:, read], days[read]
    return HotWater(measured, days, likeness(site, day, days), coming.slot, np.minimum(coming.day - coming.day[0], 1))
