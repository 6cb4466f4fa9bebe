"""Operations on forecast distributions.

A distribution is an array [step, level] of quantiles at `LEVELS`. Its quantile function is linear between them.
Below, Φ is the standard normal distribution function, which scipy calls `ndtr`, and `ndtri` is its inverse.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from forecasting.arrays import Floats, ratio

LEVELS = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
DECILES = LEVELS[2:-2]
# The positions of 10, 50 and 90 % in `LEVELS`.
LOW = 2
MEDIAN = 6
HIGH = 10

INTEGRATION_POINTS = 400
"""About how many levels a quantile function is evaluated at to find its means."""
# Two consecutive Fibonacci numbers. Their lattice covers the unit square far more evenly than random draws do.
LATTICE_STRIDE = 610
LATTICE_POINTS = 987


@dataclass(frozen=True)
class QuantileForecast:
    """The forecasts of one series by each of its models."""

    models: dict[str, Floats]
    """By model name: [step, level]."""
    default: str
    """The name of the model that strategies use unless they choose another."""
    notes: tuple[str, ...] = ()
    errors: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """[past day, step]: the default model's errors, on any scale, and NaN where unknown."""


def interdecile_range(quantiles: Floats) -> Floats:
    """Return [step]: the width of the band from 10 to 90 %."""
    return quantiles[:, HIGH] - quantiles[:, LOW]


def interpolate_levels(quantiles: Floats, levels: Floats, given: Floats = LEVELS) -> Floats:
    """Interpolate quantiles from the `given` levels to other `levels`. They are constant beyond the outermost given."""
    weights = np.stack([np.interp(levels, given, unit_vector) for unit_vector in np.eye(len(given))])
    return quantiles @ weights


def complete_levels(quantiles: Floats, given: Floats) -> Floats:
    """Return quantiles at `LEVELS` from those at any `given` levels.

    They are interpolated and extrapolated linearly in Φ⁻¹(level), which is exact for a normal distribution.
    """
    if len(given) == 1:
        return np.repeat(quantiles, len(LEVELS), axis=1)
    given_scores = ndtri(given)
    wanted_scores = ndtri(LEVELS)
    right = np.clip(np.searchsorted(given_scores, wanted_scores), 1, len(given) - 1)
    left = right - 1
    fraction = (wanted_scores - given_scores[left]) / (given_scores[right] - given_scores[left])
    ordered = np.sort(quantiles, axis=1)
    return ordered[:, left] * (1 - fraction) + ordered[:, right] * fraction


def with_median(median: Floats, quantiles: Floats) -> Floats:
    """Replace the median [step], and clip any quantile that is then on the wrong side of it."""
    side = np.sign(LEVELS - 0.5)
    return median[:, None] + side * np.maximum(side * (quantiles - median[:, None]), 0)


def blend(first: Floats, second: Floats, odds: float) -> Floats:
    """Return a weighted mean of two forecasts' quantiles.

    A calibrated forecast's expected loss is proportional to its width, so the narrower forecast weighs more:

        second's weight / first's weight = odds × (first's width / second's width)³
    """
    first_cubed = float(interdecile_range(first).sum()) ** 3
    second_cubed = float(interdecile_range(second).sum()) ** 3
    second_weight = odds * first_cubed / (odds * first_cubed + second_cubed) if second_cubed > 0 else 0.0
    return first + (second - first) * second_weight


def stratum_means(quantiles: Floats, count: int) -> Floats:
    """Return [step, count]: the means of equally likely slices of each distribution, which average to its mean."""
    points_per_stratum = max(1, INTEGRATION_POINTS // count)
    points = count * points_per_stratum
    fine_quantiles = interpolate_levels(quantiles, (np.arange(points) + 0.5) / points)
    return fine_quantiles.reshape(len(quantiles), count, points_per_stratum).mean(axis=2)


def normal_scores(quantiles: Floats, actual: Floats) -> Floats:
    """Return [step]: Φ⁻¹(F(actual)), where F is the forecast distribution function.

    The scores of a calibrated forecast are standard normal. They are NaN where the forecast has no spread.
    """
    right = np.clip((quantiles < actual[:, None]).sum(axis=1), 1, len(LEVELS) - 1)
    left = right - 1
    steps = np.arange(len(actual))
    below = quantiles[steps, left]
    above = quantiles[steps, right]
    fraction = np.clip(ratio(actual - below, above - below, otherwise=0.5), 0, 1)
    scores = ndtri(LEVELS[left] + fraction * (LEVELS[right] - LEVELS[left]))
    has_spread = quantiles[:, -1] > quantiles[:, 0]
    return np.where(has_spread & np.isfinite(actual), scores, np.nan)


def _hazen_quantiles(samples: Floats) -> Floats:
    """Return [row, level], as `np.quantile` does with that method. One sort is much faster than its selections."""
    ordered = np.sort(samples, axis=1)
    position = samples.shape[1] * LEVELS - 0.5
    below = position.astype(int)
    return ordered[:, below] + (ordered[:, below + 1] - ordered[:, below]) * (position - below)


def net_load_quantiles(load: Floats, pv: Floats, correlation: float = 0.0) -> Floats:
    """Return the quantiles of load minus PV, given the correlation r of their normal scores.

    Quantiles cannot be subtracted, so the difference is sampled from a Gaussian copula. With the quantile functions Q
    and independent standard normal z₁ and z₂:

        net load = Q_load(Φ(z₁)) − Q_pv(Φ(r z₁ + √(1 − r²) z₂))
    """
    lattice = np.arange(LATTICE_POINTS) * np.array([[1], [LATTICE_STRIDE]]) % LATTICE_POINTS
    load_scores, independent_scores = ndtri((lattice + 0.5) / LATTICE_POINTS)
    pv_scores = correlation * load_scores + np.sqrt(1 - correlation**2) * independent_scores
    net_load = load - pv
    pv_is_uncertain = pv[:, -1] > pv[:, 0]
    load_samples = interpolate_levels(load[pv_is_uncertain], ndtr(load_scores))
    pv_samples = interpolate_levels(pv[pv_is_uncertain], ndtr(pv_scores))
    net_load[pv_is_uncertain] = _hazen_quantiles(load_samples - pv_samples)
    return net_load
