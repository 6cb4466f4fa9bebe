import numpy as np
import pandas as pd
import pytest

from optimization.market.premiums import learned_premiums
from optimization.market.procurement import Auction

HOURS = pd.date_range("2024-05-01", periods=4 * 24, freq="h", tz="Europe/Amsterdam")
MIDNIGHT_AND_NOON = pd.DatetimeIndex(["2024-05-06 00:00", "2024-05-06 12:00"], tz="Europe/Amsterdam")


def premiums(short, long, margin=0):
    past = pd.DataFrame({"price": 100.0, "short": short, "long": long}, HOURS)
    return np.array(learned_premiums(Auction(60), past, MIDNIGHT_AND_NOON, margin))


def test_the_spread_follows_the_time_of_day_and_the_margin_comes_on_top():
    spread = np.where((HOURS.hour >= 6) & (HOURS.hour < 18), 30, 8)
    assert premiums(100 + spread, 100 - spread, margin=10) == pytest.approx(np.array([[18, 40]] * 2), abs=0.01)


def test_a_steady_lean_counts_but_never_rewards_imbalance():
    assert premiums(120.0, 120.0) == pytest.approx(np.array([[20, 20], [5, 5]]))


def test_a_lean_that_one_wild_day_explains_does_not_count():
    middle = 100 + np.repeat([0, 0, 400, 0], 24)
    assert premiums(middle + 12, middle - 12) == pytest.approx(12)


def test_unpublished_prices_count_at_the_stated_premiums_with_no_margin():
    assert premiums(np.nan, np.nan, margin=10) == pytest.approx(np.array([[40, 40], [30, 30]]))
    half = np.repeat([100, 100, np.nan, np.nan], 24)
    assert premiums(half + 15, half - 15, margin=10) == pytest.approx((15 + 35) / 2 + 10 / 2)
