"""Build a day-ahead bid of curves and an exclusive group of blocks.

1. Solve the two-stage problem at the expected prices. That gives the plan, and the hedge against imbalance: the margin
   by which the best price-independent bid differs from the expected flow.
2. Choose a few typical price paths, and find the portfolio's best response to each (`responses`).
3. Offer each response plus the hedge as a block. What all blocks share goes into the curves, as does curtailment.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from forecasting.threads import single_threaded
from optimization.arrays import Floats
from optimization.costs import imbalance_eur
from optimization.executor import executor_for
from optimization.market.orders import exclusive_group
from optimization.problem import Problem, Solution, Stop
from optimization.replay import metered_kwh
from optimization.strategies.blocks.curtailment import (
    CurtailmentSteps,
    curtailment_steps,
    highest_threshold,
    merge_steps,
    stepped_curves,
)
from optimization.strategies.blocks.responses import (
    Responses,
    best_responses,
    mean_problem,
    typical_prices,
    without_chosen_curtailment,
)
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Plan, PricePaths, Situation
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.solving import Shard, ShardSteps, scenarios_for_bid, solve_day

PRICE_PATHS = 1000
"""How many price paths are drawn, from which the typical ones are chosen and on which the blocks are ranked."""
MIN_ROUNDS = 60
"""A response gets as many solver rounds as the two-stage problem took, and at least this many."""
ABOVE_THRESHOLD_EUR_PER_KWH = 0.001
"""How far prices are raised above the last threshold of curtailment, so that the solver is not indifferent."""

# The shares of a live run's time limit. The rest is left for building the problems.
TWO_STAGE_TIME_SHARE = 0.5
DRAFT_TIME_SHARE = 0.1
RESPONSE_TIME_SHARE = 0.2

SMALLEST_ORDER_KW = 0.001
"""Orders are exported in MW with six decimals, so a volume below 1 W would reach the exchange as zero."""


@dataclass(frozen=True)
class BlockBid:
    curves: pd.DataFrame
    blocks: pd.DataFrame
    """Empty if there is nothing to choose from."""
    plan: Plan
    figures: dict[str, float | str]
    """The solver's figures for the price-independent bid, and `block_gain_eur`, the expected saving over that bid."""
    notes: tuple[str, ...]
    swing_kw: float
    """The most by which two blocks differ in any step, before they are rounded to lots."""


class _ShardOutline(NamedTuple):
    """What the blocks need of a shard's two-stage solution."""

    expected_flow_kwh: Floats
    curtailment: CurtailmentSteps
    mean_problem: Problem


