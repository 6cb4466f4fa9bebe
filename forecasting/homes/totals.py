"""From the meters of homes that come, go and fail to the total of one day's portfolio, and back to each home."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from forecasting.arrays import Floats, Ints, Mask, ratio
from forecasting.homes.blocks import ByHome, in_blocks, slices
from forecasting.site import Site

MIN_REPORTING_SHARE = 0.15
"""A step in which less of the portfolio reported is a gap."""


@dataclass(frozen=True)
class Total:
    kwh: pd.Series
    """What the delivery day's homes would have read together in each past step."""
    share: Floats
    """[home, slot of the local day], summing to one over the homes."""
    unread: int
    """The homes with no readings, which are taken to be like the others."""


def portfolio_total(site: Site, readings: ByHome, size: pd.Series) -> Total:
    """Scale the homes that reported in each step up to the portfolio, each home by its usual part in it.

    `size` names the portfolio's homes. One with no readings weighs in proportion to its size, or as the mean home.
    """
    sums = _Sums.of(readings, readings.columns[size.index.get_indexer(readings.columns) >= 0])
    if not sums.ever.any():  # Homes that have left count only while nothing is known of the others.
        sums = _Sums.of(readings, readings.columns)
    by_step, ever, homes = sums.by_step, sums.ever, sums.homes
    weight = np.ones(len(homes))
    for _ in range(8):
        profile = ratio(by_step, sums.reporting(weight), otherwise=0.0)
        seen = sums.seen(profile)
        weight = np.maximum(ratio(sums.by_home, seen, otherwise=0.0), 0)
    # A few readings at night say little of a home's size.
    read = ever & (seen >= 0.02 * seen.max(initial=0))
    weights = pd.Series(weight[read], index=homes[read]).reindex(size.index)
    sized = weights.notna() & (size > 0)
    guess = size * weights[sized].sum() / size[sized].sum() if sized.any() else size.where(size == 0)
    filled = weights.fillna(guess).fillna(weight[read].mean() if read.any() else 0.0).to_numpy()

    reporting = sums.reporting(weight)
    total = ratio(by_step, reporting, otherwise=0.0) * filled.sum()
    enough = (sums.reporting(np.ones(len(homes))) > 0) & (reporting >= MIN_REPORTING_SHARE * reporting.max(initial=0))

    parts = filled[:, None].repeat(24 * site.steps_per_hour, 1)
    for some, own in _parts_by_slot(site, readings, homes[read], profile):
        rows = size.index.get_indexer(some)
        rows, own = rows[rows >= 0], own[rows >= 0]
        parts[rows] = np.where(np.isfinite(own), np.maximum(own, 0), parts[rows])
    parts[:, parts.sum(axis=0) <= 0] = filled[:, None]
    return Total(
        kwh=pd.Series(np.where(enough, total, np.nan), index=readings.index),
        share=ratio(parts, parts.sum(axis=0), otherwise=1 / len(size)),
        unread=int((weights.isna() & (size != 0)).sum()),
    )


@dataclass(frozen=True)
class _Sums:
    """What one pass over the readings leaves. Masks are by home."""

    homes: pd.Index
    by_step: Floats
    by_home: Floats
    whole: Mask
    ever: Mask
    bits: np.ndarray
    """[home with gaps, eight steps]: which readings it has."""

    @classmethod
    def of(cls, readings: ByHome, homes: pd.Index) -> "_Sums":
        by_step, parts = np.zeros(len(readings.index)), []
        for some in in_blocks(homes):
            values = readings[some].to_numpy().T
            known = np.isfinite(values)
            values, whole, ever = np.where(known, values, 0), known.all(axis=1), known.any(axis=1)
            by_step += values.sum(axis=0, dtype=float)
            parts.append((values.sum(axis=1, dtype=float), whole, ever, np.packbits(known[ever & ~whole], axis=1)))
        return cls(homes, by_step, *map(np.concatenate, zip(*parts, strict=True)))

    def reporting(self, weight: Floats) -> Floats:
        """[step]: the weight of the homes that have a reading."""
        return np.asarray(weight[self.whole].sum() + sum(weight[rows] @ known for rows, known in self._gappy()))

    def seen(self, profile: Floats) -> Floats:
        """[home]: the sum of a profile over the steps that it has a reading of."""
        seen = self.whole * profile.sum()
        for rows, known in self._gappy():
            seen[rows] = known @ profile
        return seen

    def _gappy(self) -> Iterator[tuple[Ints, np.ndarray]]:
        rows = np.flatnonzero(self.ever & ~self.whole)
        return ((rows[some], np.unpackbits(self.bits[some], 1, len(self.by_step))) for some in slices(len(rows)))


def _parts_by_slot(site: Site, readings: ByHome, homes: pd.Index, profile: Floats) -> Iterator[tuple[pd.Index, Floats]]:
    """Some homes, and [home, slot] their readings over the profile's, within an hour of that time of day."""
    clock = site.clock(pd.DatetimeIndex(readings.index))
    shifts = range(-site.steps_per_hour, site.steps_per_hour + 1)
    near = np.sum([np.roll(np.eye(clock.slots), shift, axis=0) for shift in shifts], axis=0)
    by_slot = sparse.csc_array(
        (np.ones(len(profile)), clock.slot, np.arange(len(profile) + 1)), (clock.slots, len(profile))
    )
    for some in in_blocks(homes):
        values = readings[some].to_numpy()
        known = np.isfinite(values)
        usual = profile[:, None] if known.all() else known * profile[:, None]
        own, everyone = np.broadcast_arrays(near @ (by_slot @ np.where(known, values, 0)), near @ (by_slot @ usual))
        yield some, ratio(own, everyone).T


def mean_of_reporting(site: Site, total: pd.Series, reporting: pd.Series) -> pd.Series:
    """The mean home's reading, with a gap wherever over a fifth of that day's meters are silent."""
    usual = reporting.groupby(site.clock(pd.DatetimeIndex(total.index)).day).transform("max")
    return (total / reporting).where((reporting > 0) & (reporting >= 0.8 * usual))
