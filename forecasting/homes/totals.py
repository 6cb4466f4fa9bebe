"""From the meters of homes that come, go and fail to the total of one day's portfolio, and back to each home."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, ratio
from forecasting.site import Site

MIN_REPORTING_SHARE = 0.15
"""A step in which less of the portfolio reported is a gap."""
STEPS_AT_ONCE = 128
"""No copy is made of all the readings, which may fill much of the memory."""


@dataclass(frozen=True)
class Total:
    kwh: pd.Series
    """What the delivery day's homes would have read together in each past step."""
    share: Floats
    """[home, slot of the local day], summing to one over the homes."""
    unread: int
    """The homes with no readings, which are taken to be like the others."""


def portfolio_total(site: Site, readings: pd.DataFrame, size: pd.Series) -> Total:
    """Scale the homes that reported in each step up to the portfolio, each home by its usual part in it.

    `size` names the portfolio's homes. One with no readings weighs in proportion to its size, or as the mean home.
    """
    ours = size.index.get_indexer(readings.columns) >= 0
    values = readings.to_numpy()  # in single precision if there are very many
    known = np.isfinite(values)
    if known.any(axis=0)[ours].any():
        known &= ours  # homes that have left count only while nothing is known of the others
    blocks = [slice(first, first + STEPS_AT_ONCE) for first in range(0, len(values), STEPS_AT_ONCE)]
    by_step, by_home = (values.sum(axis, dtype=float, where=known) for axis in (1, 0))
    whole, ever = known.all(axis=0), known.any(axis=0)
    gappy = ever & ~whole
    patchy = known[:, gappy]

    def reporting_with(weight: Floats) -> Floats:
        return weight[whole].sum() + np.concatenate([patchy[steps] @ weight[gappy] for steps in blocks])

    weight = np.ones(values.shape[1])
    for _ in range(8):
        profile = ratio(by_step, reporting_with(weight), otherwise=0.0)
        seen = whole * profile.sum()
        seen[gappy] = sum(profile[steps] @ patchy[steps] for steps in blocks)
        weight = np.maximum(ratio(by_home, seen, otherwise=0.0), 0)
    # A few readings at night say little of a home's size.
    read = ever & (seen >= 0.02 * seen.max(initial=0))
    weights = pd.Series(weight[read], index=readings.columns[read]).reindex(size.index)
    sized = weights.notna() & (size > 0)
    guess = size * weights[sized].sum() / size[sized].sum() if sized.any() else size.where(size == 0)
    filled = weights.fillna(guess).fillna(weight[read].mean() if read.any() else 0.0).to_numpy()

    reporting = reporting_with(weight)
    total = ratio(by_step, reporting, otherwise=0.0) * filled.sum()
    enough = known.any(axis=1) & (reporting >= MIN_REPORTING_SHARE * reporting.max(initial=0))

    clock = site.clock(pd.DatetimeIndex(readings.index))
    own, all_homes = np.zeros((2, clock.slots, values.shape[1]))
    for step, slot in enumerate(clock.slot):
        np.add(own[slot], values[step], out=own[slot], where=known[step])
        np.add(all_homes[slot], profile[step], out=all_homes[slot], where=known[step])
    near = range(-site.steps_per_hour, site.steps_per_hour + 1)
    own, all_homes = (sum((np.roll(each, shift, axis=0) for shift in near), 0 * each) for each in (own, all_homes))
    parts = ratio(own, all_homes).T
    parts = pd.DataFrame(parts[read], index=readings.columns[read]).reindex(size.index).to_numpy()
    parts = np.where(np.isfinite(parts), np.maximum(parts, 0), filled[:, None])
    parts = np.where(parts.sum(axis=0) > 0, parts, filled[:, None])
    return Total(
        kwh=pd.Series(np.where(enough, total, np.nan), index=readings.index),
        share=ratio(parts, parts.sum(axis=0), otherwise=1 / len(size)),
        unread=int((weights.isna() & (size != 0)).sum()),
    )


def mean_of_reporting(site: Site, total: pd.Series, reporting: pd.Series) -> pd.Series:
    """The mean home's reading, with a gap wherever over a fifth of that day's meters are silent."""
    usual = reporting.groupby(site.clock(pd.DatetimeIndex(total.index)).day).transform("max")
    return (total / reporting).where((reporting > 0) & (reporting >= 0.8 * usual))
