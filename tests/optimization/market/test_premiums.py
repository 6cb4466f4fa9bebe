import numpy as np
import pandas as pd
import pytest

from optimization.market.premiums import learned_premiums
from optimization.market.procurement import Auction

HOURS = pd.date_range("2024-05-01", periods=4 * 24, freq="h", tz="Europe/Amsterdam")
MIDNIGHT_AND_NOON = pd.DatetimeIndex(["2024-05-06 00:00", "2024-05-06 12:00"], tz="Europe/Amsterdam")


def premiums(short, long, margin=0, short_margin=0):
    past = pd.DataFrame({"price": 100.0, "short": short, "long": long}, HOURS)
    return np.array(learned_premiums(Auction(60), past, MIDNIGHT_AND_NOON, margin, short_margin))


def test_the_spread_follows_the_time_of_day_and_the_margin_comes_on_top():
    spread = np.where((HOURS.hour >= 6) & (HOURS.hour < 18), 30, 8)
    assert premiums(100 + spread, 100 - spread, margin=10) == pytest.approx(np.array([[18, 40]] * 2), abs=0.01)


def test_the_short_margin_raises_only_the_premium_and_only_as_far_as_prices_are_published():
    assert premiums(115.0, 85.0, margin=10, short_margin=20) == pytest.approx(np.array([[45, 45], [25, 25]]))
    assert premiums(np.nan, np.nan, short_margin=20) == pytest.approx(np.array([[40, 40], [30, 30]]))
    half = np.repeat([100, 100, np.nan, np.nan], 24)
    assert premiums(half + 15, half - 15, short_margin=20) == pytest.approx(np.array([[35, 35], [25, 25]]))


def test_a_steady_lean_counts_but_never_rewards_imbalance():
    assert premiums(120.0, 120.0) == pytest.approx(np.array([[20, 20], [5, 5]]))


def test_a_lean_that_one_wild_day_explains_does_not_count():
    middle = 100 + np.repeat([0, 0, 400, 0], 24)
    assert premiums(middle + 12, middle - 12) == pytest.approx(12)


def test_unpublished_prices_count_at_the_stated_premiums_with_no_margin():
    assert premiums(np.nan, np.nan, margin=10) == pytest.approx(np.array([[40, 40], [30, 30]]))
    half = np.repeat([100, 100, np.nan, np.nan], 24)
    assert premiums(half + 15, half - 15, margin=10) == pytest.approx((15 + 35) / 2 + 10 / 2)
