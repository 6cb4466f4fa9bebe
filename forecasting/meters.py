"""The past total of the delivery day's portfolio, estimated from the meters of homes that join, leave and fail.

Each home's reading is modelled as its own weight times a profile that all homes share:

    reading[home, step] ≈ weight[home] × profile[step]

The total is the profile times the summed weight of the delivery day's homes. So a silent meter does not count as
zero, and a home that has just joined counts throughout the past.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from forecasting.arrays import Allocator, Floats, Ints, Mask, ratio
from forecasting.errors import ForecastError
from forecasting.history import History
from forecasting.names import LOAD
from forecasting.readings import HomeReadings, LazyReadings, block_slices, has_any_reading, in_blocks, read_block
from forecasting.site import Site

FIT_ITERATIONS = 8
MIN_REPORTING_SHARE = 0.15
"""A step is a gap if the weight of the homes that reported is below this share of that in the best-covered step."""
MIN_EXPOSURE_SHARE = 0.02
"""A home's fitted weight is trusted if its exposure is at least this share of the largest.

Its exposure is the profile summed over the steps in which it has a reading. A few at night do not show its size.
"""


@dataclass(frozen=True)
class PortfolioTotal:
    """One series summed over the portfolio, and each home's part in it."""

    kwh: pd.Series
    """What the delivery day's homes would have read together in each past step."""
    share: Floats
    """[home, slot], summing to one over the homes. It may be on disk."""
    homes_without_readings: int
    """How many homes are assumed to be like the others."""


def require_readings(history: History) -> None:
    """Raise `ForecastError` unless the portfolio has a home and some load has been read."""
    if history.pv_kwp.empty:
        raise ForecastError(f"No home is in the portfolio on {history.day}. Check joins_on and leaves_on in homes.csv.")
    if not has_any_reading(history.load_kwh):
        raise ForecastError(
            f"No meter readings were available before gate closure for {history.day}. "
            "Put at least one earlier day of readings in inbox/meters, ideally four weeks, or choose a later day."
        )


def meter_total(history: History, series: str) -> PortfolioTotal:
    """Return the portfolio's past load or PV. With no PV readings at all, PV is zero wherever load was read."""
    if series == LOAD:
        unknown_sizes = pd.Series(np.nan, index=history.home_ids)
        return portfolio_total(history.site, history.occupied_load_kwh, unknown_sizes, history.room)
    pv = history.pv_kwh
    if not has_any_reading(pv):
        load = history.load_kwh
        pv = LazyReadings(load.index, load.columns, lambda homes: load[homes] * 0.0)
    return portfolio_total(history.site, pv, history.pv_kwp, history.room)


def portfolio_total(
    site: Site, readings: HomeReadings, size: pd.Series, allocate: Allocator = np.empty
) -> PortfolioTotal:
    """Scale the homes that reported in each step up to the whole portfolio.

    `size` is indexed by the portfolio's homes, and is a nominal size such as kWp, or NaN. It serves to guess the weight
    of a home with no readings.
    """
    in_portfolio = size.index.get_indexer(readings.columns) >= 0
    sums = _ReadingSums.of(readings, readings.columns[in_portfolio])
    if not sums.has_readings.any():
        # Homes that have left count only while nothing is known of the others.
        sums = _ReadingSums.of(readings, readings.columns)

    weight, profile, is_fitted = _fit_weights(sums)
    fitted_weight = pd.Series(weight[is_fitted], index=sums.homes[is_fitted]).reindex(size.index)
    mean_weight = weight[is_fitted].mean() if is_fitted.any() else 0.0
    portfolio_weight = _guess_missing_weights(fitted_weight, size, mean_weight)

    reporting_weight = sums.reporting_weight(weight)
    total_kwh = ratio(sums.by_step, reporting_weight, otherwise=0.0) * portfolio_weight.sum()
    any_reported = sums.reporting_weight(np.ones(len(sums.homes))) > 0
    enough_reported = any_reported & (reporting_weight >= MIN_REPORTING_SHARE * reporting_weight.max(initial=0))

    measured = _weights_by_slot(site, readings, sums.homes[is_fitted], profile)
    return PortfolioTotal(
        kwh=pd.Series(np.where(enough_reported, total_kwh, np.nan), index=readings.index),
        share=_shares_by_slot(site, pd.Series(portfolio_weight, size.index), measured, allocate),
        homes_without_readings=int((fitted_weight.isna().to_numpy() & (size.to_numpy() != 0)).sum()),
    )


def mean_of_reporting(site: Site, total: pd.Series, reporting: pd.Series) -> pd.Series:
    """Divide a total by the number of meters `reporting`. It is NaN where over a fifth of that day's are silent."""
    day = site.clock(pd.DatetimeIndex(total.index)).day
    day = day - day[0]
    count = reporting.to_numpy()
    most_by_day = np.zeros(day.max() + 1, count.dtype)
    np.maximum.at(most_by_day, day, count)
    enough_count = np.where(count >= 0.8 * most_by_day[day], count, 0)
    return pd.Series(ratio(total.to_numpy(), enough_count), total.index)


