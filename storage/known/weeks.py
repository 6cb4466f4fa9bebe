"""Weeks of every home's readings. Where they are many they lie on disk, and are read some homes at a time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from storage.inputs.store import Partition
from storage.known.meters import QUANTITIES, Meters
from storage.known.view import Known

HOMES_IN_BLOCK, DAYS_AT_ONCE = 256, 2


@dataclass(frozen=True, eq=False)
class StoredFrame:
    """Like a frame with a column a home, of which only some columns can be asked for."""

    index: pd.DatetimeIndex
    columns: pd.Index
    _blocks: Any
    """[block and then step, home in the block], or None if no file has the quantity."""

    def __getitem__(self, homes: Any) -> pd.DataFrame:
        steps, (block, place) = len(self.index), np.divmod(self.columns.get_indexer(homes), HOMES_IN_BLOCK)
        values = np.full((len(block), steps), np.nan, np.float32)
        for number in np.unique(block) if self._blocks is not None else ():
            values[block == number] = self._blocks[number * steps : (number + 1) * steps].T[place[block == number]]
        return pd.DataFrame(values.T, self.index, homes, copy=False)


def by_home(known: Known) -> dict[str, Any]:
    """A frame or a `StoredFrame` of each quantity."""
    meters = known._meters
    if not meters.is_large:
        return {name: getattr(known, name) for name in QUANTITIES}
    stored = dict(zip(QUANTITIES, _transposed(meters), strict=False))
    return {name: StoredFrame(known.starts, meters.home_ids, stored.get(name)) for name in QUANTITIES}


def _transposed(meters: Meters) -> list[Any]:
    """Files hold a day of all homes, and a forecast wants all days of a home."""
    steps, firsts = len(meters.window.starts), range(0, len(meters.home_ids), HOMES_IN_BLOCK)
    shape, unread = (len(firsts) * steps, HOMES_IN_BLOCK), np.ones(steps, bool)
    arrays = [meters.workspace.lake.room(shape, np.float32) for _ in range(meters.width)]

    def put(rows: np.ndarray, day: np.ndarray) -> None:
        for number, first in enumerate(firsts):
            part, block = (
                day[..., first : first + HOMES_IN_BLOCK],
                np.full((len(arrays), len(rows), shape[1]), np.nan, "f"),
            )
            block[: len(part), :, : part.shape[2]] = part
            for array, values in zip(arrays, block, strict=True):
                array[number * steps + rows] = values

    def read(partition: Partition) -> None:
        here, there = meters.window.overlap(partition)
        put(np.arange(steps)[here], meters.day(partition)[:, there])
        unread[here] = False

    for partition in meters.partitions[:1]:  # It goes alone, since it builds the lookups that the others share.
        read(partition)
    with ThreadPoolExecutor(DAYS_AT_ONCE) as pool:
        list(pool.map(read, meters.partitions[1:]))
    put(np.flatnonzero(unread), np.zeros((0, unread.sum(), len(meters.home_ids))))
    return arrays
