"""The imbalance premiums that plans assume, learned from past imbalance prices."""

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints
from optimization.market.procurement import MINUTES_PER_DAY, Auction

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
    price, short, long = (past[name].to_numpy(float) for name in ("price", "short", "long"))
    has_price = ~np.isnan(price)
    is_published = ~np.isnan(short[has_price])
    if not is_published.any():
        premium = np.full(len(starts), auction.short_premium_eur_per_mwh)
        discount = np.full(len(starts), auction.long_discount_eur_per_mwh)
        return premium, discount

    day, minute = _day_and_minute(pd.DatetimeIndex(past.index)[has_price])
    price = price[has_price]
    short, long = auction.imbalance_prices(price, short[has_price], long[has_price])

    # The steps of one time of day have the same weight, so they are added up first.
    times_of_day, time_of_step = np.unique(minute, return_inverse=True)
    hours_apart = np.abs(_day_and_minute(starts)[1][:, None] - times_of_day) / 60
    weight = np.exp(-0.5 * (np.minimum(hours_apart, 24 - hours_apart) / KERNEL_WIDTH_HOURS) ** 2)
    mean_spread = weight @ np.bincount(time_of_step, short - long) / (weight @ np.bincount(time_of_step))
    published_share = is_published.mean()
    half_spread = mean_spread / 2 + margin_eur_per_mwh * published_share

    _, day_of_step = np.unique(day, return_inverse=True)
    daily_bias = np.bincount(day_of_step, (short + long) / 2 - price) / np.bincount(day_of_step)
    bias = _significant_mean(daily_bias)
    short_margin = short_margin_eur_per_mwh * published_share
    premium = np.maximum(half_spread + short_margin + bias, MIN_PREMIUM_EUR_PER_MWH)
    discount = np.maximum(half_spread - bias, MIN_PREMIUM_EUR_PER_MWH)
    return premium, discount


def _day_and_minute(times: pd.DatetimeIndex) -> tuple[Ints, Ints]:
    """Return the number of each time's day, and its minute of that day, by the local clock."""
    return np.divmod(times.tz_localize(None).to_numpy().astype("datetime64[m]").astype(np.int64), MINUTES_PER_DAY)


def _significant_mean(daily: Floats) -> float:
    """Return the mean, shrunk toward zero by `STANDARD_ERRORS` standard errors."""
    noise = STANDARD_ERRORS * daily.std(ddof=1) / np.sqrt(len(daily)) if len(daily) > 1 else np.inf
    return float(daily.mean() - np.clip(daily.mean(), -noise, noise))