@dataclass(frozen=True)
class _ReadingSums:
    """What the fit needs of the readings, collected in one pass so that they need not stay in memory."""

    homes: pd.Index
    by_step: Floats
    """[step]: the kWh of all homes."""
    by_home: Floats
    """[home]: the kWh of all steps."""
    is_complete: Mask
    """[home]: it has no gaps."""
    has_readings: Mask
    """[home]"""
    known_bits: np.ndarray
    """[home with both readings and gaps, step / 8]: a bit for each step that has a reading."""

    @classmethod
    def of(cls, readings: HomeReadings, homes: pd.Index) -> "_ReadingSums":
        by_step = np.zeros(len(readings.index))
        by_home = []
        is_complete = []
        has_readings = []
        known_bits = []
        for block in in_blocks(homes):
            values = read_block(readings, block).to_numpy().T
            known = np.isfinite(values)
            values = np.where(known, values, 0)
            by_step += values.sum(axis=0, dtype=float)
            by_home.append(values.sum(axis=1, dtype=float))
            is_complete.append(known.all(axis=1))
            has_readings.append(known.any(axis=1))
            known_bits.append(np.packbits(known[has_readings[-1] & ~is_complete[-1]], axis=1))
        return cls(
            homes=homes,
            by_step=by_step,
            by_home=np.concatenate(by_home),
            is_complete=np.concatenate(is_complete),
            has_readings=np.concatenate(has_readings),
            known_bits=np.concatenate(known_bits),
        )

    def reporting_weight(self, weight: Floats) -> Floats:
        """Return [step]: the summed weight of the homes that have a reading."""
        of_homes_with_gaps = sum(weight[rows] @ known for rows, known in self._blocks_with_gaps())
        return np.asarray(weight[self.is_complete].sum() + of_homes_with_gaps)

    def exposure(self, profile: Floats) -> Floats:
        """Return [home]: the sum of the profile over the steps in which the home has a reading."""
        exposure = self.is_complete * profile.sum()
        for rows, known in self._blocks_with_gaps():
            exposure[rows] = known @ profile
        return exposure

    def _blocks_with_gaps(self) -> Iterator[tuple[Ints, np.ndarray]]:
        """Yield the rows of some homes with gaps, and [home, step] with 1 where they have a reading."""
        rows = np.flatnonzero(self.has_readings & ~self.is_complete)
        for block in block_slices(len(rows)):
            yield rows[block], np.unpackbits(self.known_bits[block], axis=1, count=len(self.by_step))


def _fit_weights(sums: _ReadingSums) -> tuple[Floats, Floats, Mask]:
    """Return the weights [home], the profile [step], and which homes have enough readings to trust their weight.

    This is iterative proportional fitting: the profile and the weights are matched in turn to the readings' sums.
    """
    weight = np.ones(len(sums.homes))
    for _ in range(FIT_ITERATIONS):
        profile = ratio(sums.by_step, sums.reporting_weight(weight), otherwise=0.0)
        exposure = sums.exposure(profile)
        weight = np.maximum(ratio(sums.by_home, exposure, otherwise=0.0), 0)
    is_fitted = sums.has_readings & (exposure >= MIN_EXPOSURE_SHARE * exposure.max(initial=0))
    return weight, profile, is_fitted


def _guess_missing_weights(weight: pd.Series, size: pd.Series, mean_weight: float) -> Floats:
    """Fill each missing weight in proportion to the home's nominal size, or failing that with the mean weight."""
    if not weight.hasnans:
        return weight.to_numpy()
    has_both = weight.notna() & (size > 0)
    by_size = size * weight[has_both].sum() / size[has_both].sum() if has_both.any() else size.where(size == 0)
    return weight.fillna(by_size).fillna(mean_weight).to_numpy()


def _shares_by_slot(
    site: Site, weight: pd.Series, measured: Iterable[tuple[pd.Index, Floats]], allocate: Allocator
) -> Floats:
    """Return `PortfolioTotal.share`, from each home's overall weight and the blocks of `_weights_by_slot`.

    A home's weight varies with the time of day. Where its readings do not show how, its overall weight is used.
    """
    overall = weight.to_numpy()[:, None]
    blocks = block_slices(len(weight))
    share: Floats = allocate((len(weight), site.steps_per_day), float)
    for block in blocks:
        share[block] = overall[block]
    for homes, by_slot in measured:
        rows = weight.index.get_indexer(homes)
        by_slot = by_slot[rows >= 0]
        rows = rows[rows >= 0]
        share[rows] = np.where(np.isfinite(by_slot), np.maximum(by_slot, 0), overall[rows])

    def total(slot_weight: Callable[[slice], Floats]) -> Floats:
        return np.sum([slot_weight(block).sum(axis=0) for block in blocks], axis=0)

    is_empty = total(lambda block: share[block]) <= 0

    def filled(block: slice) -> Floats:
        return np.where(is_empty, overall[block], share[block])

    slot_total = total(filled)
    for block in blocks:
        share[block] = ratio(filled(block), slot_total, otherwise=1 / len(weight))
    return share


def _weights_by_slot(
    site: Site, readings: HomeReadings, homes: pd.Index, profile: Floats
) -> Iterator[tuple[pd.Index, Floats]]:
    """Yield blocks of homes with [home, slot]: readings divided by profile, each summed within an hour of the slot."""
    clock = site.clock(pd.DatetimeIndex(readings.index))
    steps = len(profile)
    shifts = range(-site.steps_per_hour, site.steps_per_hour + 1)
    # Two summing matrices: [slot, slot] over neighbouring slots, and [slot, step] over the steps of each slot.
    slots = np.arange(clock.slots_per_day)
    sum_nearby = np.zeros((len(slots), len(slots)))
    for shift in shifts:
        sum_nearby[slots, (slots + shift) % len(slots)] = 1
    sum_by_slot = sparse.csc_array((np.ones(steps), clock.slot, np.arange(steps + 1)), (clock.slots_per_day, steps))
    for block in in_blocks(homes):
        values = read_block(readings, block).to_numpy()
        known = np.isfinite(values)
        known_profile = profile[:, None] if known.all() else known * profile[:, None]
        reading_sums = sum_nearby @ (sum_by_slot @ np.where(known, values, 0))
        profile_sums = sum_nearby @ (sum_by_slot @ known_profile)
        yield block, ratio(reading_sums, profile_sums).T
