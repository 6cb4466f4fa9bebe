from datetime import date

import numpy as np
import pandas as pd
import pytest

from forecasting.meters import mean_of_reporting, portfolio_total
from tests.forecasting.histories import berlin

STARTS = berlin().starts(date(2025, 5, 1), date(2025, 5, 10))


def meters(**kwh):
    return pd.DataFrame(kwh, index=STARTS, dtype=float)


def total(readings, **size):
    return portfolio_total(berlin(), readings, pd.Series(size, dtype=float))


def test_a_silent_meter_counts_at_its_usual_size_and_not_as_zero():
    readings = meters(small=1, large=3)
    readings.iloc[-24:, 1] = np.nan
    result = total(readings, small=np.nan, large=np.nan)
    assert result.kwh.to_numpy() == pytest.approx(4, rel=1e-3)
    assert result.share[:, 12] == pytest.approx([0.25, 0.75], rel=1e-3)


def test_a_home_that_joined_yesterday_counts_through_the_whole_past():
    readings = meters(old=1, other=1, new=2)
    readings.iloc[:-24, 2] = np.nan
    assert total(readings, old=np.nan, other=np.nan, new=np.nan).kwh.to_numpy() == pytest.approx(4, rel=0.01)


def test_a_home_that_has_left_does_not_count():
    assert total(meters(stays=1, left=5), stays=np.nan).kwh.to_numpy() == pytest.approx(1)


def test_a_new_roof_yields_in_proportion_to_its_peak_power():
    result = total(meters(roof=2, flat=0), roof=4, flat=0, new=10)
    assert result.kwh.to_numpy() == pytest.approx(2 + 5)
    assert result.share[:, 0] == pytest.approx([2 / 7, 0, 5 / 7])
    assert result.homes_without_readings == 1


def test_a_step_in_which_no_meter_reports_stays_a_gap():
    readings = meters(a=1, b=1)
    readings.iloc[5] = np.nan
    assert np.flatnonzero(total(readings, a=np.nan, b=np.nan).kwh.isna()).tolist() == [5]


def test_models_do_not_learn_from_a_step_in_which_many_meters_fail():
    reporting = pd.Series([10, 9, 5, 0], index=STARTS[:4])
    assert mean_of_reporting(berlin(), 2.0 * reporting, reporting).tolist() == pytest.approx(
        [2, 2, np.nan, np.nan], nan_ok=True
    )
