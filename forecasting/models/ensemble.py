"""The default model: a quantile forest and quantile networks, averaged, and calibrated on days they have not seen."""

import numpy as np
import pandas as pd

from forecasting.arrays import Arrays, Floats, Ints, flattened, part, ratio
from forecasting.features.pv import PERSISTENCE
from forecasting.features.rows import Rows
from forecasting.learners import forest, perceptron
from forecasting.quantiles import HIGH, LEVELS, LOW, MEDIAN, normal_scores

FOLDS = 4
TREES_PER_FOLD = 20
CALIBRATION_DAYS = 56
PRIOR_DAYS = 3
"""The spread is trusted as if it had been found right on so many further days."""


def fit(rows: Rows, steps_per_hour: int, epochs: int, beyond: float = 0.1) -> Arrays:
    """Also keeps the normal scores of the recent out-of-sample errors, from which scenarios take their dependence.

    Those errors are a single member's. Where the committee errs less, `beyond` leaves more of them outside each decile.
    """
    rows = _informative(rows)
    training, recent = rows.thinned(steps_per_hour), rows.latest(CALIBRATION_DAYS)
    # Errors last for days, so whole weeks are held out where there are enough of them.
    block = int(np.clip(len(np.unique(rows.day)) // (2 * FOLDS), 1, 7))
    days = np.unique(rows.day)

    def fold(day: Ints) -> Ints:
        return (len(days) - 1 - np.searchsorted(days, day)) // block % FOLDS

    typical, sees = training.typical(), fold(training.day) != np.arange(FOLDS)[:, None]
    examples = training.matrix(typical), training.target, training.scale, sees
    updates = int(np.clip(epochs * len(training) / perceptron.BATCH, 60, 800))
    model = flattened({"forest": forest.fit(*examples, TREES_PER_FOLD), "net": perceptron.fit(*examples, updates)})
    unseen = _average(model, recent.matrix(typical), fold(recent.day))
    stretch = calibration(unseen, recent.target, len(np.unique(recent.day)), beyond)
    return model | {
        "typical": typical,
        "stretch": stretch,
        "score_starts": pd.DatetimeIndex(recent.features.index).tz_localize(None).to_numpy(),
        "scores": normal_scores(stretched(unseen, stretch), recent.target),
    }


def predict(model: Arrays, rows: Rows) -> Floats:
    return stretched(_average(model, _informative(rows).matrix(model["typical"])), model["stretch"])


def calibration(quantiles: Floats, actual: Floats, days: int, beyond: float = 0.1) -> Floats:
    """The factors on the lower and the upper half that would have left that share of outcomes beyond each decile."""
    middle = quantiles[:, MEDIAN]
    factors = []
    for side, sign in ((LOW, -1), (HIGH, 1)):
        reach = ratio(sign * (actual - middle), sign * (quantiles[:, side] - middle), otherwise=0.0)
        factors.append(np.clip(np.quantile(reach, 1 - beyond), 0.5, 2.5))
    return (days * np.array(factors) + PRIOR_DAYS) / (days + PRIOR_DAYS)


def stretched(quantiles: Floats, factors: Floats) -> Floats:
    middle = quantiles[:, [MEDIAN]]
    return middle + (quantiles - middle) * np.where(LEVELS < 0.5, factors[0], factors[1])


def _informative(rows: Rows) -> Rows:
    return rows.only(name for name in rows.features if not ("ghi" in rows.features and name in PERSISTENCE))


def _average(model: Arrays, x: Floats, member: Ints | None = None) -> Floats:
    return (forest.predict(part("forest", model), x, member) + perceptron.predict(part("net", model), x, member)) / 2
