"""`Scenarios`, the one form in which a forecast, or a realized day, reaches a strategy or the simulator."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import pandas as pd

from forecasting.arrays import Floats, ratio

SESSION_COLUMNS = ("scenario", "device_id", "plug_in", "plug_out", "arrival_kwh", "departure_kwh", "ready_by")


@dataclass(frozen=True)
class Draws:
    """The demand on one kind of thermal store, such as hot-water tanks, in the homes that have one."""

    home_ids: tuple[str, ...]
    kwh: Floats
    """[home, scenario or 1, step]"""
    past_kwh: Floats
    """[home, past day, step of one day]: recent days on the delivery day's clock, zero in gaps.

    They size the level that a store keeps in hand for an unexpected draw.
    """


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
    """[home, scenario, step], never negative. Forecasts are in single precision."""
    home_pv_kwh: Floats
    """As `home_load_kwh`."""
    draws: Mapping[str, Draws]
    """By the name of the draw's column in the meter readings, such as "hot_water_kwh"."""
    temperature_c: Floats
    """[step]"""
    sessions: pd.DataFrame
    """Every charging session that ends after the first step begins, with `SESSION_COLUMNS` and times in UTC.

    Sessions under way at gate closure appear in every scenario. One EV's sessions do not overlap within a scenario.
    """
    notices: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Restrictions (temporary limits and outages) that are newer than those in the day's `Terms`, in the same form."""

    @cached_property
    def load_kwh(self) -> Floats:
        """[scenario, step]: the sum over the homes."""
        return self.home_load_kwh.sum(axis=0, dtype=float)

    @cached_property
    def pv_kwh(self) -> Floats:
        """[scenario, step]: the sum over the homes."""
        return self.home_pv_kwh.sum(axis=0, dtype=float)

    def with_totals(self, load_kwh: Floats, pv_kwh: Floats) -> Self:
        """Return a copy with other totals [scenario, step], of which each home keeps its share."""
        return replace(
            self,
            home_load_kwh=_home_shares(self.home_load_kwh) * load_kwh,
            home_pv_kwh=_home_shares(self.home_pv_kwh) * pv_kwh,
        )

    def with_draw(self, name: str, kwh: Floats) -> Self:
        """Return a copy in which one kind of draw has other paths."""
        return replace(self, draws={**self.draws, name: replace(self.draws[name], kwh=kwh)})


def _home_shares(home_kwh: Floats) -> Floats:
    return ratio(home_kwh, home_kwh.sum(axis=0, dtype=float), otherwise=1 / len(home_kwh))
