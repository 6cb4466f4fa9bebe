from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from forecasting.homes.samples import HomeSamples
from forecasting.quantiles import HIGH, LEVELS, LOW
from forecasting.sets.budget import BudgetSet, coverage_table, percentage_box, quantile_interval
from forecasting.sets.day import diversity_kwh

TENS = BudgetSet(np.full(3, 10.0), np.full(3, 8.0), np.full(3, 14.0))


def test_a_box_keeps_its_edges_in_order_at_a_negative_price():
    box = percentage_box(np.array([100.0, -50, 0]), 0.2)
    assert (box.low.tolist(), box.high.tolist()) == ([80, -60, 0], [120, -40, 0])
    assert box.contains(np.array([120.0, -60, 0]))


def test_an_interval_lies_between_two_quantiles_and_holds_its_centre():
    made = quantile_interval(np.array([50.0, 95]), np.tile(100 * LEVELS, (2, 1)), 0.7)
    assert [*made.low, *made.high] == pytest.approx([15, 15, 85, 95])


def test_a_total_budget_counts_each_step_s_share_of_its_own_side():
    path = np.array([14.0, 9, 10])
    assert replace(TENS, total_budget=1.5).contains(path)
    assert not replace(TENS, total_budget=1.4).contains(path)


def test_a_step_budget_narrows_every_step():
    assert replace(TENS, step_budget=0.5).steps_inside(np.array([12, 8.9, np.nan])).tolist() == [True, False, False]


def test_coverage_counts_measured_steps_and_whole_days():
    actual = [10, 11, 10, 13, 20, np.nan]
    rows = pd.DataFrame({"delivery_day": [1, 1, 2, 2, 3, 3], "actual": actual}).assign(
        series="net_load_kwh", centre=10, low=8, high=14, step_budget=0.5, total_budget=1.0
    )
    assert coverage_table(rows).iloc[0].tolist() == ["net_load_kwh", 5, 0.8, 0.6, 2, 0.5]


@pytest.mark.parametrize(("together", "wider"), [(True, 0), (False, 1)])
def test_the_homes_quantiles_add_up_to_more_only_if_the_homes_err_apart(together, wider):
    first = np.tile(np.arange(20.0)[:, None] % 2, 3)
    added = diversity_kwh(HomeSamples.encode(np.stack([first, first if together else 1 - first])))
    assert added[:, [LOW, HIGH]] == pytest.approx(np.tile([-wider, wider], (3, 1)), abs=1e-6)
