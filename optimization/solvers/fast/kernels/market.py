"""The market's part of an iteration: the bid, and the price that the devices see in each scenario.

The portfolio's demand is linearized around the last prices. For a given bid, the price that balances a step is

    price = clip((demand at a price of zero − bid) / slope, long, short)

and the best bid is the one at which these prices average to the day-ahead price.
"""

from typing import NamedTuple

from optimization.arrays import Floats, Ints
from optimization.compiled import bare_kernel, subroutine
from optimization.solvers.fast.kernels.tables import SCENARIO, SUM_ROWS, SumRow

MAX_NEWTON_STEPS = 100
# The rows of the linearized demand. The other two are the curtailable PV, as in `SumRow`.
INTERCEPT = int(SumRow.DEMAND)
INV_SLOPE = int(SumRow.SLOPE)


class MarketArrays(NamedTuple):
    """The market of a problem, as the kernel reads it. Arrays are [scenario, step] unless stated."""

    net_load_kwh: Floats
    curtailable_kwh: Floats
    """The curtailable PV of the homes that have no local price."""
    price: Floats
    short: Floats
    long: Floats
    edges: Ints
    """The first step of each product, followed by the number of steps."""
    order: Ints
    """[product, scenario]: the scenarios by rising price class."""
    price_class: Ints
    least_kwh: Floats
    """[product]: finite limits of the bid."""
    most_kwh: Floats
    pool_fee: Floats
    """The cost of each kWh of paid curtailment."""


@subroutine
def _balancing_price(market: MarketArrays, demand: Floats, scenario: int, step: int, bid: float) -> tuple[float, float]:
    """Return the price at which demand meets the bid, kept between long and short, and how fast it falls with the bid.

    Curtailment holds the price at zero, and then at minus the fee, for as long as there is PV left to curtail.
    """
    inv_slope = demand[scenario, INV_SLOPE, step]
    fee = market.pool_fee[scenario, step]
    price = (demand[scenario, INTERCEPT, step] - bid) * inv_slope
    derivative = inv_slope
    if price < 0.0:
        price += demand[scenario, SumRow.FREE_CURTAILABLE, step] * inv_slope
        if price >= 0.0:
            price = 0.0
            derivative = 0.0
        elif price < -fee:
            price += demand[scenario, SumRow.PAID_CURTAILABLE, step] * inv_slope
            if price >= -fee:
                price = -fee
                derivative = 0.0
    if price >= market.short[scenario, step]:
        return market.short[scenario, step], 0.0
    if price <= market.long[scenario, step]:
        return market.long[scenario, step], 0.0
    return price, derivative


@subroutine
def _best_volume(
    market: MarketArrays, demand: Floats, weights: Floats, product: int, first: int, end: int, bid: float
) -> float:
    """Return the best volume that the scenarios `market.order[product, first:end]` share, starting from `bid`."""
    least = market.least_kwh[product]
    most = market.most_kwh[product]
    bid = min(max(bid, least), most)
    if least >= most:
        return bid
    # Newton's method inside the bracket [low, high] on  Σ weight × (balancing price − day-ahead price) = 0.
    low = least - 1.0
    high = most + 1.0
    stride = 0.01 * (most - least)
    for _ in range(MAX_NEWTON_STEPS):
        excess = 0.0
        derivative = 0.0
        for rank in range(first, end):
            scenario = market.order[product, rank]
            for step in range(market.edges[product], market.edges[product + 1]):
                price, price_derivative = _balancing_price(market, demand, scenario, step, bid)
                excess += weights[scenario] * (price - market.price[scenario, step])
                derivative += weights[scenario] * price_derivative
        if excess > 0.0:
            low = bid
        else:
            high = bid
        if abs(excess) < 1e-14 or high - low < 1e-10 or low == most or high == least:
            break
        if derivative > 0.0:
            bid += excess / derivative
        else:
            # Every price is at a limit, so search outward in growing strides.
            bid += stride if excess > 0.0 else -stride
            stride *= 4.0
        if not low < bid < high:
            bid = 0.5 * (low + high)
        bid = min(max(bid, least), most)
    return bid


@bare_kernel
def clear_market(
    market: MarketArrays,
    units: Ints,
    sums: Floats,
    min_slope: float,
    weights: Floats,
    demand: Floats,
    pool_starts: Ints,
    prices: Floats,
    bid: Floats,
) -> None:
    """Update `prices` and `bid` [scenario, step] from the units' `sums` at the old prices.

    `demand` [scenario, SumRow, step] and `pool_starts` [scenario + 1] are scratch space.
    """
    scenarios, steps = prices.shape
    for s in range(scenarios):
        for t in range(steps):
            demand[s, SumRow.DEMAND, t] = market.net_load_kwh[s, t]
            demand[s, SumRow.SLOPE, t] = min_slope
            demand[s, SumRow.FREE_CURTAILABLE, t] = market.curtailable_kwh[s, t]
            demand[s, SumRow.PAID_CURTAILABLE, t] = 0.0
    for unit in range(units.shape[0]):
        s = units[unit, SCENARIO]
        for row in range(SUM_ROWS):
            for t in range(steps):
                demand[s, row, t] += sums[unit, row, t]
    # Linearize in place:  intercept = demand + slope × old price.
    for s in range(scenarios):
        for t in range(steps):
            demand[s, INTERCEPT, t] = demand[s, SumRow.DEMAND, t] + demand[s, SumRow.SLOPE, t] * prices[s, t]
            demand[s, INV_SLOPE, t] = 1.0 / demand[s, SumRow.SLOPE, t]

    # A bid curve must not rise with the price. Pool adjacent violators: a price class whose volume would be above that
    # of the cheaper pool before it joins that pool. Each pool's volume is kept in the bid of its first scenario.
    for product in range(market.order.shape[0]):
        order = market.order[product]
        step = market.edges[product]
        pool_count = 0
        pool_starts[0] = 0
        for end in range(1, scenarios + 1):
            if end < scenarios and market.price_class[order[end], step] == market.price_class[order[end - 1], step]:
                continue
            while True:
                first = pool_starts[pool_count]
                volume = _best_volume(market, demand, weights, product, first, end, bid[order[first], step])
                bid[order[first], step] = volume
                if pool_count == 0 or volume <= bid[order[pool_starts[pool_count - 1]], step]:
                    break
                pool_count -= 1
            pool_count += 1
            pool_starts[pool_count] = end

        for pool in range(pool_count):
            volume = bid[order[pool_starts[pool]], step]
            for rank in range(pool_starts[pool], pool_starts[pool + 1]):
                s = order[rank]
                for t in range(step, market.edges[product + 1]):
                    bid[s, t] = volume
                    prices[s, t], _ = _balancing_price(market, demand, s, t, volume)
