"""`stochastic`, the two-stage bid on scenarios, and its special cases `deterministic` and `paper`."""

import time
from dataclasses import replace

import numpy as np

from optimization.market.orders import BLOCKS
from optimization.strategies import after_auction
from optimization.strategies.blocks import block_bid
from optimization.strategies.curves import bid_curves
from optimization.strategies.interface import Decision, Situation, Strategy, always


def bid(situation: Situation) -> Decision:
    """Bid curves, and with `block_orders` an exclusive group too, unless its blocks would hardly differ.

    Blocks are offered only in the day-ahead auction, for the whole day, and while no position is held.
    """
    gate = situation.gate
    trades_whole_position = gate.is_day_ahead and gate.steps == slice(None) and not np.any(gate.position_kwh)
    if not (situation.terms.trade.takes_bids and trades_whole_position):
        return bid_curves(situation)

    situation = replace(situation, terms=gate.applied_to(situation.terms))
    lot_kw = 1000 * (situation.terms.auction.volume_tick_mw or 0)
    notes = []
    if situation.options.block_orders > 1:
        began = time.monotonic()
        offer = block_bid(situation)
        if len(offer.blocks) and offer.swing_kw >= lot_kw:
            return Decision(offer.curves, offer.plan, offer.figures, offer.notes, {BLOCKS: offer.blocks})
        if lot_kw:
            notes.append(
                f"The portfolio is too small for blocks: they would differ by less than one lot of {lot_kw:g} kW."
            )
        else:
            notes.append("No blocks are offered: one schedule is the best at all likely prices.")
        if situation.seconds:  # The curves get what is left of the time limit.
            situation = replace(situation, seconds=max(situation.seconds + began - time.monotonic(), 1))

    decision = bid_curves(situation)
    if lot_kw and not decision.bid.volume_kwh.any():
        notes.append(
            f"The portfolio is too small for one lot of {lot_kw:g} kW, so every volume is zero and all its energy is "
            "imbalance. Trade through a balance group, and remove volume_tick_mw from [market]."
        )
    return replace(decision, notes=(*decision.notes, *notes))


def _network_bid(situation: Situation) -> Decision:
    """Bid for the median forecast with the model of `hull`, which includes the network's limits and assets."""
    # Imported here because it imports cvxpy, which is slow.
    from optimization.strategies.studies.hull.strategy import bid_without_uncertainty

    decision, _, _ = bid_without_uncertainty(situation, "median")
    return decision


_PRICE_INDEPENDENT = {"curve_steps": 0, "models": None, "block_orders": 0, "intraday_auctions": ()}
"""The options for a plain day-ahead bid, with one volume for each product whatever the price."""

STOCHASTIC = Strategy(
    bid, after_auction.policy, after_auction.replan, in_shards=True, plans_again=always, sells_reserves=True
)
DETERMINISTIC = replace(
    STOCHASTIC,
    defaults={"scenarios": "median", **_PRICE_INDEPENDENT},
    network_bid=_network_bid,
    # The plan after the auction ignores the network, so the batteries keep to the bid's plan, which respects it.
    network_options={"correction": False},
)
PAPER = replace(
    STOCHASTIC, defaults={"scenarios": "grid", "report_vss": True, **_PRICE_INDEPENDENT}, sells_reserves=False
)
"""The bid of Correa-Florez et al. (2018), on their nine scenarios. It reports the value of the stochastic solution."""
