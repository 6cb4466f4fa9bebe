"""Chargers that take turns, levels that cannot be true, and the state at midnight and within a step."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from flows.day.estimator import StateEstimator, track_until
from flows.day.ledger import Ledger
from flows.day.realtime.day import load_realtime_day
from flows.day.realtime.turns import ChargingNeed, take_turns
from flows.live.plan import cleared_day
from flows.runtime.context import RunContext
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.live.homes import HOUR, Site, today
from tests.flows.workspaces import DAY


def need(kwh, until_s=3600, max_kw=11, is_running=False):
    return ChargingNeed(3600 * kwh, 0, until_s, 4.14, max_kw, is_running)


def tracked(site, clock):
    workspace = open_workspace(site.root)
    ingest_inbox(workspace)
    return track_until(workspace, load_realtime_day(workspace, DAY, today(clock), None), today(clock), None)


def with_levels(site, device_id, levels):
    return site.put("inbox/levels/l", time=[*map(today, levels)], device_id=device_id, level_kwh=[*levels.values()])


def test_the_charger_that_runs_keeps_its_turn_and_the_other_follows():
    waiting, running = take_turns([need(3.5), need(3.5, is_running=True)], room_kw=7)
    assert running[:2] == approx((7, 1800))
    assert waiting == approx((0, 1800, 7, 3600))


def test_a_car_that_leaves_sooner_goes_first():
    late, soon = take_turns([need(3.5, is_running=True), need(2, until_s=1800)], room_kw=7)
    assert (late.power_kw, soon.power_kw) == (0, 7)


def test_a_slow_charger_takes_over_when_it_has_no_slack_left():
    """It needs 50 minutes at 4.2 kW."""
    fast, slow = take_turns([need(3.5, is_running=True), need(3.5, max_kw=4.2)], room_kw=7)
    assert fast[:2] == approx((7, 600))
    assert slow == approx((0, 600, 4.2, 3600))


def test_turns_keep_to_the_room_and_to_each_chargers_range():
    random = np.random.default_rng(1)
    for _ in range(300):
        room_kw = random.uniform(0, 14)
        needs = [need(random.uniform(0, 6), random.uniform(60, 3600), random.uniform(4.2, 11)) for _ in range(3)]
        turns = take_turns(needs, room_kw)
        assert sum(turn.power_kw for turn in turns) <= room_kw + 1e-6
        for each, turn in zip(needs, turns, strict=True):
            assert turn.power_kw == 0 or each.min_kw - 1e-6 <= turn.power_kw <= each.max_kw + 1e-6
            taken_kws = turn.power_kw * turn.until_s + turn.later_kw * (turn.later_until_s - turn.until_s)
            assert taken_kws <= each.energy_kws + 0.1


def test_two_cars_behind_a_small_connection_charge_one_after_the_other(tmp_path):
    site = Site(tmp_path, import_limit_kw=7.5).car(device_id=["a", "b"], min_charge_kw=4.14)
    stay = {"plug_in": today("02:00"), "plug_out": today("03:00"), "arrival_kwh": 20, "departure_kwh": 23.5}
    rows = site.put("inbox/sessions/s", device_id=["a", "b"], **stay).dispatch("02:00").table
    assert rows.power_kw.tolist() == approx([7, 0])
    assert rows.energy_kwh.tolist() == approx([3.5, 3.5])
    assert {*map(pd.Timestamp, rows.until)} == {today("02:30")}
    assert site.dispatch("02:30").table.power_kw.tolist() == approx([0, 7])
    assert site.dispatch("02:45").table.power_kw.tolist() == approx([0, 7])


@pytest.mark.parametrize("levels", [{"01:58": 50, "01:59": 0}, {"01:30": 0, "01:59": 0}, {"01:58": 50, "01:59": 20}])
def test_a_level_that_a_car_cannot_have_reached_is_ignored_and_named(tmp_path, levels):
    site = Site(tmp_path).car().session("01:00", "05:00", 50, 50)
    told = with_levels(site, "car", levels).dispatch("02:00")
    assert told.table.power_kw.item() == 0
    assert "The last level of car is ignored" in told.err


def test_a_jump_that_lasts_is_a_correction(tmp_path):
    site = with_levels(Site(tmp_path).battery(discharge_kw=0.5), "b", {"00:59": 9, "01:00": 2, "01:15": 2})
    assert tracked(site, "01:10").devices.level_kwh.item() == approx(9 - 0.5 * 11 / 60)
    assert tracked(site, "01:15").devices.level_kwh.item() == approx(2)


def test_a_doubtful_level_does_not_open_the_day(tmp_path):
    site = Site(tmp_path).battery().level(today("23:20", -1), "b", 9).level(today("23:40", -1), "b", 8)
    day = tracked(site.level(today("23:59", -1), "b", 0), "00:00").day
    estimator = StateEstimator(day.workspace, Ledger(day.workspace.lake, "live", "stochastic"), None)
    assert estimator.opening_state(DAY, day.fleet).residents.level_kwh.item() == 8


@pytest.mark.parametrize(("days_ago", "energy_kwh"), [(1, [11, 11, 8, 0]), (1, None), (2, [11, 11, 8] + [0] * 25)])
def test_with_no_bid_a_car_is_not_charged_again_at_midnight(tmp_path, days_ago, energy_kwh):
    plug_in = today("20:00", -days_ago)
    site = Site(tmp_path).car().session("00:00", "07:00", 20, 50)
    site.put(
        "inbox/sessions/today",
        device_id="car",
        plug_in=plug_in,
        plug_out=today("07:00"),
        arrival_kwh=20,
        departure_kwh=50,
    )
    if energy_kwh:
        starts = pd.date_range(plug_in, periods=len(energy_kwh), freq="h")
        site.put("inbox/device_energy/e", start=starts, end=starts + HOUR, device_id="car", energy_kwh=energy_kwh)
    assert site.kw("00:00", "car") == 0


def test_a_level_before_midnight_counts_for_a_session_that_becomes_known_later(tmp_path):
    site = Site(tmp_path).car().level(today("23:50", -1), "car", 45)
    tracker = tracked(site, "00:10")
    stay = {"plug_in": today("20:00", -1), "plug_out": today("07:00"), "arrival_kwh": 20, "departure_kwh": 50}
    site.put("inbox/sessions/s", device_id="car", **stay)
    tracker.switch_to(tracked(site, "00:10").day)
    assert tracker.state().sessions.level_kwh.tolist() == [45]


def test_a_plan_within_a_step_starts_from_the_level_at_the_steps_beginning(tmp_path):
    """The car charges at 11 kW from 01:00, so its 25.5 kWh at 01:30 were 20 then."""
    site = Site(tmp_path).car().session("01:00", "03:00", 20, 42).level(today("01:30"), "car", 25.5).bid()
    cleared = cleared_day(open_workspace(site.root), RunContext(site.root, "live", today("01:45")), DAY, "stochastic")
    ledger = Ledger(cleared.workspace.lake, "live", "stochastic")
    state = StateEstimator(cleared.workspace, ledger, today("01:45")).present_state(cleared)
    assert state.sessions.level_kwh.tolist() == approx([20])
