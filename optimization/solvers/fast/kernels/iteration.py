"""One ADMM iteration for every store and home, in a single pass through memory, and the state that it starts from.

The prox of the flows involves the market, since the price depends on their sum. It takes one Newton step in each
iteration: the pass ends by adding up the demand of the new state at the old prices, and `market.clear_market` then
moves the prices.

`tables` defines rows, lanes, blocks, groups and units. `stores` gives the update and the layout of a block's state.
"""

from typing import Any, NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine
from optimization.solvers.fast.kernels.homes import (
    ENERGY,
    FREE,
    PAID,
    SLOPE,
    add_home_demand,
    first_home_row,
    fit_demand_curve,
    local_prices,
    optimal_peak,
)
from optimization.solvers.fast.kernels.simd import Rows, as_float32, as_rows, clip, maximum, sum_lanes
from optimization.solvers.fast.kernels.stores import (
    flow_limits,
    prox_flow,
    store_rows,
    update_charge_only,
    update_stack,
)
from optimization.solvers.fast.kernels.tables import (
    CHARGE_ONLY,
    END_GROUP,
    END_LEVEL,
    FIRST_GROUP,
    FLOWS,
    SCENARIO,
    SEGMENT_ROWS,
    Block,
    KernelTables,
    SegmentRow,
    StoreRow,
    SumRow,
)


class StepSizes(NamedTuple):
    """How far one iteration moves."""

    relaxation: float
    """The over-relaxation of ADMM. 1 is none, and convergence needs less than 2."""
    damping: float
    """The share of its slope that a flow at a limit still counts with, so that a Newton step does not overshoot."""
    home_damping: float
    """The same, in the Newton steps on a home's local price."""
    home_newton_steps: int


@subroutine
def _add_store_demand(
    tables: KernelTables, block: Block, state: Rows, price: Rows, damping: float, demand: Rows
) -> None:
    """Add a block's grid energy at these prices, and its slope, to `demand` [step, ENERGY or SLOPE]."""
    store = store_rows(tables, block)
    charge_scale = as_rows(tables.series) + block.charge_scale
    for t in range(block.steps):
        max_rise, max_fall, inv_rho = flow_limits(tables, block, t)
        if block.kind == CHARGE_ONLY:
            unserved = state[FLOWS + 2 * block.steps + t]
            charge_state = state[FLOWS + t] - unserved
            _, energy, slope = prox_flow(store, charge_state, price[t] * charge_scale[t], max_rise, max_fall, inv_rho)
            energy = energy * charge_scale[t]
            charge_factor = charge_scale[t] * store[StoreRow.CHARGE_FACTOR]
            slope = maximum(slope, damping * inv_rho) * charge_factor * charge_factor
        else:
            _, energy, slope = prox_flow(store, state[FLOWS + t], price[t], max_rise, max_fall, inv_rho)
            slope = maximum(slope, damping * inv_rho)
        demand[2 * t + ENERGY] += energy
        demand[2 * t + SLOPE] += slope


