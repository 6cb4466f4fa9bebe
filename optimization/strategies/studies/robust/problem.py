"""A scheduling problem with the corners of its uncertainty set. Cost is convex in each, so no other point matters."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from forecasting.sets.budget import BudgetSet
from optimization.arrays import Floats, Ints
from optimization.costs import MarketPrices
from optimization.devices import ByRole
from optimization.market.terms import Terms
from optimization.problem import Problem, Schedule
from optimization.sites import Sites

Aging = Literal["rainflow", "charge-start"]
NONE, FRACTION, WHOLE = range(3)
"""How much of the price budget a product takes."""


@dataclass(frozen=True)
class PriceMoves:
    """A product's price stays, goes to an edge of its interval, or goes there by the fraction that the budget leaves.

    In each period `whole` products may go to an edge, and one more by the fraction.
    """

    prices: MarketPrices
    """[move, step]. The first move is to stay."""
    spends: Ints
    """[move]: NONE, FRACTION or WHOLE."""
    period: Ints
    """[product]: 0 on the delivery day, 1 in the look-ahead."""
    whole: Ints
    """[period]"""


@dataclass(frozen=True)
class RobustProblem:
    """Net load takes any side in each step. The draws take one path for the day, to which their stores adapt."""

    central: Problem
    """With one scenario, the centre of the set."""
    moves: PriceMoves
    sides: Sites
    """With a scenario for each side. The last has the highest net load."""
    draw_kwh: Floats
    """[drawn store, path, step]. The last path has the highest draws."""
    aging: Aging = "rainflow"

    @property
    def side_count(self) -> int:
        return int(self.sides.load_kwh.shape[1])

    @property
    def is_certain(self) -> bool:
        return len(self.moves.spends) == self.side_count == self.draw_kwh.shape[1] == 1

    def at(self, path: int, side: Ints | int, prices: MarketPrices | None = None) -> Problem:
        """The ordinary problem at one point of the set. `side` may differ by step."""
        market, steps = self.central.market, np.arange(self.central.shape[1])
        load, pv = (kwh[:, side + 0 * steps, steps][:, None] for kwh in (self.sides.load_kwh, self.sides.pv_kwh))
        sites = replace(self.sides, load_kwh=load, pv_kwh=pv)
        if prices is not None:
            market = replace(market, price=prices.day_ahead[None], short=prices.short[None], long=prices.long[None])
        point = replace(
            self.central, market=replace(market, net_load_kwh=sites.net_kwh.sum(0, dtype=float)), sites=sites
        )
        return point.with_stores(thermal=replace(point.stores.thermal, draw_kwh=self.draw_kwh[:, [path]]))


@dataclass(frozen=True)
class RobustSchedule:
    """Every decision of a robust problem. Energies are on the grid side."""

    bid_kwh: Floats
    """[step]"""
    energy_kwh: ByRole[Floats]
    """[store, lane, step]. A drawn store has a lane for each path, and the others one."""
    curtailed: Floats
    """[curtailable home, 1, step], as a share of its PV, so it follows the sun."""
    path: int = -1
    """The path that decides the worst case. In another, the drawn stores' schedule need only be no dearer."""

    def at(self, point: Problem, path: int) -> Schedule:
        assert point.sites is not None
        curtailed = self.curtailed * point.sites.curtailable_kwh[point.sites.curtailable]
        return Schedule(
            self.bid_kwh[None], self.energy_kwh._replace(thermal=self.energy_kwh.thermal[:, [path]]), curtailed
        )


def price_moves(terms: Terms, price: BudgetSet, central: Problem, starts: pd.DatetimeIndex) -> PriceMoves:
    """The look-ahead has a budget of its own, in proportion, so that nothing is gained by waiting for midnight."""
    day, steps = len(terms.starts), len(starts)
    period = (np.arange(steps) >= day).astype(int)
    in_steps = min(price.total_budget, day) * np.array([1, (steps - day) / day])
    whole, fraction = np.divmod((in_steps / [terms.steps_per_product, 1]).round(9), 1)
    price = BudgetSet(terms.by_product(price.centre), terms.by_product(price.low), terms.by_product(price.high))
    shares, spends = [np.zeros(steps)], [NONE]
    for spent, share in ((FRACTION, fraction[period]), (WHOLE, np.minimum(whole, 1)[period])):
        if (share * (price.high - price.low)).any():
            shares, spends = [*shares, share, -share], [*spends, spent, spent]
    moved = price.at(np.array(shares))
    first_steps = np.unique(central.market.product, return_index=True)[1]
    short, long = terms.planning_prices(starts, moved)
    prices = MarketPrices(moved / 1000, short, np.minimum(long, short))
    return PriceMoves(prices, np.array(spends), period[first_steps], whole.astype(int))
