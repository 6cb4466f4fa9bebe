"""The portfolio's tables, the settings' text, and the options for reading."""

from pathlib import Path

import pytest
from pydantic import ValidationError

from storage.errors import InputError
from storage.readers import ReadOptions, read_table, read_text
from storage.settings.files import FilesSettings


def test_a_portfolio_table_saved_by_a_german_spreadsheet_is_read(write):
    text = (
        "Unsere Häuser\n\nHome ID;Import limit (kW);Price EUR;charge_efficiency;PV curtailable;joins_on;\n"
        "007;17,5 kW;1.500;95 %;WAHR;15.01.2024;\n;;;;;;\nNA;11 kW;900;90 %;falsch;;\nSumme;28,5;2.400;;;;\n"
    )
    assert read_table(write(text.encode("cp1252"))).fillna("").to_dict("list") == {
        "home_id": ["007", "NA"],
        "import_limit_kw": [17.5, 11],
        "price_eur": [1500, 900],
        "charge_efficiency": [0.95, 0.9],
        "pv_curtailable": ["true", "false"],
        "joins_on": ["2024-01-15", ""],
        "line": [4, 6],
    }


@pytest.mark.parametrize("last", ["Max", "Main street 5", "#7"])
def test_the_last_home_is_not_taken_for_a_footer_because_of_its_name(write, last):
    assert list(read_table(write(f"home_id,import_limit_kw,pv_kwp\na,17,3\n{last},11,4\n")).home_id) == ["a", last]


def test_a_table_may_have_no_rows(write):
    assert list(read_table(write("device_id,capacity_kwh,joins_on\n"))) == [
        "device_id",
        "capacity_kwh",
        "joins_on",
        "line",
    ]


@pytest.mark.parametrize(("cell", "cause"), [("big", "line 2: .*is not a number"), ("5000 Wh", 'are in "Wh"')])
def test_a_measure_that_is_no_number_in_its_unit_is_refused(write, cell, cause):
    with pytest.raises(InputError, match=cause):
        read_table(write(f"device_id,capacity_kwh\nb,{cell}\n"))


def test_settings_are_read_in_any_encoding_and_as_pasted_from_a_page(write):
    assert read_text(write('```toml\r\nname\xa0= "é"\r\n```\r\n'.encode("utf-16"))) == '\nname = "é"\n\n'


def test_the_call_goes_before_later_rules_before_earlier_rules_before_the_site():
    files = FilesSettings(meters=[{"unit": "Wh", "label": "end"}, {"pattern": "north/ENE*", "unit": "W", "home": "a"}])
    options = files.options_for("meters", Path("inbox/north/enedis.csv"), ReadOptions(home="b"), timezone="UTC")
    assert options == ReadOptions(home="b", unit="W", label="end", timezone="UTC")
    assert files.options_for("meters", Path("south/enedis.csv"), timezone="UTC").unit == "Wh"
    assert files.options_for("prices", Path("north/enedis.csv"), timezone="UTC").unit is None


@pytest.mark.parametrize("option", [{"timezone": "Mars/Olympus"}, {"timezone": "../x"}, {"encoding": "zip"}])
def test_an_option_that_names_nothing_is_refused(option):
    with pytest.raises(ValidationError, match="is not a"):
        ReadOptions(**option)
