import pandas as pd
import pytest

from flows.report.imbalance import ImbalanceCosts, imbalance_by_hour, tail_mean_eur
from flows.report.subject import choose_subject
from storage.workspace import open_workspace
from tests.flows.commands import read_result


def half_hours() -> pd.DataFrame:
    """Two hours at a day-ahead price of 100 EUR/MWh."""
    return pd.DataFrame(
        {
            "start": pd.date_range("2025-05-14 10:00Z", periods=4, freq="30min"),
            "position_kwh": [-30.0, -30.0, 5.0, 5.0],
            "intraday_kwh": [10.0, 0.0, 0.0, None],
            "metered_kwh": [0.0, -40.0, 7.0, 5.0],
            "price_eur_per_mwh": 100.0,
            "short_price_eur_per_mwh": [1100.0, 500.0, 50.0, 900.0],
            "long_price_eur_per_mwh": [900.0, 40.0, 50.0, 900.0],
        }
    )


def test_imbalance_costs_what_it_paid_beyond_the_day_ahead_price():
    hours = imbalance_by_hour(half_hours())
    # 20 kWh short at 1000 more and 10 kWh long at 60 less; then 2 kWh short at 50 less.
    assert hours["cost_eur"].tolist() == pytest.approx([20.6, -0.1])
    assert hours["imbalance_kwh"].tolist() == [10, 2]
    assert hours["volume_kwh"].tolist() == [30, 2]


def test_the_tail_is_the_worst_hour_of_each_hundred_begun():
    assert tail_mean_eur(pd.Series(range(1, 101))) == 100
    assert tail_mean_eur(pd.Series(range(1, 102))) == 100.5


def test_the_worst_hours_stand_beside_the_mean_in_local_time():
    costs = ImbalanceCosts({"stochastic": imbalance_by_hour(half_hours())}, "stochastic", "Europe/Amsterdam")
    assert costs.by_strategy().rows == [["stochastic", "32", "20.50", "10.250", "20.60", "20.60"]]
    assert costs.worst_hours().rows == [["2025-05-14 12:00 CEST", "−50.0", "10.0", "20.60"]]
    assert "10.250 EUR in the mean, 20.60 in the worst 1 %, and 20.60 at 2025-05-14 12:00 CEST" in costs.summary()


def test_nothing_is_said_where_nothing_is_bid():
    costs = ImbalanceCosts({}, "stochastic", "UTC")
    assert not (costs.summary() or costs.by_strategy().rows or costs.worst_hours().rows)


def test_a_backfills_cost_is_its_settled_imbalance_less_that_energy_at_the_day_ahead_price(backfilled):
    subject = choose_subject(open_workspace(backfilled), None, None, None, "backfill")
    steps = read_result(backfilled, "settlements").query("strategy == 'idle'")
    at_day_ahead = (steps.metered_kwh - steps.position_kwh) @ steps.price_eur_per_mwh / 1000
    cost_eur = ImbalanceCosts.of(subject).hours["idle"]["cost_eur"].sum()
    assert cost_eur == pytest.approx(steps.imbalance_eur.sum() - at_day_ahead)
    assert cost_eur != 0
