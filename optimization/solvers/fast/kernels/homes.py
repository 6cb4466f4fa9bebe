"""The local price of a home that pays a fee or whose connection limits can bind.

Such a home stands between its stores and the market. Its state is a linear *demand curve* for each step: without
curtailment, its grid flow at a local price λ would be

    flow = intercept − slope × λ

The local price is the portfolio's price plus the marginal cost of fees, limits and the peak charge at that flow.
Each Newton step finds it on the curve, asks the stores for their demand at it, and fits the curve again.

`tables` defines home groups, rows and lanes. `where_less(a, b, x, y)` is `x if a < b else y` in each lane.
"""

from optimization.compiled import subroutine
from optimization.solvers.fast.kernels.simd import (
    Rows,
    Vector,
    as_float32,
    as_rows,
    clip,
    maximum,
    minimum,
    sum_lanes,
    where_less,
)
from optimization.solvers.fast.kernels.tables import GRID_ROWS, HOME_ROWS, GridRow, HomeRow, KernelTables

MIN_SLOPE = 0.05
"""In kWh per EUR/kWh. It keeps the demand curve defined where a home has nothing plugged in."""
RAMP_EUR_PER_KWH = 0.01
"""The range of prices over which a home goes from curtailing nothing to curtailing all that it can."""
NO_PEAK_KWH = 1e9
"""The peak of a home without a peak charge, which no flow reaches."""
PEAK_NEWTON_STEPS = 12

# Arrays with two rows for each step.
INTERCEPT, SLOPE = range(2)  # A demand curve.
ENERGY = 0  # A sum of demands, beside its SLOPE.
FREE, PAID = range(2)  # The pools of curtailable PV.
NET_LOAD, PV = range(2)  # `KernelTables.net_load_and_pv`.
# The three rows for each step in the scratch space of `optimal_peak`.
UNCAPPED_FLOW, INV_SLOPE, MAX_FLOW = range(3)


@subroutine
def first_home_row(tables: KernelTables, group: int, scenario: int) -> int:
    """Return where a home group begins in a [scenario, home group, step] array."""
    return (scenario * tables.homes.shape[0] + group) * tables.grid.shape[1]


@subroutine
def home_rows(tables: KernelTables, group: int) -> Rows:
    """Return the parameters of a home group, indexed by `HomeRow`."""
    return as_rows(tables.homes) + group * HOME_ROWS


@subroutine
def grid_rows(tables: KernelTables, group: int, step: int) -> Rows:
    """Return the limits and fees of a home group in one step, indexed by `GridRow`."""
    return as_rows(tables.grid) + (group * tables.grid.shape[1] + step) * GRID_ROWS


@subroutine
def available_pv(tables: KernelTables, group: int, scenario: int, step: int) -> Vector:
    row = first_home_row(tables, group, scenario) + step
    return maximum(as_rows(tables.net_load_and_pv)[2 * row + PV], 0.0)


