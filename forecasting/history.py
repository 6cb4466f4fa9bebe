"""The input of a forecast: what was known at gate closure. Times are UTC on the site's grid, and gaps are NaN."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.arrays import Allocator
from forecasting.price import PriceHistory
from forecasting.readings import HomeReadings, LazyReadings, ReadingCounts, select_homes
from forecasting.site import Site

LAG_DAYS = 2
"""At a noon gate closure the latest complete day is yesterday, which is two days before delivery."""
LOOKBACK_DAYS = 28
"""How many days of readings the homes' paths, the naive model and the features of a step look back on."""


@dataclass(frozen=True)
class Archive:
    """The long history that models are fitted on. Readings are means over the homes that reported."""

    load_kwh: pd.Series
    pv_kwh: pd.Series
    weather: pd.DataFrame


@dataclass(frozen=True)
class History:
    """Everything that the forecast of the delivery day `day` may use."""

    site: Site
    day: date
    gate_closure: pd.Timestamp
    pv_kwp: pd.Series
    """By home, and NaN where not stated. Its index lists the homes in the portfolio on the delivery day."""
    load_kwh: HomeReadings
    """Steps × homes, for the latest `LOOKBACK_DAYS` days that have readings. The other readings cover the same days."""
    pv_kwh: HomeReadings
    hot_water_kwh: HomeReadings
    tank_home_ids: tuple[str, ...]
    weather: pd.DataFrame
    """From the first of those days to the end of the look-ahead."""
    archive: Archive
    ev_capacity_kwh: pd.Series
    """By device, for the EVs of the delivery day."""
    sessions: pd.DataFrame
    """Past and ongoing charging sessions."""
    prices: PriceHistory | None
    """None where no decision depends on the auction, as under a fixed tariff."""
    price_limits: tuple[float, float]
    """The auction's lowest and highest price, in EUR/MWh."""
    own: pd.DataFrame
    """The user's own forecasts, with the columns `start`, `series`, `quantile` and `value`."""
    heat_pump_kw: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    """The rated power by home, for the homes with a heat pump on the delivery day."""
    heat_pump_kwh: HomeReadings = field(default_factory=pd.DataFrame)
    away: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Absence flags by step, past and future, with a column for each home whose residents are away at some time."""
    ev_home_ids: pd.Series = field(default_factory=lambda: pd.Series(dtype=str))
    """The home of each EV, by device."""
    room: Allocator = np.empty
    """Allocates the forecast's large arrays, which have a row per home. It is called like `np.empty`."""
    sites_without_load: tuple[str, ...] = ()
    """The homes that are only a battery or a roof."""

    @property
    def home_ids(self) -> pd.Index:
        return self.pv_kwp.index

    @cached_property
    def load_counts(self) -> ReadingCounts:
        return ReadingCounts.of(self.load_kwh, self.site.steps_per_day)

    @cached_property
    def occupied_load_kwh(self) -> HomeReadings:
        """The load, with NaN during absences."""
        if self.away.empty:
            return self.load_kwh
        return self.without_absences(self.load_kwh, self.load_kwh.columns)

    def without_absences(self, readings: HomeReadings, homes: pd.Index) -> HomeReadings:
        """Return the readings of `homes` with NaN during absences, unless that would leave a home less than a day."""
        return LazyReadings(readings.index, homes, lambda block: self._mask_absences(select_homes(readings, block)))

    def _mask_absences(self, readings: pd.DataFrame) -> pd.DataFrame:
        if self.away.empty:
            return readings
        away = self.away.loc[:, readings.columns.get_indexer(self.away.columns) >= 0]
        away = away.reindex(readings.index, fill_value=False).astype(bool)
        away = away.loc[:, away.any()]
        masked = readings[away.columns].mask(away)
        masked = masked.loc[:, masked.count() >= self.site.steps_per_day]
        if masked.empty:
            return readings
        readings = readings.copy(deep=False)
        readings[masked.columns] = masked
        return readings


def refit_day(day: date) -> date:
    """Return the Monday of the day's week. Models are fitted for it and serve the week, live and in a backtest."""
    return day - timedelta(days=day.weekday())
