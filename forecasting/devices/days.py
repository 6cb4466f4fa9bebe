"""Past days as samples of the delivery day: how likely each is, and which to pick for a few scenarios."""

from datetime import date

import numpy as np

from forecasting.arrays import Floats, Ints
from forecasting.site import Site, day_number, days_off, weekday

# Weights relative to a day of the same type, working day or day off, on another weekday.
SAME_WEEKDAY_WEIGHT = 2
OTHER_DAY_TYPE_WEIGHT = 0.2


def day_probabilities(site: Site, day: date, past_days: Ints) -> Floats:
    """Return the probability that `day` repeats each of the numbered past days, from their day types and weekdays."""
    today = day_number(day)
    first = int(past_days.min())
    is_off = days_off(site, first, today - first + 1)
    same_type = is_off[past_days - first] == is_off[-1]
    same_weekday = weekday(past_days) == weekday(np.array(today))
    weight = np.where(same_type, np.where(same_weekday, SAME_WEEKDAY_WEIGHT, 1), OTHER_DAY_TYPE_WEIGHT)
    return weight / weight.sum()


def stratified_days(totals: Floats, probability: Floats, count: int) -> Ints:
    """Pick `count` equally likely days by stratified sampling, and return their positions by rising total.

    The distribution of the totals is cut into equally likely strata. From the highest down, each gives the day closest
    to its mean plus the error carried over from the strata above, so that the picks keep the overall mean.
    """
    order = np.argsort(totals, kind="stable")
    upper = np.cumsum(probability[order])
    lower = upper - probability[order]
    edges = np.arange(count + 1) / count
    # [stratum, day in order]: the part of the day's probability that lies in the stratum.
    overlap = np.maximum(np.minimum(upper, edges[1:, None]) - np.maximum(lower, edges[:-1, None]), 0)
    chosen = np.zeros(count, dtype=int)
    target = 0.0
    for stratum in reversed(range(count)):
        target += count * overlap[stratum] @ totals[order]
        candidates = order[overlap[stratum] > 1e-12]
        chosen[stratum] = candidates[np.abs(totals[candidates] - target).argmin()]
        target -= totals[chosen[stratum]]
    return chosen
