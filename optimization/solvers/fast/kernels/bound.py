"""The stores' and homes' part of the lower bound: the Lagrangian dual function, in double precision.

Any multipliers give a valid bound, so it holds however far the rounds are from converging. A stack's multiplier is the
`worth` of a kWh in store at each step. Given that, its flows and each of its segments are minimized apart, exactly.
"""

from optimization.arrays import Floats
from optimization.compiled import bare_kernel, subroutine
from optimization.solvers.fast.kernels.cheapest import cheapest
from optimization.solvers.fast.kernels.flows import answer, end_level, power, store_of
from optimization.solvers.fast.kernels.homes import (
    bill,
    connection,
    home_of,
    line_rows,
    local_prices,
    peak_level,
    terms_of,
)
from optimization.solvers.fast.kernels.lanes import (
    LANES,
    Rows,
    Vector,
    clip,
    double,
    greater,
    if_less,
    lesser,
    rows,
    total,
)
from optimization.solvers.fast.kernels.tables import (
    END,
    FLOWS,
    FROM_PAST,
    LOOPED,
    PLAIN,
    SEGMENT_ROWS,
    Block,
    Home,
    Segment,
    Store,
    Tables,
    Term,
)

FORCED = 1e4
"""A price on a segment's last fill, in EUR/kWh, that no trade makes up for."""


@subroutine
def _flows(tables: Tables, block: Block, state: Rows, price: Rows, most_paid: Vector, signal: Rows) -> Vector:
    """The least cost of the flows. Writes `signal` [step, 2]: the worth, and a rebate on each kWh that a segment moves.

    Below a price of zero, losses earn money. Left with the flows, that income would come free of wear, as if the store
    could charge and discharge at once. Segments move at least as much as their sum, so it may be paid to them instead.
    """
    store, value = store_of(tables, block), double(0.0)
    to_charge, from_discharge, chord = store[Store.TO_CHARGE], store[Store.FROM_DISCHARGE], store[Store.CHORD]
    for t in range(block.steps):
        limits, flow = power(tables, block, t), double(state[FLOWS + t])
        worth = (flow - answer(store, flow, price[t], limits)[0]) / limits[2]
        paid = clip(-price[t], 0.0, most_paid)
        for_charge, for_discharge = paid * (to_charge - chord), paid * (chord - from_discharge)
        charging = (price[t] * to_charge + for_charge - worth) * limits[0]
        discharging = (worth + for_discharge - price[t] * from_discharge) * limits[1]
        value += lesser(lesser(charging, discharging), 0.0)
        signal[2 * t], signal[2 * t + 1] = (
            worth - 0.5 * (for_charge - for_discharge),
            0.5 * (for_charge + for_discharge),
        )
    return value


@subroutine
def _trade(signal: Rows, steps: int, wear: Vector, full_at_end: Vector) -> tuple[Vector, Vector]:
    """Dynamic programming for a thin slice of a segment: its least cost if it starts empty, and the extra if full."""
    empty, extra = double(0.0), full_at_end
    for t in range(steps - 1, -1, -1):
        worth, toll = signal[2 * t], wear - signal[2 * t + 1]
        filling = lesser(extra + (worth + toll), 0.0)
        empty, extra = empty + filling, lesser(extra, toll - worth) - filling
    return empty, extra


@subroutine
def _segments(store: Rows, block: Block, table: Floats, signal: Rows, end_worth: Vector) -> Vector:
    """The least cost of the segments in `table`, [pack, segment, Segment, lane]."""
    steps, count, capacity, value = block.steps, table.shape[1], store[Store.CAPACITY], double(0.0)
    segments, extras = rows(table) + block.pack * count * SEGMENT_ROWS, signal + 2 * steps
    if block.kind != LOOPED:
        value += end_worth * store[Store.TARGET]
    for j in range(count):
        segment = segments + j * SEGMENT_ROWS
        empty, extra = _trade(
            signal, steps, segment[Segment.WEAR], double(FORCED) if block.kind == LOOPED else -end_worth
        )
        if block.kind == LOOPED:
            full, extra = _trade(signal, steps, segment[Segment.WEAR], double(-FORCED))
            extra += full + FORCED - empty
        elif block.kind == FROM_PAST:
            empty += segment[Segment.FILL] * extra
        value, extras[j] = value + capacity * segment[Segment.SHARE] * empty, extra
    if block.kind == FROM_PAST:
        return value
    # The start level fills the cheapest segments. The dual of that choice is greatest at one of their prices.
    best = double(-1e300)
    for k in range(count):
        tried = extras[k] * store[Store.START]
        for j in range(count):
            tried += capacity * segments[j * SEGMENT_ROWS + Segment.SHARE] * lesser(extras[j] - extras[k], 0.0)
        best = greater(best, tried)
    return value + best


