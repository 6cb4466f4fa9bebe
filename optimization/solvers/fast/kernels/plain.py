"""One round for stores without wear, which only charge.

After the flows, the state holds a level for each step's end, and then the unserved draw of each step.
"""

from optimization.compiled import subroutine
from optimization.solvers.fast.kernels.flows import end_level, observe, power, store_of
from optimization.solvers.fast.kernels.lanes import Rows, Vector, clip, rows, single
from optimization.solvers.fast.kernels.tables import END, FLOWS, Block, Store, Tables


@subroutine
def nearest_level(store: Rows, state: Vector, reserve: Vector) -> Vector:
    lifted = state + clip(reserve - state, 0.0, store[Store.RESERVE_PRICE] * store[Store.LEVEL_COMPLIANCE])
    return clip(lifted, 0.0, store[Store.CAPACITY])


@subroutine
def step_plain(tables: Tables, block: Block, state: Rows, price: Rows, relax: float, levels: Rows, work: Rows) -> None:
    """Move the state on, and write the levels."""
    store, series, steps = store_of(tables, block), rows(tables.series), block.steps
    dear, draw, reserve = series + block.dear, series + block.draw, series + block.reserve
    flows, stored, unserved = state + FLOWS, state + (FLOWS + steps), state + (FLOWS + 2 * steps)
    kept, to_charge = store[Store.KEPT], store[Store.TO_CHARGE]
    weight, unserved_price = 1.0 / store[Store.LEVEL_COMPLIANCE], tables.unserved

    mean, variance = store[Store.START], single(0.0)
    for t in range(steps):
        (up, _, compliance), flow, level = power(tables, block, t), flows[t], stored[t]
        charge = clip(flow - unserved[t] - price[t] * to_charge * dear[t] * compliance, 0.0, up)
        lacking = clip(flow - charge - unserved_price * compliance, 0.0, draw[t])
        nearest, served = nearest_level(store, level, reserve[t]), charge + lacking
        mean, variance, pull, passing = observe(
            kept * mean + (2.0 * served - flow - draw[t]),
            kept * kept * variance + compliance,
            weight,
            weight * (2.0 * nearest - level),
        )
        unserved[t], flows[t], stored[t] = lacking, flow + relax * (served - flow), level - relax * nearest
        work[4 * t], work[4 * t + 1], work[4 * t + 2], work[4 * t + 3] = mean, variance, pull, passing

    end = end_level(store, state[END])
    later = (2.0 * end - state[END] - mean) / (variance + store[Store.END_COMPLIANCE])
    state[END] += relax * (mean + variance * later - end)
    for t in range(steps - 1, -1, -1):
        level, pull = work[4 * t] + work[4 * t + 1] * later, work[4 * t + 2] + work[4 * t + 3] * later
        flows[t] += relax * power(tables, block, t)[2] * pull
        stored[t] += relax * level
        levels[t], later = level, kept * pull
