import io
import json
from dataclasses import replace
from datetime import timedelta

import pandas as pd
import pytest

from flows.inputs.forecast import forecast_day
from flows.live.bid import bid_day
from flows.live.dispatch import dispatch
from flows.live.plan import plan_day
from flows.live.settle import settle_open_days
from flows.report.desk import desk_export
from flows.runtime.context import RunContext
from optimization.strategies import stochastic
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.workspaces import DAY, at, backfill, drop, edit, make, table

EVE, NEXT = DAY - timedelta(1), DAY + timedelta(1)


def live(root, day, clock):
    ingest_inbox(open_workspace(root))
    return RunContext(root, "live", at(day, clock))


def bid(root, day=DAY, clock="10:00", strategy="stochastic"):
    run = live(root, day - timedelta(1), clock)
    forecast_day(run, day)
    return bid_day(run, day, strategy)


def first_battery(root):
    return next(pd.read_csv(root / "portfolio/batteries.csv").itertuples())


def test_a_live_day_is_bid_planned_and_settled_as_a_backfill_replays_it(tmp_path):
    edit(make(tmp_path), "sessions", lambda rows: rows[~rows.plug_in.between(at(EVE, "10:00"), at(EVE, "12:00"))])
    assert bid(tmp_path).fallback == ""
    assert not plan_day(live(tmp_path, EVE, "12:30"), DAY, "stochastic")
    assert plan_day(live(tmp_path, EVE, "13:15"), DAY, "stochastic")
    assert settle_open_days(live(tmp_path, NEXT, "05:00")) == []
    (settled,) = settle_open_days(live(tmp_path, NEXT, "10:00"))
    assert settled.total_eur == pytest.approx(backfill(tmp_path)[0].total_eur, abs=1e-9)
    for name in ("bids", "setpoints", "deliveries"):
        pd.testing.assert_frame_equal(
            *(table(tmp_path, name, mode=m).drop(columns="mode") for m in ("live", "backfill"))
        )
    assert settle_open_days(live(tmp_path, NEXT, "11:00")) == []


def test_dispatch_gives_what_the_simulator_delivers_where_the_readings_hold_no_surprise(tmp_path):
    """Dispatch goes by the last reading, and the simulator by the step's own."""
    edit(make(tmp_path), "meters", lambda rows: rows.assign(load_kwh=0.6, pv_kwh=0.1, hot_water_kwh=0.2))

    # The car arrives as the run begins. Dispatch would take it to have charged since the evening, and settlement not.
    def arrive_at_midnight(rows):
        is_evening = rows.plug_in.between(at(EVE, "12:00"), at(DAY, "00:00"))
        return rows.assign(plug_in=rows.plug_in.mask(is_evening, at(DAY, "00:00")))

    edit(tmp_path, "sessions", arrive_at_midnight)
    bid(tmp_path)
    given = pd.concat(dispatch(live(tmp_path, DAY, clock), "stochastic") for clock in ("00:00", "12:20", "20:59"))
    settle_open_days(live(tmp_path, NEXT, "10:00"))
    both = given.merge(table(tmp_path, "deliveries"), on=["start", "device_id"])
    assert len(both) == 3 * 6 and both.energy_kwh_x.abs().sum() > 1
    assert both.energy_kwh_x.tolist() == pytest.approx(both.energy_kwh_y.tolist(), abs=1e-6)


def test_dispatch_does_not_discharge_a_battery_that_is_measured_empty(tmp_path):
    bid(make(tmp_path))
    battery = first_battery(tmp_path)
    plan_day(live(tmp_path, EVE, "14:00"), DAY, "stochastic")
    planned = table(tmp_path, "setpoints", device_id=battery.device_id).sort_values("energy_kwh").iloc[0]

    def energy():
        run = replace(live(tmp_path, DAY, "00:00"), now=planned.start + pd.Timedelta("1min"))
        return dispatch(run, "stochastic").set_index("device_id").energy_kwh[battery.device_id]

    assert energy() < -0.1
    drop(
        tmp_path,
        "levels",
        "now",
        pd.DataFrame({"time": [planned.start], "device_id": battery.device_id, "level_kwh": battery.min_kwh}),
    )
    assert energy() >= 0


def test_the_bid_starts_from_measured_levels(tmp_path):
    battery = first_battery(make(tmp_path))
    levels = {"time": [at(EVE, "09:00"), at(EVE, "11:00")], "level_kwh": [battery.capacity_kwh, battery.min_kwh]}
    drop(tmp_path, "levels", "morning", pd.DataFrame(levels | {"device_id": battery.device_id}))
    bid(tmp_path, strategy="idle")
    assert set(table(tmp_path, "setpoints", device_id=battery.device_id).level_kwh) == {battery.capacity_kwh}


