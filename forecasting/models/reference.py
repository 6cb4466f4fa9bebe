"""The simpler models of load and PV that the default is compared with, most of them from the literature.

    naive        both   quantiles of the same time of day
    spline       load   quantile regression on splines (Correa-Florez et al. 2018)
    regression   PV     linear quantile regression on the weather
    kernel       PV     a conditional kernel density (Correa-Florez et al. 2018)
    network      PV     a feed-forward network (Tavares 2021)

In a fitted model, "typical" holds the features' training means, which fill their gaps.
"most" is the ceiling on the regression's forecasts.
"""

import warnings
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import ndtr

from forecasting.arrays import Arrays, Floats, nan_quantiles
from forecasting.history import LOOKBACK_DAYS
from forecasting.models.timeline import FeatureRows
from forecasting.quantiles import DECILES, LEVELS, complete_levels, with_median
from forecasting.site import Site

TEMPERATURE_FEATURE = "weather:temperature_c"
GHI_SHARE_FEATURE = "weather:ghi_w_per_m2:share"

NAIVE_MIN_DAYS = 7

REGRESSION_TRAINING_DAYS = 56
REGRESSION_INPUTS = ("week", "expected", GHI_SHARE_FEATURE, "clearness_nearby", "share_day", TEMPERATURE_FEATURE)

KERNEL_BANDWIDTHS = {"hour": 2.0, GHI_SHARE_FEATURE: 0.06, "share_day": 0.2}
KERNEL_OUTCOME_BANDWIDTH = 0.02
KERNEL_HALF_LIFE_DAYS = 60

NETWORK_TRAINING_DAYS = 92
NETWORK_HIDDEN_UNITS = 10
NETWORK_ERROR_GROUPS = 5
NETWORK_INPUTS = (
    "hour",
    "elevation",
    "latest",
    "week",
    "ghi_latest",
    "temperature_change",
    TEMPERATURE_FEATURE,
    GHI_SHARE_FEATURE,
    "share_before",
    "share_after",
    "share_day",
)


def naive_quantiles(site: Site, readings: pd.Series, starts: pd.DatetimeIndex, solar: bool = False) -> Floats:
    """Return [step, level]: the quantiles of the same time of day over the latest 28 known days.

    This is both the model to beat and the last fallback. `readings` end with the latest known day, and must hold at
    least one value.
    """
    readings = readings.iloc[-(LOOKBACK_DAYS * site.steps_per_day) :]
    table = site.clock(pd.DatetimeIndex(readings.index), solar).by_day(readings.to_numpy(dtype=float))
    if np.isfinite(table).sum(axis=0).max() < NAIVE_MIN_DAYS:
        # So few days show little or no spread, so the neighbouring hours are pooled with them.
        shifts = range(-site.steps_per_hour, site.steps_per_hour + 1)
        table = np.concatenate([np.roll(table, shift, axis=1) for shift in shifts])
    by_slot = nan_quantiles(table.T, LEVELS)
    # A slot that was never read is interpolated from its neighbours.
    known_slots = np.flatnonzero(np.isfinite(by_slot[:, 0]))
    slots = site.clock(starts, solar).slot
    if len(known_slots) == site.steps_per_day:
        return by_slot[slots]
    return np.column_stack(
        [np.interp(slots, known_slots, values, period=site.steps_per_day) for values in by_slot[known_slots].T]
    )


def fit_splines(rows: FeatureRows, steps_per_hour: int) -> Arrays:
    """Fit load as a sum of cubic splines of the latest known day, the latest week's median, and the temperature."""
    rows = rows.latest(REGRESSION_TRAINING_DAYS).one_per_hour(steps_per_hour)
    inputs = _spline_inputs(rows)
    knots = np.array([_spline_knots(column) for column in inputs.T])
    unit_kwh = rows.scale.mean()
    coefficients = _quantile_regression(_spline_basis(inputs, knots), rows.actual / unit_kwh) * unit_kwh
    return {"knots": knots, "coefficients": coefficients}


def predict_splines(model: Arrays, rows: FeatureRows) -> Floats:
    deciles = _spline_basis(_spline_inputs(rows), model["knots"]) @ model["coefficients"]
    return complete_levels(deciles, DECILES) / rows.scale[:, None]


