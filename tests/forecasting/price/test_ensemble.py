from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from forecasting.price import ensemble
from forecasting.price.inputs import hourly_tables, price_table
from forecasting.price.tables import last_refit
from forecasting.price.types import PriceHistory
from forecasting.site import public_holidays
from tests.forecasting.price.markets import DAY, ZONE, daily_driver, forecast, noisy_prices, steps


@pytest.fixture(scope="module")
def windy():
    """Prices that fall by 20 for each unit of wind, and that wind."""
    prices = noisy_prices(235)
    wind = daily_driver(prices, seed=1)
    return prices - 20 * wind, wind.to_frame("wind")


@pytest.fixture(scope="module")
def store():
    return {}


def error_size(result):
    return result.errors[-60:].abs().mean(axis=None)


@pytest.mark.parametrize("kind", ["regressors", "weather"])
def test_wind_that_moves_prices_halves_the_errors(windy, store, kind):
    prices, wind = windy
    assert error_size(forecast(prices, store=store, **{kind: wind})) < error_size(forecast(prices, store=store)) / 2


def test_unrelated_weather_leaves_the_forecast_nearly_alone(windy, store):
    prices, _ = windy
    weather = pd.DataFrame({f"field{seed}": daily_driver(prices, seed) for seed in range(2, 8)})
    moved = forecast(prices, store=store, weather=weather).point - forecast(prices, store=store).point
    assert moved.abs().max() < 1


@pytest.mark.parametrize(("kind", "name"), [("regressors", "wind"), ("weather", "weather")])
def test_an_input_that_lacks_the_day_is_left_out_and_named(windy, store, kind, name):
    prices, wind = windy
    result = forecast(prices, store=store, **{kind: wind[wind.index < steps(DAY)[0]]})
    assert result.quantiles.equals(forecast(prices, store=store).quantiles)
    assert result.note == f"prices forecast without {name}"


def test_a_regressor_given_every_three_hours_in_other_units_serves_as_well(windy):
    prices, wind = windy[0][-62 * 24 :], windy[1]
    coarse = forecast(prices, regressors=1000 * wind[::3] + 7)
    np.testing.assert_allclose(coarse.point, forecast(prices, regressors=wind).point, atol=1e-6)


def test_stored_trees_are_reused_and_change_nothing(windy, monkeypatch):
    prices, store = windy[0], {}
    alone = forecast(prices)
    forecast(prices, DAY - timedelta(1), store=store)
    assert {arrays["trees"].dtype for arrays in store.values()} == {np.dtype("uint8")}
    monkeypatch.setattr(ensemble, "fit_trees", lambda *_: pytest.fail("the trees were fitted again"))
    again = forecast(prices, store=store)
    assert again.quantiles.equals(alone.quantiles)
    assert again.errors.equals(alone.errors)


def test_a_revised_price_is_never_served_by_trees_fitted_before_the_revision(windy, store):
    revised = windy[0].copy()
    forecast(revised, store=store)
    revised.iloc[2000] += 50
    assert forecast(revised, store=store).quantiles.equals(forecast(revised).quantiles)


def test_the_track_of_past_forecasts_is_what_was_forecast_on_those_days(windy, store):
    prices, wind = windy[0].copy(), windy[1]
    prices[steps(DAY - timedelta(6))] = np.nan
    known = {"regressors": daily_driver(prices, 2).to_frame("load"), "weather": wind}
    history = PriceHistory(prices, ZONE, **known)
    market, _ = hourly_tables(history, *price_table(history, DAY, 24))
    track = ensemble.hourly_forecasts(market, 41, store)
    for age in (1, 5, 6, 40):
        then = forecast(prices, DAY - timedelta(age), more_hours=24, store=store, **known)
        np.testing.assert_allclose(track[:, -1 - age].ravel(), then.point, atol=1e-8)


def test_a_holiday_on_a_weekday_is_forecast_nearer_to_a_sunday():
    ascension = date(2024, 5, 9)
    prices = noisy_prices(100, ascension)
    assert forecast(prices, ascension, zone="NL").point.mean() < forecast(prices, ascension).point.mean() - 8


@pytest.mark.parametrize(
    ("zone", "expected"),
    [("DE-LU", [False, True]), ("DE_LU", [False, True]), ("NO1", [False] * 2), ("XX", [False] * 2)],
)
def test_a_zone_has_the_holidays_of_its_country(zone, expected):
    assert public_holidays(zone, date(2024, 10, 2), 2).tolist() == expected


def test_refits_fall_on_every_fourth_monday():
    refits = sorted({last_refit(DAY + timedelta(n)) for n in range(100)})
    assert {day.weekday() for day in refits} == {0}
    assert set(np.diff(refits)) == {timedelta(28)}


def test_trees_that_are_fitted_in_parallel_give_the_same_forecast(windy):
    history = PriceHistory(windy[0], ZONE)
    tables, _ = hourly_tables(history, *price_table(history, DAY, 24))
    clear_caches()
    with ThreadPoolExecutor(2) as pool:
        in_parallel = ensemble.hourly_forecasts(tables, 60, {}, pool.map)
    clear_caches()
    np.testing.assert_array_equal(in_parallel, ensemble.hourly_forecasts(tables, 60, {}))


def clear_caches():
    ensemble._cached_past.cache_clear()
    ensemble._past_with_weather.cache_clear()


def test_a_forecast_is_the_same_to_the_last_bit_whichever_days_came_before(windy, store):
    prices, wind = windy
    clear_caches()
    alone = forecast(prices, store=store, weather=wind)
    clear_caches()
    for age in (1, 30, 3):
        forecast(prices, DAY - timedelta(age), store=store, weather=wind)
    later = forecast(prices, store=store, weather=wind)
    assert later.quantiles.equals(alone.quantiles)
    assert later.errors.equals(alone.errors)


@pytest.mark.parametrize("revised_input", ["prices", "weather", "regressors"])
def test_the_cached_past_is_not_used_once_one_of_its_values_is_revised(windy, store, revised_input):
    prices, wind = windy
    inputs = {"prices": prices.copy(), "weather": wind.copy(), "regressors": daily_driver(prices, 2).to_frame("load")}
    before = forecast(store=store, **inputs)
    inputs[revised_input].iloc[-40 * 24] += 30
    after = forecast(store=store, **inputs)
    clear_caches()
    assert not after.quantiles.equals(before.quantiles)
    assert after.quantiles.equals(forecast(store=store, **inputs).quantiles)
