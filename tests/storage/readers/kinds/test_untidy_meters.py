"""Meter files with more than one plain table: every column and row is used, named, or asked about."""

import numpy as np
import pandas as pd
import pytest

from storage.errors import InputError
from tests.storage.readers.builders import assert_same, clocks, comma, lines, minutes, readings

BOTH = ("import_kwh", "export_kwh")

DAYS = readings("2024-10-26", days=2, minutes=60)

ROWS = list(DAYS.itertuples())


def start_text(row):
    return f"{row.start:%d.%m.%Y %H:%M}"


def hourly(headings, row):
    return lines(f"start;{headings}", (f"2024-01-14 0{hour}:00;{row}" for hour in (0, 1)))


def first_row(reading):
    return dict(reading.table.filter(like="_kwh").iloc[0])


def describes(reading, text):
    return any(text in line for line in reading.description)


@pytest.mark.parametrize(
    ("headings", "row", "expected"),
    [
        ("Electricity 1;Electricity 2;Electricity 1 Returned;Electricity 2 Returned;Gas", "1;2;3;4;5", (3, 7)),
        ("Energy Wh (A);Returned Wh (A);Energy Wh (B);Returned Wh (B)", "1;2;3;4", (4, 6)),
        ("Verbruik dag;Verbruik dal;Teruglevering dal", "1;2;4", (3, 4)),
        ("Power L1;Power L2;Power L3", "1;2;-5", (0, 2)),
        ("Verbrauch Einheitstarif;Verbrauch HT;Verbrauch NT;Einspeisung", "0;2;1;4", (3, 4)),
    ],
)
def test_every_tariff_and_phase_is_added(read, headings, row, expected):
    assert first_row(read(hourly(headings, row), unit="kWh")) == dict(zip(BOTH, expected, strict=True))


@pytest.mark.parametrize(
    ("headings", "question", "options", "expected"),
    [
        (
            "Usage kWh;Controlled load kWh",
            "Name all that is to be read",
            {"columns": {"import_kwh": ["#2", "#3"]}},
            3.5,
        ),
        ("Usage kWh;Garage kWh", '--ignore "Garage kWh"', {"ignore": "Garage kWh"}, 1),
        ("Verbrauch kWh;Netzbezug kWh", "whole flow", {"columns": {"import_kwh": "Verbrauch kWh"}}, 1),
        ("kWh;kWh", '--column import_kwh="#2"', {"columns": {"import_kwh": "#3"}}, 2.5),
    ],
)
def test_a_column_that_could_change_the_result_is_asked_about(read, headings, question, options, expected):
    with pytest.raises(InputError, match=question):
        read(hourly(headings, "1;2,5"))
    assert first_row(read(hourly(headings, "1;2,5"), **options)) == {"import_kwh": expected}


@pytest.mark.parametrize(
    ("headings", "usual", "odd", "expected"),
    [
        ("Import T1;Import T2", "1;0", ";0", np.nan),
        ("Import T1;Import T2", "1;0", ";2", 2),
        ("Import T1;Import T2", "1;", ";0", 0),
        ("Import L1;Import L2", "1;2", ";2", np.nan),
    ],
)
def test_an_empty_part_is_a_gap_unless_it_is_a_tariff_not_in_force(read, headings, usual, odd, expected):
    rows = (f"2024-01-14 0{hour}:00;{odd if hour == 4 else usual}" for hour in range(9))
    np.testing.assert_equal(read(lines(f"start;{headings}", rows), unit="kWh").table.import_kwh[4], expected)


@pytest.mark.parametrize("cells", [("1", "about 2", "3"), ("1 x", "2 x", "3 x")])
def test_a_faulty_register_is_refused_and_not_passed_over(read, cells):
    rows = (f"2024-01-14 0{hour}:00;{cell};1" for hour, cell in enumerate(cells))
    with pytest.raises(InputError, match="is not a number"):
        read(lines("start;Import T1 kWh;Import T2 kWh", rows))


def test_shares_within_a_community_give_way_to_what_was_metered(read):
    reading = read(hourly("Verbrauch (kWh);Eigendeckung (kWh);Restnetzbezug (kWh)", "4;1;3"))
    assert (first_row(reading), describes(reading, 'Left out: "Eigendeckung')) == ({"import_kwh": 4}, True)


