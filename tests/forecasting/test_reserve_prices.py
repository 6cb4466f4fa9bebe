from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from forecasting.reserves import forecast_capacity_prices
from storage.markets import reserve_blocks

SUNDAY = date(2025, 4, 6)  # A week after a clock change.
SHAPE = np.array([5.0, 6, 9, 20, 12, 7])


def history(price_of, days=28, until=SUNDAY):
    """FCR prices of the days before `until`, from a function of the day."""
    rows = []
    for day in (until - timedelta(back) for back in range(days, 0, -1)):
        rows += [(start, "fcr", price) for (start, _), price in zip(reserve_blocks(day), price_of(day), strict=True)]
    return pd.DataFrame(rows, columns=["start", "product", "price_eur_per_mw_h"])


def forecast(prices, day=SUNDAY):
    return forecast_capacity_prices(prices, "fcr", reserve_blocks(day))


def test_prices_that_never_change_are_forecast_exactly_across_a_clock_change():
    assert forecast(history(lambda day: SHAPE)) == pytest.approx(np.tile(SHAPE[:, None], 25))


def test_there_is_no_forecast_without_a_recent_price_of_the_product():
    prices = history(lambda day: SHAPE)
    assert forecast(prices[:0]) is None
    assert forecast(prices.assign(product="afrr_up")) is None
    assert forecast(prices, SUNDAY + timedelta(100)) is None


def test_a_single_price_gives_every_block_a_forecast_with_some_spread():
    samples = forecast(history(lambda day: SHAPE, days=1)[:1])
    assert np.median(samples, axis=1) == pytest.approx(5)
    assert (np.diff(samples) > 0).all()


def test_the_prices_of_the_day_itself_are_not_used():
    prices = history(lambda day: SHAPE * (10 if day == SUNDAY else 1), until=SUNDAY + timedelta(1))
    assert np.median(forecast(prices), axis=1) == pytest.approx(SHAPE)


def test_a_spike_lifts_the_next_day_only_a_little():
    monday = SUNDAY + timedelta(1)
    prices = history(lambda day: SHAPE * (20 if day == monday else 1), until=monday + timedelta(1))
    median = np.median(forecast(prices, monday + timedelta(1)), axis=1)
    assert ((median > SHAPE) & (median < 3 * SHAPE)).all()


def test_a_sunday_is_forecast_from_earlier_sundays():
    median = np.median(forecast(history(lambda day: SHAPE * (3 if day.weekday() == 6 else 1))), axis=1)
    assert (median > 1.5 * SHAPE).all()
