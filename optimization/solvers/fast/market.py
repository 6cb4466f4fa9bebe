"""The market's side of the fast solver: prices, the bid for a plan, its part of the bound, and the scenario weights.

The market curtails PV from two *pools*: first the PV that is free to curtail, and then that which costs `pool_fee`.
`kernels.tables` defines units and `SumRow`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats, Ints, group_sums
from optimization.errors import NotCoveredError
from optimization.problem import MarketScenarios, Problem
from optimization.solvers.fast.kernels.market import MarketArrays, clear_market
from optimization.solvers.fast.kernels.tables import SCENARIO, SUM_ROWS, SumRow

TIE_BREAK_EUR_PER_KWH = 1e-9
"""A premium on any imbalance. Where the bid does not matter, it picks the one in the middle of the scenarios."""
FIXED_DEMAND_SLOPE = 1e-7
"""In kWh per EUR/kWh: the slope of a demand that does not respond to the price. It must not be zero."""
MIN_WEIGHT_RATIO = 1e-3
"""The least weight of a scenario, as a share of its probability. It keeps a bid defined outside the CVaR tail."""


class MarketParticipant(NamedTuple):
    """What the market needs to know of a zone before the first iteration."""

    units: Ints
    """The rows of its sums, as `KernelTables.units`. Only their scenarios matter here."""
    curtailable_kwh: Floats
    """[scenario, step]: the PV in the free pool that its sums leave out."""
    max_take_kwh: float
    """At least what all its devices together can take in a step."""
    max_give_kwh: float
    pool_fee: Floats
    """[scenario, step]. Only one participant may use the paid pool, and this is zero for the others."""


def check_prices(market: MarketScenarios) -> None:
    """Raise `NotCoveredError` for a market that the fast solver cannot clear."""
    if not np.isfinite([market.net_load_kwh, market.price, market.short, market.long]).all():
        raise NotCoveredError("a price or a net load is not finite")
    bid_is_free = market.least_kwh < market.most_kwh
    imbalance_gain = np.maximum(market.long - market.price, market.price - market.short)[:, bid_is_free]
    if (market.long > market.short + 1e-12).any() or (imbalance_gain > 1e-12).any():
        raise NotCoveredError("the prices reward imbalance")


class MarketClearing:
    """The market of one solve, with the scratch space of its kernel.

    In all methods, `sums` is [unit, SumRow, step], `weights` is [scenario], and prices and bids are [scenario, step].
    """

    def __init__(self, market: MarketScenarios, participants: Sequence[MarketParticipant]) -> None:
        """The units of all `sums` are those of the participants, in their order."""
        net_load = np.array(market.net_load_kwh, float, order="C")
        price = np.array(market.price, float, order="C")
        short = np.array(market.short, float, order="C")
        long = np.array(market.long, float, order="C")
        max_take_kwh = sum(each.max_take_kwh for each in participants)
        max_give_kwh = sum(each.max_give_kwh for each in participants)

        # A bid beyond all that could be metered gains nothing in any scenario, so the limits may be made finite.
        edges = market.edges
        starts = edges[:-1]
        least = market.least_kwh[starts]
        most = market.most_kwh[starts]
        least_metered = np.minimum.reduceat(net_load.min(0), starts) - max_give_kwh
        most_metered = np.maximum.reduceat(net_load.max(0), starts) + max_take_kwh
        price_class = np.array(market.price_class, np.int64, order="C")
        self.arrays = MarketArrays(
            net_load_kwh=net_load,
            curtailable_kwh=np.sum([each.curtailable_kwh for each in participants], axis=0),
            price=price,
            short=short,
            long=long,
            edges=edges,
            order=np.ascontiguousarray(np.argsort(price_class[:, starts].T, kind="stable")),
            price_class=price_class,
            least_kwh=np.clip(least_metered, least, most),
            most_kwh=np.clip(most_metered, least, most),
            pool_fee=np.sum([each.pool_fee for each in participants], axis=0),
        )
        self._with_tie_break = self.arrays._replace(
            short=short + TIE_BREAK_EUR_PER_KWH, long=long - TIE_BREAK_EUR_PER_KWH
        )
        self._units = np.concatenate([each.units for each in participants])
        scenarios, steps = net_load.shape
        self._demand = np.zeros((scenarios, SUM_ROWS, steps))
        self._pool_starts = np.zeros(scenarios + 1, np.int64)

    def update_prices(self, sums: Floats, min_slope: float, weights: Floats, prices: Floats, bid: Floats) -> None:
        """Move `prices` and `bid`, in place, towards those at which the market takes the demand."""
        clear_market(self.arrays, self._units, sums, min_slope, weights, self._demand, self._pool_starts, prices, bid)

    def best_bid(self, sums: Floats, weights: Floats, first_guess: Floats) -> Floats:
        """Return the cheapest bid for a fixed plan, given that curtailment will suit the bid."""
        bid = first_guess.copy()
        prices = np.zeros_like(bid)
        market = self._with_tie_break
        clear_market(
            market, self._units, sums, FIXED_DEMAND_SLOPE, weights, self._demand, self._pool_starts, prices, bid
        )
        return bid

    def settle(self, sums: Floats, bid: Floats) -> tuple[Floats, Floats]:
        """Return each scenario's market cost with the best curtailment, and the shares that it takes of the pools.

        The shares are [free or paid pool, scenario, step].
        """
        market = self.arrays
        totals = group_sums(self._units[:, SCENARIO], sums.reshape(len(sums), -1), len(bid)).reshape(self._demand.shape)
        imbalance = market.net_load_kwh + totals[:, SumRow.DEMAND] - bid
        cost = market.price * bid
        pools = [
            (totals[:, SumRow.FREE_CURTAILABLE] + market.curtailable_kwh, np.zeros_like(market.pool_fee)),
            (totals[:, SumRow.PAID_CURTAILABLE], market.pool_fee),
        ]
        shares = np.empty((len(pools), *bid.shape))
        for index, (available, fee) in enumerate(pools):
            # Curtail everything if even a short position earns more than the fee, or else only a costly surplus.
            costly_surplus = np.clip(-imbalance, 0, available) * (market.long < -fee)
            curtailed = np.where(market.short < -fee, available, costly_surplus)
            imbalance = imbalance + curtailed
            cost = cost + fee * curtailed
            shares[index] = curtailed / np.maximum(available, 1e-300)
        imbalance_cost = np.where(imbalance > 0, market.short, market.long) * imbalance
        return (cost + imbalance_cost).sum(1), shares

    def bound_eur(self, weights: Floats, prices: Floats) -> float:
        """Return the least that the net load and any valid bid cost, if imbalance is settled at `prices`."""
        market = self.arrays
        energy_eur = prices * market.net_load_kwh + np.minimum(prices, 0) * market.curtailable_kwh
        return float(self.bid_bound_eur(weights, prices) + weights @ energy_eur.sum(1))

    def bid_bound_eur(self, weights: Floats, prices: Floats) -> float:
        """Return the least of  Σ weight × (day-ahead price − `prices`) × bid  over all valid bids."""
        market = self.arrays
        margin = weights[:, None] * (market.price - prices)
        return least_bid_eur(margin, market.price_class, market.edges, market.least_kwh, market.most_kwh)


def least_bid_eur(margin: Floats, price_class: Ints, edges: Ints, least_kwh: Floats, most_kwh: Floats) -> float:
    """Return the least cost of a valid bid, at a [scenario, step] margin on each kWh. The limits are by product."""
    products = len(least_kwh)
    product = np.repeat(np.arange(products), np.diff(edges))
    cells = (price_class * products + product).ravel()
    by_class = np.bincount(cells, margin.ravel(), len(margin) * products).reshape(-1, products)
    # A falling curve is a mix of curves that bid the most up to some class, and the least after it.
    up_to_class = by_class.cumsum(0)
    return float(least_kwh @ up_to_class[-1] + (most_kwh - least_kwh) @ up_to_class.min(0, initial=0))


class ScenarioWeights:
    """CVaR as a choice of weights for the scenarios.

    With the risk's weight w and level q, the cost is the greatest  Σ weights × scenario cost  over all weights that add
    up to one and have  1 − w ≤ weight / probability ≤ 1 − w + w / (1 − q). So any such weights give a valid bound.
    """

    def __init__(self, problem: Problem) -> None:
        market = problem.market
        risk = problem.risk
        self._probability = np.array(market.probability, float)
        self.values = self._probability
        self.are_adaptive = risk.weight > 0 and len(self.values) > 1
        self._min_ratio = max(1 - risk.weight, MIN_WEIGHT_RATIO)
        self._max_ratio = 1 - risk.weight + risk.weight / (1 - risk.level)
        deviation = np.abs(market.net_load_kwh - self.values @ market.net_load_kwh)
        self._imbalance_eur = float(self.values @ ((market.short - market.long) * deviation).sum(1))
        self._updates = 0
        self._last_eur: Floats | None = None

    def update(self, scenario_eur: Floats) -> None:
        """Shift weight to the scenarios that cost most, by projected gradient ascent with shrinking steps."""
        # Extrapolate the costs one update ahead.
        gradient = scenario_eur if self._last_eur is None else 2 * scenario_eur - self._last_eur
        gradient = gradient - self._probability @ gradient
        self._last_eur = scenario_eur
        self._updates += 1
        # Steps are scaled by the cost of imbalance, since the weights act only through the bid.
        scale_eur = self._imbalance_eur + 0.1 * scenario_eur.std() + 1e-9
        step_size = 18 / (6 + self._updates)
        ratio = self.values / self._probability + step_size * gradient / scale_eur

        # Project: find the common shift at which the clipped weights add up to one. Their sum is piecewise linear.
        kinks = np.sort(np.concatenate([self._min_ratio - ratio, self._max_ratio - ratio]))
        totals = np.clip(ratio + kinks[:, None], self._min_ratio, self._max_ratio) @ self._probability
        shift = np.interp(1, totals, kinks)
        self.values = self._probability * np.clip(ratio + shift, self._min_ratio, self._max_ratio)
