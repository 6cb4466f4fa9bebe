import numpy as np
import pytest

from tests.forecasting.price.markets import daily_driver, forecast, mae, noisy_prices, width


@pytest.fixture(scope="module")
def prices():
    prices = noisy_prices(60)
    return prices + 20 * daily_driver(prices, seed=1)


@pytest.mark.parametrize("known_days", [15, 62])
def test_an_earlier_exchanges_price_is_followed_and_its_premium_is_learned(prices, known_days):
    earlier = (prices + 4 + np.random.default_rng(2).normal(0, 1, len(prices)))[-24 * known_days :]
    result = forecast(prices, regressors=earlier.to_frame("other"))
    assert mae(result, prices) < 2.5


def test_the_interval_narrows_with_it_but_a_price_of_another_good_is_no_starting_point(prices):
    close = prices + np.random.default_rng(2).normal(0, 1, len(prices))
    plain, gas = forecast(prices), forecast(prices, regressors=(300 + daily_driver(prices, 3)).to_frame("gas"))
    assert width(forecast(prices, regressors=close.to_frame("other"))) < width(plain) / 5
    assert (gas.point - plain.point).abs().mean() < 15
