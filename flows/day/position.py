"""Works out a day's trades: what the desk has confirmed of each auction, or else its bid at the published prices."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from flows.day.trading_day import TradingDay
from optimization.arrays import Floats
from optimization.market.orders import cleared_position_kwh
from optimization.market.trades import Traded, cleared_intraday
from storage.known import Known
from storage.markets import DAY_AHEAD

# A confirmation that is this close to the cleared bid counts as equal to it.
SAME_KWH = 1e-3
SAME_EUR = 0.005


def clear_day_ahead(trading_day: TradingDay, price_eur_per_mwh: Floats, rejected_block_share: float = 0.0) -> Traded:
    """Clear the day-ahead curves and blocks at the published prices. With no bid, nothing is bought."""
    curves = trading_day.curves.get(DAY_AHEAD)
    if curves is None or curves.empty:
        return Traded.at(DAY_AHEAD, np.zeros(len(price_eur_per_mwh)), price_eur_per_mwh)
    volume_kwh = cleared_position_kwh(
        trading_day.terms, curves, trading_day.blocks, price_eur_per_mwh, rejected_block_share
    )
    return Traded.at(DAY_AHEAD, volume_kwh, price_eur_per_mwh)


def clear_secondary(trading_day: TradingDay, auction: str, known: Known) -> Traded:
    """Clear the bid in another auction at its published prices. A step with no price trades nothing."""
    prices = known.intraday[auction].to_numpy(float)
    return cleared_intraday(trading_day.terms, auction, trading_day.curves[auction], prices)


def in_gate_order(trading_day: TradingDay, trades: Iterable[Traded]) -> tuple[Traded, ...]:
    names = trading_day.markets.names
    return tuple(sorted(trades, key=lambda trade: names.index(trade.auction)))


def known_trades(
    trading_day: TradingDay, known: Known, price_eur_per_mwh: Floats | None, *, is_shadow: bool
) -> tuple[Traded, ...]:
    """Return a live day's trades in each auction that has a result in `known`.

    `price_eur_per_mwh` holds the day-ahead prices, or None before that auction. The desk's confirmations replace
    the cleared bids, except for a shadow strategy, whose bids never reach the desk.
    """
    trades: dict[str, Traded] = {}
    if price_eur_per_mwh is not None:
        trades[DAY_AHEAD] = clear_day_ahead(trading_day, price_eur_per_mwh)
    if not trading_day.markets.main.takes_orders:
        return tuple(trades.values())

    for auction in trading_day.curves:
        if auction != DAY_AHEAD and known.intraday[auction].notna().any():
            trades[auction] = clear_secondary(trading_day, auction, known)

    if not is_shadow:
        for name, rows in known.trades.groupby("auction"):
            auction = str(name)
            if auction not in trading_day.markets.names or (auction == DAY_AHEAD and price_eur_per_mwh is None):
                continue
            confirmed = _confirmed_trade(trading_day, auction, rows)
            trades[auction] = replace(confirmed, difference=_describe_difference(confirmed, trades.get(auction)))
    return in_gate_order(trading_day, trades.values())


def _confirmed_trade(trading_day: TradingDay, auction: str, rows: pd.DataFrame) -> Traded:
    """Turn the desk's confirmations into a trade. A step with no confirmation traded nothing."""
    by_step = rows.set_index("start").reindex(trading_day.terms.starts)
    volume_kwh = by_step.volume_kwh.fillna(0).to_numpy(float)
    fees_eur = np.abs(volume_kwh) * trading_day.markets[auction].fee_eur_per_mwh / 1000
    # The cost is not volume times price: the products of one step may cancel in volume, but not in cost.
    cost_eur = by_step.cost_eur.fillna(0).to_numpy(float) + fees_eur
    trade = Traded.at(auction, volume_kwh, by_step.price_eur_per_mwh.to_numpy(float))
    return replace(trade, cost_eur=cost_eur, confirmed=True)


def _describe_difference(confirmed: Traded, cleared: Traded | None) -> str:
    """Say how a confirmation departs from the cleared bid. Return "" if it does not."""
    difference_kwh = np.abs(confirmed.volume_kwh - (cleared.volume_kwh if cleared else 0))
    difference_eur = confirmed.cost_eur.sum() - (cleared.cost_eur.sum() if cleared else 0)
    if difference_kwh.max() < SAME_KWH and abs(difference_eur) < SAME_EUR:
        return ""
    steps = f"{(difference_kwh >= SAME_KWH).sum()} of {len(difference_kwh)} steps"
    return (
        f"The desk's confirmations differ from the cleared bid ({confirmed.auction}): "
        f"by {difference_kwh.sum():,.3f} kWh in {steps}, and by {difference_eur:+z,.2f} EUR."
    )
