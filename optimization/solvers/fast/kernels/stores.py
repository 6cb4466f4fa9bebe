"""The ADMM update of a block of stores.

With the state z, one iteration in Douglas-Rachford form is

    p = prox(z)             each variable on its own, against its cost and its limits
    x = project(2p − z)     onto the level dynamics, in the norm that the penalties rho weight
    z += relaxation × (x − p)

`2p − z` is called the *reflected* value, and `rho × (z − p)` is the variable's multiplier. The projection is a
tridiagonal system in the levels, which a Kalman filter and smoother solve without cancellation.

After the end level and the flows, a block's state holds:

- for stores that only charge, the level at the end of each step, and then the unserved draw of each step;
- for a stack, each depth segment in turn: its initial fill, and then its move and its fill for each step. So the fill
  at point t is in row 2t, and the move in step t is in row 2t + 1. Both are shares of the segment.

A large state comes from main memory in every iteration. So each loop also prefetches a part of the `upcoming` rows,
which are those of the next block. Together the loops advance over about one block, at an even pace. That changes no
result.

`tables` defines blocks, stacks, flows and rows.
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
    prefetch,
    where_less,
)
from optimization.solvers.fast.kernels.tables import (
    END_LEVEL,
    FLOWS,
    PULL_ROWS,
    SEGMENT_ROWS,
    STACK_CYCLIC,
    STACK_FROM_PAST,
    STORE_ROWS,
    Block,
    KernelTables,
    PullRow,
    SegmentRow,
    StoreRow,
)

UNPLUGGED_SHARE = 1e-3
"""The share of its 1 / rho that a flow keeps while the store is unplugged, so that it still carries a multiplier."""
MIN_CAPACITY_KWH = 1e-6
"""Stands in for a capacity of zero in a division."""

# The four rows that the filter keeps of each step for the smoother. A stack uses the first two differently.
MEAN, VARIANCE, CORRECTION, PASS_THROUGH = range(4)
PRIOR_MOVE, MOVE_VARIANCE = range(2)


@subroutine
def store_rows(tables: KernelTables, block: Block) -> Rows:
    """Return the parameters of a block's stores, indexed by `StoreRow`."""
    return as_rows(tables.stores) + block.pack * STORE_ROWS


@subroutine
def flow_limits(tables: KernelTables, block: Block, step: int) -> tuple[Vector, Vector, Vector]:
    """Return how far the level can rise in a step, how far it can fall, and the flow's 1 / rho."""
    store = store_rows(tables, block)
    series = as_rows(tables.series) + step
    rise_scale = series[block.rise_scale]
    fall_scale = series[block.fall_scale]
    inv_rho = store[StoreRow.INV_RHO_FLOW] * maximum(maximum(rise_scale, fall_scale), UNPLUGGED_SHARE)
    return store[StoreRow.MAX_RISE] * rise_scale, store[StoreRow.MAX_FALL] * fall_scale, inv_rho


@subroutine
def prox_flow(
    store: Rows, state: Vector, price: Vector, max_rise: Vector, max_fall: Vector, inv_rho: Vector
) -> tuple[Vector, Vector, Vector]:
    """Return the proximal flow at a price, its grid energy, and how fast it falls with the price.

        flow = argmin  price × energy(f) + rho / 2 × (f − state)²   over −max_fall ≤ f ≤ max_rise

    At a negative price the cost is concave, since losses earn money, so its chord takes its place.
    """
    charge_factor = store[StoreRow.CHARGE_FACTOR]
    discharge_factor = store[StoreRow.DISCHARGE_FACTOR]
    shifted = state - minimum(price, 0.0) * store[StoreRow.CHORD_FACTOR] * inv_rho
    price_step = maximum(price, 0.0) * inv_rho
    charge = clip(shifted - price_step * charge_factor, 0.0, max_rise)
    discharge = clip(shifted - price_step * discharge_factor, -max_fall, 0.0)
    # Positive only if the flow is neither zero nor at a limit. Elsewhere it does not respond to the price.
    slack = charge * (max_rise - charge) - discharge * (max_fall + discharge)
    energy = charge * charge_factor + discharge * discharge_factor
    return charge + discharge, energy, where_less(0.0, slack, inv_rho, 0.0)


