from datetime import date

import pytest

from storage.errors import InputError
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
