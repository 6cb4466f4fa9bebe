"""A feasible plan near the levels of the last round, and what it truly costs, in double precision."""

from optimization.arrays import Floats
from optimization.compiled import bare_kernel, subroutine
from optimization.rainflow import cycle_damage
from optimization.solvers.fast.kernels.flows import end_level, power, store_of
from optimization.solvers.fast.kernels.homes import bill, connection, home_of, line_rows, spill, sun, terms_of
from optimization.solvers.fast.kernels.lanes import (
    LANES,
    Rows,
    Vector,
    clip,
    double,
    greater,
    if_less,
    lane,
    lesser,
    rows,
    total,
)
from optimization.solvers.fast.kernels.plain import nearest_level
from optimization.solvers.fast.kernels.tables import (
    END,
    FLOWS,
    HARD,
    LOOPED,
    PLAIN,
    Block,
    Home,
    Store,
    Sum,
    Tables,
    Term,
)

TOLERANCE_KWH = 1e-8
PASSES = 4
"""How often the stores of a home adapt to each other before they start again from rest, which cannot fail."""


@subroutine
def _fit(tables: Tables, block: Block, state: Rows, wanted: Rows, room: Rows, energy: Rows, work: Rows) -> None:
    """Follow the wanted levels, inside the corridor from which the reserves and the end can still be met.

    `room` [step, 3] is the home's flow with its least and most. The store takes what the others leave, but may rest.
    """
    store, series, steps = store_of(tables, block), rows(tables.series), block.steps
    capacity, kept, target = store[Store.CAPACITY], store[Store.KEPT], store[Store.TARGET]
    to_charge, from_discharge = store[Store.TO_CHARGE], store[Store.FROM_DISCHARGE]
    per_kept, discharged = 1.0 / kept, 1.0 / from_discharge
    # A soft target or reserve is pursued only as far as the rounds think it worth its price.
    sought = if_less(store[Store.BELOW], HARD, lesser(target, end_level(store, double(state[END]))), target)
    low = if_less(store[Store.ABOVE], store[Store.BELOW], sought, 0.0)
    high = if_less(-HARD, store[Store.ABOVE], capacity, target)
    for t in range(steps - 1, -1, -1):
        others, (up, down, _), draw = room[3 * t] - energy[t], power(tables, block, t), series[block.draw + t]
        least = clip((room[3 * t + 1] - others) * discharged, -down, 0.0)
        most = clip((room[3 * t + 2] - others) / (to_charge * series[block.dear + t]), 0.0, up)
        unserved = double(0.0)
        if block.kind == PLAIN:
            reserve, unserved = series[block.reserve + t], double(state[FLOWS + 2 * steps + t])
            kept_up = nearest_level(store, double(state[FLOWS + steps + t]), reserve)
            low = greater(low, lesser(reserve, kept_up))
        low = clip(low, 0.0, high)
        room[3 * t], work[3 * t] = others, clip(wanted[t], low, high) - unserved
        work[3 * t + 1], work[3 * t + 2] = least, most
        low, high = (low + draw - unserved - most) * per_kept, lesser((high + draw - least) * per_kept, capacity)
    level = store[Store.START]
    for t in range(steps):
        resting = kept * level - series[block.draw + t]
        change = clip(work[3 * t] - resting, work[3 * t + 1], work[3 * t + 2])
        level = greater(resting + change, 0.0)
        energy[t] = change * if_less(0.0, change, to_charge * series[block.dear + t], from_discharge)
        room[3 * t] += energy[t]


@subroutine
def _cost(tables: Tables, block: Block, energy: Rows, work: Floats, free_row: int) -> tuple[float, Vector]:
    """What a block's plan costs apart from its energy, and by how much it misses a hard draw or end level."""
    store, series, steps = store_of(tables, block), rows(tables.series), block.steps
    charged, discharged = 1.0 / store[Store.TO_CHARGE], 1.0 / store[Store.FROM_DISCHARGE]
    trace, level, unserved, wanting = rows(work) + free_row, store[Store.START], double(0.0), double(0.0)
    for point in range(block.points):
        trace[point] = series[block.past + point]
    trace[block.points], points = level, block.points + steps + 1
    for t in range(steps):
        change = energy[t] * if_less(0.0, energy[t], charged / series[block.dear + t], discharged)
        level = store[Store.KEPT] * level + (change - series[block.draw + t])
        unserved -= lesser(level, 0.0)
        level = greater(level, 0.0)
        wanting += greater(series[block.reserve + t] - level, 0.0)
        trace[block.points + 1 + t] = level
    under, over = greater(store[Store.TARGET] - level, 0.0), greater(level - store[Store.TARGET], 0.0)
    below, above, price = store[Store.BELOW], store[Store.ABOVE], double(tables.unserved)
    breach = if_less(below, HARD, 0.0, under) + if_less(-HARD, above, 0.0, over) + if_less(price, HARD, 0.0, unserved)
    ending = if_less(below, HARD, below * under, 0.0) - if_less(-HARD, above, above * over, 0.0)
    cost = total(ending + if_less(price, HARD, price * unserved, 0.0) + store[Store.RESERVE_PRICE] * wanting)
    if block.kind == PLAIN:
        return cost, breach
    for t in range(steps if block.kind == LOOPED else 0):
        trace[points + t] = trace[1 + t]
    stack = work[free_row + 2 * points :, 0]
    for column in range(LANES):
        wear, first = lane(store[Store.WEAR], column), free_row
        if wear > 0.0:
            # Once round the loop from its highest point, every cycle closes.
            for t in range(steps if block.kind == LOOPED else 0):
                if work[free_row + t, column] > work[first, column]:
                    first = free_row + t
            cost += wear * cycle_damage(
                work[first : first + points, column], lane(store[Store.EXPONENT], column), stack
            )
    return cost, breach


