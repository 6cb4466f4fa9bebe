"""The highest import of each home in the running calendar month."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from optimization.arrays import Floats, Ints, Names


@dataclass(frozen=True)
class Peaks:
    month: int
    """Counted from the year 0."""
    home_ids: Names
    kw: Floats

    @classmethod
    def of(cls, earlier: Self | None, month: int, home_ids: Names) -> Self:
        """A new month starts from zero, and so does a new home."""
        if earlier is None or earlier.month != month:
            return cls(month, home_ids, np.zeros(len(home_ids)))
        return cls(month, home_ids, np.r_[earlier.kw, 0][pd.Index(earlier.home_ids).get_indexer(pd.Index(home_ids))])


def raised(
    peaks: Peaks | None, months: Ints, ids: Names, flow_kw: Floats, floor_kw: Floats
) -> tuple[Peaks | None, Floats]:
    """The peaks after these [home, step] flows, and by how much each home raised its own above its floor."""
    rise = np.zeros(len(ids))
    for month in np.unique(months).tolist():
        before = Peaks.of(peaks, month, ids)
        peaks = Peaks(month, ids, np.maximum(before.kw, flow_kw[:, months == month].max(1)))
        rise += np.maximum(peaks.kw, floor_kw) - np.maximum(before.kw, floor_kw)
    return peaks, rise
