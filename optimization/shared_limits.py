"""The limits that a home's PV puts on its batteries. A home has one roof, so its batteries share each of them.

    Σ charge    <= pv                    over the batteries that may not charge from the grid
    Σ charge    <= pv + Σ inverter       over those that share an inverter with the PV
    Σ discharge <= Σ inverter − pv       over the same

Each battery's own power is cut to the whole of each limit (`conditions.limit_by_pv`), which is all that a home with one
battery needs. Where there are several, delivery and the solvers keep the sums.
"""

from dataclasses import dataclass

import numpy as np

from optimization.arrays import Floats, Ints, group_sums
from optimization.devices import Devices


@dataclass(frozen=True)
class SharedLimit:
    """One limit on the summed energy of some stores in each home. Arrays have a row for each of those *members*."""

    rows: Ints
    """The members' rows in their table of stores."""
    home: Ints
    kwh: Floats
    """A series: the limit of the member's home. It is never negative."""
    is_on_charging: bool
    """Otherwise it is on discharging."""

    def total(self, values: Floats) -> Floats:
        """Sum [store, ...] values over the members of each home, and return that sum for each member."""
        return _sum_in_home(self.home, values[self.rows])

    def excess_kwh(self, energy_kwh: Floats) -> Floats:
        """Return by how much the members' summed [store, scenario, step] energy exceeds the limit."""
        return self.total(energy_kwh if self.is_on_charging else -energy_kwh) - self.kwh

    def used_kwh(self, energy_kwh: Floats) -> Floats:
        """Return the part of each store's energy that flows in the limit's direction, as a positive number."""
        return np.maximum(energy_kwh if self.is_on_charging else -energy_kwh, 0)


def shared_limits(batteries: Devices, pv_kwh: Floats, hours: float) -> list[SharedLimit]:
    """Return the limits that any of the batteries has.

    `pv_kwh` is a series with the PV of each battery's home, and `hours` the length of a step.
    """
    limits = []
    banned = np.flatnonzero(~batteries.grid_charging)
    if len(banned):
        limits.append(SharedLimit(banned, batteries.home[banned], np.maximum(pv_kwh[banned], 0), is_on_charging=True))
    hybrid = np.flatnonzero(np.isfinite(batteries.inverter_kw))
    if len(hybrid):
        home = batteries.home[hybrid]
        pv = np.maximum(pv_kwh[hybrid], 0)
        inverter_kwh = home_inverter_kw(batteries)[hybrid, None, None] * hours
        limits.append(SharedLimit(hybrid, home, pv + inverter_kwh, is_on_charging=True))
        limits.append(SharedLimit(hybrid, home, np.maximum(inverter_kwh - pv, 0), is_on_charging=False))
    return limits


def home_inverter_kw(batteries: Devices) -> Floats:
    """Return, for each battery that shares an inverter with the PV, the sum of all such inverters of its home."""
    is_hybrid = np.isfinite(batteries.inverter_kw)
    return np.where(is_hybrid, _sum_in_home(batteries.home, np.where(is_hybrid, batteries.inverter_kw, 0)), np.inf)


def homes_with_shared_limits(batteries: Devices) -> Ints:
    """Return the rows of the homes that have several batteries under one limit."""
    groups = (~batteries.grid_charging, np.isfinite(batteries.inverter_kw))
    return np.union1d(*(np.flatnonzero(np.bincount(batteries.home[members]) > 1) for members in groups))


def has_shared_limits(batteries: Devices) -> bool:
    is_limited = ~batteries.grid_charging | np.isfinite(batteries.inverter_kw)
    if np.count_nonzero(is_limited) < 2:
        return False
    return len(homes_with_shared_limits(batteries)) > 0


def _sum_in_home(home: Ints, values: Floats) -> Floats:
    homes, group = np.unique(home, return_inverse=True)
    return group_sums(group, values.reshape(len(values), -1), len(homes))[group].reshape(values.shape)
