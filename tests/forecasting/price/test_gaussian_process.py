from datetime import date

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import DotProduct, ExpSineSquared, Matern
from sklearn.kernel_ridge import KernelRidge

from forecasting.price import gaussian_process
from forecasting.price.features import PriceTables, ScalingRule, build_features


@pytest.mark.parametrize(
    ("ahead", "cached_rows"), [(0, 0), (1, 0), (0, 70), (1, 70), (1, 69), (1, 71), (1, 99), (1, 1), (0, 2)]
)
def test_one_factor_gives_what_scikit_learn_gives_when_refitted_each_day(ahead, cached_rows):
    prices = np.random.default_rng(0).normal(50, 30, (100, 24))
    prices[-1] = np.nan
    tables = PriceTables(date(2024, 1, 1), prices, np.zeros(101, bool))
    rule = ScalingRule(0.5, 14, 1.4)
    features = build_features(tables, rule)
    points = gaussian_process._kernel_inputs(features, np.ones(24))
    kernel = (
        DotProduct(0)(points.linear)
        * (1 + gaussian_process.SEASONAL_SHARE * ExpSineSquared(2**-0.5, 365.25)(points.day[:, None]))
        + gaussian_process.MATERN_VARIANCE * Matern(np.sqrt(3), nu=1.5)(points.matern)
        + gaussian_process.BIAS_VARIANCE * Matern(gaussian_process.BIAS_DAYS, nu=0.5)(points.day[:, None])
    )
    target = features.scaling.apply(np.roll(prices, -ahead, axis=0)) - features.baseline
    noise = np.linspace(0.5, 3, 100)
    run = None
    if cached_rows:
        head = tables.head(cached_rows)
        run = gaussian_process.run_process(build_features(head, rule), head.prices, np.ones(24), noise[:cached_rows])
    later_features = build_features(tables, rule, first_row=run.last_row if run else 0)
    forecasts = gaussian_process.run_process(later_features, prices, np.ones(24), noise, run).forecasts[ahead]
    for day in (5, 70, 99):
        past = slice(1, day - ahead)
        ridge = KernelRidge(alpha=1, kernel="precomputed").fit(kernel[past, past], target[past], 1 / noise[past])
        expected = features.scaling.undo(features.baseline + ridge.predict(kernel[:, past]))
        np.testing.assert_allclose(forecasts[day], expected[day], atol=1e-4)
