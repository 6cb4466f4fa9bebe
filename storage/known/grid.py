"""Puts input rows of any length on the site's time grid."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.calendar import grid
from storage.input_kinds import METERING
from storage.inputs.availability import gate_closures
from storage.inputs.instants import MINUTE, instant
from storage.inputs.store import BULK_CACHE, InputRows, InputStore, Partition
from storage.settings.site import SiteSettings
from storage.tables import expand_ranges

Floats = NDArray[np.float64]

_FORECAST_KINDS = ("weather", "regressors", "forecasts")


@dataclass(frozen=True, eq=False)
class Window:
    """The steps to read, and the time up to which inputs count as known. The integers are in microseconds."""

    starts: pd.DatetimeIndex
    first: int
    """The start of the first step, since 1970 UTC."""
    step: int
    """The length of a step."""
    as_of: int
    """Rows that became available after this instant are not seen."""

    @classmethod
    def of(cls, site: SiteSettings, as_of: pd.Timestamp | None, first: pd.Timestamp, end: pd.Timestamp) -> "Window":
        """Return the window of the steps that start in [first, end)."""
        step = site.step_minutes * MINUTE
        first_start = -(-instant(first) // step) * step  # Rounded up to a whole step.
        return cls(grid(site, first, end), first_start, step, instant(as_of))

    @classmethod
    def of_steps(cls, site: SiteSettings, as_of: pd.Timestamp | None, starts: pd.DatetimeIndex) -> "Window":
        """Return the window of consecutive steps."""
        return cls.of(site, as_of, starts[0], starts[-1] + pd.Timedelta(minutes=site.step_minutes))

    @cached_property
    def end(self) -> int:
        return self.first + len(self.starts) * self.step

    def overlap(self, partition: Partition) -> tuple[slice, slice]:
        """Return the steps shared with a partition, as positions in the window and as positions in the partition."""
        first = max(self.first, partition.first)
        end = min(self.end, partition.end)
        in_window = slice((first - self.first) // self.step, (end - self.first) // self.step)
        in_partition = slice((first - partition.first) // self.step, (end - partition.first) // self.step)
        return in_window, in_partition


def known_pieces(
    store: InputStore, partition: Partition, as_of: int, ids: pd.Index
) -> Iterator[tuple[NDArray, InputRows]]:
    """Yield, for each piece that has any of `ids`, their positions in `ids` and the piece's rows known by `as_of`.

    A piece is the part of a partition that is read at once: the rows of a bounded number of homes or devices.
    """
    for rows in store.pieces(partition, ids):
        positions = ids.get_indexer(rows.ids)
        positions = positions[positions >= 0]
        if len(positions):
            yield positions, rows.known_by(as_of)


def on_grid(
    rows: InputRows, partition: Partition, step: int, ids: pd.Index, energy: bool | NDArray
) -> dict[str, Floats]:
    """Return each value column as an array [step of the partition, id].

    The rows are first laid on the coarsest grid of cells that fits all of them and the step, so revisions may differ
    in length. Where rows overlap the later one wins, unless its value is empty. Energy is spread over a row's cells
    and summed over a step's; anything else is repeated and averaged. `energy` may be an array with a flag for each id.
    A step is NaN if any of its cells is.
    """
    id_of_row = ids.get_indexer(rows.ids)[rows.id_codes]
    wanted = (id_of_row >= 0) & (rows.end > partition.first) & (rows.start < partition.end)
    if not wanted.all():
        rows = rows.take(wanted)
        id_of_row = id_of_row[wanted]

    cell_length = int(np.gcd.reduce(np.r_[step, pd.unique(rows.start), pd.unique(rows.end)]))
    cell_count = (partition.end - partition.first) // cell_length
    cells_per_step = step // cell_length
    cell = (rows.start - partition.first) // cell_length
    cells_per_row = (rows.end - rows.start) // cell_length

    # From here on there is one entry for each cell that a row covers. Usually each row is one cell, and none is copied.
    row: slice | NDArray = slice(None)
    divisor: NDArray | None = None
    if (cells_per_row != 1).any():
        row, cell = expand_ranges(cell.clip(min=0), (cell + cells_per_row).clip(max=cell_count))
        divisor = np.where(np.broadcast_to(energy, len(ids))[id_of_row], cells_per_row, 1)
    flat_position = cell * len(ids) + id_of_row[row]

    gridded = {}
    for name, column in rows.values.items():
        is_label = name == METERING  # A code, which is neither spread nor summed.
        values = column[row] if is_label or divisor is None else (column / divisor)[row]
        cells = np.full(cell_count * len(ids), np.nan)
        has_value = ~np.isnan(values)
        # NumPy assigns in order, so the last row for a cell wins.
        if has_value.all():
            cells[flat_position] = values
        else:
            cells[flat_position[has_value]] = values[has_value]
        by_step = cells.reshape(cell_count // cells_per_step, cells_per_step, len(ids))
        if cells_per_step == 1 or is_label:
            gridded[name] = by_step[:, 0]
        else:
            gridded[name] = by_step.sum(axis=1) / np.where(energy, 1, cells_per_step)
    return gridded


def read_series(
    store: InputStore, window: Window, newest: bool = False, ids: pd.Index | None = None
) -> dict[Hashable, Floats]:
    """Return the store's series that have a value in the window, each as [step].

    The store may hold prices, weather or any other kind of input but meter readings.

    A series is named by its column, or by its id in a kind that has ids. Of a forecast, the version known at gate
    closure is preferred, unless `newest`. Series of devices other than `ids` may be left out.
    """
    found: dict[Hashable, Floats] = defaultdict(lambda: np.full(len(window.starts), np.nan))
    for partition in store.partitions(window.first, window.end):
        if ids is not None and store.is_large(partition):
            gridded: dict[Hashable, Floats] = {}
            for _, rows in known_pieces(store, partition, window.as_of, ids):
                gridded |= _series_of_rows(store, rows, partition, window, newest)
        else:
            gridded = BULK_CACHE.get(
                ("series", store.version(partition, window.as_of), newest),
                partial(_partition_series, store, partition, window, newest),
                lambda gridded: sum(values.nbytes + 200 for values in gridded.values()),
            )
        in_window, in_partition = window.overlap(partition)
        for name, values in gridded.items():
            found[name][in_window] = values[in_partition]
    return {name: found[name] for name in sorted(found, key=str) if not np.isnan(found[name]).all()}


def _partition_series(store: InputStore, partition: Partition, window: Window, newest: bool) -> dict[Hashable, Floats]:
    return _series_of_rows(store, store.rows(partition).known_by(window.as_of), partition, window, newest)


def _series_of_rows(
    store: InputStore, rows: InputRows, partition: Partition, window: Window, newest: bool
) -> dict[Hashable, Floats]:
    kind = store.kind
    if kind.name in _FORECAST_KINDS and not newest:
        # A model must be trained on what it will be given, so rows known at gate closure go last, and win.
        known_at_gate = rows.available <= gate_closures(store.workspace.settings, rows.start)
        rows = rows.take(np.argsort(known_at_gate, kind="stable"))
    energy: bool | NDArray = kind.name == "device_energy"
    if kind.name == "forecasts":
        energy = np.array([series.endswith("_kwh") for series, _quantile in rows.ids])
    gridded = on_grid(rows, partition, window.step, rows.ids, energy)
    if kind.ids:
        return dict(zip(rows.ids, gridded[kind.values[0]].T, strict=True))
    return {name: values[:, 0] for name, values in gridded.items()}
