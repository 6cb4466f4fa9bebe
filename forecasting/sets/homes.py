"""How much wider the sum of the homes' own quantiles is than the quantiles of their sum."""

import numpy as np

from forecasting.arrays import Floats, known_quantiles
from forecasting.homes.samples import Samples
from forecasting.quantiles import LEVELS


def diversity_kwh(homes: Samples) -> Floats:
    """[step, level]: what to add to the portfolio's quantiles to get the sum of its homes' quantiles."""
    ordered = np.sort(homes.kwh(), axis=1).sum(axis=0, dtype=float)
    return known_quantiles(ordered.T, LEVELS) - known_quantiles(homes.total_kwh.T, LEVELS)
