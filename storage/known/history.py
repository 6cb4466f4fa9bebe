"""Weeks of readings for every home, for forecasts by home.

The lake's files hold one day of all homes, while a forecast needs all days of a few homes. So a large history is
transposed into scratch arrays on disk, in blocks of homes that can each be read in one piece.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from storage.inputs.store import Partition
from storage.known.meters import QUANTITIES, MeterReader
from storage.known.view import Known

HOMES_IN_BLOCK = 256
# Each day in progress holds the readings of all homes, so this bounds the memory.
DAYS_AT_ONCE = 2


@dataclass(frozen=True, eq=False)
class StoredFrame:
    """Stands in for a frame with a column for each home. It supports only `frame[homes]`, which reads from disk."""

    index: pd.DatetimeIndex
    columns: pd.Index
    _blocks: Any
    """[block × step, home within the block], or None if no file has the quantity."""

    def __getitem__(self, homes: Any) -> pd.DataFrame:
        step_count = len(self.index)
        block_of_home, place_in_block = np.divmod(self.columns.get_indexer(homes), HOMES_IN_BLOCK)
        values = np.full((len(block_of_home), step_count), np.nan, np.float32)
        if self._blocks is not None:
            for number in np.unique(block_of_home):
                block = self._blocks[number * step_count : (number + 1) * step_count]
                in_block = block_of_home == number
                values[in_block] = block.T[place_in_block[in_block]]
        return pd.DataFrame(values.T, self.index, homes, copy=False)


def readings_by_home(known: Known, parallel_map: Callable[..., Iterable[Any]] = map) -> dict[str, Any]:
    """Return each quantity as a frame with a column for each home, or as a `StoredFrame` if the view is large.

    `parallel_map` reads several days at once. Its workers must be threads.
    """
    meters = known._meters
    if not meters.is_large:
        return {name: getattr(known, name) for name in QUANTITIES}
    blocks = dict(zip(QUANTITIES, _transpose_to_disk(meters, parallel_map), strict=False))
    return {name: StoredFrame(known.starts, meters.home_ids, blocks.get(name)) for name in QUANTITIES}


def _transpose_to_disk(meters: MeterReader, parallel_map: Callable[..., Iterable[Any]]) -> list[Any]:
    """Return an array [block × step, home within the block] for each quantity that the files have."""
    step_count = len(meters.window.starts)
    home_count = len(meters.home_ids)
    block_starts = range(0, home_count, HOMES_IN_BLOCK)
    shape = (len(block_starts) * step_count, HOMES_IN_BLOCK)
    arrays = [meters.workspace.lake.room(shape, np.float32) for _ in range(meters.quantity_count)]
    is_unwritten = np.ones(step_count, bool)

    def write(steps: np.ndarray, readings: np.ndarray) -> None:
        """Write [quantity, step, home], padded with NaN to all quantities and to whole blocks."""
        for number, first_home in enumerate(block_starts):
            part = readings[..., first_home : first_home + HOMES_IN_BLOCK]
            block = np.full((len(arrays), len(steps), HOMES_IN_BLOCK), np.nan, np.float32)
            block[: len(part), :, : part.shape[2]] = part
            for array, values in zip(arrays, block, strict=True):
                array[number * step_count + steps] = values

    def copy_days(partitions: list[Partition]) -> None:
        for partition in partitions:
            in_window, in_partition = meters.window.overlap(partition)
            write(np.arange(step_count)[in_window], meters.day(partition)[:, in_partition])
            is_unwritten[in_window] = False

    copy_days(meters.partitions[:1])  # The first goes alone, since it builds the lookups that the others share.
    others = meters.partitions[1:]
    list(parallel_map(copy_days, [others[worker::DAYS_AT_ONCE] for worker in range(DAYS_AT_ONCE)]))

    steps_without_file = np.flatnonzero(is_unwritten)
    write(steps_without_file, np.zeros((0, len(steps_without_file), home_count)))
    return arrays
