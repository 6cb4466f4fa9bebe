"""One round for stores that wear.

After the flows, the state holds each segment in turn: its fill at the start, then its move and its fill for each step.
Fills are shares, so all segments have one tridiagonal matrix. The ends get the weight that makes its pivots equal. A
solve for the mean fill uncouples the segments, and its result reaches each of them as a correction.
"""

from optimization.compiled import subroutine
from optimization.solvers.fast.kernels.flows import answer, end_level, observe, power, store_of
from optimization.solvers.fast.kernels.lanes import Rows, Vector, clip, greater, rows, single
from optimization.solvers.fast.kernels.tables import (
    END,
    FLOWS,
    FROM_PAST,
    LOOPED,
    SEGMENT_ROWS,
    Block,
    Segment,
    Store,
    Tables,
)

EMPTY_KWH = 1e-6
"""Stands for a capacity of zero in a division."""


@subroutine
def _nearest_ends(kind: int, segment: Rows, first: Vector, last: Vector) -> tuple[Vector, Vector]:
    if kind == LOOPED:
        first = last = 0.5 * (first + last)
    elif kind == FROM_PAST:
        first = segment[Segment.FILL]
    return clip(first, 0.0, 1.0), clip(last, 0.0, 1.0)


@subroutine
def step_stack(tables: Tables, block: Block, state: Rows, price: Rows, relax: float, levels: Rows, work: Rows) -> None:
    """Move the state on, and write the levels."""
    store, steps, count = store_of(tables, block), block.steps, tables.segments.shape[1]
    segments = rows(tables.segments) + block.pack * count * SEGMENT_ROWS
    flows, points = state + FLOWS, steps + 1
    shared, chain, eliminated = work, work + points, work + 5 * points
    move_compliance, decay = store[Store.MOVE_COMPLIANCE], store[Store.DECAY]
    weight, end_weight = move_compliance / store[Store.LEVEL_COMPLIANCE], 1.0 / decay - 1.0
    last_inverse = 1.0 / (end_weight + 1.0 - decay)

    # Eliminate forward in each segment, and gather the mean of the results.
    for t in range(points):
        shared[t] = 0.0
    for j in range(count):
        own, segment = flows + (steps + j * (points + steps)), segments + j * SEGMENT_ROWS
        share, dead_zone, forward = (
            segment[Segment.SHARE],
            segment[Segment.WEAR] * move_compliance,
            eliminated + j * points,
        )
        first, last = _nearest_ends(block.kind, segment, own[0], own[2 * steps])
        carried, reflected, entry = single(0.0), end_weight * (2.0 * first - own[0]), single(0.0)
        for t in range(steps):
            move, fill = own[2 * t + 1], own[2 * t + 2]
            move -= 2.0 * clip(move, -dead_zone, dead_zone)
            entry = decay * entry + (carried + reflected - move)
            forward[t] = entry
            shared[t] += share * entry
            nearest = clip(fill, 0.0, 1.0)
            carried, reflected = move, weight * (2.0 * nearest - fill)
        entry = decay * entry + carried + end_weight * (2.0 * last - own[2 * steps])
        forward[steps] = entry
        shared[steps] += share * entry

    # Solve for the mean fill, which also feels the flow and the end level.
    capacity = greater(store[Store.CAPACITY], EMPTY_KWH)
    per_kwh, stack_compliance = 1.0 / capacity, capacity * move_compliance
    mean, variance = store[Store.START] * per_kwh, single(0.0)
    for t in range(steps):
        limits = power(tables, block, t)
        flow, compliance = answer(store, flows[t], price[t], limits)[0], limits[2]
        loose = compliance / (compliance + stack_compliance)
        move = (1.0 - loose) * (2.0 * flow - flows[t]) * per_kwh
        here = weight if t < steps - 1 else end_weight
        mean, variance, pull, passing = observe(mean + move, variance + loose, here, shared[t + 1] - decay * shared[t])
        flows[t] += relax * (move * capacity - flow)
        chain[4 * t], chain[4 * t + 1], chain[4 * t + 2], chain[4 * t + 3] = move, loose, pull, passing
    end = end_level(store, state[END])
    pull = ((2.0 * end - state[END]) * per_kwh - mean) / (variance + store[Store.END_COMPLIANCE] / stack_compliance)
    mean += variance * pull
    state[END] += relax * (mean * capacity - end)
    shared[steps] = mean - last_inverse * shared[steps]
    for t in range(steps - 1, -1, -1):
        pull = chain[4 * t + 2] + chain[4 * t + 3] * pull
        extra = chain[4 * t + 1] * pull
        before, flow = mean - (chain[4 * t] + extra), flows[t] + relax * capacity * extra
        flows[t], levels[t], shared[t] = flow, mean * capacity, before - decay * (mean + shared[t])
        mean = before

    # Substitute back in each segment, with the correction.
    for j in range(count):
        own, segment = flows + (steps + j * (points + steps)), segments + j * SEGMENT_ROWS
        dead_zone, forward = segment[Segment.WEAR] * move_compliance, eliminated + j * points
        first, nearest = _nearest_ends(block.kind, segment, own[0], own[2 * steps])
        solved, fill = last_inverse * forward[steps] + shared[steps], own[2 * steps]
        for t in range(steps - 1, -1, -1):
            before, move = decay * solved + (decay * forward[t] + shared[t]), own[2 * t + 1]
            own[2 * t + 2] = fill + relax * (solved - nearest)
            own[2 * t + 1] = move + relax * (solved - before - (move - clip(move, -dead_zone, dead_zone)))
            solved, fill = before, own[2 * t]
            nearest = clip(fill, 0.0, 1.0)
        own[0] = fill + relax * (solved - first)
