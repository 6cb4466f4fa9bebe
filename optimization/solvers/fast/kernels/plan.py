"""A feasible plan near the mean levels of the last iterations, and its true cost, in double precision.

ADMM's iterates keep the constraints only in the limit. Here each store follows its levels as closely as its own limits
and its home's connection allow, and the result is costed with wear counted by rainflow.

`tables` defines blocks, groups, units and lanes, and `homes` the pools of curtailable PV.
"""

from optimization.arrays import Floats
from optimization.compiled import bare_kernel, subroutine
from optimization.rainflow import cycle_damage
from optimization.solvers.fast.kernels.homes import (
    FREE,
    PAID,
    available_pv,
    connection,
    first_home_row,
    flow_cost,
    grid_rows,
    home_rows,
    split_curtailment,
)
from optimization.solvers.fast.kernels.simd import (
    LANES,
    Rows,
    Vector,
    as_float64,
    as_rows,
    clip,
    get_lane,
    maximum,
    minimum,
    sum_lanes,
    where_less,
)
from optimization.solvers.fast.kernels.stores import flow_limits, prox_end_level, prox_level, store_rows
from optimization.solvers.fast.kernels.tables import (
    CHARGE_ONLY,
    END_GROUP,
    END_LEVEL,
    FIRST_GROUP,
    FLOWS,
    HARD_PRICE,
    SCENARIO,
    STACK_CYCLIC,
    Block,
    GridRow,
    HomeRow,
    KernelTables,
    StoreRow,
    SumRow,
)

TOLERANCE_KWH = 1e-8
"""By how much the flows of a home group may pass their limits."""
ADAPTING_PASSES = 4
"""How often the stores of a home adapt to each other before they start again from rest, which cannot fail."""

# Arrays with three rows for each step.
FLOW, MIN_FLOW, MAX_FLOW = range(3)  # A home's meter, before curtailment.
AIM, MIN_CHANGE, MAX_CHANGE = range(3)  # A store's level.


@subroutine
def _follow_levels(
    tables: KernelTables, block: Block, state: Rows, wanted: Rows, meter: Rows, energy: Rows, scratch: Rows
) -> None:
    """Write the `energy` [step] that follows the `wanted` levels as closely as is feasible, and update `meter`.

    The store may use what the home's other stores leave of the connection, and may always rest.
    """
    store = store_rows(tables, block)
    steps = block.steps
    series = as_rows(tables.series)
    capacity = store[StoreRow.CAPACITY]
    retention = store[StoreRow.RETENTION]
    target = store[StoreRow.TARGET]
    charge_factor = store[StoreRow.CHARGE_FACTOR]
    discharge_factor = store[StoreRow.DISCHARGE_FACTOR]
    shortfall_price = store[StoreRow.SHORTFALL_PRICE]
    surplus_price = store[StoreRow.SURPLUS_PRICE]
    inv_retention = 1.0 / retention
    inv_discharge_factor = 1.0 / discharge_factor

    # A soft target or minimum is pursued only as far as the iterations found it worth its price.
    soft_target = minimum(target, prox_end_level(store, as_float64(state[END_LEVEL])))
    pursued_target = where_less(shortfall_price, HARD_PRICE, soft_target, target)
    low = where_less(surplus_price, shortfall_price, pursued_target, 0.0)
    high = where_less(-HARD_PRICE, surplus_price, capacity, target)

    # Backward: the corridor [low, high] of levels from which the minimums and the target can still be met.
    #   low[t − 1] = (low[t] + draw − unserved − max change) / retention
    #   high[t − 1] = (high[t] + draw − min change) / retention
    for t in range(steps - 1, -1, -1):
        max_rise, max_fall, _ = flow_limits(tables, block, t)
        draw = series[block.draw + t]
        others = meter[3 * t + FLOW] - energy[t]
        step_charge_factor = charge_factor * series[block.charge_scale + t]
        min_change = clip((meter[3 * t + MIN_FLOW] - others) * inv_discharge_factor, -max_fall, 0.0)
        max_change = clip((meter[3 * t + MAX_FLOW] - others) / step_charge_factor, 0.0, max_rise)
        unserved = as_float64(0.0)
        if block.kind == CHARGE_ONLY:
            reserve = series[block.reserve + t]
            unserved = as_float64(state[FLOWS + 2 * steps + t])
            pursued_level = prox_level(store, as_float64(state[FLOWS + steps + t]), reserve)
            low = maximum(low, minimum(reserve, pursued_level))
        low = clip(low, 0.0, high)
        meter[3 * t + FLOW] = others
        scratch[3 * t + AIM] = clip(wanted[t], low, high) - unserved
        scratch[3 * t + MIN_CHANGE] = min_change
        scratch[3 * t + MAX_CHANGE] = max_change
        low = (low + draw - unserved - max_change) * inv_retention
        high = minimum((high + draw - min_change) * inv_retention, capacity)

    # Forward:  level[t] = max(retention × level[t − 1] − draw + change, 0),  as near to the aim as the limits allow.
    level = store[StoreRow.START_LEVEL]
    for t in range(steps):
        at_rest = retention * level - series[block.draw + t]
        change = clip(scratch[3 * t + AIM] - at_rest, scratch[3 * t + MIN_CHANGE], scratch[3 * t + MAX_CHANGE])
        level = maximum(at_rest + change, 0.0)
        energy[t] = change * where_less(0.0, change, charge_factor * series[block.charge_scale + t], discharge_factor)
        meter[3 * t + FLOW] += energy[t]


