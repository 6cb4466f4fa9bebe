"""Each home's load, PV and draws on the site's grid, built and cached one partition (a UTC day) at a time.

A home is metered in one of two ways. Either its load and PV are measured, and are taken as they are. Or only import
and export at its grid connection are, and then load and PV are derived:

    net = import - export - the energy of the controlled devices
    load = max(net, 0) + min(import, export)
    pv = max(-net, 0) + min(import, export)

The last term keeps the energy that flowed both ways within one step. A draw is a demand that a device must serve, such
as hot water. The draws in `IN_LOAD` are electricity, and are part of the load unless they are submetered.

A device's energy counts until its `leaves_on`. That of a battery with an `installed_on` is estimated where it has
neither a record nor a setpoint.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.device_kinds import DRAWS, IN_LOAD
from storage.input_kinds import ESTIMATED, IMPORT_AND_EXPORT, IMPORT_ONLY, KINDS, LOAD_AND_PV, METER_COLUMNS, METERING
from storage.inputs.instants import DAY
from storage.inputs.store import BULK_CACHE, SUMMARY_CACHE, InputRows, InputStore, Partition
from storage.known.batches import Batches
from storage.known.grid import Floats, Window, known_pieces, on_grid
from storage.known.running_batteries import OwnRuleDay, RunningBatteries, has_begun
from storage.known.setpoints import LiveSetpoints
from storage.portfolio import Portfolio
from storage.workspace import OpenedWorkspace

QUANTITIES = ("load_kwh", "pv_kwh", *DRAWS)
_COUNT_COLUMNS = tuple(name.replace("_kwh", "_homes") for name in QUANTITIES)
_SINGLE_PRECISION_FROM_CELLS = 5_000_000
_MAX_CACHED_CELLS = 5_000_000
"""A partition with more steps × homes would only evict its neighbour from the cache, and then stay there unused."""


@dataclass(frozen=True)
class DaySummary:
    """What is kept of a partition's readings once they have left the cache."""

    totals: Floats
    """[2 × quantity, step]: each quantity's sum over the homes, and below those its count of reporting homes."""
    digest: bytes


class DayDigests(NamedTuple):
    """All that is cached of a partition which is read only once."""

    summary: DaySummary
    of_window: bytes | None
    """The digest of the steps in the window, or None if those are all of them."""

    @classmethod
    def joined(cls, batches: Sequence["DayDigests"]) -> "DayDigests":
        """Return those of a portfolio, from those of its batches."""
        if len(batches) == 1:
            return batches[0]
        totals = np.sum([batch.summary.totals for batch in batches], axis=0)
        summary = DaySummary(totals, hashlib.sha256(b"".join(batch.summary.digest for batch in batches)).digest())
        of_windows = [batch.of_window for batch in batches if batch.of_window]
        return cls(summary, hashlib.sha256(b"".join(of_windows)).digest() if of_windows else None)


class _DeviceEnergy(NamedTuple):
    """Arrays of [step, device]."""

    kwh: Floats
    from_setpoint: NDArray
    """Where a setpoint stands in for a missing record."""
    is_unknown: NDArray
    """Where there is neither a record nor a setpoint, so that `kwh` is taken as 0."""
    has_joined: NDArray
    has_left: NDArray


