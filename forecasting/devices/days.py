"""Past days as possible paths of the coming one."""

from datetime import date

import numpy as np

from forecasting.arrays import Floats, Ints
from forecasting.features.load import days_off
from forecasting.site import Site, day_number, weekday


def likeness(site: Site, day: date, past: Ints) -> Floats:
    """Probabilities of the days numbered `past`. A working day mostly follows working days, most of all its weekday."""
    today, first = day_number(day), int(past.min())
    off = days_off(site, first, today - first + 1)
    weight = np.where(off[past - first] == off[-1], np.where(weekday(past) == weekday(np.array(today)), 2, 1), 0.2)
    return weight / weight.sum()


def stratified(totals: Floats, probability: Floats, count: int) -> Ints:
    """`count` equally likely days in rising order of their totals.

    One comes from each slice of the distribution, chosen so that the running sum of the totals stays true.
    """
    order = np.argsort(totals, kind="stable")
    upper = np.cumsum(probability[order])
    lower, edges = upper - probability[order], np.arange(count + 1) / count
    overlap = np.maximum(np.minimum(upper, edges[1:, None]) - np.maximum(lower, edges[:-1, None]), 0)
    chosen, owed = np.zeros(count, dtype=int), 0.0
    for stratum in reversed(range(count)):
        owed += count * overlap[stratum] @ totals[order]
        candidates = order[overlap[stratum] > 1e-12]
        chosen[stratum] = candidates[np.abs(totals[candidates] - owed).argmin()]
        owed -= totals[chosen[stratum]]
    return chosen
