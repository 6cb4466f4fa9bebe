"""Equally likely paths of each home, stored in one byte per step, and the split of a scenario's total among them.

The field names of both classes are stored in the lake.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from forecasting.arrays import Floats, Ints, Mask, ratio

MAX_CODE = 255
FIRM_SHARE = 0.9
"""This share of a home's lowest sample in a step is its firm part, which is reduced only when nothing else is left."""
ALL_HOMES = slice(None)
HOMES_AT_ONCE = 32
"""So many homes' samples fit into the processor's cache."""


@dataclass(frozen=True)
class HomeSamples:
    """The samples of one series. A sample comes from the same past day in all homes, which keeps their dependence.

    The sums over all homes are kept too, so that any slice of homes can be processed without reading the rest.
    """

    codes: np.ndarray
    """[home, sample, step]. The energy is `unit_kwh × code²`. Squaring keeps the resolution fine for small values."""
    unit_kwh: Floats
    """[home]"""
    total_kwh: Floats
    """[sample, step]: the sum over the homes."""
    lowest_kwh: Floats
    """[step]: the sum of each home's lowest sample."""

    @classmethod
    def encode(cls, kwh: Floats) -> "HomeSamples":
        """Quantize [home, sample, step]. The sums are those of the quantized values, so that they match exactly."""
        unit_kwh = (kwh.max(axis=(1, 2), initial=0) / MAX_CODE**2).astype(np.float32)
        codes = np.rint(np.sqrt(kwh / np.maximum(unit_kwh, 1e-30)[:, None, None])).astype(np.uint8)
        quantized = _decode(codes, unit_kwh)
        return cls(
            codes=codes,
            unit_kwh=unit_kwh,
            total_kwh=quantized.sum(axis=0, dtype=float),
            lowest_kwh=quantized.min(axis=1).sum(axis=0, dtype=float),
        )

    @classmethod
    def from_shares(cls, share: Floats) -> "HomeSamples":
        """Return a single sample, in which the homes are fixed shares [home, step] of any total."""
        total = share.sum(axis=0)
        return cls(np.sqrt(share)[:, None], np.ones(len(share), np.float32), total[None], total)

    def move_codes_to(self, all_codes: np.ndarray, rows: Ints) -> "HomeSamples":
        """Write this block's codes into those of all homes, and return the block without them, for `concatenate`."""
        all_codes[rows] = self.codes
        return replace(self, codes=np.zeros(0))

    @classmethod
    def concatenate(cls, blocks: Sequence["HomeSamples"], all_codes: np.ndarray) -> "HomeSamples":
        return cls(
            codes=all_codes,
            unit_kwh=np.concatenate([block.unit_kwh for block in blocks]),
            total_kwh=np.sum([block.total_kwh for block in blocks], axis=0),
            lowest_kwh=np.sum([block.lowest_kwh for block in blocks], axis=0),
        )

    def only(self, homes: Mask) -> "HomeSamples":
        """Return some homes, and a placeholder for the rest. The sums over all homes are kept.

        The placeholder comes last. It has no energy, but the others' `unit_kwh`, so that shares by size stay the same.
        """
        placeholder = np.zeros((1, *self.codes.shape[1:]), self.codes.dtype)
        return replace(
            self,
            codes=np.concatenate([self.codes[homes], placeholder]),
            unit_kwh=np.append(self.unit_kwh[homes], self.unit_kwh[~homes].sum()),
        )

    def kwh(self, homes: slice | Ints = ALL_HOMES) -> Floats:
        """Return [home, sample, step]."""
        return _decode(self.codes[homes], self.unit_kwh[homes])

    def disaggregate(self, total_kwh: Floats, samples: Ints | None, homes: slice = ALL_HOMES) -> Floats:
        """Split the portfolio's totals [scenario, step] into [home, scenario, step].

        Scenario s starts from sample `samples[s]`, and only the part above each home's firm part is adjusted, so
        the homes that vary most move most. A surplus is taken off in proportion. A shortfall is added partly in
        proportion to the sample and partly to the homes' means, so that it does not inflate one home's spike.

        With no `samples`, each home gets its mean share.
        """
        rows = np.arange(len(self.unit_kwh))[homes]
        by_size = ratio(self.unit_kwh, self.unit_kwh.sum(dtype=float), otherwise=1 / len(self.unit_kwh))
        if samples is None:
            mean_shares = _mean_shares(self.kwh(homes), self.total_kwh, by_size[homes])
            return mean_shares[:, None] * total_kwh.astype(np.float32)

        firm_total = FIRM_SHARE * self.lowest_kwh
        variable_totals = self.total_kwh - firm_total
        # These are [scenario, step], summed over all homes, and exclude the firm part.
        sampled = variable_totals[samples]
        target = np.maximum(total_kwh - firm_total, 0)
        shortfall = np.maximum(target - sampled, 0)
        scale_down = ratio(target - shortfall, sampled, otherwise=0.0)
        scale_up = ratio(shortfall, sampled + variable_totals.mean(axis=0), otherwise=0.0)
        factor = scale_down + scale_up
        on_sample = factor.astype(np.float32)
        on_mean_share = np.maximum(target - factor * sampled, 0).astype(np.float32)
        on_firm_part = ratio(total_kwh - target, firm_total, otherwise=0.0).astype(np.float32)

        scenarios, steps = total_kwh.shape
        # In memory, one scenario follows another. Callers take them apart, and their sums round by this order.
        result = np.empty((scenarios, len(rows), steps), np.float32).swapaxes(0, 1)
        for first in range(0, len(rows), HOMES_AT_ONCE):
            block = slice(first, first + HOMES_AT_ONCE)
            paths = self.kwh(rows[block])
            firm = FIRM_SHARE * paths.min(axis=1, keepdims=True)
            paths -= firm
            mean_shares = _mean_shares(paths, variable_totals, by_size[rows[block]])
            result[block] = paths[:, samples] * on_sample + mean_shares[:, None] * on_mean_share + firm * on_firm_part
        return result


