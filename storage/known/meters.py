"""Each home's load, PV, hot water and heat pump on the site's grid, built and cached a UTC day at a time."""

import hashlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.inputs.instants import DAY
from storage.inputs.kinds import ESTIMATED, IMPORT_AND_EXPORT, IMPORT_ONLY, KINDS, LOAD_AND_PV, METERING
from storage.inputs.store import BULK, SUMMARIES, Partition, Store
from storage.known.dispatched import Setpoints
from storage.known.gridding import Floats, Window, on_grid
from storage.portfolio import Portfolio
from storage.workspace import Workspace

QUANTITIES = ("load_kwh", "pv_kwh", "hot_water_kwh", "heat_pump_kwh")
_COUNTS = ("load_homes", "pv_homes", "hot_water_homes", "heat_pump_homes")
_SINGLE_PRECISION_FROM_CELLS = 20_000_000
_DAYS_AT_ONCE = 2


@dataclass(frozen=True)
class _Summary:
    """Of one UTC day: by step, the sum of each quantity and then its count of homes; and a digest of the readings."""

    totals: Floats
    digest: bytes


@dataclass(frozen=True, eq=False)
class Meters:
    """The readings of a portfolio's homes in a window. Arrays are quantity by step by home.

    The last quantity is left out of an array where no file has it, so that it costs others nothing.
    """

    workspace: Workspace
    portfolio: Portfolio
    window: Window

    @cached_property
    def home_ids(self) -> pd.Index:
        return pd.Index(self.portfolio.homes.home_id, name="home_id")

    def readings(self, exact: bool = False) -> NDArray:
        """In single precision if there are very many, unless `exact`."""
        shape = (
            len(QUANTITIES) - (not any(map(self.has_heat_pumps, self.partitions))),
            len(self.window.starts),
            len(self.home_ids),
        )
        large = shape[1] * shape[2] > _SINGLE_PRECISION_FROM_CELLS and not exact
        values = np.full(shape, np.nan, np.float32 if large else np.float64)

        def fill(partition: Partition) -> None:
            here, there = self.window.overlap(partition)
            _held = large and self._store.rows(partition)  # Or the other thread would push them out of the cache.
            day = self.day(partition)
            values[: len(day), here] = day[:, there]

        # The first goes alone, since it builds the lookups that the others share.
        alone = 1 if large else len(self.partitions)
        for partition in self.partitions[:alone]:
            fill(partition)
        with ThreadPoolExecutor(_DAYS_AT_ONCE) as pool:
            list(pool.map(fill, self.partitions[alone:]))
        return values

    def has_heat_pumps(self, partition: Partition) -> bool:
        return "heat_pump_kwh" in self._store.columns(partition)

    def recent_heat_pumps(self, days: int) -> NDArray:
        """Which homes have a heat pump's reading in some UTC days before the window."""
        found = np.zeros(len(self.home_ids), bool)
        for partition in filter(
            self.has_heat_pumps, self._store.partitions(self.window.first - days * DAY, self.window.first)
        ):
            found |= ~np.isnan(self.day(partition)[-1]).all(axis=0)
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
        rows = self._store.rows(partition).known_by(self.window.as_of)
        if prefer_connection and {"import_kwh", "export_kwh"} <= rows.values.keys():
            both_ways = ~np.isnan(rows.values["import_kwh"] + rows.values["export_kwh"])
            metering = np.where(both_ways, IMPORT_AND_EXPORT, rows.values[METERING])
            rows = replace(rows, values=rows.values | {METERING: metering})
        stated = on_grid(rows, partition, self.window.step, self.home_ids, energy=True)
        empty = np.full(((partition.end - partition.first) // self.window.step, len(self.home_ids)), np.nan)
        load, pv, taken, given, *heat = (stated.get(name, empty) for name in self._store.kind.values)
        if "import_kwh" in stated:
            at_connection = stated[METERING] > LOAD_AND_PV
            given = np.where(np.isnan(given) & (stated[METERING] == IMPORT_ONLY), 0.0, given)
            load, pv = (np.where(at_connection, np.nan, values) for values in (load, pv))
            taken, given = (np.where(stated[METERING] == LOAD_AND_PV, np.nan, values) for values in (taken, given))
        pv = np.where(np.isnan(pv) & ~np.isnan(load) & (self.portfolio.homes.pv_kwp.to_numpy() == 0), 0.0, pv)
        return dict(zip(self._store.kind.values, (load, pv, taken, given, *heat), strict=True))

    def estimated(self, partition: Partition) -> NDArray:
        """Where a reading that holds is one that its sender marked as not measured, by step and home."""
        rows = self._store.rows(partition).known_by(self.window.as_of)
        shape = (partition.end - partition.first) // self.window.step, len(self.home_ids)
        if not (flag := np.nan_to_num(rows.values.get(ESTIMATED, np.zeros(1)))).any():
            return np.zeros(shape, bool)
        flags = {name: flag + 0 * rows.values[name] for name in self._store.kind.values if name in rows.values}
        gridded = on_grid(replace(rows, values=flags), partition, self.window.step, self.home_ids, energy=True)
        return np.logical_or.reduce([values > 0 for values in gridded.values()])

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
        described: list[object] = [self.home_ids.tolist(), (self.portfolio.homes.pv_kwp == 0).tolist()]
        described.append(self.portfolio.homes_drawing("heat_pump_kwh"))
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
        stated = self.registers(partition)
        load, pv, taken, given = (stated[name] for name in ("load_kwh", "pv_kwh", "import_kwh", "export_kwh"))
        at_connection = ~np.isnan(taken)
        if at_connection.any():
            devices, _ = self.device_energy(partition, stated["heat_pump_kwh"])
            net, both_ways = taken - given - devices, np.minimum(taken, given)
            load = np.where(at_connection, net.clip(min=0) + both_ways, load)
            pv = np.where(at_connection, (-net).clip(min=0) + both_ways, pv)
        return np.stack(
            [load, pv, stated["hot_water_kwh"], *[stated["heat_pump_kwh"]] * self.has_heat_pumps(partition)]
        )

    def setpoints_version(self, partition: Partition) -> tuple:
        """Empty unless live setpoints can bear on the partition's readings."""
        return self._setpoints.version(partition) if "import_kwh" in self._store.columns(partition) else ()

    def device_energy(self, partition: Partition, heat_pump_kwh: Floats | None = None) -> tuple[Floats, NDArray]:
        """What each home's devices took, and where that rests on live setpoints for want of a record.

        With no setpoint either, a hole in a device's record is a gap for its home. A heat pump with neither ran on
        its thermostat, and took its home's `heat_pump_kwh`.
        """
        ids, step, recorded = self._device_homes.index, self.window.step, self._device_partitions.get(partition.first)
        energy = np.full(((partition.end - partition.first) // step, len(ids)), np.nan)
        if recorded:
            rows = self._device_store.rows(recorded).known_by(self.window.as_of)
            energy = on_grid(rows, recorded, step, ids, energy=True)["energy_kwh"]
        given, setpoints = ~np.isnan(energy), self._setpoints.on_grid(partition, step, ids)
        within = np.logical_or.accumulate(given) & np.logical_or.accumulate(given[::-1])[::-1]
        stands_in = ~given & ~np.isnan(setpoints)
        energy = np.where(stands_in, setpoints, np.where(within, energy, 0.0))
        if heat_pump_kwh is not None and self.has_heat_pumps(partition):
            homes, is_pump = self._device_homes, self.portfolio.devices.draw == "heat_pump_kwh"
            pumps = is_pump.groupby(homes).transform("sum").clip(lower=1).to_numpy()
            own = heat_pump_kwh[:, self.home_ids.get_indexer(homes)] / pumps
            energy = np.where(is_pump.to_numpy() & ~np.isnan(own).all(axis=0) & ~within & ~stands_in, own, energy)
        by_home = np.zeros((len(self.home_ids), len(energy), 2))
        np.add.at(by_home, self.home_ids.get_indexer(self._device_homes), np.stack([energy.T, stands_in.T], -1))
        return by_home[..., 0].T, by_home[..., 1].T > 0


def digest(values: NDArray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(values).data).digest()


def _summarize(values: Floats) -> _Summary:
    given = ~np.isnan(values)
    totals = np.zeros((2, len(QUANTITIES), values.shape[1]))
    totals[:, : len(values)] = np.where(given, values, 0.0).sum(axis=2), given.sum(axis=2)
    return _Summary(np.concatenate(totals), digest(values))
