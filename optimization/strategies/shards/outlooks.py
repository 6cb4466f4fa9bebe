"""The forecast of some homes alone. It gives exactly their part of the portfolio's scenarios, and is small to send."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from forecasting.outlook import Outlook as Forecasts
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Ints
from optimization.fleet import Fleet
from optimization.strategies.interface import Narrowing, Outlook


@runtime_checkable
class Divisible(Protocol):
    """An outlook that rests on another."""

    def narrowing(self) -> Narrowing: ...


def narrowing(outlook: Outlook) -> Narrowing:
    """One that cannot be narrowed serves every shard as it is, and each picks its own homes from the scenarios."""
    if isinstance(outlook, Forecasts):
        owner, cars = pd.factorize(outlook.sessions.device_id)
        return partial(_narrowed, outlook, owner, pd.Index(cars, dtype=object))
    return outlook.narrowing() if isinstance(outlook, Divisible) else lambda fleet: outlook


@dataclass(frozen=True)
class _Part:
    forecasts: Forecasts
    """Of its own homes, and of one more that stands for the size of all others."""

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        return self.forecasts.scenarios(kind, count, models, slice(len(self.forecasts.home_ids) - 1))


def _narrowed(whole: Forecasts, owner: Ints, cars: pd.Index, fleet: Fleet) -> _Part:
    homes, tanks = (pd.Index(ids, dtype=object) for ids in (whole.home_ids, whole.tank_home_ids))
    ours, our_tanks = homes.isin(fleet.homes.ids), tanks.isin(fleet.homes.ids)
    part = replace(
        whole,
        home_ids=(*homes[ours], ""),
        homes=whole.homes.only(ours),
        tank_home_ids=tuple(tanks[our_tanks]),
        hot_water=whole.hot_water.only(our_tanks),
        sessions=whole.sessions.only(cars.isin(fleet.devices.ids)[owner]),
    )
    return _Part(part)
