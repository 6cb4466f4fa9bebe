"""Meter files: their registers, units and counters."""

import numpy as np
import pytest

from storage.errors import InputError
from tests.storage.readers.builders import clocks, lines


def hourly(headings, *rows, time="start"):
    return lines(f"{time};{headings}", (f"2024-01-{14 + n // 24} {n % 24:02}:00;{row}" for n, row in enumerate(rows)))


def energy(reading):
    return {name: list(column) for name, column in reading.table.filter(like="_kwh").items()}


@pytest.mark.parametrize(
    ("headings", "row", "expected"),
    [
        ("Load (kW);PV (W)", "2;500", {"load_kwh": 2, "pv_kwh": 0.5}),
        ("LOAD KWH;pv_wh;notes", "2;500;7", {"load_kwh": 2, "pv_kwh": 0.5}),
        ("Consumption kWh;Solar kWh", "2;1", {"load_kwh": 2, "pv_kwh": 1}),
        ("Consommation (kWh);Production (kWh)", "2;1", {"import_kwh": 2, "export_kwh": 1}),
        ("A+ [kWh];A- [kWh];R+ [kvarh]", "2;1;9", {"import_kwh": 2, "export_kwh": 1}),
        ("Levering (kWh);Teruglevering (kWh)", "2;-1", {"import_kwh": 2, "export_kwh": 1}),
        ("Bezug HT kWh;Bezug NT kWh", "2;1", {"import_kwh": 3}),
        ("Bezug HT kWh;Bezug NT kWh;Bezug gesamt kWh", "2;1;3", {"import_kwh": 3}),
        ("Usage kWh;Demand kW;Cost", "2;5;9", {"import_kwh": 2}),
        ("Net (kWh)", "-2", {"import_kwh": 0, "export_kwh": 2}),
        ("Usage (kWh)", "-2", {"import_kwh": 0, "export_kwh": 2}),
        ("Verbrauch [K Wh]", "2", {"import_kwh": 2}),
        ("importkWh", "2", {"import_kwh": 2}),
        ("Day rate (kWh/60 min);Night rate (kWh/60 min)", "2;1", {"import_kwh": 3}),
        ("Verbrauch", "500 Wh", {"import_kwh": 0.5}),
        ("Verbrauch (kWh);Ersatzwert", ";0,5", {"import_kwh": 0.5}),
        ("Volume;Eenheid;Register;Status", ";kWh;Afname;Geen verbruik", {"import_kwh": 0}),
        ("Volume;Eenheid;Register", "2;kWh;Injectie", {"export_kwh": 2}),
    ],
)
def test_headings_tell_what_a_column_measures_and_in_which_unit(read, headings, row, expected):
    assert energy(read(hourly(headings, row, row))) == {name: [value, value] for name, value in expected.items()}


def test_a_preamble_that_speaks_of_production_makes_a_bare_value_export(read):
    assert energy(read("Type;Unite\nProduction;Wh\n" + hourly("Valeur", 500, 250))) == {"export_kwh": [0.5, 0.25]}


@pytest.mark.parametrize(
    "title", ["Data export", "Export", "Exported by;portal", "Export date;2024-02-01", "CSV Export 2024"]
)
def test_a_title_that_speaks_of_exporting_the_file_does_not(read, title):
    assert list(energy(read(f"{title}\n" + hourly("kWh", 1, 2)))) == ["import_kwh"]


