"""The default model of load and PV: the mean of a quantile forest and quantile networks, calibrated out of sample.

Both learners have one member per cross-validation fold, trained without that fold's days. A forecast averages all
members. Each past day is also predicted by the member that has not seen it, and those errors calibrate the spread.
"""

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Ints, flatten, ratio, under_prefix
from forecasting.models import forest, perceptron
from forecasting.models.features import PV_PERSISTENCE_FEATURES
from forecasting.models.timeline import FeatureRows
from forecasting.quantiles import HIGH, LEVELS, LOW, MEDIAN, normal_scores

FOLDS = 4
TREES_PER_FOLD = 20
# The limits on the networks' number of gradient steps.
MIN_UPDATES = 60
MAX_UPDATES = 800
CALIBRATION_DAYS = 56
CALIBRATION_LIMITS = (0.5, 2.5)
PRIOR_DAYS = 3
"""Calibration factors are shrunk towards one, as if the spread had been right on this many more days."""


def fit(rows: FeatureRows, steps_per_hour: int, epochs: int, tail_share: float = 0.1) -> Arrays:
    """Fit and calibrate. Also keep the normal scores of recent out-of-sample errors, for the scenarios' copula.

    Calibration leaves `tail_share` of those errors beyond each outer decile. They are errors of single members, so
    where the mean of all members errs less, a share above 0.1 makes up for that.
    """
    rows = _without_persistence(rows)
    days = np.unique(rows.day)

    training = rows.one_per_hour(steps_per_hour)
    feature_means = training.feature_means()
    x = training.matrix(feature_means)
    training_rows = _fold(training.day, days) != np.arange(FOLDS)[:, None]
    updates = int(np.clip(epochs * len(training) / perceptron.BATCH_SIZE, MIN_UPDATES, MAX_UPDATES))
    # Weighting by the scale makes the loss that is minimized the one in kWh.
    model = flatten(
        {
            "forest": forest.fit(x, training.target, training.scale, training_rows, TREES_PER_FOLD),
            "net": perceptron.fit(x, training.target, training.scale, training_rows, updates),
        }
    )

    recent = rows.latest(CALIBRATION_DAYS)
    out_of_sample = _mean_of_learners(model, recent.matrix(feature_means), member=_fold(recent.day, days))
    factors = calibration_factors(out_of_sample, recent.target, len(np.unique(recent.day)), tail_share)
    return model | {
        "typical": feature_means,
        "stretch": factors,
        "score_starts": pd.DatetimeIndex(recent.features.index).tz_localize(None).to_numpy(),
        "scores": normal_scores(_stretch(out_of_sample, factors), recent.target),
    }


def predict(model: Arrays, rows: FeatureRows) -> Floats:
    x = _without_persistence(rows).matrix(model["typical"])
    return _stretch(_mean_of_learners(model, x), model["stretch"])


def calibration_factors(quantiles: Floats, actual: Floats, days: int, tail_share: float = 0.1) -> Floats:
    """Return the factors on the lower and the upper half that would have left `tail_share` beyond each outer decile.

    An outcome's score is (actual − median) / (decile − median), and the factor is the scores' quantile at
    1 − `tail_share`, as in conformal prediction.
    """
    median = quantiles[:, MEDIAN]
    factors = []
    for decile, sign in ((LOW, -1), (HIGH, 1)):
        scores = ratio(sign * (actual - median), sign * (quantiles[:, decile] - median), otherwise=0.0)
        factors.append(np.clip(np.quantile(scores, 1 - tail_share), *CALIBRATION_LIMITS))
    return (days * np.array(factors) + PRIOR_DAYS) / (days + PRIOR_DAYS)


def _stretch(quantiles: Floats, factors: Floats) -> Floats:
    lower_factor, upper_factor = factors
    median = quantiles[:, [MEDIAN]]
    return median + (quantiles - median) * np.where(LEVELS < 0.5, lower_factor, upper_factor)


def _fold(day: Ints, all_days: Ints) -> Ints:
    """Return each day's fold. Errors persist for days, so blocks of up to a week are held out together."""
    block_days = int(np.clip(len(all_days) // (2 * FOLDS), 1, 7))
    position_from_latest = len(all_days) - 1 - np.searchsorted(all_days, day)
    return position_from_latest // block_days % FOLDS


def _without_persistence(rows: FeatureRows) -> FeatureRows:
    """Drop PV's persistence features if there is an irradiance forecast."""
    dropped = PV_PERSISTENCE_FEATURES if "ghi" in rows.features else ()
    return rows.select(name for name in rows.features if name not in dropped)


def _mean_of_learners(model: Arrays, x: Floats, member: Ints | None = None) -> Floats:
    by_forest = forest.predict(under_prefix("forest", model), x, member)
    by_networks = perceptron.predict(under_prefix("net", model), x, member)
    return (by_forest + by_networks) / 2