def test_a_column_for_each_day_or_for_each_time_becomes_rows(read):
    days = read("kWh\nZeit;14.01.2024;15.01.2024\n" + "\n".join(f"{hour:02}:00;1;2" for hour in range(24))).table
    assert (clocks(days.start)[0], list(days.import_kwh)) == ("23:00", [1] * 24 + [2] * 24)
    rows = ["a,grid_consumption,kWh,1,2", "b,grid_return,kWh,3,4", "c,gas_consumption,m³,9,9"]
    table = read(lines("sensor,type,unit,2024-01-13T23:00:00Z,2024-01-14T00:00:00Z", rows), label="start").table
    assert (list(table.import_kwh), list(table.export_kwh)) == ([1, 2], [3, 4])


def test_consumption_beside_pv_and_export_is_not_taken_for_import(read):
    with pytest.raises(InputError, match=r'--column load_kwh="Used kWh" --column pv_kwh="Solar kWh"'):
        read(hourly("Used kWh;Solar kWh;Exported kWh", "1;3;2"))


def test_what_cannot_change_the_result_is_named(read):
    reading = read(hourly("Home (kWh);From Grid (kWh);To Grid (kWh);Voltage", "9;1;2;230"), columns={"imprt": "#2"})
    assert first_row(reading) == {"import_kwh": 1, "export_kwh": 2}
    assert all(describes(reading, text) for text in ('Left out: "Home (kWh)"', 'Not used: "Voltage"', "--column imprt"))


@pytest.mark.parametrize(("label", "shift"), [("end", -1), ("start", 0)])
def test_a_counter_beside_the_values_proves_which_end_a_time_is(read, label, shift):
    table = readings("2024-06-03", days=1, minutes=60)
    counter = 500 + table.import_kwh.cumsum() - table.import_kwh * (label == "start")
    rows = (
        f"{start_text(r)};{comma(count)};{comma(r.import_kwh)}"
        for r, count in zip(table.itertuples(), counter, strict=True)
    )
    reading = read(lines("Zeit;Zählerstand kWh;Verbrauch kWh", rows))
    assert reading.table.start[0] == table.start[0] + pd.Timedelta(hours=shift)
    assert describes(reading, f"labelled by the {label} (as the counter")


def test_times_a_second_short_of_the_hour_are_ends(read):
    assert clocks(read("Zeit;kWh\n14.01.2024 00:59:59;1\n14.01.2024 01:59:59;2").table.start) == ["23:00", "00:00"]


@pytest.mark.parametrize("days_first", [True, False])
def test_of_two_tables_side_by_side_the_finer_is_read_and_the_other_checks_it(read, days_first):
    fine = [f"{start_text(r)};{comma(r.import_kwh)}" for r in ROWS]
    sums = [
        f"{day:%d.%m.%Y} 00:00;{comma(kwh)}" for day, kwh in DAYS.groupby(DAYS.start.dt.date).import_kwh.sum().items()
    ]
    pairs = zip(sums + [";"] * 47, fine, strict=True)
    reading = read(lines("Von;kWh;Von;kWh", (";".join(pair if days_first else pair[::-1]) for pair in pairs)))
    assert_same(reading.table, DAYS)
    assert describes(reading, "Checked")


def test_two_tables_of_like_size_are_asked_about(read):
    text = lines("Von;kWh;Von;kWh", (f"14.01.2024 0{h}:00;1;15.01.2024 0{h}:00;2" for h in range(3)))
    with pytest.raises(InputError, match=r'side by side.*"#2" or .*"#4"'):
        read(text)
    table = read(text, columns={"export_kwh": "#4"}).table
    assert (table.start[0], table.export_kwh.sum()) == (pd.Timestamp("2024-01-14 23:00Z"), 6)


@pytest.mark.parametrize("label", ["Summe", "", "26.10.2024 00:00;28.10.2024 00:00"])
def test_a_total_is_no_reading_and_checks_the_others(read, label):
    def text(total):
        rows = (f"{start_text(r)};{r.end:%d.%m.%Y %H:%M};{comma(r.import_kwh)}" for r in ROWS)
        return lines("Von;Bis;Verbrauch kWh", rows, f"{label if ';' in label else label + ';'};{comma(total)}")

    right = read(text(DAYS.import_kwh.sum()))
    assert_same(right.table, DAYS)
    assert not any(notice.is_warning for notice in right.notices)
    if label:
        assert describes(read(text(99)), "is 99.000. Check that the file is complete")