@subroutine
def _plan_group(
    tables: KernelTables,
    group: int,
    scenario: int,
    state: Rows,
    levels: Rows,
    energies: Rows,
    meter: Rows,
    scratch: Rows,
) -> None:
    """Write the `energies` of a group's stores, within their homes' limits, and their total in `meter`.

    In a home group that total includes the net load. The first pass learns what each store wants, as if the home had
    no limits. In later ones each store adapts to the others, until the limits hold.
    """
    steps = tables.grid.shape[1]
    position = scenario * tables.group_count + group
    first_block = tables.group_starts[position]
    end_block = tables.group_starts[position + 1]
    last_attempt = ADAPTING_PASSES + 1
    for t in range(steps):
        meter[3 * t + FLOW] = 0.0
        meter[3 * t + MIN_FLOW] = -1e30
        meter[3 * t + MAX_FLOW] = 1e30

    for attempt in range(last_attempt + 1):
        if attempt == last_attempt:
            for t in range(steps):
                net_load, _, _, _ = connection(tables, group, scenario, t)
                meter[3 * t + FLOW] = net_load
        for index in range(first_block, end_block):
            block = tables.blocks[index]
            energy = energies + block.plan_row
            if attempt == 0 or attempt == last_attempt:
                for t in range(block.steps):
                    energy[t] = 0.0
            block_meter = meter + 3 * block.first_step
            _follow_levels(
                tables, block, state + block.state_row, levels + block.plan_row, block_meter, energy, scratch
            )
        if group >= tables.homes.shape[0]:
            return

        exports_only_pv = home_rows(tables, group)[HomeRow.EXPORTS_ONLY_PV]
        excess = as_float64(0.0)
        for t in range(steps):
            net_load, curtailable, low, high = connection(tables, group, scenario, t)
            if attempt == 0:
                meter[3 * t + FLOW] += net_load
            # Curtailment comes afterwards, so the flow may be that much lower, unless stores would then export.
            pv_only = minimum(-available_pv(tables, group, scenario, t), net_load)
            low = where_less(0.0, exports_only_pv, maximum(low - curtailable, pv_only), low - curtailable)
            meter[3 * t + MIN_FLOW] = low
            meter[3 * t + MAX_FLOW] = high
            flow = meter[3 * t + FLOW]
            excess = maximum(excess, maximum(flow - high, low - flow))
        if sum_lanes(excess) < TOLERANCE_KWH:
            return


