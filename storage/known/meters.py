"""Each home's load, PV and draws on the site's grid, built and cached a UTC day at a time."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.inputs.instants import DAY
from storage.inputs.kinds import ESTIMATED, IMPORT_AND_EXPORT, IMPORT_ONLY, KINDS, LOAD_AND_PV, METER_COLUMNS, METERING
from storage.inputs.store import BULK, SUMMARIES, Partition, Rows, Store
from storage.known.dispatched import Setpoints
from storage.known.gridding import Floats, Window, by_pieces, on_grid
from storage.portfolio import Portfolio
from storage.portfolio.kinds import DRAWS, IN_LOAD
from storage.workspace import Workspace

QUANTITIES = ("load_kwh", "pv_kwh", *DRAWS)
_COUNTS = tuple(name.replace("_kwh", "_homes") for name in QUANTITIES)
_SINGLE_PRECISION_FROM_CELLS = 5_000_000


@dataclass(frozen=True)
class _Summary:
    """Of one UTC day: by step, the sum of each quantity and then its count of homes; and a digest of the readings."""

    totals: Floats
    digest: bytes


@dataclass(frozen=True, eq=False)
class Meters:
    """The readings of a portfolio's homes in a window. Arrays are quantity by step by home.

    The last quantities are left out of an array if they are part of the load and no file has them.
    """

    workspace: Workspace
    portfolio: Portfolio
    window: Window

    @cached_property
    def home_ids(self) -> pd.Index:
        return pd.Index(self.portfolio.homes.home_id, name="home_id")

    @property
    def is_large(self) -> bool:
        return len(self.window.starts) * len(self.home_ids) > _SINGLE_PRECISION_FROM_CELLS

    @cached_property
    def width(self) -> int:
        """How many quantities the window's files have."""
        return max(map(self._width, self.partitions), default=self._width(None))

    def readings(self, exact: bool = False) -> NDArray:
        """In single precision if there are very many, unless `exact`."""
        shape = self.width, len(self.window.starts), len(self.home_ids)
        values = np.full(shape, np.nan, np.float32 if self.is_large and not exact else np.float64)
        for partition in self.partitions:
            (here, there), day = self.window.overlap(partition), self.day(partition)
            values[: len(day), here] = day[:, there]
        return values

    def read_lately(self, name: str, days: int) -> NDArray:
        """Which homes have a reading of a quantity in some UTC days before the window."""
        found = np.zeros(len(self.home_ids), bool)
        for partition in self._store.partitions(self.window.first - days * DAY, self.window.first):
            if name in self._store.columns(partition):
                found |= ~np.isnan(self.day(partition)[QUANTITIES.index(name)]).all(axis=0)
        return found

    def totals(self) -> pd.DataFrame:
        values = np.zeros((2 * len(QUANTITIES), len(self.window.starts)))
        for partition in self.partitions:
            here, there = self.window.overlap(partition)
            values[:, here] = self._summary(partition).totals[:, there]
        sums, counts = np.split(values, 2)
        columns = [*np.where(counts > 0, sums, np.nan), *counts.astype(int)]
        return pd.DataFrame(dict(zip(QUANTITIES + _COUNTS, columns, strict=True)), self.window.starts)

    def digests(self) -> Iterator[bytes]:
        """One for each day that has a reading in the window."""
        for partition in self.partitions:
            summary, (_, there) = self._summary(partition), self.window.overlap(partition)
            if summary.totals[len(QUANTITIES) :, there].any():
                whole = there.stop - there.start == summary.totals.shape[1]
                yield b"%d" % partition.first + (summary.digest if whole else digest(self.day(partition)[:, there]))

    def earlier_days(self) -> Iterator[tuple[Partition, Floats]]:
        """The days that begin before the window, newest first."""
        for partition in reversed(self._store.partitions(end=self.window.first)):
            yield partition, self.day(partition)

    def day(self, partition: Partition) -> Floats:
        key = self._key(partition)

        def build() -> Floats:
            values = self._build(partition)
            # A large day is soon forgotten, and its summary should not cost a second reading.
            SUMMARIES.get(key, lambda: _summarize(values), lambda summary: summary.totals.nbytes)
            return values

        return BULK.get(key, build, lambda values: values.nbytes)

    def registers(self, partition: Partition, prefer_connection: bool = False) -> dict[str, Floats]:
        """What the meters stated, by step and home. Only the later of load and import is kept.

        Of a row that states both it is the load, unless `prefer_connection`.
        """
        whole = np.full((len(METER_COLUMNS), *self._shape(partition)), np.nan)
        for homes, rows in self._pieces(partition):
            if prefer_connection and {"import_kwh", "export_kwh"} <= rows.values.keys():
                both_ways = ~np.isnan(rows.values["import_kwh"] + rows.values["export_kwh"])
                metering = np.where(both_ways, IMPORT_AND_EXPORT, rows.values[METERING])
                rows = replace(rows, values=rows.values | {METERING: metering})
            whole[:, :, homes] = list(self._stated(partition, homes, rows).values())
        return dict(zip(METER_COLUMNS, whole, strict=True))

    def estimated(self, partition: Partition) -> NDArray:
        """Where a reading that holds is one that its sender marked as not measured, by step and home."""
        marked = np.zeros(self._shape(partition), bool)
        for homes, rows in self._pieces(partition):
            if (flag := np.nan_to_num(rows.values.get(ESTIMATED, np.zeros(1)))).any():
                flags = {name: flag + 0 * rows.values[name] for name in METER_COLUMNS if name in rows.values}
                gridded = on_grid(replace(rows, values=flags), partition, self.window.step, self.home_ids[homes], True)
                marked[:, homes] = np.logical_or.reduce([values > 0 for values in gridded.values()])
        return marked

    def _shape(self, partition: Partition) -> tuple[int, int]:
        return (partition.end - partition.first) // self.window.step, len(self.home_ids)

    def _width(self, partition: Partition | None) -> int:
        stored = self._store.columns(partition) if partition else ()
        return max(number for number, name in enumerate(QUANTITIES, 1) if name not in IN_LOAD or name in stored)

    def _pieces(self, partition: Partition) -> Iterator[tuple[NDArray, Rows]]:
        return by_pieces(self._store, partition, self.window.as_of, self.home_ids)

    def _stated(self, partition: Partition, homes: NDArray, rows: Rows) -> dict[str, Floats]:
        unused = (ESTIMATED,) if "import_kwh" in rows.values else (ESTIMATED, METERING)
        rows = replace(rows, values={name: values for name, values in rows.values.items() if name not in unused})
        stated = on_grid(rows, partition, self.window.step, self.home_ids[homes], energy=True)
        empty = np.full((self._shape(partition)[0], len(homes)), np.nan)
        load, pv, taken, given, *draws = (stated.get(name, empty) for name in METER_COLUMNS)
        if "import_kwh" in stated:
            at_connection = stated[METERING] > LOAD_AND_PV
            given = np.where(np.isnan(given) & (stated[METERING] == IMPORT_ONLY), 0.0, given)
            load, pv = (np.where(at_connection, np.nan, values) for values in (load, pv))
            taken, given = (np.where(stated[METERING] == LOAD_AND_PV, np.nan, values) for values in (taken, given))
        pv = np.where(np.isnan(pv) & ~np.isnan(load) & self._has_no_roof[homes], 0.0, pv)
        return dict(zip(METER_COLUMNS, (load, pv, taken, given, *draws), strict=True))

    @cached_property
    def _has_no_roof(self) -> NDArray:
        return np.asarray(self.portfolio.homes.pv_kwp.to_numpy() == 0)

    @cached_property
    def _store(self) -> Store:
        return Store(self.workspace, KINDS["meters"])

    @cached_property
    def _device_store(self) -> Store:
        return Store(self.workspace, KINDS["device_energy"])

    @cached_property
    def _setpoints(self) -> Setpoints:
        return Setpoints(self.workspace)

    @cached_property
    def partitions(self) -> list[Partition]:
        return self._store.partitions(self.window.first, self.window.end)

    @cached_property
    def _device_partitions(self) -> dict[int, Partition]:
        return {partition.first: partition for partition in self._device_store.partitions()}

    @cached_property
    def _device_homes(self) -> pd.Series:
        return self.portfolio.devices.home_id

    @cached_property
    def _portfolio_key(self) -> bytes:
        described: list[object] = [self.home_ids.tolist(), self._has_no_roof.tobytes()]
        described += map(self.portfolio.homes_drawing, IN_LOAD)
        if self._device_partitions or self._setpoints.live_days:
            described.append(self._device_homes.to_dict())
        return hashlib.sha256(repr(described).encode()).digest()

    def _key(self, partition: Partition) -> tuple:
        recorded, as_of = self._device_partitions.get(partition.first), self.window.as_of
        devices = recorded and self._device_store.version(recorded, as_of)
        return (
            "meters",
            self._store.version(partition, as_of),
            devices,
            self.setpoints_version(partition),
            self._portfolio_key,
        )

    def _summary(self, partition: Partition) -> _Summary:
        key = self._key(partition)
        return SUMMARIES.get(key, lambda: _summarize(self._build(partition)), lambda summary: summary.totals.nbytes)

    def _build(self, partition: Partition) -> Floats:
        values, devices = np.full((self._width(partition), *self._shape(partition)), np.nan), None
        for homes, rows in self._pieces(partition):
            stated = self._stated(partition, homes, rows)
            taken, given = stated["import_kwh"], stated["export_kwh"]
            if (at_connection := ~np.isnan(taken)).any():
                devices = devices or self._devices(partition)
                net, both_ways = taken - given - self._taken(devices, homes, stated), np.minimum(taken, given)
                stated["load_kwh"] = np.where(at_connection, net.clip(min=0) + both_ways, stated["load_kwh"])
                stated["pv_kwh"] = np.where(at_connection, (-net).clip(min=0) + both_ways, stated["pv_kwh"])
            for quantity, name in zip(values, QUANTITIES, strict=False):
                quantity[:, homes] = stated[name]
        return values

    def setpoints_version(self, partition: Partition) -> tuple:
        """Empty unless live setpoints can bear on the partition's readings."""
        return self._setpoints.version(partition) if "import_kwh" in self._store.columns(partition) else ()

    def on_setpoints(self, partition: Partition) -> NDArray:
        """[step, home]: where the energy of its devices rests on live setpoints, for want of a record."""
        return _by_home(self._devices(partition)[1], self._home_of_device, len(self.home_ids)) > 0

    def _devices(self, partition: Partition) -> tuple[Floats, NDArray, NDArray]:
        """[step, device]: what each took, where a setpoint stands in for that, and where nothing tells.

        With no setpoint either, a hole in a device's record is a gap.
        """
        ids, step, recorded = self._device_homes.index, self.window.step, self._device_partitions.get(partition.first)
        energy = np.full((self._shape(partition)[0], len(ids)), np.nan)
        for some, rows in by_pieces(self._device_store, recorded, self.window.as_of, ids) if recorded else ():
            energy[:, some] = on_grid(rows, partition, step, ids[some], energy=True)["energy_kwh"]
        given, setpoints = ~np.isnan(energy), self._setpoints.on_grid(partition, step, ids)
        within = np.logical_or.accumulate(given) & np.logical_or.accumulate(given[::-1])[::-1]
        stands_in = ~given & ~np.isnan(setpoints)
        return np.where(stands_in, setpoints, np.where(within, energy, 0.0)), stands_in, ~within & ~stands_in

    def _taken(self, devices: tuple[Floats, NDArray, NDArray], homes: NDArray, stated: Mapping[str, Floats]) -> Floats:
        """[step, home]. Where nothing tells, a device whose draw is electricity took its home's reading of that."""
        home = pd.Index(homes).get_indexer(self._home_of_device)
        ours = np.flatnonzero(home >= 0)
        home, energy, untold = home[ours], devices[0][:, ours], devices[2][:, ours]
        for name in IN_LOAD:
            serves = self._draw_of_device[ours] == name
            own = stated[name][:, home] / np.bincount(home, serves, len(homes)).clip(min=1)[home]
            energy = np.where(serves & ~np.isnan(own).all(axis=0) & untold, own, energy)
        return _by_home(energy, home, len(homes))

    @cached_property
    def _home_of_device(self) -> NDArray:
        return np.asarray(self.home_ids.get_indexer(self._device_homes))

    @cached_property
    def _draw_of_device(self) -> NDArray:
        return np.asarray(self.portfolio.devices.draw, object)


def _by_home(values: NDArray, home: NDArray, homes: int) -> Floats:
    sums = np.zeros((homes, len(values)))
    np.add.at(sums, home, values.T)
    return sums.T


def digest(values: NDArray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(values).data).digest()


def _summarize(values: Floats) -> _Summary:
    given = ~np.isnan(values)
    totals = np.zeros((2, len(QUANTITIES), values.shape[1]))
    totals[:, : len(values)] = np.where(given, values, 0.0).sum(axis=2), given.sum(axis=2)
    return _Summary(np.concatenate(totals), digest(values))
