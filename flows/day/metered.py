"""Reads a day's meter readings and device records as arrays with a row for each home or device of a fleet.

A large portfolio is read in batches of homes, on the cluster if there is one, and its arrays are on disk.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.arrays import ParallelMap
from forecasting.names import LOAD, PV
from optimization.arrays import Flags, Floats, Names, row_blocks, rows_in
from optimization.fleet import Fleet
from storage import calendar
from storage.device_kinds import IN_LOAD
from storage.known import Readings, known_at
from storage.known.batches import Batches
from storage.known.filling import connection_kwh, readings_in_batches
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class MeteredDay:
    """A fleet's readings, with the gaps filled and the draws that have no meter estimated."""

    kwh: Mapping[str, Floats]
    """[home, one scenario, step] for load, PV and each draw that the fleet serves."""
    filled: int
    arrived: bool
    reconstructed_homes: int
    """These three are as in `Readings`."""
    estimated_homes: Mapping[str, int]
    """For each draw that was estimated, in how many homes."""


class _MeteredBatch(NamedTuple):
    frames: dict[str, pd.DataFrame]
    filled: int
    arrived: bool
    reconstructed_homes: int
    estimated_homes: dict[str, int]


def read_metered(
    workspace: OpenedWorkspace,
    fleet: Fleet,
    starts: pd.DatetimeIndex,
    as_of: pd.Timestamp | None,
    parallel_map: ParallelMap = map,
) -> MeteredDay:
    """Read the homes' load, PV and draws in some steps, as they are known at `as_of`."""
    batches = Batches.of(workspace, fleet.homes.ids)
    columns = meter_columns(fleet)
    arrays = {column: _RowsById(batches, fleet.homes.ids, (1, len(starts)), otherwise=0.0) for column in columns}
    filled = 0
    arrived = False
    reconstructed_homes = 0
    estimated_homes: Counter[str] = Counter()
    for _, batch in readings_in_batches(partial(_meter_batch, columns, as_of), batches, starts, as_of, parallel_map):
        for column, frame in batch.frames.items():
            arrays[column].add(frame)
        filled += batch.filled
        arrived |= batch.arrived
        reconstructed_homes += batch.reconstructed_homes
        estimated_homes.update(batch.estimated_homes)
    kwh = {column: rows.array() for column, rows in arrays.items()}
    return MeteredDay(kwh, filled, arrived, reconstructed_homes, dict(estimated_homes))


def kwh_by_home(fleet: Fleet, metered: Readings) -> dict[str, Floats]:
    """Return readings that are in memory in the form of `MeteredDay.kwh`."""
    shape = (1, len(metered.load_kwh))
    return {column: _as_rows(getattr(metered, column), fleet.homes.ids, shape, 0.0) for column in meter_columns(fleet)}


def estimate_unmetered_draws(
    workspace: OpenedWorkspace, metered: Readings, as_of: pd.Timestamp | None
) -> tuple[Readings, dict[str, int]]:
    """Split an estimate of each draw that has no meter, such as electric heating, off its home's load.

    Return the new readings, and the number of homes for each kind of draw that was estimated.
    """
    estimated_homes = {}
    for column in IN_LOAD:
        if set(workspace.portfolio.homes_drawing(column)) <= set(metered.metered[column]):
            continue
        # Imported here because it brings in the forecasts, which are slow to import.
        from flows.inputs.readings import split_unmetered_draw

        day = calendar.local_day(workspace.settings.site, metered.load_kwh.index[0])
        load, draw, homes = split_unmetered_draw(workspace, column, day, as_of, metered.load_kwh, metered.draws[column])
        metered = replace(metered, load_kwh=load, draws={**metered.draws, column: draw})
        if homes:
            estimated_homes[column] = len(homes)
    return metered, estimated_homes


def recorded_energy(
    workspace: OpenedWorkspace,
    fleet: Fleet,
    starts: pd.DatetimeIndex,
    as_of: pd.Timestamp | None,
    parallel_map: ParallelMap = map,
) -> Floats | None:
    """Return [device, step]: the energy that each device reported, and NaN where it reported none.

    It is None if no device reported any.
    """
    read = partial(_device_energy, starts, as_of)
    return _records(Batches.of(workspace, fleet.homes.ids), fleet.devices.ids, len(starts), read, parallel_map)


