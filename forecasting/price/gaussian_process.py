"""Gaussian-process regression of a day's 24 prices on that day's features.

The targets y [day, hour] are the scaled prices less their baseline, and all hours share one kernel K between days.
With the days in order, factor K + diag(noise) = L Lᵀ. Then v = L⁻¹ y are the innovations: the part of each day that
the earlier days did not predict. So

    y[d] = Σ over j ≤ d of L[d, j] v[j]

and the posterior mean of day d, given only the days before it, is that sum without its last term:

    forecast[d] = y[d] − L[d, d] v[d]

One factorization therefore refits the model as of every past gate closure, and its forecasts of past days are exactly
out of sample. Later days only add rows to L, so a run over the past can be continued without factoring it again:

    L = [[past, 0], [cross, new]], with cross = K[new, past] past⁻ᵀ and new newᵀ = K[new, new] + noise − cross crossᵀ
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from forecasting.price.features import DAYS_PER_YEAR, PriceFeatures, Scaling
from forecasting.price.tables import HOURS, fill_gaps, lagged, trailing_mean
from forecasting.price.types import FloatArray


class Relevance(NamedTuple):
    """A feature's weight in the linear kernel, and in the squared distance of the Matérn kernel."""

    linear: float
    matern: float


# These minimize the out-of-sample MAE on the tuning periods in docs/price-forecast.md.
RELEVANCE = {
    "yesterday": Relevance(0.23, 0.3),
    "two_days_ago": Relevance(0.02, 0.007),
    "week_ago": Relevance(0.006, 0.004),
    "same_weekday": Relevance(0.03, 0.02),
    "week": Relevance(0.63, 0.065),
    "month": Relevance(0.5, 0.04),
    "anomaly": Relevance(1.35, 0.19),
    "change": Relevance(0.68, 0.03),
    "last_hour": Relevance(0.2, 0.19),
    "evening": Relevance(0.02, 0.12),
    "zero_price": Relevance(0.09, 0.42),
    "weekday": Relevance(0.006, 0.007),
    "day_type": Relevance(0.02, 0.21),
    "next_day_type": Relevance(0.1, 0.02),
    "holiday": Relevance(0.02, 0.1),
    "yesterday_activity": Relevance(0.02, 0.046),
    "nearby_holidays": Relevance(0.03, 0.14),
    "year_end": Relevance(0.56, 0.7),
    "season": Relevance(0.75, 0.07),
}
AGE_RELEVANCE = 0.04
"""The weight of the years between two days in the Matérn kernel's squared distance."""
MATERN_VARIANCE = 3.5
BIAS_VARIANCE = 0.012
BIAS_DAYS = 12.0
SEASONAL_SHARE = 0.15
"""This and the three constants above are those of the formula in `_kernel`."""
BLOCK_DAYS = 64


@dataclass(frozen=True)
class _KernelInputs:
    day: np.ndarray
    """[day]: its row in the tables."""
    linear: FloatArray
    """[day, feature], weighted for the linear kernel."""
    matern: FloatArray
    """[day, feature], weighted for the Matérn kernel."""
    matern_squares: FloatArray
    """[day]: the squared length of each row of `matern`."""

    def __getitem__(self, rows: np.ndarray | slice) -> "_KernelInputs":
        return _KernelInputs(self.day[rows], self.linear[rows], self.matern[rows], self.matern_squares[rows])


@dataclass(frozen=True)
class ProcessRun:
    """A process's forecasts, and what is needed to continue it on later days.

    It has not learned from its last day, whose target for the next day is not known yet.
    """

    forecasts: FloatArray
    """[days ahead, day, hour] in EUR/MWh: the forecasts at each row's gate closure, of its day and of the next."""
    inputs: _KernelInputs
    """Of the days that it has learned from."""
    factor: FloatArray
    """L, [day learned from, day learned from]"""
    innovations: FloatArray
    """[days ahead, day learned from, hour]"""

    @property
    def last_row(self) -> int:
        return self.forecasts.shape[1] - 1


def noise_variances(
    scaling: Scaling, prices: FloatArray, hour_weights: FloatArray, first_pass: FloatArray
) -> FloatArray:
    """Return [day]: about one, and higher where the forecast `first_pass` erred, so that erratic days count less."""
    errors = scaling.apply(prices) - scaling.apply(first_pass)
    mean_square = (hour_weights * errors**2).mean(axis=1)
    # Half is constant, and half is the day's squared error relative to that of the 13 weeks before it.
    return 0.5 + 0.5 * fill_gaps(mean_square / (trailing_mean(mean_square, 91) + 1e-3), 1.0)


