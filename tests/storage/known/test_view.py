from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from storage.calendar import day_starts
from storage.ingest import ingest_table
from storage.input_kinds import KINDS
from storage.inputs.store import InputStore, newest
from storage.known import known_at, readings
from tests.storage.builders import make_workspace, put, sessions, utc, view

DAY = "2025-03-03"
GATE_CLOSURE = "2025-03-02 11:00"


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path)


def test_finer_rows_are_summed_or_averaged_only_when_the_step_is_complete(workspace):
    put(workspace, "meters", DAY, 15, home_id="flat", load_kwh=[1, 2, 3, 4, 1, nan, 1, 1, 5])
    put(workspace, "prices", DAY, 15, price_eur_per_mwh=[10, 20, 30, 40, 50])
    assert_allclose(view(workspace, DAY, 3).load_kwh.flat, [10, nan, nan])
    assert_allclose(view(workspace, DAY, 2).prices, [25, nan])


def test_coarser_rows_are_spread_or_repeated_to_their_end_and_no_further(tmp_path):
    workspace = make_workspace(tmp_path, step=30)
    put(workspace, "meters", DAY, home_id="flat", load_kwh=3)
    put(workspace, "prices", DAY, price_eur_per_mwh=50)
    assert_allclose(view(workspace, DAY, 1.5).load_kwh.flat, [1.5, 1.5, nan])
    assert_allclose(view(workspace, DAY, 1.5).prices, [50, 50, nan])


def test_a_daily_reading_is_spread_across_utc_midnight(workspace):
    put(workspace, "meters", "2025-03-02 23:00", 24 * 60, home_id="flat", load_kwh=12)
    assert_allclose(view(workspace, "2025-03-02 22:00", 26).load_kwh.flat, [nan, *[0.5] * 24, nan])


@pytest.mark.parametrize(("day", "kwh"), [(date(2026, 3, 29), 23), (date(2025, 10, 26), 25)])
def test_a_constant_kilowatt_gives_the_hours_of_a_clock_change_day(workspace, day, kwh):
    put(workspace, "meters", f"{day - pd.Timedelta(days=1)}", 10, home_id="flat", load_kwh=[1 / 6] * 6 * 72)
    starts = day_starts(workspace.settings.site, day)
    assert readings(workspace, starts, None).load_kwh.flat.sum() == pytest.approx(kwh)


@pytest.mark.parametrize(
    ("kind", "values", "available", "setting"),
    [
        ("prices", {"price_eur_per_mwh": 1}, "2025-03-02 12:00", ""),
        ("meters", {"home_id": "flat", "load_kwh": 1}, "2025-03-04 05:00", ""),
        ("meters", {"home_id": "flat", "load_kwh": 1}, "2025-03-05 05:00", "meters_days_after = 2"),
        ("imbalance", {"short_price_eur_per_mwh": 1, "long_price_eur_per_mwh": 1}, "2025-03-04 05:00", ""),
        ("weather", {"ghi_w_per_m2": 1, "temperature_c": 1}, "2025-03-03 00:00", ""),
        ("weather", {"ghi_w_per_m2": 1, "temperature_c": 1}, "2025-03-02 07:00", "weather_at = '08:00'"),
        ("regressors", {"wind_mw": 1}, "2025-03-03 00:00", ""),
    ],
)
def test_a_row_with_no_date_is_known_from_the_time_that_the_settings_give(tmp_path, kind, values, available, setting):
    put(make_workspace(tmp_path), kind, "2025-03-02 23:00", **values)
    workspace = make_workspace(tmp_path, settings=f"[availability]\n{setting}")
    assert newest(workspace, kind, utc(available)) == utc(DAY)
    assert newest(workspace, kind, utc(available) - pd.Timedelta(seconds=1)) is None


def test_each_time_sees_the_last_revision_available_by_then_whatever_the_order_of_ingest(workspace):
    for day, kwh in ((8, 3), (4, 1), (6, 2)):
        put(workspace, "meters", DAY, home_id="flat", load_kwh=kwh, available_at=utc(f"2025-03-0{day}"))
    seen = [view(workspace, DAY, 1, f"2025-03-0{day}").load_kwh.flat.item() for day in (3, 4, 7, 9, 5)]
    assert_allclose(seen, [nan, 1, 2, 3, 1])


def test_a_correction_with_no_date_supersedes_a_late_reading_and_is_no_earlier(workspace):
    put(workspace, "meters", DAY, home_id="flat", load_kwh=1, available_at=utc("2025-03-10"))
    put(workspace, "meters", DAY, home_id="flat", load_kwh=2, source="correction")
    assert view(workspace, DAY, 1).load_kwh.flat.item() == 2
    assert view(workspace, DAY, 1, "2025-03-09").load_kwh.flat.isna().all()


