"""The market's part of a round: the bid, and the price that each scenario's devices see."""

from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine
from optimization.solvers.fast.kernels.tables import Sum


class Auction(NamedTuple):
    """A `Market`, as `clear` reads it."""

    net_kwh: Floats
    spill_kwh: Floats
    """[scenario, step]: the curtailable PV of the homes that have no price of their own."""
    price: Floats
    short: Floats
    long: Floats
    edges: Ints
    """The first step of each product, and the number of steps."""
    order: Ints
    """[product, scenario]: the scenarios by rising class."""
    price_class: Ints
    least_kwh: Floats
    """[product], finite."""
    most_kwh: Floats
    fee: Floats
    """[scenario, step]: on the paid spill."""


@subroutine
def _price_at(auction: Auction, lines: Floats, scenario: int, step: int, bid: float) -> tuple[float, float]:
    """The price at which the demand meets the bid, kept between long and short, and how fast it falls with the bid.

    Curtailment holds the price at zero, and then at minus the fee, for as long as there is PV left to curtail.
    """
    steep, fee = lines[scenario, Sum.SLOPE, step], auction.fee[scenario, step]
    price, falling = (lines[scenario, Sum.DEMAND, step] - bid) * steep, steep
    if price < 0.0:
        price += lines[scenario, Sum.SPILL, step] * steep
        if price >= 0.0:
            price, falling = 0.0, 0.0
        elif price < -fee:
            price += lines[scenario, Sum.PAID_SPILL, step] * steep
            if price >= -fee:
                price, falling = -fee, 0.0
    if price >= auction.short[scenario, step]:
        return auction.short[scenario, step], 0.0
    if price <= auction.long[scenario, step]:
        return auction.long[scenario, step], 0.0
    return price, falling


@subroutine
def _best_volume(
    auction: Auction, lines: Floats, weight: Floats, product: int, first: int, end: int, bid: float
) -> float:
    """The volume at which these scenarios' prices average to the auction's: Newton's method inside a bracket."""
    least, most = auction.least_kwh[product], auction.most_kwh[product]
    low, high, stride = least - 1.0, most + 1.0, 0.01 * (most - least)
    bid = min(max(bid, least), most)
    for _ in range(100 if least < most else 0):
        excess, falling = 0.0, 0.0
        for place in range(first, end):
            scenario = auction.order[product, place]
            for step in range(auction.edges[product], auction.edges[product + 1]):
                price, slope = _price_at(auction, lines, scenario, step, bid)
                excess += weight[scenario] * (price - auction.price[scenario, step])
                falling += weight[scenario] * slope
        if excess > 0.0:
            low = bid
        else:
            high = bid
        if abs(excess) < 1e-14 or high - low < 1e-10 or low == most or high == least:
            break
        if falling > 0.0:
            bid += excess / falling
        else:
            bid += stride if excess > 0.0 else -stride
            stride *= 4.0
        bid = min(max(bid if low < bid < high else 0.5 * (low + high), least), most)
    return bid


@bare_kernel
def clear(
    auction: Auction,
    units: Ints,
    sums: Floats,
    least_slope: float,
    weight: Floats,
    lines: Floats,
    pools: Ints,
    prices: Floats,
    bid: Floats,
) -> None:
    """Updates `prices` and `bid` [scenario, step], for a demand that is linear about the old prices.

    Classes whose volumes would rise with the price are pooled with their neighbours until none does. `lines`
    [scenario, sum, step] and `pools` [scenario + 1] are room to work in.
    """
    scenarios, steps = prices.shape
    for s in range(scenarios):
        for t in range(steps):
            lines[s, Sum.DEMAND, t], lines[s, Sum.SLOPE, t] = auction.net_kwh[s, t], least_slope
            lines[s, Sum.SPILL, t], lines[s, Sum.PAID_SPILL, t] = auction.spill_kwh[s, t], 0.0
    for unit in range(units.shape[0]):
        s = units[unit, 0]
        for kind in range(4):
            for t in range(steps):
                lines[s, kind, t] += sums[unit, kind, t]
    for s in range(scenarios):
        for t in range(steps):
            lines[s, Sum.DEMAND, t] += lines[s, Sum.SLOPE, t] * prices[s, t]
            lines[s, Sum.SLOPE, t] = 1.0 / lines[s, Sum.SLOPE, t]

    for product in range(auction.order.shape[0]):
        order, step = auction.order[product], auction.edges[product]
        count, pools[0] = 0, 0
        for end in range(1, scenarios + 1):
            if end < scenarios and auction.price_class[order[end], step] == auction.price_class[order[end - 1], step]:
                continue
            # Each pool's volume stands in the bid of its first scenario.
            while True:
                head = order[pools[count]]
                bid[head, step] = _best_volume(auction, lines, weight, product, pools[count], end, bid[head, step])
                if count == 0 or bid[head, step] <= bid[order[pools[count - 1]], step]:
                    break
                count -= 1
            count += 1
            pools[count] = end
        for pool in range(count):
            volume = bid[order[pools[pool]], step]
            for place in range(pools[pool], pools[pool + 1]):
                s = order[place]
                for t in range(step, auction.edges[product + 1]):
                    bid[s, t], prices[s, t] = volume, _price_at(auction, lines, s, t, volume)[0]
