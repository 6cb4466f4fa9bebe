"""The ADMM update of the batteries' holdings of reserves, in two passes around each iteration of the stores.

A battery has six *rooms* in each step: its power in both directions, and its stored energy and empty space at both ends
of the step. Each is linear in its levels, and gets a state z of its own with the constraint  room >= need(holdings):

    held   <- clip(held + (price − cost − Σ_rooms use × multiplier) / curvature, 0, most)
    p       = max(z, need(held)),    multiplier = rho × (p − z)
    z      += relaxation × (the room that the projected levels leave − p)

The first line is a proximal gradient step, product by product. The reflected rooms 2p − z enter the stores' projection
as pulls at their flows and levels (`PullRow`). `tables` defines rows, lanes, packs and blocks.
"""

from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine
from optimization.holdings import CHARGING, DISCHARGING, EMPTY, STORED
from optimization.solvers.fast.kernels.simd import Rows, Vector, as_rows, clip, maximum, sum_lanes, where_less
from optimization.solvers.fast.kernels.stores import flow_limits, store_rows
from optimization.solvers.fast.kernels.tables import PULL_ROWS, KernelTables, PullRow, StoreRow, SumRow

# A step's state has a row for each resource, with the levels at the step's end, then these two, and then the holdings.
STORED_AT_START, EMPTY_AT_START, HELD = range(4, 7)
ROOMS = HELD
RESOURCES = 4

RHO_POWER, RHO_LEVEL, FIRST_STORED, FIRST_EMPTY = range(4)  # The rows of `HoldingTables.batteries`.
INV_CURVATURE = RESOURCES  # The row of `HoldingTables.products` after the use of each resource.
MOST, COST = range(2)  # The rows of `HoldingTables.limits`.
BATTERY_ROWS = 4
PRODUCT_ROWS = 5
LIMIT_ROWS = 2


class HoldingTables(NamedTuple):
    """The fixed data of the holdings, in single precision. Packs are numbered among the batteries' packs alone."""

    blocks: Ints
    """[scenario, pack]: the index in `KernelTables.blocks`."""
    batteries: Floats
    """[pack, BATTERY_ROWS, lane]"""
    products: Floats
    """[pack, product, PRODUCT_ROWS, lane]"""
    limits: Floats
    """[pack, step, product, LIMIT_ROWS, lane]"""


@subroutine
def _add_needs(products: Rows, product: int, held: Vector, needs: Rows) -> None:
    use = products + product * PRODUCT_ROWS
    for resource in range(RESOURCES):
        needs[resource] += use[resource] * held


@subroutine
def _sum_needs(products: Rows, count: int, z: Rows, needs: Rows) -> None:
    for resource in range(RESOURCES):
        needs[resource] = 0.0
    for product in range(count):
        _add_needs(products, product, z[HELD + product], needs)


@subroutine
def _next_holding(battery: Rows, use: Rows, limit: Rows, z: Rows, needs: Rows, held: Vector, price: Vector) -> Vector:
    """Return one product's holding after a gradient step."""
    power = use[CHARGING] * maximum(needs[CHARGING] - z[CHARGING], 0.0)
    power += use[DISCHARGING] * maximum(needs[DISCHARGING] - z[DISCHARGING], 0.0)
    stored = maximum(needs[STORED] - z[STORED], 0.0) + maximum(needs[STORED] - z[STORED_AT_START], 0.0)
    empty = maximum(needs[EMPTY] - z[EMPTY], 0.0) + maximum(needs[EMPTY] - z[EMPTY_AT_START], 0.0)
    crowding = battery[RHO_POWER] * power + battery[RHO_LEVEL] * (use[STORED] * stored + use[EMPTY] * empty)
    return clip(held + (price - limit[COST] - crowding) * use[INV_CURVATURE], 0.0, limit[MOST])


@subroutine
def _reflect(z: Rows, room: int, need: Vector, relaxation: float) -> Vector:
    """Return 2p − z of one room, and apply the part of its update that is known before the projection."""
    state = z[room]
    proximal = maximum(state, need)
    z[room] = state - relaxation * proximal
    return 2.0 * proximal - state


