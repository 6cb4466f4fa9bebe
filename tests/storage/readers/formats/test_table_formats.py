"""Tables in text, workbooks, Parquet and archives, and the limits on their size."""

import gzip
import io
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from storage import limits
from storage.errors import InputError
from storage.readers.formats import delimited
from tests.storage.readers.builders import clocks, lines

HEAD = "start,home_id,load_kwh"
ROWS = ["2024-01-14 10:00,Hé,0.5", "2024-01-14 11:00,Hé,1234.5", "2024-01-14 12:00,Hé,2"]
CLEAN = lines(HEAD, ROWS)


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**pages):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(buffer)
    return buffer.getvalue()


def parquet(zone="UTC"):
    starts = pd.date_range("2024-01-14 10:00", periods=3, freq="h", tz="Europe/Berlin", name="start")
    index = starts.tz_convert(zone) if zone else starts.tz_localize(None)
    return pd.DataFrame({"home_id": "Hé", "load_kwh": [0.5, 1234.5, 2]}, index).to_parquet()


TYPED = [HEAD.split(","), *([datetime(2024, 1, 14, 10 + n), "Hé", value] for n, value in enumerate([0.5, 1234.5, 2]))]
SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "bars in a value": lines(f"{HEAD},tag", (f"{row},a|b;c" for row in ROWS)),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": CLEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "exponents": CLEAN.replace("0.5", "5E-1"),
    "a line for the separator": "sep=,\n" + CLEAN,
    "a preamble": "Readings\nMeter,123\nFrom,2024-01-14\n\n" + CLEAN,
    "a row of units": lines(f"{HEAD}\n,,kWh", ROWS),
    "a footer": CLEAN + ",,\nTotal,,1237\nMade on 2024-02-01 by the portal\n",
    "blank lines": lines(HEAD, [ROWS[0], "", "  ", *ROWS[1:]]),
    "a header repeated": lines(HEAD, [ROWS[0], HEAD, *ROWS[1:]]),
    "trailing separators": lines(HEAD, (f"{row}," for row in ROWS)),
    "an index column": lines(f",{HEAD}", (f"{n},{row}" for n, row in enumerate(ROWS))),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(readings=CLEAN),
    "xlsx": workbook(notes=[["See the next sheet"]], data=[[], *([None, *row] for row in TYPED)]),
    "parquet": parquet(),
    "parquet in a named zone": parquet("Asia/Tokyo"),
    "parquet in local time": parquet(None),
}


@pytest.fixture(params=["by line", "in bulk"])
def either_parser(request, monkeypatch):
    if request.param == "in bulk":
        monkeypatch.setattr(delimited, "LARGE_BYTES", 0)


