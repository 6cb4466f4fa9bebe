"""Linear quantile regression in statsmodels: of load on splines (Correa-Florez et al. 2018), of PV on the weather."""

import warnings

import numpy as np

from forecasting.arrays import Arrays, Floats
from forecasting.features.rows import Rows
from forecasting.quantiles import DECILES, completed

TRAINING_DAYS = 56
TEMPERATURE = "weather:temperature_c"
PV_INPUTS = ("week", "expected", "weather:ghi_w_per_m2:share", "clearness_nearby", "share_day", TEMPERATURE)


def fit_splines(rows: Rows, steps_per_hour: int) -> Arrays:
    """Load as a sum of cubic splines of the latest known day, the median of the latest week, and the temperature."""
    rows = rows.latest(TRAINING_DAYS).thinned(steps_per_hour)
    inputs = _spline_inputs(rows)
    unit = rows.scale.mean()
    knots = np.array([_knots(column) for column in inputs.T])
    return {"knots": knots, "coefficients": _regress(_basis(inputs, knots), rows.actual / unit) * unit}


def predict_splines(model: Arrays, rows: Rows) -> Floats:
    deciles = _basis(_spline_inputs(rows), model["knots"]) @ model["coefficients"]
    return completed(deciles, DECILES) / rows.scale[:, None]


def fit_pv(rows: Rows, steps_per_hour: int) -> Arrays:
    """Each row is multiplied by its scale, so that the loss minimized is the one in kWh."""
    rows = rows.latest(TRAINING_DAYS).thinned(steps_per_hour)
    typical = rows.only(PV_INPUTS).typical()
    weight = rows.scale / rows.scale.mean()
    coefficients = _regress(_pv_design(rows, typical) * weight[:, None], rows.target * weight)
    return {"typical": typical, "coefficients": coefficients, "most": np.asarray(np.quantile(rows.target, 0.995))}


def predict_pv(model: Arrays, rows: Rows) -> Floats:
    return np.minimum(completed(_pv_design(rows, model["typical"]) @ model["coefficients"], DECILES), model["most"])


def _regress(design: Floats, target: Floats) -> Floats:
    """[column, decile]. The fit is on the design's principal directions, so constant or repeated columns do no harm."""
    from statsmodels.regression.quantile_regression import QuantReg  # slow to import, and not needed to predict

    left, size, right = np.linalg.svd(design, full_matrices=False)
    kept = size > 1e-4 * size[0]
    root = np.sqrt(len(target))
    regression = QuantReg(target, left[:, kept] * root)
    with warnings.catch_warnings():
        # It warns of standard errors, which are not used, and of the limit on iterations, which is deliberate.
        warnings.simplefilter("ignore")
        fitted = np.column_stack([regression.fit(q=level, p_tol=1e-4, max_iter=100).params for level in DECILES])
    return (right[kept].T / size[kept] * root) @ fitted


def _spline_inputs(rows: Rows) -> Floats:
    """A missing day takes the usual load of its time of day."""
    table = rows.features
    loads = table[["latest", "week_median"]].fillna(1.0).to_numpy() * rows.scale[:, None]
    return np.column_stack([loads, table[TEMPERATURE]]) if TEMPERATURE in table else loads


def _knots(values: Floats) -> Floats:
    low, first, second, high = np.quantile(values, [0.01, 1 / 3, 2 / 3, 0.99]) + np.arange(4) * 1e-6
    return np.array([low] * 4 + [first, second] + [high] * 4)


def _basis(inputs: Floats, knots: Floats) -> Floats:
    """Flat beyond the range that was seen."""
    from scipy.interpolate import BSpline  # slow to import

    pairs = zip(inputs.T, knots, strict=True)
    return np.hstack([BSpline.design_matrix(np.clip(x, at[0], at[-1]), at, 3).toarray() for x, at in pairs])


def _pv_design(rows: Rows, typical: Floats) -> Floats:
    inputs = rows.only(PV_INPUTS).matrix(typical)
    return np.column_stack([np.ones(len(rows)), inputs / np.maximum(np.abs(typical), 1)])
