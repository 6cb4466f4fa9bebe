"""The formats of grid operators and exchanges, on synthetic files."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xlwt

from storage import limits
from storage.errors import InputError
from storage.readers.formats import mscons as mscons_reader
from tests.storage.readers.builders import assert_same, clocks, comma, eda_rows, lines, mscons, nem12, profile, readings

BOTH = ("import_kwh", "export_kwh")
AUTUMN = readings("2024-10-27", days=1)
HOUSE, ROOF = "50000000013", "50000000021"
TWO_WAY = mscons((HOUSE, "1-1:1.29.0", profile(AUTUMN)), (HOUSE, "1-1:2.29.0", profile(AUTUMN, "export_kwh")))
SHORT = mscons((HOUSE, "1-1:1.29.0", profile(AUTUMN[:2])))
CUPS = "ES0031000000000001AA0F"


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("style", [{}, {"line_end": "\r\n"}, {"marks": ":+,? '"}, {"marks": "|*.\\ ~"}])
@pytest.mark.parametrize("block_bytes", [1 << 20, 1001])
def test_mscons_gives_both_directions_of_the_day_with_25_hours(read, monkeypatch, style, block_bytes):
    monkeypatch.setattr(mscons_reader, "_BLOCK_BYTES", block_bytes)
    codes = {"1-1:1.29.0": "import_kwh", "1-65:2.29.0": "export_kwh", "1-1:3.29.0": "import_kwh"}
    table = read(
        mscons(*((HOUSE, code, profile(AUTUMN, name)) for code, name in codes.items()), **style), home=None
    ).table
    assert_same(table, AUTUMN, BOTH)
    assert (len(table), set(table.metering_point), table.estimated.sum()) == (100, {HOUSE}, 0)


def test_in_mscons_a_substitute_keeps_its_flag_and_an_unusable_value_is_a_gap(read):
    table = read(SHORT.replace("QTY+220", "QTY+67", 1).replace("QTY+220", "QTY+20")).table
    np.testing.assert_equal([*table.import_kwh, *table.estimated], [AUTUMN.import_kwh[0], np.nan, 1, 0])


def test_an_older_mscons_counts_steps_of_mean_power_from_the_start_of_its_point(read):
    table = read(
        "UNB+UNOC:3+A+B+130324:0600+1'UNH+1+MSCONS:D:04B:UN:2.1'LOC+172+DE0001::89'DTM+163:201303240000?+01:303'"
        "DTM+672:15:806'LIN+1'PIA+5+1-1?:1.5.0:SRW'QTY+46:2'QTY+46:4'UNT+9+1'UNZ+1+1'"
    ).table
    assert (clocks(table.start), clocks(table.end)) == (["23:00", "23:15"], ["23:15", "23:30"])
    assert list(table.import_kwh) == [0.5, 1]


def test_one_point_may_have_tariff_registers_and_another_a_single_one(read):
    rows = profile(AUTUMN[:1].assign(import_kwh=1))
    table = read(mscons((HOUSE, "1-1:1.29.1", rows), (HOUSE, "1-1:1.29.2", rows), (ROOF, "1-1:1.29.0", rows))).table
    assert dict(zip(table.metering_point, table.import_kwh, strict=True)) == {HOUSE: 2, ROOF: 1}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SHORT[:-30], "breaks off"),
        (SHORT.replace("MSCONS", "UTILMD"), '"UTILMD" message'),
        (SHORT.replace("D+9", "D+1"), "cancels"),
        (SHORT.replace("QTY+220:0.", "QTY+220:x", 1), "segment 7: .* cannot be read"),
        (SHORT.replace("DTM+164", "DTM+7", 1), "segment 7: .*one end"),
        (SHORT.replace("DTM+164", "DTM+7").replace("DTM+163", "DTM+9"), "no load profile"),
        (SHORT.replace("1-1?:1.29", "7-20?:99.33"), "none of .*gas"),
    ],
    ids=lambda value: value[:20],
)
def test_an_mscons_file_that_cannot_be_trusted_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_nem12_adds_its_channels_on_a_clock_ten_hours_ahead_and_keeps_the_qualities(read):
    streams = [("NAAA000001", suffix, [("20240114", [wh] * 48)]) for suffix, wh in [("E2", 50), ("B1", 70), ("Q1", 9)]]
    text = nem12(("NAAA000001", "E1", [("20240114", [200] * 48)]), *streams, unit="Wh")
    reading = read(text.replace(",A,,,20240101050000,", ",V,,,20240101050000,\n400,1,2,S14,,\n400,3,48,A,,", 1))
    table = reading.table
    assert (table.start[0], len(table)) == (pd.Timestamp("2024-01-13 14:00Z"), 48)
    assert (set(table.import_kwh), set(table.export_kwh)) == ({0.25}, {0.07})
    assert list(table.estimated[:3]) == [1, 1, 0]
    assert 'Left out: "reactive Q1"' in reading.description


@pytest.mark.parametrize("count", [47, 49])
def test_a_nem12_day_with_another_number_of_values_is_refused(read, count):
    with pytest.raises(InputError, match="line 3: the NEM12 record is damaged"):
        read(nem12(("NAAA000001", "E1", [("20240114", [1] * count)])))


def test_an_eda_report_gives_what_each_point_metered_and_not_its_shares(read):
    rows = eda_rows(AUTUMN, ("AT001", "CONSUMPTION", "import_kwh"), ("AT002", "GENERATION", "export_kwh"))
    rows[5][2] = "L2"
    reading = read(lines("", map(";".join, rows)), home=None)
    for point, name in (("AT001", "import_kwh"), ("AT002", "export_kwh")):
        assert_same(reading.table[reading.table.metering_point == point].dropna(axis=1), AUTUMN, [name])
    assert reading.table.estimated.sum() == 1
    assert any(line.startswith("Checked") for line in reading.description)
    assert any(line.startswith("Left out, as shares") for line in reading.description)


@pytest.mark.parametrize(
    "layout",
    [
        "{cups};{end};{summer};{taken:.0f};{given:.0f};",
        "{cups};{end};{summer};{taken:.0f};{given:.0f};;;;;1;1;INVOICE/1;",
        "{cups};11;{end}:00;{summer};{r.import_kwh};{r.export_kwh};7;0;0;0;0;0;1;1;",
        "{cups};11;{end}:00;{summer};{r.import_kwh};0;{r.export_kwh};0;7;0;0;0;0;0;0;0;0;128;0;128;1;1",
    ],
    ids=["P5D", "F5D", "F1", "P1D"],
)
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_a_spanish_curve_is_labelled_by_the_end_and_has_a_flag_for_summer_time(read, layout, day):
    expected = readings(day, days=1, minutes=60, zone="Europe/Madrid")
    rows = [
        layout.format(
            cups=CUPS,
            end=f"{r.end:%Y/%m/%d %H:%M}",
            summer=int(bool(r.end.dst())),
            r=r,
            taken=1000 * r.import_kwh,
            given=1000 * r.export_kwh,
        )
        for r in expected.itertuples()
    ]
    assert_same(read("\n".join(rows), timezone="UTC").table, expected, BOTH)


def test_a_spanish_curve_of_generation_is_not_taken_for_the_grid_meters(read):
    text = "\n".join(f"{CUPS};2024/01/14 0{hour}:00;0;0;500;;;;;;;INVOICE;" for hour in (1, 2))
    with pytest.raises(InputError, match='--column pv_kwh="#5"'):
        read(text)
    assert list(read(text, columns={"pv_kwh": "#5"}).table.pv_kwh) == [0.5, 0.5]


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a.gz": gzip.compress(data)})],
    ids=["gzip", "bzip2", "xz", "gzip in zip"],
)
def test_a_packed_file_is_read_up_to_the_limit_on_its_unpacked_size(read, monkeypatch, pack):
    assert_same(read(pack(TWO_WAY.encode())).table, AUTUMN, BOTH)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", len(TWO_WAY) - 1)
    with pytest.raises(InputError, match="unpacked size is above the limit"):
        read(pack(TWO_WAY.encode()))


def test_the_files_of_an_archive_are_read_together_if_they_name_their_points_or_a_pattern_names_them(read):
    assert len(read(zipped({"a": SHORT, "b": SHORT.replace(HOUSE, ROOF)})).table) == 4
    days = {f"{day}.csv": lines("start,kWh", (f"2024-01-{day} 0{h}:00,1" for h in (0, 1))) for day in (14, 15)}
    with pytest.raises(InputError, match=r'--sheet "\*.csv"'):
        read(zipped(days | {"readme": "Readings"}))
    assert len(read(zipped(days | {"readme": "Readings"}), sheet="*.csv").table) == 4


def old_workbook():
    book, buffer = xlwt.Workbook(), io.BytesIO()
    page, dated = book.add_sheet("data"), xlwt.easyxf(num_format_str="DD.MM.YYYY hh:mm")
    for column, heading in enumerate(["Von", "Verbrauch (kWh)"]):
        page.write(0, column, heading)
    for row, kwh in enumerate([0.25, 1.234], start=1):
        page.write(row, 0, datetime(2024, 1, 14, row), dated)
        page.write(row, 1, kwh)
    book.save(buffer)
    return buffer.getvalue()


CELLS = [["Von", "Verbrauch (kWh)"], ["14.01.2024 01:00", "0,25"], ["14.01.2024 02:00", "1,234"]]
XLS = {
    "binary": old_workbook(),
    "in a zip": zipped({"a.xls": old_workbook()}),
    "html": "<html><table>" + "".join("<tr><td>{}</td><td>&nbsp;{}</td></tr>".format(*row) for row in CELLS),
    "xml": '<?xml version="1.0"?><Workbook><Table>'
    + "".join("<Row><Cell><Data>{}</Data></Cell><Cell><Data>{}</Data></Cell></Row>".format(*row) for row in CELLS),
}


@pytest.mark.parametrize("name", XLS)
def test_whatever_portals_call_xls_is_read(read, name):
    table = read(XLS[name]).table
    assert (clocks(table.start), list(table.import_kwh)) == (["00:00", "01:00"], [0.25, 1.234])


def omie(day, issued, headings):
    series = {"español (EUR/MWh)": 1, "portugués (EUR/MWh)": 2}
    title = f"OMIE - Mercado de electricidad;Fecha Emisión :{issued} - 13:20;;{day};Precio del mercado diario;;\n"
    rows = [
        f"Precio marginal en el sistema {name};" + "".join(f" {n * k},50;" for n in range(len(headings)))
        for name, k in series.items()
    ]
    return lines(
        f"{title}\n;{';'.join(headings)};", [*rows, "Energía total (MWh);" + "16796,4;" * len(headings)]
    ).encode("cp1252")


@pytest.mark.parametrize(
    ("day", "issued", "headings", "first", "minutes"),
    [
        ("10/06/2025", "09/06/2025", [str(n) for n in range(1, 25)], "2025-06-09 22:00Z", 60),
        ("30/03/2025", "29/03/2025", [str(n) for n in range(1, 24)], "2025-03-29 23:00Z", 60),
        ("26/10/2025", "25/10/2025", [f"H{h}Q{q}" for h in range(1, 26) for q in range(1, 5)], "2025-10-25 22:00Z", 15),
    ],
)
def test_omies_day_has_hours_across_and_zones_down_on_spains_clock(read, day, issued, headings, first, minutes):
    table = read(omie(day, issued, headings), "prices", zone="PT", timezone="Europe/Lisbon").table
    assert list(table.start) == list(pd.date_range(first, periods=len(headings), freq=f"{minutes}min"))
    assert list(table.price_eur_per_mwh[:3]) == [0.5, 2.5, 4.5]


def test_omies_marginal_prices_have_portugal_before_spain(read):
    text = lines("MARGINALPDBC;", (f"2025;06;10;{hour};11.5;22.5;" for hour in range(1, 25)), "*")
    table = read(text, "prices", zone="ES").table
    assert (clocks(table.start)[0], set(table.price_eur_per_mwh)) == ("22:00", {22.5})


def elspot(currency):
    rows = (f"13-06-2025;{hour:02}\xa0-\xa0{hour + 1:02};1,00;{comma(40.5 + hour)[:-1]};3,00" for hour in range(3))
    return lines(f"Elspot Prices in {currency}/MWh;;;;\n;Hours;SYS;Tromsø;DK1", rows).encode("mac_roman")


def nord_pool_reply(currency):
    entries = [
        {
            "deliveryStart": f"2025-06-12T2{h}:00:00Z",
            "deliveryEnd": f"2025-06-12T2{h + 1}:00:00Z",
            "entryPerArea": {"NO4": price, "DK1": 3},
        }
        for h, price in ((2, 40.5), (3, 41.5))
    ]
    return json.dumps({"deliveryDateCET": "2025-06-13", "multiAreaEntries": entries, "currency": currency})


def awattar(currency):
    data = [
        {
            "start_timestamp": ms,
            "end_timestamp": ms + 3_600_000,
            "marketprice": price,
            "unit": f"{currency.title()}/MWh",
        }
        for ms, price in ((1749765600000, 40.5), (1749769200000, 41.5))
    ]
    return json.dumps({"object": "list", "data": data, "url": "/de/v1/marketdata"})


@pytest.mark.parametrize("source", [elspot, nord_pool_reply, awattar])
def test_prices_are_taken_in_euros_and_no_option_stores_kroner(read, source):
    table = read(source("EUR"), "prices", zone="NO4", timezone="Europe/Helsinki").table
    assert (clocks(table.start)[:2], list(table.price_eur_per_mwh[:2])) == (["22:00", "23:00"], [40.5, 41.5])
    for options in ({}, {"unit": "EUR/MWh"}):
        with pytest.raises(InputError, match="not in euros"):
            read(source("NOK"), "prices", zone="NO4", **options)
