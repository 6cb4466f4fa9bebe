"""The dependence between steps and between series: a Gaussian copula of recent errors, and scenario reduction.

Let E be the standardized past errors [day, column], with a column for each step of each series. Its sample covariance
EᵀE is singular, since there are fewer days than columns. So it is shrunk towards a prior R, in which the steps of one
series correlate as exp(−hours apart / PRIOR_HOURS) and different series do not correlate:

    covariance = EᵀE + PRIOR_DAYS × R

That matrix is never built. With standard normal vectors a and b and the Cholesky factor L of R, a draw is
Eᵀa + √PRIOR_DAYS × L b, divided by its standard deviation.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, nan_mean, ratio
from forecasting.site import Site

PRIOR_DAYS = 15
"""The prior weighs as much as this many days of errors."""
PRIOR_HOURS = 3.0


@dataclass(frozen=True)
class PastErrors:
    """Recent errors on any scale, NaN where unknown. All have the same days. The field names are stored in the lake."""

    load: Floats
    """[past day, step of the forecast], as are `pv` and `price`."""
    pv: Floats
    price: Floats
    hot_water: Floats
    """[past day, 1]: the day's energy, as is `charging`."""
    charging: Floats

    def load_pv_correlation(self) -> float:
        """Return the correlation of load and PV errors in the same step, shrunk towards zero."""
        both_known = np.isfinite(self.load) & np.isfinite(self.pv)
        load = _standardize(self.load)[both_known]
        pv = _standardize(self.pv)[both_known]
        days = both_known.any(axis=1).sum()
        norm = np.sqrt((load @ load) * (pv @ pv))
        return float(load @ pv / norm * days / (days + PRIOR_DAYS)) if norm > 0 else 0.0


class CopulaScores(NamedTuple):
    """Standard normal scores [draw, column], with the columns of `PastErrors`."""

    load: Floats
    pv: Floats
    price: Floats
    hot_water: Floats
    charging: Floats


def errors_by_day(site: Site, errors: pd.Series, starts: pd.DatetimeIndex, days: Ints) -> Floats:
    """Return [day, step]: each numbered day's errors on the clock of `starts`. The look-ahead has the next day's."""
    past = site.clock(pd.DatetimeIndex(errors.index))
    horizon = site.clock(starts)
    table = past.by_day(errors.to_numpy(dtype=float))
    row = days[:, None] + (horizon.day - horizon.day[0]) - past.day[0]
    is_inside = (row >= 0) & (row < len(table))
    return np.where(is_inside, table[np.clip(row, 0, len(table) - 1), horizon.slot], np.nan)


def draw_scores(errors: PastErrors, count: int, step_hours: float, rng: np.random.Generator) -> CopulaScores:
    """Draw from the copula. All series take the same random mixture of the past days, which is what links them."""
    mixture = rng.standard_normal((count, len(errors.load)))

    def draw(past: Floats) -> Floats:
        standardized = _standardize(past)
        steps = past.shape[1]
        prior_noise = rng.standard_normal((count, steps)) @ _prior_factor(steps, step_hours).T
        deviation = np.sqrt((standardized**2).sum(axis=0) + PRIOR_DAYS)
        return (mixture @ standardized + np.sqrt(PRIOR_DAYS) * prior_noise) / deviation

    return CopulaScores(
        load=draw(errors.load),
        pv=draw(errors.pv),
        price=draw(errors.price),
        hot_water=draw(errors.hot_water),
        charging=draw(errors.charging),
    )


@lru_cache(maxsize=8)
def _prior_factor(steps: int, step_hours: float) -> Floats:
    """Return L for the steps of one series."""
    steps_apart = np.abs(np.arange(steps)[:, None] - np.arange(steps))
    return np.linalg.cholesky(np.exp(-step_hours / PRIOR_HOURS) ** steps_apart)


def reduce_scenarios(distance: Floats, count: int) -> Ints:
    """Pick the `count` rows that, if equally likely, represent all rows best in energy distance.

    `distance` is [row, row]. The choice is greedy. As the n-th row, it takes the one that is closest to all rows and
    furthest from those chosen:

        minimize  mean distance to all rows − summed distance to the chosen rows / n
    """
    mean_to_all = distance.mean(axis=1)
    sum_to_chosen = np.zeros(len(distance))
    chosen: list[int] = []
    for size in range(1, count + 1):
        cost = mean_to_all - sum_to_chosen / size
        cost[chosen] = np.inf
        chosen.append(int(cost.argmin()))
        sum_to_chosen += distance[chosen[-1]]
    return np.array(chosen)


def match_nearest(points: Floats, candidates: Floats) -> Ints:
    """Assign a candidate to each point, the closest pair first. None is used again before all have been used."""
    distance = distances(points, candidates)
    matches = np.zeros(len(points), dtype=int)
    for matched_count in range(len(points)):
        if matched_count % len(candidates) == 0:
            available = distance.copy()  # Every candidate is free again.
        point, candidate = np.unravel_index(available.argmin(), available.shape)
        matches[point] = candidate
        distance[point] = np.inf
        available[point] = np.inf
        available[:, candidate] = np.inf
    return matches


def ranks(values: Floats) -> Ints:
    """Return the rank of each row within its column, from 0 for the lowest."""
    return np.argsort(np.argsort(values, axis=0, kind="stable"), axis=0, kind="stable")


def distances(points: Floats, others: Floats) -> Floats:
    """Return the Euclidean distances [point, other]."""
    squares = (points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1)
    squares -= 2 * points @ others.T
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _standardize(errors: Floats) -> Floats:
    """Give each column a mean of zero and a variance of one, with zero in gaps."""
    centred = errors - nan_mean(errors, axis=0)
    return np.nan_to_num(ratio(centred, np.sqrt(nan_mean(centred**2, axis=0)), otherwise=0.0))