@subroutine
def _stack(tables: Tables, secants: Floats, block: Block, state: Rows, price: Rows, work: Rows) -> tuple[float, float]:
    """The bound, which in each lane is the better of those with and without rebates, and what the secants would add."""
    store, end, lowest = store_of(tables, block), double(state[END]), double(0.0)
    worth = clip((end_level(store, end) - end) / store[Store.END_COMPLIANCE], store[Store.ABOVE], store[Store.BELOW])
    flows = _flows(tables, block, state, price, double(0.0), work)
    levels = _segments(store, block, tables.segments, work, worth)
    proven, coarse = flows + levels, _segments(store, block, secants, work, worth) - levels
    for t in range(block.steps):
        lowest = lesser(lowest, price[t])
    if total(lowest) < 0.0:
        flows = _flows(tables, block, state, price, store[Store.REBATE_PRICE], work)
        proven = greater(proven, flows + _segments(store, block, tables.segments, work, worth))
    return total(proven), total(coarse)


@subroutine
def _homes(tables: Tables, group: int, scenario: int, lines: Rows, price: Rows, local: Rows, work: Rows) -> float:
    """The least cost of the homes' own flows. Writes the `local` prices that their stores are then to see.

    A peak costs at least any prices on the steps' flows above `PEAK` that add up to no more than its own price.
    """
    home, steps, line = home_of(tables, group), tables.terms.shape[1], lines + 2 * line_rows(tables, group, scenario)
    peak, asked, value = peak_level(tables, group, scenario, line, price, work), double(1e-300), double(0.0)
    local_prices(tables, group, scenario, line, price, peak, local)
    for t in range(steps):
        terms, high = terms_of(tables, group, t), connection(tables, group, scenario, t)[3]
        fee = terms[Term.IMPORT_FEE] + if_less(terms[Term.IMPORT], peak, tables.relief, 0.0)
        work[t] = if_less(peak, high, greater(local[t] - price[t] - fee, 0.0), 0.0)
        asked += work[t]
    allowed = lesser(home[Home.PEAK_PRICE] / asked, 1.0)
    for t in range(steps):
        terms, (net, pv, low, high) = terms_of(tables, group, t), connection(tables, group, scenario, t)
        toll, markup = allowed * work[t], local[t] - work[t] - price[t]
        local[t], least = price[t] + markup + toll, bill(tables, terms, double(0.0), low, high)
        for flow in (low, greater(-terms[Term.EXPORT], low), terms[Term.IMPORT], high):
            least = lesser(least, bill(tables, terms, flow, low, high) - markup * flow)
        value += least - toll * home[Home.PEAK] + (markup + toll) * net + lesser(local[t], 0.0) * pv
    return total(value)


@bare_kernel
def bound(
    first_unit: int,
    end_unit: int,
    work: Floats,
    tables: Tables,
    secants: Floats,
    state: Floats,
    lines: Floats,
    prices: Floats,
    euros: Floats,
) -> None:
    """Writes `euros` [unit, 2]: its part of the bound, and how much higher that would be if the secants were true."""
    steps = prices.shape[1]
    price, local, spare = rows(work), rows(work) + steps, rows(work) + 2 * steps
    for unit in range(first_unit, end_unit):
        scenario, value, coarse = tables.units[unit, 0], 0.0, 0.0
        for t in range(steps):
            price[t] = prices[scenario, t]
        for group in range(tables.units[unit, 1], tables.units[unit, 2]):
            seen = price
            if group < tables.homes.shape[0]:
                seen = local
                value += _homes(tables, group, scenario, rows(lines), price, local, spare)
            at = scenario * tables.group_count + group
            for index in range(tables.groups[at], tables.groups[at + 1]):
                block = tables.blocks[index]
                if block.kind == PLAIN:
                    for column in range(LANES):
                        value += cheapest(tables, block, column, seen + block.first, work, 2 * steps)
                else:
                    proven, lost = _stack(tables, secants, block, rows(state) + block.state, seen + block.first, spare)
                    value, coarse = value + proven, coarse + lost
        euros[unit, 0], euros[unit, 1] = value, coarse
