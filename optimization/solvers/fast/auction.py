"""The market's side of the fast path: its prices in each round, the bid for a plan, and its part of the bound."""

import numpy as np

from optimization.arrays import Floats, Ints
from optimization.errors import NotCoveredError
from optimization.problem import MarketScenarios
from optimization.solvers.fast.kernels.market import Auction, clear
from optimization.solvers.fast.kernels.tables import Sum

TIE_EUR_PER_KWH = 1e-9
"""A premium on any imbalance. Where the bid does not matter, it picks the one in the middle of the scenarios."""
RIGID_SLOPE = 1e-7


class Clearing:
    """Holds the room that `clear` works in. `sums` are always [unit, sum, step]."""

    def __init__(
        self, market: MarketScenarios, units: Ints, spill_kwh: Floats, take_kwh: float, give_kwh: float, fee: Floats
    ):
        """`take_kwh` and `give_kwh` are at least what all devices together can take and give in a step."""
        net, price, short, long = (
            np.array(values, float, order="C")
            for values in (market.net_load_kwh, market.price, market.short, market.long)
        )
        edges, classes = market.edges, np.array(market.price_class, np.int64, order="C")
        starts, free = edges[:-1], market.least_kwh < market.most_kwh
        if not np.isfinite([net, price, short, long]).all():
            raise NotCoveredError("a price or a net load is not finite")
        if (long > short + 1e-12).any() or (np.maximum(long - price, price - short)[:, free] > 1e-12).any():
            raise NotCoveredError("the prices reward imbalance")
        # A bid beyond all that could be metered gains nothing in any scenario, so the limits may be made finite.
        limits = market.least_kwh[starts], market.most_kwh[starts]
        least = np.clip(np.minimum.reduceat(net.min(0), starts) - give_kwh, *limits)
        most = np.clip(np.maximum.reduceat(net.max(0), starts) + take_kwh, *limits)
        order = np.ascontiguousarray(np.argsort(classes[:, starts].T, kind="stable"))
        self.auction = Auction(net, spill_kwh, price, short, long, edges, order, classes, least, most, fee)
        self._tied = self.auction._replace(short=short + TIE_EUR_PER_KWH, long=long - TIE_EUR_PER_KWH)
        self._units, self._firsts = units, np.flatnonzero(units[:, 1] == 0)
        self._classes, self._edges = classes, edges
        self._lines, self._pools = np.zeros((len(net), 4, net.shape[1])), np.zeros(len(net) + 1, np.int64)

    def by_scenario(self, by_unit: Floats) -> Floats:
        return np.add.reduceat(by_unit, self._firsts)

    def move(self, sums: Floats, least_slope: float, weight: Floats, prices: Floats, bid: Floats) -> None:
        """Move the prices and the bid towards those at which the market takes the demand."""
        clear(self.auction, self._units, sums, least_slope, weight, self._lines, self._pools, prices, bid)

    def best_bid(self, sums: Floats, weight: Floats, near: Floats) -> Floats:
        """The cheapest bid for a fixed plan, given that curtailment will suit the bid."""
        bid = near.copy()
        clear(self._tied, self._units, sums, RIGID_SLOPE, weight, self._lines, self._pools, np.zeros_like(bid), bid)
        return bid

    def settle(self, sums: Floats, bid: Floats) -> tuple[Floats, Floats]:
        """Each scenario's cost with the best curtailment, and the share taken of the free and of the paid spill."""
        auction, summed = self.auction, self.by_scenario(sums)
        missing, cost = auction.net_kwh + summed[:, Sum.DEMAND] - bid, auction.price * bid
        shares = np.empty((2, *bid.shape))
        pools = (summed[:, Sum.SPILL] + auction.spill_kwh, 0 * auction.fee), (summed[:, Sum.PAID_SPILL], auction.fee)
        for share, (pool, fee) in zip(shares, pools, strict=True):
            spilled = np.where(auction.short < -fee, pool, np.clip(-missing, 0, pool) * (auction.long < -fee))
            missing, cost, share[:] = missing + spilled, cost + fee * spilled, spilled / np.maximum(pool, 1e-300)
        return (cost + np.where(missing > 0, auction.short, auction.long) * missing).sum(1), shares

    def bound_eur(self, weight: Floats, prices: Floats) -> float:
        """The least that the net load and any valid bid cost, if imbalance is settled at these prices."""
        auction = self.auction
        energy = weight @ (prices * auction.net_kwh + np.minimum(prices, 0) * auction.spill_kwh).sum(1)
        return float(self.bid_eur(weight, prices) + energy)

    def bid_eur(self, weight: Floats, prices: Floats) -> float:
        auction = self.auction
        margin = weight[:, None] * (auction.price - prices)
        return least_bid_eur(margin, self._classes, self._edges, auction.least_kwh, auction.most_kwh)


def least_bid_eur(margin: Floats, price_class: Ints, edges: Ints, least_kwh: Floats, most_kwh: Floats) -> float:
    """The least cost of a valid bid, at a [scenario, step] margin on each kWh. The limits are by product."""
    products = len(least_kwh)
    cells = (price_class * products + np.repeat(np.arange(products), np.diff(edges))).ravel()
    # A falling curve is a mix of curves that bid the most up to some class, and the least after it.
    margin = np.bincount(cells, margin.ravel(), len(margin) * products).reshape(-1, products).cumsum(0)
    return float(least_kwh @ margin[-1] + (most_kwh - least_kwh) @ margin.min(0, initial=0))
