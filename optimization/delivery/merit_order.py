"""One step's choice among the devices' offers, within each home's limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from optimization.arrays import Floats, Ints
from optimization.sites import Sites

FIRM = 1e3
"""EUR/kWh. Energy offered at this price is taken unless a home's limit forbids it, and at minus this it is not."""


@dataclass(frozen=True)
class Offers:
    """Each device takes at least `least_kwh`, and each further block if the step's price is below the block's."""

    home: Ints
    least_kwh: Floats
    """[device]. With all blocks it is not below zero, and with none not above, so resting is always on offer."""
    block_kwh: Floats
    """[device, block]"""
    eur_per_kwh: Floats
    """[device, block]"""

    @classmethod
    def firm(cls, home: Ints, wanted_kwh: Floats, priority: float = 1) -> Self:
        """The wanted energy whatever the price. At a home's limit, the lowest priority gives way toward rest."""
        price = np.where(wanted_kwh > 0, FIRM, -FIRM) * priority
        return cls(home, np.minimum(wanted_kwh, 0), np.abs(wanted_kwh)[:, None], price[:, None])


@dataclass(frozen=True)
class Balance:
    """What a step's energy is set against. Prices are the planning ones, in EUR/kWh."""

    position_kwh: float
    short: float
    long: float


def clear(offers: Sequence[Offers], balance: Balance, sites: Sites) -> list[Floats]:
    """The energy of each device, for each of `offers`. It has the most worth, less imbalance and fees."""
    least = np.concatenate([o.least_kwh for o in offers])
    home = np.concatenate([o.home for o in offers])
    device = np.arange(len(least)).repeat(np.concatenate([np.full(len(o.home), o.block_kwh.shape[1]) for o in offers]))
    size = np.concatenate([o.block_kwh.ravel() for o in offers])
    price = np.concatenate([o.eur_per_kwh.ravel() for o in offers])
    order = np.flatnonzero(size > 0)
    order = order[np.lexsort((-price[order], home[device[order]]))]
    device, size, price = device[order], size[order], price[order]

    # Within a home, the blocks raise its flow one after the other, dearest first.
    net, at = sites.net_kwh[:, 0, 0], home[device]
    base = net + np.bincount(home, least, len(net))
    before = size.cumsum() - size
    start = base[at] + before - before[np.searchsorted(at, at)]
    low, high = (limit[at, 0, 0] for limit in sites.flow_limits_kwh())
    forced, exporting, allowed = (np.clip(edge - start, 0, size) for edge in (low, 0, high))

    sizes = np.concatenate([exporting - forced, allowed - exporting])
    prices = np.concatenate(
        [price + sites.export_fee_eur_per_kwh[at, 0, 0], price - sites.import_fee_eur_per_kwh[at, 0, 0]]
    )
    taken = _take(sizes, prices, balance.position_kwh - base.sum() - forced.sum(), balance)
    energy = least + np.bincount(device, forced + taken[: len(size)] + taken[len(size) :], len(least))
    return np.split(energy, np.cumsum([len(o.home) for o in offers])[:-1])


def _take(size: Floats, price: Floats, room_kwh: float, balance: Balance) -> Floats:
    """All blocks worth more than the short price, none worth less than the long one, and between them what fills the
    position. Blocks of one price share alike, so that identical devices stay identical.
    """
    levels, level = np.unique(-price.round(9), return_inverse=True)
    offered = np.bincount(level, size, len(levels))
    total = np.clip(room_kwh, offered[-levels > balance.short].sum(), offered[-levels >= balance.long].sum())
    taken = np.clip(total - (offered.cumsum() - offered), 0, offered)
    return size * (taken / np.where(offered > 0, offered, 1))[level]
