"""Narrows a forecast to one shard's homes.

The result gives exactly those homes' part of the portfolio's scenarios, and is small enough to send to a worker.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from forecasting.outlook import Outlook as Forecasts
from forecasting.scenarios.types import Scenarios
from optimization.arrays import Flags, Ints, Names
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
        return partial(_narrow, outlook, _Lookups.of(outlook))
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


@dataclass(frozen=True)
class _Lookups:
    """The ids in a forecast, indexed once for all shards."""

    homes: pd.Index
    tank_homes: pd.Index
    evs: pd.Index
    ev_of_session: Ints

    @classmethod
    def of(cls, whole: Forecasts) -> "_Lookups":
        ev_ids, ev_of_session = whole.sessions.evs()
        return cls(
            homes=pd.Index(whole.home_ids, dtype=object),
            tank_homes=pd.Index(whole.tank_home_ids, dtype=object),
            evs=pd.Index(ev_ids, dtype=object),
            ev_of_session=ev_of_session,
        )


def _is_among(index: pd.Index, ids: Names) -> Flags:
    """Return `index.isin(ids)`, by looking up only the few `ids`."""
    rows = index.get_indexer(pd.Index(ids, dtype=object))
    mask = np.zeros(len(index), bool)
    mask[rows[rows >= 0]] = True
    return mask


def _narrow(whole: Forecasts, lookups: _Lookups, fleet: Fleet) -> _ShardOutlook:
    home_in_shard = _is_among(lookups.homes, fleet.homes.ids)
    tank_in_shard = _is_among(lookups.tank_homes, fleet.homes.ids)
    session_in_shard = _is_among(lookups.evs, fleet.devices.ids)[lookups.ev_of_session]
    part = replace(
        whole,
        home_ids=(*lookups.homes[home_in_shard], ""),
        homes=whole.homes.only(home_in_shard),
        tank_home_ids=tuple(lookups.tank_homes[tank_in_shard]),
        hot_water=whole.hot_water.only(tank_in_shard),
        sessions=whole.sessions.only(session_in_shard),
    )
    return _ShardOutlook(part)
