"""Weeks of readings for every home, for forecasts by home.

The lake's files hold one day of all homes, while a forecast needs all days of a few homes. So a large history is
transposed into scratch arrays on disk, in blocks of homes that can each be read in one piece.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from storage.inputs.store import Partition
from storage.known.batches import HOMES_IN_BLOCK, ParallelMap
from storage.known.meters import QUANTITIES, DayDigests, MeterReader
from storage.known.view import Known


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


def readings_by_home(known: Known, parallel_map: ParallelMap = map) -> dict[str, Any]:
    """Return each quantity as a frame with a column for each home, or as a `StoredFrame` if the view is large.

    `parallel_map` reads several days at once. It may send that work to other machines that share the lake.
    """
    meters = known._meters
    if not meters.is_large:
        return {name: getattr(known, name) for name in QUANTITIES}
    blocks = dict(zip(QUANTITIES, _transpose_to_disk(meters, parallel_map), strict=False))
    return {name: StoredFrame(known.starts, meters.home_ids, blocks.get(name)) for name in QUANTITIES}


def portfolio_totals(known: Known, parallel_map: ParallelMap = map) -> pd.DataFrame:
    """Return `known.totals`. A portfolio of several batches has its days read through `parallel_map`."""
    meters = known._meters
    if len(meters.batches) > 1:
        unread = [partition for partition in meters.partitions if not meters.has_summary(partition)]
        digests = iter(parallel_map(_read_digests, _days_of_batches(meters, unread)))
        for partition in unread:
            meters.remember(partition, [next(digests) for _ in meters.batches.rows])
    return known.totals


def _transpose_to_disk(meters: MeterReader, parallel_map: ParallelMap) -> list[Any]:
    """Return an array [block × step, home within the block] for each quantity that the files have."""
    step_count = len(meters.window.starts)
    shape = (math.ceil(len(meters.home_ids) / HOMES_IN_BLOCK) * step_count, HOMES_IN_BLOCK)
    arrays = [meters.workspace.lake.room(shape, np.float32) for _ in range(meters.quantity_count)]
    is_unwritten = np.ones(step_count, bool)

    def write(homes: slice, steps: np.ndarray, blocks: np.ndarray) -> None:
        numbers = np.arange(homes.start // HOMES_IN_BLOCK, math.ceil(homes.stop / HOMES_IN_BLOCK))
        rows = (step_count * numbers[:, None] + steps).ravel()
        for quantity, array in enumerate(arrays):
            array[rows] = blocks[quantity].reshape(-1, HOMES_IN_BLOCK) if quantity < len(blocks) else np.nan

    days = iter(parallel_map(_read_in_blocks, _days_of_batches(meters, meters.partitions)))
    for partition in meters.partitions:
        in_window, _ = meters.window.overlap(partition)
        digests = []
        for homes in meters.batches.rows:
            blocks, of_batch = next(days)
            write(homes, np.arange(step_count)[in_window], blocks)
            digests.append(of_batch)
        meters.remember(partition, digests)
        is_unwritten[in_window] = False

    for step in np.flatnonzero(is_unwritten):  # These have no file.
        write(slice(0, len(meters.home_ids)), np.array([step]), np.zeros(0))
    return arrays


def _days_of_batches(meters: MeterReader, partitions: Sequence[Partition]) -> Iterator[tuple[MeterReader, Partition]]:
    return ((batch, partition) for partition in partitions for batch in meters.in_batches())


def _read_digests(day: tuple[MeterReader, Partition]) -> DayDigests:
    meters, partition = day
    _, digests = meters.read_once(partition)
    return digests


def _read_in_blocks(day: tuple[MeterReader, Partition]) -> tuple[np.ndarray, DayDigests]:
    """Return a batch's readings of a partition within the window, as [quantity, block, step, home within the block]."""
    meters, partition = day
    values, digests = meters.read_once(partition)
    _, in_partition = meters.window.overlap(partition)
    values = values[:, in_partition]
    quantities, steps, homes = values.shape
    block_starts = range(0, homes, HOMES_IN_BLOCK)
    blocks = np.full((quantities, len(block_starts), steps, HOMES_IN_BLOCK), np.nan, np.float32)
    for number, first_home in enumerate(block_starts):
        part = values[..., first_home : first_home + HOMES_IN_BLOCK]
        blocks[:, number, :, : part.shape[2]] = part
    return blocks, digests
