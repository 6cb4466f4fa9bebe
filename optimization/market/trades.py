"""What the auctions of a day have traded, one after the other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.curves import cleared_kwh
from optimization.market.premiums import LEAST_EUR_PER_MWH
from optimization.market.terms import Auction, Terms


@dataclass(frozen=True)
class Traded:
    """One auction's result in each of the day's steps."""

    auction: str
    volume_kwh: Floats
    price_eur_per_mwh: Floats
    """NaN where there is none."""
    cost_eur: Floats
    """With the cost of trading."""
    confirmed: bool = False
    """The desk has reported it. Otherwise it is the bid, cleared at the published prices."""
    difference: str = ""
    """How a confirmation departs from the cleared bid, in words."""

    @classmethod
    def at(cls, auction: str, volume_kwh: Floats, price_eur_per_mwh: Floats, fee_eur_per_mwh: float = 0.0) -> Self:
        """With no price, nothing trades."""
        volume = np.where(np.isnan(price_eur_per_mwh), 0.0, volume_kwh)
        cost = (volume * np.nan_to_num(price_eur_per_mwh) + np.abs(volume) * fee_eur_per_mwh) / 1000
        return cls(auction, volume, price_eur_per_mwh, cost)


def cleared_intraday(terms: Terms, auction: str, bid: pd.DataFrame, price_eur_per_mwh: Floats) -> Traded:
    """An intraday bid at the mean price of each step's products."""
    assert isinstance(terms.trade, Auction)
    volume = cleared_kwh(terms.since(0), bid, price_eur_per_mwh)
    return Traded.at(auction, volume, price_eur_per_mwh, terms.trade.intraday_cost_eur_per_mwh)


def bound_to_deliver(terms: Terms, day_ahead_eur_per_mwh: Floats, intraday: Sequence[Traded]) -> Terms:
    """Planning premiums so wide that it never pays to undo an intraday trade through imbalance."""
    short, long = terms.planning_short_eur_per_mwh, terms.planning_long_eur_per_mwh
    for traded in intraday:
        spread = traded.price_eur_per_mwh - day_ahead_eur_per_mwh
        short = np.where(traded.volume_kwh < 0, np.fmax(short, LEAST_EUR_PER_MWH + spread), short)
        long = np.where(traded.volume_kwh > 0, np.fmax(long, LEAST_EUR_PER_MWH - spread), long)
    return replace(terms, planning_short_eur_per_mwh=short, planning_long_eur_per_mwh=long)
