"""Meter readings with a column per home. They are read one block of homes at a time, so need not fit in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from forecasting.arrays import Ints

HOMES_PER_BLOCK = 256


class HomeReadings(Protocol):
    """A data frame of steps × homes, or any object that returns one when indexed with some of its columns."""

    @property
    def index(self) -> Any: ...

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, homes: Any, /) -> Any: ...


@dataclass(frozen=True)
class LazyReadings:
    """`HomeReadings` that are computed on each access, for the requested homes only."""

    index: pd.Index
    columns: pd.Index
    compute: Callable[[pd.Index], pd.DataFrame]

    def __getitem__(self, homes: pd.Index) -> pd.DataFrame:
        return self.compute(homes)


@dataclass(frozen=True)
class ReadingCounts:
    """How many readings are present."""

    by_home: pd.Series
    on_last_day: pd.Series
    """By home, in the last `steps_per_day` steps."""
    by_step: Ints
    """[step]: how many homes have a reading."""

    @classmethod
    def of(cls, readings: HomeReadings, steps_per_day: int) -> "ReadingCounts":
        by_home = []
        on_last_day = []
        by_step = np.zeros(len(readings.index), int)
        for homes in in_blocks(readings.columns):
            known = ~np.isnan(read_block(readings, homes).to_numpy())
            by_home.append(known.sum(axis=0))
            on_last_day.append(known[-steps_per_day:].sum(axis=0))
            by_step += known.sum(axis=1)
        return cls(
            by_home=pd.Series(np.concatenate(by_home), readings.columns),
            on_last_day=pd.Series(np.concatenate(on_last_day), readings.columns),
            by_step=by_step,
        )


def block_slices(count: int) -> list[slice]:
    """Split `count` homes into blocks. No homes give one empty block, so that results can always be concatenated."""
    return [slice(first, first + HOMES_PER_BLOCK) for first in range(0, max(count, 1), HOMES_PER_BLOCK)]


def in_blocks(homes: pd.Index) -> Iterator[pd.Index]:
    if len(homes) <= HOMES_PER_BLOCK:
        return iter([homes])
    return (homes[block] for block in block_slices(len(homes)))


def read_block(readings: HomeReadings, homes: pd.Index) -> pd.DataFrame:
    """Return `readings[homes]`. A small portfolio is a single block, whose columns need not be looked up."""
    if isinstance(readings, pd.DataFrame) and len(homes) == len(readings.columns) and homes.equals(readings.columns):
        return readings
    return readings[homes]


def select_homes(readings: HomeReadings, homes: pd.Index) -> pd.DataFrame:
    """Return the readings of `homes`, with NaN for a home that has no column."""
    if isinstance(readings, pd.DataFrame):
        return readings.reindex(columns=homes)
    present = homes[readings.columns.get_indexer(homes) >= 0]
    return readings[present].reindex(columns=homes)


def has_any_reading(readings: HomeReadings) -> bool:
    return any(not np.isnan(read_block(readings, homes).to_numpy(float)).all() for homes in in_blocks(readings.columns))