def test_recorded_energy_is_settled_in_place_of_the_simulated(tmp_path):
    bid(make(tmp_path), strategy="idle")
    battery, starts = first_battery(tmp_path), pd.date_range(at(DAY, "00:00"), periods=24, freq="h")
    drop(
        tmp_path,
        "device_energy",
        "day",
        pd.DataFrame({"start": starts, "device_id": battery.device_id, "energy_kwh": 0.01}),
    )
    settle_open_days(live(tmp_path, NEXT, "10:00"))
    assert table(tmp_path, "deliveries", device_id=battery.device_id).energy_kwh.tolist() == [0.01] * 24


@pytest.mark.slow
def test_corrected_readings_settle_their_day_again_and_the_next_from_its_new_levels(tmp_path):
    bid(make(tmp_path))
    bid(tmp_path, NEXT)
    later = NEXT + timedelta(1)
    before = settle_open_days(live(tmp_path, later, "10:00"))
    rows = pd.read_parquet(tmp_path / "inbox/meters")
    drop(tmp_path, "meters", "z-corrected", rows[rows.start == at(DAY, "23:00")].assign(load_kwh=3.0))
    after = settle_open_days(live(tmp_path, later, "11:00"))
    assert ([outcome.day for outcome in before], [outcome.day for outcome in after]) == ([DAY, NEXT], [DAY, NEXT])
    assert "an earlier day changed what it opens with" in after[1].notes[0]
    assert after[0].total_eur > before[0].total_eur


def test_after_gate_closure_the_stored_bid_stands(tmp_path):
    bid(make(tmp_path))
    before = table(tmp_path, "bids")
    (tmp_path / "portfolio/batteries.csv").unlink()
    assert bid(tmp_path, clock="12:01").kept
    pd.testing.assert_frame_equal(table(tmp_path, "bids"), before)
    assert len(settle_open_days(live(tmp_path, NEXT, "10:00"))) == 1


def test_when_the_strategy_fails_a_labelled_fallback_bids(tmp_path, monkeypatch):
    def fail(situation):
        raise MemoryError("too large")

    monkeypatch.setattr(stochastic, "STOCHASTIC", replace(stochastic.STOCHASTIC, bid=fail))
    outcome = bid(make(tmp_path))
    assert outcome.fallback == table(tmp_path, "decisions").fallback[0] == "deterministic"
    assert "stochastic made no bid. MemoryError: too large" in outcome.notes
    assert len(settle_open_days(live(tmp_path, NEXT, "10:00"))) == 1


def test_with_no_time_left_there_is_still_a_valid_bid(tmp_path):
    run = live(make(tmp_path), EVE, "10:00")
    forecast_day(run, DAY)
    outcome = bid_day(run, DAY, "stochastic", seconds=0)
    assert table(tmp_path, "bids").start.nunique() == 24
    assert outcome.fallback or any("time" in note for note in outcome.notes)


def test_with_no_forecast_the_bid_comes_from_history_alone(tmp_path):
    (make(tmp_path) / "portfolio/water_heaters.csv").unlink()
    edit(tmp_path, "meters", lambda rows: rows.assign(load_kwh=0.5, pv_kwh=0.0).drop(columns="hot_water_kwh"))
    (tmp_path / "inbox/sessions/synthetic.parquet").unlink()
    assert bid_day(live(tmp_path, EVE, "10:00"), DAY, "stochastic").fallback == "history"
    assert table(tmp_path, "bids").volume_kwh.tolist() == [2] * 48
    assert len(settle_open_days(live(tmp_path, NEXT, "10:00"))) == 1


def test_hindsight_cannot_bid_live(tmp_path):
    with pytest.raises(InputError, match="cannot bid live"):
        bid_day(live(make(tmp_path), EVE, "10:00"), DAY, "hindsight")


def test_the_desk_gets_megawatts(tmp_path):
    bid(make(tmp_path), strategy="deterministic")
    run, stored = live(tmp_path, EVE, "11:00"), table(tmp_path, "bids")
    rows = pd.read_csv(io.StringIO(desk_export(run, DAY, "deterministic")))
    assert rows.volume_mw.tolist() == pytest.approx((stored.volume_kwh / 1000).tolist(), abs=1e-6)
    order = json.loads(desk_export(run, DAY, "deterministic", "json"))
    assert (order["areaCode"], len(order["curves"])) == ("NL", 24)
    assert order["curves"][0]["curvePoints"][0] == {"price": -500, "volume": rows.volume_mw[0]}
