"""The homes of a portfolio, dealt out so that every shard is the portfolio in small."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats, Ints, take
from optimization.fleet import Fleet, State


@dataclass(frozen=True)
class Split:
    whole: Fleet
    shard_of_home: Ints

    @classmethod
    def of(cls, fleet: Fleet, shards: int) -> "Split":
        """Homes are lined up by their bill, their kinds of device and their size, and dealt to and fro."""
        homes, devices = fleet.homes, fleet.devices
        if shards == 1:
            return cls(fleet, np.zeros(len(homes), int))
        sizes = [np.bincount(devices.home, devices.capacity_kwh * role, len(homes)) for role in devices.roles]
        kinds = [size > 0 for size in sizes]
        order = np.lexsort([*sizes[::-1], homes.curtailable, *kinds, pd.factorize(homes.charges, sort=True)[0]])
        turn, place = np.divmod(order.argsort(), shards)
        return cls(fleet, np.where(turn % 2, shards - 1 - place, place))

    def __len__(self) -> int:
        return int(self.shard_of_home.max()) + 1

    @cached_property
    def shard_of_device(self) -> Ints:
        return self.shard_of_home[self.whole.devices.home]

    @cached_property
    def shares(self) -> Floats:
        """[shard]: its part of the power that can meet an error of the forecast."""
        power_kw = np.bincount(self.shard_of_device, self.whole.devices.charge_kw, len(self)) + 1e-9
        return power_kw / power_kw.sum()

    def fleet(self, shard: int) -> Fleet:
        return self.whole if len(self) == 1 else some_homes(self.whole, self.shard_of_home == shard)

    def state(self, shard: int, whole: State) -> State:
        rows = (self.shard_of_device == shard)[: len(whole.residents.names)]
        return replace(whole, residents=take(whole.residents, rows))


def some_homes(fleet: Fleet, homes: Flags) -> Fleet:
    devices = take(fleet.devices, homes[fleet.devices.home])
    return Fleet(take(fleet.homes, homes), replace(devices, home=(homes.cumsum() - 1)[devices.home]))
