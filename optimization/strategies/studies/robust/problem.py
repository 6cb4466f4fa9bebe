"""A scheduling problem with the corners of its uncertainty set, and how it is built from a situation.

A corner is chosen in three ways:

- Each product's price makes a *move*, within the price budget.
- Each step's net load takes a *side*: the low or the high end of its interval.
- All hot water draws follow one *path* for the day: a dry one with low draws, or a wet one with high draws.

A series that is certain, or whose set is one-sided, has only one side or path.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from forecasting.sets.budget import BudgetSet
from forecasting.sets.day import DaySets, day_sets
from optimization.arrays import Floats, Ints, group_sums
from optimization.conditions import build_sites
from optimization.costs import MarketPrices
from optimization.devices import ByRole
from optimization.market.terms import Terms
from optimization.options import RobustOptions
from optimization.problem import Problem, Schedule
from optimization.sites import Sites
from optimization.strategies.formulation import formulate, make_separable
from optimization.strategies.interface import Situation

# How much of the price budget a move uses.
NONE, FRACTION, WHOLE = range(3)


@dataclass(frozen=True)
class PriceMoves:
    """The moves open to a product's price: stay, go to an edge of its interval, or go a fraction of the way there.

    A budget of k + f products lets k products go to an edge, and one more by the fraction f.
    """

    prices: MarketPrices
    """[move, step]. The first move is to stay."""
    budget_use: Ints
    """[move]: NONE, FRACTION or WHOLE."""
    period: Ints
    """[product]: 0 on the delivery day, 1 in the look-ahead. Each period has its own budget."""
    whole_moves: Ints
    """[period]: k."""


@dataclass(frozen=True)
class RobustProblem:
    """A problem at the centre of the uncertainty set, with the set's corners. Thermal stores adapt to the path."""

    central: Problem
    """With one scenario."""
    moves: PriceMoves
    sides: Sites
    """With a scenario for each side. The last has the highest net load."""
    draw_kwh: Floats
    """[thermal store, path, step]. The last path has the highest draws."""
    aging: Literal["rainflow", "charge-start"] = "rainflow"

    @property
    def side_count(self) -> int:
        return int(self.sides.load_kwh.shape[1])

    @property
    def path_count(self) -> int:
        return int(self.draw_kwh.shape[1])

    @property
    def is_certain(self) -> bool:
        return len(self.moves.budget_use) == self.side_count == self.path_count == 1

    def at(self, path: int, side: Ints | int, prices: MarketPrices | None = None) -> Problem:
        """Return the ordinary problem at one point of the set. `side` may differ by step."""
        steps = np.arange(self.central.shape[1])
        sites = replace(
            self.sides,
            load_kwh=self.sides.load_kwh[:, side, steps][:, None],
            pv_kwh=self.sides.pv_kwh[:, side, steps][:, None],
        )
        market = replace(self.central.market, net_load_kwh=sites.net_kwh.sum(0, dtype=float))
        if prices is not None:
            market = replace(market, price=prices.day_ahead[None], short=prices.short[None], long=prices.long[None])
        thermal = replace(self.central.stores.thermal, draw_kwh=self.draw_kwh[:, [path]])
        return replace(self.central, market=market, sites=sites).with_stores(thermal=thermal)


@dataclass(frozen=True)
class RobustSchedule:
    """Every decision of a robust problem. Energies are on the grid side."""

    bid_kwh: Floats
    """[step]"""
    energy_kwh: ByRole[Floats]
    """[store, lane, step]. A thermal store has a lane for each path, and any other store has one."""
    curtailed_share: Floats
    """[curtailable home, 1, step], as a share of its PV, so that it applies on either side."""
    path: int = -1
    """The path that decides the worst case. On another, the thermal stores' schedule need only cost no more."""

    def at(self, point: Problem, path: int) -> Schedule:
        """Return the ordinary schedule for `point`, a problem from `RobustProblem.at` on this path."""
        assert point.sites is not None
        energy_kwh = self.energy_kwh._replace(thermal=self.energy_kwh.thermal[:, [path]])
        curtailed_kwh = self.curtailed_share * point.sites.curtailable_kwh[point.sites.curtailable]
        return Schedule(self.bid_kwh[None], energy_kwh, curtailed_kwh)


def uncertainty_sets(situation: Situation) -> DaySets:
    """Return the budget sets of price, net load and hot water, from the situation's forecast and options."""
    options = situation.options
    return day_sets(cast(Any, situation.outlook), RobustOptions(**options.method), options.models)


