import numpy as np
import pandas as pd
import pytest

from forecasting.site import clock_minutes


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Europe/London", "America/Santiago", "Australia/Lord_Howe"])
def test_the_local_clock_is_what_pandas_gives_for_every_step_of_a_year(zone, unit):
    starts = pd.date_range("2024-01-01 05:15", "2025-01-01", freq="15min", tz="UTC", unit=unit)
    expected = starts.tz_convert(zone).tz_localize(None).to_numpy().astype("datetime64[m]").astype(np.int64)
    np.testing.assert_array_equal(clock_minutes(starts, zone), expected)
    np.testing.assert_array_equal(clock_minutes(starts[::-7], zone), expected[::-7])
    assert not len(clock_minutes(starts[:0], zone))