@subroutine
def _block_cost(
    tables: KernelTables, block: Block, energy: Rows, scratch: Floats, free_row: int
) -> tuple[float, Vector]:
    """Return what a block's plan costs apart from its energy, and by how many kWh it misses a hard draw or target.

    It uses `scratch` from `free_row` on.
    """
    store = store_rows(tables, block)
    steps = block.steps
    series = as_rows(tables.series)
    charge_efficiency = 1.0 / store[StoreRow.CHARGE_FACTOR]
    inv_discharge_factor = 1.0 / store[StoreRow.DISCHARGE_FACTOR]

    # The trace of levels: the past, the start, and  level[t] = max(retention × level[t − 1] + change − draw, 0).
    trace = as_rows(scratch) + free_row
    points = block.past_points + steps + 1
    for point in range(block.past_points):
        trace[point] = series[block.past + point]
    level = store[StoreRow.START_LEVEL]
    trace[block.past_points] = level
    unserved = as_float64(0.0)
    below_reserve = as_float64(0.0)
    for t in range(steps):
        gain = charge_efficiency / series[block.charge_scale + t]
        change = energy[t] * where_less(0.0, energy[t], gain, inv_discharge_factor)
        level = store[StoreRow.RETENTION] * level + (change - series[block.draw + t])
        unserved -= minimum(level, 0.0)
        level = maximum(level, 0.0)
        below_reserve += maximum(series[block.reserve + t] - level, 0.0)
        trace[block.past_points + 1 + t] = level

    # A deviation is a cost where its price is soft, and a violation where it is hard.
    shortfall = maximum(store[StoreRow.TARGET] - level, 0.0)
    surplus = maximum(level - store[StoreRow.TARGET], 0.0)
    shortfall_price = store[StoreRow.SHORTFALL_PRICE]
    surplus_price = store[StoreRow.SURPLUS_PRICE]
    unserved_price = as_float64(tables.unserved_price)
    violation = (
        where_less(shortfall_price, HARD_PRICE, 0.0, shortfall)
        + where_less(-HARD_PRICE, surplus_price, 0.0, surplus)
        + where_less(unserved_price, HARD_PRICE, 0.0, unserved)
    )
    cost = sum_lanes(
        where_less(shortfall_price, HARD_PRICE, shortfall_price * shortfall, 0.0)
        - where_less(-HARD_PRICE, surplus_price, surplus_price * surplus, 0.0)
        + where_less(unserved_price, HARD_PRICE, unserved_price * unserved, 0.0)
        + store[StoreRow.RESERVE_PRICE] * below_reserve
    )
    if block.kind == CHARGE_ONLY:
        return cost, violation

    # Wear by rainflow. A day that repeats is counted once round from its highest point, so that every cycle closes.
    if block.kind == STACK_CYCLIC:
        for t in range(steps):
            trace[points + t] = trace[1 + t]
    rainflow_stack = scratch[free_row + 2 * points :, 0]
    for lane in range(LANES):
        wear = get_lane(store[StoreRow.WEAR], lane)
        if wear > 0.0:
            first = free_row
            if block.kind == STACK_CYCLIC:
                for t in range(steps):
                    if scratch[free_row + t, lane] > scratch[first, lane]:
                        first = free_row + t
            exponent = get_lane(store[StoreRow.EXPONENT], lane)
            cost += wear * cycle_damage(scratch[first : first + points, lane], exponent, rainflow_stack)
    return cost, violation


@subroutine
def _curtail_home(
    tables: KernelTables, group: int, scenario: int, step: int, flow: Vector, price: float
) -> tuple[Vector, Vector, Vector]:
    """Return a home's flow once it has curtailed what it must or wants to, and its part of the free and paid pools."""
    home = home_rows(tables, group)
    grid = grid_rows(tables, group, step)
    net_load, curtailable, low, high = connection(tables, group, scenario, step)
    # Curtailing by choice raises no peak, passes no limit, and leaves the PV that a battery may only charge from.
    below_peak = minimum(high, home[HomeRow.PEAK_THRESHOLD] + grid[GridRow.PEAK_EXEMPT])
    high = where_less(0.0, home[HomeRow.PEAK_PRICE], below_peak, high)
    high = minimum(grid[GridRow.IMPORT_LIMIT], high)
    high = where_less(0.0, home[HomeRow.STORES_ONLY_PV], minimum(high, as_float64(net_load) + curtailable), high)
    least = clip(low, flow, flow + curtailable)
    most = clip(high, least, flow + curtailable)
    curtailed, _, free, paid = split_curtailment(grid, as_float64(price), tables.pool_fee[scenario, step], least, most)
    return least + curtailed, free, paid