def _spline_inputs(rows: FeatureRows) -> Floats:
    """Return [row, input], with the loads in kWh. A missing load is the usual one for its time of day."""
    table = rows.features
    loads = rows.select(("latest", "week_median")).matrix(np.ones(2)) * rows.scale[:, None]
    return np.column_stack([loads, table[TEMPERATURE_FEATURE]]) if TEMPERATURE_FEATURE in table else loads


def _spline_knots(values: Floats) -> Floats:
    """Return clamped cubic knots, with two inner ones at the terciles. A tiny offset keeps equal quantiles apart."""
    low, first, second, high = np.quantile(values, [0.01, 1 / 3, 2 / 3, 0.99]) + np.arange(4) * 1e-6
    return np.array([low, low, low, low, first, second, high, high, high, high])


def _spline_basis(inputs: Floats, knots: Floats) -> Floats:
    """Return the B-spline basis of each input, side by side. It is constant beyond the outer knots."""
    from scipy.interpolate import BSpline  # slow to import

    bases = []
    for values, input_knots in zip(inputs.T, knots, strict=True):
        clipped = np.clip(values, input_knots[0], input_knots[-1])
        bases.append(BSpline.design_matrix(clipped, input_knots, 3).toarray())
    return np.hstack(bases)


def fit_regression(rows: FeatureRows, steps_per_hour: int) -> Arrays:
    """Fit PV as a linear function of the weather. Rows are weighted by their scale, to minimize the loss in kWh."""
    rows = rows.latest(REGRESSION_TRAINING_DAYS).one_per_hour(steps_per_hour)
    feature_means = rows.select(REGRESSION_INPUTS).feature_means()
    weight = rows.scale / rows.scale.mean()
    coefficients = _quantile_regression(_regression_design(rows, feature_means) * weight[:, None], rows.target * weight)
    ceiling = np.asarray(np.quantile(rows.target, 0.995))
    return {"typical": feature_means, "coefficients": coefficients, "most": ceiling}


def predict_regression(model: Arrays, rows: FeatureRows) -> Floats:
    deciles = _regression_design(rows, model["typical"]) @ model["coefficients"]
    return np.minimum(complete_levels(deciles, DECILES), model["most"])


def _regression_design(rows: FeatureRows, feature_means: Floats) -> Floats:
    inputs = rows.select(REGRESSION_INPUTS).matrix(feature_means)
    return np.column_stack([np.ones(len(rows)), inputs / np.maximum(np.abs(feature_means), 1)])


def _quantile_regression(design: Floats, target: Floats) -> Floats:
    """Return the coefficients [column, decile].

    The fit is on the left singular vectors U of the design U S Vᵀ, so that constant or collinear columns do no harm.
    Its coefficients c map back to those of the columns as V S⁻¹ c.
    """
    from statsmodels.regression.quantile_regression import QuantReg  # slow to import, and not needed to predict

    left, singular_values, right = np.linalg.svd(design, full_matrices=False)
    kept = singular_values > 1e-4 * singular_values[0]
    norm = np.sqrt(len(target))  # gives each column a mean square of one
    regression = QuantReg(target, left[:, kept] * norm)
    with warnings.catch_warnings():
        # It warns of standard errors, which are not used, and of the limit on iterations, which is deliberate.
        warnings.simplefilter("ignore")
        fitted = np.column_stack([regression.fit(q=level, p_tol=1e-4, max_iter=100).params for level in DECILES])
    return (right[kept].T / singular_values[kept] * norm) @ fitted


def fit_kernel(rows: FeatureRows, steps_per_hour: int) -> Arrays:
    """Keep the training rows, which are all that a kernel density needs."""
    rows = rows.one_per_hour(steps_per_hour).select(KERNEL_BANDWIDTHS)
    feature_means = rows.feature_means()
    return {
        "typical": feature_means,
        "points": _kernel_points(rows, feature_means),
        "outcomes": rows.target,
        "age": rows.day.max() - rows.day,
    }


