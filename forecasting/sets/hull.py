"""The convex hull of past days as an uncertainty set, by season and with oversampling (de Lara Filho et al.)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.arrays import Floats

MIN_DAYS = 28
"""A season with fewer complete days on record is topped up to this many with the latest days of other seasons."""
TOLERANCE = 1e-6


@dataclass(frozen=True)
class PastReadings:
    """Readings known at gate closure, on the site's UTC grid, with a column per bus or one for all. Gaps are NaN."""

    timezone: str
    load_kwh: pd.DataFrame
    pv_kwh: pd.DataFrame


def season_days(readings: pd.DataFrame, starts: pd.DatetimeIndex, timezone: str) -> Floats:
    """Return [day, column, step]: the complete past days in the season of `starts`, on its local clock, oldest first.

    The seasons are the meteorological ones: December to February, March to May, and so on.
    """
    local_starts = starts.tz_convert(timezone).tz_localize(None)
    today = local_starts[0].normalize()
    days = readings.index.tz_convert(timezone).tz_localize(None).normalize().unique()
    days = days[days < today]
    local_times = pd.DatetimeIndex((days.to_numpy()[:, None] + (local_starts - today).to_numpy()).ravel())
    times = local_times.tz_localize(timezone, ambiguous=np.ones(len(local_times), bool), nonexistent="shift_forward")
    values = readings.reindex(times.tz_convert("UTC")).to_numpy(float)
    paths = values.reshape(len(days), len(starts), readings.shape[1]).transpose(0, 2, 1)

    is_complete = np.isfinite(paths).all((1, 2))
    is_chosen = is_complete & (days.month % 12 // 3 == today.month % 12 // 3)
    shortfall = max(MIN_DAYS - int(is_chosen.sum()), 0)
    others_latest_first = np.flatnonzero(is_complete & ~is_chosen)[::-1]
    is_chosen[others_latest_first[:shortfall]] = True
    return np.maximum(paths[is_chosen], 0)


def oversample(days: Floats, copies: int, jitter: float, rng: np.random.Generator) -> Floats:
    """Return the days, followed by `copies` copies in which each value moves by up to the share `jitter` either way."""
    jittered = days * (1 + rng.uniform(-jitter, jitter, (copies, *days.shape)))
    return np.concatenate([days, *jittered])


def hull_distance(vertices: Floats, actual: Floats) -> float:
    """Return the distance of a day from the hull in the maximum norm, as a share of the largest value of any vertex.

    It is zero for a day inside. `vertices` is [vertex, ...], with the shape of `actual` after its first axis. With
    weights w on the vertices V, the distance is the linear program

        minimize d   subject to   −d ≤ V w − actual ≤ d,   Σ w = 1,   w ≥ 0
    """
    from scipy.optimize import linprog  # slow to import

    scale = float(np.abs(vertices).max()) or 1.0
    points = vertices.reshape(len(vertices), -1).T / scale
    target = actual.ravel() / scale
    is_nonzero = points.any(1) | (target != 0)
    if not is_nonzero.any():
        return 0.0
    points = points[is_nonzero]
    target = target[is_nonzero]
    # The variables are the weights, and then d.
    is_weight = np.r_[np.ones(len(vertices)), 0]
    minus_d = -np.ones((len(target), 1))
    result = linprog(
        c=1 - is_weight,
        A_ub=np.block([[points, minus_d], [-points, minus_d]]),
        b_ub=np.r_[target, -target],
        A_eq=[is_weight],
        b_eq=[1],
    )
    return float(result.fun) if result.fun > TOLERANCE else 0.0
