"""Bid curves for one auction, from the two-stage problem. The situation's `Gate` says which auction that is.

The problem chooses the total position in each step that the auction trades, and the curves bid the change from the
position that is already held. Nothing here depends on the order of the auctions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Flags, Floats
from optimization.market.orders import curve_bid
from optimization.market.terms import Terms
from optimization.problem import MarketScenarios, Problem, Solution
from optimization.solvers.choice import solve
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Decision, Situation
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.solving import Shard, ShardSteps, scenarios_for_bid, solve_day

NOTABLE_FEE_SHARE = 0.05
"""A cost of trading below this share of the value of flexibility is not worth a second solve."""


@dataclass(frozen=True)
class _GateScenarios:
    """A `Gate` as plain arrays over the steps of the day, which can be sent to the process that solves a shard."""

    held_kwh: Floats
    is_traded: Flags
    is_left_open: Flags
    """The steps that this auction does not trade, but the day-ahead auction still will."""
    price_eur_per_mwh: Floats | None
    """[scenario, traded step], or None if the auction clears at the outlook's day-ahead prices."""
    fee_eur_per_kwh: float


@dataclass(frozen=True)
class _ShardSummary:
    """What the curves need of a shard's solution, beside its bid."""

    uncurtailed_kwh: Floats
    """[scenario, step]: the curtailable PV that the schedule lets run."""
    curtailed_kwh: Floats
    is_charged: bool
    """Whether any home pays fees or a peak charge on its own flow."""
    figures: dict[str, float]


def bid_curves(situation: Situation) -> Decision:
    """Return a bid with a curve for each product that the auction trades."""
    situation = replace(situation, terms=situation.gate.applied_to(situation.terms))
    terms = situation.terms
    options = situation.options
    sharded = partition_day(situation, options.scenarios, options.scenario_count)
    gate = _gate_scenarios(situation, sharded.scenario_count)

    # A fee on the volume traded has a kink that the solvers do not model, so the first solve leaves it out.
    steps = ShardSteps(draw=scenarios_for_bid, keep=_summarize, pose=partial(_build_problem, gate, None))
    without_fee = solve_day(sharded, steps, situation.stop)
    result = without_fee
    change_kwh = (without_fee.bid_kwh[:, : len(terms.starts)] - gate.held_kwh) * ~gate.is_left_open
    fee_eur = gate.fee_eur_per_kwh * without_fee.market.probability @ np.abs(change_kwh).sum(1)
    if fee_eur > NOTABLE_FEE_SHARE * without_fee.value_eur:
        steps = ShardSteps(draw=scenarios_for_bid, keep=_summarize, pose=partial(_build_problem, gate, change_kwh))
        result = solve_day(sharded, steps, situation.stop)

    summaries = result.kept
    price = without_fee.market.price * 1000
    volume = result.bid_kwh
    if terms.trade.takes_bids and options.curve_steps and not any(summary.is_charged for summary in summaries):
        price, volume = _with_curtailment_step(terms, without_fee.market.probability, price, volume, summaries)
    curves = curve_bid(terms, situation.fleet, price, volume, gate.held_kwh)
    curves = situation.gate.traded_part(terms, curves)
    return Decision(curves, result.plan, result.figures | summaries[0].figures, result.notes)


def _gate_scenarios(situation: Situation, scenario_count: int) -> _GateScenarios:
    """Draw the auction's own prices, if it has any. A `scenario_count` of zero means that it is not known yet."""
    gate = situation.gate
    terms = situation.terms
    is_traded = np.zeros(len(terms.starts), bool)
    is_traded[gate.steps] = True
    price = None
    if gate.prices and terms.trade.takes_bids:
        count = scenario_count or len(scenarios_for_bid(situation).probability)
        price = terms.auction.clip_to_limits(gate.prices(count))
    return _GateScenarios(
        held_kwh=gate.position_kwh + np.zeros(len(terms.starts)),
        is_traded=is_traded,
        is_left_open=~is_traded & gate.before_day_ahead,
        price_eur_per_mwh=price,
        fee_eur_per_kwh=gate.fee_eur_per_mwh / 1000,
    )


