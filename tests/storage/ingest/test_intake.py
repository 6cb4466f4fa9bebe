import errno
import itertools
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from storage.errors import InputError
from storage.ingest import ingest_files, ingest_inbox, ingest_table
from storage.inputs.store import stored_rows
from storage.readers import ReadOptions
from tests.storage.builders import drop, lake_bytes, make_workspace, put, rows, sessions, utc, view

DAY = "2025-03-03"


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path)


def loads(*kwh, **columns):
    return rows(DAY, **{"home_id": "flat", "load_kwh": list(kwh)} | columns)


def prices(*day, first=DAY, days=1):
    return rows(first, price_eur_per_mwh=list(day) * (24 * days // len(day)))


def test_ingesting_twice_changes_no_byte_even_if_the_file_is_touched_or_copied(workspace):
    path = drop(workspace, "meters/a.csv", loads(1, 2, 3))
    assert ingest_inbox(workspace).new_rows == 3
    before = lake_bytes(workspace)
    path.touch()
    shutil.copy(path, path.with_name("b.csv"))
    assert ingest_inbox(workspace).unchanged == 2
    assert not ingest_files(workspace, "meters", [path]).changed
    assert not ingest_table(workspace, "meters", loads(1, 2, 3), "a service").changed
    assert lake_bytes(workspace) == before


def test_an_unchanged_file_is_not_opened_again(workspace, monkeypatch):
    drop(workspace, "meters/a.csv", loads(1, 2, 3))
    ingest_inbox(workspace)
    monkeypatch.setattr("hashlib.file_digest", None)
    monkeypatch.setattr("storage.readers.reading.read_file", None)
    assert ingest_inbox(workspace).lines == ["1 file was ingested before."]


def test_a_file_that_grows_does_not_undo_a_correction_from_another(workspace):
    for name, table in (("all", loads(1, 2)), ("fix", loads(1, 5)), ("all", loads(1, 2, 3))):
        drop(workspace, f"meters/{name}.csv", table)
        ingest_inbox(workspace)
    assert list(view(workspace, DAY, 3).load_kwh.flat) == [1, 5, 3]
    assert list(stored_rows(workspace, "meters").load_kwh) == [1, 2, 5, 3]


def test_a_file_edited_and_then_edited_back_ends_on_its_first_values(workspace):
    for table in (loads(1, 2), loads(1, 5), loads(1, 2)):
        drop(workspace, "meters/a.csv", table)
        ingest_inbox(workspace)
    assert list(view(workspace, DAY, 2).load_kwh.flat) == [1, 2]


def test_of_two_new_files_the_one_written_last_wins(workspace):
    os.utime(drop(workspace, "meters/original.csv", loads(1, 2)), (1e9, 1e9))
    drop(workspace, "meters/correction.csv", loads(1, 5))
    assert "inbox/meters/correction.csv: 2 rows of meters; 0 new, 1 revised." in ingest_inbox(workspace).lines
    assert list(view(workspace, DAY, 2).load_kwh.flat) == [1, 5]


@pytest.mark.parametrize("held_rows", [1, 1000])
def test_a_file_for_each_home_and_a_correction_merge_however_little_is_held_in_memory(
    workspace, monkeypatch, held_rows
):
    monkeypatch.setattr("storage.ingest.revising._MAX_BUFFERED_ROWS", held_rows)
    tables = [loads(*[1] * 30), rows(DAY, home_id="roof", import_kwh=[2] * 30), loads(1, 5)]
    ingest_files(workspace, "meters", [drop(workspace, f"{n}.csv", table) for n, table in enumerate(tables)])
    assert view(workspace, DAY, 30).load_kwh.sum().to_dict() == {"roof": 60, "flat": 34}


def test_an_inbox_file_ingested_with_options_is_not_read_again_without_them(workspace):
    path = drop(workspace, "meters/a.csv", loads(1, 2))
    ingest_files(workspace, "meters", [path], ReadOptions(unit="kWh"))
    assert ingest_inbox(workspace).unchanged == 1


def test_one_bad_file_keeps_the_good_ones_out_too(workspace):
    drop(workspace, "meters/good.csv", loads(1, 2))
    drop(workspace, "meters/wrong.csv", loads(1, 3500))
    with pytest.raises(InputError, match=r"^inbox/meters/wrong.csv, line 3: load_kwh is 3500.*Nothing was imported.$"):
        ingest_inbox(workspace)
    assert not workspace.lake.root.exists()


def test_the_daily_run_sets_a_bad_file_aside_where_it_lies_until_it_is_mended(workspace):
    bad = drop(workspace, "meters/bad.csv", loads(1, 2, 3500))
    drop(workspace, "meters/good.csv", loads(1, 2))
    for _ in range(2):
        (message,) = ingest_inbox(workspace, set_aside=True).set_aside
        assert message.startswith("inbox/meters/bad.csv, line 4")
    assert bad.exists()
    assert view(workspace, DAY, 3).load_kwh.flat.count() == 2
    drop(workspace, "meters/bad.csv", loads(1, 2, 3.5))
    assert ingest_inbox(workspace, set_aside=True).new_rows == 1


def test_a_file_in_the_wrong_folder_is_named_and_a_download_under_way_is_not(workspace):
    for name in ("meter/a.csv", "meters/b.csv.part", "meters/.hidden.csv", "meters/README.txt"):
        drop(workspace, name, loads(1, 2))
    report = ingest_inbox(workspace)
    assert not report.changed
    assert [warning.split()[0] for warning in report.warnings] == ["inbox/meter/a.csv"]
    assert [(notice.code, notice.is_warning) for notice in report.notices] == [("misplaced_file", True)]
    assert report.lines == [f"Warning: {report.warnings[0]}"]


@pytest.mark.parametrize(
    ("kind", "table", "expected"),
    [
        ("meter", loads(1), r"Did you mean meters\?"),
        ("meters", loads(1, home_id="flatt"), r'row 1: home_id "flatt" is not a home.*nearest is "flat"'),
        ("meters", loads(1, -2), r"row 2: load_kwh is -2, but cannot be negative"),
        ("meters", loads(3500), r"load_kwh is 3500 in 60 minutes.*17 kW.*--unit"),
        ("meters", loads(float("inf")), r'load_kwh is "inf"'),
        ("meters", loads(1).drop(columns="home_id"), r"the column home_id is missing"),
        ("meters", pd.concat([loads(1, 2), loads(1, 3)]), r"row 4: .* duplicate of row 2 with other values"),
        ("meters", pd.concat([loads(1), loads(1, minutes=15)]), r"row 2: .* overlaps that of row 1"),
        ("meters", loads(1, end=utc(DAY)), r"end is not after start"),
        ("meters", loads(1, start=pd.Timestamp(DAY)), r"start does not hold times with a zone"),
        ("meters", loads(1, start=utc("1970-01-01")), r"outside the years"),
        ("prices", prices(80_000), r"price_eur_per_mwh is 80000, outside -600 to 4000"),
        ("weather", rows(DAY, ghi_w_per_m2=0, temperature_c=283), r"temperature_c is 283.*°C"),
        ("imbalance", rows(DAY, short_price_eur_per_mwh=1), r"long_price_eur_per_mwh is missing"),
        ("regressors", rows(DAY, remark="text"), r"has no values"),
        ("forecasts", rows(DAY, series="load_kwh", quantile=90, value=1), r"quantile is 90"),
        ("sessions", sessions((DAY, "2025-03-05"), ("2025-03-04", "2025-03-06")), r"row 2: .*overlaps"),
        ("sessions", sessions((DAY, "2025-03-02")), r"plug_out is not after plug_in"),
        ("sessions", sessions((DAY, "2025-03-04")).assign(departure_kwh=80), r"departure_kwh is 80.*0 to 60 kWh"),
        ("sessions", sessions((DAY, "2025-03-04")).assign(device_id="battery"), r"is not an EV"),
        ("levels", pd.DataFrame({"time": [utc(DAY)], "device_id": "battery", "level_kwh": 55}), r"0 to 10 kWh"),
        ("device_energy", rows(DAY, device_id="battery", energy_kwh=-4000), r"energy_kwh is -4000"),
    ],
)
def test_impossible_rows_are_refused_with_their_place_and_cause(workspace, kind, table, expected):
    with pytest.raises(InputError, match=expected):
        ingest_table(workspace, kind, table, "test")
    assert not workspace.lake.root.exists()


def test_a_file_without_pv_for_a_home_that_has_some_is_refused(workspace):
    drop(workspace, "meters/a.csv", loads(1, 2, home_id="roof"))
    with pytest.raises(InputError, match="the column pv_kwh is missing"):
        ingest_inbox(workspace)


def test_a_repeated_row_counts_once(workspace):
    ingest_table(workspace, "meters", pd.concat([loads(1, 2), loads(1, 2)]), "test")
    assert list(view(workspace, DAY, 2).load_kwh.flat) == [1, 2]


def test_an_inverters_standby_draw_is_no_pv(workspace):
    ingest_table(workspace, "meters", loads(1, 1, home_id="roof", pv_kwh=[-0.004, 2]), "test")
    assert list(view(workspace, DAY, 2).pv_kwh.roof) == [0, 2]


def test_readings_known_before_they_were_measured_get_a_warning(workspace):
    report = ingest_table(workspace, "meters", loads(1, 2, available_at=utc("2025-03-01")), "test")
    assert "2 rows have an available_at before they were measured" in report.warnings[0]


@pytest.mark.parametrize(
    ("table", "unit"),
    [
        (prices(0.06, 0.08, 0.12), "EUR/kWh"),
        (prices(6, 8, 12), "ct/kWh"),
        (prices(-1, 8, 12, days=7), "ct/kWh"),
        (prices(6, 8, 12, first="2025-03-01"), "ct/kWh"),
    ],
)
def test_prices_per_kwh_are_refused_until_their_unit_is_stated(workspace, table, unit):
    ingest_table(workspace, "prices", prices(60, 80, 120, first="2025-02-24", days=7), "a service")
    path = drop(workspace, "prices/a.csv", table)
    with pytest.raises(InputError, match=f"price_eur_per_mwh .* looks like {unit}"):
        ingest_inbox(workspace)
    assert ingest_files(workspace, "prices", [path], ReadOptions(unit="EUR/MWh")).changed


def test_a_windy_day_with_prices_near_zero_is_taken_with_a_warning(workspace):
    ingest_table(workspace, "prices", prices(60, 80, 120, first="2025-02-24", days=7), "a service")
    drop(workspace, "prices/a.csv", prices(-3, 0.5, 14))
    report = ingest_inbox(workspace)
    assert (report.new_rows, len(report.warnings)) == (24, 1)


@pytest.mark.parametrize("call", ["os.fsync", "pathlib.Path.replace"])
def test_an_ingest_broken_at_any_write_is_made_whole_by_the_next(tmp_path, monkeypatch, call):
    def prepared(name):
        workspace = make_workspace(tmp_path / name)
        put(workspace, "meters", DAY, home_id="flat", load_kwh=[1.0] * 30)
        os.utime(drop(workspace, "meters/a.csv", loads(*[1.0] * 50)), (1e9, 1e9))
        drop(workspace, "meters/b.csv", loads(*[2.0] * 30))
        return workspace

    unbroken = prepared("unbroken")
    ingest_inbox(unbroken)
    real = {"os.fsync": os.fsync, "pathlib.Path.replace": Path.replace}[call]
    for breaking_call in range(4):
        workspace = prepared(str(breaking_call))
        calls = itertools.count()

        def failing(*arguments, calls=calls, breaking_call=breaking_call):
            if next(calls) == breaking_call:
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(*arguments)

        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(call, failing)
            ingest_inbox(workspace)
        assert view(workspace, DAY, 30).load_kwh.flat.isin([1, 2]).all()
        ingest_inbox(workspace)
        pd.testing.assert_frame_equal(stored_rows(workspace, "meters"), stored_rows(unbroken, "meters"))
