"""Boosted trees that learn, hour by hour, the median of what the Gaussian processes miss, such as a floor near zero."""

from functools import lru_cache
from typing import Any

import numpy as np

from forecasting.price.days import HOURS, lagged, or_else, trailing_mean
from forecasting.price.features import Features
from forecasting.price.types import FloatArray

ROUNDS = 100
WARM_UP_DAYS = 14
PARAMETERS = {
    "objective": "l1",
    "learning_rate": 0.04,
    "num_leaves": 31,
    "min_data_in_leaf": 150,
    "feature_fraction": 0.4,
    "extra_trees": True,
    "max_bin": 63,
    "force_col_wise": True,
    "deterministic": True,
    "num_threads": 1,
    "seed": 0,
    "verbose": -1,
}


def tree_inputs(features: Features, prices: FloatArray, forecast: FloatArray) -> FloatArray:
    """Days × hours × inputs."""
    scaled = features.scaling.apply(forecast)
    missed = features.scaling.apply(prices) - scaled
    yesterday, week = features.profiles["yesterday"], features.profiles["week"]
    drivers = [*features.drivers, *features.changes]
    hourly = [
        *features.profiles.values(),
        *drivers,
        *(table - table.mean(axis=1, keepdims=True) for table in (scaled, yesterday, week)),
        scaled,
        scaled - features.daily["zero"],
        scaled - yesterday,
        or_else(lagged(missed, 1), 0.0),
        or_else(trailing_mean(missed, 14), 0.0),
        np.broadcast_to(np.arange(HOURS), scaled.shape),
    ]
    daily = np.column_stack(
        [
            *(table for name, table in features.daily.items() if name not in ("weekday", "evening")),
            features.daily["weekday"].argmax(axis=1),
            *(table.mean(axis=1) for table in (scaled, yesterday, *drivers)),
            scaled.min(axis=1),
            yesterday.min(axis=1),
            yesterday.max(axis=1),
            (yesterday - week)[:, -1],
            (yesterday - week)[:, -4:].mean(axis=1),
        ]
    )
    return np.concatenate([np.stack(hourly, axis=2), np.repeat(daily[:, None], HOURS, axis=1)], axis=2)


def fit_trees(features: Features, prices: FloatArray, forecast: FloatArray) -> str:
    """The fitted trees in LightGBM's text format. `forecast` must be out of sample."""
    import lightgbm  # Slow to import, and a short history has no trees.

    missed = features.scaling.apply(prices) - features.scaling.apply(forecast)
    rows = np.flatnonzero(np.isfinite(missed).all(axis=1))[WARM_UP_DAYS:]
    inputs = tree_inputs(features, prices, forecast)[rows]
    data = lightgbm.Dataset(inputs.reshape(-1, inputs.shape[2]), missed[rows].ravel())
    return lightgbm.train(PARAMETERS, data, ROUNDS).model_to_string()


def tree_corrections(trees: str, inputs: FloatArray) -> FloatArray:
    """Days × hours, to add to the scaled forecast."""
    return _predicted(trees, inputs.tobytes(), inputs.shape[2]).reshape(-1, HOURS)


@lru_cache(maxsize=8)
def _predicted(trees: str, inputs: bytes, count: int) -> FloatArray:
    """The days that earlier trees served come again with the same inputs on the next day."""
    return np.asarray(_booster(trees).predict(np.frombuffer(inputs).reshape(-1, count), num_threads=1))


@lru_cache(maxsize=8)
def _booster(trees: str) -> Any:
    import lightgbm

    return lightgbm.Booster(model_str=trees)
