"""From a situation to curves and an exclusive group."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.market.blocks import exclusive_group
from optimization.market.terms import Auction, Terms
from optimization.problem import Problem, Stop
from optimization.replay import metered_kwh
from optimization.solvers.choice import solve
from optimization.strategies.blocks.choice import typical_prices
from optimization.strategies.blocks.curtailment import curtailable, highest_threshold, stepped_curves
from optimization.strategies.blocks.responses import Responses, mean_day, respond, running
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Plan, PricePaths, Situation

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


def block_bid(situation: Situation) -> BlockBid:
    """Each block is the portfolio's schedule for one kind of day, and the margin that a plain quantity would hold."""
    terms, options, day = situation.terms, situation.options, len(situation.terms.starts)
    scenarios = situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)
    paths = _price_paths(situation, scenarios)
    count, expected, paths = len(scenarios.probability), paths.mean(0), paths[:, :day]
    problem = formulate(situation, replace(scenarios, price_eur_per_mwh=np.tile(expected, (count, 1))))
    del scenarios  # These and the solution are large, and can go before the next solves.

    solution = solve(_with_running_roofs(terms, problem), options.solver, _stop(situation, options.rounds, 0.5))
    market, schedule = problem.market, solution.schedule
    margin = (schedule.bid_kwh[0] - market.probability @ metered_kwh(problem, running(problem, schedule)))[:day]
    plan, curtailment, typical = (
        mean_plan(situation, problem, schedule),
        curtailable(problem, schedule),
        mean_day(problem),
    )
    figures, note, rounds = solution.figures, solution.note, max(solution.rounds, LEAST_ROUNDS)
    del problem, solution, schedule

    # The first schedules only sort the paths, so rough ones will do.
    responding = partial(respond, typical, at_once=count, solver=options.solver)
    prices = typical_prices(paths, options.block_orders, partial(responding, stop=_stop(situation, rounds // 3, 0.1)))
    found = responding(np.vstack([expected[:day], prices]), stop=_stop(situation, rounds, 0.2))
    chosen, costs = found.rows(slice(1, None)), found.costs_eur(paths)
    position = np.clip(terms.by_product(chosen.flow_kwh + margin), market.least_kwh[:day], market.most_kwh[:day])
    offered = _likeliest_first(_in_lots(situation, position, chosen.cost_eur, expected[:day]), paths)
    least = offered.flow_kwh.min(0)
    return BlockBid(
        stepped_curves(situation, least, *curtailment),
        exclusive_group(terms, offered.flow_kwh - least, offered.cost_eur),
        plan,
        figures | {"block_gain_eur": float((costs[:, 0] - costs[:, 1:].min(1)).mean())},
        (note,) if note else (),
        float(np.ptp(position, axis=0).max() / terms.step_hours),
    )


def _with_running_roofs(terms: Terms, problem: Problem) -> Problem:
    """With the day's prices raised to where no roof is held back, since that is left to the curves."""
    market = problem.market
    lift = terms.by_product(np.maximum(highest_threshold(problem) + CLEAR_EUR_PER_KWH - market.price[0], 0))
    lift[len(terms.starts) :] = 0
    prices = {name: getattr(market, name) + lift for name in ("price", "short", "long")}
    return replace(problem, market=replace(market, **prices))


def _stop(situation: Situation, rounds: int, share_of_time: float) -> Stop:
    options = situation.options
    return Stop(options.gap, min(rounds, options.rounds), situation.seconds and share_of_time * situation.seconds)


def _price_paths(situation: Situation, scenarios: Scenarios) -> Floats:
    """[path, step], equally likely, within the auction's limits."""
    outlook, auction, paths = situation.outlook, situation.terms.trade, scenarios.price_eur_per_mwh
    assert isinstance(auction, Auction)
    if isinstance(outlook, PricePaths):
        paths = outlook.price_paths(PRICE_PATHS, situation.options.models)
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
