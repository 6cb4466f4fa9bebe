from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.report import tables
from flows.report.comparison import Estimate, compare
from storage.portfolio import Portfolio


def portfolio(joins_on=(None, None)):
    homes = pd.DataFrame({"home_id": ["a", "b"], "joins_on": pd.to_datetime(joins_on), "leaves_on": pd.NaT})
    return Portfolio(homes, {})


def compared(homes=None, **costs):
    rows = [
        {"delivery_day": date(2025, 1, 1) + timedelta(day), "strategy": name, "total_eur": cost}
        for name, daily in costs.items()
        for day, cost in enumerate(daily)
    ]
    return compare(pd.DataFrame(rows), list(costs), homes or portfolio())


def test_capture_is_a_ratio_of_sums_and_not_a_mean_of_daily_ratios():
    comparison = compared(idle=[10, 10], stochastic=[9, 4], hindsight=[9, 1])
    assert comparison.saving_eur("stochastic").value == 7
    assert comparison.saving_per_home_eur("stochastic").value == 3.5
    assert comparison.capture("stochastic").value == pytest.approx(0.7)
    assert tables.headline(comparison, "stochastic") == (
        "stochastic saved 3.50 EUR per home in 2 days over idle. That is 70 % of the possible saving."
    )


def test_a_loss_is_called_a_loss():
    comparison = compared(idle=[10], stochastic=[13], hindsight=[8])
    assert tables.headline(comparison, "stochastic") == "stochastic lost 1.50 EUR per home in 1 day against idle."


def test_the_headline_is_the_saving_over_the_cheaper_rule_with_its_interval_and_its_share_of_the_possible():
    daily = {"idle": 10, "self-consumption": 4, "stochastic": 3, "hindsight": 0}
    comparison = compared(**{name: [cost] * 28 for name, cost in daily.items()})
    assert tables.headline(comparison, "stochastic") == (
        "stochastic saved 14.00 EUR per home in 28 days over self-consumption (95 % interval: 14.00 to 14.00). "
        "That is 25 % of the possible saving."
    )
    assert comparison.share_of_possible("stochastic") == Estimate(0.25, 0.25, 0.25)
    assert tables.strategies(comparison, "stochastic").rows[2][-3:] == ["25.0 %", "25 % to 25 %", "70.0 %"]
    assert comparison.cheaper_baseline("self-consumption") == "idle"


def test_a_rule_that_costs_more_than_idle_does_not_flatter():
    comparison = compared(**{"idle": [10], "self-consumption": [15], "stochastic": [9]})
    assert tables.headline(comparison, "stochastic") == "stochastic saved 0.50 EUR per home in 1 day over idle."


def test_a_day_that_one_strategy_lacks_counts_for_none():
    assert compared(idle=[10, 10, 500], stochastic=[9, 9]).saving_eur("stochastic").value == 2


def test_a_home_that_joins_halfway_counts_as_half_a_home():
    assert compared(portfolio([None, "2025-01-02"]), idle=[3, 3], stochastic=[0, 0]).homes == 1.5


def test_there_is_no_capture_where_hindsight_saved_nothing():
    assert np.isnan(compared(idle=[5], stochastic=[7], hindsight=[6]).capture("stochastic").value)


def test_under_four_weeks_there_is_no_interval():
    assert np.isnan(compared(idle=[2.0] * 27, stochastic=[1.0] * 27).saving_eur("stochastic").low)


def test_the_interval_is_paired_so_that_swings_common_to_both_strategies_cancel():
    idle = np.random.default_rng(0).normal(0, 100, 30)
    saving = compared(idle=idle, stochastic=idle - 1).saving_eur("stochastic")
    assert (saving.low, saving.value, saving.high) == pytest.approx((30, 30, 30))


def test_the_interval_of_independent_days_is_near_the_textbook_one():
    saved = np.random.default_rng(1).normal(1, 2, 700)
    saving = compared(idle=saved, stochastic=np.zeros(700)).saving_eur("stochastic")
    assert saving.high - saving.low == pytest.approx(2 * 1.96 * 2 * np.sqrt(700), rel=0.2)


def test_savings_that_come_in_spells_get_a_wider_interval_than_the_same_days_shuffled():
    rng = np.random.default_rng(2)
    spells = np.repeat(rng.normal(1, 2, 30), 7)
    widths = []
    for saved in (spells, rng.permutation(spells)):
        saving = compared(idle=saved, stochastic=np.zeros(210)).saving_eur("stochastic")
        widths.append(saving.high - saving.low)
    assert widths[0] > 1.7 * widths[1]


def test_no_share_is_stated_of_a_saving_of_hindsight_that_could_be_chance():
    daily = {"idle": [10] * 28, "self-consumption": [4] * 28, "stochastic": [5] * 28, "hindsight": [3] + [4] * 27}

    assert np.isnan(compared(**daily).share_of_possible("stochastic").value)
    few = {"idle": [10] * 2, "self-consumption": [4] * 2, "stochastic": [5] * 2, "hindsight": [3.99] * 2}
    assert np.isnan(compared(**few).share_of_possible("stochastic").value)