@subroutine
def _curtailing(
    tables: Tables, group: int, scenario: int, step: int, flow: Vector, price: float
) -> tuple[Vector, Vector, Vector]:
    """A home's flow once it has curtailed what it must or wants to, and what it leaves to the two pools."""
    home, terms = home_of(tables, group), terms_of(tables, group, step)
    net, pv, low, high = connection(tables, group, scenario, step)
    # Curtailing by choice raises no peak, passes no limit, and leaves the sun that a battery may only charge from.
    high = lesser(terms[Term.IMPORT], if_less(0.0, home[Home.PEAK_PRICE], home[Home.PEAK], high))
    high = if_less(0.0, home[Home.STORES_ONLY_PV], lesser(high, double(net) + pv), high)
    least = clip(low, flow, flow + pv)
    own, _, free, paid = spill(
        terms, double(price), tables.pool_fee[scenario, step], least, clip(high, least, flow + pv)
    )
    return least + own, free, paid


@bare_kernel
def curtail(tables: Tables, prices: Floats, shares: Floats, home_flows: Floats) -> None:
    """Turns the homes' flows before curtailment into what they curtail, with these shares taken of the two pools."""
    for s in range(prices.shape[0]):
        for group in range(tables.homes.shape[0]):
            flows = rows(home_flows) + line_rows(tables, group, s)
            for t in range(prices.shape[1]):
                flow, free, paid = _curtailing(tables, group, s, t, flows[t], prices[s, t])
                flows[t] = flow - flows[t] + shares[0, s, t] * free + shares[1, s, t] * paid


@bare_kernel
def plan(
    first_unit: int,
    end_unit: int,
    work: Floats,
    tables: Tables,
    state: Floats,
    levels: Floats,
    prices: Floats,
    energies: Floats,
    home_flows: Floats,
    sums: Floats,
    euros: Floats,
    breaches: Floats,
) -> None:
    """Writes the stores' `energies`, the homes' flows before curtailment, and each unit's sums, cost and breach."""
    steps = prices.shape[1]
    room, gathered, spare = rows(work), rows(work) + 3 * steps, rows(work) + 6 * steps
    for unit in range(first_unit, end_unit):
        scenario, cost, breach = tables.units[unit, 0], 0.0, double(0.0)
        for row in range(3 * steps):
            gathered[row] = 0.0
        for group in range(tables.units[unit, 1], tables.units[unit, 2]):
            at, connected = scenario * tables.group_count + group, group < tables.homes.shape[0]
            first, end, home, peak = tables.groups[at], tables.groups[at + 1], home_of(tables, group), double(0.0)
            # The first pass learns what each store wants, as if the home had no limits.
            for attempt in range(PASSES + 2 if connected else 1):
                if attempt == 0 or attempt == PASSES + 1:
                    for t in range(steps):
                        if attempt == 0:
                            room[3 * t], room[3 * t + 1], room[3 * t + 2] = 0.0, -1e30, 1e30
                        else:
                            room[3 * t] = connection(tables, group, scenario, t)[0]
                    for index in range(first, end):
                        for t in range(tables.blocks[index].steps):
                            rows(energies)[tables.blocks[index].plan + t] = 0.0
                for index in range(first, end):
                    block = tables.blocks[index]
                    wanted, energy = rows(levels) + block.plan, rows(energies) + block.plan
                    _fit(tables, block, rows(state) + block.state, wanted, room + 3 * block.first, energy, spare)
                excess = double(0.0)
                for t in range(steps if connected else 0):
                    net, pv, low, high = connection(tables, group, scenario, t)
                    flow = room[3 * t] + net if attempt == 0 else room[3 * t]
                    unbanned = lesser(-sun(tables, group, scenario, t), net)
                    low = if_less(0.0, home[Home.EXPORTS_ONLY_PV], greater(low - pv, unbanned), low - pv)
                    room[3 * t], room[3 * t + 1], room[3 * t + 2] = flow, low, high
                    excess = greater(excess, greater(flow - high, low - flow))
                if total(excess) < TOLERANCE_KWH:
                    break
            for index in range(first, end):
                block = tables.blocks[index]
                own, missed = _cost(tables, block, rows(energies) + block.plan, work, 6 * steps)
                cost, breach = cost + own, greater(breach, missed)
            for t in range(steps):
                flow = room[3 * t]
                if connected:
                    rows(home_flows)[line_rows(tables, group, scenario) + t] = flow
                    flow, free, paid = _curtailing(tables, group, scenario, t, flow, prices[scenario, t])
                    net, _, low, high = connection(tables, group, scenario, t)
                    gathered[3 * t + 1] += free
                    gathered[3 * t + 2] += paid
                    cost += total(bill(tables, terms_of(tables, group, t), flow, low, high))
                    flow, peak = flow - net, greater(peak, flow)
                gathered[3 * t] += flow
            if connected:
                cost += total(home[Home.PEAK_PRICE] * greater(peak - home[Home.PEAK], 0.0))
        for t in range(steps):
            sums[unit, Sum.DEMAND, t], sums[unit, Sum.SLOPE, t] = total(gathered[3 * t]), 0.0
            sums[unit, Sum.SPILL, t], sums[unit, Sum.PAID_SPILL, t] = (
                total(gathered[3 * t + 1]),
                total(gathered[3 * t + 2]),
            )
        euros[unit], breaches[unit] = cost, total(breach)
