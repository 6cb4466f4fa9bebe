"""A live day's position: what the desk has confirmed of each auction, and else its bid at the published prices."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from flows.books.ledger import INTRADAY_BIDS, Ledger
from optimization.arrays import Floats
from optimization.market.orders import BLOCKS, cleared_position_kwh
from optimization.market.terms import Auction, Terms
from optimization.market.trades import Traded, cleared_intraday
from storage.calendar import DAY_AHEAD, INTRADAY_AUCTIONS
from storage.known import Known

REVISIONS = "intraday_bid_revisions"
DIFFERS = "The desk's confirmations differ from the cleared bid"
SAME_KWH, SAME_EUR = 1e-3, 0.005


def traded_so_far(ledger: Ledger, day: date, terms: Terms, known: Known, prices: Floats) -> tuple[Traded, ...]:
    """The day-ahead auction, and each later one with a result in this view of the day. A shadow has no desk."""
    position = cleared_position_kwh(terms, ledger.read("bids", day), ledger.read(BLOCKS, day), prices)
    traded = {DAY_AHEAD: Traded.at(DAY_AHEAD, position, prices)}
    if not isinstance(terms.trade, Auction):
        return (traded[DAY_AHEAD],)
    for auction, bid in intraday_bids(ledger, day).items():
        if known.intraday[auction].notna().any():
            traded[auction] = cleared_intraday(terms, auction, bid, known.intraday[auction].to_numpy(float))
    for name, rows in known.trades.groupby("auction") if not ledger.is_shadow(day) else ():
        fee = terms.trade.intraday_cost_eur_per_mwh * (name != DAY_AHEAD)
        confirmed = _confirmed(str(name), rows.set_index("start").reindex(terms.starts), fee)
        traded[str(name)] = replace(confirmed, difference=_difference(confirmed, traded.get(str(name))))
    return tuple(traded[name] for name in (DAY_AHEAD, *INTRADAY_AUCTIONS) if name in traded)


def intraday_bids(ledger: Ledger, day: date) -> dict[str, pd.DataFrame]:
    """By auction."""
    rows = ledger.read(INTRADAY_BIDS, day)
    return {str(name): bid for name, bid in rows.groupby("auction")} if len(rows) else {}


def _difference(confirmed: Traded, cleared: Traded | None) -> str:
    kwh = np.abs(confirmed.volume_kwh - (cleared.volume_kwh if cleared else 0))
    eur = confirmed.cost_eur.sum() - (cleared.cost_eur.sum() if cleared else 0)
    if kwh.max() < SAME_KWH and abs(eur) < SAME_EUR:
        return ""
    steps = f"{(kwh >= SAME_KWH).sum()} of {len(kwh)} steps"
    return f"{DIFFERS} ({confirmed.auction}): by {kwh.sum():,.3f} kWh in {steps}, and by {eur:+z,.2f} EUR."


def _confirmed(auction: str, rows: pd.DataFrame, fee_eur_per_mwh: float) -> Traded:
    """A step with no confirmation traded nothing. Products of one step may cancel in volume, but not in cost."""
    volume, cost = (rows[name].fillna(0).to_numpy(float) for name in ("volume_kwh", "cost_eur"))
    traded = Traded.at(auction, volume, rows.price_eur_per_mwh.to_numpy(float))
    return replace(traded, cost_eur=cost + np.abs(volume) * fee_eur_per_mwh / 1000, confirmed=True)