@dataclass(frozen=True)
class HomePaths:
    """The samples of each home's load, PV and heat pump."""

    load: HomeSamples
    """As metered, so it includes any heat pump that has no meter of its own."""
    pv: HomeSamples
    heat_pump: HomeSamples
    """With a row for each metered pump."""
    metered_rows: Ints
    """[metered pump]: the row of its home, in rising order."""
    estimated_rows: Ints
    """[unmetered pump]: the row of its home, in rising order."""
    estimated_share: Floats
    """[unmetered pump, step]: its share of the home's load."""
    estimated_most_kwh: Floats
    """[unmetered pump]: its demand in one step at rated power."""

    def only(self, homes: Mask) -> "HomePaths":
        """Return some homes, with the placeholder that `HomeSamples.only` adds."""
        new_row = homes.cumsum() - 1
        metered = homes[self.metered_rows]
        estimated = homes[self.estimated_rows]
        return HomePaths(
            load=self.load.only(homes),
            pv=self.pv.only(homes),
            heat_pump=self.heat_pump.only(metered),
            metered_rows=new_row[self.metered_rows[metered]],
            estimated_rows=new_row[self.estimated_rows[estimated]],
            estimated_share=self.estimated_share[estimated],
            estimated_most_kwh=self.estimated_most_kwh[estimated],
        )


def _mean_shares(paths: Floats, totals: Floats, by_size: Floats) -> Floats:
    """Return [home, step]: each home's share of the mean total. Where that is zero, it has its share `by_size`."""
    mean_total = totals.mean(axis=0)
    return np.where(mean_total > 0, ratio(paths.mean(axis=1), mean_total), by_size[:, None]).astype(np.float32)


def _decode(codes: np.ndarray, unit_kwh: Floats) -> Floats:
    kwh = np.square(codes, dtype=np.float32)
    kwh *= unit_kwh[:, None, None]
    return kwh
