from datetime import date

import numpy as np
import pandas as pd
import pytest

from storage.errors import InputError
from storage.export import export_input
from storage.ingest import ingest_inbox, ingest_table
from storage.known import known_at, readings
from tests.storage.builders import drop, lake_bytes, make_workspace, put, rows, sessions, utc, view


def take(workspace, kind, text, name="a"):
    path = workspace.root / "inbox" / kind / f"{name}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return ingest_inbox(workspace)


@pytest.fixture
def site(tmp_path):
    return make_workspace(tmp_path)


@pytest.mark.parametrize(
    ("auction", "known"), [("ida1", "2025-07-01 13:30"), ("ida2", "2025-07-01 20:30"), ("ida3", "2025-07-02 08:30")]
)
def test_intraday_prices_are_known_half_an_hour_after_their_gate_and_averaged_over_a_step(site, auction, known):
    quarters = rows("2025-07-02 12:00", 15, price_eur_per_mwh=[10, 20, 30, 60])
    drop(site, "intraday/a.csv", pd.concat(quarters.assign(auction=name) for name in ("IDA1", "ida2", "IDA 3")))
    ingest_inbox(site)
    just_before = str((utc(known) - pd.Timedelta(seconds=1)).tz_localize(None))
    assert view(site, "2025-07-02 12:00", 1, just_before).intraday[auction].isna().all()
    assert view(site, "2025-07-02 12:00", 1, known).intraday[auction].tolist() == [30]
    assert len(export_input(site, "intraday", date(2025, 7, 2))) == 12


def test_an_auction_of_the_settings_has_prices_and_trades_that_are_known_with_its_results(tmp_path):
    site = make_workspace(tmp_path, settings='\n[auctions.early]\ngate_closure = "09:00"\nresults_after_minutes = 20\n')
    prices = rows("2025-07-02 12:00", price_eur_per_mwh=[40, 50]).assign(auction="Early")
    drop(site, "intraday/a.csv", prices)
    drop(site, "trades/a.csv", prices.assign(volume_kwh=2.0))
    ingest_inbox(site)

    before = view(site, "2025-07-02 12:00", 2, "2025-07-01 07:19")
    assert before.intraday["early"].isna().all()
    assert before.trades.empty
    after = view(site, "2025-07-02 12:00", 2, "2025-07-01 07:20")
    assert after.intraday["early"].tolist() == [40, 50]
    assert after.trades.auction.tolist() == ["early", "early"]

    with pytest.raises(InputError, match="Write one of: early, ida1, ida2, ida3"):
        ingest_table(site, "intraday", prices.assign(auction="late"), "table")


def test_trades_in_some_quarters_of_a_step_add_up_at_their_own_prices(site):
    take(
        site,
        "trades",
        "start,end,auction,volume_kwh,price_eur_per_mwh\n"
        "2025-07-02 14:00,2025-07-02 15:00,Day-Ahead,-4,100\n"
        "2025-07-02 14:00,2025-07-02 14:15,ida1,1,40\n"
        "2025-07-02 14:30,2025-07-02 14:45,ida1,3,80\n",
    )
    trades = view(site, "2025-07-02 11:00", 3).trades.set_index("auction")
    assert (trades.start == utc("2025-07-02 12:00")).all()
    np.testing.assert_allclose(trades.drop(columns="start"), [[-4, 100, -0.4], [4, 70, 0.28]])
    assert view(site, "2025-07-02 11:00", 3, "2025-07-01 11:00").trades.auction.tolist() == ["day-ahead"]
    assert view(site, "2025-07-02 11:00", 3, "2025-07-01 10:59").trades.empty


def test_a_corrected_trade_replaces_those_that_it_overlaps(site):
    put(site, "trades", "2025-07-02 12:00", 15, auction="ida1", volume_kwh=[1, 1, 1, 1], price_eur_per_mwh=50)
    put(site, "trades", "2025-07-02 12:00", 60, auction="ida1", volume_kwh=2, price_eur_per_mwh=50)
    assert view(site, "2025-07-02 12:00", 1).trades.volume_kwh.tolist() == [2]
    assert export_input(site, "trades").volume_kwh.tolist() == [2]


def test_the_strictest_limit_holds_in_every_step_that_it_touches_and_no_bid_foresees_it(site):
    take(
        site,
        "limits",
        "start,end,home_id,import_limit_kw\n"
        "2025-01-10 17:30,2025-01-10 19:00,flat,4.2\n2025-01-10 18:00,2025-01-10 20:00,flat,6\n",
    )
    known = view(site, "2025-01-10 15:00", 5)
    assert known.import_limit_kw.to_dict("list") == {"flat": [np.inf, 4.2, 4.2, 6, np.inf]}
    assert known.export_limit_kw.columns.empty
    assert view(site, "2025-01-10 15:00", 5, "2025-01-10 16:29").limits.empty


def test_the_end_of_a_fault_that_nobody_announced_is_not_known_before_it_comes(site):
    take(site, "outages", "start,end,device_id,state\n2025-01-01,2025-06-01,battery,\n2025-05-31,2025-06-01,car,held\n")
    during, after = (view(site, "2025-05-31 21:00", 2, now) for now in ("2025-05-31 10:00", "2025-05-31 22:00"))
    assert during.out_of_service.to_dict("list") == {"battery": [True, True]}
    assert after.out_of_service.to_dict("list") == {"battery": [True, False]}
    assert during.held.to_dict("list") == {"car": [True, False]}
    assert export_input(site, "outages", date(2025, 4, 1)).state.tolist() == ["out_of_service"]


