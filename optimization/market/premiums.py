"""What a plan takes imbalance to cost, learned from what settlement charged."""

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.terms import Auction, imbalance_prices

LEAST_EUR_PER_MWH = 5.0
"""With no premium at all, a plan would be indifferent to imbalance."""
WIDTH_HOURS = 1.5
STANDARD_ERRORS = 2.0


def learned_premiums(
    auction: Auction, past: pd.DataFrame, starts: pd.DatetimeIndex, margin_eur_per_mwh: float
) -> tuple[Floats, Floats]:
    """The premium when short and the discount when long, for each of `starts`.

    `past` has the columns `price`, `short` and `long` in EUR/MWh, and NaN where none was published. Its index and
    `starts` are in local time. The spread between the two imbalance prices follows the time of day steadily. Their
    middle swings widely about the auction's price, so its mean counts only as far as it cannot be chance.
    """
    past = past[past.price.notna()]
    if past.short.isna().all():
        stated = auction.short_premium_eur_per_mwh, auction.long_discount_eur_per_mwh
        return np.full(len(starts), stated[0]), np.full(len(starts), stated[1])
    times, (price, short, long) = pd.DatetimeIndex(past.index), past[["price", "short", "long"]].to_numpy(float).T
    short, long = imbalance_prices(auction, price, short, long)
    apart = np.abs(_hours(starts)[:, None] - _hours(times))
    weight = np.exp(-0.5 * (np.minimum(apart, 24 - apart) / WIDTH_HOURS) ** 2)
    spread = weight @ (short - long) / 2 / weight.sum(1) + margin_eur_per_mwh * past.short.notna().mean()
    bias = _beyond_chance(pd.Series((short + long) / 2 - price).groupby(times.date).mean())
    return np.maximum(spread + bias, LEAST_EUR_PER_MWH), np.maximum(spread - bias, LEAST_EUR_PER_MWH)


def _hours(times: pd.DatetimeIndex) -> Floats:
    return (times.hour + times.minute / 60).to_numpy(float)


def _beyond_chance(daily: pd.Series) -> float:
    chance = STANDARD_ERRORS * daily.sem() if len(daily) > 1 else np.inf
    return float(daily.mean() - np.clip(daily.mean(), -chance, chance))