def _build_problem(gate: _GateScenarios, change_kwh: Floats | None, shard: Shard, scenarios: Scenarios) -> Problem:
    """Return a shard's problem. It includes the fee if `change_kwh`, the trade without a fee, is given."""
    day_ahead_price = scenarios.price_eur_per_mwh
    if gate.price_eur_per_mwh is not None:
        price = day_ahead_price.astype(np.result_type(day_ahead_price, gate.price_eur_per_mwh))
        price[:, np.flatnonzero(gate.is_traded)] = gate.price_eur_per_mwh
        scenarios = replace(scenarios, price_eur_per_mwh=price)

    held_kwh = shard.position_kwh(gate.held_kwh)
    is_free = gate.is_traded | gate.is_left_open
    problem = formulate(shard.situation, scenarios, position_kwh=np.where(is_free, np.nan, held_kwh))
    market = problem.market

    # A bid is flat within a product, but the held position need not be. Its deviation from the product's mean is
    # taken off the net load instead.
    uneven_kwh = (gate.held_kwh - shard.situation.terms.by_product(gate.held_kwh)) * is_free
    if uneven_kwh.any():
        uneven_kwh = np.pad(shard.share * uneven_kwh, (0, problem.shape[1] - len(uneven_kwh)))
        market = replace(market, net_load_kwh=market.net_load_kwh - uneven_kwh)
    if gate.price_eur_per_mwh is not None:
        # Imbalance must be worse than both this auction and day-ahead, so that a trade pays only if it is delivered.
        day_ahead = day_ahead_price / 1000
        market = replace(market, short=np.maximum(market.short, day_ahead), long=np.minimum(market.long, day_ahead))
    if change_kwh is not None:
        market = _with_fee(market, gate, held_kwh, change_kwh)
    return replace(problem, market=market)


def _with_fee(market: MarketScenarios, gate: _GateScenarios, held_kwh: Floats, change_kwh: Floats) -> MarketScenarios:
    """Let each step only buy or only sell, as it did on average without a fee, so that the fee is part of its price.

    A step does not trade at all if imbalance is cheaper than that price.
    """
    steps = np.flatnonzero(~gate.is_left_open)
    held = held_kwh[steps]
    buys = (market.probability @ change_kwh > 0)[steps]
    price = market.price.copy()
    price[:, steps] += np.where(buys, gate.fee_eur_per_kwh, -gate.fee_eur_per_kwh)
    is_worthwhile = ((market.long <= price) & (price <= market.short))[:, steps].all(0)

    least = market.least_kwh.copy()
    most = market.most_kwh.copy()
    least[steps] = np.where(is_worthwhile, np.maximum(least[steps], np.where(buys, held, -np.inf)), held)
    most[steps] = np.where(is_worthwhile, np.minimum(most[steps], np.where(buys, np.inf, held)), held)
    return replace(market, price=price, least_kwh=np.minimum(least, most), most_kwh=most)


def _summarize(situation: Situation, problem: Problem, solution: Solution) -> _ShardSummary:
    sites = problem.sites
    assert sites is not None
    figures = {}
    if situation.options.report_vss and situation.gate.is_day_ahead:
        # The value of the stochastic solution: what planning on scenarios saves over planning on their median.
        figures["vss_eur"] = _cost_of_median_bid(situation, problem) - solution.cost_eur
    curtailed_kwh = solution.schedule.curtailed_kwh.sum(0)
    uncurtailed_kwh = sites.pv_kwh[sites.curtailable].sum(0, dtype=float) - curtailed_kwh
    return _ShardSummary(uncurtailed_kwh, curtailed_kwh, bool(sites.is_charged.any()), figures)


def _with_curtailment_step(
    terms: Terms, probability: Floats, price: Floats, volume: Floats, summaries: Sequence[_ShardSummary]
) -> tuple[Floats, Floats]:
    """Add two points to the scenarios' [point, step] prices and volumes: one a tick below zero, and one at zero.

    Curtailment starts to pay between them. Each takes the volume of the nearest scenario on its side of zero. If that
    side has no scenario, it takes the nearest volume of the other side, with the curtailment added or taken back.
    """
    tick = terms.auction.price_tick_eur_per_mwh
    uncurtailed = terms.by_product(probability @ np.sum([summary.uncurtailed_kwh for summary in summaries], axis=0))
    curtailed = terms.by_product(probability @ np.sum([summary.curtailed_kwh for summary in summaries], axis=0))
    is_negative = price < -tick / 2
    nearest_below = np.where(is_negative, volume, np.inf).min(0)
    nearest_above = np.where(is_negative, -np.inf, volume).max(0)
    below_zero = np.where(is_negative.any(0), nearest_below, nearest_above + uncurtailed)
    at_zero = np.where(is_negative.all(0), nearest_below - curtailed, nearest_above)
    price = np.vstack([price, np.full_like(below_zero, -tick), np.zeros_like(at_zero)])
    return price, np.vstack([volume, below_zero, at_zero])


def _cost_of_median_bid(situation: Situation, problem: Problem) -> float:
    """Return the expected cost, on the problem's scenarios, of the bid that is best for their median load and PV."""
    solver = situation.options.solver
    market = problem.market
    sites = problem.sites
    assert sites is not None
    median_load = np.median(sites.load_kwh.sum(0), axis=0, keepdims=True)
    median_pv = np.median(sites.pv_kwh.sum(0), axis=0, keepdims=True)
    median = situation.outlook.scenarios("median").with_totals(median_load, median_pv)
    median = replace(median, price_eur_per_mwh=1000 * (market.probability @ market.price)[None])
    volume = solve(formulate(situation, median), solver, situation.stop).schedule.bid_kwh[0]
    fixed_bid = replace(market, price_class=0 * market.price_class, least_kwh=volume, most_kwh=volume)
    return solve(replace(problem, market=fixed_bid), solver, situation.stop).cost_eur
