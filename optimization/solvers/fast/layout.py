"""Packs the stores and homes into the tables that `kernels.tables` describes, and unpacks the stores' energies."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from optimization.arrays import Flags, Floats, Ints, cut, take
from optimization.devices import ByRole
from optimization.problem import Problem
from optimization.sites import RELIEF_EUR_PER_KWH
from optimization.solvers.fast.kernels.homes import NO_PEAK_KWH
from optimization.solvers.fast.kernels.simd import LANES
from optimization.solvers.fast.kernels.tables import (
    BLOCK_DTYPE,
    CHARGE_ONLY,
    FLOWS,
    GRID_ROWS,
    GROUPS_PER_UNIT,
    HARD_PRICE,
    HOME_ROWS,
    SEGMENT_ROWS,
    STACK_FREE_START,
    STORE_ROWS,
    GridRow,
    HomeRow,
    KernelTables,
    StoreRow,
)
from optimization.solvers.fast.store_table import StoreTable
from optimization.solvers.tight import FlowBounds, with_finite_limits
from optimization.stores import EVERY_SCENARIO

PACKS_PER_GROUP = 2
"""For the stores that see the portfolio's price. It sets how finely threads can share the work."""
CACHE_LINE_BYTES = 64
BLOCK_KINDS = 4
"""The number of kinds of block in `kernels.tables`, from CHARGE_ONLY to STACK_CYCLIC."""


@dataclass(frozen=True)
class Layout:
    """Where each store and home is in the kernels' arrays."""

    pack: Ints
    """[store]"""
    lane: Ints
    """[store]"""
    pack_count: int
    local_homes: Ints
    """The homes that have a local price, in the order of their lanes."""
    blocks: Any
    """[block] of `BLOCK_DTYPE`, as yet without its rows in the series and in the state."""
    block_scenario: Ints
    group_starts: Ints
    units: Ints
    group_count: int

    def packed(self, values: Floats, padding: Floats | float = 0.0) -> Floats:
        """Rearrange [..., store] values to [pack, ..., lane], with `padding` in the empty lanes."""
        result = np.empty((self.pack_count, *values.shape[:-1], LANES))
        result[...] = np.asarray(padding)[..., None]
        result[self.pack, ..., self.lane] = np.moveaxis(values, -1, 0)
        return result


@dataclass(frozen=True)
class BatteryLanes:
    """Where the batteries are, for arrays that cover only them and the first steps. These number their packs anew."""

    blocks: Ints
    """[scenario, pack]: the index of its block."""
    pack: Ints
    """[battery]"""
    lane: Ints
    """[battery]"""
    plan_rows: Ints
    """[battery, scenario, step]: the row in a plan's energies."""

    @classmethod
    def of(cls, layout: Layout, batteries: slice, steps: int) -> Self:
        indices = np.flatnonzero(np.isin(layout.blocks["pack"], layout.pack[batteries]))
        blocks = indices.reshape(layout.block_scenario.max() + 1, -1)  # Every scenario has the packs in one order.
        number = np.zeros(layout.pack_count, int)
        number[layout.blocks["pack"][blocks[0]]] = np.arange(blocks.shape[1])
        pack = number[layout.pack[batteries]]
        plan_rows = layout.blocks["plan_row"][blocks].T[pack, :, None] + np.arange(steps)
        return cls(blocks, pack, layout.lane[batteries], plan_rows)

    def packed(self, values: Floats) -> Floats:
        """Rearrange [..., battery] values to [pack, ..., lane], with zeros in the empty lanes."""
        result = np.zeros((self.blocks.shape[1], *values.shape[:-1], LANES))
        result[self.pack, ..., self.lane] = np.moveaxis(values, -1, 0)
        return result

    def unpacked(self, values: Floats) -> Floats:
        """Rearrange [scenario, pack, ..., lane] values to [battery, scenario, ...]."""
        return values[:, self.pack, ..., self.lane]

    def steps_of(self, rows: Floats) -> Floats:
        """Return the [battery, scenario, step] values of a plan's [row, lane] energies."""
        return rows[self.plan_rows, self.lane[:, None, None]]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Floats:
    """Return zeros with a last axis of lanes added, starting on a cache line so that no vector straddles two."""
    size = int(np.prod(shape)) * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE_BYTES, np.uint8)
    offset = -raw.ctypes.data % CACHE_LINE_BYTES
    return raw[offset : offset + size].view(dtype).reshape(*shape, LANES)


