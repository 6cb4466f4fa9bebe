"""Logs with irregular times are put on even steps without losing energy."""

import numpy as np
import pandas as pd
import pytest

from tests.storage.readers.builders import clocks, lines, minutes

SECONDS = np.r_[0, np.cumsum(np.random.default_rng(3).integers(20, 500, 60))]

SECONDS = np.r_[SECONDS[SECONDS < 4 * 3600], 4 * 3600]


def history(states, entity="sensor.grid_import"):
    moments = pd.Timestamp("2024-01-14 10:00") + pd.to_timedelta(SECONDS, unit="s")
    return [f"{entity},{state},{moment:%FT%T}.250Z" for state, moment in zip(states, moments, strict=True)]


@pytest.mark.parametrize("trouble", [None, "unavailable", 0, "reset"])
def test_a_counter_logged_at_uneven_times_gives_each_quarter_its_share(read, trouble):
    states = list(100 + SECONDS / 1800)  # 2 kW throughout.
    if trouble == "reset":
        states[20:] = (SECONDS[20:] - SECONDS[19]) / 1800
    elif trouble is not None:
        states[20] = trouble
    table = read(lines("entity_id,state,last_changed", history(states)), unit="kWh").table
    assert (clocks(table.start)[0], minutes(table)) == ("10:00", [15] * 16)
    np.testing.assert_allclose(table.import_kwh, 0.5)


def test_logged_power_holds_until_the_next_row_and_its_directions_do_not_cancel(read):
    watts = np.where(np.arange(len(SECONDS)) % 2, -1000, 3000)
    table = read(lines("entity_id,state,last_changed", history(watts, "sensor.power")), unit="W").table[:16]
    hours = np.diff(SECONDS) / 3600
    assert (table.import_kwh.sum(), table.export_kwh.sum()) == pytest.approx((3 * hours[::2].sum(), hours[1::2].sum()))


def test_a_logger_that_was_off_for_hours_leaves_a_gap(read):
    rows = history(100 + SECONDS / 1800)
    kept = [row for row, second in zip(rows, SECONDS, strict=True) if not 3600 < second < 3 * 3600]
    table = read(lines("entity_id,state,last_changed", kept), unit="kWh").table
    assert not {"11:15", "12:00", "12:30"} & set(clocks(table.start))
    np.testing.assert_allclose(table.import_kwh, 0.5)
