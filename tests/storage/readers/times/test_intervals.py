"""Times in any spelling and layout, through both clock changes."""

import pandas as pd
import pytest

from storage.errors import InputError
from storage.readers import ReadOptions, read_file
from tests.storage.readers.builders import assert_same, clocks, lines, minutes, readings


def meter(*times, heading="start"):
    return lines(f"{heading};import_kwh", (f"{time};0.5" for time in times))


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14T13:15:00",
        "2024-03-14 12:15:00.000Z",
        "2024-03-14T17:45+0530",
        "2024-03-14 07:15 -05",
        "2024/3/14 13:15",
        "14.03.2024, 13:15 Uhr",
        "14. 3. 2024 13:15",
        "14/03/24 13h15",
        "3/14/2024 1:15 PM",
        "Thu, 14 Mar 2024 12:15:00 GMT",
        "Thursday March 14th, 2024 at 1:15 p.m.",
        "14. März 2024 13:15",
        "14 de marzo de 2024 13:15",
        "14-mrt-2024 13:15 (CET)",
        "14/03/2024 - 13:15",
        "202403141315",
        "20240314T121500Z",
        "45365.55208",
        "1710418500",
        "1710418500000",
    ],
)
def test_a_time_is_understood_however_it_is_spelt(read, text):
    assert read(meter(text), step_minutes=15).table.start[0] == pd.Timestamp("2024-03-14 12:15Z")


def test_twelve_am_is_midnight_and_twelve_pm_is_noon(read):
    table = read(meter("1/14/2024 12:00 AM", "1/14/2024 12:00 PM"), timezone="UTC", step_minutes=60).table
    assert clocks(table.start) == ["00:00", "12:00"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("31.02.2026 10:15", "is not a date"),
        ("2026-02-30 10:15", "is not a date"),
        ("2026-02-20 25:15", "is not a date"),
        ("soon", "is not a date"),
        ("", "is empty"),
        ("2926-02-20 10:15", "is not in the years 1990 to 2099"),
        ("2026-03-29 02:30", "does not exist in Europe/Berlin.*--timezone"),
    ],
)
def test_a_bad_time_is_refused_with_its_line(read, text, cause):
    with pytest.raises(InputError, match=f"input.csv, line 3: .*{cause}"):
        read(meter("2026-02-20 10:00", text, "2026-02-20 10:30"))


def test_a_day_that_could_be_a_month_is_asked_about(read):
    text = meter("03/04/2024 10:00", "03/04/2024 11:00")
    with pytest.raises(InputError, match=r"line 2: .*--date-order"):
        read(text)
    assert read(text, date_order="dmy").table.start[0].month == 4
    assert read(text, date_order="mdy").table.start[0].month == 3


def test_days_that_follow_each_other_settle_the_order(read):
    assert read(meter("03/04/2024 23:00", "04/04/2024 00:00")).table.start[0].month == 4
    assert read(meter("03/04/2024 23:00", "03/05/2024 00:00")).table.start[0].month == 3


def test_a_time_that_could_be_either_end_is_asked_about(read):
    text = meter("2024-01-14 10:00", "2024-01-14 10:15", heading="timestamp")
    with pytest.raises(InputError, match="--label start or --label end"):
        read(text)
    assert clocks(read(text, label="end").table.start) == ["08:45", "09:00"]


def test_a_local_time_needs_a_zone(read):
    with pytest.raises(InputError, match=r"line 2: .*--timezone"):
        read(meter("2024-01-14 10:00"), timezone=None)


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("Start (UTC)", "10:00"),
        ("Start (CET/CEST)", "08:00"),
        ("Start UTC+1", "09:00"),
        ("Time zone: UTC\nStart", "10:00"),
    ],
)
def test_a_zone_that_the_file_states_goes_before_the_option(read, heading, expected):
    table = read(meter("2024-07-14 10:00", heading=heading), timezone="Asia/Tokyo", step_minutes=15).table
    assert clocks(table.start) == [expected]


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2025-10-26", 25)])
def test_a_constant_kilowatt_gives_a_kilowatt_hour_for_each_hour_of_the_day(read, day, hours):
    text = lines("from,load kW", (f"{start:%F %H:%M},1" for start in readings(day, days=1).start))
    assert read(text).table.load_kwh.sum() == hours


def test_a_reading_missing_from_the_first_pass_of_the_repeated_hour_does_not_move_the_second(read):
    expected = readings("2024-10-27", days=1).drop(index=10).reset_index(drop=True)
    text = lines("start,import_kwh", (f"{r.start:%F %H:%M},{r.import_kwh}" for r in expected.itertuples()))
    assert_same(read(text).table, expected)


def test_a_repeated_hour_that_is_there_once_is_warned_of(read):
    reading = read(meter(*(f"2024-10-27 0{hour}:00" for hour in range(1, 5))))
    assert clocks(reading.table.start) == ["23:00", "00:00", "02:00", "03:00"]
    assert any("only once" in line for line in reading.description)


def test_each_issue_of_a_local_forecast_passes_the_repeated_hour_on_its_own(read):
    starts = readings("2024-10-27", days=1, minutes=60).start
    rows = (f"{start:%F %H:%M},0,5,2024-10-2{day} 08:00" for day in (5, 6) for start in starts)
    table = read(lines("start,ghi_w_per_m2,temperature_c,available_at", rows), "weather").table
    assert list(table.start) == 2 * list(starts)


@pytest.mark.parametrize(
    ("times", "lengths"),
    [
        ("00:00 00:15 00:45 01:00", [15] * 4),
        ("00:00 00:15 00:45 01:15 01:30", [15] * 5),
        ("00:00 01:00 02:00 02:15 02:30", [60, 60, 15, 15, 15]),
        ("00:00 01:00 05:00", [60] * 3),
        ("00:30 00:00 00:15 00:15", [15] * 4),
    ],
)
def test_a_gap_does_not_lengthen_a_row_but_a_change_of_step_does(read, times, lengths):
    assert minutes(read(meter(*(f"2024-01-14 {time}" for time in times.split()))).table) == lengths


def test_each_home_has_its_own_step(read):
    rows = [("a", "00:00"), ("b", "00:00"), ("b", "00:15"), ("b", "00:30"), ("a", "01:00"), ("a", "02:00")]
    table = read(lines("start,home_id,load_kwh", (f"2024-01-14 {t},{home},1" for home, t in rows)), home=None).table
    assert minutes(table) == [60, 15, 15, 15, 60, 60]


def test_a_lone_row_takes_the_step_of_the_site_or_is_asked_about(write):
    path, options = write(meter("2024-01-14 10:00Z")), ReadOptions(home="h1")
    assert minutes(read_file(path, "meters", options, site_step_minutes=30).table) == [30]
    with pytest.raises(InputError, match="--step-minutes"):
        read_file(path, "meters", options)


def test_a_time_off_the_step_is_refused(read):
    with pytest.raises(InputError, match=r"line 3: .*7 minutes"):
        read(meter("2024-01-14 10:00", "2024-01-14 11:00", "2024-01-14 11:07", "2024-01-14 12:00"))


def test_an_end_before_its_start_is_refused(read):
    with pytest.raises(InputError, match="line 2: the end must be after the start"):
        read("start,end,load_kwh\n2024-01-14 10:00,2024-01-14 09:00,1")


def test_available_at_may_be_left_empty(read):
    table = read("start,load_kwh,available_at\n2024-01-14 10:00,1,2024-01-14 11:30Z\n2024-01-14 11:00,1,").table
    assert list(table.available_at) == [pd.Timestamp("2024-01-14 11:30Z"), pd.NaT]