def test_an_empty_cell_leaves_the_stored_value(workspace):
    put(workspace, "meters", DAY, home_id="roof", load_kwh=1, pv_kwh=2)
    put(workspace, "meters", DAY, home_id="roof", load_kwh=nan, pv_kwh=3)
    assert view(workspace, DAY, 1).totals.iloc[0].tolist()[:2] == [1, 3]


def test_past_weather_is_the_version_of_its_own_gate_closure_where_there_was_one(workspace):
    for available, ghi in (("2025-03-01", [1]), ("2025-03-02 07:00", [2]), ("2025-03-02 19:00", [3, 3])):
        put(workspace, "weather", DAY, ghi_w_per_m2=ghi, temperature_c=0, available_at=utc(available))
    put(workspace, "weather", DAY, ghi_w_per_m2=[4, 4], temperature_c=0)
    assert list(view(workspace, DAY, 2, "2025-03-20").weather.ghi_w_per_m2) == [2, 4]
    assert_allclose(view(workspace, DAY, 2, "2025-03-01 12:00").weather.ghi_w_per_m2, [1, nan])


def test_own_forecasts_of_energy_are_summed_and_those_of_prices_averaged(workspace):
    for series in ("load_kwh", "price_eur_per_mwh"):
        put(workspace, "forecasts", DAY, 30, series=series, quantile=0.5, value=[2, 4], available_at=utc("2025-03-02"))
    forecasts = view(workspace, DAY, 2, GATE_CLOSURE).own_forecasts
    assert forecasts.to_numpy().tolist() == [[utc(DAY), "load_kwh", 0.5, 6], [utc(DAY), "price_eur_per_mwh", 0.5, 3]]


def test_recorded_device_energy_is_taken_out_of_import_and_export(workspace):
    put(workspace, "meters", DAY, home_id="roof", import_kwh=[5, 0, 1, 1], export_kwh=[0, 1, 0, 0.5])
    put(workspace, "device_energy", DAY, device_id="battery", energy_kwh=[3, 2, nan, -1])
    known = view(workspace, DAY, 4)
    assert_allclose(known.load_kwh.roof, [2, 0, nan, 2])
    assert_allclose(known.pv_kwh.roof, [0, 3, nan, 0.5])


def test_device_energy_leaves_a_home_with_a_load_meter_alone(workspace):
    put(workspace, "meters", DAY, home_id="roof", load_kwh=5, pv_kwh=0)
    put(workspace, "device_energy", DAY, device_id="battery", energy_kwh=3)
    assert view(workspace, DAY, 1).load_kwh.roof.item() == 5


def test_a_meter_with_no_export_register_exports_nothing_but_a_hole_in_one_is_a_gap(workspace):
    put(workspace, "meters", DAY, home_id="flat", import_kwh=[1, 1])
    put(workspace, "meters", DAY, home_id="roof", import_kwh=[1, 1], export_kwh=[2, nan])
    known = view(workspace, DAY, 2)
    assert_allclose(known.load_kwh - known.pv_kwh, [[-1, 1], [nan, 1]])


def test_a_revision_may_change_how_a_home_is_metered(workspace):
    put(workspace, "meters", DAY, home_id="roof", load_kwh=[1, 1], pv_kwh=[3, 3])
    put(workspace, "meters", DAY, home_id="roof", import_kwh=4, export_kwh=0)
    known = view(workspace, DAY, 2)
    assert list(known.load_kwh.roof - known.pv_kwh.roof) == [4, -2]


def test_totals_count_who_reports_and_are_never_zero_for_nobody(workspace):
    put(workspace, "meters", DAY, home_id="flat", load_kwh=[1, 1])
    put(workspace, "meters", DAY, home_id="roof", load_kwh=2, pv_kwh=4)
    totals = view(workspace, DAY, 3).totals
    assert_allclose(totals[["load_kwh", "load_homes", "pv_kwh"]], [[3, 2, 4], [1, 1, 0], [nan, 0, nan]])
    assert known_at(workspace, None, utc(DAY), utc("2025-03-04"), homes=["roof"]).totals.load_kwh.sum() == 2


def test_a_session_is_known_from_plug_in_and_is_replaced_by_one_that_overlaps_it(workspace):
    ingest_table(workspace, "sessions", sessions(("2025-02-27 18:00", "2025-03-03 07:00")), "test")
    assert view(workspace, DAY, 24, "2025-02-27 17:59").sessions.empty
    assert len(view(workspace, DAY, 24, "2025-02-27 18:00").sessions) == 1
    ingest_table(workspace, "sessions", sessions(("2025-02-27 17:00", "2025-03-03 08:00")), "correction")
    assert list(view(workspace, DAY, 24).sessions.plug_out) == [utc("2025-03-03 08:00")]


