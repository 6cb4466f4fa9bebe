import shutil
from datetime import date

import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from storage.calendar import day_starts
from storage.ingest import ingest_inbox
from storage.known import readings
from storage.known.filling import connection_kwh
from storage.workspace import open_workspace
from tests.storage.builders import TANK, make_workspace, put, rows, utc, view

DAY = "2025-03-03"


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path)


def hours(first, count):
    return pd.DatetimeIndex(rows(first, value=[0] * count).start)


def test_a_missing_reading_is_that_of_24_hours_earlier_itself_filled_so(workspace):
    put(workspace, "meters", "2025-02-20", home_id="flat", load_kwh=[7, 8, 9])
    put(workspace, "meters", "2025-03-02", home_id="flat", load_kwh=[4, nan, 6])
    put(workspace, "meters", DAY, home_id="flat", load_kwh=[1, nan, nan])
    filled = readings(workspace, hours(DAY, 3), None, homes=["flat"])
    assert list(filled.load_kwh.flat) == [1, 8, 6]
    assert (filled.estimated, filled.filled, filled.unfilled, filled.arrived) == (True, 2, 0, True)
    assert view(workspace, DAY, 3).load_kwh.flat.count() == 1


def test_a_day_that_has_not_arrived_says_so_and_changes_its_fingerprint_when_it_has(workspace):
    put(workspace, "meters", "2025-03-02", home_id="flat", load_kwh=[1] * 30)
    early, late = (readings(workspace, hours(DAY, 3), utc(at), ["flat"]) for at in ("2025-03-03 12:00", "2025-03-05"))
    assert (early.arrived, late.arrived, late.estimated) == (False, True, False)
    assert early.fingerprint != late.fingerprint


def test_a_home_that_never_reported_is_estimated_from_the_others(tmp_path):
    workspace = make_workspace(tmp_path, water_heaters=TANK)
    put(workspace, "meters", DAY, home_id="roof", load_kwh=2, pv_kwh=3)
    filled = readings(workspace, hours(DAY, 1), None)
    assert (filled.load_kwh.flat.item(), filled.pv_kwh.flat.item(), filled.unfilled) == (2, 0, 1)


@pytest.mark.parametrize(
    ("day", "columns", "expected_kwh"),
    [
        (DAY, {"pv_kwh": 3}, nan),
        (DAY, {"export_kwh": 3}, -3),
        (DAY, {"import_kwh": 1, "export_kwh": 3}, -2),
        ("2025-02-20", {"export_kwh": 3}, -3),
    ],
)
def test_the_flow_at_a_connection_is_known_from_either_of_its_registers(tmp_path, day, columns, expected_kwh):
    homes = "home_id,import_limit_kw,export_limit_kw,pv_kwp,has_load\nroof,17,17,5,false\nflat,17,17,0,true\n"
    workspace = make_workspace(tmp_path, homes=homes)
    put(workspace, "meters", day, home_id="roof", **columns)
    assert_allclose(connection_kwh(workspace, hours(DAY, 1), None, ["roof"]).roof, [expected_kwh])


def test_filled_readings_of_the_reference_data_agree_with_a_forward_fill_by_time_of_day(tmp_path, shared):
    source = shared / "data/workspaces/de-2026"
    shutil.copytree(source, tmp_path / "copy", copy_function=shutil.copyfile)
    (tmp_path / "copy").chmod(0o755)
    workspace = open_workspace(tmp_path / "copy")
    assert not ingest_inbox(workspace).warnings
    meters = pd.read_parquet(source / "inbox/meters/meters.parquet").pivot(index="start", columns="home_id")
    starts = day_starts(workspace.settings.site, date(2025, 9, 29), 257)
    expected = meters.groupby(meters.index.time).ffill().loc[starts]
    filled = readings(workspace, starts, None)
    assert filled.filled > 3000
    for name in ("load_kwh", "pv_kwh", "hot_water_kwh"):
        assert_allclose(getattr(filled, name), expected[name].fillna(0), atol=1e-12)
