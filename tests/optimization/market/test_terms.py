import numpy as np
import pandas as pd
import pytest

from optimization.market.procurement import RatePeriod, Tariff

TARIFF = Tariff(
    "Europe/Lisbon",
    0.1,
    0.04,
    (
        RatePeriod(0.2, weekdays=(0, 1, 2, 3, 4), minutes=((7 * 60, 24 * 60),)),
        RatePeriod(0.2, weekdays=(5,), minutes=((570, 780),), summer_time=False),
        RatePeriod(0.05, months=(7,), minutes=((23 * 60, 60),)),
    ),
)


@pytest.mark.parametrize(
    ("local", "rate"),
    [
        ("2019-03-05 06:00", 0.1),
        ("2019-03-05 07:00", 0.2),
        ("2019-03-05 23:00", 0.2),
        ("2019-03-30 09:00", 0.15),
        ("2019-04-06 10:00", 0.1),
        ("2019-04-02 07:00", 0.2),
        ("2019-07-02 23:00", 0.05),
        ("2019-07-03 00:00", 0.05),
        ("2019-07-03 01:00", 0.1),
    ],
)
def test_a_tariff_follows_its_weekly_and_seasonal_calendar_on_the_local_clock(local, rate):
    starts = pd.DatetimeIndex([local], tz="Europe/Lisbon").tz_convert("UTC")
    assert np.concatenate(TARIFF.rates(starts, 1, np.array([80.0]))) == pytest.approx([rate, 0.04])


def test_a_dynamic_tariff_adds_the_auctions_price():
    dynamic = Tariff("UTC", 0.15, -0.01, import_follows_market=True, export_follows_market=True)
    rates = dynamic.rates(pd.DatetimeIndex(["2025-01-01"], tz="UTC"), 1, np.array([80.0]))
    assert np.concatenate(rates) == pytest.approx([0.23, 0.07])
