from datetime import date

import pytest
from numpy import nan

from storage.quality import COLUMNS, check
from tests.storage.builders import TANK, make_workspace, put, utc

DAY = date(2025, 3, 3)
MIDNIGHT = "2025-03-02 23:00"
LOAD = [0.3, 0.5] * 12
PV = [0.0] * 8 + [2.0] * 8 + [0.0] * 8


def workspace_with(root, flat=None, roof=None, **portfolio):
    """A faultless day, but for the columns given for either home."""
    workspace = make_workspace(root, **portfolio)
    put(workspace, "prices", MIDNIGHT, price_eur_per_mwh=[50] * 24)
    put(workspace, "meters", MIDNIGHT, home_id="flat", **(flat or {"load_kwh": LOAD}))
    put(workspace, "meters", MIDNIGHT, home_id="roof", **(roof or {"load_kwh": LOAD, "pv_kwh": PV}))
    return workspace


def flags(workspace, last_day=DAY, now=None):
    return check(workspace, DAY, last_day, now)[["kind", "id", "flag", "steps"]].to_numpy().tolist()


def test_a_night_of_zero_pv_is_not_flagged(tmp_path):
    found = check(workspace_with(tmp_path), DAY, DAY)
    assert found.empty
    assert tuple(found.columns) == COLUMNS


def test_readings_one_missing_one_are_a_gap_of_one_step(tmp_path):
    found = check(workspace_with(tmp_path, {"load_kwh": [1, nan, 1, *LOAD[3:]]}), DAY, DAY)
    assert found.to_numpy().tolist() == [
        ["meters", "flat", "gap", utc("2025-03-03 00:00"), utc("2025-03-03 01:00"), 1, "load_kwh is missing"]
    ]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"flat": {"load_kwh": [0.001, 0.002] * 12}}, ["flat", "stuck", 24]),
        ({"flat": {"load_kwh": [0.4] * 24}}, ["flat", "stuck", 24]),
        ({"flat": {"load_kwh": [18, *LOAD[1:]]}}, ["flat", "over_limit", 1]),
        ({"flat": {"import_kwh": LOAD}}, ["flat", "unrecorded", 24]),
        ({"roof": {"load_kwh": LOAD, "pv_kwh": [*PV[:22], nan, nan]}}, ["roof", "gap", 2]),
        ({"water_heaters": TANK}, ["flat", "gap", 24]),
    ],
)
def test_a_suspect_home_is_flagged_alone(tmp_path, changes, expected):
    assert flags(workspace_with(tmp_path, **changes)) == [["meters", *expected]]


def test_a_roof_that_makes_nothing_while_others_do_is_flagged(tmp_path):
    homes = "home_id,import_limit_kw,export_limit_kw,pv_kwp\nroof,17,17,5\nflat,17,17,3\n"
    workspace = workspace_with(tmp_path, {"load_kwh": LOAD, "pv_kwh": 0}, homes=homes)
    assert flags(workspace) == [["meters", "flat", "no_pv", 24]]


def test_a_site_with_no_household_is_not_stuck(tmp_path):
    homes = "home_id,import_limit_kw,export_limit_kw,pv_kwp,has_load\nroof,17,17,5,false\nflat,17,17,0,true\n"
    assert flags(workspace_with(tmp_path, roof={"load_kwh": [0] * 24, "pv_kwh": PV}, homes=homes)) == []


def test_a_home_is_not_missed_before_it_joins(tmp_path):
    homes = "home_id,import_limit_kw,export_limit_kw,joins_on\nroof,17,17,\nflat,17,17,2025-03-04\n"
    assert flags(workspace_with(tmp_path, {"load_kwh": [nan] * 24}, homes=homes)) == []


def test_a_feed_is_stale_only_once_its_rows_are_due(tmp_path):
    workspace = workspace_with(tmp_path)
    next_day = date(2025, 3, 4)
    assert flags(workspace, next_day, utc("2025-03-03 11:00")) == []
    assert flags(workspace, next_day, utc("2025-03-04 09:00")) == [["prices", "", "stale", 24]]
    assert flags(workspace, next_day, utc("2025-03-05 09:00")) == [
        ["meters", "", "stale", 24],
        ["prices", "", "stale", 24],
    ]