@single_threaded()
def block_bid(situation: Situation) -> BlockBid:
    """Return a bid in which each block is the portfolio's schedule for one kind of day."""
    terms = situation.terms
    options = situation.options
    day_steps = len(terms.starts)
    horizon_paths = _price_paths(situation)
    expected_price = horizon_paths.mean(0)
    paths = horizon_paths[:, :day_steps]

    sharded = partition_day(situation, options.scenarios, options.scenario_count)
    pose = partial(_problem_without_curtailment, expected_price, highest_threshold(situation))
    stop = _stop(situation, options.rounds, TWO_STAGE_TIME_SHARE)
    two_stage = solve_day(sharded, ShardSteps(draw=scenarios_for_bid, keep=_outline, pose=pose), stop)
    market = two_stage.market
    outlines = two_stage.kept
    expected_flow_kwh = np.sum([outline.expected_flow_kwh for outline in outlines], axis=0)
    hedge_kwh = (two_stage.bid_kwh[0] - expected_flow_kwh)[:day_steps]

    mean_problems = [outline.mean_problem for outline in outlines]
    respond = partial(_portfolio_responses, situation, mean_problems, len(market.probability))
    rounds = max(int(two_stage.figures["rounds"]), MIN_ROUNDS)
    # The drafts only sort the paths into groups, so rough ones will do.
    draft = partial(respond, rounds=rounds // 3, time_share=DRAFT_TIME_SHARE)
    prices = typical_prices(paths, options.block_orders, draft)

    # The first response is to the expected prices. It is not offered, and only measures what the blocks gain.
    responses = respond(np.vstack([expected_price[:day_steps], prices]), rounds=rounds, time_share=RESPONSE_TIME_SHARE)
    costs_eur = responses.costs_eur(paths)
    gain_eur = float((costs_eur[:, 0] - costs_eur[:, 1:].min(1)).mean())
    blocks = responses.rows(slice(1, None))

    position_kwh = terms.by_product(blocks.flow_kwh + hedge_kwh)
    position_kwh = np.clip(position_kwh, market.least_kwh[:day_steps], market.most_kwh[:day_steps])
    offered = _likeliest_first(_in_lots(situation, position_kwh, blocks.cost_eur, expected_price[:day_steps]), paths)
    offered, common_kwh = _split_for_consecutive_blocks(situation, offered)
    return BlockBid(
        curves=stepped_curves(situation, common_kwh, merge_steps([outline.curtailment for outline in outlines])),
        blocks=exclusive_group(terms, offered.flow_kwh - common_kwh, offered.cost_eur),
        plan=two_stage.plan,
        figures=two_stage.figures | {"block_gain_eur": gain_eur},
        notes=two_stage.notes,
        swing_kw=float(np.ptp(position_kwh, axis=0).max() / terms.step_hours),
    )


def _price_paths(situation: Situation) -> Floats:
    """Return equally likely [path, step] prices in EUR/MWh, within the auction's limits."""
    if isinstance(situation.outlook, PricePaths):
        paths = situation.outlook.price_paths(PRICE_PATHS, situation.options.models)
    else:
        paths = scenarios_for_bid(situation).price_eur_per_mwh
    return situation.terms.auction.clip_to_limits(situation.terms.by_product(paths))


def _problem_without_curtailment(
    expected_eur_per_mwh: Floats, threshold_eur_per_kwh: Floats, shard: Shard, scenarios: Scenarios
) -> Problem:
    """Return the problem at the expected prices, raised to where no home curtails: that is left to the curves."""
    price = np.tile(expected_eur_per_mwh, (len(scenarios.probability), 1))
    problem = formulate(shard.situation, replace(scenarios, price_eur_per_mwh=price))
    market = problem.market
    day_steps = len(threshold_eur_per_kwh)
    below_threshold = threshold_eur_per_kwh + ABOVE_THRESHOLD_EUR_PER_KWH - market.price[0, :day_steps]
    lift = np.zeros(len(expected_eur_per_mwh))
    lift[:day_steps] = shard.situation.terms.by_product(np.maximum(below_threshold, 0))
    market = replace(market, price=market.price + lift, short=market.short + lift, long=market.long + lift)
    return replace(problem, market=market)


def _outline(situation: Situation, problem: Problem, solution: Solution) -> _ShardOutline:
    flow_kwh = metered_kwh(problem, without_chosen_curtailment(problem, solution.schedule))
    return _ShardOutline(
        expected_flow_kwh=problem.market.probability @ flow_kwh,
        curtailment=curtailment_steps(problem, solution.schedule),
        mean_problem=mean_problem(problem),
    )


def _portfolio_responses(
    situation: Situation, shards: list[Problem], at_once: int, prices: Floats, *, rounds: int, time_share: float
) -> Responses:
    """Return the best responses to these prices. At given prices homes are independent, so the shards' add up.

    `at_once` is how many price paths a shard may solve together, as in `best_responses`.
    """
    executor = executor_for(len(shards), situation.executor)
    stop = _stop(situation, rounds, time_share / math.ceil(len(shards) / executor.slots()))
    calls = (partial(best_responses, shard, prices, at_once, situation.options.solver, stop) for shard in shards)
    parts: list[Responses] = []
    executor.run_shards("Draft the blocks of", calls, range(len(shards)), parts.append)
    return Responses(
        flow_kwh=np.sum([part.flow_kwh for part in parts], axis=0),
        cost_eur=np.sum([part.cost_eur for part in parts], axis=0),
    )


def _stop(situation: Situation, rounds: int, time_share: float) -> Stop:
    options = situation.options
    return Stop(options.gap, min(rounds, options.rounds), situation.seconds and time_share * situation.seconds)


def _in_lots(situation: Situation, position_kwh: Floats, cost_eur: Floats, price_eur_per_mwh: Floats) -> Responses:
    """Round positions to whole lots within the connection limits, and add the remainder's cost as imbalance."""
    terms = situation.terms
    lot_kwh = terms.trade.lot_kwh(terms.step_hours)
    least, most = (limit * terms.step_hours / lot_kwh for limit in situation.fleet.bid_limits_kw(terms.step_hours))
    rounded_kwh = np.clip(np.round(position_kwh / lot_kwh), np.ceil(least), np.floor(most)) * lot_kwh
    short, long = terms.planning_prices(terms.starts, price_eur_per_mwh)
    return Responses(rounded_kwh, cost_eur + imbalance_eur(short, long, position_kwh - rounded_kwh).sum(1))


def _likeliest_first(offered: Responses, paths: Floats) -> Responses:
    """Sort the blocks by how many price paths would take them, and drop those that none would."""
    wins = np.bincount(offered.costs_eur(paths).argmin(1))
    return offered.rows(np.argsort(-wins, kind="stable")[: np.count_nonzero(wins)])


def _split_for_consecutive_blocks(situation: Situation, offered: Responses) -> tuple[Responses, Floats]:
    """Return the offered positions, and the [step] volume for the curves that leaves each block without a gap.

    A block must span consecutive products. If the curves took all that the positions share, each block would be zero
    wherever its position is the lowest. So the curves take one lot less, and every block buys that lot back.
    """
    step_hours = situation.terms.step_hours
    lot_kwh = max(situation.terms.trade.lot_kwh(step_hours), SMALLEST_ORDER_KW * step_hours)
    shared_kwh = offered.flow_kwh.min(0)
    differing_steps = np.flatnonzero((offered.flow_kwh > shared_kwh).any(0))
    if not len(differing_steps):
        return offered, shared_kwh

    lowered_kwh = np.zeros_like(shared_kwh)
    lowered_kwh[differing_steps[0] : differing_steps[-1] + 1] = lot_kwh
    # The curves may not sell more than the homes can export. At that limit, the lowest position rises by the lot.
    least_kw, _ = situation.fleet.bid_limits_kw(step_hours)
    least_kwh = np.ceil(least_kw * step_hours / lot_kwh) * lot_kwh
    common_kwh = np.maximum(shared_kwh - lowered_kwh, np.minimum(shared_kwh, least_kwh))
    flow_kwh = np.maximum(offered.flow_kwh, common_kwh + lowered_kwh)
    return Responses(flow_kwh, offered.cost_eur), common_kwh
