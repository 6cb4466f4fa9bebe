"""Sessions, meter values, clocks and profiles, without a connection."""

from dataclasses import replace
from datetime import UTC, datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from flows.control.gateways.ocpp.meter_values import CURRENT, POWER, ChargerClock, Sample, format_time, read_sample
from flows.control.gateways.ocpp.outlet import DECLINE_S, REST_S, Outlet, OutletContext
from flows.control.gateways.ocpp.profiles import chargeable_kw, setpoint_profile
from flows.control.gateways.protocol import PowerSetpoint
from storage.chargers.connectors import Connector
from storage.chargers.requests import ChargeRequest, next_time_s

AMSTERDAM = ZoneInfo("Europe/Amsterdam")
EVENING = datetime(2025, 5, 14, 18, tzinfo=AMSTERDAM).timestamp()
HOUR = 3600
CONNECTOR = Connector(
    "box", 1, "car", "h", capacity_kwh=60, charge_kw=11, charge_efficiency=0.9, energy_kwh=20, ready_by=time(7)
)


@pytest.fixture
def readings():
    return []


@pytest.fixture
def outlet(readings):
    context = OutletContext(readings.append, AMSTERDAM, step_s=HOUR, stale_after_s=180, correction_delay_s=90)
    return Outlet(CONNECTOR, context)


def start(outlet, at_s=EVENING, now_s=None):
    return outlet.start(7, f"key {at_s}", at_s, 1000.0, now_s or at_s)


def measure(outlet, seconds, now_s=None, **values):
    outlet.note_sample(Sample(EVENING + seconds, **values), 7, now_s or EVENING + seconds)


def test_a_car_of_unknown_level_wants_its_energy_by_its_deadline(outlet, readings):
    start(outlet)
    assert (readings[-1].plugged_in, readings[-1].target_kwh) == (True, 18)
    assert readings[-1].ready_by_s == EVENING + 13 * HOUR
    measure(outlet, 120, register_kwh=1000.2, power_kw=6.0)
    assert (readings[-1].power_kw, readings[-1].level_kwh) == (6, pytest.approx(0.18))
    outlet.stop(Sample(EVENING + 180, 1000.3), EVENING + 180)
    assert (readings[-2].level_kwh, readings[-1].plugged_in) == (pytest.approx(0.27), False)
    assert outlet.pop_corrections(EVENING + 2 * HOUR) == ([], [])


def test_a_reported_level_counts_only_if_the_first_sample_has_it(outlet, readings):
    start(outlet)
    measure(outlet, 30, register_kwh=1000.0, level_pct=80)
    assert (readings[-1].level_kwh, readings[-1].target_kwh) == (48, 60)
    outlet.start(8, "next", EVENING + 60, 1000.0, EVENING + 60)
    outlet.note_sample(Sample(EVENING + 90, 1000.0), 8, EVENING + 90)
    outlet.note_sample(Sample(EVENING + 120, 1000.0, level_pct=80), 8, EVENING + 120)
    assert (readings[-1].level_kwh, readings[-1].target_kwh) == (0, 18)


def test_a_register_alone_gives_the_power_and_a_reset_one_adds_nothing(outlet, readings):
    start(outlet)
    measure(outlet, 60, register_kwh=1000.1)
    assert readings[-1].power_kw == pytest.approx(6)
    measure(outlet, 120, register_kwh=0.0)
    measure(outlet, 180, register_kwh=0.1)
    assert readings[-1].level_kwh == pytest.approx(0.18)


def test_a_repeated_start_gets_the_same_transaction(outlet):
    assert outlet.start(7, "key", EVENING, 5, EVENING) == outlet.start(8, "key", EVENING, 5, EVENING + 20) == 7


def test_a_full_car_frees_the_connection_is_asked_again_and_leaves_no_shortfall(outlet, readings):
    start(outlet)
    measure(outlet, 120, register_kwh=1000.2)
    outlet.note_status("SuspendedEV", EVENING + 130)
    outlet.report(EVENING + 130 + DECLINE_S)
    assert readings[-1].target_kwh == pytest.approx(0.18)
    outlet.report(EVENING + 131 + DECLINE_S + REST_S)
    assert readings[-1].target_kwh == 18
    outlet.stop(Sample(EVENING + HOUR, 1000.2), EVENING + HOUR)
    assert readings[-2].target_kwh == pytest.approx(0.18)


def test_a_car_that_is_held_at_zero_keeps_its_shortfall(outlet, readings):
    start(outlet)
    outlet.accepted = PowerSetpoint("car", 0.0, EVENING + 2 * HOUR)
    outlet.note_status("SuspendedEV", EVENING + 10)
    outlet.report(EVENING + 600)
    outlet.stop(Sample(EVENING + HOUR, 1000.0), EVENING + HOUR)
    assert readings[-2].target_kwh == 18


def test_a_session_that_was_queued_offline_is_stored_with_its_own_times(outlet, readings):
    now_s = EVENING + 5 * HOUR
    start(outlet, EVENING + 1800, now_s)
    measure(outlet, 5400, now_s, register_kwh=1010.0)
    outlet.stop(Sample(EVENING + 7200, 1012.0), now_s)
    assert readings == []
    assert outlet.pop_corrections(now_s + 10) == ([], [])
    (session,), energy = outlet.pop_corrections(now_s + 100)
    assert (session["plug_in"], session["plug_out"]) == (EVENING + 1800, EVENING + 7200)
    assert [(row["start"], row["energy_kwh"]) for row in energy] == [(EVENING, 5), (EVENING + HOUR, 7)]


