"""The offers at a reserve gate: how much capacity to sell in each block, and at which prices.

The day's problem is solved with the products that are still open as further markets, so that their pay is weighed
against everything else that the batteries could do. A market that pays as cleared gets a rising curve at the
portfolio's own cost of holding. One that pays as bid gets one offer for each block, at a price that is likely to win.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.scenarios.types import Scenarios
from optimization.arrays import Floats, Ints
from optimization.market.reserves import OFFER_COLUMNS, ReserveRules, no_offers
from optimization.problem import Problem, Reserves, Solution
from optimization.strategies.formulation import formulate
from optimization.strategies.interface import Situation
from optimization.strategies.reserves import OnOffer
from optimization.strategies.shards.partition import partition_day
from optimization.strategies.shards.solving import Shard, ShardSteps, solve_day

SCENARIOS = 9
"""An offer is solved on no more scenarios than this. Only sums over the fleet are decided, and those need few."""
PRICE_CLASSES = 3
OFFERS_PER_CLASS = 3
"""Between two solved points of a curve, the cost of holding is interpolated in so many offers."""
MIN_CHANCE_TO_WIN = 0.7
"""An offer that is paid as bid does not go for a rare spike, which a few past days cannot promise."""
PRICE_TICK_EUR_PER_MW_H = 0.01
SMALLEST_OFFER_KW = 0.001


@dataclass(frozen=True)
class CapacityForecast:
    """What a product may pay in each block of the day."""

    price_eur_per_mw_h: Floats
    """[block, sample]: equally likely values of the highest accepted price, in rising order."""
    pays_as_bid: bool


@dataclass(frozen=True)
class ReserveGate:
    """The auction that offers are for."""

    products: tuple[str, ...]
    """Those that are offered now."""
    blocks: list[tuple[pd.Timestamp, pd.Timestamp]]
    forecasts: Mapping[str, CapacityForecast]
    """Of these products, and of those whose gates are still to come. A product without one is not sold."""


@dataclass(frozen=True)
class ReserveDecision:
    """A strategy's answer at a reserve gate."""

    offers: pd.DataFrame
    """With the `OFFER_COLUMNS`. The volumes of a block's offers add up."""
    figures: Mapping[str, float | str] = field(default_factory=dict)
    """The solver's, as in `Decision`."""
    notes: tuple[str, ...] = ()


class _ShardCosts(NamedTuple):
    """What the prices of a curve need of one shard's solution. The arrays are sums, so that they add up over shards."""

    products: tuple[str, ...]
    most_kw: Floats
    """[product, 1, step]"""
    first_eur: Floats
    """[product, 1, step]: the most, times the cost of the first kW that is held."""
    last_eur: Floats
    """[product, scenario, step]: the most, times the cost of the last kW."""


def offer_reserves(situation: Situation, gate: ReserveGate) -> ReserveDecision:
    """Return the offers for the gate's products."""
    terms = situation.terms
    assert terms.reserves is not None
    offered = [product for product in gate.products if product in gate.forecasts]
    unpriced = [product for product in gate.products if product not in offered]
    notes = [f"There are no earlier prices of {product}, so none is offered." for product in unpriced]
    if not offered:
        return ReserveDecision(no_offers(), notes=tuple(notes))

    options = situation.options
    count = min(options.scenario_count or SCENARIOS, SCENARIOS)
    block = np.searchsorted(pd.DatetimeIndex([start for start, _ in gate.blocks]), terms.starts, "right") - 1
    steps = ShardSteps(draw=partial(_scenarios, count), keep=_shard_costs, pose=partial(_problem, gate, block))
    solved = solve_day(partition_day(situation, options.scenarios, count), steps, situation.stop)
    costs = [part for part in solved.kept if part is not None]
    if solved.reserve_bid_kw is None or not any(part.most_kw.any() for part in costs):
        note = "No reserves are offered: there is no battery, or each is barred from them or has a ban on the grid."
        return ReserveDecision(no_offers(), solved.figures, (*notes, note))

    products = costs[0].products
    volume_kw = -solved.reserve_bid_kw.reshape(len(solved.reserve_bid_kw), len(products), -1)
    most_kw = np.maximum(sum(part.most_kw for part in costs), 1e-9)
    per_mw_h = 1000 / terms.step_hours / (1 - terms.reserves.rules.provider_share)
    first_cost = sum(part.first_eur for part in costs) / most_kw * per_mw_h
    last_cost = sum(part.last_eur for part in costs) / most_kw * per_mw_h

    rows: list[tuple[object, ...]] = []
    for product in offered:
        row = products.index(product)
        forecast = gate.forecasts[product]
        earlier_rows = len(rows)
        for number, (start, end) in enumerate(gate.blocks):
            in_block = np.flatnonzero(block == number)
            volumes = volume_kw[:, row, in_block[0]]
            if forecast.pays_as_bid:
                curve = volumes[:1], _bid_prices(forecast.price_eur_per_mw_h)[0][[number]]
            else:
                curve = _supply_curve(volumes, first_cost[row, 0, in_block].mean(), last_cost[row][:, in_block].mean(1))
            rows += [(start, end, product, *offer) for offer in _in_lots(*curve, terms.reserves.rules)]
        largest_kw = volume_kw[:, row].max()
        if len(rows) == earlier_rows and largest_kw > SMALLEST_OFFER_KW:
            notes.append(_too_small_note(product, largest_kw, terms.reserves.rules))
    offers = pd.DataFrame(rows, columns=list(OFFER_COLUMNS)) if rows else no_offers()
    return ReserveDecision(offers, solved.figures, (*notes, *solved.notes))