@bare_kernel
def flows_to_curtailment(tables: KernelTables, prices: Floats, pool_shares: Floats, home_flows: Floats) -> None:
    """Replace the `home_flows` before curtailment by the energy that each home curtails.

    `pool_shares` [FREE or PAID, scenario, step] is how much of each pool the market takes.
    """
    for s in range(prices.shape[0]):
        for group in range(tables.homes.shape[0]):
            flows = as_rows(home_flows) + first_home_row(tables, group, s)
            for t in range(prices.shape[1]):
                flow, free, paid = _curtail_home(tables, group, s, t, flows[t], prices[s, t])
                flows[t] = flow - flows[t] + pool_shares[FREE, s, t] * free + pool_shares[PAID, s, t] * paid


@bare_kernel
def feasible_plan(
    first_unit: int,
    end_unit: int,
    scratch: Floats,
    tables: KernelTables,
    state: Floats,
    levels: Floats,
    prices: Floats,
    energies: Floats,
    home_flows: Floats,
    sums: Floats,
    costs_eur: Floats,
    violations_kwh: Floats,
) -> None:
    """Write the stores' `energies`, the `home_flows` before curtailment, and each unit's sums, cost and violation."""
    steps = prices.shape[1]
    meter = as_rows(scratch)  # [step, FLOW, MIN_FLOW or MAX_FLOW]
    demand = meter + 3 * steps  # [step]
    pools = demand + steps  # [step, FREE or PAID]
    spare_row = 6 * steps
    spare = meter + spare_row
    for unit in range(first_unit, end_unit):
        scenario = tables.units[unit, SCENARIO]
        cost = 0.0
        violation = as_float64(0.0)
        for t in range(steps):
            demand[t] = 0.0
            pools[2 * t + FREE] = 0.0
            pools[2 * t + PAID] = 0.0

        for group in range(tables.units[unit, FIRST_GROUP], tables.units[unit, END_GROUP]):
            _plan_group(tables, group, scenario, as_rows(state), as_rows(levels), as_rows(energies), meter, spare)
            position = scenario * tables.group_count + group
            for index in range(tables.group_starts[position], tables.group_starts[position + 1]):
                block = tables.blocks[index]
                energy = as_rows(energies) + block.plan_row
                block_cost, block_violation = _block_cost(tables, block, energy, scratch, spare_row)
                cost += block_cost
                violation = maximum(violation, block_violation)
            if group >= tables.homes.shape[0]:
                for t in range(steps):
                    demand[t] += meter[3 * t + FLOW]
                continue

            # A home group also curtails, and pays its fees and its peak charge.
            flows = as_rows(home_flows) + first_home_row(tables, group, scenario)
            peak = as_float64(0.0)
            for t in range(steps):
                flows[t] = meter[3 * t + FLOW]
                flow, free, paid = _curtail_home(tables, group, scenario, t, flows[t], prices[scenario, t])
                net_load, _, low, high = connection(tables, group, scenario, t)
                grid = grid_rows(tables, group, t)
                cost += sum_lanes(flow_cost(tables, grid, flow, low, high))
                peak = maximum(peak, flow - grid[GridRow.PEAK_EXEMPT])
                demand[t] += flow - net_load
                pools[2 * t + FREE] += free
                pools[2 * t + PAID] += paid
            home = home_rows(tables, group)
            cost += sum_lanes(home[HomeRow.PEAK_PRICE] * maximum(peak - home[HomeRow.PEAK_THRESHOLD], 0.0))

        for t in range(steps):
            sums[unit, SumRow.DEMAND, t] = sum_lanes(demand[t])
            sums[unit, SumRow.SLOPE, t] = 0.0
            sums[unit, SumRow.FREE_CURTAILABLE, t] = sum_lanes(pools[2 * t + FREE])
            sums[unit, SumRow.PAID_CURTAILABLE, t] = sum_lanes(pools[2 * t + PAID])
        costs_eur[unit] = cost
        violations_kwh[unit] = sum_lanes(violation)
