"""A regressor that is itself nearly the price, such as that of an earlier exchange.

The processes take it as one feature of many, and so do worse than it does alone. Here it is the starting point.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from forecasting.price.days import HOURS, lagged, or_else, trailing_mean
from forecasting.price.features import Market, Scaling
from forecasting.price.types import FloatArray

TRIAL_DAYS = 28
WINDOW_DAYS = 182
PENALTY = 0.05
SMALL_ERROR = 0.3
FADING_HOURS = 4.0


def best_anchor(market: Market) -> FloatArray | None:
    """The regressor that lay nearest to the recent prices, if it was nearer than each day's eve."""
    recent, best, least = slice(-TRIAL_DAYS - 1, -1), None, 1.0
    naive = np.abs(market.prices - market.profiles["yesterday"])[recent]
    for table in market.regressors:
        missed = np.abs(market.prices - table)[recent]
        known = np.isfinite(missed)
        if known.any() and (ratio := missed[known].sum() / max(naive[known].sum(), 1e-9)) < least:
            best, least = table, ratio
    return best


def anchored(prices: FloatArray, anchor: FloatArray, forecast: FloatArray, scaling: Scaling) -> FloatArray:
    """The anchor plus its expected distance from the price, by a ridge regression on the days before each row.

    A row with no anchor keeps its `forecast`.
    """
    size = scaling.spread + 0.3 * np.abs(anchor - scaling.level)
    basis, disagreement = (prices - anchor) / size, np.tanh((forecast - anchor) / size)
    usual, mean = np.clip(basis, -0.5, 0.5), anchor.mean(axis=1, keepdims=True)
    columns = (
        disagreement,
        disagreement.mean(axis=1, keepdims=True),
        lagged(usual, 1)[:, -1:] * np.exp(-np.arange(HOURS) / FADING_HOURS),
        trailing_mean(usual, 7),
        trailing_mean(usual, 28),
        (anchor - uniform_filter1d(anchor, 3, axis=1, mode="nearest")) / size,
        (anchor - mean) / size,
        (mean - scaling.level) / size,
        np.full(1, 0.2),
    )
    inputs = or_else(np.stack(np.broadcast_arrays(*columns), axis=2), 0.0)
    weighted = (inputs * or_else(SMALL_ERROR / np.maximum(np.abs(basis), SMALL_ERROR), 0.0)[..., None]).mT / HOURS
    days = np.minimum(np.arange(len(prices)), WINDOW_DAYS)[:, None, None]
    squares, products = (
        days * or_else(trailing_mean(weighted @ right, WINDOW_DAYS), 0.0)
        for right in (inputs, or_else(basis, 0.0)[..., None])
    )
    slopes = np.linalg.solve(squares + PENALTY * np.eye(len(columns)), products)
    return or_else(anchor + size * (inputs @ slopes)[..., 0], forecast)
