from datetime import date, timedelta

import numpy as np
import pytest

from forecasting.price import PRICE_MODELS
from forecasting.price.shape import split_hours
from tests.forecasting.price.markets import forecast, noisy_prices, steps

SWITCH = date(2025, 10, 1)
SAWTOOTH = np.array([12.0, 4.0, -4.0, -12.0])


def switching_prices(day):
    prices = noisy_prices(60, day, minutes=15)
    return prices + np.tile(SAWTOOTH, len(prices) // 4) * (prices.index >= steps(SWITCH)[0])


def range_within_hours(values):
    return np.ptp(np.reshape(np.asarray(values), (-1, 4)), axis=1)


@pytest.mark.parametrize("model", PRICE_MODELS)
@pytest.mark.parametrize("switch", [SWITCH, None])
def test_an_hourly_product_has_one_price_in_every_quantile_and_error_day(model, switch):
    day = SWITCH - timedelta(1)
    result = forecast(switching_prices(day), day, 15, model=model, quarter_hour_products_from=switch)
    assert not range_within_hours(result.quantiles.T).any()
    assert not range_within_hours(result.errors).any()


def test_on_the_eve_of_the_change_only_the_look_ahead_has_quarter_hours():
    day = SWITCH - timedelta(1)
    point = forecast(switching_prices(day), day, 15, more_hours=24, quarter_hour_products_from=SWITCH).point
    assert not range_within_hours(point[:96]).any()
    assert range_within_hours(point[96:]).all()


@pytest.mark.parametrize("switch", [SWITCH, None])
def test_the_shape_within_the_hour_is_learned_in_two_weeks(switch):
    day = SWITCH + timedelta(14)
    quarters = (
        forecast(switching_prices(day), day, 15, quarter_hour_products_from=switch).point.to_numpy().reshape(24, 4)
    )
    np.testing.assert_allclose(quarters - quarters.mean(axis=1, keepdims=True), np.tile(SAWTOOTH, (24, 1)), atol=3)


def test_before_any_quarter_hour_is_seen_a_ramp_of_eight_an_hour_rises_by_two_a_quarter():
    quarters = split_hours(8.0 * np.arange(24)[None], np.full((1, 96), np.nan), days_ahead=0)
    np.testing.assert_allclose(quarters[0, 4:8], [5, 7, 9, 11])
