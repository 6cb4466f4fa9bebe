"""The feed-forward PV network of Tavares (2021), with quantiles from its errors on days it has not seen."""

import warnings

import numpy as np

from forecasting.arrays import Arrays, Floats
from forecasting.features.rows import Rows
from forecasting.quantiles import LEVELS, around

TRAINING_DAYS = 92
HIDDEN_NEURONS = 10
INPUTS = (
    *("hour", "elevation", "latest", "week", "ghi_latest", "temperature_change"),
    *("weather:temperature_c", "weather:ghi_w_per_m2:share", "share_before", "share_after", "share_day"),
)


def fit(rows: Rows, steps_per_hour: int) -> Arrays:
    """Errors come from two networks that each saw every other day, grouped by the size of the forecast."""
    rows = rows.latest(TRAINING_DAYS).thinned(steps_per_hour).only(INPUTS)
    odd = np.searchsorted(np.unique(rows.day), rows.day) % 2 == 1
    unseen = np.empty(len(rows))
    for half in (odd, ~odd):
        unseen[half] = point(_train(rows[~half]), rows[half])
    groups = np.array_split(np.argsort(unseen), 5)
    errors = [
        np.quantile((rows.target - unseen)[group], LEVELS, weights=rows.scale[group], method="inverted_cdf")
        for group in groups
    ]
    return _train(rows) | {"centres": np.array([unseen[group].mean() for group in groups]), "errors": np.array(errors)}


def predict(model: Arrays, rows: Rows) -> Floats:
    """The median is the network's point forecast."""
    middle = point(model, rows)
    errors = np.column_stack([np.interp(middle, model["centres"], level) for level in model["errors"].T])
    return around(middle, middle[:, None] + errors)


def point(model: Arrays, rows: Rows) -> Floats:
    inputs = (rows.only(INPUTS).matrix(model["typical"]) - model["typical"]) / model["spread"]
    return (np.tanh(inputs @ model["hidden"] + model["hidden_bias"]) @ model["output"] + model["output_bias"])[:, 0]


def _train(rows: Rows) -> Arrays:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and not needed to predict
    from sklearn.neural_network import MLPRegressor

    typical = rows.typical()
    inputs = rows.matrix(typical) - typical
    spread = np.maximum(inputs.std(axis=0), 1e-3)
    network = MLPRegressor(
        hidden_layer_sizes=(HIDDEN_NEURONS,), activation="tanh", solver="lbfgs", alpha=1.0, max_iter=100, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # stopping early is part of the regularization
        network.fit(inputs / spread, rows.target, sample_weight=rows.scale / rows.scale.mean())
    (hidden, output), (hidden_bias, output_bias) = network.coefs_, network.intercepts_
    weights = {"hidden": hidden, "hidden_bias": hidden_bias, "output": output, "output_bias": output_bias}
    return weights | {"typical": typical, "spread": spread}
