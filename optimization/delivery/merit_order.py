"""One step's choice among the devices' offers, within each home's limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from optimization.arrays import Flags, Floats, Ints
from optimization.sites import Sites

FIRM = 1e3
"""EUR/kWh. Energy offered at this price is taken unless a home's limit forbids it, and at minus this it is not."""
HELPING, BEYOND_LIMIT = 4 * FIRM, 5 * FIRM
"""What a firm device asks for going past rest, or past what it wanted, and what passing a connection limit costs."""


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
    def firm(
        cls, home: Ints, wanted_kwh: Floats, priority: float = 1, reach_kwh: tuple[Floats, Floats] | None = None
    ) -> Self:
        """The wanted energy whatever the price. At a home's limit, the lowest priority gives way toward rest.

        Where that is not enough, a device goes on as far as `reach_kwh`, its least and its most energy.
        """
        low, high = np.minimum(wanted_kwh, 0), np.maximum(wanted_kwh, 0)
        least, most = reach_kwh or (low, high)
        price = np.where(
            wanted_kwh[:, None] > 0, [HELPING, FIRM * priority, -HELPING], [HELPING, -FIRM * priority, -HELPING]
        )
        return cls(home, least, np.column_stack([low - least, high - low, most - high]), price)

    def unless(self, rows: Flags, other: Self) -> "Offers":
        """These offers, but the other ones in some rows."""
        blocks = np.hstack([self.block_kwh * ~rows[:, None], other.block_kwh * rows[:, None]])
        least = np.where(rows, other.least_kwh, self.least_kwh)
        return Offers(self.home, least, blocks, np.hstack([self.eur_per_kwh, other.eur_per_kwh]))


@dataclass(frozen=True)
class Balance:
    """What a step's energy is set against. Prices are the planning ones, in EUR/kWh."""

    position_kwh: float
    short: float
    long: float


def clear(offers: Sequence[Offers], balance: Balance, sites: Sites) -> list[Floats]:
    """The energy of each device, for each of `offers`. It has the most worth, less imbalance and the homes' bills."""
    least = np.concatenate([o.least_kwh for o in offers])
    home = np.concatenate([o.home for o in offers])
    device = np.arange(len(least)).repeat(np.concatenate([np.full(len(o.home), o.block_kwh.shape[1]) for o in offers]))
    size = np.concatenate([o.block_kwh.ravel() for o in offers])
    price = np.concatenate([o.eur_per_kwh.ravel() for o in offers])
    order = np.flatnonzero(size > 0)
    order = order[np.lexsort((-price[order], home[device[order]]))]
    device, size, price = device[order], size[order], price[order]

    # Within a home, the blocks raise its flow one after the other, dearest first, through the bands of its bill.
    at, base = home[device], sites.net_kwh[:, 0, 0] + np.bincount(home, least, len(sites))
    before = size.cumsum() - size
    start = base[at] + before - before[np.searchsorted(at, at)]
    edges, fees = _bands(sites)
    concave = fees[2] < fees[1]
    if concave.any():
        # A premium above the import fee makes the bill the lesser of two lines. A home takes the one that gains more.
        gains = [
            np.bincount(at, size * np.maximum(price - balance.short - fee[at], 0), len(base)) - fee * base
            for fee in fees[1:3]
        ]
        fees[1:4] += concave * (np.where(gains[0] > gains[1], fees[1], fees[2]) - fees[[1, 2, 2]])
    reached = np.clip(edges[:, at] - start, 0, size)
    room = balance.position_kwh - base.sum() - reached[0].sum()
    taken = _take(np.diff(reached, axis=0), price - fees[:, at], room, balance)
    energy = least + np.bincount(device, reached[0] + taken.sum(0), len(least))
    return np.split(energy, np.cumsum([len(o.home) for o in offers])[:-1])


def _bands(sites: Sites) -> tuple[Floats, Floats]:
    """The edges [6, home] of a home's flow from its least to its most, and what a kWh more costs between them."""
    columns = *sites.flow_limits_kwh(), sites.import_limit_kwh, sites.export_limit_kwh
    low, high, imports, exports = (column[:, 0, 0] for column in columns)
    on_import, on_export = sites.import_fee_eur_per_kwh[:, 0, 0], -sites.export_fee_eur_per_kwh[:, 0, 0]
    edges = low, np.maximum(-exports, low), np.zeros(len(sites)), np.minimum(sites.peak_kwh, imports), imports, high
    fees = on_export - BEYOND_LIMIT, on_export, on_import, on_import + sites.peak_eur_per_kwh, on_import + BEYOND_LIMIT
    return np.array(edges), np.array(fees)


def _take(size: Floats, price: Floats, room_kwh: float, balance: Balance) -> Floats:
    """All blocks worth more than the short price, none worth less than the long one, and between them what fills the
    position. Blocks of one price share alike, so that identical devices stay identical.
    """
    there, result = size > 0, np.zeros(size.shape)
    levels, level = np.unique(-price[there].round(9), return_inverse=True)
    offered, short, long = np.bincount(level, size[there], len(levels)), balance.short, balance.long
    if long > short:
        # Export earns more than import costs, so the step goes wholly to the side that gains more.
        short = long = max(short, long, key=lambda rate: offered @ np.maximum(-levels - rate, 0) + rate * room_kwh)
    total = np.clip(room_kwh, offered[-levels > short].sum(), offered[-levels >= long].sum())
    taken = np.clip(total - (offered.cumsum() - offered), 0, offered)
    result[there] = size[there] * (taken / offered)[level]
    return result
