from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from forecasting.models.features import load_features, pv_features
from forecasting.models.timeline import Timeline
from tests.forecasting.histories import berlin, world


@pytest.mark.parametrize("day", [date(2025, 3, 30), date(2025, 6, 4), date(2025, 10, 26)])
@pytest.mark.parametrize(("series", "features"), [("load", load_features), ("pv", pv_features)])
def test_the_features_of_the_last_days_are_those_of_the_whole_timeline(day, series, features):
    site = berlin()
    truth = world(site, day - timedelta(30), day + timedelta(1))
    readings = truth[series].where(truth.index < site.midnight(day - timedelta(1)))
    weather = truth[["ghi_w_per_m2", "temperature_c"]].assign(wind_m_per_s=truth["price"])
    timeline = Timeline(site, readings, weather, site.sun(truth.index), lag_days=2, solar=series == "pv")
    first_step = truth.index.get_loc(site.midnight(day))

    last_days = features(replace(timeline, first_step=first_step))

    expected = features(timeline)[first_step:]
    np.testing.assert_allclose(last_days.features, expected.features, rtol=1e-12)
    np.testing.assert_allclose(last_days.scale, expected.scale, rtol=1e-12)