def predict_kernel(model: Arrays, rows: FeatureRows) -> Floats:
    """Invert the conditional distribution function F(y) = Σ wᵢ Φ((y − yᵢ) / bandwidth) / Σ wᵢ on a grid.

    The weight wᵢ of a past step is a Gaussian kernel of its distance in the features, and decays with its age.
    """
    squared_distance = ((_kernel_points(rows, model["typical"])[:, None] - model["points"]) ** 2).sum(axis=2)
    # Measuring from the nearest point keeps the weights from all underflowing.
    similarity = np.exp((squared_distance.min(axis=1, keepdims=True) - squared_distance) / 2)
    weight = similarity * 0.5 ** (model["age"] / KERNEL_HALF_LIFE_DAYS)
    grid, cdf_by_outcome = _outcome_distributions(model["outcomes"].tobytes())
    cdf = weight @ cdf_by_outcome / weight.sum(axis=1, keepdims=True)
    return np.array([np.interp(LEVELS, row, grid) for row in cdf], float)


@lru_cache(maxsize=2)
def _outcome_distributions(outcome_bytes: bytes) -> tuple[Floats, Floats]:
    """Return a grid of values y, and Φ((y − yᵢ) / bandwidth) as [outcome, y]. They are the same for a whole week."""
    outcomes = np.frombuffer(outcome_bytes)
    grid = np.linspace(-0.1, np.quantile(outcomes, 0.995) + 0.1, 120)
    return grid, ndtr((grid - outcomes[:, None]) / KERNEL_OUTCOME_BANDWIDTH)


def _kernel_points(rows: FeatureRows, feature_means: Floats) -> Floats:
    """Return the features in units of their bandwidths."""
    rows = rows.select(KERNEL_BANDWIDTHS)
    return rows.matrix(feature_means) / np.array([KERNEL_BANDWIDTHS[name] for name in rows.features], float)


def fit_network(rows: FeatureRows, steps_per_hour: int) -> Arrays:
    """Fit a point forecast, and the quantiles of its out-of-sample errors for five sizes of forecast.

    The errors come from two more networks, each trained on every other day.
    """
    rows = rows.latest(NETWORK_TRAINING_DAYS).one_per_hour(steps_per_hour).select(NETWORK_INPUTS)
    is_odd_day = np.searchsorted(np.unique(rows.day), rows.day) % 2 == 1
    out_of_sample = np.empty(len(rows))
    for held_out in (is_odd_day, ~is_odd_day):
        out_of_sample[held_out] = _network_point(_train_network(rows[~held_out]), rows[held_out])
    errors = rows.target - out_of_sample
    groups = np.array_split(np.argsort(out_of_sample), NETWORK_ERROR_GROUPS)
    centres = [out_of_sample[group].mean() for group in groups]
    error_quantiles = [
        np.quantile(errors[group], LEVELS, weights=rows.scale[group], method="inverted_cdf") for group in groups
    ]
    return _train_network(rows) | {"centres": np.array(centres), "errors": np.array(error_quantiles)}


def predict_network(model: Arrays, rows: FeatureRows) -> Floats:
    """Return the point forecast as the median, with the errors interpolated between the groups around it."""
    point = _network_point(model, rows)
    errors = np.column_stack([np.interp(point, model["centres"], by_group) for by_group in model["errors"].T])
    return with_median(point, point[:, None] + errors)


def _network_point(model: Arrays, rows: FeatureRows) -> Floats:
    inputs = (rows.select(NETWORK_INPUTS).matrix(model["typical"]) - model["typical"]) / model["spread"]
    hidden = np.tanh(inputs @ model["hidden"] + model["hidden_bias"])
    return (hidden @ model["output"] + model["output_bias"])[:, 0]


def _train_network(rows: FeatureRows) -> Arrays:
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and not needed to predict
    from sklearn.neural_network import MLPRegressor

    feature_means = rows.feature_means()
    centred = rows.matrix(feature_means) - feature_means
    spread = np.maximum(centred.std(axis=0), 1e-3)
    network = MLPRegressor(
        hidden_layer_sizes=(NETWORK_HIDDEN_UNITS,),
        activation="tanh",
        solver="lbfgs",
        alpha=1.0,
        max_iter=100,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # stopping early is part of the regularization
        network.fit(centred / spread, rows.target, sample_weight=rows.scale / rows.scale.mean())
    return {
        "hidden": network.coefs_[0],
        "hidden_bias": network.intercepts_[0],
        "output": network.coefs_[1],
        "output_bias": network.intercepts_[1],
        "typical": feature_means,
        "spread": spread,
    }
