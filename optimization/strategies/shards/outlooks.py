"""The forecast of some homes alone. It gives exactly their part of the portfolio's scenarios, and is small to send."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from forecasting.devices.hot_water import HotWater
from forecasting.devices.sessions import TIMES, Sessions
from forecasting.homes.forecast import HomePaths
from forecasting.homes.samples import Samples
from forecasting.outlook import Outlook as Forecasts
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Flags, Ints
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
        homes=_paths(whole.homes, ours),
        tank_home_ids=tuple(tanks[our_tanks]),
        hot_water=_hot_water(whole.hot_water, our_tanks),
        sessions=_sessions(whole.sessions, cars.isin(fleet.devices.ids)[owner]),
    )
    return _Part(part)


def _paths(whole: HomePaths, ours: Flags) -> HomePaths:
    row, metered, estimated = ours.cumsum() - 1, ours[whole.metered_rows], ours[whole.estimated_rows]
    return HomePaths(
        _samples(whole.load, ours),
        _samples(whole.pv, ours),
        _samples(whole.heat_pump, metered),
        row[whole.metered_rows[metered]],
        row[whole.estimated_rows[estimated]],
        whole.estimated_share[estimated],
        whole.estimated_most_kwh[estimated],
    )


def _samples(whole: Samples, ours: Flags) -> Samples:
    """The totals stay the portfolio's."""
    codes = np.concatenate([whole.codes[ours], np.zeros((1, *whole.codes.shape[1:]), whole.codes.dtype)])
    return replace(whole, codes=codes, unit_kwh=np.append(whole.unit_kwh[ours], whole.unit_kwh[~ours].sum()))


def _hot_water(whole: HotWater, ours: Flags) -> HotWater:
    """What is derived from all tanks is handed on, so that every shard replays the same past days."""
    part = replace(whole, measured_kwh=whole.measured_kwh[ours], away=whole.away[ours])
    vars(part).update(totals_kwh=whole.totals_kwh, _usual=whole._usual[ours])
    return part


def _sessions(whole: Sessions, ours: Flags) -> Sessions:
    columns = ("sample", "device_id", "arrival_kwh", "departure_kwh", *TIMES)
    return replace(whole, **{name: getattr(whole, name)[ours] for name in columns})
