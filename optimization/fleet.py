"""The portfolio as arrays, and the state that it carries from one day to the next."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from optimization import aging
from optimization.arrays import Flags, Floats, Ints, Names, take
from optimization.devices import Devices
from optimization.market.peaks import Peaks
from optimization.network.assets import Network, Running

_OPTIONAL = {"optional": True}
"""Marks a field that leaves no trace in a fingerprint while it is None."""


@dataclass(frozen=True)
class Homes:
    ids: Names
    import_limit_kw: Floats
    export_limit_kw: Floats
    curtailable: Flags
    charges: Names
    """The name of its table of charges, or ""."""

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True)
class Fleet:
    """The homes and devices of one delivery day. Devices are in the order of their roles, so visitors come last."""

    homes: Homes
    devices: Devices
    network: Network | None = field(default=None, metadata=_OPTIONAL)

    @property
    def residents(self) -> Devices:
        """The devices that are always there."""
        return take(self.devices, ~self.devices.visits)

    def bid_limits_kw(self, hours: float) -> tuple[float, float]:
        """The most that the portfolio may give, as a negative number, and the most that it may take."""
        gives, takes = self.homes.export_limit_kw.sum(), self.homes.import_limit_kw.sum()
        if self.network:
            gives += self.network.generators.max_kw.sum()
            takes += self.network.shiftable.most_kwh.sum(0).max() / hours
        return -float(gives), float(takes)

    def with_batteries_scaled(self, scale: float) -> Self:
        """Larger or smaller cycling stores, at the same price for each kWh. A scale of zero removes them."""
        sized = ("capacity_kwh", "min_kwh", "initial_kwh", "charge_kw", "discharge_kw", "full_cycle_eur")
        factor = np.where(self.devices.roles.cycling, scale, 1)
        devices = replace(self.devices, **{name: getattr(self.devices, name) * factor for name in sized})
        return replace(self, devices=take(devices, factor > 0))


@dataclass(frozen=True)
class Traces:
    """The rainflow leftovers of some stores, by name. The last point of each is its present level."""

    names: Names
    points_kwh: Floats
    """[store, point]"""

    @classmethod
    def at(cls, names: Names, level_kwh: Floats) -> Self:
        return cls(names, np.array(level_kwh, float)[:, None])

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        width = max(part.points_kwh.shape[1] for part in parts)
        padded = [part.points_kwh[:, np.minimum(np.arange(width), part.points_kwh.shape[1] - 1)] for part in parts]
        return cls(np.concatenate([part.names for part in parts]), np.vstack(padded))

    @property
    def level_kwh(self) -> Floats:
        return self.points_kwh[:, -1]

    def then(self, levels_kwh: Floats) -> Self:
        """Continued by [store, step] levels."""
        return replace(self, points_kwh=aging.leftovers(np.hstack([self.points_kwh, levels_kwh])))

    def of(self, names: Names, otherwise_kwh: Floats) -> Self:
        """The traces of these stores. One that has none yet starts at its level in `otherwise_kwh`."""
        row = pd.Index(self.names).get_indexer(pd.Index(names))
        points = np.array(otherwise_kwh, float)[:, None].repeat(self.points_kwh.shape[1], 1)
        points[row >= 0] = self.points_kwh[row[row >= 0]]
        return replace(self, names=names, points_kwh=points)


@dataclass(frozen=True)
class State:
    """The levels at one time."""

    residents: Traces
    sessions: Traces
    """The sessions under way, by their keys."""
    network: Running | None = field(default=None, metadata=_OPTIONAL)
    peaks: Peaks | None = field(default=None, metadata=_OPTIONAL)

    @classmethod
    def initial(cls, fleet: Fleet) -> Self:
        none = Traces.at(np.zeros(0, object), np.zeros(0))
        return cls(none, none).of(fleet)

    def of(self, fleet: Fleet) -> Self:
        """The state of this fleet's devices. Newcomers start at their initial level, and none exceeds its capacity."""
        devices = fleet.residents
        points = self.residents.of(devices.ids, devices.initial_kwh).points_kwh
        return replace(self, residents=Traces(devices.ids, np.clip(points, 0, devices.capacity_kwh[:, None])))

    def projected(self, fleet: Fleet, step: Ints | int, start: "State", planned_kwh: Floats) -> Self:
        """The state at a plan's end, if each device keeps the distance from the plan that it had when `step` began.

        `start` is where the plan began, `planned_kwh` its [device, step] levels, and `step` may differ by device.
        Sessions stay as they were seen.
        """
        devices, level = fleet.residents, self.residents.level_kwh
        path = np.column_stack([start.residents.level_kwh, planned_kwh[: len(devices)]])
        step = np.broadcast_to(step, len(devices))[:, None]
        ahead = np.take_along_axis(path, np.maximum(np.arange(path.shape[1]), step), 1)
        ahead += level[:, None] - ahead[:, :1]
        floor = np.minimum(devices.min_kwh, level)
        return replace(self, residents=self.residents.then(np.clip(ahead.T, floor, devices.capacity_kwh).T))
