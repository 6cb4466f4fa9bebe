"""All that a forecast may see: what was known at gate closure. Times are UTC, on the site's grid, and gaps are NaN."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Room
from forecasting.homes.blocks import ByHome, Counts, Derived, of_homes
from forecasting.price import PriceHistory
from forecasting.site import Site

LAG_DAYS = 2
"""At noon the latest whole day is yesterday, two days before delivery."""


@dataclass(frozen=True)
class Archive:
    """The long history that models are fitted on. Readings are means over the homes that reported."""

    load_kwh: pd.Series
    pv_kwh: pd.Series
    weather: pd.DataFrame


@dataclass(frozen=True)
class History:
    site: Site
    day: date
    gate_closure: pd.Timestamp
    pv_kwp: pd.Series
    """By home, for the homes of the delivery day; NaN where not stated."""
    load_kwh: ByHome
    """The latest 28 days with readings. So are `pv_kwh` and `hot_water_kwh`."""
    pv_kwh: ByHome
    hot_water_kwh: ByHome
    tank_home_ids: tuple[str, ...]
    weather: pd.DataFrame
    """From the first of those days to the end of the look-ahead."""
    archive: Archive
    ev_capacity_kwh: pd.Series
    """By device, for the EVs of the delivery day."""
    sessions: pd.DataFrame
    prices: PriceHistory | None
    """None where no decision depends on the auction, as under a fixed tariff."""
    price_limits: tuple[float, float]
    own: pd.DataFrame
    """A user's own forecasts: `start`, `series`, `quantile`, `value`."""
    heat_pump_kw: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    """By home, for those with a heat pump on the delivery day."""
    heat_pump_kwh: ByHome = field(default_factory=pd.DataFrame)
    away: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Flags by step, past and coming, with a column for each home that is away at some time."""
    ev_home_ids: pd.Series = field(default_factory=lambda: pd.Series(dtype=str))
    """By device."""
    room: Room = np.empty

    @cached_property
    def counts(self) -> Counts:
        return Counts.of(self.load_kwh, 24 * self.site.steps_per_hour)

    @cached_property
    def at_home_kwh(self) -> ByHome:
        return self.load_kwh if self.away.empty else self.at_home(self.load_kwh, self.load_kwh.columns)

    def at_home(self, readings: ByHome, homes: pd.Index) -> ByHome:
        """With gaps where people were away, unless that would leave less than a day of their home."""
        return Derived(readings.index, homes, lambda some: self._at_home(of_homes(readings, some)))

    def _at_home(self, readings: pd.DataFrame) -> pd.DataFrame:
        if self.away.empty:
            return readings
        away = self.away.loc[:, readings.columns.get_indexer(self.away.columns) >= 0]
        away = away.reindex(readings.index, fill_value=False).astype(bool)
        away = away.loc[:, away.any()]
        left = readings[away.columns].mask(away)
        left = left.loc[:, left.count() >= 24 * self.site.steps_per_hour]
        if left.empty:
            return readings
        readings = readings.copy(deep=False)
        readings[left.columns] = left
        return readings


class ModelStore(Protocol):
    """Fitted models. A key holds a hash of all that the model was fitted on, so an entry is never stale."""

    def get(self, key: str, /) -> Arrays | None: ...

    def __setitem__(self, key: str, arrays: Arrays, /) -> None: ...


def refit_day(day: date) -> date:
    """Models are fitted for Monday and serve the week, in a backfill as in a live run."""
    return day - timedelta(days=day.weekday())
