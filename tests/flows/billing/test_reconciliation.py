import numpy as np
import pandas as pd
import pytest

from flows.billing.reconciliation import differences

HOUR = pd.Timedelta(hours=1)
STARTS = pd.date_range("2025-03-12", periods=4, freq="h", tz="UTC")
# Each hour buys 100 kWh at 100 EUR/MWh, and is 10 kWh short at 200.
SETTLED = pd.DataFrame({"start": STARTS, "end": STARTS + HOUR}).assign(
    position_kwh=100.0,
    intraday_kwh=0.0,
    metered_kwh=110.0,
    price_eur_per_mwh=100.0,
    short_price_eur_per_mwh=200.0,
    long_price_eur_per_mwh=50.0,
    day_ahead_eur=10.0,
    intraday_eur=0.0,
    imbalance_eur=2.0,
)
CAUSES = ["difference_eur", "by_volume_eur", "by_price_eur", "unexplained_eur"]


def compared(starts=STARTS, length=HOUR, **columns):
    return differences(SETTLED, pd.DataFrame({"start": starts, "end": starts + length, **columns}))


def test_a_difference_is_put_down_to_the_volume_or_to_the_price_that_the_amount_implies():
    rows = compared(allocated_kwh=[110, 115, 110, 90], imbalance_eur=[2.004, 3, 2.5, -0.5])
    assert rows.status.tolist() == ["agrees", "differs", "differs", "differs"]
    assert rows.volume_difference_kwh.tolist() == [0, 5, 0, -20]
    assert rows.imbalance_price_difference_eur_per_mwh.tolist() == [0, 0, 50, 0]
    assert rows[CAUSES][1:].to_numpy().tolist() == [[1, 1, 0, 0], [0.5, 0, 0.5, 0], [-2.5, -2.5, 0, 0]]


def test_called_afrr_is_no_imbalance():
    settled = SETTLED.assign(called_kwh=15.0, imbalance_eur=-0.25)  # 5 kWh long, at 50 EUR/MWh.
    invoice = pd.DataFrame({"start": STARTS, "end": STARTS + HOUR, "allocated_kwh": 112.0, "imbalance_eur": -0.15})
    assert differences(settled, invoice).loc[0, CAUSES].tolist() == [0.1, 0.1, 0, 0]


def test_what_stated_volumes_and_prices_do_not_explain_is_shown_apart():
    rows = compared(allocated_kwh=110, position_kwh=[100, 100, 100, 110], price_eur_per_mwh=101, total_eur=12.4)
    assert rows.loc[0, CAUSES].tolist() == [0.4, 0, 0.1, 0.3]
    assert rows.loc[3, CAUSES].tolist() == [0.4, -1, 0.11, 1.29]


def test_volumes_with_no_amount_are_valued_at_the_settled_prices():
    assert compared(allocated_kwh=[110, 110, 110, 120]).difference_eur.tolist() == [0, 0, 0, 2]


def test_shorter_and_longer_intervals_are_compared_where_they_meet():
    quarters = pd.date_range(STARTS[0], periods=6, freq="15min")
    rows = compared(quarters, HOUR / 4, allocated_kwh=27.5, imbalance_eur=0.5)
    assert rows.status.tolist() == ["agrees", "not invoiced", "not invoiced", "not invoiced"]

    rows = compared(STARTS[:1].append(STARTS[:1] + 5 * HOUR), 4 * HOUR, allocated_kwh=440, total_eur=49)
    assert rows.status.tolist() == ["differs", "not settled"]
    assert rows.difference_eur.tolist() == pytest.approx([1, np.nan], nan_ok=True)
