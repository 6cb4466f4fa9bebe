import numpy as np
import pytest
from scipy.stats import norm

from forecasting.arrays import nan_quantiles
from forecasting.quantiles import (
    DECILES,
    HIGH,
    LEVELS,
    LOW,
    MEDIAN,
    blend,
    complete_levels,
    net_load_quantiles,
    normal_scores,
    stratum_means,
)


def normal(mean, deviation):
    return norm.ppf(LEVELS, mean, deviation)[None]


@pytest.mark.parametrize(("correlation", "deviation"), [(0.0, 5.0), (0.5, 13**0.5), (-0.5, 37**0.5)])
def test_net_load_of_two_normals_has_the_variance_of_their_difference(correlation, deviation):
    net = net_load_quantiles(normal(20, 3), normal(15, 4), correlation)
    assert net[0, 2:-2] == pytest.approx(norm.ppf(DECILES, 5, deviation), abs=0.2)


def test_at_night_net_load_is_the_load():
    assert (net_load_quantiles(normal(20, 3), np.zeros((1, len(LEVELS)))) == normal(20, 3)).all()


def test_four_slices_of_a_uniform_distribution_have_their_midpoints_as_means():
    assert stratum_means(100 * LEVELS[None], 4)[0] == pytest.approx([12.5, 37.5, 62.5, 87.5], abs=0.03)


def test_three_quantiles_of_a_normal_are_completed_to_that_normal():
    given = np.array([0.1, 0.5, 0.9])
    assert complete_levels(norm.ppf(given, 7, 2)[None], given) == pytest.approx(normal(7, 2))


def test_an_outcome_at_a_decile_has_its_normal_score_and_a_certain_forecast_has_none():
    quantiles = np.vstack([normal(0, 2)] * 3 + [np.zeros((1, len(LEVELS)))])
    scores = normal_scores(quantiles, np.array([*quantiles[0, [LOW, MEDIAN, HIGH]], 0.0]))
    assert scores == pytest.approx([-1.2816, 0, 1.2816, np.nan], abs=1e-4, nan_ok=True)


def test_quantiles_that_skip_gaps_agree_with_numpy():
    values = np.random.default_rng(0).normal(size=(5, 28))
    values[values > 1] = np.nan
    assert nan_quantiles(values, LEVELS) == pytest.approx(np.nanquantile(values, LEVELS, axis=1).T)


def test_of_two_forecasts_the_one_half_as_wide_weighs_eight_times_as_much():
    wide, narrow = 2 * (LEVELS - 0.5)[None], 9 + (LEVELS - 0.5)[None]
    assert blend(wide, narrow, odds=1)[0, MEDIAN] == pytest.approx(8)