def test_a_car_that_left_during_an_outage_is_only_reported_as_gone(outlet, readings):
    start(outlet)
    readings.clear()
    now_s = EVENING + 20 * HOUR
    outlet.stop(Sample(EVENING + HOUR, 1010.0), now_s)
    assert [reading.plugged_in for reading in readings] == [False]
    (session,), _ = outlet.pop_corrections(now_s + 100)
    assert (session["plug_out"], session["departure_kwh"]) == (EVENING + HOUR, 18)


def test_sessions_whose_transaction_messages_are_lost_follow_the_status(outlet, readings):
    outlet.note_status("Charging", EVENING)
    outlet.report(EVENING + 31)
    assert readings[-1].plugged_in
    outlet.note_status("Available", EVENING + 100)
    assert readings[-1].plugged_in
    outlet.report(EVENING + 131)
    assert not readings[-1].plugged_in


def test_a_meter_value_after_the_stop_begins_no_session(outlet):
    start(outlet)
    outlet.stop(Sample(EVENING + 60, 1000.1), EVENING + 60)
    measure(outlet, 61, register_kwh=1000.1, power_kw=6.0)
    assert outlet.state.transaction is None


def test_a_request_holds_for_one_session(outlet, readings):
    outlet.note_request(ChargeRequest("car", EVENING - HOUR, energy_kwh=10, ready_by_s=EVENING + HOUR))
    start(outlet)
    assert (readings[-1].target_kwh, readings[-1].ready_by_s) == (9, EVENING + HOUR)
    start(outlet, EVENING + 60)
    assert readings[-1].target_kwh == 18


def test_a_deadline_follows_the_clock_through_a_change_to_summer_time():
    evening_s = datetime(2025, 3, 29, 18, tzinfo=AMSTERDAM).timestamp()
    assert next_time_s(time(7), evening_s, AMSTERDAM) == datetime(2025, 3, 30, 5, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([{"value": "1500"}], Sample(0, register_kwh=1.5)),
        ([{"value": "1.5", "unit": "kWh"}, {"value": "9", "location": "Inlet"}], Sample(0, register_kwh=1.5)),
        ([{"value": "1000", "measurand": POWER, "phase": p} for p in ("L1-N", "L2-N")], Sample(0, power_kw=2)),
        ([{"value": "3", "measurand": POWER, "unit": "kW", **p} for p in ({}, {"phase": "L1"})], Sample(0, power_kw=3)),
        ([{"value": "10", "measurand": CURRENT, "phase": p} for p in ("L1", "N")], Sample(0, power_kw=2.3)),
        ([{"value": "10", "measurand": CURRENT}], Sample(0, power_kw=6.9)),
        ([{"value": "NaN"}, {"value": "12", "format": "SignedData"}, {"value": "0", "measurand": "SoC"}], Sample(0)),
    ],
)
def test_meter_values_are_read_in_every_form(values, expected):
    assert read_sample(0, values, volts=230, phases=3) == expected


@pytest.mark.parametrize("ahead_s", [-HOUR, HOUR])
def test_a_wrong_clock_is_measured(ahead_s):
    clock = ChargerClock()
    for now_s in (EVENING, EVENING + 30):
        clock.observe(format_time(now_s + ahead_s), now_s)
    assert clock.ahead_s == ahead_s
    assert clock.time_s(format_time(EVENING + ahead_s), EVENING + 40) == EVENING


@pytest.mark.parametrize("apart_s", [0, 30])
def test_a_queue_of_old_messages_is_no_wrong_clock(apart_s):
    clock = ChargerClock()
    for number in range(100):
        assert not clock.observe(format_time(EVENING - HOUR + apart_s * number), EVENING + 0.2 * number)


def test_a_limit_is_zero_or_at_least_six_amps_and_never_above_its_setpoint():
    for phases in (1, 2, 3):
        connector = replace(CONNECTOR, phases=phases)
        for power_kw in np.random.default_rng(1).uniform(-2, 13, 200):
            amps = chargeable_kw(connector, power_kw) / connector.kw_per_amp
            assert amps == 0 or amps >= 6 - 1e-9
            assert amps * connector.kw_per_amp <= min(max(power_kw, 0) + 0.05, 11)


@pytest.mark.parametrize(("unit", "phases", "limit"), [("A", 3, 7.2), ("W", 3, 4968), ("A", 1, 21.7)])
def test_a_profile_states_its_limit_and_its_end(unit, phases, limit):
    request = setpoint_profile(replace(CONNECTOR, phases=phases), 5.0, unit, 1, EVENING, EVENING + 90)
    schedule = request.cs_charging_profiles.charging_schedule
    assert schedule.charging_schedule_period[0].limit == limit
    assert request.cs_charging_profiles.valid_to == "2025-05-14T16:01:30Z"
    assert (schedule.start_schedule, schedule.duration) == ("2025-05-14T15:50:00Z", 690)