@bare_kernel
def pull_at_stores(
    first_scenario: int,
    end_scenario: int,
    scratch: Floats,
    tables: KernelTables,
    holdings: HoldingTables,
    state: Floats,
    prices: Floats,
    relaxation: float,
) -> None:
    """Move the holdings at these [scenario, product × step] prices, and write the pulls for the next iteration."""
    _, steps, count = holdings.limits.shape[:3]
    needs = as_rows(scratch)  # [resource]
    price = needs + RESOURCES  # [product × step]
    for scenario in range(first_scenario, end_scenario):
        for column in range(count * steps):
            price[column] = prices[scenario, column]
        for pack in range(holdings.blocks.shape[1]):
            block = tables.blocks[holdings.blocks[scenario, pack]]
            capacity = store_rows(tables, block)[StoreRow.CAPACITY]
            battery = as_rows(holdings.batteries) + pack * BATTERY_ROWS
            products = as_rows(holdings.products) + pack * count * PRODUCT_ROWS
            rho_power = battery[RHO_POWER]
            rho_level = battery[RHO_LEVEL]
            for t in range(steps):
                z = as_rows(state) + (block.pull_row + t) * (ROOMS + count)
                _sum_needs(products, count, z, needs)
                for product in range(count):
                    use = products + product * PRODUCT_ROWS
                    limit = as_rows(holdings.limits) + ((pack * steps + t) * count + product) * LIMIT_ROWS
                    before = z[HELD + product]
                    held = _next_holding(battery, use, limit, z, needs, before, price[product * steps + t])
                    z[HELD + product] = held
                    _add_needs(products, product, held - before, needs)

                max_rise, max_fall, _ = flow_limits(tables, block, t)
                by_charging = max_rise - _reflect(z, CHARGING, needs[CHARGING], relaxation)
                by_discharging = _reflect(z, DISCHARGING, needs[DISCHARGING], relaxation) - max_fall
                by_stored = _reflect(z, STORED, needs[STORED], relaxation)
                by_empty = capacity - _reflect(z, EMPTY, needs[EMPTY], relaxation)
                pull = as_rows(tables.pulls) + (block.pull_row + t) * PULL_ROWS
                pull[PullRow.FLOW_WEIGHT] = 2.0 * rho_power
                pull[PullRow.FLOW_TARGET] = rho_power * (by_charging + by_discharging)
                pull[PullRow.LEVEL_WEIGHT] = 2.0 * rho_level
                pull[PullRow.LEVEL_TARGET] = rho_level * (by_stored + by_empty)

                # The rooms at the step's start pull at the previous step's level. Those of the first step are given.
                by_stored = _reflect(z, STORED_AT_START, needs[STORED], relaxation)
                by_empty = capacity - _reflect(z, EMPTY_AT_START, needs[EMPTY], relaxation)
                if t > 0:
                    previous = as_rows(tables.pulls) + (block.pull_row + t - 1) * PULL_ROWS
                    previous[PullRow.LEVEL_WEIGHT] += 2.0 * rho_level
                    previous[PullRow.LEVEL_TARGET] += rho_level * (by_stored + by_empty)


@bare_kernel
def follow_stores(
    first_scenario: int,
    end_scenario: int,
    scratch: Floats,
    tables: KernelTables,
    holdings: HoldingTables,
    state: Floats,
    prices: Floats,
    relaxation: float,
    damping: float,
    mean_held: Floats,
    averaging_weight: float,
    sums: Floats,
) -> None:
    """Finish the rooms' update with the projected levels, and write the market's [scenario, SumRow, column] `sums`.

    The demand is minus what would be held next at the same prices. `mean_held` moves the share `averaging_weight` of
    the way to this iteration's holdings.
    """
    _, steps, count = holdings.limits.shape[:3]
    columns = count * steps
    needs = as_rows(scratch)  # [resource]
    price = needs + RESOURCES  # [column]
    total = price + columns  # [column]
    slope = total + columns  # [column]
    for scenario in range(first_scenario, end_scenario):
        for column in range(columns):
            price[column] = prices[scenario, column]
            total[column] = 0.0
            slope[column] = 0.0
        for pack in range(holdings.blocks.shape[1]):
            block = tables.blocks[holdings.blocks[scenario, pack]]
            store = store_rows(tables, block)
            capacity = store[StoreRow.CAPACITY]
            battery = as_rows(holdings.batteries) + pack * BATTERY_ROWS
            products = as_rows(holdings.products) + pack * count * PRODUCT_ROWS
            start = store[StoreRow.START_LEVEL]
            for t in range(steps):
                row = block.pull_row + t
                z = as_rows(state) + row * (ROOMS + count)
                level = as_rows(tables.pulls)[row * PULL_ROWS + PullRow.LEVEL]
                max_rise, max_fall, _ = flow_limits(tables, block, t)
                z[CHARGING] += relaxation * (max_rise - (level - start))
                z[DISCHARGING] += relaxation * (max_fall + (level - start))
                z[STORED] += relaxation * level
                z[EMPTY] += relaxation * (capacity - level)
                z[STORED_AT_START] += relaxation * (start if t > 0 else battery[FIRST_STORED])
                z[EMPTY_AT_START] += relaxation * (capacity - start if t > 0 else battery[FIRST_EMPTY])
                start = level

                _sum_needs(products, count, z, needs)
                mean = as_rows(mean_held) + row * count
                for product in range(count):
                    use = products + product * PRODUCT_ROWS
                    limit = as_rows(holdings.limits) + ((pack * steps + t) * count + product) * LIMIT_ROWS
                    column = product * steps + t
                    before = z[HELD + product]
                    held = _next_holding(battery, use, limit, z, needs, before, price[column])
                    _add_needs(products, product, held - before, needs)
                    total[column] += held
                    # A holding at a limit does not respond to the price, and counts with a damped slope.
                    at_limit = where_less(0.0, limit[MOST], damping * use[INV_CURVATURE], 0.0)
                    slope[column] += where_less(0.0, held * (limit[MOST] - held), use[INV_CURVATURE], at_limit)
                    mean[product] += averaging_weight * (before - mean[product])
        for column in range(columns):
            sums[scenario, SumRow.DEMAND, column] = -sum_lanes(total[column])
            sums[scenario, SumRow.SLOPE, column] = sum_lanes(slope[column])