@pytest.mark.parametrize(
    ("headings", "row", "question", "answer"),
    [
        ("Value", "2", "--unit", {"unit": "kWh"}),
        ("Meter A kWh;Meter B kWh", "2;1", "--column import_kwh=", {"columns": {"import_kwh": "meter a kwh"}}),
        ("Bezug kWh;Lieferung kWh", "2;1", "--column export_kwh=", {"columns": {"import_kwh": "Bezug kWh"}}),
        ("Usage kWh", "2,000", "--decimal", {"decimal": "comma"}),
        ("Usage Wh", "2,000", "--decimal", {"decimal": "point"}),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, headings, row, question, answer):
    with pytest.raises(InputError, match=question):
        read(hourly(headings, row, row))
    assert energy(read(hourly(headings, row, row), **answer)) == {"import_kwh": [2, 2]}


def test_registers_with_unknown_names_are_asked_about(read):
    text = lines("start;channel;kWh", (f"2024-01-14 0{h}:00;{c}" for h in (0, 1) for c in ("Import;2", "X7;1")))
    with pytest.raises(InputError, match='line 3: the register "X7" is not known'):
        read(text)
    assert energy(read(text, columns={"export_kwh": "X7"})) == {"export_kwh": [1, 1], "import_kwh": [2, 2]}


def test_a_file_with_no_home_needs_one_and_a_file_of_another_home_is_refused(read):
    with pytest.raises(InputError, match="--home ID"):
        read(hourly("load_kwh", 1, 1), home=None)
    with pytest.raises(InputError, match='is "h2", not "h1"'):
        read(hourly("home_id;load_kwh", "h2;1", "h2;1"))


def test_ids_stay_text(read):
    table = read(hourly("home_id;load_kwh", "007;1", "NA;1", "1.0;1"), home=None, step_minutes=60).table
    assert list(table.home_id) == ["007", "NA", "1.0"]


def test_a_missing_reading_is_not_zero(read):
    np.testing.assert_equal(energy(read(hourly("load_kwh", 1, "", "n/a", 1))), {"load_kwh": [1, np.nan, np.nan, 1]})


def test_a_counter_that_falls_was_reset(read):
    reading = read(hourly("Meter reading kWh", "10.0", "10.5", "0.2", "0.5", time="time"))
    np.testing.assert_equal(energy(reading), {"import_kwh": [0.5, np.nan, 0.3]})
    assert clocks(reading.table.start) == ["23:00", "00:00", "01:00"]
    assert any(notice.is_warning and "line 4" in notice.text for notice in reading.notices)


def test_a_counter_that_drops_out_does_not_count_its_whole_reading_again(read):
    reading = read(hourly("Zählerstand kWh", 900, 901, 0, 903, 905, time="Zeit"))
    np.testing.assert_equal(energy(reading), {"import_kwh": [1, np.nan, np.nan, 2]})


def test_energy_between_distant_counter_readings_is_left_as_a_gap(read):
    text = lines("time,kWh", (f"2024-01-14 {hour:02}:00Z,{5000 + hour}" for hour in (0, 1, 2, 9, 10)))
    assert clocks(read(text).table.start) == ["00:00", "01:00", "09:00"]


def test_readings_that_happen_to_rise_are_no_counter(read):
    assert energy(read(hourly("Usage kWh", *range(1, 9)))) == {"import_kwh": list(range(1, 9))}


def test_a_counter_that_starts_again_each_day_is_asked_about(read):
    text = hourly("Yield kWh", *(2 * (hour % 24) for hour in range(72)), time="time")
    with pytest.raises(InputError, match="--values counter or --values interval"):
        read(text)
    assert read(text, values="counter").table.pv_kwh.sum() == 3 * 46


def test_a_counter_that_is_still_low_is_asked_about(read):
    with pytest.raises(InputError, match="--values counter or --values interval"):
        read(hourly("Import kWh", *(hour / 4 for hour in range(24))))


def test_a_reset_is_seen_with_no_word_for_a_counter(read):
    text = "time,Import T1 kWh\n2024-01-14 00:00,10.0\n2024-01-14 00:15,10.5\n2024-01-14 00:30,0.2"
    np.testing.assert_equal(energy(read(text)), {"import_kwh": [0.5, np.nan]})


def test_production_alone_may_be_pv_or_export(read):
    with pytest.raises(InputError, match="--column pv_kwh=HEADING or --column export_kwh=HEADING"):
        read(hourly("Energy Produced (Wh)", 500, 400))


def test_names_above_a_row_of_units_say_what_is_measured(read):
    text = ";Gesamtertrag\n;Counter\n" + hourly("kWh", 5, 7, time="dd.MM.yyyy HH:mm")
    assert energy(read(text)) == {"pv_kwh": [2]}


def test_the_description_tells_columns_unit_labelling_range_and_totals(read):
    assert read(hourly("Bezug (W)", 500, 1500, time="bis")).description == [
        "Format: text in utf-8, separated by semicolons",
        'Times: "bis", in Europe/Berlin, labelled by the end',
        'import_kwh: "Bezug (W)", in W, mean power',
        "Range: 2 steps of 60 minutes, from 2024-01-13 23:00 to 2024-01-14 01:00 Europe/Berlin",
        "Totals: import_kwh 2.000",
    ]


def test_green_button_readings_follow_their_own_reading_type(read):
    def meter(number, direction, power, value):
        return f"""
        <entry><link rel="self" href="T/{number}"/><content><ReadingType xmlns="http://naesb.org/espi">
          <flowDirection>{direction}</flowDirection><powerOfTenMultiplier>{power}</powerOfTenMultiplier><uom>72</uom>
        </ReadingType></content></entry>
        <entry><link rel="self" href="M/{number}"/><link rel="related" href="T/{number}"/>
          <content><MeterReading/></content></entry>
        <entry><link rel="self" href="M/{number}/IntervalBlock/1"/><content><IntervalBlock><IntervalReading>
          <timePeriod><duration>900</duration><start>1705226400</start></timePeriod><value>{value}</value>
        </IntervalReading></IntervalBlock></content></entry>"""

    reading = read(f'<feed xmlns="http://www.w3.org/2005/Atom">{meter(1, 1, 0, 250)}{meter(2, 19, -3, 500000)}</feed>')
    assert energy(reading) == {"import_kwh": [0.25], "export_kwh": [0.5]}
    assert clocks(reading.table.start) + clocks(reading.table.end) == ["10:00", "10:15"]
