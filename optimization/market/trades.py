"""The results of a day's auctions. The day's position is the sum of their volumes, in whatever order they ran."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.orders import cleared_kwh
from optimization.market.premiums import MIN_PREMIUM_EUR_PER_MWH
from optimization.market.terms import Terms

DAY_AHEAD_AUCTION = "day-ahead"
"""The name by which settlement tells the day-ahead trade from those of all other auctions."""


@dataclass(frozen=True)
class Traded:
    """One auction's result in each step of the day."""

    auction: str
    volume_kwh: Floats
    price_eur_per_mwh: Floats
    """NaN in the steps for which the auction has no price."""
    cost_eur: Floats
    """Including the cost of trading."""
    confirmed: bool = False
    """Whether the trading desk reported it. Otherwise it is the bid, cleared at the published prices."""
    difference: str = ""
    """A message on how a confirmation differs from the cleared bid, if it does."""

    @classmethod
    def at(cls, auction: str, volume_kwh: Floats, price_eur_per_mwh: Floats, fee_eur_per_mwh: float = 0.0) -> Self:
        """Return the trade of these volumes at these prices. A step without a price trades nothing."""
        volume = np.where(np.isnan(price_eur_per_mwh), 0.0, volume_kwh)
        cost = (volume * np.nan_to_num(price_eur_per_mwh) + np.abs(volume) * fee_eur_per_mwh) / 1000
        return cls(auction, volume, price_eur_per_mwh, cost)

    @property
    def is_day_ahead(self) -> bool:
        return self.auction == DAY_AHEAD_AUCTION


def cleared_intraday(terms: Terms, auction: str, bid: pd.DataFrame, price_eur_per_mwh: Floats) -> Traded:
    """Clear a bid that has a curve for each step, at the mean price of the auction's products within that step."""
    stepwise_terms = terms.since(0)  # The same day, with each step as a product of its own.
    volume = cleared_kwh(stepwise_terms, bid, price_eur_per_mwh)
    return Traded.at(auction, volume, price_eur_per_mwh, terms.trade.intraday_cost_eur_per_mwh)


def bound_to_deliver(terms: Terms, day_ahead_eur_per_mwh: Floats, intraday: Sequence[Traded]) -> Terms:
    """Widen the planning premiums so that it never pays to undo one of these trades through imbalance.

    After selling, being short must cost more than the sale earned. After buying, being long must earn less than the
    purchase cost.
    """
    premium = terms.planning_short_eur_per_mwh
    discount = terms.planning_long_eur_per_mwh
    for traded in intraday:
        spread = traded.price_eur_per_mwh - day_ahead_eur_per_mwh
        premium = np.where(traded.volume_kwh < 0, np.fmax(premium, MIN_PREMIUM_EUR_PER_MWH + spread), premium)
        discount = np.where(traded.volume_kwh > 0, np.fmax(discount, MIN_PREMIUM_EUR_PER_MWH - spread), discount)
    return replace(terms, planning_short_eur_per_mwh=premium, planning_long_eur_per_mwh=discount)
