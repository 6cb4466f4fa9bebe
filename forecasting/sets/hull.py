"""Convex hulls of past days, by season and with oversampling (de Lara Filho et al.)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats

LEAST_DAYS = 28
"""A season with fewer whole days on record is made up to this many with the latest days of other seasons."""
TOLERANCE = 1e-6


@dataclass(frozen=True)
class PastReadings:
    """What was known at gate closure: on the site's UTC grid, a column for each bus or one for all, gaps NaN."""

    timezone: str
    load_kwh: pd.DataFrame
    pv_kwh: pd.DataFrame


def season_days(readings: pd.DataFrame, starts: pd.DatetimeIndex, timezone: str) -> Floats:
    """[day, column, step]: the whole past days of the season of `starts`, laid on its clock, the oldest first.

    The seasons are those of meteorology: December to February, March to May, and so on.
    """
    clock = starts.tz_convert(timezone).tz_localize(None)
    today = clock[0].normalize()
    days = readings.index.tz_convert(timezone).tz_localize(None).normalize().unique()
    days = days[days < today]
    local = pd.DatetimeIndex((days.to_numpy()[:, None] + (clock - today).to_numpy()).ravel())
    times = local.tz_localize(timezone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward")
    values = readings.reindex(times.tz_convert("UTC")).to_numpy(float)
    paths = values.reshape(len(days), len(starts), readings.shape[1]).transpose(0, 2, 1)
    whole = np.isfinite(paths).all((1, 2))
    chosen = whole & (days.month % 12 // 3 == today.month % 12 // 3)
    chosen[np.flatnonzero(whole & ~chosen)[::-1][: max(LEAST_DAYS - int(chosen.sum()), 0)]] = True
    return np.maximum(paths[chosen], 0)


def oversampled(days: Floats, copies: int, jitter: float, rng: np.random.Generator) -> Floats:
    """The days, and then that many copies of them in which each value moves by up to the share `jitter` either way."""
    moved = days * (1 + rng.uniform(-jitter, jitter, (copies, *days.shape)))
    return np.concatenate([days, *moved])


def distance(vertices: Floats, actual: Floats) -> float:
    """How far a day is from the hull: the largest miss of the nearest mixture, as a share of the largest vertex value.

    It is zero for a day inside. `vertices` has the shape of `actual` after its first axis.
    """
    from scipy.optimize import linprog  # slow to import

    scale = float(np.abs(vertices).max()) or 1.0
    points, target = vertices.reshape(len(vertices), -1).T / scale, actual.ravel() / scale
    used = points.any(1) | (target != 0)
    if not used.any():
        return 0.0
    points, target, miss = points[used], target[used], -np.ones((int(used.sum()), 1))
    weights = np.r_[np.ones(len(vertices)), 0]
    nearest = linprog(1 - weights, np.block([[points, miss], [-points, miss]]), np.r_[target, -target], [weights], [1])
    return float(nearest.fun) if nearest.fun > TOLERANCE else 0.0
