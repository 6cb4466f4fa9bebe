"""The one form in which a forecast, or what truly happened, reaches a strategy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import pandas as pd

from forecasting.arrays import Floats, ratio

SESSION_COLUMNS = ("scenario", "device_id", "plug_in", "plug_out", "arrival_kwh", "departure_kwh", "ready_by")


@dataclass(frozen=True)
class Draws:
    """What one kind of store is asked for, in the homes that have it."""

    home_ids: tuple[str, ...]
    kwh: Floats
    """[home, scenario or 1, step]"""
    past_kwh: Floats
    """[home, past day, step of one day]: recent days on the delivery day's clock, zero in gaps. They size reserves."""


@dataclass(frozen=True)
class Scenarios:
    """Possible paths of a delivery day and of the look-ahead after it. Only the temperature may hold NaN."""

    starts: pd.DatetimeIndex
    """UTC starts of the steps, from the delivery day's local midnight."""
    probability: Floats
    """[scenario]"""
    price_eur_per_mwh: Floats
    """[scenario, step]"""
    home_ids: tuple[str, ...]
    home_load_kwh: Floats
    """[home, scenario, step], never negative, as is `home_pv_kwh`. Forecasts are in single precision."""
    home_pv_kwh: Floats
    draws: Mapping[str, Draws]
    """By the meters' column."""
    temperature_c: Floats
    """[step]"""
    sessions: pd.DataFrame
    """`SESSION_COLUMNS`, in UTC: every charging session that ends after the first step begins. Those under way at gate
    closure appear in every scenario. One EV's sessions do not overlap within a scenario."""
    notices: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Temporary limits and outages that are newer than the day's terms, in the form that those have."""

    @cached_property
    def load_kwh(self) -> Floats:
        """[scenario, step], as is `pv_kwh`."""
        return self.home_load_kwh.sum(axis=0, dtype=float)

    @cached_property
    def pv_kwh(self) -> Floats:
        return self.home_pv_kwh.sum(axis=0, dtype=float)

    def with_totals(self, load_kwh: Floats, pv_kwh: Floats) -> Self:
        """With other totals [scenario, step], of which each home keeps its share."""
        load, pv = _shares(self.home_load_kwh) * load_kwh, _shares(self.home_pv_kwh) * pv_kwh
        return replace(self, home_load_kwh=load, home_pv_kwh=pv)

    def with_draw(self, name: str, kwh: Floats) -> Self:
        return replace(self, draws={**self.draws, name: replace(self.draws[name], kwh=kwh)})


def _shares(home_kwh: Floats) -> Floats:
    return ratio(home_kwh, home_kwh.sum(axis=0, dtype=float), otherwise=1 / len(home_kwh))
