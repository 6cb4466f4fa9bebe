"""Gaussian-process regression of a day's 24 prices on that day's features.

With the days in order, one Cholesky factor holds the fit as of every past gate closure. So the model is refitted
daily, and its forecasts of past days are exactly out of sample, for the price of one fit. The factor's rows up to
the last refit Monday are the same for four weeks, so a process that forecasts several days computes them once.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from forecasting.price.days import HOURS, lagged, or_else, trailing_mean
from forecasting.price.features import DAYS_A_YEAR, Features
from forecasting.price.types import FloatArray

# The weight of each feature in the linear kernel, and in the squared distance of the Matérn kernel. They minimize the
# out-of-sample MAE on the tuning periods in docs/price-forecast.md.
RELEVANCE = {
    "yesterday": (0.23, 0.3),
    "two_days_ago": (0.02, 0.007),
    "week_ago": (0.006, 0.004),
    "same_weekday": (0.03, 0.02),
    "week": (0.63, 0.065),
    "month": (0.5, 0.04),
    "driver": (1.35, 0.19),
    "change": (0.68, 0.03),
    "close": (0.2, 0.19),
    "evening": (0.02, 0.12),
    "zero": (0.09, 0.42),
    "weekday": (0.006, 0.007),
    "day_type": (0.02, 0.21),
    "next_day_type": (0.1, 0.02),
    "holiday": (0.02, 0.1),
    "yesterday_activity": (0.02, 0.046),
    "nearby_holidays": (0.03, 0.14),
    "year_end": (0.56, 0.7),
    "season": (0.75, 0.07),
}
AGE_RELEVANCE = 0.04
MATERN_VARIANCE = 3.5
BIAS_VARIANCE = 0.012
BIAS_DAYS = 12.0
SEASONAL_SHARE = 0.15
BLOCK_DAYS = 64
# One for each process of the ensemble.
REMEMBERED_FACTORS = 5


@dataclass(frozen=True)
class _Points:
    """Days as the kernel sees them."""

    day: np.ndarray
    linear: FloatArray
    local: FloatArray

    def __getitem__(self, rows: np.ndarray | slice) -> "_Points":
        return _Points(self.day[rows], self.linear[rows], self.local[rows])


_heads: deque[tuple[tuple[np.ndarray, ...], FloatArray]] = deque(maxlen=REMEMBERED_FACTORS)


@dataclass(frozen=True)
class _Factor:
    """A lower triangular matrix in three blocks: [[head, 0], [bridge, tail]]."""

    head: FloatArray
    bridge: FloatArray
    tail: FloatArray

    def solve(self, right: FloatArray) -> FloatArray:
        first = _solve(self.head, right[: len(self.head)])
        return np.concatenate([first, _solve(self.tail, right[len(self.head) :] - self.bridge @ first)])

    def diagonals(self) -> tuple[FloatArray, FloatArray]:
        """The main one, and the one below it."""
        below = self.head.diagonal(-1), self.bridge[:1, -1:].ravel(), self.tail.diagonal(-1)
        return np.concatenate([self.head.diagonal(), self.tail.diagonal()]), np.concatenate(below)


def day_noise(features: Features, prices: FloatArray, attention: FloatArray, earlier: FloatArray) -> FloatArray:
    """A variance for each day, about one, and higher where an `earlier` forecast missed: wild days teach less."""
    squares = (attention * (features.scaling.apply(prices) - features.scaling.apply(earlier)) ** 2).mean(axis=1)
    return 0.5 + 0.5 * or_else(squares / (trailing_mean(squares, 91) + 1e-3), 1.0)


def process_forecasts(
    features: Features, prices: FloatArray, attention: FloatArray, noise: FloatArray, settled: int = 0
) -> FloatArray:
    """2 × days × hours: what each row's gate closure forecast for that day, and for the day after.

    `attention` weighs the hours of the profiles when days are compared, and has a mean of one. A day's `noise`
    bears only on the forecasts of later days. The factor of the first `settled` rows is remembered.
    """
    baseline = features.baseline
    today = features.scaling.apply(prices) - baseline
    tomorrow = or_else(features.scaling.apply(lagged(prices, -1)) - baseline, today)
    learned = np.isfinite(today).all(axis=1) & (np.arange(len(today)) > 0)
    rows, others = np.flatnonzero(learned), np.flatnonzero(~learned)
    scaled = np.stack([baseline, baseline])
    if not len(rows):
        return features.scaling.undo(scaled)

    points = _points(features, attention)
    factor = _factor(points[rows], noise[rows], int((rows < settled).sum()))
    loadings, (diagonal, below) = factor.solve(_kernel(points[rows], points[others])).T, factor.diagonals()
    for ahead, target in enumerate((today[rows], tomorrow[rows])):
        # A target is the factor's row times the surprises so far. Its forecast leaves out those not yet seen.
        surprises = factor.solve(target)
        unseen = diagonal[:, None] * surprises
        if ahead:
            unseen[1:] += (below * (np.diff(rows) == 1))[:, None] * surprises[:-1]
        scaled[ahead, rows] += target - unseen
        scaled[ahead, others] += (loadings * (rows + ahead < others[:, None])) @ surprises
    return features.scaling.undo(scaled)


def _points(features: Features, attention: FloatArray) -> _Points:
    hours = np.sqrt(attention / HOURS)
    share = (2 * max(len(features.drivers), 1)) ** -0.25
    groups = [(name, table * hours) for name, table in features.profiles.items()]
    groups += [("driver", table * hours * share) for table in features.drivers]
    groups += [("change", table * hours * share) for table in features.changes]
    groups += features.daily.items()
    linear, local = (np.hstack([table * np.sqrt(RELEVANCE[name][part]) for name, table in groups]) for part in (0, 1))
    day = np.arange(len(linear))
    return _Points(day, linear, np.column_stack([local, np.sqrt(AGE_RELEVANCE) * day / DAYS_A_YEAR]))


def _kernel(left: _Points, right: _Points) -> FloatArray:
    """Linear with slopes that vary by season, plus Matérn 3/2, plus a bias that fades over days."""
    left_norms, right_norms = (np.einsum("ij,ij->i", side.local, side.local) for side in (left, right))
    distance = np.sqrt(np.maximum(left_norms[:, None] + right_norms - 2 * left.local @ right.local.T, 0))
    apart = np.abs(left.day[:, None] - right.day)
    lags = np.arange(apart.max(initial=0) + 1)
    seasonal = 1 + SEASONAL_SHARE * np.exp(2 * np.cos(2 * np.pi * lags / DAYS_A_YEAR) - 2)
    bias = BIAS_VARIANCE * np.exp(-lags / BIAS_DAYS)
    matern = MATERN_VARIANCE * (1 + distance) * np.exp(-distance)
    return left.linear @ right.linear.T * seasonal[apart] + matern + bias[apart]


def _factor(points: _Points, noise: FloatArray, settled: int) -> _Factor:
    """The lower Cholesky factor of kernel plus noise."""
    old, new = points[:settled], points[settled:]
    head = _remembered(old, noise[:settled]) if settled else np.zeros((0, 0))
    bridge = _solve(head, _kernel(old, new)).T
    return _Factor(head, bridge, _cholesky(new, np.diag(noise[settled:]) - bridge @ bridge.T))


def _remembered(points: _Points, noise: FloatArray) -> FloatArray:
    inputs = noise, points.day, points.linear, points.local
    for known, factor in tuple(_heads):
        if all(map(np.array_equal, known, inputs)):
            return factor
    factor = _cholesky(points, np.diag(noise))
    _heads.append((inputs, factor))
    return factor


def _cholesky(points: _Points, matrix: FloatArray) -> FloatArray:
    """Of the kernel plus `matrix`. Only one triangle is built, in blocks that stay in cache."""
    for start in range(0, len(matrix), BLOCK_DAYS):
        block = slice(start, start + BLOCK_DAYS)
        matrix[block, start:] += _kernel(points[block], points[start:])
    return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _solve(lower: FloatArray, right: FloatArray) -> FloatArray:
    return np.asarray(solve_triangular(lower, right, lower=True, check_finite=False))
