from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecasting.devices.days import day_probabilities, stratified_days
from forecasting.devices.hot_water import forecast_hot_water
from forecasting.devices.sessions import forecast_sessions
from forecasting.site import day_number
from tests.forecasting.histories import DAY, SESSION_COLUMNS, berlin, local, nightly


def sessions(known, day=DAY, **capacity_kwh):
    capacity = pd.Series(capacity_kwh or {"car": 60.0})
    closure = local(f"{day - timedelta(1)} 12:00")
    return forecast_sessions(berlin(), day, closure, berlin().starts(day, day, 12), capacity, known)


def stay(plug_in, plug_out):
    return pd.DataFrame([("car", local(plug_in), local(plug_out), 10.0, 55.0)], columns=SESSION_COLUMNS)


def test_a_car_that_comes_every_evening_is_expected_tonight_and_tomorrow_night():
    table = sessions(nightly(DAY, 30))[0].typical(1)
    assert table["plug_in"].tolist() == [local("2025-05-13 18:00"), local("2025-05-14 18:00")]
    assert (table["departure_kwh"] - table["arrival_kwh"]).tolist() == [20, 20]


def test_a_car_keeps_its_hour_on_the_local_clock_when_the_clocks_change():
    day = date(2025, 3, 30)
    assert sessions(nightly(day, 30), day)[0].typical(1)["plug_in"].iloc[-1] == local("2025-03-30 18:00")


def test_a_session_under_way_is_in_every_scenario_and_keeps_others_away():
    known = pd.concat([nightly(DAY, 30), stay("2025-05-13 10:00", "2025-05-14 09:00")])
    table = sessions(known)[0].scenarios(np.arange(3))
    assert table["plug_in"].tolist() == [local("2025-05-13 10:00"), local("2025-05-14 18:00")] * 3


def test_a_new_car_borrows_the_habits_of_another_in_proportion_to_its_battery():
    forecast, notes = sessions(nightly(DAY, 30), car=60.0, new=30.0)
    assert forecast.typical(1).groupby("device_id")["departure_kwh"].max().to_dict() == {"car": 50, "new": 25}
    assert "few recent sessions or none (1)" in notes[0]


def test_a_car_that_joined_two_weeks_ago_is_not_taken_to_have_been_away_before():
    forecast, _ = sessions(pd.concat([nightly(DAY, 56), nightly(DAY, 14, "new")]), car=60.0, new=60.0)
    assert forecast.profile_kwh[:, -1].tolist() == [80] * len(forecast.days)


def test_with_no_sessions_none_is_expected_and_that_is_labelled():
    forecast, notes = sessions(nightly(DAY, 0))
    assert forecast.scenarios(np.arange(4)).empty
    assert len(notes) == 1


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([DAY, date(2025, 3, 30), date(2025, 10, 26), date(2025, 10, 28)]))
def test_one_cars_sessions_never_overlap_and_all_reach_into_the_day(seed, day):
    edges = local(f"{day - timedelta(40)}") + pd.to_timedelta(
        np.random.default_rng(seed).exponential(9, 400).cumsum(), "h"
    )
    known = pd.DataFrame({"plug_in": edges[::2], "plug_out": edges[1::2]})
    known = known[known["plug_in"] <= local(f"{day - timedelta(1)} 12:00")]
    table = sessions(known.assign(device_id="car", arrival_kwh=1.0, departure_kwh=2.0), day)[0].scenarios(np.arange(20))
    assert not (table["plug_in"] < table.groupby("scenario")["plug_out"].shift()).any()
    assert (table["plug_out"] > table["plug_in"].clip(lower=berlin().midnight(day))).all()


def test_a_holiday_follows_weekends_rather_than_working_days():
    ascension = date(2025, 5, 29)
    sunday, tuesday = day_probabilities(berlin(), ascension, day_number(ascension) - np.array([4, 2]))
    assert sunday == pytest.approx(5 * tuesday)


def test_five_stratified_days_keep_the_mean_of_a_skewed_distribution():
    totals = np.random.default_rng(0).lognormal(size=56)
    chosen = totals[stratified_days(totals, np.full(56, 1 / 56), 5)]
    assert chosen.mean() == pytest.approx(totals.mean(), rel=0.03)
    assert (np.diff(chosen) > 0).all()


def test_a_gap_in_hot_water_is_the_tanks_usual_draw_and_a_new_tank_draws_as_the_others():
    past = berlin().starts(DAY - timedelta(15), DAY - timedelta(2))
    shower = np.where(berlin().clock(past).slot == 7, 3.0, 0.0)
    readings = pd.DataFrame({"whole": shower, "gappy": shower / 3, "new": np.nan}, index=past)
    readings.iloc[:72, 1] = np.nan
    forecast = forecast_hot_water(berlin(), DAY, berlin().starts(DAY, DAY, 12), readings)
    expected = np.outer([3, 1, 2], np.isin(np.arange(36), [7, 31]))
    assert forecast.mean()[:, 0] == pytest.approx(expected)
    assert forecast.scenarios(np.arange(4))[:, 2] == pytest.approx(expected)
    assert forecast.past_days()[1, :, 7].tolist() == [0] * 3 + [1] * 11


@pytest.mark.parametrize(("history_days", "unread_day"), [(28, None), (10, None), (14, 3)])
def test_the_hot_water_look_ahead_replays_the_next_weekday(history_days, unread_day):
    """Each hour of a Monday draws 1 kWh, and so on to 7 kWh on a Sunday."""
    past = berlin().starts(DAY - timedelta(history_days + 1), DAY - timedelta(2))
    readings = pd.DataFrame({"tank": past.tz_convert("Europe/Berlin").day_of_week + 1.0}, index=past)
    if unread_day:
        readings.iloc[24 * unread_day : 24 * (unread_day + 1)] = np.nan
    forecast = forecast_hot_water(berlin(), DAY, berlin().starts(DAY, DAY, 12), readings)
    today_kwh, look_ahead_kwh = forecast.totals_kwh[:, [0, 24]].T
    assert look_ahead_kwh.tolist() == (today_kwh % 7 + 1).tolist()
    assert forecast.mean()[0, 0, 24] == pytest.approx(forecast.probability @ look_ahead_kwh)


def test_a_car_that_is_to_be_ready_before_it_leaves_is_expected_so_again():
    known = nightly(DAY, 30)
    table = sessions(known.assign(ready_by=known["plug_out"] - pd.Timedelta(hours=2)))[0].typical(1)
    assert table.iloc[0][["ready_by", "plug_out"]].tolist() == [local("2025-05-14 05:00"), local("2025-05-14 07:00")]


def test_a_car_that_is_still_plugged_in_is_expected_to_leave_when_it_is_to_be_ready():
    known = stay("2025-05-13 10:00", "2025-05-14 15:00").assign(ready_by=local("2025-05-14 07:00"))
    assert sessions(known)[0].typical(1)["plug_out"].iloc[0] == local("2025-05-14 07:00")
