"""Narrows a forecast to one shard's homes.

The result gives exactly those homes' part of the portfolio's scenarios, and is small enough to send to a worker.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from forecasting.outlook import Outlook as Forecasts
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Ints
from optimization.fleet import Fleet
from optimization.strategies.interface import Narrowing, ScenarioSource


@runtime_checkable
class Divisible(Protocol):
    """An outlook that wraps another, such as an updated forecast, and knows how to narrow itself."""

    def narrowing(self) -> Narrowing: ...


def narrowing(outlook: ScenarioSource) -> Narrowing:
    """Return a function that restricts this forecast to the homes of a fleet.

    A forecast that cannot be narrowed serves every shard as it is, and each picks its own homes from the scenarios.
    """
    if isinstance(outlook, Forecasts):
        ev_of_session, ev_ids = pd.factorize(outlook.sessions.device_id)  # Once, and not for each shard.
        return partial(_narrow, outlook, ev_of_session, pd.Index(ev_ids, dtype=object))
    if isinstance(outlook, Divisible):
        return outlook.narrowing()
    return lambda fleet: outlook


@dataclass(frozen=True)
class _ShardOutlook:
    """The forecast of one shard's homes."""

    forecasts: Forecasts
    """Covers the shard's homes, followed by one placeholder home, with the id "", that stands for all the others."""

    def scenarios(self, kind: Any, count: int | None = None, models: Any = None) -> Scenarios:
        own_homes = slice(len(self.forecasts.home_ids) - 1)
        return self.forecasts.scenarios(kind, count, models, own_homes)


def _narrow(whole: Forecasts, ev_of_session: Ints, ev_ids: pd.Index, fleet: Fleet) -> _ShardOutlook:
    homes = pd.Index(whole.home_ids, dtype=object)
    tanks = pd.Index(whole.tank_home_ids, dtype=object)
    home_in_shard = homes.isin(fleet.homes.ids)
    tank_in_shard = tanks.isin(fleet.homes.ids)
    session_in_shard = ev_ids.isin(fleet.devices.ids)[ev_of_session]
    part = replace(
        whole,
        home_ids=(*homes[home_in_shard], ""),
        homes=whole.homes.only(home_in_shard),
        tank_home_ids=tuple(tanks[tank_in_shard]),
        hot_water=whole.hot_water.only(tank_in_shard),
        sessions=whole.sessions.only(session_in_shard),
    )
    return _ShardOutlook(part)
