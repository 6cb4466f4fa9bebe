"""Puts the stores into packs, blocks, groups and units, as `kernels.tables` describes them, and unpacks them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optimization.arrays import Flags, Floats, Ints
from optimization.devices import ByRole
from optimization.solvers.fast.kernels.lanes import LANES
from optimization.solvers.fast.kernels.tables import BLOCK, FLOWS, FROM_ANY, GROUPS_IN_UNIT, PLAIN
from optimization.solvers.fast.rows import Rows
from optimization.stores import EVERY_SCENARIO

PACKS_IN_GROUP = 2
"""Of the stores that only see the portfolio's price. It sets how finely threads can share the work."""


@dataclass(frozen=True)
class Layout:
    pack: Ints
    """[store]"""
    lane: Ints
    member: Ints
    """[pack]: one of its stores."""
    connected: Ints
    """The homes that have a price of their own, in the order of their lanes."""
    blocks: Any
    """With everything but the rows in `series` and in the state."""
    block_scenario: Ints
    groups: Ints
    units: Ints
    group_count: int

    def packed(self, values: Floats, padding: Floats | float = 0.0) -> Floats:
        """From [..., store] to [pack, ..., lane]."""
        result = np.empty((len(self.member), *values.shape[:-1], LANES))
        result[...] = np.asarray(padding)[..., None]
        result[self.pack, ..., self.lane] = np.moveaxis(values, -1, 0)
        return result


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Floats:
    """Zeros with a last axis of lanes added, starting on a cache line so that no vector straddles two."""
    size = int(np.prod(shape)) * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(*shape, LANES)


def _ranks(key: Ints, *ties: Ints) -> Ints:
    """Each row's place among the rows with its key."""
    order = np.lexsort((*ties, key))
    rank = np.empty(len(key), int)
    rank[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    return rank


def arrange(stores: Rows, connected: Ints, has_peak: Flags, scenarios: int) -> Layout:
    homes = max(stores.home.max(initial=0), connected.max(initial=0)) + 1
    family = (stores.scenario + 1) * 4 + stores.kind
    # Homes with the same kinds of store and bill go side by side, so that few lanes are empty.
    session = stores.scenario != EVERY_SCENARIO
    traits = (~session & (stores.kind == PLAIN), session, ~session & (stores.kind != PLAIN), stores.kind == FROM_ANY)
    connected = connected[np.lexsort([*(np.isin(connected, stores.home[trait]) for trait in traits), has_peak])]
    place = np.full(homes, -1)
    place[connected] = np.arange(len(connected))
    place, home_groups = place[stores.home], -(-len(connected) // LANES)
    free = place < 0
    rank = _ranks(family * (homes + 1) + place + 1, stores.end, stores.first)
    lane, slot = np.where(free, rank, place) % LANES, np.where(free, rank // LANES, rank)
    group = np.where(free, home_groups + slot // PACKS_IN_GROUP, place // LANES)
    group_count = int(max(group.max(initial=0) + 1, home_groups))
    key = (family * group_count + group) * (slot.max(initial=0) + 1) + slot
    _, member, pack = np.unique(key, return_index=True, return_inverse=True)
    first, end = stores.first[member], stores.end[member]
    np.minimum.at(first, pack, stores.first)
    np.maximum.at(end, pack, stores.end)

    own = stores.scenario[member]
    scenario, packs = np.nonzero((own == EVERY_SCENARIO) | (own == np.arange(scenarios)[:, None]))
    position = scenario * group_count + group[member][packs]
    # Stores that must be served come first, and so have the first claim on their home's connection.
    order = np.lexsort((stores.kind[member][packs] != FROM_ANY, stores.kind[member][packs] != PLAIN, position))
    scenario, packs, blocks = scenario[order], packs[order], np.zeros(len(order), BLOCK)
    blocks["kind"], blocks["pack"], blocks["first"] = stores.kind[member][packs], packs, first[packs]
    blocks["steps"] = (end - first)[packs]
    blocks["plan"] = np.cumsum(blocks["steps"]) - blocks["steps"]
    groups = np.searchsorted(position[order], np.arange(scenarios * group_count + 1))
    starts = range(0, group_count, GROUPS_IN_UNIT)
    units = np.array([(s, g, min(g + GROUPS_IN_UNIT, group_count)) for s in range(scenarios) for g in starts])
    return Layout(pack, lane, member, connected, blocks, scenario, groups, units, group_count)


def state_rows(blocks: Any, segments: int) -> Ints:
    steps = blocks["steps"]
    return FLOWS + steps + np.where(blocks["kind"] == PLAIN, 2 * steps, segments * (2 * steps + 1))


def unpack(layout: Layout, stores: Rows, energies: Floats, shape: tuple[int, int]) -> ByRole[Floats]:
    """The stores' energies, as a `Schedule` has them."""
    scenarios, steps = shape
    block = np.zeros((len(layout.member), scenarios), int)
    block[layout.blocks["pack"], layout.block_scenario] = np.arange(len(layout.blocks))

    def read(part: slice) -> Floats:
        own = stores.scenario[part]
        lanes = [own] if (own != EVERY_SCENARIO).any() else list(np.arange(scenarios)[:, None])
        result = np.empty((len(own), len(lanes), steps))
        for lane, scenario in enumerate(lanes):
            blocks = layout.blocks[block[layout.pack[part], scenario]]
            since = np.arange(steps) - blocks["first"][:, None]
            inside = (since >= 0) & (since < blocks["steps"][:, None])
            result[:, lane] = energies[blocks["plan"][:, None] + since * inside, layout.lane[part, None]] * inside
        return result

    return ByRole(*map(read, stores.parts))
