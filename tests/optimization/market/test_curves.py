import numpy as np
import pytest

from optimization.market.orders import cleared_kwh, curve_bid, price_classes, quantity_bid
from optimization.market.procurement import Auction
from tests.optimization.days import Either, Run, fleet, random_days, terms

FLEET = fleet(limit=1000)


def test_a_quantity_is_two_equal_points_at_the_price_limits():
    bid = quantity_bid(terms(4, 0.25), FLEET, np.array([1.0, 2, 3, 4]))
    assert bid[["price_eur_per_mwh", "volume_kwh"]].to_numpy().tolist() == [[-500, 10], [4000, 10]]
    assert cleared_kwh(terms(4, 0.25), bid, np.full(4, 80)).tolist() == [2.5] * 4


@pytest.mark.parametrize(("price", "volume"), [(-500, 8), (20, 8), (40, 5), (60, 2), (900, 2)])
def test_a_curve_is_linear_between_its_points(price, volume):
    bid = curve_bid(terms(1), FLEET, np.array([[60.0], [20], [10]]), np.array([[2.0], [8], [8]]))
    assert len(bid) == 4
    assert cleared_kwh(terms(1), bid, np.array([price])) == pytest.approx([volume])


def test_volumes_round_to_the_tick_and_stay_within_the_connections():
    rounded = terms(3, 0.25, Auction(15, volume_tick_mw=0.1))
    bid = quantity_bid(rounded, fleet(limit=260), np.array([12.0, -38, 64]))
    assert bid.volume_kwh[::2].tolist() == [0, -50, 50]


def test_classes_split_at_zero_and_keep_equal_prices_together():
    prices = np.array([[30.0, -5, 10, 10, 50, 70]]).T
    assert price_classes(prices, 0)[:, 0].tolist() == [0] * 6
    assert price_classes(prices, 1)[:, 0].tolist() == [1, 0, 1, 1, 1, 1]
    assert price_classes(prices, 2)[:, 0].tolist() == [2, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("seed", range(6))
def test_every_curve_keeps_the_auctions_rules(seed):
    day, *foreseen = random_days(seed, 7)
    bid = Run("stochastic", day, Either(tuple(foreseen)), solver="fast", curve_steps=4).decision.bid
    assert bid.groupby("start").size().max() > 2
    for _, curve in bid.groupby("start"):
        price, volume = curve.price_eur_per_mwh.to_numpy(), curve.volume_kwh.to_numpy()
        assert (price[0], price[-1]) == (-500, 4000)
        assert price * 10 == pytest.approx((price * 10).round())
        assert np.diff(price).min() > 0.09 and np.diff(volume).max() <= 0
        assert np.abs(volume).max() <= day.fleet.homes.import_limit_kw.sum()
