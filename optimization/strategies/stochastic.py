"""`stochastic`, the two-stage bid on scenarios, with `paper` and `deterministic` as its special cases."""

import time
from dataclasses import replace

import pandas as pd

from optimization.market.blocks import BLOCKS
from optimization.market.terms import Auction
from optimization.problem import Solution
from optimization.strategies import after_auction
from optimization.strategies.blocks import block_bid
from optimization.strategies.curves import bid_curves
from optimization.strategies.interface import Decision, Plan, Situation, Strategy, always


def bid(situation: Situation) -> Decision:
    """With `block_orders`, curves and an exclusive group. Where no two blocks would differ, curves alone."""
    auction, notes = situation.terms.trade, list[str]()
    if not isinstance(auction, Auction) or not situation.gate.is_day_ahead:
        return bid_curves(situation)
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
    plain = bid_curves(situation)
    if lot_kw and not plain.bid.volume_kwh.any():
        notes.append(
            f"The portfolio is too small for one lot of {lot_kw:g} kW, so every volume is zero and all its energy is "
            "imbalance. Trade through a balance group, and remove volume_tick_mw from [market]."
        )
    return replace(plain, notes=(*plain.notes, *notes))


def decision(curves: pd.DataFrame, plan: Plan, solution: Solution) -> Decision:
    """A decision with the solver's figures."""
    return Decision(curves, plan, solution.figures, (solution.note,) if solution.note else ())


def _network_bid(situation: Situation) -> Decision:
    from optimization.strategies.studies.hull.strategy import on_one_day  # It brings in cvxpy, which is slow to import.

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