@pytest.mark.parametrize("name", SAME)
def test_a_file_saved_another_way_gives_the_same_table(read, either_parser, name):
    table = read(SAME[name], home=None).table
    assert clocks(table.start) == ["09:00", "10:00", "11:00"]
    assert list(table.home_id) == ["Hé"] * 3
    assert list(table.load_kwh) == [0.5, 1234.5, 2]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-01-14 13:00,Hé,about 3", "is not a number"),
        ("2024-01-14 13:00,Hé,#DIV/0!", "is not a number"),
        ("2024-01-14 13:00,Hé,inf", "infinite|not a number"),
        ("2024-01-14 13:00,Hé,0,5", "more fields than the header"),
        ('2024-01-14 13:00,Hé,"0,5"', "decimal mark"),
        ("2024-01-14 13:00,Hé,500 Wh", "one unit"),
        ("2024-01-14 13:00,Hé", "ends before"),
        ("2024-01-14 13:00,,1", "is empty"),
        ('2024-01-14 13:00,"Hé,1', "never closed"),
        ("2024-01-1", "ends before"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(read, either_parser, row, cause):
    with pytest.raises(InputError, match=f"input.csv, line 8: .*({cause})"):
        read(lines(f"Title\n\n{HEAD}", [*ROWS, "", row]), home=None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEAD, "no rows"),
        ("start,home_id\n2024-01-14 10:00,a", "no column holds load_kwh"),
        (lines(f"{HEAD},load_kwh", (f"{row},9" for row in ROWS)), "two columns"),
        (CLEAN.replace("Hé", "Дом").encode("cp1251"), "--encoding"),
        ("<!DOCTYPE html><html>Sign in</html>", "web page"),
        ('<!DOCTYPE feed [<!ENTITY a "b">]><feed>&a;</feed>', "entities"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (parquet()[:-20], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "--sheet"),
        (workbook(january=TYPED, february=TYPED), "--sheet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_file_that_cannot_be_read_says_why(read, content, cause):
    with pytest.raises(InputError, match=f"input.csv.*{cause}"):
        read(content, home=None)


def test_options_choose_an_encoding_a_sheet_and_columns(read):
    assert read(CLEAN.replace("Hé", "Дом").encode("cp1251"), home=None, encoding="cp1251").table.home_id[0] == "Дом"
    assert len(read(workbook(a=TYPED, b=TYPED[:3]), home=None, sheet="B").table) == 2
    table = read("\n".join(ROWS), home=None, unit="Wh", label="start", columns={"home_id": "column 2"}).table
    assert (table.home_id[0], table.import_kwh[0]) == ("Hé", 0.0005)


def test_a_workbook_may_hold_dates_and_times_apart_and_numbers_as_text(read):
    rows = [[datetime(2024, 1, 14), time(0, 15), "0,25"], [datetime(2024, 1, 14), time(0, 30), 1.234]]
    table = read(workbook(data=[["Date", "Until", "kWh"], *rows]), timezone="UTC").table
    assert (clocks(table.start), list(table.import_kwh)) == (["00:00", "00:15"], [0.25, 1.234])


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("FILE_BYTES", 50, CLEAN),
        ("UNPACKED_BYTES", 50, SAME["gzip"]),
        ("UNPACKED_BYTES", 50, SAME["zip"]),
        ("DOCUMENT_BYTES", 9000, SAME["xlsx"]),
        ("WORKBOOK_CELLS", 10, SAME["xlsx"]),
        ("ROWS", 2, CLEAN),
        ("ROWS", 2, SAME["parquet"]),
        ("COLUMNS", 2, CLEAN),
        ("SPAN_YEARS", 30, CLEAN.replace("2024-01-14 10", "1991-01-14 10")),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isupper() else "",
)
def test_a_file_beyond_a_limit_is_refused(read, either_parser, monkeypatch, limit, value, content):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match="the limit of"):
        read(content, home=None)


def test_a_large_file_of_many_homes_comes_back_as_it_was_written(read):
    starts = pd.date_range("2024-10-26", "2024-10-29", freq="15min", tz="Europe/Berlin", inclusive="left", unit="us")
    rows = pd.MultiIndex.from_product([starts, [f"h{n}" for n in range(200)]], names=["start", "home_id"]).to_frame(
        False
    )
    rows["load_kwh"] = np.random.default_rng(1).random(len(rows))
    text = rows.assign(start=rows.start.dt.tz_localize(None)).to_csv(index=False, sep=";", decimal=",")
    assert len(text) > delimited.LARGE_BYTES
    table = read(text.encode(), home=None).table
    assert (table.start == rows.start).all()
    assert (table.load_kwh == rows.load_kwh).all()
    assert table.line.iloc[-1] == len(rows) + 1


@settings(max_examples=80, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text('09,;.:-/" \n\tZé\x00', max_size=4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, place, cut, added):
    try:
        table = read((CLEAN[:place] + added + CLEAN[place + cut :]).encode(), home=None).table
    except InputError as error:
        assert "input.csv" in str(error)
    else:
        assert (table.end > table.start).all()
