"""The curves for one auction, day-ahead or intraday: the two-stage problem, from the position that is already held."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.market.curves import curve_bid
from optimization.market.terms import Auction
from optimization.problem import Market, Problem, Solution
from optimization.solvers.choice import solve
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Decision, Situation
from optimization.strategies.shards.dealing import deal
from optimization.strategies.shards.solving import Shard, Work, scenarios_for_bid, solved

NOTABLE_COST = 0.05
"""A cost of trading below this share of the value of flexibility is not worth solving again for."""


class Roofs(NamedTuple):
    """[scenario, step]: the curtailable PV that a schedule lets run, and what it holds back."""

    running_kwh: Floats
    curtailed_kwh: Floats
    is_charged: bool
    """Whether any home's own flow costs anything."""

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "Roofs":
        homes, curtailed = problem.sites, solution.schedule.curtailed_kwh.sum(0)
        assert homes is not None
        running = homes.pv_kwh[homes.curtailable].sum(0, dtype=float) - curtailed
        return cls(running, curtailed, bool(homes.is_charged.any()))


def bid_curves(situation: Situation) -> Decision:
    """A curve for each product that the auction trades, of the change in the position."""
    terms, options, gate, day = situation.terms, situation.options, situation.gate, len(situation.terms.starts)
    dealt, position = deal(situation, options.scenarios, options.scenario_count), gate.position_kwh + np.zeros(day)
    offered, fee = None, gate.fee_eur_per_mwh / 1000
    if gate.prices and isinstance(terms.trade, Auction):
        count = dealt.scenario_count or len(scenarios_for_bid(situation).probability)
        offered = np.clip(gate.prices(count), terms.trade.floor_eur_per_mwh, terms.trade.cap_eur_per_mwh)
    pose = partial(_problem, position, offered, fee)
    found = plain = solved(dealt, work := Work(scenarios_for_bid, _kept, partial(pose, None)), situation.stop)
    change = plain.bid_kwh[:, :day] - position
    if fee * plain.market.probability @ np.abs(change).sum(1) > NOTABLE_COST * plain.value_eur:
        found = solved(dealt, replace(work, pose=partial(pose, change)), situation.stop)
    roofs, figures = zip(*found.kept, strict=True)
    curves = curve_bid(terms, situation.fleet, *_curve_points(situation, plain.market, found.bid_kwh, roofs), position)
    traded = curves[curves.start >= terms.starts[0 if offered is None else -offered.shape[1]]]
    return Decision(traded.reset_index(drop=True), found.plan, found.figures | figures[0], found.notes)


def _problem(
    position_kwh: Floats,
    offered: Floats | None,
    fee_eur_per_kwh: float,
    change_kwh: Floats | None,
    shard: Shard,
    scenarios: Scenarios,
) -> Problem:
    """With the fee, if it is known how the position would change without it.

    Imbalance is taken to cost more than both this auction's price and the day-ahead one, so a trade pays only if it is
    delivered.
    """
    day_ahead, position, day = scenarios.price_eur_per_mwh, shard.position_kwh(position_kwh), len(position_kwh)
    first = 0 if offered is None else day - offered.shape[1]
    if offered is not None:
        scenarios = replace(scenarios, price_eur_per_mwh=np.hstack([day_ahead[:, :first], offered, day_ahead[:, day:]]))
    problem = formulate(shard.situation, scenarios, position_kwh=np.where(np.arange(day) < first, position, np.nan))
    market = problem.market
    if offered is not None:
        bound = day_ahead / 1000
        market = replace(market, short=np.maximum(market.short, bound), long=np.minimum(market.long, bound))
    if change_kwh is not None:
        market = _with_fee(market, position, change_kwh, fee_eur_per_kwh)
    return replace(problem, market=market)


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


def _kept(situation: Situation, problem: Problem, solution: Solution) -> tuple[Roofs, dict[str, float]]:
    figures = {}
    if situation.options.report_vss and situation.gate.is_day_ahead:
        figures["vss_eur"] = _cost_of_median_bid(situation, problem) - solution.cost_eur
    return Roofs.of(problem, solution), figures


def _curve_points(
    situation: Situation, market: Market, volume: Floats, roofs: Sequence[Roofs]
) -> tuple[Floats, Floats]:
    """Prices and volumes, [point, step]. The curve passes through those of every scenario. `roofs` are the shards'.

    Where all scenarios lie on one side of zero, a point on the other side adds or takes back the curtailment.
    """
    terms, price = situation.terms, market.price * 1000
    running, curtailed, charged = (np.sum(each, axis=0) for each in zip(*roofs, strict=True))
    if isinstance(terms.trade, Auction) and situation.options.curve_steps and not charged:
        tick = terms.trade.price_tick_eur_per_mwh
        cheapest, dearest = volume.max(0), volume.min(0)
        below = np.where(price.min(0) >= -tick / 2, cheapest + terms.by_product(market.probability @ running), np.nan)
        above = np.where(price.max(0) < -tick / 2, dearest - terms.by_product(market.probability @ curtailed), np.nan)
        # The step itself lies between one tick below zero and zero, at the volumes of the nearest scenarios.
        negative = price < -tick / 2
        below = np.where(np.isnan(below), np.where(negative, volume, np.inf).min(0), below)
        above = np.where(np.isnan(above), np.where(negative, -np.inf, volume).max(0), above)
        price = np.vstack([price, np.full_like(below, -tick), np.zeros_like(above)])
        volume = np.vstack([volume, below, above])
    return price, volume


def _cost_of_median_bid(situation: Situation, problem: Problem) -> float:
    """The expected cost, on the problem's scenarios, of the bid that is best for their median load and PV."""
    options, market, homes = situation.options, problem.market, problem.sites
    assert homes is not None
    median = situation.outlook.scenarios("median")
    median = median.with_totals(
        *(np.median(each.sum(0), axis=0, keepdims=True) for each in (homes.load_kwh, homes.pv_kwh))
    )
    central = replace(median, price_eur_per_mwh=1000 * (market.probability @ market.price)[None])
    volume = solve(formulate(situation, central), options.solver, situation.stop).schedule.bid_kwh[0]
    fixed = replace(market, price_class=0 * market.price_class, least_kwh=volume, most_kwh=volume)
    return solve(replace(problem, market=fixed), options.solver, situation.stop).cost_eur
