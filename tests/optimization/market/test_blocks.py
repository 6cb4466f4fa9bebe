from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from optimization.market.orders import accepted_blocks, cleared_position_kwh, exclusive_group, quantity_bid
from tests.optimization.days import fleet, terms

TWO_HOURS = terms(2)
NOTHING = quantity_bid(TWO_HOURS, fleet(), np.zeros(2))


def group(*blocks):
    rows = [
        (1, number, limit, start, volume)
        for number, (limit, volumes) in enumerate(blocks, 1)
        for start, volume in zip(TWO_HOURS.starts, volumes, strict=True)
    ]
    return pd.DataFrame(rows, columns=["group", "block", "limit_eur_per_mwh", "start", "volume_kwh"])


@pytest.mark.parametrize(
    ("prices", "position"), [([10, 90], [10, 0]), ([70, 40], [0, 20]), ([100, 61], [10, 0]), ([101, 61], [0, 0])]
)
def test_the_block_with_the_highest_surplus_is_accepted_whole_unless_that_is_below_zero(prices, position):
    blocks = group((100, [10, 0]), (60, [0, 20]))
    assert cleared_position_kwh(TWO_HOURS, NOTHING, blocks, np.array(prices, float)).tolist() == position


def test_an_hourly_block_is_spread_over_its_quarters_and_added_to_the_curve():
    quarters = terms(8, 0.25)
    blocks = exclusive_group(quarters, np.array([[1.0] * 4 + [0] * 4, [0] * 4 + [2] * 4]), np.zeros(2))
    assert blocks.volume_kwh.tolist() == [4, 0, 0, 8]
    curves, prices = quantity_bid(quarters, fleet(), np.full(8, -0.5)), np.repeat([90.0, 40], 4)
    assert cleared_position_kwh(quarters, curves, blocks, prices).tolist() == [-0.5] * 4 + [1.5] * 4


@pytest.mark.parametrize("seed", range(5))
def test_at_any_prices_the_auction_takes_the_schedule_that_is_cheapest_in_all(seed):
    rng, day = np.random.default_rng(seed), terms(6)
    volume, cost = rng.uniform(0, 10, (8, 6)), rng.uniform(-2, 2, 8)
    volume[0] *= seed > 0  # The curves alone may be a schedule too.
    blocks = exclusive_group(day, volume, cost)
    assert blocks.limit_eur_per_mwh.between(-500, 4000).all()
    for prices in rng.normal(80, 300, (20, 6)):
        taken = accepted_blocks(blocks, pd.Series(prices, day.starts)).volume_kwh.to_numpy()
        row = np.abs(volume - (taken if len(taken) else 0)).sum(1).argmin()
        totals = volume @ prices / 1000 + cost
        # A limit is off by at most half a tick, on at most 60 kWh.
        assert totals[row] <= totals.min() + 2 * 0.05 * 0.06


def test_a_share_of_the_days_is_rejected_and_a_larger_share_only_adds_days():
    def rejected(share):
        days = (replace(TWO_HOURS, starts=TWO_HOURS.starts + pd.Timedelta(days=n)) for n in range(100))
        return {
            number
            for number, day in enumerate(days)
            if not cleared_position_kwh(
                day, NOTHING[:0], group((100, [1, 1])).assign(start=day.starts), np.zeros(2), share
            ).any()
        }

    few, many = rejected(0.1), rejected(0.5)
    assert few < many
    assert 4 <= len(few) <= 17
    assert 38 <= len(many) <= 62
