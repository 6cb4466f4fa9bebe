"""The stores' and homes' part of the lower bound: the Lagrangian dual function, in double precision.

Any multipliers give a valid bound, so it holds however far the iterations are from converging. Given the prices, the
problem falls apart into homes and stores, and each is minimized exactly or from below:

- A store that only charges is minimized exactly, by dynamic programming.
- A stack has one more multiplier in each step, the *energy value* of a stored kWh, which prices the equation between
  its flow and its segments' moves. Given that, the flows and each segment are minimized apart, exactly.
- A home's multiplier is its local price, given which each step's grid flow is minimized apart.

`tables` defines stacks, segments, blocks, groups, units and lanes.
"""

from optimization.arrays import Floats
from optimization.compiled import bare_kernel, subroutine
from optimization.solvers.fast.kernels.homes import (
    connection,
    first_home_row,
    flow_cost,
    grid_rows,
    home_rows,
    local_prices,
    optimal_peak,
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
from optimization.solvers.fast.kernels.stores import flow_limits, prox_end_level, prox_flow, store_rows
from optimization.solvers.fast.kernels.tables import (
    CHARGE_ONLY,
    END_GROUP,
    END_LEVEL,
    FIRST_GROUP,
    FLOWS,
    SCENARIO,
    SEGMENT_ROWS,
    STACK_CYCLIC,
    STACK_FROM_PAST,
    Block,
    GridRow,
    HomeRow,
    KernelTables,
    SegmentRow,
    StoreRow,
)

FORCING_PRICE = 1e4
"""A price on a segment's last fill, in EUR/kWh, that no trade makes up for. It forces the segment empty or full."""

ENERGY_VALUE, REBATE = range(2)  # The two rows for each step of a stack's multipliers.
PRICE, KWH = range(2)  # The columns of a piece of a piecewise linear cost.
BOUND, SEGMENT_ERROR = range(2)  # The columns of the result.


@subroutine
def _insert_piece(pieces: Floats, head: int, end: int, price: float, kwh: float) -> int:
    """Insert a piece into `pieces[head:end]`, which is sorted by price, and return the new end."""
    if kwh <= 0.0:
        return end
    index = end
    while index > head and pieces[index - 1, PRICE] > price:
        as_rows(pieces)[index] = as_rows(pieces)[index - 1]
        index -= 1
    pieces[index, PRICE] = price
    pieces[index, KWH] = kwh
    return end + 1


@subroutine
def _charge_only_cost(tables: KernelTables, block: Block, lane: int, price: Rows, pieces: Floats, head: int) -> float:
    """Return the least cost of the store in one lane at these prices, by dynamic programming.

    The cost of reaching a level is convex and piecewise linear. It is kept as `cost` at the `lowest` level, and the
    list `pieces[head:end]` by rising price, which may take three rows for each step. Levels are scaled by
    1 / retention^t, so that standing losses need no pass over the list.
    """
    store = store_rows(tables, block)
    series = tables.series
    capacity = get_lane(store[StoreRow.CAPACITY], lane)
    max_rise = get_lane(store[StoreRow.MAX_RISE], lane)
    charge_factor = get_lane(store[StoreRow.CHARGE_FACTOR], lane)
    reserve_price = get_lane(store[StoreRow.RESERVE_PRICE], lane)
    growth = 1.0 / get_lane(store[StoreRow.RETENTION], lane)
    retention = 1.0 / growth
    lowest = get_lane(store[StoreRow.START_LEVEL], lane)
    highest = lowest
    cost = 0.0
    end = head
    scale = 1.0
    inv_scale = 1.0
    for t in range(block.steps):
        scale *= growth
        inv_scale *= retention

        # The step offers two more ways to raise the level: charging, and leaving its draw unserved.
        draw = series[block.draw + t, lane] * scale
        max_charge = series[block.rise_scale + t, lane] * max_rise * scale
        charge_price = get_lane(price[t], lane) * charge_factor * series[block.charge_scale + t, lane] * inv_scale
        end = _insert_piece(pieces, head, end, charge_price, max_charge)
        end = _insert_piece(pieces, head, end, tables.unserved_price * inv_scale, draw)
        lowest -= draw
        highest += max_charge

        # level ≥ 0: buy the cheapest pieces.
        while lowest < 0.0 and head < end:
            bought = min(pieces[head, KWH], -lowest)
            cost += bought * pieces[head, PRICE]
            lowest += bought
            pieces[head, KWH] -= bought
            if pieces[head, KWH] <= 0.0:
                head += 1

        # level ≤ capacity: drop the most expensive pieces.
        excess = highest - capacity * scale
        highest -= max(excess, 0.0)
        while excess > 0.0 and head < end:
            dropped = min(pieces[end - 1, KWH], excess)
            excess -= dropped
            pieces[end - 1, KWH] -= dropped
            if pieces[end - 1, KWH] <= 0.0:
                end -= 1

        # The lowest level pays the penalty for the soft minimum, so the pieces below that become cheaper by it.
        shortfall = series[block.reserve + t, lane] * scale - lowest
        penalty = reserve_price * inv_scale
        cost += max(shortfall, 0.0) * penalty
        index = head
        while shortfall > 0.0 and index < end:
            if pieces[index, KWH] > shortfall:
                end = _insert_piece(pieces, index + 1, end, pieces[index, PRICE], pieces[index, KWH] - shortfall)
                pieces[index, KWH] = shortfall
            pieces[index, PRICE] -= penalty
            shortfall -= pieces[index, KWH]
            index += 1

    # At the end, buy every piece that costs less than it is worth below or above the target.
    shortfall_price = get_lane(store[StoreRow.SHORTFALL_PRICE], lane)
    surplus_price = get_lane(store[StoreRow.SURPLUS_PRICE], lane)
    shortfall = get_lane(store[StoreRow.TARGET], lane) - lowest * inv_scale
    cost += shortfall * (shortfall_price if shortfall > 0.0 else surplus_price)
    for index in range(head, end):
        piece_price = pieces[index, PRICE] * scale
        kwh = pieces[index, KWH] * inv_scale
        below = min(max(shortfall, 0.0), kwh)
        cost += min(piece_price - shortfall_price, 0.0) * below + min(piece_price - surplus_price, 0.0) * (kwh - below)
        shortfall -= kwh
    return cost


@subroutine
def _flows_cost(
    tables: KernelTables, block: Block, state: Rows, price: Rows, max_rebate: Vector, multipliers: Rows
) -> Vector:
    """Return the least cost of a stack's flows, and write `multipliers` [step, ENERGY_VALUE or REBATE].

    At a negative price, losses earn money. Left with the flows, that income would come free of wear, as if the store
    could charge and discharge at once. Segments move at least as much as their sum, so up to a price of `max_rebate`
    it is paid to them instead, as a rebate on each kWh that they move.
    """
    store = store_rows(tables, block)
    charge_factor = store[StoreRow.CHARGE_FACTOR]
    discharge_factor = store[StoreRow.DISCHARGE_FACTOR]
    chord_factor = store[StoreRow.CHORD_FACTOR]
    cost = as_float64(0.0)
    # Σ_t min over f of  price × energy(f) − energy value × f,  which is least at rest or at full power.
    for t in range(block.steps):
        max_rise, max_fall, inv_rho = flow_limits(tables, block, t)
        flow_state = as_float64(state[FLOWS + t])
        flow, _, _ = prox_flow(store, flow_state, price[t], max_rise, max_fall, inv_rho)
        energy_value = (flow_state - flow) / inv_rho
        rebate_price = clip(-price[t], 0.0, max_rebate)
        charge_rebate = rebate_price * (charge_factor - chord_factor)
        discharge_rebate = rebate_price * (chord_factor - discharge_factor)
        charging = (price[t] * charge_factor + charge_rebate - energy_value) * max_rise
        discharging = (energy_value + discharge_rebate - price[t] * discharge_factor) * max_fall
        cost += minimum(minimum(charging, discharging), 0.0)
        if t < block.pulled_steps:
            energy_value += as_rows(tables.pulls)[block.pull_row + t]
        multipliers[2 * t + ENERGY_VALUE] = energy_value - 0.5 * (charge_rebate - discharge_rebate)
        multipliers[2 * t + REBATE] = 0.5 * (charge_rebate + discharge_rebate)
    return cost


@subroutine
def _unit_segment_cost(multipliers: Rows, steps: int, wear: Vector, full_at_end: Vector) -> tuple[Vector, Vector]:
    """Return the least cost of 1 kWh of a segment if it starts empty, and the extra cost if it starts full.

    `full_at_end` is the extra cost of ending full.
    """
    empty = as_float64(0.0)
    extra = full_at_end
    # Backward, with  full = empty + extra:
    #   empty[t] = min(empty[t + 1], full[t + 1] + energy value + wear)
    #   full[t] = min(full[t + 1], empty[t + 1] − energy value + wear)
    for t in range(steps - 1, -1, -1):
        energy_value = multipliers[2 * t + ENERGY_VALUE]
        net_wear = wear - multipliers[2 * t + REBATE]
        filling = minimum(extra + (energy_value + net_wear), 0.0)
        empty += filling
        extra = minimum(extra, net_wear - energy_value) - filling
    return empty, extra


@subroutine
def _segments_cost(store: Rows, block: Block, table: Floats, multipliers: Rows, end_value: Vector) -> Vector:
    """Return the least cost of the segments in `table` [pack, segment, SegmentRow, lane].

    The rows after `multipliers` are scratch space.
    """
    steps = block.steps
    segment_count = table.shape[1]
    segments = as_rows(table) + block.pack * segment_count * SEGMENT_ROWS
    capacity = store[StoreRow.CAPACITY]
    extras = multipliers + 2 * steps  # [segment]: the extra cost of each kWh that it starts with.
    cost = as_float64(0.0)
    if block.kind != STACK_CYCLIC:
        cost += end_value * store[StoreRow.TARGET]
    for j in range(segment_count):
        segment = segments + j * SEGMENT_ROWS
        wear = segment[SegmentRow.WEAR]
        if block.kind == STACK_CYCLIC:
            # Compare going from empty to empty with going from full to full.
            empty, _ = _unit_segment_cost(multipliers, steps, wear, as_float64(FORCING_PRICE))
            empty_to_full, extra = _unit_segment_cost(multipliers, steps, wear, as_float64(-FORCING_PRICE))
            extra += empty_to_full + FORCING_PRICE - empty
        else:
            empty, extra = _unit_segment_cost(multipliers, steps, wear, -end_value)
            if block.kind == STACK_FROM_PAST:
                empty += segment[SegmentRow.START_FILL] * extra
        cost += capacity * segment[SegmentRow.SHARE] * empty
        extras[j] = extra
    if block.kind == STACK_FROM_PAST:
        return cost

    # The start level fills the cheapest segments. The dual of that choice is greatest at one of their prices:
    #   max over k of  extra[k] × start level + Σ_j width[j] × min(extra[j] − extra[k], 0)
    best = as_float64(-1e300)
    for k in range(segment_count):
        dual = extras[k] * store[StoreRow.START_LEVEL]
        for j in range(segment_count):
            dual += capacity * segments[j * SEGMENT_ROWS + SegmentRow.SHARE] * minimum(extras[j] - extras[k], 0.0)
        best = maximum(best, dual)
    return cost + best


@subroutine
def _stack_bound(
    tables: KernelTables, secants: Floats, block: Block, state: Rows, price: Rows, scratch: Rows
) -> tuple[float, float]:
    """Return a stack's bound, and how much higher it would be on the secant segments than on the tangents.

    Each lane takes the better of the bounds with and without rebates.
    """
    store = store_rows(tables, block)
    end_state = as_float64(state[END_LEVEL])
    end_value = (prox_end_level(store, end_state) - end_state) / store[StoreRow.INV_RHO_END]
    end_value = clip(end_value, store[StoreRow.SURPLUS_PRICE], store[StoreRow.SHORTFALL_PRICE])
    flows_cost = _flows_cost(tables, block, state, price, as_float64(0.0), scratch)
    tangents_cost = _segments_cost(store, block, tables.segments, scratch, end_value)
    bound = flows_cost + tangents_cost
    segment_error = _segments_cost(store, block, secants, scratch, end_value) - tangents_cost

    lowest_price = as_float64(0.0)
    for t in range(block.steps):
        lowest_price = minimum(lowest_price, price[t])
    if sum_lanes(lowest_price) < 0.0:
        flows_cost = _flows_cost(tables, block, state, price, store[StoreRow.MAX_REBATE], scratch)
        bound = maximum(bound, flows_cost + _segments_cost(store, block, tables.segments, scratch, end_value))
    return sum_lanes(bound), sum_lanes(segment_error)


@subroutine
def _homes_bound(
    tables: KernelTables, group: int, scenario: int, demand_curves: Rows, price: Rows, local_price: Rows, scratch: Rows
) -> float:
    """Return the least cost of a home group's grid flows, and write the `local_price` that its stores then see.

    A peak charge costs at least Σ_t peak multiplier[t] × (flow[t] − threshold), for any non-negative multipliers that
    add up to no more than the peak price.
    """
    home = home_rows(tables, group)
    steps = tables.grid.shape[1]
    curve = demand_curves + 2 * first_home_row(tables, group, scenario)
    peak = optimal_peak(tables, group, scenario, curve, price, scratch)
    local_prices(tables, group, scenario, curve, price, peak, local_price)

    # The peak's part of each local price is what the fee and the relief do not explain. Scale it to the peak price.
    peak_part = scratch
    peak_total = as_float64(1e-300)
    for t in range(steps):
        grid = grid_rows(tables, group, t)
        _, _, _, high = connection(tables, group, scenario, t)
        fee = grid[GridRow.IMPORT_FEE] + where_less(grid[GridRow.IMPORT_LIMIT], peak, tables.relief_price, 0.0)
        unexplained = maximum(local_price[t] - price[t] - fee, 0.0)
        peak_part[t] = where_less(peak + grid[GridRow.PEAK_EXEMPT], high, unexplained, 0.0)
        peak_total += peak_part[t]
    peak_scale = minimum(home[HomeRow.PEAK_PRICE] / peak_total, 1.0)

    # Σ_t min over the flow of  flow_cost(flow) − markup × flow,  which is piecewise linear and so least at a kink.
    cost = as_float64(0.0)
    for t in range(steps):
        grid = grid_rows(tables, group, t)
        net_load, curtailable, low, high = connection(tables, group, scenario, t)
        peak_multiplier = peak_scale * peak_part[t]
        markup = local_price[t] - peak_part[t] - price[t]
        local_price[t] = price[t] + markup + peak_multiplier
        least = flow_cost(tables, grid, as_float64(0.0), low, high)
        for flow in (low, maximum(-grid[GridRow.EXPORT_LIMIT], low), minimum(grid[GridRow.IMPORT_LIMIT], high), high):
            least = minimum(least, flow_cost(tables, grid, flow, low, high) - markup * flow)
        cost += (
            least
            - peak_multiplier * home[HomeRow.PEAK_THRESHOLD]
            + (markup + peak_multiplier) * net_load
            + minimum(local_price[t], 0.0) * curtailable
        )
    return sum_lanes(cost)


@bare_kernel
def dual_bound(
    first_unit: int,
    end_unit: int,
    scratch: Floats,
    tables: KernelTables,
    secants: Floats,
    state: Floats,
    demand_curves: Floats,
    prices: Floats,
    result_eur: Floats,
) -> None:
    """Write `result_eur` [unit, 2]: each unit's part of the BOUND, and its SEGMENT_ERROR.

    The segment error is how much higher the bound would be if the `secants` were the true wear curve.
    """
    steps = prices.shape[1]
    price = as_rows(scratch)  # [step]
    local_price = price + steps  # [step]
    spare_row = 2 * steps
    spare = price + spare_row
    for unit in range(first_unit, end_unit):
        scenario = tables.units[unit, SCENARIO]
        bound = 0.0
        segment_error = 0.0
        for t in range(steps):
            price[t] = prices[scenario, t]
        for group in range(tables.units[unit, FIRST_GROUP], tables.units[unit, END_GROUP]):
            store_price = price
            if group < tables.homes.shape[0]:
                store_price = local_price
                bound += _homes_bound(tables, group, scenario, as_rows(demand_curves), price, local_price, spare)
            position = scenario * tables.group_count + group
            for index in range(tables.group_starts[position], tables.group_starts[position + 1]):
                block = tables.blocks[index]
                block_price = store_price + block.first_step
                if block.kind == CHARGE_ONLY:
                    for lane in range(LANES):
                        bound += _charge_only_cost(tables, block, lane, block_price, scratch, spare_row)
                else:
                    block_state = as_rows(state) + block.state_row
                    block_bound, block_error = _stack_bound(tables, secants, block, block_state, block_price, spare)
                    bound += block_bound
                    segment_error += block_error
        result_eur[unit, BOUND] = bound
        result_eur[unit, SEGMENT_ERROR] = segment_error
