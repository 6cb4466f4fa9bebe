"""A forecast distribution is an array [step, level] of quantiles at `LEVELS`, linear in between."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from forecasting.arrays import Floats, ratio

LEVELS = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
DECILES = LEVELS[2:-2]
LOW, MEDIAN, HIGH = 2, 6, 10
"""Where 10, 50 and 90 % are in `LEVELS`."""


@dataclass(frozen=True)
class Forecast:
    """One series by each of its models."""

    models: dict[str, Floats]
    default: str
    notes: tuple[str, ...] = ()
    errors: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """[past day, step]: the default model's, on any scale, NaN where not known."""


def at_levels(quantiles: Floats, levels: Floats, given: Floats = LEVELS) -> Floats:
    """Quantiles at other levels, flat beyond the outermost that are given."""
    weights = np.stack([np.interp(levels, given, unit) for unit in np.eye(len(given))])
    return quantiles @ weights


def completed(quantiles: Floats, given: Floats) -> Floats:
    """Quantiles at `LEVELS` from those at any levels, continuing the outer slopes as a normal distribution would."""
    if len(given) == 1:
        return np.repeat(quantiles, len(LEVELS), axis=1)
    scores, wanted = ndtri(given), ndtri(LEVELS)
    right = np.clip(np.searchsorted(scores, wanted), 1, len(given) - 1)
    share = (wanted - scores[right - 1]) / (scores[right] - scores[right - 1])
    ordered = np.sort(quantiles, axis=1)
    return ordered[:, right - 1] * (1 - share) + ordered[:, right] * share


def around(median: Floats, quantiles: Floats) -> Floats:
    """The quantiles with this median, and none on the wrong side of it."""
    side = np.sign(LEVELS - 0.5)
    return median[:, None] + side * np.maximum(side * (quantiles - median[:, None]), 0)


def blended(first: Floats, second: Floats, odds: float) -> Floats:
    """A weighted mean of two forecasts. `odds` is the second's weight over the first's if they are equally wide.

    A calibrated forecast's width is its expected loss, so the narrower one weighs more, by the third power.
    """
    wide, other = (float((each[:, HIGH] - each[:, LOW]).sum()) ** 3 for each in (first, second))
    return first + (second - first) * (odds * wide / (odds * wide + other) if other > 0 else 0.0)


def strata(quantiles: Floats, count: int) -> Floats:
    """[step, count]: the means of equally likely slices of each distribution. Their mean is the distribution's."""
    points = max(1, 400 // count)
    fine = at_levels(quantiles, (np.arange(count * points) + 0.5) / (count * points))
    return fine.reshape(len(quantiles), count, points).mean(axis=2)


def normal_scores(quantiles: Floats, actual: Floats) -> Floats:
    """Where each outcome fell in its distribution, on a standard normal scale; NaN if the forecast had no spread."""
    right = np.clip((quantiles < actual[:, None]).sum(axis=1), 1, len(LEVELS) - 1)
    rows = np.arange(len(actual))
    below, above = quantiles[rows, right - 1], quantiles[rows, right]
    share = np.clip(ratio(actual - below, above - below, otherwise=0.5), 0, 1)
    scores = ndtri(LEVELS[right - 1] + share * (LEVELS[right] - LEVELS[right - 1]))
    return np.where((quantiles[:, -1] > quantiles[:, 0]) & np.isfinite(actual), scores, np.nan)


def difference(load: Floats, pv: Floats, correlation: float = 0.0) -> Floats:
    """Quantiles of load less PV, given the correlation of their normal scores. Quantiles themselves do not subtract."""
    # A Fibonacci lattice covers the square far more evenly than random draws do.
    first, second = ndtri((np.arange(987) * np.array([[1], [610]]) % 987 + 0.5) / 987)
    mixed = correlation * first + np.sqrt(1 - correlation**2) * second
    combined = np.quantile(at_levels(load, ndtr(first)) - at_levels(pv, ndtr(mixed)), LEVELS, axis=1, method="hazen")
    return np.where((pv[:, -1] > pv[:, 0])[:, None], combined.T, load - pv)