def put_every_kind(workspace, value, available_at):
    dated = {"available_at": utc(available_at)}
    put(workspace, "meters", DAY, home_id="roof", import_kwh=value, export_kwh=0, **dated)
    put(workspace, "device_energy", DAY, device_id="battery", energy_kwh=value / 2, **dated)
    put(workspace, "prices", DAY, price_eur_per_mwh=value, **dated)
    put(workspace, "imbalance", DAY, short_price_eur_per_mwh=value, long_price_eur_per_mwh=value, **dated)
    put(workspace, "weather", DAY, ghi_w_per_m2=value, temperature_c=value, **{f"extra_{value}": 1}, **dated)
    put(workspace, "regressors", DAY, wind_mw=value, **dated)
    put(workspace, "forecasts", DAY, series="load_kwh", quantile=value / 10, value=value, **dated)
    put(workspace, "intraday", DAY, auction="ida1", price_eur_per_mwh=value, **dated)
    put(workspace, "trades", DAY, auction="ida1", volume_kwh=value, price_eur_per_mwh=value, **dated)
    put(workspace, "limits", DAY, home_id="roof", import_limit_kw=value, **dated)
    put(workspace, "outages", DAY, 60 * value, device_id="battery", **dated)
    put(workspace, "absences", DAY, 60 * value, home_id="roof", **dated)
    put(workspace, "invoices", DAY, allocated_kwh=value, **dated)
    put(workspace, "allocations", DAY, home_id="roof", received_kwh=value, **dated)
    put(workspace, "reserve_prices", DAY, product="fcr", price_eur_per_mw_h=value, **dated)
    put(workspace, "reserve_awards", DAY, product="fcr", volume_kw=value, price_eur_per_mw_h=value, **dated)
    put(workspace, "reserve_calls", DAY, product="afrr_up", share=value / 2, price_eur_per_mwh=value, **dated)
    put(workspace, "device_reserves", DAY, device_id="battery", fcr_kw=value, **dated)
    put(workspace, "frequency", DAY, frequency_hz=50 + value / 10, **dated)
    levels = pd.DataFrame({"time": [utc(DAY)], "device_id": "battery", "level_kwh": value, **dated})
    ingest_table(workspace, "levels", levels, "test")
    ingest_table(workspace, "sessions", sessions((DAY, f"2025-03-0{3 + value}")).assign(**dated), "test")


def test_what_arrives_later_changes_nothing_in_a_view_or_its_fingerprint(workspace):
    names = ["load_kwh", "pv_kwh", "totals", "prices", "imbalance", "weather", "regressors", "own_forecasts"]
    names += ["sessions", "levels", "device_energy", "intraday", "trades", "import_limit_kw", "out_of_service", "away"]

    def seen():
        known = view(workspace, "2025-03-01 12:00", 24 * 40, "2025-03-05")
        return [getattr(known, name).to_csv() for name in names], [known.fingerprint([kind]) for kind in KINDS]

    nothing = seen()
    put_every_kind(workspace, 1, "2025-03-05")
    before = seen()
    put_every_kind(workspace, 2, "2025-03-05 00:01")
    put(workspace, "meters", "2025-03-20", home_id="flat", load_kwh=1)
    assert seen() == before
    assert all(old != new for part in (0, 1) for old, new in zip(nothing[part], before[part], strict=True))


def test_a_fingerprint_ignores_rows_outside_its_window(workspace):
    put(workspace, "meters", DAY, home_id="flat", load_kwh=[1, 1, 1])
    before = [view(workspace, DAY, hours).fingerprint() for hours in (2, 3)]
    put(workspace, "meters", DAY, home_id="flat", load_kwh=[1, 1, 2])
    assert view(workspace, DAY, 2).fingerprint() == before[0]
    assert view(workspace, DAY, 3).fingerprint() != before[1]


def test_a_view_reads_only_its_own_days_and_kinds(workspace):
    put(workspace, "meters", DAY, home_id="flat", load_kwh=[1] * 72)
    put(workspace, "prices", DAY, price_eur_per_mwh=1)
    for name in ("meters/2025-03-03", "meters/2025-03-05", "prices/2025-03"):
        (workspace.lake.root / f"inputs/{name}.parquet").write_bytes(b"must not be read")
    assert view(workspace, "2025-03-04", 24).load_kwh.flat.sum() == 24


def test_changing_a_frame_does_not_change_the_next_view(workspace):
    put(workspace, "meters", DAY, home_id="flat", load_kwh=[1] * 24)
    load_kwh = view(workspace, DAY, 24).load_kwh
    load_kwh.iloc[:] = 9
    assert view(workspace, DAY, 24).load_kwh.flat.sum() == 24


