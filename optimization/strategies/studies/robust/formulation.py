"""From a situation and the settings of `robust` to its sets and its problem."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self, cast

import numpy as np

from forecasting.sets.day import DaySets, Uncertainty, day_sets
from optimization.arrays import Floats
from optimization.conditions import build_sites
from optimization.market.terms import Auction
from optimization.strategies.formulation import formulate, make_separable
from optimization.strategies.interface import Options, Situation
from optimization.strategies.studies.robust.problem import Aging, RobustProblem, price_moves


@dataclass(frozen=True)
class Method:
    """The settings of `robust`, with their defaults."""

    uncertainty: Uncertainty
    aging: Aging = "rainflow"
    keep_schedule: bool = False

    @classmethod
    def of(cls, options: Options) -> Self:
        of_the_set = {field.name for field in fields(Uncertainty)}
        stated = {key: value for key, value in options.method.items() if key in of_the_set}
        return cls(Uncertainty(**stated), **{key: value for key, value in options.method.items() if key not in stated})


def sets_of(situation: Situation) -> DaySets:
    options = situation.options
    return day_sets(cast(Any, situation.outlook), Method.of(options).uncertainty, options.models)


def robust_problem(situation: Situation, sets: DaySets) -> RobustProblem:
    method, terms, median = Method.of(situation.options), situation.terms, sets.median
    signs = [-1, 1] if method.uncertainty.form == "two-sided" else [1]
    net_load = _distinct([sets.net_load.at(sign * sets.net_load.step_budget) for sign in signs])
    hot_water = _distinct([sets.hot_water.at(sign * sets.hot_water.step_budget) for sign in signs])
    load, pv = sets.load_and_pv(sets.net_load.centre[None])
    centre = replace(median.with_totals(load, pv), price_eur_per_mwh=sets.price.centre[None])
    quantity = replace(situation, options=replace(situation.options, curve_steps=0, risk_weight=0.0))
    central = make_separable(formulate(quantity, centre))
    draws = [
        formulate(quantity, centre.with_draw("hot_water_kwh", each[:, None])).stores.thermal.draw_kwh
        for each in hot_water
    ]
    sides = build_sites(situation.fleet, terms, median.with_totals(*sets.load_and_pv(net_load)))
    assert central.sites is not None

    problem = RobustProblem(
        central,
        price_moves(terms, sets.price, central, median.starts),
        replace(central.sites, load_kwh=sides.load_kwh, pv_kwh=sides.pv_kwh),
        np.concatenate(draws, axis=1),
        method.aging,
    )
    if not isinstance(terms.trade, Auction) or (net_load == sets.net_load.centre).all():
        return problem
    # The portfolio could take or give anything in the interval. Limits that grew with a budget would reward it.
    market, today = central.market, np.arange(len(median.starts)) < len(terms.starts)
    down, up = (
        today * terms.by_product(edge - sets.net_load.centre) for edge in (sets.net_load.low, sets.net_load.high)
    )
    market = replace(market, least_kwh=market.least_kwh + down, most_kwh=market.most_kwh + up)
    return replace(problem, central=replace(central, market=market))


def _distinct(corners: list[Floats]) -> Floats:
    return np.array(corners[:1] if np.array_equal(corners[0], corners[-1]) else corners)