def aligned_float32(values: Floats) -> Floats:
    """Return an aligned copy of [..., lane] values in single precision."""
    result = aligned_zeros(values.shape[:-1], np.float32)
    result[...] = values
    return result


def build_layout(stores: StoreTable, local_homes: Ints, has_peak_charge: Flags, scenarios: int) -> Layout:
    """Assign every store to a pack and a lane, and order the blocks into groups and units.

    `has_peak_charge` has an entry for each of the `local_homes`.
    """
    local_homes = _similar_homes_together(stores, local_homes, has_peak_charge)
    pack, lane, group, group_count = _assign_packs(stores, local_homes)

    # All stores of a pack have the same kind, scenario and group. It spans the steps of them all.
    _, member = np.unique(pack, return_index=True)
    pack_kind = stores.kind[member]
    pack_scenario = stores.scenario[member]
    first_step = stores.first_step[member]
    end_step = stores.end_step[member]
    np.minimum.at(first_step, pack, stores.first_step)
    np.maximum.at(end_step, pack, stores.end_step)

    is_present = (pack_scenario == EVERY_SCENARIO) | (pack_scenario == np.arange(scenarios)[:, None])
    block_scenario, block_pack = np.nonzero(is_present)
    position = block_scenario * group_count + group[member][block_pack]
    # In a group, the stores that must be served come first, and so have the first claim on their home's connection.
    block_kind = pack_kind[block_pack]
    order = np.lexsort((block_kind != STACK_FREE_START, block_kind != CHARGE_ONLY, position))
    block_pack = block_pack[order]

    blocks = np.zeros(len(order), BLOCK_DTYPE)
    blocks["kind"] = pack_kind[block_pack]
    blocks["pack"] = block_pack
    blocks["first_step"] = first_step[block_pack]
    blocks["steps"] = (end_step - first_step)[block_pack]
    blocks["plan_row"] = np.cumsum(blocks["steps"]) - blocks["steps"]
    units = [
        (scenario, first_group, min(first_group + GROUPS_PER_UNIT, group_count))
        for scenario in range(scenarios)
        for first_group in range(0, group_count, GROUPS_PER_UNIT)
    ]
    return Layout(
        pack=pack,
        lane=lane,
        pack_count=len(member),
        local_homes=local_homes,
        blocks=blocks,
        block_scenario=block_scenario[order],
        group_starts=np.searchsorted(position[order], np.arange(scenarios * group_count + 1)),
        units=np.array(units),
        group_count=group_count,
    )


def _similar_homes_together(stores: StoreTable, homes: Ints, has_peak_charge: Flags) -> Ints:
    """Sort homes by their kinds of store and bill, so that few lanes of a home group are empty."""
    is_session = stores.scenario != EVERY_SCENARIO
    charge_only = stores.kind == CHARGE_ONLY
    categories = [~is_session & charge_only, is_session, ~is_session & ~charge_only, stores.kind == STACK_FREE_START]
    has_category = [np.isin(homes, stores.home[category]) for category in categories]
    return homes[np.lexsort([*has_category, has_peak_charge])]