def connection_flows(
    workspace: OpenedWorkspace,
    fleet: Fleet,
    starts: pd.DatetimeIndex,
    as_of: pd.Timestamp | None,
    parallel_map: ParallelMap = map,
) -> Floats | None:
    """Return [home, step]: what each meter at a connection read, and NaN where load and PV are metered instead.

    It is None if that is so everywhere.
    """
    read = partial(_connection_flows, starts, as_of)
    return _records(Batches.of(workspace, fleet.homes.ids), fleet.homes.ids, len(starts), read, parallel_map)


def meter_columns(fleet: Fleet) -> tuple[str, ...]:
    """Return the names of load, PV and each draw that the fleet serves."""
    return LOAD, PV, *sorted({*fleet.devices.draw} - {""})


def _meter_batch(
    columns: Iterable[str], as_of: pd.Timestamp | None, batch: OpenedWorkspace, metered: Readings
) -> _MeteredBatch:
    metered, estimated_homes = estimate_unmetered_draws(batch, metered, as_of)
    frames = {column: getattr(metered, column) for column in columns}
    return _MeteredBatch(frames, metered.filled, metered.arrived, metered.reconstructed_homes, estimated_homes)


def _device_energy(starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, batch: OpenedWorkspace) -> pd.DataFrame:
    step = pd.Timedelta(minutes=batch.settings.site.step_minutes)
    return known_at(batch, as_of, starts[0], starts[-1] + step).device_energy


def _connection_flows(starts: pd.DatetimeIndex, as_of: pd.Timestamp | None, batch: OpenedWorkspace) -> pd.DataFrame:
    return connection_kwh(batch, starts, as_of, batch.portfolio.homes.home_id).dropna(axis=1, how="all")


def _records(
    batches: Batches, ids: Names, steps: int, read: Callable[[OpenedWorkspace], pd.DataFrame], parallel_map: ParallelMap
) -> Floats | None:
    """Read each batch's frame, which has a column for each id with a record, and join them. None if no id has one."""
    rows = _RowsById(batches, ids, (steps,), otherwise=np.nan)
    run_each = batches.choose_map(parallel_map)
    for frame in run_each(read, batches):
        if frame.size:
            rows.add(frame)
    return rows.array() if rows.is_written.any() else None


class _RowsById:
    """Joins the batches' frames [step, id] into an array with a row of this `shape` for each of the `ids`."""

    def __init__(self, batches: Batches, ids: Names, shape: tuple[int, ...], otherwise: float) -> None:
        self._batches = batches
        self._ids = ids
        self._shape = shape
        self._otherwise = otherwise
        self._array: Floats | None = None
        self.is_written: Flags = np.zeros(len(ids), bool)

    def add(self, frame: pd.DataFrame) -> None:
        rows = rows_in(self._ids, frame.columns.to_numpy(object))
        is_listed = rows >= 0
        self.is_written[rows[is_listed]] = True
        if len(self._batches) == 1:
            self._array = _as_rows(frame, self._ids, self._shape, self._otherwise)
            return
        if self._array is None:
            self._array = self._batches.workspace.lake.room((len(self._ids), *self._shape), float)
        self._array[rows[is_listed]] = frame.to_numpy(float).T[is_listed].reshape(-1, *self._shape)

    def array(self) -> Floats:
        """Return the array, once at least one frame has been added. An id in none of them gets `otherwise`."""
        assert self._array is not None
        if len(self._batches) > 1:
            unwritten = np.flatnonzero(~self.is_written)
            for block in row_blocks(len(unwritten)):
                self._array[unwritten[block]] = self._otherwise
        return self._array


def _as_rows(frame: pd.DataFrame, ids: Names, shape: tuple[int, ...], otherwise: float) -> Floats:
    if not np.array_equal(frame.columns.to_numpy(object), ids):
        frame = frame.reindex(columns=pd.Index(ids), fill_value=otherwise)
    return frame.to_numpy(float).T.reshape(len(ids), *shape)
