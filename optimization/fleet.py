"""The portfolio as arrays (`Fleet`), and the state that it carries from one day to the next (`State`).

The fields of `State`, and of the classes within it, are the names of arrays in the lake.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from optimization import aging, costs
from optimization.arrays import Flags, Floats, Ints, Names, row_blocks, rows_in, take
from optimization.devices import Devices
from optimization.network.assets import Network, NetworkState
from optimization.sharing import Membership

_OPTIONAL = {"optional": True}
"""Marks a field that is left out of a fingerprint while it is None."""


@dataclass(frozen=True)
class Homes:
    """A table with a row for each home."""

    ids: Names
    import_limit_kw: Floats
    export_limit_kw: Floats
    curtailable: Flags
    """Whether its PV can be curtailed."""
    charges: Names
    """Its key in `Terms.charges`, or ""."""
    retail: Names | None = field(default=None, metadata=_OPTIONAL)
    """Its key in `Retail.contracts`. None if the portfolio trades or has a tariff: contracts then change no plan."""
    membership: Membership | None = field(default=None, metadata=_OPTIONAL)
    """None if no home is in a community."""

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True)
class Fleet:
    """The homes and devices of one delivery day. Devices are sorted by role, so those with sessions come last."""

    homes: Homes
    devices: Devices
    network: Network | None = field(default=None, metadata=_OPTIONAL)

    @property
    def residents(self) -> Devices:
        """The devices that are always connected."""
        return take(self.devices, ~self.devices.visits)

    def bid_limits_kw(self, hours: float) -> tuple[float, float]:
        """Return the most that the portfolio can sell, as a negative number, and the most that it can buy."""
        max_export = self.homes.export_limit_kw.sum()
        max_import = self.homes.import_limit_kw.sum()
        if self.network:
            max_export += self.network.generators.max_kw.sum()
            max_import += self.network.shiftable.most_kwh.sum(0).max() / hours
        return -float(max_export), float(max_import)

    def with_batteries_scaled(self, scale: float) -> Self:
        """Return the fleet with larger or smaller batteries at the same price per kWh. A scale of zero removes them."""
        sizes = ("capacity_kwh", "min_kwh", "initial_kwh", "full_cycle_eur")
        columns = (*sizes, "charge_kw", "discharge_kw", "running_loss_kw")
        factor = np.where(self.devices.roles.cycling, scale, 1)
        devices = replace(self.devices, **{name: getattr(self.devices, name) * factor for name in columns})
        return replace(self, devices=take(devices, factor > 0))


@dataclass(frozen=True)
class Traces:
    """The level history of some stores, reduced to the turning points that still matter for aging."""

    names: Names
    points_kwh: Floats
    """[store, point]: the rainflow residue. The last point is the present level."""

    @classmethod
    def at(cls, names: Names, level_kwh: Floats) -> Self:
        """Return traces that start at these levels, with no history."""
        return cls(names, np.array(level_kwh, float)[:, None])

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        """Concatenate the stores of several traces. Shorter ones are padded with their last level."""
        width = max(part.points_kwh.shape[1] for part in parts)
        padded = [part.points_kwh[:, np.minimum(np.arange(width), part.points_kwh.shape[1] - 1)] for part in parts]
        return cls(np.concatenate([part.names for part in parts]), np.vstack(padded))

    @property
    def level_kwh(self) -> Floats:
        return self.points_kwh[:, -1]

    def then(self, levels_kwh: Floats) -> Self:
        """Return the traces continued by [store, step] levels."""
        return replace(self, points_kwh=aging.residue(np.hstack([self.points_kwh, levels_kwh])))

    def of(self, names: Names, otherwise_kwh: Floats) -> Self:
        """Return the traces of these stores. One that has none yet starts at its level in `otherwise_kwh`."""
        row = rows_in(self.names, names)
        points = np.array(otherwise_kwh, float)[:, None].repeat(self.points_kwh.shape[1], 1)
        points[row >= 0] = self.points_kwh[row[row >= 0]]
        return replace(self, names=names, points_kwh=points)


@dataclass(frozen=True)
class Peaks:
    """Each home's highest import so far in one calendar month."""

    month: int
    """Counted from January of the year 0."""
    home_ids: Names
    kw: Floats

    @classmethod
    def of(cls, earlier: Self | None, month: int, home_ids: Names) -> Self:
        """Return these homes' peaks in `month`. A new month starts from zero, and so does a new home."""
        if earlier is None or earlier.month != month:
            return cls(month, home_ids, np.zeros(len(home_ids)))
        row = rows_in(earlier.home_ids, home_ids)
        return cls(month, home_ids, np.r_[earlier.kw, 0][row])  # A new home's row of -1 selects the zero.


