from datetime import date

import pandas as pd
import pytest

from storage.errors import InputError
from storage.portfolio.points import load_points
from storage.workspace import open_workspace
from tests.storage.builders import PORTFOLIO, TANK, make_workspace

HOMES = PORTFOLIO["homes"]
BATTERIES = PORTFOLIO["batteries"]
DATED = "home_id,import_limit_kw,export_limit_kw,joins_on,leaves_on\nroof,17,17,2025-03-02,2025-03-04\nflat,17,17,,\n"


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("homes", None, r"homes.csv is missing"),
        ("homes", HOMES + "roof,9,9,0\n", r'homes.csv, line 4: home "roof" is listed twice'),
        ("homes", HOMES.replace("pv_kwp", "pv_kw"), r"pv_kw is not a column. Did you mean pv_kwp\?"),
        ("homes", HOMES.replace("roof,17", "roof,"), r"line 2: import_limit_kw is empty"),
        ("homes", HOMES.replace("roof,17", "roof,-17"), r"line 2: import_limit_kw is -17.* must be above 0"),
        ("homes", DATED.replace("03-04", "03-01"), r"line 2: .*leaves_on that is not after its joins_on"),
        ("batteries", BATTERIES.replace("roof", "shed"), r'batteries.csv, line 2: "battery" is in home "shed"'),
        ("batteries", BATTERIES.replace("0.95,0.95", "95,95"), r"charge_efficiency is 95.* such as 0.95"),
        ("batteries", BATTERIES.replace("10,5,", "10,50,"), r'initial_kwh of "battery" is above its capacity_kwh'),
        ("water_heaters", TANK.replace("tank", "battery"), r'water_heaters.csv, line 2: .*"battery" is used twice'),
        ("water_heaters", TANK.replace("power_kw", "colour"), r"the column power_kw is missing"),
        ("waterheaters", TANK, r"Rename it to water_heaters.csv"),
    ],
)
def test_a_bad_portfolio_is_refused_with_its_file_and_line(tmp_path, name, text, expected):
    with pytest.raises(InputError, match=expected):
        make_workspace(tmp_path, **{name: text})


def test_an_absent_or_empty_device_file_gives_no_devices_but_all_columns(tmp_path):
    portfolio = make_workspace(tmp_path, batteries=None, evs="", water_heaters=TANK.splitlines()[0]).portfolio
    assert portfolio.devices.empty
    assert portfolio.batteries.participation_eur_per_kwh.dtype == float


def test_a_home_takes_part_from_the_day_it_joins_until_the_day_before_it_leaves(tmp_path):
    portfolio = make_workspace(tmp_path, homes=DATED).portfolio
    days = [portfolio.on(date(2025, 3, day)) for day in (1, 2, 3, 4)]
    assert [len(day.homes) for day in days] == [1, 2, 2, 1]
    assert [len(day.batteries) for day in days] == [0, 1, 1, 0]


def test_ids_keep_their_leading_zeros(tmp_path):
    homes = "home_id,import_limit_kw,export_limit_kw\n007,17,17\n7,17,17\n"
    assert list(make_workspace(tmp_path, homes=homes, batteries=None, evs=None).portfolio.homes.home_id) == ["007", "7"]


def test_a_battery_may_start_below_its_floor(tmp_path):
    batteries = BATTERIES.replace("initial_kwh", "min_kwh,initial_kwh").replace("10,5,", "10,1.5,1.4,")
    assert make_workspace(tmp_path, batteries=batteries).portfolio.batteries.initial_kwh[0] == 1.4


def test_an_edit_is_seen_at_once_and_a_change_in_memory_is_not(tmp_path):
    make_workspace(tmp_path)
    edited = make_workspace(tmp_path, homes=HOMES.replace(",5", ",6"))
    edited.portfolio.homes["pv_kwp"] = 99.0
    assert list(open_workspace(tmp_path).portfolio.homes.pv_kwp) == [6, 0]


def dated_batteries(*rows):
    heading = "device_id,joins_on,leaves_on,installed_on,home_id,capacity_kwh,charge_kw\n"
    return heading + "".join(f"{row},roof,10,5\n" for row in rows)


def with_shares(roof, flat):
    return f"home_id,import_limit_kw,export_limit_kw,community_share,community\nroof,17,17,{roof}\nflat,17,17,{flat}\n"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"batteries": dated_batteries("b,2025-03-02,2025-03-02,")}, "line 2: .*not after its joins_on"),
        ({"batteries": dated_batteries("b,,2025-03-05,", "b,2025-03-04,,")}, "line 3: .*dates that overlap"),
        ({"batteries": dated_batteries("b,,2025-03-04,", "b,2025-03-04,,")}, "line 3: .*an id of its own"),
        ({"batteries": dated_batteries("b,,2025-03-02,2025-03-03")}, "not after its installed_on"),
        ({"batteries": dated_batteries("b,2025-03-02,,2025-03-03")}, "before its installed_on"),
        ({"batteries": dated_batteries("b,,,2025-02-31")}, "line 2: .*not a date"),
        ({"batteries": dated_batteries("b,2025-03-04,,"), "homes": DATED}, "no day in common with its home"),
        ({"homes": with_shares("0.5,", ",")}, "line 2: .*no community"),
    ],
)
def test_dates_and_shares_that_contradict_each_other_are_refused(tmp_path, files, expected):
    with pytest.raises(InputError, match=expected):
        make_workspace(tmp_path, **files)


def test_a_device_takes_part_from_the_day_it_joins_until_the_day_before_it_leaves(tmp_path):
    batteries = dated_batteries("old,,03.03.2025,", "new,03.03.2025,,")
    portfolio = make_workspace(tmp_path, batteries=batteries, evs=None).portfolio
    assert [list(portfolio.on(date(2025, 3, day)).devices.index) for day in (2, 3)] == [["old"], ["new"]]


@pytest.mark.parametrize("day", ["31.02.2025", "soon", "9999-12-31"])
def test_a_bad_day_of_a_metering_point_is_refused_with_its_line(tmp_path, day):
    (tmp_path / "metering_points.csv").write_text(f"metering_point,home_id,last_day\n1,roof,\n2,roof,{day}\n")
    with pytest.raises(InputError, match=r"metering_points\.csv, line 3"):
        load_points(tmp_path, pd.Series(["roof"]))