def _assign_packs(stores: StoreTable, local_homes: Ints) -> tuple[Ints, Ints, Ints, int]:
    """Return each store's pack, lane and group, and the number of groups.

    A store in a home with a local price takes that home's lane, so the home's second store of a kind needs a second
    pack. All other stores fill their packs lane by lane, sorted by their steps.
    """
    home_count = max(stores.home.max(initial=0), local_homes.max(initial=0)) + 1
    home_position = np.full(home_count, -1)
    home_position[local_homes] = np.arange(len(local_homes))
    position = home_position[stores.home]
    is_local = position >= 0
    home_groups = _vector_count(len(local_homes))

    # Only stores of one family, which is one kind in one scenario, can share a pack.
    family = (stores.scenario + 1) * BLOCK_KINDS + stores.kind
    rank = _rank_within(family * (home_count + 1) + position + 1, stores.end_step, stores.first_step)
    lane = np.where(is_local, position, rank) % LANES
    # The slot numbers a family's packs: within the home group for a local store, and overall for any other.
    slot = np.where(is_local, rank, rank // LANES)
    group = np.where(is_local, position // LANES, home_groups + slot // PACKS_PER_GROUP)
    group_count = int(max(group.max(initial=0) + 1, home_groups))
    pack_key = (family * group_count + group) * (slot.max(initial=0) + 1) + slot
    _, pack = np.unique(pack_key, return_inverse=True)
    return pack, lane, group, group_count


def _rank_within(key: Ints, *tie_breakers: Ints) -> Ints:
    """Return each row's rank among the rows with its key. The last tie breaker counts most."""
    order = np.lexsort((*tie_breakers, key))
    rank = np.empty(len(key), int)
    rank[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    return rank


def _vector_count(values: int) -> int:
    """Return the number of vectors that this many values need."""
    return (values + LANES - 1) // LANES


def state_sizes(blocks: Any, segments: int) -> Ints:
    """Return the number of rows in each block's ADMM state, whose layout `kernels.stores` gives."""
    steps = blocks["steps"]
    return FLOWS + steps + np.where(blocks["kind"] == CHARGE_ONLY, 2 * steps, segments * (2 * steps + 1))


def build_tables(
    problem: Problem, stores: StoreTable, layout: Layout, parameters: Floats, bounds: FlowBounds | None
) -> KernelTables:
    """Return the tables in double precision, for plans and bounds, as yet without segments.

    `bounds` is None only for a problem without sites.
    """
    blocks, series = _pack_series(stores, layout, steps=problem.shape[1])
    homes, grid, net_load_and_pv, pool_fee = _pack_homes(problem, layout.local_homes, bounds)
    return KernelTables(
        blocks=blocks,
        group_starts=layout.group_starts,
        units=layout.units,
        stores=layout.packed(parameters, padding=_empty_store()),
        segments=np.zeros((layout.pack_count, 0, SEGMENT_ROWS, LANES)),
        series=series,
        pulls=np.zeros((0, LANES)),
        homes=homes,
        grid=grid,
        net_load_and_pv=net_load_and_pv,
        pool_fee=pool_fee,
        group_count=layout.group_count,
        relief_price=RELIEF_EUR_PER_KWH,
        unserved_price=float(min(problem.unserved_eur_per_kwh, HARD_PRICE)),
    )


def in_single_precision(tables: KernelTables) -> KernelTables:
    """Return the tables for the iterations. They share their blocks with `tables`."""
    return tables._replace(
        stores=aligned_float32(tables.stores),
        series=aligned_float32(tables.series),
        pulls=aligned_float32(tables.pulls),
        homes=aligned_float32(tables.homes),
        grid=aligned_float32(tables.grid),
    )


def _empty_store() -> Floats:
    """Return the parameters for an empty lane: a store that can do nothing, and that causes no division by zero."""
    store = np.zeros(STORE_ROWS)
    store[[StoreRow.CHARGE_FACTOR, StoreRow.DISCHARGE_FACTOR, StoreRow.RETENTION, StoreRow.EXPONENT]] = 1
    store[[StoreRow.INV_RHO_LEVEL, StoreRow.INV_RHO_MOVE]] = 1
    store[[StoreRow.INV_RHO_FLOW, StoreRow.INV_RHO_END]] = 1e-6
    store[StoreRow.INV_PIVOT] = (3 - 5**0.5) / 2  # For equal penalties on levels and moves.
    return store


def _pack_series(stores: StoreTable, layout: Layout, steps: int) -> tuple[Any, Floats]:
    """Return the blocks with their first row in each series, and all series in one [row, lane] array."""
    # The array begins with a series of zeros and one of ones, which are the defaults.
    parts = [np.zeros((steps, LANES)), np.ones((steps, LANES))]
    row_count = 2 * steps
    blocks = layout.blocks.copy()
    for name in ("rise_scale", "fall_scale", "charge_scale"):
        blocks[name] = steps

    for role, role_series in zip(stores.slices, stores.series, strict=True):
        # Number this role's packs from zero.
        packs, store_pack = np.unique(layout.pack[role], return_inverse=True)
        pack_number = np.full(layout.pack_count, -1)
        pack_number[packs] = np.arange(len(packs))
        block_pack = pack_number[blocks["pack"]]
        in_role = block_pack >= 0
        for name, values in role_series.items():
            variants = values.shape[1]  # One for each scenario, or one for all.
            length = values.shape[2] if name == "past" else steps
            padding = 1.0 if name == "charge_scale" else 0.0
            packed = np.full((len(packs), variants, length, LANES), padding)
            packed[store_pack, :, :, layout.lane[role]] = values
            offset = (block_pack * variants + layout.block_scenario % variants) * length + blocks["first_step"]
            blocks[name][in_role] = row_count + offset[in_role]
            parts.append(packed.reshape(-1, LANES))
            row_count += len(parts[-1])
        if "past" in role_series:
            blocks["past_points"][in_role] = stores.past_kwh.shape[1]
        if "fall_scale" not in role_series:
            blocks["fall_scale"][in_role] = blocks["rise_scale"][in_role]
    return blocks, np.concatenate(parts)


def _pack_homes(
    problem: Problem, local_homes: Ints, bounds: FlowBounds | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the fields `homes`, `grid`, `net_load_and_pv` and `pool_fee` of the tables."""
    scenarios, steps = problem.shape
    count = len(local_homes)
    homes = np.zeros((HOME_ROWS, count))
    grid = np.zeros((steps, GRID_ROWS, count))
    net_load_and_pv = aligned_zeros((scenarios, _vector_count(count), steps, 2), np.float32)
    pool_fee = np.zeros(problem.shape)
    if problem.sites is not None and count:
        assert bounds is not None
        limited = with_finite_limits(problem.sites, bounds)
        for scenario in range(scenarios):
            sites = take(cut(limited, scenarios=scenario), local_homes)
            net_load_and_pv[scenario] = _to_home_groups(np.hstack([sites.net_kwh, sites.pv_kwh]).T)

        # Nothing else varies by scenario, so the last one's sites serve for all.
        homes[HomeRow.CURTAILABLE] = sites.curtailable
        homes[HomeRow.EXPORTS_ONLY_PV] = sites.exports_only_pv
        homes[HomeRow.STORES_ONLY_PV] = sites.stores_only_pv
        homes[HomeRow.PEAK_PRICE] = sites.peak_eur_per_kwh
        homes[HomeRow.PEAK_THRESHOLD] = sites.peak_kwh
        import_fee = sites.import_fee_eur_per_kwh
        export_fee = sites.export_fee_eur_per_kwh
        grid[:, GridRow.IMPORT_LIMIT] = sites.import_limit_kwh[:, 0].T
        grid[:, GridRow.EXPORT_LIMIT] = sites.export_limit_kwh[:, 0].T
        grid[:, GridRow.DEVICES_LIMIT] = np.minimum(sites.devices_limit_kwh[:, 0].T, NO_PEAK_KWH)
        grid[:, GridRow.PEAK_EXEMPT] = NO_PEAK_KWH * (1 - sites.in_peak_hours[:, 0].T)
        grid[:, GridRow.IMPORT_FEE] = import_fee[:, 0].T
        grid[:, GridRow.EXPORT_FEE] = export_fee[:, 0].T
        can_join_pool = sites.curtailable[:, None, None] & (export_fee == 0) & (import_fee >= 0)
        pool_fee[:] = np.where(can_join_pool, import_fee, HARD_PRICE).min(0)
    return _to_home_groups(homes), _to_home_groups(grid), net_load_and_pv, pool_fee


def _to_home_groups(values: Floats) -> Floats:
    """Rearrange [..., local home] values to [home group, ..., lane], with zeros in the empty lanes."""
    *shape, count = values.shape
    padded = np.zeros((*shape, _vector_count(count), LANES))
    padded.reshape(*shape, -1)[..., :count] = values
    return np.ascontiguousarray(np.moveaxis(padded, -2, 0))


def unpack_energies(layout: Layout, stores: StoreTable, energies: Floats, shape: tuple[int, int]) -> ByRole[Floats]:
    """Return the packed [row, lane] energies as a `Schedule` has them. `shape` is scenarios and steps."""
    scenarios, steps = shape
    block_index = np.zeros((layout.pack_count, scenarios), int)
    block_index[layout.blocks["pack"], layout.block_scenario] = np.arange(len(layout.blocks))

    def unpack(role: slice) -> Floats:
        # A session has one column, for its own scenario. Any other store has one for each scenario.
        own_scenario = stores.scenario[role]
        are_sessions = (own_scenario != EVERY_SCENARIO).any()
        columns = [own_scenario] if are_sessions else list(np.arange(scenarios)[:, None])
        result = np.empty((len(own_scenario), len(columns), steps))
        for column, scenario in enumerate(columns):
            blocks = layout.blocks[block_index[layout.pack[role], scenario]]
            if len(blocks) and (blocks["steps"] == steps).all():  # As for residents. This needs no index by step.
                windows = sliding_window_view(energies, steps, axis=0)
                result[:, column] = windows[blocks["plan_row"], layout.lane[role]]
                continue
            block_step = np.arange(steps) - blocks["first_step"][:, None]
            inside = (block_step >= 0) & (block_step < blocks["steps"][:, None])
            rows = blocks["plan_row"][:, None] + block_step * inside
            result[:, column] = energies[rows, layout.lane[role, None]] * inside
        return result

    return ByRole(*map(unpack, stores.slices))
