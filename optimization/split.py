"""Assign a portfolio's homes to shards, so that every shard is a small copy of the whole."""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats, Ints, Names, take
from optimization.fleet import Fleet, State


@dataclass(frozen=True)
class Split:
    """A fleet, and the shard of each of its homes. Its length is the number of shards."""

    whole: Fleet
    shard_of_home: Ints

    @classmethod
    def of(cls, fleet: Fleet, shards: int) -> "Split":
        """Sort the homes by their charges, kinds of device and size, and assign them in the order 0, 1, 2, 2, 1, 0.

        A community stays within one shard, so a portfolio with large ones may get fewer shards than it asks for.
        """
        homes = fleet.homes
        devices = fleet.devices
        if shards == 1:
            return cls(fleet, np.zeros(len(homes), int))
        capacities = [np.bincount(devices.home, devices.capacity_kwh * role, len(homes)) for role in devices.roles]
        has_role = [capacity > 0 for capacity in capacities]
        charges, _ = pd.factorize(homes.charges, sort=True)
        rank = np.lexsort([*capacities[::-1], homes.curtailable, *has_role, charges]).argsort()  # The last key leads.
        if homes.membership is not None:
            return cls(fleet, _with_whole_communities(homes.membership.community, rank, shards))
        sweep, place = np.divmod(rank, shards)
        return cls(fleet, np.where(sweep % 2, shards - 1 - place, place))

    def __len__(self) -> int:
        return int(self.shard_of_home.max()) + 1

    @cached_property
    def shard_of_device(self) -> Ints:
        return self.shard_of_home[self.whole.devices.home]

    @cached_property
    def shares(self) -> Floats:
        """Each shard's share of the charging power, and so of the ability to absorb a forecast error."""
        power_kw = np.bincount(self.shard_of_device, self.whole.devices.charge_kw, len(self)) + 1e-9
        return power_kw / power_kw.sum()

    def fleet(self, shard: int) -> Fleet:
        """Return one shard's homes and devices."""
        return self.whole if len(self) == 1 else select_homes(self.whole, self.shard_of_home == shard)

    def state(self, shard: int, whole: State) -> State:
        """Return the state with only one shard's resident devices. Sessions and peaks are looked up by name anyway."""
        rows = (self.shard_of_device == shard)[: len(whole.residents.names)]
        return replace(whole, residents=take(whole.residents, rows))


def _with_whole_communities(community: Names, rank: Ints, shards: int) -> Ints:
    """Return each home's shard. The communities by falling size, then the other homes by rank, join the smallest."""
    number, names = pd.factorize(community, sort=True)
    _, group, size = np.unique(
        np.where(community == "", len(names) + rank, number), return_inverse=True, return_counts=True
    )
    shard_of_group = np.empty(len(size), int)
    smallest_first = [(0, shard) for shard in range(shards)]
    for index in np.argsort(-size, kind="stable").tolist():
        homes, shard = smallest_first[0]
        shard_of_group[index] = shard
        heapq.heapreplace(smallest_first, (homes + int(size[index]), shard))
    return shard_of_group[group]


def select_homes(fleet: Fleet, homes: Flags) -> Fleet:
    """Return a fleet of only these homes and their devices, without a network."""
    devices = take(fleet.devices, homes[fleet.devices.home])
    new_row = homes.cumsum() - 1
    return Fleet(take(fleet.homes, homes), replace(devices, home=new_row[devices.home]))
