"""The least cost of a store without wear at given prices, exactly, by dynamic programming.

The cost of reaching a level is convex and piecewise linear. It is kept as the cost of the lowest level, and a list of
pieces by rising price. Levels are divided by the share kept so far, so the losses need no pass over the list.
"""

from optimization.arrays import Floats
from optimization.compiled import subroutine
from optimization.solvers.fast.kernels.flows import store_of
from optimization.solvers.fast.kernels.lanes import Rows, lane, rows
from optimization.solvers.fast.kernels.tables import Block, Store, Tables

PRICE, KWH = 0, 1


@subroutine
def _insert(pieces: Floats, head: int, end: int, price: float, kwh: float) -> int:
    """Returns the new end of the list."""
    if kwh <= 0.0:
        return end
    place = end
    while place > head and pieces[place - 1, PRICE] > price:
        rows(pieces)[place] = rows(pieces)[place - 1]
        place -= 1
    pieces[place, PRICE], pieces[place, KWH] = price, kwh
    return end + 1


@subroutine
def cheapest(tables: Tables, block: Block, column: int, price: Rows, pieces: Floats, head: int) -> float:
    """For the store in one lane. The list may take three rows a step of `pieces`, from row `head` on."""
    store, series = store_of(tables, block), tables.series
    capacity, growth = lane(store[Store.CAPACITY], column), 1.0 / lane(store[Store.KEPT], column)
    up, to_charge, kept = lane(store[Store.UP], column), lane(store[Store.TO_CHARGE], column), 1.0 / growth
    reserve_price = lane(store[Store.RESERVE_PRICE], column)
    lowest = highest = lane(store[Store.START], column)
    cost, end, scale, per_scale = 0.0, head, 1.0, 1.0
    for t in range(block.steps):
        scale, per_scale = scale * growth, per_scale * kept
        draw, most = series[block.draw + t, column] * scale, series[block.rise + t, column] * up * scale
        end = _insert(
            pieces, head, end, lane(price[t], column) * to_charge * series[block.dear + t, column] * per_scale, most
        )
        end = _insert(pieces, head, end, tables.unserved * per_scale, draw)
        lowest, highest = lowest - draw, highest + most
        while lowest < 0.0 and head < end:
            taken = min(pieces[head, KWH], -lowest)
            cost, lowest = cost + taken * pieces[head, PRICE], lowest + taken
            pieces[head, KWH] -= taken
            head += pieces[head, KWH] <= 0.0
        excess = highest - capacity * scale
        highest -= max(excess, 0.0)
        while excess > 0.0 and head < end:
            dropped = min(pieces[end - 1, KWH], excess)
            excess -= dropped
            pieces[end - 1, KWH] -= dropped
            end -= pieces[end - 1, KWH] <= 0.0
        # Whatever lies under the reserve becomes cheaper by the penalty that it saves.
        wanting, saving, place = series[block.reserve + t, column] * scale - lowest, reserve_price * per_scale, head
        cost += max(wanting, 0.0) * saving
        while wanting > 0.0 and place < end:
            if pieces[place, KWH] > wanting:
                end = _insert(pieces, place + 1, end, pieces[place, PRICE], pieces[place, KWH] - wanting)
                pieces[place, KWH] = wanting
            pieces[place, PRICE] -= saving
            wanting -= pieces[place, KWH]
            place += 1

    below, above = lane(store[Store.BELOW], column), lane(store[Store.ABOVE], column)
    wanting = lane(store[Store.TARGET], column) - lowest * per_scale
    cost += wanting * (below if wanting > 0.0 else above)
    for place in range(head, end):
        own, kwh = pieces[place, PRICE] * scale, pieces[place, KWH] * per_scale
        under = min(max(wanting, 0.0), kwh)
        cost += min(own - below, 0.0) * under + min(own - above, 0.0) * (kwh - under)
        wanting -= kwh
    return cost
