"""PV quantiles from a conditional kernel density, as in Correa-Florez et al. (2018)."""

import numpy as np
from scipy.special import ndtr

from forecasting.arrays import Arrays, Floats
from forecasting.features.rows import Rows
from forecasting.quantiles import LEVELS

BANDWIDTHS = {"hour": 2.0, "weather:ghi_w_per_m2:share": 0.06, "share_day": 0.2}
OUTCOME_BANDWIDTH = 0.02
HALF_LIFE_DAYS = 60


def fit(rows: Rows, steps_per_hour: int) -> Arrays:
    rows = rows.thinned(steps_per_hour).only(BANDWIDTHS)
    typical, age = rows.typical(), rows.day.max() - rows.day
    return {"typical": typical, "points": _points(rows, typical), "outcomes": rows.target, "age": age}


def predict(model: Arrays, rows: Rows) -> Floats:
    """Past steps weigh by how like this one they were and how recent; each adds a normal bump at its outcome."""
    distance = ((_points(rows, model["typical"])[:, None] - model["points"]) ** 2).sum(axis=2)
    weight = np.exp((distance.min(axis=1, keepdims=True) - distance) / 2) * 0.5 ** (model["age"] / HALF_LIFE_DAYS)
    grid = np.linspace(-0.1, np.quantile(model["outcomes"], 0.995) + 0.1, 120)
    below = weight @ ndtr((grid - model["outcomes"][:, None]) / OUTCOME_BANDWIDTH) / weight.sum(axis=1, keepdims=True)
    return np.array([np.interp(LEVELS, row, grid) for row in below], float)


def _points(rows: Rows, typical: Floats) -> Floats:
    rows = rows.only(BANDWIDTHS)
    return rows.matrix(typical) / np.array([BANDWIDTHS[name] for name in rows.features], float)
