"""Weather and regressors, in any unit."""

import numpy as np
import pytest

from storage.errors import InputError
from tests.storage.readers.builders import clocks, lines, twice


def hourly(headings, row):
    return lines(f"start;{headings}", (f"2024-01-14 0{hour}:00;{row}" for hour in (0, 1)))


def test_weather_is_converted_and_keeps_further_numbers_as_features(read):
    text = twice("GHI (W/m²);Temperature (°F);Dew point temp;Cloud cover (%);Station", "300;50;2;80;north")
    first = read(text, "weather").table.drop(columns=["start", "end", "line"]).iloc[0]
    assert dict(first) == {"ghi_w_per_m2": 300, "temperature_c": 10, "dew_point_temp": 2, "cloud_cover_pct": 80}


def test_open_meteos_radiation_belongs_to_the_hour_before_its_time(read):
    text = """
        latitude,longitude,utc_offset_seconds,timezone
        52.5,13.4,7200,Europe/Berlin

        time,temperature_2m (°C),shortwave_radiation (W/m²)
        2024-01-14T00:00,1.5,0
        2024-01-14T01:00,1.0,0
    """
    assert clocks(read(text, "weather").table.start) == ["21:00", "22:00"]


def test_regressors_are_any_columns_of_numbers(read):
    assert list(read(twice("Wind MW;remark", "900;x"), "regressors").table) == ["start", "end", "wind_mw", "line"]


@pytest.mark.parametrize(
    ("headings", "row", "options", "expected"),
    [
        ("Global radiation (J/cm²)", "36", {}, {"ghi_w_per_m2": 100}),
        ("ssrd;t2m", "360000;283.15", {}, {"ghi_w_per_m2": 100, "temperature_c": 10}),
        ("STN;T;Q", "260;152;36", {}, {"ghi_w_per_m2": 100, "temperature_c": 15.2}),
        ("direct_radiation;diffuse_radiation", "70;30", {}, {"ghi_w_per_m2": 100}),
        ("Temperatur (°C)", "-999", {}, {"temperature_c": np.nan}),
        (
            "A;B",
            "0.36;95",
            {"columns": {"ghi_w_per_m2": "A", "temperature_c": "B"}, "unit": "MJ/m2, 0.1C"},
            {"ghi_w_per_m2": 100, "temperature_c": 9.5},
        ),
    ],
)
def test_weather_may_come_one_quantity_at_a_time_and_in_other_units(read, headings, row, options, expected):
    table = read(hourly(headings, row), "weather", **options).table
    assert dict(table.drop(columns=["start", "end", "line"]).iloc[0]) == pytest.approx(expected, nan_ok=True)


def test_direct_irradiance_towards_the_sun_is_not_added_to_the_diffuse(read):
    with pytest.raises(InputError, match="no column holds ghi_w_per_m2"):
        read(hourly("direct_normal_irradiance;diffuse_radiation", "700;30"), "weather")