@dataclass(frozen=True, eq=False)
class MeterReader:
    """Reads the meters of a portfolio's homes in a window. Arrays are [quantity, step, home] unless they say otherwise.

    Quantities follow `QUANTITIES`. The last ones are left out if they are part of the load and no file has them.
    """

    workspace: OpenedWorkspace
    portfolio: Portfolio
    window: Window

    @cached_property
    def home_ids(self) -> pd.Index:
        portfolio = self.portfolio
        return portfolio.derived("home ids", lambda: pd.Index(portfolio.homes.home_id, name="home_id")).view()

    @cached_property
    def partitions(self) -> list[Partition]:
        return self._meter_store.partitions(self.window.first, self.window.end)

    @cached_property
    def batches(self) -> Batches:
        return Batches(self.workspace, self.portfolio)

    def in_batches(self) -> Iterator["MeterReader"]:
        """Yield a reader for each batch of homes. One of several refers to nothing of the others."""
        if len(self.batches) == 1:
            return iter([self])
        return (MeterReader(batch, batch.portfolio, self.window) for batch in self.batches)

    @property
    def is_large(self) -> bool:
        """Whether there are so many readings that they are returned in single precision."""
        return len(self.window.starts) * len(self.home_ids) > _SINGLE_PRECISION_FROM_CELLS

    @cached_property
    def quantity_count(self) -> int:
        """The length of the first axis of `readings`."""
        return max(map(self._quantity_count_of, self.partitions), default=self._quantity_count_of(None))

    def readings(self, exact: bool = False) -> NDArray:
        """Return the window's readings. If there are very many they are in single precision, unless `exact`."""
        shape = (self.quantity_count, len(self.window.starts), len(self.home_ids))
        values = np.full(shape, np.nan, np.float32 if self.is_large and not exact else np.float64)
        for partition in self.partitions:
            in_window, in_partition = self.window.overlap(partition)
            day = self.day(partition)
            values[: len(day), in_window] = day[:, in_partition]
            del day  # It is large, and can go before the next is read.
        if self._needs_no_readings:
            values[:2, self._is_past] = np.nan_to_num(values[:2, self._is_past])
        return values

    def reported_recently(self, name: str, days: int) -> NDArray:
        """Return which homes have a reading of a quantity in the UTC days that lead up to the window."""
        found = np.zeros(len(self.home_ids), bool)
        for partition in self._meter_store.partitions(self.window.first - days * DAY, self.window.first):
            if self.has_column(partition, name):
                found |= ~np.isnan(self.day(partition)[QUANTITIES.index(name)]).all(axis=0)
        return found

    def totals(self) -> pd.DataFrame:
        """Return, by step, each quantity's sum over the homes that report it, and their number."""
        values = np.zeros((2 * len(QUANTITIES), len(self.window.starts)))
        for partition in self.partitions:
            in_window, in_partition = self.window.overlap(partition)
            values[:, in_window] = self._summary(partition).totals[:, in_partition]
        sums, counts = np.split(values, 2)
        if self._needs_no_readings:
            counts[:2, self._is_past] = len(self.home_ids)
        columns = [*np.where(counts > 0, sums, np.nan), *counts.astype(int)]
        return pd.DataFrame(dict(zip(QUANTITIES + _COUNT_COLUMNS, columns, strict=True)), self.window.starts)

    def digests(self) -> Iterator[bytes]:
        """Yield a digest for each partition that has a reading in the window."""
        for partition in self.partitions:
            summary = self._summary(partition)
            _, steps = self.window.overlap(partition)
            counts = summary.totals[len(QUANTITIES) :, steps]
            if not counts.any():
                continue
            content = summary.digest if self._covers(partition) else self._window_digest(partition)
            yield b"%d" % partition.first + content

    def earlier_days(self) -> Iterator[tuple[Partition, Floats]]:
        """Yield the partitions that begin before the window, newest first, with their readings."""
        for partition in reversed(self._meter_store.partitions(end=self.window.first)):
            yield partition, self.day(partition)

    def day(self, partition: Partition) -> Floats:
        """Return a whole partition's readings. The array is shared through the cache, and must not be changed."""
        key = self._cache_key(partition)

        def build() -> Floats:
            values = self._build_day(partition)
            # A large day is soon evicted, and its summary should not cost a second read.
            if len(self.batches) == 1:
                SUMMARY_CACHE.get(key, lambda: _summarize(values), lambda summary: summary.totals.nbytes)
            return values

        steps, homes = self._shape(partition)
        if steps * homes > _MAX_CACHED_CELLS:
            return build()
        return BULK_CACHE.get(key, build, lambda values: values.nbytes)

    def read_once(self, partition: Partition) -> tuple[Floats, DayDigests]:
        """Read a batch's partition that is needed only once, and so leave it out of the caches."""
        values = self._build_day(partition)
        _, steps = self.window.overlap(partition)
        of_window = None if self._covers(partition) else digest(values[:, steps])
        return values, DayDigests(_summarize(values), of_window)

    def has_summary(self, partition: Partition) -> bool:
        return self._cache_key(partition) in SUMMARY_CACHE

    def remember(self, partition: Partition, batches: Sequence[DayDigests]) -> DayDigests:
        """Join and cache what `read_once` gave for each batch, possibly in another process."""
        digests = DayDigests.joined(batches)
        summary, of_window = digests
        SUMMARY_CACHE.get(self._cache_key(partition), lambda: summary, lambda _: summary.totals.nbytes)
        if of_window is not None:
            SUMMARY_CACHE.get(self._window_key(partition), lambda: of_window, len)
        return digests

    def registers(self, partition: Partition, prefer_connection: bool = False) -> dict[str, Floats]:
        """Return what the meters stated, as an array [step, home] for each meter column.

        A step has either load and PV, or import and export, whichever was stated later. If one row states both, the
        load is kept, unless `prefer_connection`. A column without readings takes no memory, and cannot be changed.
        """
        shape = self._shape(partition)
        stated: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.nan))
        for homes, rows in self._pieces(partition):
            if prefer_connection and {"import_kwh", "export_kwh"} <= rows.values.keys():
                has_both_flows = ~np.isnan(rows.values["import_kwh"] + rows.values["export_kwh"])
                metering = np.where(has_both_flows, IMPORT_AND_EXPORT, rows.values[METERING])
                rows = replace(rows, values=rows.values | {METERING: metering})
            for name, values in self._piece_registers(partition, homes, rows).items():
                if not np.isnan(values).all():
                    stated[name][:, _as_slice(homes)] = values
        return {name: stated.get(name, np.broadcast_to(np.nan, shape)) for name in METER_COLUMNS}

    def estimated(self, partition: Partition) -> NDArray:
        """Return a mask [step, home] of the current readings that their sender marked as not measured."""
        marked = np.zeros(self._shape(partition), bool)
        for homes, rows in self._pieces(partition):
            flag = np.nan_to_num(rows.values.get(ESTIMATED, np.zeros(1)))
            if not flag.any():
                continue
            # Adding 0 × value makes the flag NaN wherever the value is, so that it is superseded just as the value is.
            flags = {name: flag + 0 * rows.values[name] for name in METER_COLUMNS if name in rows.values}
            flag_rows = replace(rows, values=flags)
            gridded = on_grid(flag_rows, partition, self.window.step, self.home_ids[homes], energy=True)
            marked[:, homes] = np.logical_or.reduce([values > 0 for values in gridded.values()])
        return marked

    def has_column(self, partition: Partition, name: str) -> bool:
        return name in self._meter_store.columns(partition)

    def has_column_recently(self, name: str, days: int) -> bool:
        """Return whether any file of the window, or of so many days before it, has a column. No rows are read."""
        partitions = self._meter_store.partitions(self.window.first - days * DAY, self.window.end)
        return any(self.has_column(partition, name) for partition in partitions)

    def setpoints_version(self, partition: Partition) -> tuple:
        """Return a cache key for the live setpoints, which is empty unless they can affect the partition's readings."""
        can_affect = self._setpoints.exist and self.has_column(partition, "import_kwh")
        return self._setpoints.version(partition) if can_affect else ()

    def relies_on_setpoints(self, partition: Partition) -> NDArray:
        """Return a mask [step, home] of where a live setpoint stands in for a device's recorded energy."""
        from_setpoint = self._device_energy(partition).from_setpoint
        return _sum_by_home(from_setpoint, self._home_of_device, len(self.home_ids)) > 0

    def reconstructed(self, partition: Partition) -> NDArray:
        """Return a mask [step, home] of where the load rests on an estimate of a battery's energy."""
        mask = np.zeros(self._shape(partition), bool)
        if self._may_be_reconstructed(partition):
            mask[:, self._running.homes] = ~np.isnan(self._own_rule_day(partition).meter_kwh)
        return mask

    # Building a day

    def _build_day(self, partition: Partition) -> Floats:
        values = np.full((self._quantity_count_of(partition), *self._shape(partition)), np.nan)
        devices = None
        own_rule_kwh = np.zeros((1, len(self.home_ids)))
        if self._may_be_reconstructed(partition):
            own_rule_kwh = np.zeros(self._shape(partition))
            own_rule_kwh[:, self._running.homes] = self._running.energy_kwh(partition, self._own_rule_day)
        for homes, rows in self._pieces(partition):
            registers = self._piece_registers(partition, homes, rows)
            imported = registers["import_kwh"]
            exported = registers["export_kwh"]
            at_connection = ~np.isnan(imported)
            if at_connection.any():
                if devices is None:
                    devices = self._device_energy(partition)
                net = imported - exported - self._device_energy_by_home(devices, homes, registers)
                net -= own_rule_kwh[:, homes]
                both_ways = np.minimum(imported, exported)
                if self.has_no_load.any():
                    # What its devices' records leave unexplained at a site with no household is no load.
                    is_device_site = self.has_no_load[homes] & np.isin(homes, self._home_of_device)
                    net = np.where(is_device_site, np.minimum(net, 0) * ~self._has_no_pv[homes], net)
                    both_ways = both_ways * ~is_device_site
                registers["load_kwh"] = np.where(at_connection, net.clip(min=0) + both_ways, registers["load_kwh"])
                registers["pv_kwh"] = np.where(at_connection, (-net).clip(min=0) + both_ways, registers["pv_kwh"])
            for quantity, name in zip(values, QUANTITIES, strict=False):
                quantity[:, _as_slice(homes)] = registers[name]
        if self.has_no_load.any():
            self._complete_sites_without_load(values)
        return values

    def _complete_sites_without_load(self, values: Floats) -> None:
        """Give the sites with no household a load of zero in place of a missing one, and likewise PV without a roof.

        They count as reporting just when a household does, so that their zeros never stand for the whole portfolio.
        """
        load, pv = values[:2]
        sites = self.has_no_load
        reported = pv if sites.all() else load[:, ~sites]
        is_read = ~np.isnan(reported).all(axis=1, keepdims=True)
        load[:, sites] = np.where(is_read, np.nan_to_num(load[:, sites]), np.nan)
        no_roof = sites & self._has_no_pv
        pv[:, no_roof] = np.where(is_read, np.nan_to_num(pv[:, no_roof]), np.nan)

    def _piece_registers(self, partition: Partition, homes: NDArray, rows: InputRows) -> dict[str, Floats]:
        """Return `registers` for the homes of one piece."""
        unused = (ESTIMATED,) if "import_kwh" in rows.values else (ESTIMATED, METERING)
        rows = replace(rows, values={name: values for name, values in rows.values.items() if name not in unused})
        gridded = on_grid(rows, partition, self.window.step, self.home_ids[homes], energy=True)
        empty = np.full((self._shape(partition)[0], len(homes)), np.nan)
        load, pv, imported, exported, *draws = (gridded.get(name, empty) for name in METER_COLUMNS)
        if "import_kwh" in gridded:
            metering = gridded[METERING]
            exported = np.where(np.isnan(exported) & (metering == IMPORT_ONLY), 0.0, exported)
            at_connection = metering > LOAD_AND_PV  # IMPORT_AND_EXPORT or IMPORT_ONLY.
            load = np.where(at_connection, np.nan, load)
            pv = np.where(at_connection, np.nan, pv)
            imported = np.where(metering == LOAD_AND_PV, np.nan, imported)
            exported = np.where(metering == LOAD_AND_PV, np.nan, exported)
        if self.has_no_load.any():
            # A roof with no household may have just a meter for what it feeds in.
            only_exports = self.has_no_load[homes] & ~np.isnan(exported) & np.isnan(imported) & np.isnan(pv)
            imported = np.where(only_exports, 0.0, imported)
        pv = np.where(np.isnan(pv) & ~np.isnan(load) & self._has_no_pv[homes], 0.0, pv)
        return dict(zip(METER_COLUMNS, (load, pv, imported, exported, *draws), strict=True))

    def _device_energy(self, partition: Partition) -> _DeviceEnergy:
        """Return each device's energy: as recorded, or else its live setpoint.

        With neither, a hole between two records is a gap (NaN), and the time before or after all records counts as 0.
        """
        ids = self._device_homes.index
        step = self.window.step
        recorded = np.full((self._shape(partition)[0], len(ids)), np.nan)
        records = self._device_records(partition)
        if records is not None:
            for devices, rows in known_pieces(self._device_store, records, self.window.as_of, ids):
                recorded[:, devices] = on_grid(rows, partition, step, ids[devices], energy=True)["energy_kwh"]
        has_record = ~np.isnan(recorded)
        within_records = np.logical_or.accumulate(has_record) & np.logical_or.accumulate(has_record[::-1])[::-1]
        setpoints = self._setpoints.on_grid(partition, step, ids)
        from_setpoint = ~has_record & ~np.isnan(setpoints)
        kwh = np.where(from_setpoint, setpoints, np.where(within_records, recorded, 0.0))
        is_unknown = ~within_records & ~from_setpoint
        if not self.portfolio.has_dated_devices:
            return _DeviceEnergy(kwh, from_setpoint, is_unknown, np.ones_like(is_unknown), np.zeros_like(is_unknown))

        site = self.workspace.settings.site
        devices = self.portfolio.devices
        starts = np.arange(partition.first, partition.end, step)
        has_left = has_begun(site, devices["leaves_on"], starts)
        return _DeviceEnergy(
            kwh=np.where(has_left, 0.0, kwh),
            from_setpoint=from_setpoint & ~has_left,
            is_unknown=is_unknown & ~has_left,
            has_joined=(has_begun(site, devices["joins_on"], starts) | devices["joins_on"].isna().to_numpy()),
            has_left=has_left,
        )

    def _may_be_reconstructed(self, partition: Partition) -> bool:
        return self.portfolio.has_running_batteries and self.has_column(partition, "import_kwh")

    def _own_rule_day(self, partition: Partition) -> OwnRuleDay:
        def build() -> OwnRuleDay:
            registers = self.registers(partition)
            meter_kwh = registers["import_kwh"] - registers["export_kwh"]
            return self._running.own_rule_day(partition, meter_kwh, self._device_energy(partition).is_unknown)

        key = ("own rule", self._records_key(partition))
        return BULK_CACHE.get(key, build, lambda day: day.meter_kwh.nbytes + day.is_estimated.nbytes)

    def _device_energy_by_home(self, devices: _DeviceEnergy, homes: NDArray, registers: Mapping[str, Floats]) -> Floats:
        """Return the devices' energy in kWh, [step, home], for the homes of one piece.

        Where a device's energy is unknown and its draw is submetered electricity, that reading is used. Several such
        devices in one home share it equally. One that has yet to join takes part only if the home has no other.
        """
        home_of_device = pd.Index(homes).get_indexer(self._home_of_device)
        in_piece = np.flatnonzero(home_of_device >= 0)
        home_of_device = home_of_device[in_piece]
        energy = devices.kwh[:, in_piece]
        is_unknown = devices.is_unknown[:, in_piece]
        for name in IN_LOAD:
            serves_draw = self._draw_of_device[in_piece] == name
            if self.portfolio.has_dated_devices:
                serves_draw = serves_draw & ~devices.has_left[:, in_piece]
                is_present = serves_draw & devices.has_joined[:, in_piece]
                has_present = _sum_by_home(is_present, home_of_device, len(homes))[:, home_of_device] > 0
                serves_draw = np.where(has_present, is_present, serves_draw)
            devices_in_home = _sum_by_home(np.atleast_2d(serves_draw), home_of_device, len(homes)).clip(min=1)
            share = registers[name][:, home_of_device] / devices_in_home[:, home_of_device]
            is_submetered = ~np.isnan(share).all(axis=0)
            energy = np.where(serves_draw & is_submetered & is_unknown, share, energy)
        return _sum_by_home(energy, home_of_device, len(homes))

    def _pieces(self, partition: Partition) -> Iterator[tuple[NDArray, InputRows]]:
        return known_pieces(self._meter_store, partition, self.window.as_of, self.home_ids)

    def _shape(self, partition: Partition) -> tuple[int, int]:
        return (partition.end - partition.first) // self.window.step, len(self.home_ids)

    def _quantity_count_of(self, partition: Partition | None) -> int:
        """Return how many of `QUANTITIES` remain without the trailing ones of `IN_LOAD` that the partition lacks."""
        stored = self._meter_store.columns(partition) if partition else ()
        return max(number for number, name in enumerate(QUANTITIES, 1) if name not in IN_LOAD or name in stored)

    # Caching

    def _summary(self, partition: Partition) -> DaySummary:
        return SUMMARY_CACHE.get(
            self._cache_key(partition),
            lambda: self._read_digests(partition).summary,
            lambda summary: summary.totals.nbytes,
        )

    def _read_digests(self, partition: Partition) -> DayDigests:
        return self.remember(partition, [batch.read_once(partition)[1] for batch in self.in_batches()])

    def _covers(self, partition: Partition) -> bool:
        return self.window.first <= partition.first and partition.end <= self.window.end

    def _window_digest(self, partition: Partition) -> bytes:
        """Return the digest of a partition's readings in the window."""

        def make() -> bytes:
            if len(self.batches) > 1:
                return self._read_digests(partition).of_window or b""
            _, steps = self.window.overlap(partition)
            return digest(self.day(partition)[:, steps])

        return SUMMARY_CACHE.get(self._window_key(partition), make, len)

    def _window_key(self, partition: Partition) -> tuple:
        _, steps = self.window.overlap(partition)
        return "part", self._cache_key(partition), steps.start, steps.stop

    def _cache_key(self, partition: Partition) -> tuple:
        if not self._may_be_reconstructed(partition):
            return self._records_key(partition)
        context = self._running.context(partition)
        for other in context:
            if other not in self._context_keys:
                self._context_keys[other] = self._records_key(other)
        keys = [self._context_keys[other] for other in context]
        return "reconstructed", partition.first, digest(self._running.sun(partition)), *keys

    @cached_property
    def _context_keys(self) -> dict[Partition, tuple]:
        """The `_records_key` of each partition that an estimate has rested on. Neighbouring days share most of them."""
        return {}

    def _records_key(self, partition: Partition) -> tuple:
        as_of = self.window.as_of
        records = self._device_records(partition)
        records_version = None if records is None else self._device_store.version(records, as_of)
        meters_version = self._meter_store.version(partition, as_of)
        return "meters", meters_version, records_version, self.setpoints_version(partition), self._portfolio_key

    @cached_property
    def _portfolio_key(self) -> bytes:
        """A digest of those parts of the portfolio that the readings depend on."""
        site = self.workspace.settings.site
        needs_devices = self.has_device_records or self._setpoints.exist
        key = ("meters", needs_devices, site.timezone, site.day_timezone)
        return self.portfolio.derived(key, lambda: self._digest_portfolio(needs_devices))

    def _digest_portfolio(self, with_devices: bool) -> bytes:
        parts: list[object] = [self.home_ids.tolist(), self._has_no_pv.tobytes()]
        parts += map(self.portfolio.homes_drawing, IN_LOAD)
        if self.has_no_load.any():
            parts.append(self.has_no_load.tobytes())
        if with_devices:
            parts += [self._device_homes.index.tolist(), self._device_homes.tolist()]
        if self.portfolio.has_dated_devices or self.portfolio.has_running_batteries:
            site = self.workspace.settings.site
            dates = self.portfolio.devices[["home_id", "joins_on", "leaves_on"]]
            parts += [site.timezone, site.day_timezone]
            parts += [digest(pd.util.hash_pandas_object(table).to_numpy()) for table in (dates, self._running.table)]
        return hashlib.sha256(repr(parts).encode()).digest()

    # Lookups that all partitions share

    @cached_property
    def _meter_store(self) -> InputStore:
        return InputStore(self.workspace, KINDS["meters"])

    @cached_property
    def _device_store(self) -> InputStore:
        return InputStore(self.workspace, KINDS["device_energy"])

    @cached_property
    def _device_partitions(self) -> dict[int, Partition]:
        partitions = self._device_store.partitions(self.window.first, self.window.end)
        return {partition.first: partition for partition in partitions}

    def _device_records(self, partition: Partition) -> Partition | None:
        """Return the partition of the devices' recorded energy for the same UTC day."""
        if partition.end > self.window.first and partition.first < self.window.end:
            return self._device_partitions.get(partition.first)
        if not self.has_device_records:
            return None
        return next(iter(self._device_store.partitions(partition.first, partition.end)), None)

    @cached_property
    def has_device_records(self) -> bool:
        return self._device_store.folder.is_dir()

    @cached_property
    def _setpoints(self) -> LiveSetpoints:
        return LiveSetpoints(self.workspace)

    @cached_property
    def _running(self) -> RunningBatteries:
        return RunningBatteries(self.workspace, self.portfolio, self.window)

    @cached_property
    def has_no_load(self) -> NDArray:
        """Which homes are sites with only a battery or a roof."""
        return ~self.portfolio.homes.has_load.to_numpy(bool)

    @cached_property
    def _needs_no_readings(self) -> bool:
        """Whether there is neither a household nor a roof, so that load and PV are zero in every past step."""
        return bool(len(self.home_ids) and (self.has_no_load & self._has_no_pv).all())

    @cached_property
    def _is_past(self) -> NDArray:
        """Which steps of the window have ended by its `as_of`."""
        window = self.window
        return window.first + window.step * np.arange(1, len(window.starts) + 1) <= window.as_of

    @cached_property
    def _has_no_pv(self) -> NDArray:
        return np.asarray(self.portfolio.homes.pv_kwp.to_numpy() == 0)

    @cached_property
    def _device_homes(self) -> pd.Series:
        """Each device's `home_id`, by `device_id`."""
        return self.portfolio.devices.home_id

    @cached_property
    def _home_of_device(self) -> NDArray:
        """Each device's position in `home_ids`."""
        return np.asarray(self.home_ids.get_indexer(self._device_homes))

    @cached_property
    def _draw_of_device(self) -> NDArray:
        return np.asarray(self.portfolio.devices.draw, object)


def digest(values: NDArray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(values).data).digest()


def _as_slice(positions: NDArray) -> NDArray | slice:
    """Return consecutive positions as a slice, through which columns are copied much faster, and others as they are."""
    is_consecutive = (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if is_consecutive else positions


def _sum_by_home(values: NDArray, home_of_device: NDArray, home_count: int) -> Floats:
    """Sum an array [step, device] to [step, home]."""
    sums = np.zeros((home_count, len(values)))
    np.add.at(sums, home_of_device, values.T)
    return sums.T


def _summarize(values: Floats) -> DaySummary:
    sums = np.zeros((len(QUANTITIES), values.shape[1]))
    counts = np.zeros_like(sums)
    for number, quantity in enumerate(values):
        has_value = ~np.isnan(quantity)
        sums[number] = (quantity if has_value.all() else np.where(has_value, quantity, 0.0)).sum(axis=1)
        counts[number] = np.count_nonzero(has_value, axis=1)
    return DaySummary(np.concatenate([sums, counts]), digest(values))
