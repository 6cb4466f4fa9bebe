"""The state from which the rounds begin."""

from typing import Any

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel
from optimization.solvers.fast.kernels.flows import power, store_of
from optimization.solvers.fast.kernels.lanes import clip, rows, single
from optimization.solvers.fast.kernels.tables import END, FLOWS, PLAIN, SEGMENT_ROWS, Segment, Store, Tables


@bare_kernel
def start(tables: Tables, worth: float, states: Floats) -> None:
    """Every store rests, and values a kWh at `worth`. `states` must hold zeros."""
    count = tables.segments.shape[1]
    for index in range(tables.blocks.shape[0]):
        block = tables.blocks[index]
        store, state, steps = store_of(tables, block), rows(states) + block.state, block.steps
        state[END] = store[Store.TARGET] - store[Store.END_COMPLIANCE] * clip(
            single(worth), store[Store.ABOVE], store[Store.BELOW]
        )
        for t in range(steps):
            state[FLOWS + t] = worth * power(tables, block, t)[2]
            if block.kind == PLAIN:
                state[FLOWS + steps + t] = store[Store.START]
        for j in range(0 if block.kind == PLAIN else count):
            fill = rows(tables.segments)[(block.pack * count + j) * SEGMENT_ROWS + Segment.FILL]
            for point in range(steps + 1):
                state[FLOWS + steps + j * (2 * steps + 1) + 2 * point] = fill


@bare_kernel
def halve(blocks: Any, old_rows: Ints, old: Floats, segments: int, new: Floats) -> None:
    """Carry the state over to stacks with twice as many `segments`. Both halves of a segment go on as it did."""
    for index in range(blocks.shape[0]):
        block = blocks[index]
        source, target = rows(old) + old_rows[index], rows(new) + block.state
        shared, length = FLOWS + block.steps * (3 if block.kind == PLAIN else 1), 2 * block.steps + 1
        for row in range(shared):
            target[row] = source[row]
        for j in range(0 if block.kind == PLAIN else 2 * segments):
            for row in range(length):
                target[shared + j * length + row] = source[shared + j // 2 * length + row]
