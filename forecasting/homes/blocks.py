"""Readings by home are only ever asked for some homes at a time, so they need not all be in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from forecasting.arrays import Ints

HOMES_AT_ONCE = 256


class ByHome(Protocol):
    """A frame with a column a home, or anything else that gives one for a list of its columns."""

    @property
    def index(self) -> Any: ...

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, homes: Any, /) -> Any: ...


@dataclass(frozen=True)
class Derived:
    """Made anew whenever some of it is asked for."""

    index: pd.Index
    columns: pd.Index
    make: Callable[[pd.Index], pd.DataFrame]

    def __getitem__(self, homes: pd.Index) -> pd.DataFrame:
        return self.make(homes)


@dataclass(frozen=True)
class Counts:
    """Of the readings that are there."""

    by_home: pd.Series
    on_last_day: pd.Series
    by_step: Ints

    @classmethod
    def of(cls, readings: ByHome, day_steps: int) -> "Counts":
        by_home, by_step = [], np.zeros(len(readings.index), int)
        for homes in in_blocks(readings.columns):
            known = ~np.isnan(readings[homes].to_numpy())
            by_home.append([known.sum(axis=0), known[-day_steps:].sum(axis=0)])
            by_step += known.sum(axis=1)
        whole, last = (pd.Series(each, readings.columns) for each in np.hstack(by_home))
        return cls(whole, last, by_step)


def slices(count: int) -> list[slice]:
    """At least one."""
    return [slice(first, first + HOMES_AT_ONCE) for first in range(0, max(count, 1), HOMES_AT_ONCE)]


def in_blocks(homes: pd.Index) -> Iterator[pd.Index]:
    return (homes[some] for some in slices(len(homes)))


def of_homes(readings: ByHome, homes: pd.Index) -> pd.DataFrame:
    """With gaps for a home that it lacks."""
    if isinstance(readings, pd.DataFrame):
        return readings.reindex(columns=homes)
    return readings[homes[readings.columns.get_indexer(homes) >= 0]].reindex(columns=homes)


def has_any(readings: ByHome) -> bool:
    return any(readings[homes].notna().any(axis=None) for homes in in_blocks(readings.columns))
