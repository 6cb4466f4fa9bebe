"""Devices' levels and energy."""

import pytest

from storage.errors import InputError
from tests.storage.readers.builders import clocks, lines


def hourly(headings, row):
    return lines(f"start;{headings}", (f"2024-01-14 0{hour}:00;{row}" for hour in (0, 1)))


def test_devices_report_levels_at_a_time_and_energy_over_a_step(read):
    levels = read("time,device_id,level_wh\n2024-01-14 10:07Z,b,2500", "levels").table
    assert (clocks(levels.time), list(levels.level_kwh)) == (["10:07"], [2.5])
    text = "start,device_id,power_kw\n2024-01-14 10:00Z,b,-2\n2024-01-14 10:15Z,b,4"
    assert list(read(text, "device_energy").table.energy_kwh) == [-0.5, 1]


def test_a_devices_phases_are_added_and_unlike_columns_are_asked_about(read):
    phases = hourly("Energy (L1) (Wh);Energy (L2) (Wh)", "500;250")
    assert list(read(phases, "device_energy", device="ev").table.energy_kwh) == [0.75, 0.75]
    unlike = hourly("Boost (Wh);Diverted (Wh)", "500;250")
    with pytest.raises(InputError, match="for each that is to be added"):
        read(unlike, "device_energy", device="ev")
    assert read(unlike, "device_energy", device="ev", columns={"energy_kwh": ["#2", "#3"]}).table.energy_kwh[0] == 0.75
