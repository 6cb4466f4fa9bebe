"""`stochastic`, the two-stage bid on scenarios, with `paper` and `deterministic` as its special cases."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.blocks import BLOCKS
from optimization.market.curves import curve_bid
from optimization.market.terms import Auction
from optimization.problem import Market, Problem, Solution
from optimization.solvers.choice import solve
from optimization.strategies import after_auction
from optimization.strategies.blocks import block_bid
from optimization.strategies.formulation import formulate, mean_plan
from optimization.strategies.interface import Decision, Plan, Situation, Strategy, always
from optimization.strategies.shards.dealing import deal
from optimization.strategies.shards.joining import joined_plan
from optimization.strategies.shards.solving import Work, scenarios_for_bid, solved


def bid(situation: Situation) -> Decision:
    """With `block_orders`, curves and an exclusive group. Where no two blocks would differ, curves alone."""
    auction, notes = situation.terms.trade, list[str]()
    if not isinstance(auction, Auction):
        return _curve_bid(situation)
    lot_kw = 1000 * (auction.volume_tick_mw or 0)
    if situation.options.block_orders > 1:
        began, made = time.monotonic(), block_bid(situation)
        if len(made.blocks) and made.swing_kw >= lot_kw:
            return Decision(made.curves, made.plan, made.figures, made.notes, {BLOCKS: made.blocks})
        too_small = f"The portfolio is too small for blocks: they would differ by less than one lot of {lot_kw:g} kW."
        notes.append(too_small if lot_kw else "No blocks are offered: one schedule is the best at all likely prices.")
        situation = replace(
            situation, seconds=situation.seconds and max(situation.seconds + began - time.monotonic(), 1)
        )
    plain = _curve_bid(situation)
    if lot_kw and not plain.bid.volume_kwh.any():
        notes.append(
            f"The portfolio is too small for one lot of {lot_kw:g} kW, so every volume is zero and all its energy is "
            "imbalance. Trade through a balance group, and remove volume_tick_mw from [market]."
        )
    return replace(plain, notes=(*plain.notes, *notes))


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


def _curve_bid(situation: Situation) -> Decision:
    options = situation.options
    dealt = deal(situation, options.scenarios, options.scenario_count)
    found = solved(dealt, Work(scenarios_for_bid, _kept), situation.stop)
    plans, roofs, figures = zip(*found.kept, strict=True)
    curves = curve_bid(situation.terms, situation.fleet, *curve_points(situation, found.market, found.bid_kwh, roofs))
    return Decision(curves, joined_plan(dealt, plans), found.figures | figures[0], found.notes)


def _kept(situation: Situation, problem: Problem, solution: Solution) -> tuple[Plan, Roofs, dict[str, float]]:
    figures = {}
    if situation.options.report_vss:
        figures["vss_eur"] = _cost_of_median_bid(situation, problem) - solution.cost_eur
    return mean_plan(situation, problem, solution.schedule), Roofs.of(problem, solution), figures


def decision(curves: pd.DataFrame, plan: Plan, solution: Solution) -> Decision:
    """A decision with the solver's figures."""
    return Decision(curves, plan, solution.figures, (solution.note,) if solution.note else ())


def curve_points(situation: Situation, market: Market, volume: Floats, roofs: Sequence[Roofs]) -> tuple[Floats, Floats]:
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


def _network_bid(situation: Situation) -> Decision:
    from optimization.strategies.hull.strategy import on_one_day  # It brings in cvxpy, which is slow to import.

    return on_one_day(situation, "median")[0]


_ONE_QUANTITY = {"curve_steps": 0, "models": None, "block_orders": 0, "intraday_auctions": ()}
STOCHASTIC = Strategy(bid, after_auction.policy, after_auction.replan, in_shards=True, plans_again=always)
DETERMINISTIC = replace(
    STOCHASTIC,
    defaults={"scenarios": "median", **_ONE_QUANTITY},
    network_bid=_network_bid,
    # The plan after the auction knows no network, so the batteries keep to the one that does.
    network_options={"correction": False},
)
PAPER = replace(
    STOCHASTIC,
    defaults={"scenarios": "grid", "report_vss": True, **_ONE_QUANTITY},
)
