from datetime import date

import numpy as np
from sklearn.linear_model import Ridge

from forecasting.price import corrections
from forecasting.price.features import PriceTables, ScalingRule, build_features


def test_each_refit_equals_a_weighted_ridge_regression_on_the_days_before_it():
    random = np.random.default_rng(0)
    wind = random.normal(size=(60, 24))
    prices = 50 - 10 * wind + random.normal(size=wind.shape)
    prices[20] = np.nan
    features = build_features(
        PriceTables(date(2024, 1, 1), prices, np.zeros(61, bool), (wind,)), ScalingRule(0.5, 30, 2)
    )
    rows, refits, hour = np.array([45, 50, 59]), np.array([42, 49, 56]), 13

    made, _ = corrections.linear_forecasts(features, prices, prices, rows, refits)

    inputs, target = (
        corrections.linear_inputs(features)[:, hour],
        (features.scaling.apply(prices) - features.baseline)[:, hour],
    )
    for forecast, row, refit in zip(made, rows, refits, strict=True):
        past = np.setdiff1d(np.arange(7, refit), [20])
        weight = 1.2 * 0.5 ** ((refit - past) / 200)
        ridge = Ridge(1.0, fit_intercept=False).fit(inputs[past], target[past], sample_weight=weight)
        np.testing.assert_allclose(forecast[hour], features.baseline[row, hour] + ridge.predict(inputs[[row]])[0])
