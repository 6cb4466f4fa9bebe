"""One round of ADMM for every store, in a single pass through memory.

In Douglas-Rachford form each split keeps one state z, and a round is `p = prox(z)`, `x = the nearest levels to 2p − z`,
`z += relax × (x − p)`. The prox of the flows involves the market. It takes one Newton step a round: the pass ends by
adding up the demand of the new state at the old prices, and `market.clear` then moves the prices.
"""

from typing import NamedTuple

from optimization.arrays import Floats
from optimization.compiled import bare_kernel, subroutine
from optimization.solvers.fast.kernels.flows import answer, power, store_of
from optimization.solvers.fast.kernels.homes import draw_lines, line_rows, local_prices, peak_level, report
from optimization.solvers.fast.kernels.lanes import Rows, greater, rows, total
from optimization.solvers.fast.kernels.plain import step_plain
from optimization.solvers.fast.kernels.stack import step_stack
from optimization.solvers.fast.kernels.tables import FLOWS, PLAIN, Block, Store, Sum, Tables


class Pace(NamedTuple):
    """How boldly a round moves."""

    relax: float
    """How far it overshoots: 1 is not at all, and 2 is too far."""
    damping: float
    """The share of its slope that a flow at a limit still counts with, so that a Newton step does not go astray."""
    home_damping: float
    home_steps: int


@subroutine
def _add_demand(tables: Tables, block: Block, state: Rows, price: Rows, damping: float, sums: Rows) -> None:
    store, dear = store_of(tables, block), rows(tables.series) + block.dear
    for t in range(block.steps):
        limits = power(tables, block, t)
        if block.kind == PLAIN:
            served = state[FLOWS + t] - state[FLOWS + 2 * block.steps + t]
            _, energy, slope = answer(store, served, price[t] * dear[t], limits)
            per_kwh = dear[t] * store[Store.TO_CHARGE]
            energy, slope = energy * dear[t], greater(slope, damping * limits[2]) * per_kwh * per_kwh
        else:
            _, energy, slope = answer(store, state[FLOWS + t], price[t], limits)
            slope = greater(slope, damping * limits[2])
        sums[2 * t] += energy
        sums[2 * t + 1] += slope


@bare_kernel
def sweep(
    first_unit: int,
    end_unit: int,
    work: Floats,
    tables: Tables,
    state: Floats,
    lines: Floats,
    prices: Floats,
    pace: Pace,
    levels: Floats,
    blend: float,
    sums: Floats,
) -> None:
    """Writes `sums` [unit, sum, step], and moves `levels` the share `blend` of the way to this round's."""
    steps = prices.shape[1]
    price, local, latest = rows(work), rows(work) + steps, rows(work) + 2 * steps
    own, gathered, spare = rows(work) + 3 * steps, rows(work) + 5 * steps, rows(work) + 9 * steps
    for unit in range(first_unit, end_unit):
        scenario = tables.units[unit, 0]
        for t in range(steps):
            price[t] = prices[scenario, t]
        for row in range(4 * steps):
            gathered[row] = 0.0
        for group in range(tables.units[unit, 1], tables.units[unit, 2]):
            at, connected = scenario * tables.group_count + group, group < tables.homes.shape[0]
            line, seen = rows(lines) + 2 * line_rows(tables, group, scenario), local if connected else price
            # Homes take several Newton steps, since a few stores have no smooth demand. The last follows the round.
            for left in range(pace.home_steps if connected else 1, 0, -1):
                if connected:
                    peak = peak_level(tables, group, scenario, line, price, spare)
                    local_prices(tables, group, scenario, line, price, peak, local)
                    for row in range(2 * steps):
                        own[row] = 0.0
                for index in range(tables.groups[at], tables.groups[at + 1]):
                    block = tables.blocks[index]
                    kept, mean = rows(state) + block.state, rows(levels) + block.plan
                    if left == 1 and block.kind == PLAIN:
                        step_plain(tables, block, kept, seen + block.first, pace.relax, latest, spare)
                    elif left == 1:
                        step_stack(tables, block, kept, seen + block.first, pace.relax, latest, spare)
                    for t in range(block.steps if left == 1 and blend > 0.0 else 0):
                        mean[t] += blend * (latest[t] - mean[t])
                    into, damping = (own, pace.home_damping) if connected else (gathered, pace.damping)
                    _add_demand(tables, block, kept, seen + block.first, damping, into + 2 * block.first)
                if connected:
                    draw_lines(tables, group, scenario, line, local, own)
            if connected:
                peak = peak_level(tables, group, scenario, line, price, spare)
                report(tables, group, scenario, line, price, peak, pace.damping, gathered)
        for t in range(steps):
            sums[unit, Sum.DEMAND, t], sums[unit, Sum.SLOPE, t] = total(gathered[2 * t]), total(gathered[2 * t + 1])
            spill = gathered + 2 * (steps + t)
            sums[unit, Sum.SPILL, t], sums[unit, Sum.PAID_SPILL, t] = total(spill[0]), total(spill[1])
