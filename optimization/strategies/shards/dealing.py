"""Deals the homes out, so that every shard is the portfolio in small."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints, take
from optimization.fleet import Fleet
from optimization.market.terms import Tariff
from optimization.strategies.interface import Narrowing, Situation
from optimization.strategies.shards.sizing import problem_gb, shard_count, why_whole

MOST_SCENARIOS, MOST_DAYS = 1000, 2.1
"""A portfolio that fits one shard even with these needs no closer look."""


@dataclass(frozen=True)
class Deal:
    whole: Situation
    shard_of_home: Ints
    narrowed: Narrowing | None = None
    """None where there is one shard."""
    scenario_count: int = 0
    """Zero where nobody had to look."""
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return int(self.shard_of_home.max()) + 1

    @property
    def shard_of_device(self) -> Ints:
        return self.shard_of_home[self.whole.fleet.devices.home]

    @property
    def shares(self) -> Floats:
        """[shard]: its part of the power that can meet an error of the forecast."""
        power_kw = np.bincount(self.shard_of_device, self.whole.fleet.devices.charge_kw, len(self)) + 1e-9
        return power_kw / power_kw.sum()

    def situations(self) -> Iterator[Situation]:
        """Each is made when it is asked for, since it holds a copy of its homes' forecast."""
        if self.narrowed is None:
            yield self.whole
            return
        for shard in range(len(self)):
            fleet = _some_homes(self.whole.fleet, np.flatnonzero(self.shard_of_home == shard))
            rows = (self.shard_of_device == shard)[: len(self.whole.start.residents.names)]
            start = replace(self.whole.start, residents=take(self.whole.start.residents, rows))
            yield replace(self.whole, fleet=fleet, outlook=self.narrowed(fleet), start=start, past=None)


def deal(situation: Situation, kind: str, count: int | None = None) -> Deal:
    """Into as many shards as that kind and count of scenarios need."""
    fleet, options = situation.fleet, situation.options
    one = Deal(situation, np.zeros(len(fleet.homes), int))
    if problem_gb(fleet, MOST_SCENARIOS, round(MOST_DAYS * 24 / situation.terms.step_hours)) <= options.shard_gb:
        return one
    from optimization.strategies.shards.outlooks import narrowing  # It brings in the forecasts.

    narrowed = narrowing(situation.outlook)
    shape = narrowed(_some_homes(fleet, np.zeros(1, int))).scenarios(kind, count).price_eur_per_mwh.shape
    shards = shard_count(fleet, options, *shape)
    one = replace(one, scenario_count=shape[0])
    if shards == 1:
        return one
    if reason := why_whole(fleet, options, on_tariff=isinstance(situation.terms.trade, Tariff)):
        note = f"The day was solved whole, in about {problem_gb(fleet, *shape):.2g} GB, since {reason}."
        return replace(one, notes=(note,))
    return Deal(situation, _dealt(fleet, shards), narrowed, shape[0])


def _dealt(fleet: Fleet, shards: int) -> Ints:
    """Homes are lined up by their bill, their kinds of device and their size, and dealt to and fro."""
    homes, devices = fleet.homes, fleet.devices
    sizes = [np.bincount(devices.home, devices.capacity_kwh * role, len(homes)) for role in devices.roles]
    kinds = [size > 0 for size in sizes]
    order = np.lexsort([*sizes[::-1], homes.curtailable, *kinds, pd.factorize(homes.charges, sort=True)[0]])
    turn, place = np.divmod(order.argsort(), shards)
    return np.where(turn % 2, shards - 1 - place, place)


def _some_homes(fleet: Fleet, rows: Ints) -> Fleet:
    devices = take(fleet.devices, np.isin(fleet.devices.home, rows))
    return Fleet(take(fleet.homes, rows), replace(devices, home=np.searchsorted(rows, devices.home)))
