"""Weeks of readings for every home, for forecasts by home.

The lake's files hold one day of all homes, while a forecast needs all days of a few homes. So a large history is
transposed into scratch arrays on disk, in blocks of homes that can each be read in one piece.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from storage.inputs.store import Partition
from storage.known.meters import QUANTITIES, DaySummary, MeterReader
from storage.known.view import Known
from storage.lake.damage import noticing

HOMES_IN_BLOCK = 256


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
        values = np.empty((step_count, len(block_of_home)), np.float32)
        if self._blocks is None:
            values[:] = np.nan
            return pd.DataFrame(values, self.index, homes, copy=False)
        # The first two cases are the usual ones, and are much faster: a whole block, and homes in the stored order.
        for number in np.unique(block_of_home):
            block = self._blocks[number * step_count : (number + 1) * step_count]
            columns = np.flatnonzero(block_of_home == number)
            places = place_in_block[columns]
            if np.array_equal(places, np.arange(HOMES_IN_BLOCK)) and len(columns) == len(block_of_home):
                values = block
            elif columns[-1] - columns[0] == len(columns) - 1:
                values[:, columns[0] : columns[-1] + 1] = block.take(places, axis=1)
            else:
                values[:, columns] = block[:, places]
        return pd.DataFrame(values, self.index, homes, copy=False)


class _DayInBlocks(NamedTuple):
    """The readings of one partition that lie in the window."""

    blocks: np.ndarray
    """[quantity, block, step, home within the block]"""
    summary: DaySummary
    window_digest: bytes | None
    met_damage: bool


def readings_by_home(known: Known, parallel_map: Callable[..., Iterable[Any]] = map) -> dict[str, Any]:
    """Return each quantity as a frame with a column for each home, or as a `StoredFrame` if the view is large.

    `parallel_map` reads several days at once. It may send that work to other machines that share the lake.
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
    block_count = math.ceil(home_count / HOMES_IN_BLOCK)
    shape = (block_count * step_count, HOMES_IN_BLOCK)
    arrays = [meters.workspace.lake.room(shape, np.float32) for _ in range(meters.quantity_count)]
    is_unwritten = np.ones(step_count, bool)

    def write(steps: np.ndarray, blocks: np.ndarray) -> None:
        rows = (step_count * np.arange(block_count)[:, None] + steps).ravel()
        for quantity, array in enumerate(arrays):
            array[rows] = blocks[quantity].reshape(-1, HOMES_IN_BLOCK) if quantity < len(blocks) else np.nan

    days = parallel_map(partial(_read_in_blocks, meters), meters.partitions)
    for partition, day in zip(meters.partitions, days, strict=True):
        # Only a read in this process notes the damage for the user.
        blocks, summary, window_digest, _ = _read_in_blocks(meters, partition) if day.met_damage else day
        in_window, _ = meters.window.overlap(partition)
        write(np.arange(step_count)[in_window], blocks)
        meters.remember(partition, summary, window_digest)
        is_unwritten[in_window] = False

    for step in np.flatnonzero(is_unwritten):  # These have no file.
        write(np.array([step]), np.zeros(0))
    return arrays


def _read_in_blocks(meters: MeterReader, partition: Partition) -> _DayInBlocks:
    with noticing() as damaged:
        values, summary, window_digest = meters.read_once(partition)
    _, in_partition = meters.window.overlap(partition)
    values = values[:, in_partition]
    quantities, steps, homes = values.shape
    block_starts = range(0, homes, HOMES_IN_BLOCK)
    blocks = np.full((quantities, len(block_starts), steps, HOMES_IN_BLOCK), np.nan, np.float32)
    for number, first_home in enumerate(block_starts):
        part = values[..., first_home : first_home + HOMES_IN_BLOCK]
        blocks[:, number, :, : part.shape[2]] = part
    return _DayInBlocks(blocks, summary, window_digest, met_damage=bool(damaged))
