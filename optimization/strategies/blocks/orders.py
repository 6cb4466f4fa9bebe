"""From a situation to curves and an exclusive group."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from forecasting.threads import single_threaded
from optimization.arrays import Floats
from optimization.executor import executor_for
from optimization.market.orders import exclusive_group
from optimization.market.terms import Auction
from optimization.problem import Problem, Solution, Stop
from optimization.replay import metered_kwh
from optimization.strategies.blocks.choice import typical_prices
from optimization.strategies.blocks.curtailment import (
    Curtailable,
    curtailable,
    highest_threshold,
    merged,
    stepped_curves,
)
from optimization.strategies.blocks.responses import Responses, mean_day, respond, running
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Plan, PricePaths, Situation
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.solving import Shard, ShardSteps, scenarios_for_bid, solve_day

PRICE_PATHS = 1000
LEAST_ROUNDS = 60
"""A response gets as many rounds as the quantity took, and at least these."""
CLEAR_EUR_PER_KWH = 0.001


@dataclass(frozen=True)
class BlockBid:
    curves: pd.DataFrame
    blocks: pd.DataFrame
    """Empty where there is nothing to choose from."""
    plan: Plan
    figures: dict[str, float | str]
    """The solver's, for the plain quantity, and what the choice is expected to save over it."""
    notes: tuple[str, ...]
    swing_kw: float
    """The most by which two blocks differ in a step, before they are rounded to lots."""


@single_threaded()
def block_bid(situation: Situation) -> BlockBid:
    """Each block is the portfolio's schedule for one kind of day, and the margin that a plain quantity would hold."""
    terms, options, day = situation.terms, situation.options, len(situation.terms.starts)
    paths, dealt = _price_paths(situation), partition_day(situation, options.scenarios, options.scenario_count)
    expected, paths = paths.mean(0), paths[:, :day]
    work = ShardSteps(scenarios_for_bid, _kept, partial(_with_running_roofs, expected, highest_threshold(situation)))
    plain = solve_day(dealt, work, _stop(situation, options.rounds, 0.5))
    metered, curtailments, typical = zip(*plain.kept, strict=True)
    market, margin = plain.market, (plain.bid_kwh[0] - np.sum(metered, axis=0))[:day]
    rounds, hired = max(int(plain.figures["rounds"]), LEAST_ROUNDS), executor_for(len(dealt), situation.executor)

    def responding(prices: Floats, rounds: int, share_of_time: float) -> Responses:
        """At given prices the homes do not depend on each other, so the shards' responses just add up."""
        stop = _stop(situation, rounds, share_of_time / math.ceil(len(dealt) / hired.slots()))
        calls = (partial(respond, each, prices, len(market.probability), options.solver, stop) for each in typical)
        parts = list[Responses]()
        hired.run_shards("Draft the blocks of", calls, range(len(dealt)), parts.append)
        return Responses(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))

    # The first schedules only sort the paths, so rough ones will do.
    prices = typical_prices(paths, options.block_orders, partial(responding, rounds=rounds // 3, share_of_time=0.1))
    found = responding(np.vstack([expected[:day], prices]), rounds, 0.2)
    chosen, costs = found.rows(slice(1, None)), found.costs_eur(paths)
    position = np.clip(terms.by_product(chosen.flow_kwh + margin), market.least_kwh[:day], market.most_kwh[:day])
    offered = _likeliest_first(_in_lots(situation, position, chosen.cost_eur, expected[:day]), paths)
    least = offered.flow_kwh.min(0)
    return BlockBid(
        stepped_curves(situation, least, *merged(curtailments)),
        exclusive_group(terms, offered.flow_kwh - least, offered.cost_eur),
        plain.plan,
        plain.figures | {"block_gain_eur": float((costs[:, 0] - costs[:, 1:].min(1)).mean())},
        plain.notes,
        float(np.ptp(position, axis=0).max() / terms.step_hours),
    )


def _with_running_roofs(expected: Floats, threshold: Floats, shard: Shard, scenarios: Scenarios) -> Problem:
    """At the expected prices, the day's raised to where no roof is held back, since that is left to the curves."""
    price = np.tile(expected, (len(scenarios.probability), 1))
    problem = formulate(shard.situation, replace(scenarios, price_eur_per_mwh=price))
    market, day, lift = problem.market, len(threshold), np.zeros(len(expected))
    lift[:day] = shard.situation.terms.by_product(np.maximum(threshold + CLEAR_EUR_PER_KWH - market.price[0, :day], 0))
    prices = {name: getattr(market, name) + lift for name in ("price", "short", "long")}
    return replace(problem, market=replace(market, **prices))


def _kept(situation: Situation, problem: Problem, solution: Solution) -> tuple[Floats, Curtailable, Problem]:
    schedule = solution.schedule
    expected_kwh = problem.market.probability @ metered_kwh(problem, running(problem, schedule))
    return expected_kwh, curtailable(problem, schedule), mean_day(problem)


def _stop(situation: Situation, rounds: int, share_of_time: float) -> Stop:
    options = situation.options
    return Stop(options.gap, min(rounds, options.rounds), situation.seconds and share_of_time * situation.seconds)


def _price_paths(situation: Situation) -> Floats:
    """[path, step], equally likely, within the auction's limits."""
    outlook, auction = situation.outlook, situation.terms.trade
    assert isinstance(auction, Auction)
    if isinstance(outlook, PricePaths):
        paths = outlook.price_paths(PRICE_PATHS, situation.options.models)
    else:
        paths = scenarios_for_bid(situation).price_eur_per_mwh
    return np.clip(situation.terms.by_product(paths), auction.floor_eur_per_mwh, auction.cap_eur_per_mwh)


def _in_lots(situation: Situation, position_kwh: Floats, cost_eur: Floats, price_eur_per_mwh: Floats) -> Responses:
    """Whole lots within the connections. What rounding leaves over costs what imbalance does at these prices."""
    terms = situation.terms
    assert isinstance(terms.trade, Auction)
    lot = 1e-6 if terms.trade.volume_tick_mw is None else terms.trade.volume_tick_mw * 1000 * terms.step_hours
    low, high = (limit * terms.step_hours / lot for limit in situation.fleet.bid_limits_kw(terms.step_hours))
    rounded = np.clip(np.round(position_kwh / lot), np.ceil(low), np.floor(high)) * lot
    missing = position_kwh - rounded
    short, long = terms.planning_prices(terms.starts, price_eur_per_mwh)
    return Responses(rounded, cost_eur + (np.where(missing > 0, short, long) * missing).sum(1))


def _likeliest_first(offered: Responses, paths: Floats) -> Responses:
    """A block that no path of the prices would take is left out."""
    taken = np.bincount(offered.costs_eur(paths).argmin(1))
    return offered.rows(np.argsort(-taken, kind="stable")[: np.count_nonzero(taken)])
