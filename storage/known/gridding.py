"""Puts rows of any length on the site's grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import grid
from storage.inputs.instants import MINUTE, instant
from storage.inputs.kinds import METERING
from storage.inputs.store import Partition, Rows, Store
from storage.settings.site import Site

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Window:
    """The steps of a view, and the time at which it is cut."""

    starts: pd.DatetimeIndex
    first: int
    step: int
    as_of: int

    @classmethod
    def of(cls, site: Site, as_of: pd.Timestamp | None, first: pd.Timestamp, end: pd.Timestamp) -> "Window":
        step = site.step_minutes * MINUTE
        return cls(grid(site, first, end), -(-instant(first) // step) * step, step, instant(as_of))

    @cached_property
    def end(self) -> int:
        return self.first + len(self.starts) * self.step

    def overlap(self, partition: Partition) -> tuple[slice, slice]:
        """The steps that the window and a partition share, as positions in the one and in the other."""
        first, end = max(self.first, partition.first), min(self.end, partition.end)
        return (
            slice((first - self.first) // self.step, (end - self.first) // self.step),
            slice((first - partition.first) // self.step, (end - partition.first) // self.step),
        )


def by_pieces(store: Store, partition: Partition, as_of: int, ids: pd.Index) -> Iterator[tuple[NDArray, Rows]]:
    """The positions of some of the `ids` at a time, and their known rows."""
    for rows in store.pieces(partition):
        if len(positions := (found := ids.get_indexer(rows.ids))[found >= 0]):
            yield positions, rows.known_by(as_of)


def on_grid(rows: Rows, partition: Partition, step: int, ids: pd.Index, energy: bool | NDArray) -> dict[str, Floats]:
    """Each value as an array of the partition's steps by `ids`. Where rows overlap the later wins, unless it is empty.

    Rows are laid on the coarsest grid that all of them fit, so revisions may differ in step. Energy is spread and
    summed, anything else repeated and averaged; `energy` may differ by id. A step with a part missing is NaN.
    """
    columns = ids.get_indexer(rows.ids)[rows.id_codes]
    wanted = (columns >= 0) & (rows.end > partition.first) & (rows.start < partition.end)
    if not wanted.all():
        rows, columns = rows.take(wanted), columns[wanted]
    cell = int(np.gcd.reduce(np.r_[step, pd.unique(rows.start), pd.unique(rows.end)]))
    cells, per_step = (partition.end - partition.first) // cell, step // cell
    position, length = (rows.start - partition.first) // cell, (rows.end - rows.start) // cell
    row: slice | NDArray = slice(None)
    parts: int | NDArray = 1
    if (length != 1).any():
        low, high = position.clip(min=0), (position + length).clip(max=cells)
        row = np.repeat(np.arange(len(low)), high - low)
        position = np.arange(len(row)) + (high - np.cumsum(high - low))[row]
        parts = np.where(np.broadcast_to(energy, len(ids))[columns], length, 1)
    target = position * len(ids) + columns[row]

    gridded = {}
    for name, column in rows.values.items():
        is_label = name == METERING
        values = column[row] if is_label or isinstance(parts, int) else (column / parts)[row]
        fine, given = np.full(cells * len(ids), np.nan), ~np.isnan(values)
        if given.all():
            fine[target] = values
        else:
            fine[target[given]] = values[given]
        steps = fine.reshape(cells // per_step, per_step, len(ids))
        gridded[name] = steps[:, 0] if per_step == 1 or is_label else steps.sum(axis=1) / np.where(energy, 1, per_step)
    return gridded