def build_robust_problem(situation: Situation, sets: DaySets) -> RobustProblem:
    """Formulate the day for a bid of a plain quantity, with no CVaR, and add the corners of `sets`."""
    settings = RobustOptions(**situation.options.method)
    terms = situation.terms
    median = sets.median
    signs = [-1, 1] if settings.form == "two-sided" else [1]
    net_load_sides = _corners(sets.net_load, signs)

    load, pv = sets.load_and_pv(sets.net_load.centre[None])
    centre = replace(median.with_totals(load, pv), price_eur_per_mwh=sets.price.centre[None])
    situation = replace(situation, options=replace(situation.options, curve_steps=0, risk_weight=0.0))
    central = make_separable(formulate(situation, centre))
    assert central.sites is not None
    draws = [
        formulate(situation, centre.with_draw("hot_water_kwh", path[:, None])).stores.thermal.draw_kwh
        for path in _corners(sets.hot_water, signs)
    ]
    side_load, side_pv = sets.load_and_pv(net_load_sides)
    side_sites = build_sites(situation.fleet, terms, median.with_totals(side_load, side_pv))
    cars = central.stores.sessions
    urgent_kwh = group_sums(cars.devices.home, cars.urgent_energy_kwh[:, 0], len(side_sites))[:, None]
    side_load_kwh = side_sites.load_kwh + urgent_kwh if urgent_kwh.any() else side_sites.load_kwh
    sides = replace(central.sites, load_kwh=side_load_kwh, pv_kwh=side_sites.pv_kwh)
    moves = _price_moves(terms, sets.price, central, median.starts)
    if terms.trade.takes_bids and (net_load_sides != sets.net_load.centre).any():
        central = _with_wider_bid_limits(central, terms, sets.net_load)
    return RobustProblem(central, moves, sides, draw_kwh=np.concatenate(draws, axis=1), aging=settings.aging)


def _corners(budget_set: BudgetSet, signs: list[int]) -> Floats:
    """Return the [corner, ...] paths that use the whole budget of each step, or only one if they are equal."""
    corners = [budget_set.at(sign * budget_set.step_budget) for sign in signs]
    return np.array(corners[:1] if np.array_equal(corners[0], corners[-1]) else corners)


def _with_wider_bid_limits(central: Problem, terms: Terms, net_load: BudgetSet) -> Problem:
    """Let the delivery day's bid cover the whole interval of the net load.

    The limits do not depend on the budget, since limits that grew with it would reward a larger one.
    """
    market = central.market
    is_delivery_day = np.arange(central.shape[1]) < len(terms.starts)
    least_kwh = market.least_kwh + is_delivery_day * terms.by_product(net_load.low - net_load.centre)
    most_kwh = market.most_kwh + is_delivery_day * terms.by_product(net_load.high - net_load.centre)
    return replace(central, market=replace(market, least_kwh=least_kwh, most_kwh=most_kwh))


def _price_moves(terms: Terms, price: BudgetSet, central: Problem, starts: pd.DatetimeIndex) -> PriceMoves:
    """Return the moves that the price budget allows.

    The look-ahead has a budget of its own, in proportion to its length, so nothing is gained by waiting for midnight.
    """
    day_steps = len(terms.starts)
    steps = len(starts)
    period = (np.arange(steps) >= day_steps).astype(int)
    budget_steps = min(price.total_budget, day_steps) * np.array([1, (steps - day_steps) / day_steps])
    # In the look-ahead, each step is a product.
    budget_products = (budget_steps / [terms.steps_per_product, 1]).round(9)
    whole_moves, fraction = np.divmod(budget_products, 1)

    price = BudgetSet(terms.by_product(price.centre), terms.by_product(price.low), terms.by_product(price.high))
    shares = [np.zeros(steps)]
    budget_use = [NONE]
    for use, share in ((FRACTION, fraction[period]), (WHOLE, np.minimum(whole_moves, 1)[period])):
        if (share * (price.high - price.low)).any():
            shares += [share, -share]
            budget_use += [use, use]
    moved_eur_per_mwh = price.at(np.array(shares))
    short, long = terms.planning_prices(starts, moved_eur_per_mwh)
    _, first_steps = np.unique(central.market.product, return_index=True)
    return PriceMoves(
        prices=MarketPrices(moved_eur_per_mwh / 1000, short, np.minimum(long, short)),
        budget_use=np.array(budget_use),
        period=period[first_steps],
        whole_moves=whole_moves.astype(int),
    )