@subroutine
def prox_end_level(store: Rows, state: Vector) -> Vector:
    """Return the proximal end level: `state`, moved towards the target as far as the prices on either side pay."""
    inv_rho = store[StoreRow.INV_RHO_END]
    least_shift = store[StoreRow.SURPLUS_PRICE] * inv_rho
    most_shift = store[StoreRow.SHORTFALL_PRICE] * inv_rho
    return state + clip(store[StoreRow.TARGET] - state, least_shift, most_shift)


@subroutine
def prox_level(store: Rows, state: Vector, reserve: Vector) -> Vector:
    """Return the proximal level of a store that only charges: lifted towards the soft minimum, within capacity."""
    lifted = state + clip(reserve - state, 0.0, store[StoreRow.RESERVE_PRICE] * store[StoreRow.INV_RHO_LEVEL])
    return clip(lifted, 0.0, store[StoreRow.CAPACITY])


@subroutine
def _kalman_update(
    mean: Vector, variance: Vector, weight: Vector, weighted_target: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """Update the filter with an observation of the level at `weighted_target / weight`, of variance `1 / weight`.

    Returns the new mean and variance, this observation's correction per unit of variance, and the share of later
    corrections that passes through it to earlier steps.
    """
    pass_through = 1.0 / (1.0 + variance * weight)
    correction = (weighted_target - weight * mean) * pass_through
    return mean + variance * correction, variance * pass_through, correction, pass_through


@subroutine
def update_charge_only(
    tables: KernelTables, block: Block, state: Rows, price: Rows, relaxation: float, levels: Rows, scratch: Rows
) -> None:
    """Advance the state of stores that only charge by one iteration, and write their projected `levels`."""
    store = store_rows(tables, block)
    steps = block.steps
    series = as_rows(tables.series)
    charge_scale = series + block.charge_scale
    draw = series + block.draw
    reserve = series + block.reserve
    flow_states = state + FLOWS
    level_states = state + (FLOWS + steps)
    unserved = state + (FLOWS + 2 * steps)
    upcoming = unserved + steps
    retention = store[StoreRow.RETENTION]
    charge_factor = store[StoreRow.CHARGE_FACTOR]
    rho_level = 1.0 / store[StoreRow.INV_RHO_LEVEL]

    # Prox, and filter forward along  level[t] = retention × level[t − 1] + flow[t] − draw[t].
    # The flow is charge + unserved draw. Its reflected value is the prior, and the reflected level the observation.
    mean = store[StoreRow.START_LEVEL]
    variance = as_float32(0.0)
    for t in range(steps):
        upcoming = prefetch(upcoming, 2)
        max_rise, _, inv_rho = flow_limits(tables, block, t)
        flow_state = flow_states[t]
        level_state = level_states[t]
        charge = clip(flow_state - unserved[t] - price[t] * charge_factor * charge_scale[t] * inv_rho, 0.0, max_rise)
        shortfall = clip(flow_state - charge - tables.unserved_price * inv_rho, 0.0, draw[t])
        flow = charge + shortfall
        level = prox_level(store, level_state, reserve[t])
        mean, variance, correction, pass_through = _kalman_update(
            retention * mean + (2.0 * flow - flow_state - draw[t]),
            retention * retention * variance + inv_rho,
            rho_level,
            rho_level * (2.0 * level - level_state),
        )
        unserved[t] = shortfall
        # The part of  z += relaxation × (x − p)  that is known so far. The smoother adds the rest.
        flow_states[t] = flow_state + relaxation * (flow - flow_state)
        level_states[t] = level_state - relaxation * level
        filtered = scratch + 4 * t
        filtered[MEAN] = mean
        filtered[VARIANCE] = variance
        filtered[CORRECTION] = correction
        filtered[PASS_THROUGH] = pass_through

    # The reflected end level is one more observation of the last level.
    end_level = prox_end_level(store, state[END_LEVEL])
    later = (2.0 * end_level - state[END_LEVEL] - mean) / (variance + store[StoreRow.INV_RHO_END])
    state[END_LEVEL] += relaxation * (mean + variance * later - end_level)

    # Smooth backward, where `later` is the correction from all later observations:
    #   level[t] = mean[t] + variance[t] × later,   flow[t] = reflected flow[t] + correction[t] / rho
    for t in range(steps - 1, -1, -1):
        upcoming = prefetch(upcoming, 1)
        filtered = scratch + 4 * t
        level = filtered[MEAN] + filtered[VARIANCE] * later
        correction = filtered[CORRECTION] + filtered[PASS_THROUGH] * later
        _, _, inv_rho = flow_limits(tables, block, t)
        flow_states[t] += relaxation * inv_rho * correction
        level_states[t] += relaxation * level
        levels[t] = level
        later = retention * correction


@subroutine
def _prox_end_fills(kind: int, segment: Rows, first: Vector, last: Vector) -> tuple[Vector, Vector]:
    """Return the proximal first and last fill of a segment, under the initial condition of its kind of stack."""
    if kind == STACK_CYCLIC:
        first = last = 0.5 * (first + last)
    elif kind == STACK_FROM_PAST:
        first = segment[SegmentRow.START_FILL]
    return clip(first, 0.0, 1.0), clip(last, 0.0, 1.0)


@subroutine
def update_stack(
    tables: KernelTables, block: Block, state: Rows, price: Rows, relaxation: float, levels: Rows, scratch: Rows
) -> None:
    """Advance the state of stores that wear by one iteration, and write their projected `levels`.

    Segment j has a fill in [0, 1], and pays wear[j] × |move| for  move[t] = fill[t + 1] − fill[t]. With
    weight = rho_level / rho_move, the projection of a segment on its own solves

        −fill[t − 1] + (2 + weight) × fill[t] − fill[t + 1] = rhs[t]
        rhs[t] = weight × reflected fill[t] + reflected move[t − 1] − reflected move[t]

    Fills are shares, so all segments have the same matrix. The two ends get the weight that makes its pivots equal.
    Only the mean fill, Σ share[j] × fill[j], is tied to the flow and the end level. So it is solved for between
    the forward elimination and the back substitution, and reaches every segment as the same correction.
    """
    store = store_rows(tables, block)
    steps = block.steps
    points = steps + 1
    segment_count = tables.segments.shape[1]
    segments = as_rows(tables.segments) + block.pack * segment_count * SEGMENT_ROWS
    flow_states = state + FLOWS
    segment_states = flow_states + steps
    inv_rho_move = store[StoreRow.INV_RHO_MOVE]
    inv_pivot = store[StoreRow.INV_PIVOT]
    weight = inv_rho_move / store[StoreRow.INV_RHO_LEVEL]
    end_weight = 1.0 / inv_pivot - 1.0
    inv_last_pivot = 1.0 / (end_weight + 1.0 - inv_pivot)
    coupling = scratch  # [point]: first the mean of the eliminated right-hand sides, and then the correction.
    filter_rows = scratch + points  # [step, 4]
    eliminated_rows = scratch + 5 * points  # [segment, point]
    upcoming = segment_states + segment_count * (points + steps)

    # 1. Prox, and eliminate forward in each segment:  eliminated[t] = inv_pivot × eliminated[t − 1] + rhs[t].
    # The prox of a move is a soft threshold, so its reflection is  z − 2 × clip(z, −threshold, threshold).
    for t in range(points):
        coupling[t] = 0.0
    for j in range(segment_count):
        z = segment_states + j * (points + steps)
        segment = segments + j * SEGMENT_ROWS
        eliminated = eliminated_rows + j * points
        share = segment[SegmentRow.SHARE]
        threshold = segment[SegmentRow.WEAR] * inv_rho_move
        first_fill, last_fill = _prox_end_fills(block.kind, segment, z[0], z[2 * steps])
        weighted_fill = end_weight * (2.0 * first_fill - z[0])
        previous_move = as_float32(0.0)
        entry = as_float32(0.0)
        for t in range(steps):
            upcoming = prefetch(upcoming, 1)
            move_state = z[2 * t + 1]
            fill_state = z[2 * t + 2]
            reflected_move = move_state - 2.0 * clip(move_state, -threshold, threshold)
            entry = inv_pivot * entry + (previous_move + weighted_fill - reflected_move)
            eliminated[t] = entry
            coupling[t] += share * entry
            previous_move = reflected_move
            weighted_fill = weight * (2.0 * clip(fill_state, 0.0, 1.0) - fill_state)
        entry = inv_pivot * entry + previous_move + end_weight * (2.0 * last_fill - z[2 * steps])
        eliminated[steps] = entry
        coupling[steps] += share * entry

    # 2. Filter the mean fill forward along  mean[t + 1] = mean[t] + flow[t] / capacity.
    # The mean right-hand side is recovered as  coupling[t + 1] − inv_pivot × coupling[t].
    capacity = maximum(store[StoreRow.CAPACITY], MIN_CAPACITY_KWH)
    inv_capacity = 1.0 / capacity
    inv_rho_stack = capacity * inv_rho_move
    mean = store[StoreRow.START_LEVEL] * inv_capacity
    variance = as_float32(0.0)
    pulls = as_rows(tables.pulls) + block.pull_row * PULL_ROWS
    for t in range(steps):
        upcoming = prefetch(upcoming, 2)
        max_rise, max_fall, inv_rho = flow_limits(tables, block, t)
        flow, _, _ = prox_flow(store, flow_states[t], price[t], max_rise, max_fall, inv_rho)
        reflected_flow = 2.0 * flow - flow_states[t]
        pull = pulls + t * PULL_ROWS
        if t < block.pulled_steps:
            own_share = 1.0 / (1.0 + inv_rho * pull[PullRow.FLOW_WEIGHT])
            reflected_flow = own_share * (reflected_flow + inv_rho * pull[PullRow.FLOW_TARGET])
            inv_rho = own_share * inv_rho
        move_variance = inv_rho / (inv_rho + inv_rho_stack)
        prior_move = (1.0 - move_variance) * reflected_flow * inv_capacity

        point_weight = weight if t < steps - 1 else end_weight
        weighted_point = coupling[t + 1] - inv_pivot * coupling[t]
        if t < block.pulled_steps:
            point_weight += inv_rho_stack * pull[PullRow.LEVEL_WEIGHT]
            weighted_point += inv_rho_move * pull[PullRow.LEVEL_TARGET]
        mean, variance, correction, pass_through = _kalman_update(
            mean + prior_move, variance + move_variance, point_weight, weighted_point
        )
        flow_states[t] += relaxation * (prior_move * capacity - flow)
        filtered = filter_rows + 4 * t
        filtered[PRIOR_MOVE] = prior_move
        filtered[MOVE_VARIANCE] = move_variance
        filtered[CORRECTION] = correction
        filtered[PASS_THROUGH] = pass_through

    # 3. Observe the reflected end level, and smooth backward. `coupling` becomes what the back substitution must add
    # in every segment for their mean to be the smoothed one.
    end_level = prox_end_level(store, state[END_LEVEL])
    end_variance = store[StoreRow.INV_RHO_END] / inv_rho_stack
    correction = ((2.0 * end_level - state[END_LEVEL]) * inv_capacity - mean) / (variance + end_variance)
    mean += variance * correction
    state[END_LEVEL] += relaxation * (mean * capacity - end_level)
    coupling[steps] = mean - inv_last_pivot * coupling[steps]
    for t in range(steps - 1, -1, -1):
        upcoming = prefetch(upcoming, 2)
        filtered = filter_rows + 4 * t
        correction = filtered[CORRECTION] + filtered[PASS_THROUGH] * correction
        extra_move = filtered[MOVE_VARIANCE] * correction
        mean_before = mean - (filtered[PRIOR_MOVE] + extra_move)
        flow_states[t] += relaxation * capacity * extra_move
        levels[t] = mean * capacity
        coupling[t] = mean_before - inv_pivot * (mean + coupling[t])
        mean = mean_before
    for t in range(block.pulled_steps):
        pulls[t * PULL_ROWS + PullRow.LEVEL] = levels[t]

    # 4. Substitute back in each segment:  fill[t] = inv_pivot × (fill[t + 1] + eliminated[t]) + coupling[t],
    # and set  z += relaxation × (x − p).
    for j in range(segment_count):
        z = segment_states + j * (points + steps)
        segment = segments + j * SEGMENT_ROWS
        eliminated = eliminated_rows + j * points
        threshold = segment[SegmentRow.WEAR] * inv_rho_move
        first_fill, prox_fill = _prox_end_fills(block.kind, segment, z[0], z[2 * steps])
        fill = inv_last_pivot * eliminated[steps] + coupling[steps]
        fill_state = z[2 * steps]
        for t in range(steps - 1, -1, -1):
            upcoming = prefetch(upcoming, 1)
            fill_before = inv_pivot * fill + (inv_pivot * eliminated[t] + coupling[t])
            move_state = z[2 * t + 1]
            prox_move = move_state - clip(move_state, -threshold, threshold)
            z[2 * t + 2] = fill_state + relaxation * (fill - prox_fill)
            z[2 * t + 1] = move_state + relaxation * (fill - fill_before - prox_move)
            fill = fill_before
            fill_state = z[2 * t]
            prox_fill = clip(fill_state, 0.0, 1.0)
        z[0] = fill_state + relaxation * (fill - first_fill)