# The problem


def _scenarios(count: int, situation: Situation) -> Scenarios:
    return situation.outlook.scenarios(situation.options.scenarios, count, situation.options.models)


def _problem(gate: ReserveGate, block: Ints, shard: Shard, scenarios: Scenarios) -> Problem:
    count = len(scenarios.probability)
    on_offer = {}
    for product, forecast in gate.forecasts.items():
        if forecast.pays_as_bid:
            # The volume is planned as if it always won, so that any combination of awards can be held.
            price, chance = _bid_prices(forecast.price_eur_per_mw_h)
            expected = price if product in gate.products else price * chance
            on_offer[product] = OnOffer(np.tile(expected[block], (count, 1)), np.zeros(count, int), block)
        else:
            # The scenarios come in no order, so the n-th takes the n-th quantile of the price in every block.
            quantiles = np.quantile(forecast.price_eur_per_mw_h, (np.arange(count) + 0.5) / count, axis=1)
            on_offer[product] = OnOffer(quantiles[:, block], _price_classes(count), block)
    return formulate(shard.situation, scenarios, on_offer=on_offer)


def _price_classes(scenarios: int) -> Ints:
    return np.arange(scenarios) * min(PRICE_CLASSES, scenarios) // scenarios


def _shard_costs(situation: Situation, problem: Problem, solution: Solution) -> _ShardCosts | None:
    reserves: Reserves | None = problem.reserves
    if reserves is None or solution.reserve_price is None:
        return None
    most_kw = reserves.most_kw.sum(1)[:, None]
    first_eur = (reserves.most_kw * reserves.cost_eur_per_kw).sum(1)[:, None]
    return _ShardCosts(reserves.products, most_kw, first_eur, most_kw * reserves.by_product(solution.reserve_price))


# From volumes to offers


def _bid_prices(samples: Floats) -> tuple[Floats, Floats]:
    """Return each block's price with the highest expected pay, and its chance to win, for [block, sample] prices."""
    chance = 1 - np.arange(samples.shape[1]) / samples.shape[1]
    best = (samples * chance * (chance >= MIN_CHANCE_TO_WIN)).argmax(1)
    return samples[np.arange(len(samples)), best], chance[best]


def _supply_curve(volume_kw: Floats, first_cost: float, last_cost: Floats) -> tuple[Floats, Floats]:
    """Return rising total volumes, and the price from which each pays, given each [scenario]'s volume and its cost.

    The solved points are each price class's volume at the cost of its last kW. The curve begins at the cost of the
    first kW, and is straight between points.
    """
    price_class = _price_classes(len(volume_kw))
    size = np.bincount(price_class)
    volumes = np.maximum.accumulate(np.r_[0, np.bincount(price_class, volume_kw) / size])
    costs = np.r_[first_cost, np.bincount(price_class, last_cost) / size]
    costs = np.maximum.accumulate(np.minimum(costs, costs[1:].max()))
    points = np.arange(len(volumes))
    ends = np.arange(1, len(size) * OFFERS_PER_CLASS + 1) / OFFERS_PER_CLASS
    return np.interp(ends, points, volumes), np.interp(ends - 0.5 / OFFERS_PER_CLASS, points, costs)


def _in_lots(total_kw: Floats, price_eur_per_mw_h: Floats, rules: ReserveRules) -> list[tuple[float, float]]:
    """Return the volume and the price of each offer of a curve, rounded down to whole lots and price ticks."""
    lot_kw = rules.lot_kw or SMALLEST_OFFER_KW
    lots = np.diff(np.floor(np.maximum(total_kw, 0) / lot_kw + 1e-9), prepend=0)
    ticks = np.floor(np.maximum(price_eur_per_mw_h, 0) / PRICE_TICK_EUR_PER_MW_H + 1e-6)
    prices, which = np.unique(ticks, return_inverse=True)
    volumes = np.bincount(which, lots) * lot_kw
    return [
        (round(volume, 6), round(price * PRICE_TICK_EUR_PER_MW_H, 2))
        for volume, price in zip(volumes.tolist(), prices.tolist(), strict=True)
        if volume > 0
    ]


def _too_small_note(product: str, largest_kw: float, rules: ReserveRules) -> str:
    return (
        f"The portfolio is too small for one lot of {rules.lot_kw:g} kW of {product}: it could offer at most "
        f"{largest_kw:.1f} kW. Sell through a provider that pools it with others, and lower lot_kw in [reserves]."
    )
