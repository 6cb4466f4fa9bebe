"""The imbalance premiums that plans assume, learned from past imbalance prices."""

import numpy as np
import pandas as pd

from optimization.arrays import Floats
from optimization.market.procurement import Auction

MIN_PREMIUM_EUR_PER_MWH = 5.0
"""With no premium at all, a plan would be indifferent to imbalance."""
KERNEL_WIDTH_HOURS = 1.5
"""The standard deviation of the Gaussian kernel that smooths the spread over the time of day."""
STANDARD_ERRORS = 2.0
"""A mean within this many standard errors of zero is taken to be chance."""


def learned_premiums(
    auction: Auction,
    past: pd.DataFrame,
    starts: pd.DatetimeIndex,
    margin_eur_per_mwh: float,
    short_margin_eur_per_mwh: float = 0.0,
) -> tuple[Floats, Floats]:
    """Estimate the premium for being short and the discount for being long at each of `starts`, in EUR/MWh.

    `past` has the columns `price`, `short` and `long` in EUR/MWh, with NaN where none was published. Its index and
    `starts` are in local time.

    `margin_eur_per_mwh` is added to both results, and `short_margin_eur_per_mwh` to the premium as well. Each is
    multiplied by the share of the past steps that have published prices, since an estimated price never spikes.

    The spread between the two imbalance prices follows the time of day steadily, so it is smoothed over that. Their
    midpoint swings widely around the day-ahead price, so its mean counts only as far as it is significant.
    """
    past = past[past.price.notna()]
    if past.short.isna().all():
        premium = np.full(len(starts), auction.short_premium_eur_per_mwh)
        discount = np.full(len(starts), auction.long_discount_eur_per_mwh)
        return premium, discount

    times = pd.DatetimeIndex(past.index)
    price, short, long = past[["price", "short", "long"]].to_numpy(float).T
    short, long = auction.imbalance_prices(price, short, long)

    hours_apart = np.abs(_hour_of_day(starts)[:, None] - _hour_of_day(times))
    weight = np.exp(-0.5 * (np.minimum(hours_apart, 24 - hours_apart) / KERNEL_WIDTH_HOURS) ** 2)
    published_share = past.short.notna().mean()
    half_spread = weight @ (short - long) / 2 / weight.sum(1) + margin_eur_per_mwh * published_share

    daily_bias = pd.Series((short + long) / 2 - price).groupby(times.date).mean()
    bias = _significant_mean(daily_bias)
    short_margin = short_margin_eur_per_mwh * published_share
    premium = np.maximum(half_spread + short_margin + bias, MIN_PREMIUM_EUR_PER_MWH)
    discount = np.maximum(half_spread - bias, MIN_PREMIUM_EUR_PER_MWH)
    return premium, discount


def _hour_of_day(times: pd.DatetimeIndex) -> Floats:
    return (times.hour + times.minute / 60).to_numpy(float)


def _significant_mean(daily: pd.Series) -> float:
    """Return the mean, shrunk toward zero by `STANDARD_ERRORS` standard errors."""
    noise = STANDARD_ERRORS * daily.sem() if len(daily) > 1 else np.inf
    return float(daily.mean() - np.clip(daily.mean(), -noise, noise))
