"""Users' own forecasts."""

from tests.storage.readers.builders import clocks, lines


def test_each_quantile_of_a_forecast_is_a_series_of_its_own(read):
    rows = (f"2024-10-27 0{hour}:00,load_kwh,{quantile},5" for hour in (1, 2, 2, 3) for quantile in (0.1, 0.9))
    table = read(lines("start,series,quantile,value", rows), "forecasts").table
    assert clocks(table.start[table["quantile"] == 0.9]) == ["23:00", "00:00", "01:00", "02:00"]