def update_peaks(
    peaks: Peaks | None, months: Ints, ids: Names, flow_kw: Floats, floor_kw: Floats
) -> tuple[Peaks | None, Floats]:
    """Return the peaks after these [home, step] flows, and by how many kW each home raised its billed peak.

    `months` holds each step's month. The billed peak is the part above `floor_kw`.
    """
    rise_kw = np.zeros(len(ids))
    for month in np.unique(months).tolist():
        before = Peaks.of(peaks, month, ids)
        month_flow_kw = flow_kw[:, months == month]
        rise_kw += costs.peak_rise(month_flow_kw, np.maximum(before.kw, floor_kw))
        peaks = Peaks(month, ids, np.maximum(before.kw, month_flow_kw.max(1)))
    return peaks, rise_kw


@dataclass(frozen=True)
class LastFull:
    """When each tank that must be heated through regularly was last full."""

    device_ids: Names
    time_s: Floats
    """In seconds since 1970."""

    @classmethod
    def of(cls, devices: Devices, time_s: Floats) -> Self | None:
        """Return the times of those devices that have the rule, or None if none has."""
        has_rule = np.isfinite(devices.full_every_days)
        return cls.joined([cls(devices.ids[has_rule], time_s[has_rule])]) if has_rule.any() else None

    @classmethod
    def joined(cls, parts: Sequence[Self | None]) -> Self | None:
        """Concatenate the records of several shards. They are sorted by id, so that the sharding leaves no trace."""
        known = [part for part in parts if part]
        if not known:
            return None
        ids = np.concatenate([part.device_ids for part in known])
        order = np.argsort(ids)
        return cls(ids[order], np.concatenate([part.time_s for part in known])[order])


@dataclass(frozen=True)
class State:
    """The state of a fleet at one time."""

    residents: Traces
    """The resident devices, by id."""
    sessions: Traces
    """The sessions under way, by their keys."""
    network: NetworkState | None = field(default=None, metadata=_OPTIONAL)
    peaks: Peaks | None = field(default=None, metadata=_OPTIONAL)
    last_full: LastFull | None = field(default=None, metadata=_OPTIONAL)

    @classmethod
    def initial(cls, fleet: Fleet) -> Self:
        """Return the state with every device at its initial level, and no session under way."""
        empty = Traces.at(np.zeros(0, object), np.zeros(0))
        return cls(residents=empty, sessions=empty).of(fleet)

    def of(self, fleet: Fleet) -> Self:
        """Return the state for this fleet. New devices start at their initial level, and none exceeds its capacity."""
        devices = fleet.residents
        points = self.residents.of(devices.ids, devices.initial_kwh).points_kwh
        return replace(self, residents=Traces(devices.ids, np.clip(points, 0, devices.capacity_kwh[:, None])))

    def projected(self, fleet: Fleet, step: Ints | int, start: "State", planned_kwh: Floats) -> Self:
        """Return the state expected at a plan's end, if each device keeps its present distance from the plan.

        This state holds at the beginning of `step`, which may differ by device. The plan began in `start`, and
        `planned_kwh` holds its [device, step] levels. Sessions stay as they were last seen.
        """
        devices = fleet.residents
        first_steps = np.broadcast_to(step, len(devices))

        def project(rows: slice) -> Traces:
            present = take(self.residents, rows)
            level = present.level_kwh
            planned = np.column_stack([start.residents.level_kwh[rows], planned_kwh[rows]])
            remaining = np.take_along_axis(planned, np.maximum(np.arange(planned.shape[1]), first_steps[rows, None]), 1)
            remaining += level[:, None] - remaining[:, :1]
            floor = np.minimum(devices.min_kwh[rows], level)
            return present.then(np.clip(remaining.T, floor, devices.capacity_kwh[rows]).T)

        return replace(self, residents=Traces.joined(*map(project, row_blocks(len(devices)))))