def test_a_large_view_is_in_single_precision_but_settlement_and_totals_never_are(workspace, monkeypatch):
    monkeypatch.setattr("storage.known.meters._SINGLE_PRECISION_FROM_CELLS", 1)
    put(workspace, "meters", DAY, home_id="flat", load_kwh=0.1)
    known = view(workspace, DAY, 1)
    assert known.load_kwh.flat.dtype == np.float32
    assert known.totals.load_kwh.item() == readings(workspace, known.starts, None).load_kwh.flat.item() == 0.1


def test_a_file_in_pieces_keeps_each_homes_revisions_in_order_and_hides_the_later_ones(workspace, monkeypatch):
    monkeypatch.setattr("storage.inputs.store.PIECE_ROWS", 5)
    for kwh, known_from in ((1, "2025-03-10"), (3, "2025-03-14"), (2, "2025-03-12")):
        for home in ("flat", "roof"):
            put(workspace, "meters", DAY, home_id=home, load_kwh=[kwh] * 12, available_at=utc(known_from))
    store = InputStore(workspace, KINDS["meters"])
    assert [rows.ids.tolist() for rows in store.pieces(store.partitions()[-1])] == [["roof"], ["flat"]]
    for as_of, kwh in (("2025-03-15", 3), ("2025-03-11", 1), ("2025-03-13", 2)):
        known = known_at(workspace, utc(as_of), utc(DAY), utc(DAY) + pd.Timedelta(hours=12))
        assert known.load_kwh.sum().tolist() == [12 * kwh] * 2


@pytest.mark.parametrize("seed", range(5))
def test_random_revisions_at_mixed_steps_agree_with_a_minute_by_minute_replay(tmp_path, seed):
    random = np.random.default_rng(seed)
    first = utc("2025-03-03 20:00")
    workspace = make_workspace(tmp_path, step=30)
    as_of = utc("2025-03-10")
    per_minute = np.full(24 * 60, nan)
    revisions = []
    for number in random.permutation(10):
        minutes = int(random.choice([5, 10, 15, 45, 60, 120]))
        offset = 5 * int(random.integers(60))
        kwh = np.where(random.random(8) < 0.2, nan, random.random(8))
        available_at = as_of + pd.Timedelta(hours=int(number) - 7)
        start = f"{first + pd.Timedelta(minutes=offset):%F %R}"
        put(workspace, "meters", start, minutes, home_id="flat", load_kwh=list(kwh), available_at=available_at)
        revisions.append((available_at, offset, np.repeat(kwh / minutes, minutes)))
    for available_at, offset, spread in sorted(revisions):
        for minute, kwh in enumerate(spread, offset):
            if available_at <= as_of and not np.isnan(kwh):
                per_minute[minute] = kwh
    known = known_at(workspace, as_of, first, first + pd.Timedelta(hours=24))
    assert_allclose(known.load_kwh.flat, per_minute.reshape(-1, 30).sum(axis=1))


def test_sessions_read_for_a_later_time_do_not_show_in_an_earlier_view(workspace):
    stays = sessions(("2025-03-01 18:00", "2025-03-02 07:00"), ("2025-03-02 18:00", "2025-03-03 07:00"))
    ingest_table(workspace, "sessions", stays, "test")
    assert len(view(workspace, "2025-03-01", 72).sessions) == 2
    assert len(view(workspace, "2025-03-01", 72, "2025-03-02 12:00").sessions) == 1

    revision = stays[:1].assign(departure_kwh=40.0, available_at=utc("2025-03-02 13:00"))
    ingest_table(workspace, "sessions", revision, "correction")
    assert view(workspace, "2025-03-01", 72).sessions.departure_kwh.tolist() == [40, 50]
    assert view(workspace, "2025-03-01", 72, "2025-03-02 12:00").sessions.departure_kwh.tolist() == [50]
    assert view(workspace, "2025-03-01", 72, "2025-03-02 13:00").sessions.departure_kwh.tolist() == [40]


@pytest.mark.parametrize("hours", [24, 24 * 40])
def test_a_short_or_long_view_finds_the_files_that_were_ingested_since_the_last_one(workspace, hours):
    for day, expected in (("2025-03-31 12:00", 1), ("2025-04-01 06:00", 2)):
        put(workspace, "prices", day, price_eur_per_mwh=1.0)
        put(workspace, "meters", day, home_id="roof", load_kwh=1.0, pv_kwh=0.0)
        known = view(workspace, "2025-03-31 12:00", hours)
        assert known.prices.sum() == known.load_kwh.roof.sum() == expected