def test_an_absence_told_in_advance_is_known_from_then_and_can_be_called_off(site):
    first = pd.Timestamp.now("UTC").floor("D") + pd.Timedelta(days=10)
    text = f"start,end,home_id,state\n{first},{first + pd.Timedelta(days=90)},flat,"

    def away(days_ago=0):
        now = pd.Timestamp.now("UTC") - pd.Timedelta(days=days_ago)
        return known_at(site, now, first, first + pd.Timedelta(days=1)).away.columns.tolist()

    take(site, "absences", text)
    assert (away(days_ago=1), away()) == ([], ["flat"])
    assert take(site, "absences", f"{text}away\n", "again").new_rows == 0
    take(site, "absences", f"{text}home\n", "called_off")
    assert away() == []


@pytest.mark.parametrize(
    ("kind", "text", "fault"),
    [
        ("outages", "start,end,device_id,state\n2025-01-01,2025-01-02,car,broken", "line 2: state .* one of"),
        ("outages", "start,end,device_id\n2025-01-01,2025-01-02,cat", 'line 2: device_id "cat" .* "car"'),
        ("absences", "start,end,home_id\n2025-01-02,2025-01-01,flat", "line 2: end is not after start"),
        ("absences", "start,home_id\n2025-01-02,flat", "end"),
        ("limits", "start,end,home_id\n2025-01-01,2025-01-02,flat", "import_limit_kw or export_limit_kw"),
        ("limits", "start,end,home_id,import_limit_kw\n2025-01-01,2025-01-02,flat,4200", "line 2: .* in kW"),
        ("intraday", "start,auction,price_eur_per_mwh\n2025-01-01 10:00,ida4,5", "line 2: auction .* ida1"),
        ("trades", "start,auction,volume_kwh,price_eur_per_mwh\n2025-01-01 10:00,ida1,5,", "line 2: price.* empty"),
        ("trades", "start,auction,volume_kwh,price_eur_per_mwh\n2025-01-01 10:00,ida1,900,5", "line 2: .* 34 kW"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(site, kind, text, fault):
    with pytest.raises(InputError, match=fault):
        take(site, kind, text)


def test_ready_by_is_plug_out_unless_stated_and_stating_it_revises_a_session(site):
    stays = sessions(("2025-01-10 17:00", "2025-01-11 08:00"), ("2025-01-11 17:00", "2025-01-12 08:00"))
    ingest_table(site, "sessions", stays, "test")
    before = view(site, "2025-01-10", 72).fingerprint()
    drop(site, "sessions/a.csv", stays.assign(ready_by=["2025-01-11 07:00:00+01:00", None]))
    assert ingest_inbox(site).new_rows == 1
    known = view(site, "2025-01-10", 72)
    assert known.sessions.ready_by.tolist() == [utc("2025-01-11 06:00"), utc("2025-01-12 08:00")]
    assert known.fingerprint() != before
    stored = lake_bytes(site)
    ingest_table(site, "sessions", export_input(site, "sessions").drop(columns="available_at"), "test")
    assert lake_bytes(site) == stored


def test_a_heat_pumps_readings_are_kept_apart_and_a_gap_takes_the_day_before(site):
    both = [rows("2025-01-10", home_id=home, load_kwh=[1.0] * 24, pv_kwh=0.0) for home in ("roof", "flat")]
    drop(site, "meters/a.csv", pd.concat([both[0].assign(heat_pump_kwh=2.0), both[1]]))
    ingest_inbox(site)
    for home in ("roof", "flat"):
        put(site, "meters", "2025-01-11", home_id=home, load_kwh=[1.0] * 24, pv_kwh=0.0)
    known = view(site, "2025-01-10", 48)
    assert (known.heat_pump_kwh.roof.sum(), known.load_kwh.roof.sum(), known.totals.heat_pump_homes.sum()) == (
        48,
        48,
        24,
    )
    filled = readings(site, known.starts[24:], None)
    assert filled.heat_pump_kwh.sum().to_dict() == {"roof": 48, "flat": 0}
    assert (filled.filled, filled.metered["heat_pump_kwh"].tolist()) == (24, ["roof"])
    assert export_input(site, "meters").heat_pump_kwh.sum() == 48


def test_a_heat_pumps_own_meter_is_taken_out_of_the_connections_unless_its_energy_is_recorded(tmp_path):
    site = make_workspace(tmp_path, heat_pumps="device_id,home_id,power_kw,capacity_kwh\npump,flat,5,10\n")
    for home in ("roof", "flat"):
        put(site, "meters", "2025-01-10", home_id=home, import_kwh=5, export_kwh=0, heat_pump_kwh=[2, np.nan, 2])
    put(site, "device_energy", "2025-01-10 02:00", device_id="pump", energy_kwh=4)
    load = view(site, "2025-01-10", 3).load_kwh
    np.testing.assert_array_equal(load.flat, [3, np.nan, 1])
    assert load.roof.tolist() == [5, 5, 5]
