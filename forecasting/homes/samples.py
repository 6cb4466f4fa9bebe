"""Equally likely paths of each home, stored in a byte a step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from forecasting.arrays import Floats, Ints, Mask, ratio

TOP_CODE = 255
FIRM = 0.9
"""This share of a home's lowest sample in a step is the last to give way."""


@dataclass(frozen=True)
class Samples:
    """Sample m of every home stems from the same past day, so the homes keep what they have in common.

    With the sums over all homes at hand, any slice of homes can be read without the rest.
    """

    codes: np.ndarray
    """[home, sample, step]. The energy is the home's `unit_kwh` times the code's square, so small values stay fine."""
    unit_kwh: Floats
    total_kwh: Floats
    """[sample, step]"""
    lowest_kwh: Floats
    """[step]: the sum of each home's lowest sample."""

    @classmethod
    def of(cls, kwh: Floats) -> "Samples":
        unit = (kwh.max(axis=(1, 2), initial=0) / TOP_CODE**2).astype(np.float32)
        codes = np.rint(np.sqrt(kwh / np.maximum(unit, 1e-30)[:, None, None])).astype(np.uint8)
        kept = _decoded(codes, unit)
        return cls(codes, unit, kept.sum(axis=0, dtype=float), kept.min(axis=1).sum(axis=0, dtype=float))

    @classmethod
    def of_shares(cls, share: Floats) -> "Samples":
        """Homes that are fixed shares [home, step] of any total."""
        return cls(np.sqrt(share)[:, None], np.ones(len(share), np.float32), share.sum(axis=0)[None], share.sum(axis=0))

    def stored(self, all_codes: np.ndarray, rows: Ints) -> "Samples":
        """Puts its codes into those of all homes, and returns the rest for `joined`."""
        all_codes[rows] = self.codes
        return replace(self, codes=np.zeros(0))

    @classmethod
    def joined(cls, parts: Sequence["Samples"], codes: np.ndarray) -> "Samples":
        _, units, totals, lowest = zip(*(vars(each).values() for each in parts), strict=True)
        return cls(codes, np.concatenate(units), np.sum(totals, axis=0), np.sum(lowest, axis=0))

    def only(self, homes: Mask) -> "Samples":
        """With one more home, which has nothing and stands for the size of the rest. The totals stay those of all."""
        codes = np.concatenate([self.codes[homes], np.zeros((1, *self.codes.shape[1:]), self.codes.dtype)])
        return replace(self, codes=codes, unit_kwh=np.append(self.unit_kwh[homes], self.unit_kwh[~homes].sum()))

    def kwh(self, homes: slice | Ints = slice(None)) -> Floats:
        return _decoded(self.codes[homes], self.unit_kwh[homes])

    def adding_up_to(self, total_kwh: Floats, chosen: Ints | None, homes: slice = slice(None)) -> Floats:
        """[home, scenario, step]: the `chosen` sample for each scenario, or else the mean, brought to its total.

        The homes that vary most move most. Too much is taken off in proportion. Too little is added partly by the
        sample and partly by the homes' means, which does not blow one home's spike up.
        """
        paths = self.kwh(homes)
        if chosen is None:
            return self._shares(paths, self.total_kwh, homes)[:, None] * total_kwh.astype(np.float32)
        firm, firm_total = FIRM * paths.min(axis=1, keepdims=True), FIRM * self.lowest_kwh
        paths -= firm
        free, wanted = self.total_kwh - firm_total, np.maximum(total_kwh - firm_total, 0)
        usual, ours = self._shares(paths, free, homes), free[chosen]
        lacking = np.maximum(wanted - ours, 0)
        factor = ratio(wanted - lacking, ours, otherwise=0.0) + ratio(lacking, ours + free.mean(axis=0), otherwise=0.0)
        paths = paths[:, chosen]
        paths *= factor.astype(np.float32)
        paths += usual[:, None] * np.maximum(wanted - factor * ours, 0).astype(np.float32)
        paths += firm * ratio(total_kwh - wanted, firm_total, otherwise=0.0).astype(np.float32)
        return paths

    def _shares(self, paths: Floats, totals: Floats, homes: slice) -> Floats:
        """[home, step] of the mean. In a step where no home has anything, they go by size."""
        sizes = ratio(self.unit_kwh, self.unit_kwh.sum(dtype=float), otherwise=1 / len(self.unit_kwh))[homes]
        mean = totals.mean(axis=0)
        return np.where(mean > 0, ratio(paths.mean(axis=1), mean), sizes[:, None]).astype(np.float32)


def _decoded(codes: np.ndarray, unit_kwh: Floats) -> Floats:
    kwh = np.square(codes, dtype=np.float32)
    kwh *= unit_kwh[:, None, None]
    return kwh
