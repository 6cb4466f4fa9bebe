from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from forecasting.price import NoPricesError, PriceHistory, forecast_intraday


def market(last_day="2025-11-20", days=60):
    """Synthetic quarter hours: IDA1 lies 6 above the day-ahead price at 18:00, and IDA2 keeps IDA1's move."""
    end = pd.Timestamp(last_day, tz="Europe/Berlin") + pd.DateOffset(days=1)
    local = pd.date_range(end - pd.DateOffset(days=days), end, freq="15min", inclusive="left")
    starts, rng = local.tz_convert("UTC"), np.random.default_rng(1)
    prices = pd.Series(80 + 30 * np.sin(local.hour / 4) + rng.normal(0, 1, len(starts)), starts)
    first = prices + 6.0 * (local.hour >= 18) + rng.normal(0, 3, len(starts))
    intraday = pd.DataFrame({"ida1": first, "ida2": first + rng.normal(0, 1, len(starts)), "ida3": first})
    return PriceHistory(prices, "Europe/Berlin", intraday=intraday), starts[local.date == local.date[-1]]


def test_a_spread_that_recurs_is_expected_and_the_scenarios_have_the_size_of_past_errors():
    history, starts = market()
    forecast = forecast_intraday(history, "ida1", starts, 30)
    spread = forecast.point - history.prices[starts]
    assert (spread[:64].mean(), spread[80:].mean()) == pytest.approx((0, 6), abs=1)
    assert forecast.scenarios.std(axis=0).mean() == pytest.approx(3, rel=0.15)
    np.testing.assert_allclose(forecast.scenarios.mean(axis=0), forecast.point)


def test_a_later_auction_starts_from_the_earlier_ones_result():
    history, starts = market()
    forecast = forecast_intraday(history, "ida2", starts, 10)
    assert (forecast.point - history.intraday.ida2[starts]).abs().mean() < 1.2


def test_the_days_own_and_later_auctions_change_nothing():
    history, starts = market()
    changed = history.intraday.copy()
    changed.loc[starts, ["ida2", "ida3"]] += 100
    one, other = (forecast_intraday(each, "ida2", starts, 5) for each in (history, replace(history, intraday=changed)))
    np.testing.assert_array_equal(one.scenarios, other.scenarios)


@pytest.mark.parametrize("days", [1, 4, 9])
@pytest.mark.parametrize(("day", "steps"), [("2025-10-26", 100), ("2026-03-29", 92)])
def test_short_histories_and_clock_changes_give_as_many_distinct_scenarios_as_asked(day, steps, days):
    history, starts = market(day, days)
    forecast = forecast_intraday(history, "ida1", starts, 25)
    assert np.unique(forecast.scenarios, axis=0).shape == (25, steps)
    assert np.isfinite(forecast.scenarios).all()
    assert bool(forecast.note) == forecast.point.equals(history.prices[starts]) == (days < 8)


def test_with_no_intraday_prices_the_day_ahead_result_stands_in_and_without_that_there_is_no_forecast():
    history, starts = market(days=2)
    assert "only 0 days" in forecast_intraday(replace(history, intraday=None), "ida3", starts[48:], 3).note
    with pytest.raises(NoPricesError):
        forecast_intraday(replace(history, prices=history.prices[:-1]), "ida1", starts, 3)