@pytest.mark.parametrize(
    "head",
    ["Meter;OBIS\n4711;1-1:{code}.9.0\nVon;Wert (kWh)", "Von;{word} (kWh)", "{header}{word};"],
    ids=["preamble", "header", "title"],
)
def test_blocks_one_below_the_other_keep_their_directions(read, head):
    blocks = [
        lines(
            head.format(code=code, word=word, header=header),
            (f"{start_text(r)};{comma(getattr(r, name))}" for r in ROWS),
        )
        for code, word, name, header in [(1, "Bezug", "import_kwh", "Von;kWh\n"), (2, "Einspeisung", "export_kwh", "")]
    ]
    assert_same(read("".join(blocks)).table, DAYS, BOTH)


def test_titles_of_groups_name_the_metering_point_of_their_rows(read):
    rows = (
        row for n in (1, 2) for row in (f"Zählpunkt: 5000000000{n};", f"14.01.2024 00:00;{n}", f"14.01.2024 01:00;{n}")
    )
    table = read(lines("Von;kWh", rows), home=None).table
    assert table.groupby("metering_point").import_kwh.sum().to_dict() == {"50000000001": 2, "50000000002": 4}


def test_a_stock_phrase_is_a_gap_and_a_stray_word_is_refused(read):
    def text(*cells):
        return lines("start;kWh", (f"2024-01-14 0{hour}:00;{cell}" for hour, cell in enumerate(cells)))

    np.testing.assert_equal(list(read(text(1, "Keine Daten", 2)).table.import_kwh), [1, np.nan, 2])
    with pytest.raises(InputError, match=r'line 3: "five" .* not a number'):
        read(text(1, "five", 2))


def test_a_stray_row_is_refused_with_the_option_that_leaves_it_out(read):
    text = "start;kWh\n2024-01-14 00:00;1\n0000-00-00 00:0x;7\n2024-01-14 01:00;2"
    with pytest.raises(InputError, match='--ignore "line 3"'):
        read(text)
    assert list(read(text, ignore="line 3").table.import_kwh) == [1, 2]


def test_rows_of_gas_are_left_out_and_a_file_of_gas_alone_is_refused(read):
    rows = [f"2024-01-14 0{hour}:00;{value}" for hour in (0, 1) for value in ("1;Elektriciteit", "9;Gas")]
    assert list(read(lines("start;Verbruik;Type", rows), unit="kWh").table.import_kwh) == [1, 1]
    with pytest.raises(InputError, match="electricity"):
        read(lines("start;Verbruik;Type", rows[1::2]), unit="kWh")


@pytest.mark.parametrize("values", ["interval", "counter"])
def test_series_that_share_their_times_are_refused_with_the_column_that_tells_them_apart(read, values):
    text = lines("start;Kanal;kWh", (f"2024-01-14 0{h}:00;{n};{n * h},5" for h in range(3) for n in (1, 2)))
    with pytest.raises(InputError, match='--where "Kanal=1"'):
        read(text, values=values)
    expected = {"interval": 7.5, "counter": 4}[values]
    assert read(text, values=values, where={"Kanal": 2}).table.import_kwh.sum() == expected
    assert read(text, values=values, columns={"import_kwh": "1", "export_kwh": "2"}).table.export_kwh.sum() == expected


def test_a_direction_that_is_listed_only_while_it_flows_is_zero_in_between(read):
    rows = (f"2024-01-14 0{h}:00;{'Afname' if h % 2 else 'Injectie'};2" for h in range(6))
    table = read(lines("start;Register;kWh", rows), step_minutes=60).table
    assert (list(table.import_kwh), list(table.export_kwh)) == ([0, 2] * 3, [2, 0] * 3)


def test_a_row_a_day_is_a_day_long_whatever_its_hour(read):
    days = pd.date_range("2024-03-29 06:00", periods=4, freq="D", tz="Europe/Berlin")
    table = read(lines("time,Usage (kWh)", (f"{day.isoformat()},12.5" for day in days)), label="start").table
    assert minutes(table) == [1440, 1380, 1440, 1440]


def test_the_dutch_off_peak_counter_is_no_column_of_intervals(read):
    table = read("Datum;StandNormaal;StandDal\n2024-01-15;421;91\n2024-01-14;415;88", unit="kWh").table
    assert (list(table.import_kwh), minutes(table)) == ([9], [1440])
