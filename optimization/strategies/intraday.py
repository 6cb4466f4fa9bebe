"""The bid for an intraday auction: the day-ahead problem once more, from the position that is already held."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.delivery.step import Commitment
from optimization.market.curves import curve_bid
from optimization.market.terms import Auction
from optimization.problem import Market, Problem, Solution
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Situation
from optimization.strategies.shards.dealing import deal
from optimization.strategies.shards.solving import Shard, Work, scenarios_for_bid, solved
from optimization.strategies.stochastic import Roofs, curve_points

NOTABLE_COST = 0.05
"""A cost of trading below this share of the value of flexibility is not worth solving again for."""


def bid(situation: Situation, held: Commitment, prices: Callable[[int], Floats]) -> pd.DataFrame:
    """A curve for each step that the auction trades, of the change in the position.

    `prices` gives a number of scenarios [scenario, step] for those steps, which are the day's last. Imbalance is taken
    to cost more than both this auction's price and the day-ahead one, so a trade pays only if it is delivered.
    """
    terms, options, position = situation.terms, situation.options, held.position_kwh
    assert isinstance(terms.trade, Auction)
    dealt = deal(situation, options.scenarios, options.scenario_count)
    count = dealt.scenario_count or len(scenarios_for_bid(situation).probability)
    offered = np.clip(prices(count), terms.trade.floor_eur_per_mwh, terms.trade.cap_eur_per_mwh)
    first, day = len(position) - offered.shape[1], len(position)
    work = Work(scenarios_for_bid, _roofs, partial(_problem, position, offered, None))
    found = plain = solved(dealt, work, situation.stop)
    change, fee = plain.bid_kwh[:, :day] - position, terms.trade.intraday_cost_eur_per_mwh / 1000
    if fee * plain.market.probability @ np.abs(change).sum(1) > NOTABLE_COST * plain.value_eur:
        found = solved(dealt, replace(work, pose=partial(_problem, position, offered, change)), situation.stop)
    points = curve_points(situation, plain.market, found.bid_kwh, found.kept)
    curves = curve_bid(terms, situation.fleet, *points, held_kwh=position)
    return curves[curves.start >= terms.starts[first]].reset_index(drop=True)


def _problem(
    position_kwh: Floats, offered: Floats, change_kwh: Floats | None, shard: Shard, scenarios: Scenarios
) -> Problem:
    """With the fee, if it is known how the position would change without it."""
    auction, position = shard.situation.terms.trade, shard.position_kwh(position_kwh)
    assert isinstance(auction, Auction)
    day_ahead, first, day = scenarios.price_eur_per_mwh, len(position) - offered.shape[1], len(position)
    scenarios = replace(scenarios, price_eur_per_mwh=np.hstack([day_ahead[:, :first], offered, day_ahead[:, day:]]))
    problem = formulate(shard.situation, scenarios, position_kwh=np.where(np.arange(day) < first, position, np.nan))
    short, long = np.maximum(problem.market.short, day_ahead / 1000), np.minimum(problem.market.long, day_ahead / 1000)
    market = replace(problem.market, short=short, long=long)
    if change_kwh is not None:
        market = _with_fee(market, position, change_kwh, auction.intraday_cost_eur_per_mwh / 1000)
    return replace(problem, market=market)


def _roofs(situation: Situation, problem: Problem, solution: Solution) -> Roofs:
    return Roofs.of(problem, solution)


def _with_fee(market: Market, position_kwh: Floats, change_kwh: Floats, fee_eur_per_kwh: float) -> Market:
    """Each step may only buy, or only sell, as it mostly did with no fee. Then the fee is part of its price.

    A step does not trade at all where imbalance is cheaper than that.
    """
    day, price, least, most = len(position_kwh), market.price.copy(), market.least_kwh.copy(), market.most_kwh.copy()
    buys = market.probability @ change_kwh > 0
    price[:, :day] += np.where(buys, fee_eur_per_kwh, -fee_eur_per_kwh)
    pays = ((market.long <= price) & (price <= market.short))[:, :day].all(0)
    least[:day] = np.where(pays, np.maximum(least[:day], np.where(buys, position_kwh, -np.inf)), position_kwh)
    most[:day] = np.where(pays, np.minimum(most[:day], np.where(buys, np.inf, position_kwh)), position_kwh)
    return replace(market, price=price, least_kwh=np.minimum(least, most), most_kwh=most)