@bare_kernel
def iterate(
    first_unit: int,
    end_unit: int,
    scratch: Floats,
    tables: KernelTables,
    state: Floats,
    demand_curves: Floats,
    prices: Floats,
    step_sizes: StepSizes,
    mean_levels: Floats,
    averaging_weight: float,
    sums: Floats,
) -> None:
    """Advance `state` and the homes' `demand_curves` by one iteration, and write `sums` [unit, SumRow, step].

    `mean_levels` moves the share `averaging_weight` of the way to this iteration's levels.
    """
    steps = prices.shape[1]
    # These are pointers to consecutive parts of `scratch`: adding n to one moves it on by n rows.
    price = as_rows(scratch)  # [step]
    local_price = price + steps  # [step]
    levels = local_price + steps  # [step]
    home_demand = levels + steps  # [step, ENERGY or SLOPE]
    unit_demand = home_demand + 2 * steps  # [step, ENERGY or SLOPE]
    pools = unit_demand + 2 * steps  # [step, FREE or PAID]: the PV that can be curtailed
    spare = pools + 2 * steps  # working memory for the subroutines

    for unit in range(first_unit, end_unit):
        scenario = tables.units[unit, SCENARIO]
        for t in range(steps):
            price[t] = prices[scenario, t]
        for row in range(2 * steps):
            unit_demand[row] = 0.0
            pools[row] = 0.0

        for group in range(tables.units[unit, FIRST_GROUP], tables.units[unit, END_GROUP]):
            position = scenario * tables.group_count + group
            curve = as_rows(demand_curves) + 2 * first_home_row(tables, group, scenario)
            is_home_group = group < tables.homes.shape[0]
            if is_home_group:
                # The few stores of a home have no smooth demand, so its price takes several Newton steps.
                newton_steps = step_sizes.home_newton_steps
                store_price = local_price
                demand = home_demand
                damping = step_sizes.home_damping
            else:
                newton_steps = 1
                store_price = price
                demand = unit_demand
                damping = step_sizes.damping

            for newton_step in range(newton_steps):
                if is_home_group:
                    peak = optimal_peak(tables, group, scenario, curve, price, spare)
                    local_prices(tables, group, scenario, curve, price, peak, local_price)
                    for row in range(2 * steps):
                        home_demand[row] = 0.0
                for index in range(tables.group_starts[position], tables.group_starts[position + 1]):
                    block = tables.blocks[index]
                    block_state = as_rows(state) + block.state_row
                    block_price = store_price + block.first_step
                    # The state moves only once, in the last Newton step.
                    if newton_step == newton_steps - 1:
                        relaxation = step_sizes.relaxation
                        if block.kind == CHARGE_ONLY:
                            update_charge_only(tables, block, block_state, block_price, relaxation, levels, spare)
                        else:
                            update_stack(tables, block, block_state, block_price, relaxation, levels, spare)
                        if averaging_weight > 0.0:
                            mean = as_rows(mean_levels) + block.plan_row
                            for t in range(block.steps):
                                mean[t] += averaging_weight * (levels[t] - mean[t])
                    _add_store_demand(tables, block, block_state, block_price, damping, demand + 2 * block.first_step)
                if is_home_group:
                    fit_demand_curve(tables, group, scenario, curve, local_price, home_demand)

            if is_home_group:
                peak = optimal_peak(tables, group, scenario, curve, price, spare)
                add_home_demand(tables, group, scenario, curve, price, peak, step_sizes.damping, unit_demand, pools)

        for t in range(steps):
            sums[unit, SumRow.DEMAND, t] = sum_lanes(unit_demand[2 * t + ENERGY])
            sums[unit, SumRow.SLOPE, t] = sum_lanes(unit_demand[2 * t + SLOPE])
            sums[unit, SumRow.FREE_CURTAILABLE, t] = sum_lanes(pools[2 * t + FREE])
            sums[unit, SumRow.PAID_CURTAILABLE, t] = sum_lanes(pools[2 * t + PAID])


@bare_kernel
def initialize_state(tables: KernelTables, energy_value: float, state: Floats) -> None:
    """Write the state in which every store rests and values a stored kWh at `energy_value`, into zeroed `state`."""
    segment_count = tables.segments.shape[1]
    # A variable's state is  z = its value + its multiplier / rho.
    for index in range(tables.blocks.shape[0]):
        block = tables.blocks[index]
        store = store_rows(tables, block)
        steps = block.steps
        z = as_rows(state) + block.state_row
        end_value = clip(as_float32(energy_value), store[StoreRow.SURPLUS_PRICE], store[StoreRow.SHORTFALL_PRICE])
        z[END_LEVEL] = store[StoreRow.TARGET] - store[StoreRow.INV_RHO_END] * end_value
        for t in range(steps):
            _, _, inv_rho = flow_limits(tables, block, t)
            z[FLOWS + t] = energy_value * inv_rho
        if block.kind == CHARGE_ONLY:
            for t in range(steps):
                z[FLOWS + steps + t] = store[StoreRow.START_LEVEL]
        else:
            for j in range(segment_count):
                segment = as_rows(tables.segments) + (block.pack * segment_count + j) * SEGMENT_ROWS
                segment_state = z + (FLOWS + steps + j * (2 * steps + 1))
                for point in range(steps + 1):
                    segment_state[2 * point] = segment[SegmentRow.START_FILL]


@bare_kernel
def split_segments(blocks: Any, old_rows: Ints, old_state: Floats, old_segments: int, new_state: Floats) -> None:
    """Copy the state to stacks with twice as many segments. Both halves of a segment inherit its state.

    `old_rows` [block] is where each block begins in `old_state`.
    """
    for index in range(blocks.shape[0]):
        block = blocks[index]
        source = as_rows(old_state) + old_rows[index]
        target = as_rows(new_state) + block.state_row
        if block.kind == CHARGE_ONLY:
            for row in range(FLOWS + 3 * block.steps):
                target[row] = source[row]
        else:
            header = FLOWS + block.steps
            length = 2 * block.steps + 1
            for row in range(header):
                target[row] = source[row]
            for j in range(2 * old_segments):
                for row in range(length):
                    target[header + j * length + row] = source[header + j // 2 * length + row]
