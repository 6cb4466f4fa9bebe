import numpy as np
import pytest
from scipy.stats import norm
from sklearn.tree import ExtraTreeRegressor

from forecasting.models import forest, perceptron
from forecasting.models.ensemble import calibration_factors
from forecasting.quantiles import DECILES, LEVELS


def training_data(rows=4000):
    """y is normal around x, with a deviation of 0.2 + 0.4 x."""
    random = np.random.default_rng(0)
    x = random.random((rows, 1))
    return x, random.normal(x[:, 0], 0.2 + 0.4 * x[:, 0]), np.ones(rows), np.ones((2, rows), dtype=bool)


@pytest.mark.parametrize(("learner", "effort"), [(forest, 20), (perceptron, 400)])
def test_a_learner_finds_the_deciles_of_a_known_distribution(learner, effort):
    near = np.array([[0.25], [0.75]]) + np.linspace(-0.05, 0.05, 21)
    quantiles = (
        learner.predict(learner.fit(*training_data(), effort), near.reshape(-1, 1)).reshape(2, 21, -1).mean(axis=1)
    )
    assert quantiles[:, 2:-2] == pytest.approx(norm.ppf(DECILES, [[0.25], [0.75]], [[0.3], [0.5]]), abs=0.1)


@pytest.mark.parametrize(("learner", "effort"), [(forest, 3), (perceptron, 100)])
def test_a_member_knows_nothing_of_the_rows_it_left_out(learner, effort):
    x, _, weight, _ = training_data(400)
    first_half = np.arange(400) < 200
    model = learner.fit(x, np.where(first_half, 0.0, 10.0), weight, np.stack([first_half, ~first_half]), effort)
    assert learner.predict(model, x[:2], np.array([0, 1]))[:, 6] == pytest.approx([0, 10], abs=0.7)


def test_a_stored_tree_gives_the_medians_of_the_leaves_that_scikit_learn_finds():
    x, y, weight, training_rows = training_data(256)
    y = np.clip(y, *np.quantile(y, [0.02, 0.98]))
    random = np.random.RandomState(0)
    some = np.sort(random.permutation(256)[: int(forest.SPLIT_SHARE * 256)])
    tree = ExtraTreeRegressor(
        min_samples_leaf=forest.MIN_LEAF_ROWS, max_features=forest.FEATURE_SHARE, random_state=random
    )
    leaves = tree.fit(x[some], y[some]).apply(x)
    ours = forest.predict(forest.fit(x, y, weight, training_rows[:1], trees=1), x)[:, 6]
    for side, method in ((1, "lower"), (-1, "higher")):
        middle = np.array([np.quantile(y[leaves == leaf], 0.5, method=method) for leaf in leaves])
        assert (side * (ours - middle) > -0.05).all()


def test_a_leaf_may_hold_more_outcomes_than_16_bits_count():
    rows = 2**16 + 10
    y = np.linspace(0, 1, rows)
    model = forest.fit(np.zeros((rows, 1)), y, np.ones(rows), np.ones((1, rows), dtype=bool), trees=1)
    assert forest.predict(model, np.zeros((1, 1)))[0] == pytest.approx(LEVELS, abs=1e-3)


def test_calibration_doubles_the_half_that_was_half_as_wide_as_it_should_be():
    outcomes = norm.ppf((np.arange(2000) + 0.5) / 2000)
    quantiles = np.tile(norm.ppf(LEVELS) * np.where(LEVELS > 0.5, 0.5, 1), (2000, 1))
    assert calibration_factors(quantiles, outcomes, days=1000) == pytest.approx([1, 2], abs=0.01)
