from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from forecasting.names import HEAT_PUMP, LOAD, PV
from forecasting.scenarios.types import Draws, Scenarios
from forecasting.scenarios.update import update_scenarios
from tests.forecasting.histories import DAY, berlin

STARTS = berlin().starts(DAY, DAY)
SUN = ((np.arange(24) >= 6) & (np.arange(24) < 18)).astype(np.float32)
ONES = np.ones((2, 2, 24), np.float32)
BID = Scenarios(
    starts=STARTS,
    probability=np.full(2, 0.5),
    price_eur_per_mwh=np.zeros((2, 24)),
    home_ids=("a", "b"),
    home_load_kwh=ONES,
    home_pv_kwh=ONES * SUN * np.array([[2], [4]], np.float32),
    draws={HEAT_PUMP: Draws(("a",), ONES[:1] * np.array([[1], [3]], np.float32), ONES[:1])},
    temperature_c=np.full(24, 7.5),
    sessions=pd.DataFrame(),
)


def so_far(steps, **homes):
    return pd.DataFrame(homes, STARTS).iloc[:steps]


def test_with_nothing_new_the_scenarios_stay_as_they_are():
    weather = pd.DataFrame({"ghi_w_per_m2": 400 * SUN, "temperature_c": 7.5}, STARTS)
    later = update_scenarios(BID, {LOAD: so_far(0, a=1.0)}, weather, weather)
    assert (later.home_load_kwh == BID.home_load_kwh).all()
    assert (later.home_pv_kwh == BID.home_pv_kwh).all()
    assert (later.draws[HEAT_PUMP].kwh == BID.draws[HEAT_PUMP].kwh).all()


def test_a_high_load_is_partly_expected_to_last_at_that_home_alone_and_fades():
    load = update_scenarios(BID, {LOAD: so_far(9, a=2.0)}).home_load_kwh
    assert (load[0, :, :9] == 2).all()
    assert load[0, :, 9] == pytest.approx(1 + 0.3 + 0.1 * 9 / 12)
    assert (np.diff(load[0, 0, 9:]) < 0).all()
    assert (load[1] == 1).all()


def test_a_dull_morning_lowers_and_narrows_the_next_hour_and_leaves_the_night_dark():
    pv = update_scenarios(BID, {PV: so_far(10, a=SUN)}).home_pv_kwh[0]
    assert 1 < pv[:, 10].mean() < 2
    assert np.ptp(pv[:, 10]) < 1 < np.ptp(pv[:, 17])
    assert not pv[:, 18:].any()


def test_newer_weather_moves_pv_with_the_irradiance_and_the_heat_pumps_with_the_cold():
    before = pd.DataFrame({"ghi_w_per_m2": 380 * SUN, "temperature_c": 7.5}, STARTS)
    later = update_scenarios(BID, {}, pd.DataFrame({"ghi_w_per_m2": 180 * SUN, "temperature_c": 12.5}, STARTS), before)
    assert later.home_pv_kwh == pytest.approx(BID.home_pv_kwh / 2)
    assert later.draws[HEAT_PUMP].kwh == pytest.approx(BID.draws[HEAT_PUMP].kwh / 2)
    assert (later.temperature_c == 12.5).all()


def test_at_a_connection_meter_a_sky_that_turns_dark_turns_export_into_import():
    netted = replace(BID, home_load_kwh=ONES * (1 - SUN))
    before = pd.DataFrame({"ghi_w_per_m2": 380 * SUN}, STARTS)
    later = update_scenarios(netted, {}, before * 0, before)
    assert (later.home_load_kwh - later.home_pv_kwh)[0, :, 12].mean() == pytest.approx(1 - 4 * 0.05)
