"""From a situation to curves and an exclusive group."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats
from optimization.market.blocks import exclusive_group
from optimization.market.terms import Auction
from optimization.solvers.choice import solve
from optimization.strategies.blocks.choice import best_set
from optimization.strategies.blocks.curtailment import curtailable, highest_threshold, stepped_curves
from optimization.strategies.blocks.responses import Responses, mean_day, respond
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Plan, PricePaths, Situation

PRICE_PATHS = 1000
LEAST_ROUNDS = 60
"""A response gets as many rounds as the quantity took, and at least these."""
QUANTITY_SHARE = 0.5
"""Of a live run's time."""


@dataclass(frozen=True)
class BlockBid:
    curves: pd.DataFrame
    blocks: pd.DataFrame
    """Empty where there is nothing to choose from."""
    plan: Plan
    figures: dict[str, float | str]
    """The solver's, for the quantity that the blocks depart from, and what the choice is expected to save over it."""
    notes: tuple[str, ...]
    swing_kw: float
    """The most by which two blocks differ in a step, before they are rounded to lots."""


def block_bid(situation: Situation) -> BlockBid:
    """One quantity is bid on all scenarios of load, at the mean prices. It holds the margin for their errors.

    Each block adds to it what the stores would do otherwise, were the prices those of one kind of day.
    """
    terms, options, day, began = situation.terms, situation.options, len(situation.terms.starts), time.monotonic()
    scenarios = situation.outlook.scenarios(options.scenarios, options.scenario_count, options.models)
    paths = _price_paths(situation, scenarios)
    count, expected = len(scenarios.probability), paths.mean(0)
    problem = formulate(situation, replace(scenarios, price_eur_per_mwh=np.tile(expected, (count, 1))))
    del scenarios

    # The curves hold the roofs back. So the quantity is found at prices at which they all run.
    market = problem.market
    lift = terms.by_product(np.maximum(highest_threshold(problem) + 1e-3 - market.price[0], 0))
    lift[day:] = 0
    lifted = replace(market, price=market.price + lift, short=market.short + lift, long=market.long + lift)
    seconds = situation.seconds and QUANTITY_SHARE * situation.seconds
    solution = solve(replace(problem, market=lifted), options.solver, replace(situation.stop, seconds=seconds))
    quantity, plan = solution.schedule.bid_kwh[0, :day], mean_plan(situation, problem, solution.schedule)
    curtailment, typical = curtailable(problem, solution.schedule), mean_day(problem)
    figures, note, rounds = solution.figures, solution.note, max(solution.rounds, LEAST_ROUNDS)
    del problem, solution

    deadline = began + (situation.seconds or np.inf)
    stop = replace(situation.stop, rounds=min(rounds, options.rounds), seconds=seconds and seconds / 2)
    responding = partial(respond, typical, at_once=count, solver=options.solver, stop=stop)
    centre = expected[:day] + 1000 * lift[:day]
    chosen, central = best_set(
        paths[:, :day], centre, options.block_orders, responding, lambda: time.monotonic() < deadline
    )
    position = terms.by_product(quantity + chosen.flow_kwh - central.flow_kwh)
    position = np.clip(position, market.least_kwh[:day], market.most_kwh[:day])
    offered = _likeliest_first(_in_lots(situation, position, chosen.cost_eur, expected[:day]), paths[:, :day])
    gain = central.costs_eur(expected[:day])[0] - chosen.costs_eur(paths[:, :day]).min(1).mean()
    least = offered.flow_kwh.min(0)
    return BlockBid(
        stepped_curves(situation, least, *curtailment),
        exclusive_group(terms, offered.flow_kwh - least, offered.cost_eur),
        plan,
        figures | {"block_gain_eur": float(gain)},
        (note,) if note else (),
        float(np.ptp(position, axis=0).max() / terms.step_hours),
    )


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
