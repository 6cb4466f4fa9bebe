"""Which scenario is high and which low, in each step of each series.

Many paths are drawn from a Gaussian copula whose correlation is that of recent days' errors, and reduced to a few.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats, Ints, known_mean, ratio
from forecasting.site import Site

PRIOR_DAYS = 15
"""Past errors are blended with noise that is merely smooth in time, which weighs as much as so many days."""
PRIOR_HOURS = 3.0
DRAWS = 400


@dataclass(frozen=True)
class Errors:
    """A row a past day, the same days in all: errors laid on the coming steps, NaN where not known."""

    load: Floats
    pv: Floats
    price: Floats
    hot_water: Floats
    """[day, 1], as is `charging`: the day's energy."""
    charging: Floats

    def load_pv_correlation(self) -> float:
        """Within a step, shrunk towards none."""
        both = np.isfinite(self.load) & np.isfinite(self.pv)
        load, pv, days = _standard(self.load)[both], _standard(self.pv)[both], both.any(axis=1).sum()
        size = np.sqrt((load @ load) * (pv @ pv))
        return float(load @ pv / size * days / (days + PRIOR_DAYS)) if size > 0 else 0.0


def by_past_day(site: Site, scores: pd.Series, starts: pd.DatetimeIndex, days: Ints) -> Floats:
    """[day, step]: the scores of each of the numbered `days`, and of the day after it for the look-ahead."""
    past, coming = site.clock(pd.DatetimeIndex(scores.index)), site.clock(starts)
    table = past.by_day(scores.to_numpy(dtype=float))
    row = days[:, None] + (coming.day - coming.day[0]) - past.day[0]
    return np.where((row >= 0) & (row < len(table)), table[np.clip(row, 0, len(table) - 1), coming.slot], np.nan)


def draw(errors: Errors, count: int, step_hours: float, random: np.random.Generator) -> list[Floats]:
    """For each of the five parts of `errors`, [draw, column] of standard normal scores.

    A draw is a random mixture of the past days. All parts take the same mixture, which ties the series together.
    """
    mixture = random.standard_normal((count, len(errors.load)))
    memory = np.exp(-step_hours / PRIOR_HOURS)
    parts = []
    for past in (errors.load, errors.pv, errors.price, errors.hot_water, errors.charging):
        scores = _standard(past)
        apart = np.abs(np.arange(past.shape[1])[:, None] - np.arange(past.shape[1]))
        smooth = random.standard_normal((count, past.shape[1])) @ np.linalg.cholesky(memory**apart).T
        parts.append((mixture @ scores + np.sqrt(PRIOR_DAYS) * smooth) / np.sqrt((scores**2).sum(axis=0) + PRIOR_DAYS))
    return parts


def reduce(points: Floats, count: int) -> Ints:
    """The `count` rows that, equally likely, are closest to all rows in energy distance: chosen greedily."""
    distance = _distances(points, points)
    to_all, to_chosen = distance.mean(axis=1), np.zeros(len(points))
    chosen: list[int] = []
    for size in range(1, count + 1):
        cost = to_all - to_chosen / size
        cost[chosen] = np.inf
        chosen.append(int(cost.argmin()))
        to_chosen += distance[chosen[-1]]
    return np.array(chosen)


def paired(points: Floats, candidates: Floats) -> Ints:
    """A candidate for each point, the closest pair first. None is taken again before all have been."""
    distance, chosen = _distances(points, candidates), np.zeros(len(points), dtype=int)
    for number in range(len(points)):
        if number % len(candidates) == 0:
            free = distance.copy()
        point, candidate = np.unravel_index(free.argmin(), free.shape)
        chosen[point] = candidate
        distance[point] = free[point] = free[:, candidate] = np.inf
    return chosen


def ranks(values: Floats) -> Ints:
    """The rank of each row within its column."""
    return np.argsort(np.argsort(values, axis=0, kind="stable"), axis=0, kind="stable")


def _distances(points: Floats, others: Floats) -> Floats:
    squares = (points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * points @ others.T
    return np.sqrt(np.maximum(squares, 0))


def _standard(errors: Floats) -> Floats:
    centred = errors - known_mean(errors, axis=0)
    return np.nan_to_num(ratio(centred, np.sqrt(known_mean(centred**2, axis=0)), otherwise=0.0))