@subroutine
def connection(tables: KernelTables, group: int, scenario: int, step: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the net load, the curtailable PV, and the least and the most grid flow, as `Sites` defines them."""
    home = home_rows(tables, group)
    grid = grid_rows(tables, group, step)
    pv = available_pv(tables, group, scenario, step)
    row = first_home_row(tables, group, scenario) + step
    net_load = as_rows(tables.net_load_and_pv)[2 * row + NET_LOAD]
    curtailable = pv * home[HomeRow.CURTAILABLE]
    low = minimum(-grid[GridRow.EXPORT_LIMIT], net_load + curtailable)
    low = where_less(0.0, home[HomeRow.EXPORTS_ONLY_PV], maximum(low, minimum(-pv, net_load)), low)
    high = minimum(maximum(grid[GridRow.IMPORT_LIMIT], net_load), grid[GridRow.DEVICES_LIMIT] + maximum(net_load, 0.0))
    return net_load, curtailable, low, high


@subroutine
def flow_cost(tables: KernelTables, grid: Rows, flow: Vector, low: Vector, high: Vector) -> Vector:
    """Return the fee on a grid flow, less the reward for relief.

    A home's net load alone may exceed a connection limit. *Relief* is the part of that excess that the flow removes.
    """
    import_relief = maximum(high - maximum(flow, grid[GridRow.IMPORT_LIMIT]), 0.0)
    export_relief = maximum(minimum(flow, -grid[GridRow.EXPORT_LIMIT]) - low, 0.0)
    fee = where_less(0.0, flow, grid[GridRow.IMPORT_FEE], -grid[GridRow.EXPORT_FEE])
    return flow * fee - tables.relief_price * (import_relief + export_relief)


@subroutine
def _curtailed_share(gain: Vector) -> tuple[Vector, Vector]:
    """Return the share of PV that is curtailed when curtailing gains this much per kWh, and its slope.

    Outside the ramp the slope fades instead of dropping to zero, so that a Newton step does not jump across the ramp.
    """
    distance = maximum(maximum(gain, -gain) * (1 / RAMP_EUR_PER_KWH) + 0.5, 1.0)
    return clip(gain * (1 / RAMP_EUR_PER_KWH) + 0.5, 0.0, 1.0), (1 / RAMP_EUR_PER_KWH) / (distance * distance)


@subroutine
def split_curtailment(
    grid: Rows, price: Vector, pool_fee: float, least: Vector, most: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return what a home curtails by itself, how fast that falls with the price, and its part of the two pools.

    Curtailing raises the grid flow from `least` up to `most`. The market takes just what it needs from two pools:
    first the PV that is free to curtail, and then the PV that costs `pool_fee`. A home with other fees curtails by
    itself, along a short ramp around the price at which that begins to pay.
    """
    import_fee = grid[GridRow.IMPORT_FEE]
    export_fee = grid[GridRow.EXPORT_FEE]
    no_export = clip(as_float32(0.0), least, most)
    # Zero only without an export fee and without a negative import fee.
    fee_mismatch = export_fee * export_fee + minimum(import_fee, 0.0) * import_fee
    free = where_less(fee_mismatch, 1e-14, no_export - least, 0.0)
    paid = where_less(fee_mismatch + (import_fee - pool_fee) * (import_fee - pool_fee), 1e-14, most - no_export, 0.0)
    exported = no_export - least - free
    self_consumed = most - no_export - paid
    export_share, export_slope = _curtailed_share(export_fee - price)
    import_share, import_slope = _curtailed_share(-import_fee - price)
    curtailed = exported * export_share + self_consumed * import_share
    return curtailed, exported * export_slope + self_consumed * import_slope, free, paid


@subroutine
def _prox_fees(grid: Rows, wanted: Vector, slope: Vector) -> Vector:
    """Return the flow that is left of `wanted` once the fees are paid: a soft threshold around zero.

    Under an export premium the cost is concave and the thresholds cross. The flow then goes to the nearer side.
    """
    upper = grid[GridRow.IMPORT_FEE] * slope
    lower = -grid[GridRow.EXPORT_FEE] * slope
    under_premium = where_less(wanted + wanted, upper + lower, lower, upper)
    return wanted - where_less(upper, lower, under_premium, clip(wanted, lower, upper))


@subroutine
def _prox_flow_cost(tables: KernelTables, grid: Rows, wanted: Vector, slope: Vector) -> Vector:
    """Return `_prox_fees`, moved back towards the connection limits as far as the reward for relief pays."""
    flow = _prox_fees(grid, wanted, slope)
    max_relief = tables.relief_price * slope
    import_relief = clip(flow - grid[GridRow.IMPORT_LIMIT], 0.0, max_relief)
    export_relief = clip(flow + grid[GridRow.EXPORT_LIMIT], -max_relief, 0.0)
    return flow - import_relief - export_relief


@subroutine
def optimal_peak(tables: KernelTables, group: int, scenario: int, curve: Rows, price: Rows, scratch: Rows) -> Vector:
    """Return the cap on the grid flow at which holding all steps down to it is just worth the peak price."""
    home = home_rows(tables, group)
    steps = tables.grid.shape[1]
    if sum_lanes(home[HomeRow.PEAK_PRICE]) == 0.0:
        return home[HomeRow.PEAK_THRESHOLD] + NO_PEAK_KWH
    for t in range(steps):
        slope = curve[2 * t + SLOPE]
        wanted = curve[2 * t + INTERCEPT] - slope * price[t]
        _, _, _, high = connection(tables, group, scenario, t)
        scratch[3 * t + UNCAPPED_FLOW] = _prox_fees(grid_rows(tables, group, t), wanted, slope)
        scratch[3 * t + INV_SLOPE] = 1.0 / slope
        scratch[3 * t + MAX_FLOW] = high - grid_rows(tables, group, t)[GridRow.PEAK_EXEMPT]

    # Newton's method from below on  Σ_t max(uncapped flow[t] − peak, 0) / slope[t] = peak price.
    peak = where_less(0.0, home[HomeRow.PEAK_PRICE], home[HomeRow.PEAK_THRESHOLD], NO_PEAK_KWH)
    for _newton_step in range(PEAK_NEWTON_STEPS):
        excess = -home[HomeRow.PEAK_PRICE]
        derivative = 0.0 * peak + 1e-9  # A vector in the precision of `peak`.
        for t in range(steps):
            uncapped = scratch[3 * t + UNCAPPED_FLOW]
            inv_slope = where_less(peak, minimum(uncapped, scratch[3 * t + MAX_FLOW]), scratch[3 * t + INV_SLOPE], 0.0)
            excess += inv_slope * (uncapped - peak)
            derivative += inv_slope
        rise = maximum(excess, 0.0) / derivative
        peak += rise
        if sum_lanes(rise) < 1e-5:
            break
    return peak


@subroutine
def _grid_flows(
    tables: KernelTables, group: int, scenario: int, step: int, curve: Rows, price: Vector, peak: Vector
) -> tuple[Vector, Vector, Vector]:
    """Return the flow on the demand curve at the portfolio's price, and the two flows that fees and limits leave.

    The first of those is without curtailment, and the second with all PV curtailed.
    """
    _, curtailable, low, high = connection(tables, group, scenario, step)
    grid = grid_rows(tables, group, step)
    slope = curve[2 * step + SLOPE]
    wanted = curve[2 * step + INTERCEPT] - slope * price
    high = minimum(high, peak + grid[GridRow.PEAK_EXEMPT])
    least = clip(_prox_flow_cost(tables, grid, wanted, slope), low, high)
    most = clip(_prox_flow_cost(tables, grid, wanted + curtailable, slope), low, high)
    return wanted, least, most


@subroutine
def local_prices(
    tables: KernelTables, group: int, scenario: int, curve: Rows, price: Rows, peak: Vector, local_price: Rows
) -> None:
    """Write `local_price` [step]: the price at which the demand curve gives the flow that fees and limits leave."""
    # local price = price + (wanted − flow) / slope. It stays at zero while there is PV left to curtail.
    for t in range(tables.grid.shape[1]):
        wanted, least, most = _grid_flows(tables, group, scenario, t, curve, price[t], peak)
        _, curtailable, _, _ = connection(tables, group, scenario, t)
        inv_slope = 1.0 / curve[2 * t + SLOPE]
        uncurtailed_price = price[t] + (wanted - least) * inv_slope
        curtailed_price = price[t] + (wanted + curtailable - most) * inv_slope
        local_price[t] = maximum(uncurtailed_price, 0.0) + minimum(curtailed_price, 0.0)


@subroutine
def fit_demand_curve(
    tables: KernelTables, group: int, scenario: int, curve: Rows, local_price: Rows, demand: Rows
) -> None:
    """Write `curve`, from the stores' `demand` [step, ENERGY or SLOPE] at the local prices."""
    # intercept = net load + demand + slope × local price
    for t in range(tables.grid.shape[1]):
        net_load, _, _, _ = connection(tables, group, scenario, t)
        slope = demand[2 * t + SLOPE] + MIN_SLOPE
        curve[2 * t + INTERCEPT] = net_load + demand[2 * t + ENERGY] + slope * local_price[t]
        curve[2 * t + SLOPE] = slope


@subroutine
def add_home_demand(
    tables: KernelTables,
    group: int,
    scenario: int,
    curve: Rows,
    price: Rows,
    peak: Vector,
    damping: float,
    demand: Rows,
    pools: Rows,
) -> None:
    """Add what the market sees of these homes to `demand` [step, ENERGY or SLOPE] and `pools` [step, FREE or PAID]."""
    for t in range(tables.grid.shape[1]):
        net_load, _, low, high = connection(tables, group, scenario, t)
        grid = grid_rows(tables, group, t)
        slope = curve[2 * t + SLOPE]
        _, least, most = _grid_flows(tables, group, scenario, t, curve, price[t], peak)
        curtailed, curtailed_slope, free, paid = split_curtailment(
            grid, price[t], tables.pool_fee[scenario, t], least, most
        )
        # `slack` is zero at a limit and at the kink that fees make at zero, where only a damped slope counts.
        flow = where_less(price[t], 0.0, most, least)
        kink = grid[GridRow.IMPORT_FEE] + grid[GridRow.EXPORT_FEE]
        high = minimum(high, peak + grid[GridRow.PEAK_EXEMPT])
        slack = (flow - low) * (high - flow) * where_less(0.0, kink, flow * flow, 1.0)
        demand[2 * t + ENERGY] += least + curtailed - net_load
        demand[2 * t + SLOPE] += where_less(0.0, slack, slope, damping * slope) + curtailed_slope
        pools[2 * t + FREE] += free
        pools[2 * t + PAID] += paid