def run_process(
    features: PriceFeatures,
    prices: FloatArray,
    hour_weights: FloatArray,
    noise: FloatArray,
    past: ProcessRun | None = None,
) -> ProcessRun:
    """Forecast every day from the days before it.

    `hour_weights` has a mean of one, and weighs the hours of the profiles when days are compared. A day's `noise`
    affects only the forecasts of later days.

    To continue a `past` run, pass the `features` from its last row on. `prices` and `noise` always cover all days, and
    so do the forecasts. The result cannot be continued in turn.
    """
    prices = prices[features.first_row :]
    noise = noise[features.first_row :]
    baseline = features.baseline
    same_day_target = features.scaling.apply(prices) - baseline
    next_day_target = fill_gaps(features.scaling.apply(lagged(prices, -1)) - baseline, same_day_target)
    inputs = _kernel_inputs(features, hour_weights)
    # The first row's features contain its own prices.
    is_observed = np.isfinite(same_day_target).all(axis=1) & (inputs.day > 0)
    is_observed[-1] = False
    observed = np.flatnonzero(is_observed)
    unobserved = np.flatnonzero(~is_observed)
    observed_inputs = inputs[observed]

    scaled = np.stack([baseline, baseline])
    targets = np.stack([same_day_target[observed], next_day_target[observed]])
    added_covariance = np.diag(noise[observed])
    unobserved_covariance = _kernel(observed_inputs, inputs[unobserved])
    if past is not None:
        # Take out what the past explains. The rest is a process of the new days alone.
        cross = _solve_lower(past.factor, _kernel(past.inputs, inputs)).T
        explained = cross @ past.innovations
        scaled += explained
        targets -= explained[:, observed]
        added_covariance -= cross[observed] @ cross[observed].T
        unobserved_covariance -= cross[observed] @ cross[unobserved].T

    factor = _cholesky(observed_inputs, added_covariance)
    # The rows that days without prices, such as the delivery day, would have in L.
    loadings = _solve_lower(factor, unobserved_covariance).T
    innovations = np.stack([_solve_lower(factor, target) for target in targets])
    not_yet_known = factor.diagonal()[:, None] * innovations
    # The previous day's next-day target is this row's own prices, which its gate closure does not know either.
    follows_directly = np.diff(observed) == 1
    not_yet_known[1, 1:] += (factor.diagonal(-1) * follows_directly)[:, None] * innovations[1, :-1]
    scaled[:, observed] += targets - not_yet_known
    for days_ahead in (0, 1):
        is_known = observed + days_ahead < unobserved[:, None]
        scaled[days_ahead, unobserved] += (loadings * is_known) @ innovations[days_ahead]

    forecasts = features.scaling.undo(scaled)
    if past is not None:
        forecasts = np.concatenate([past.forecasts, forecasts[:, 1:]], axis=1)
    return ProcessRun(forecasts, observed_inputs, factor, innovations)


def _kernel_inputs(features: PriceFeatures, hour_weights: FloatArray) -> _KernelInputs:
    hour_scale = np.sqrt(hour_weights / HOURS)
    # The regressors' joint weight grows only with the root of their number.
    regressor_scale = (2 * max(len(features.anomalies), 1)) ** -0.25
    groups = [(name, table * hour_scale) for name, table in features.profiles.items()]
    groups += [("anomaly", table * hour_scale * regressor_scale) for table in features.anomalies]
    groups += [("change", table * hour_scale * regressor_scale) for table in features.changes]
    groups += features.daily.items()
    linear = np.hstack([table * np.sqrt(RELEVANCE[name].linear) for name, table in groups])
    matern = np.hstack([table * np.sqrt(RELEVANCE[name].matern) for name, table in groups])
    day = features.first_row + np.arange(len(linear))
    matern = np.column_stack([matern, np.sqrt(AGE_RELEVANCE) * day / DAYS_PER_YEAR])
    return _KernelInputs(day, linear, matern, np.einsum("ij,ij->i", matern, matern))


def _kernel(left: _KernelInputs, right: _KernelInputs) -> FloatArray:
    """Return the covariance [left day, right day]. For days t apart, with features x and x' at a distance r, it is

    x · x' × (1 + SEASONAL_SHARE × exp(2 cos(2π t / year) − 2))   linear, with slopes that vary by season
    + MATERN_VARIANCE × (1 + r) exp(−r)                           Matérn 3/2
    + BIAS_VARIANCE × exp(−t / BIAS_DAYS)                         a bias that fades over days
    """
    squared_distance = left.matern_squares[:, None] + right.matern_squares - 2 * (left.matern @ right.matern.T)
    distance = np.sqrt(np.maximum(squared_distance, 0))
    matern = MATERN_VARIANCE * (1 + distance) * np.exp(-distance)
    # The terms in t are computed once for each lag, and looked up.
    days_apart = np.abs(left.day[:, None] - right.day)
    lags = np.arange(days_apart.max(initial=0) + 1)
    seasonal = 1 + SEASONAL_SHARE * np.exp(2 * np.cos(2 * np.pi * lags / DAYS_PER_YEAR) - 2)
    bias = BIAS_VARIANCE * np.exp(-lags / BIAS_DAYS)
    return left.linear @ right.linear.T * seasonal[days_apart] + matern + bias[days_apart]


def _cholesky(inputs: _KernelInputs, matrix: FloatArray) -> FloatArray:
    """Factor the kernel plus `matrix`, which is overwritten. One triangle is built, in blocks for the CPU cache."""
    for start in range(0, len(matrix), BLOCK_DAYS):
        block = slice(start, start + BLOCK_DAYS)
        matrix[block, start:] += _kernel(inputs[block], inputs[start:])
    return cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)


def _solve_lower(lower: FloatArray, right_side: FloatArray) -> FloatArray:
    return np.asarray(solve_triangular(lower, right_side, lower=True, check_finite=False))
