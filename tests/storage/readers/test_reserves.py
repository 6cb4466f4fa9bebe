import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from storage.errors import InputError
from storage.export import export_input
from storage.ingest import ingest, ingest_inbox
from storage.readers.formats import parts
from tests.storage.builders import lake_bytes, make_workspace, utc

FCR_PRICE = "GERMANY_SETTLEMENTCAPACITY_PRICE_[EUR/MW]"


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path / "site")


def stored(workspace, kind, content, name="file.csv", **options):
    """Ingest a text or a table as a file. Return the stored rows, and the report's text."""
    path = workspace.root.parent / name
    if isinstance(content, str):
        path.write_text(content)
    elif name.endswith(".xlsx"):
        content.to_excel(path, index=False, sheet_name="001")
    else:
        content.to_parquet(path)
    report = ingest(workspace, kind, path, **options)
    return export_input(workspace, kind), str(report)


def fcr_results(day):
    """Invented results in the layout of regelleistung.net, with a second tender."""
    return pd.DataFrame(
        {
            "DATE_FROM": day,
            "DATE_TO": day,
            "PRODUCT_TYPE": "FCR",
            "TENDER_NUMBER": [1, 1, 1, 2],
            "PRODUCTNAME": ["NEGPOS_00_04", "NEGPOS_04_08", "NEGPOS_20_24", "NEGPOS_00_04"],
            "CROSSBORDER_SETTLEMENTCAPACITY_PRICE_[EUR/MW]": 1.0,
            "GERMANY_DEMAND_[MW]": 500,
            FCR_PRICE: [60.0, 40.0, "-", 999.0],
            "NETHERLANDS_SETTLEMENTCAPACITY_PRICE_[EUR/MW]": [120.0, 80.0, 8.0, "-"],
        }
    )


def afrr_results(unit="(EUR/MW)/h", reserve="aFRR"):
    return pd.DataFrame(
        {
            "DATE_FROM": datetime(2025, 6, 1),
            "DATE_TO": datetime(2025, 6, 1),
            "TYPE_OF_RESERVES": reserve,
            "PRODUCT": ["NEG_04_08", "POS_04_08"],
            f"TOTAL_MARGINAL_CAPACITY_PRICE_[{unit}]": 77.0,
            f"GERMANY_MIN_CAPACITY_PRICE_[{unit}]": 1.0,
            f"GERMANY_AVERAGE_CAPACITY_PRICE_[{unit}]": [8.0, 12.0],
            f"GERMANY_MARGINAL_CAPACITY_PRICE_[{unit}]": [16.0, 20.0],
        }
    )


@pytest.mark.parametrize(
    ("day", "first_start", "first_price"),
    [
        ("2025-03-30", "2025-03-29 23:00", 20),
        ("2025-06-01", "2025-05-31 22:00", 15),
        ("2025-10-26", "2025-10-25 22:00", 12),
    ],
)
def test_an_fcr_price_is_divided_by_the_true_hours_of_its_block(workspace, day, first_start, first_price):
    results = fcr_results(datetime.fromisoformat(day))
    rows, _ = stored(workspace, "reserve_prices", results, "fcr.xlsx", zone="DE-LU", timezone="UTC")
    assert rows.price_eur_per_mw_h.tolist() == [first_price, 10]
    assert (rows.start[0], set(rows["product"])) == (utc(first_start), {"fcr"})


def test_the_zone_picks_the_countrys_column(workspace):
    results = fcr_results(datetime(2025, 6, 1))
    rows, _ = stored(workspace, "reserve_prices", results, "fcr.xlsx", zone="NL")
    assert rows.price_eur_per_mw_h.tolist() == [30, 20, 2]
    with pytest.raises(InputError, match="and none of PL"):
        stored(workspace, "reserve_prices", results, "other.xlsx", zone="PL")


@pytest.mark.parametrize(("unit", "hours"), [("(EUR/MW)/h", 1), ("EUR/MW", 4)])
def test_an_afrr_price_is_for_the_time_that_its_heading_says(workspace, unit, hours):
    rows, _ = stored(workspace, "reserve_prices", afrr_results(unit), "afrr.xlsx", zone="DE-LU")
    assert rows["product"].tolist() == ["afrr_down", "afrr_up"]
    assert (hours * rows[["price_eur_per_mw_h", "mean_price_eur_per_mw_h"]]).to_numpy().tolist() == [[16, 8], [20, 12]]


def test_mfrr_is_not_taken_for_afrr(workspace):
    with pytest.raises(InputError, match="only FCR and aFRR"):
        stored(workspace, "reserve_prices", afrr_results(reserve="mFRR"), "mfrr.xlsx", zone="DE-LU")


BLOCK = "2025-06-01T00:00+02:00,2025-06-01T04:00+02:00,fcr"


@pytest.mark.parametrize(
    ("heading", "options", "price"),
    [("price_eur_per_mw_h", {}, 40), ("Preis EUR/MW", {}, 10), ("Preis", {"unit": "EUR/MW"}, 10)],
)
def test_a_column_that_the_user_names_keeps_its_own_unit(workspace, heading, options, price):
    text = f"start,end,product,{heading}\n{BLOCK},40\n"
    rows, _ = stored(workspace, "reserve_prices", text, columns={"price_eur_per_mw_h": heading}, **options)
    assert rows.price_eur_per_mw_h.tolist() == [price]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (f"start,end,product,p\n{BLOCK},40\n", {"columns": {"price_eur_per_mw_h": "p"}}, "for an hour or for a whole"),
        (f"start,end,product,price_eur_per_mw\n{BLOCK},40\n", {"unit": "EUR/MW/h"}, "both for an hour and for a block"),
        ("start,product,price_eur_per_mw_h\n2025-06-01T00:00Z,fcr,40\n", {}, "no column holds end"),
    ],
)
def test_a_price_whose_duration_is_in_doubt_is_refused(workspace, text, options, cause):
    with pytest.raises(InputError, match=cause):
        stored(workspace, "reserve_prices", text, **options)


def test_awards_may_come_in_megawatts_with_a_price_per_block(workspace):
    text = f"start,end,product,volume_mw,price_eur_per_mw\n{BLOCK},0.05,40\n{BLOCK},0.01,44\n"
    rows, _ = stored(workspace, "reserve_awards", text)
    assert rows[["volume_kw", "price_eur_per_mw_h"]].to_numpy().tolist() == [[10, 11], [50, 10]]


@pytest.mark.parametrize(
    ("heading", "cells", "options"),
    [
        ("FREQUENCY_[HZ]", ["50,012", "49,950", "50,000"], {}),
        ("Wert", ["50,012", "49,950", "50,000"], {}),
        ("Frequenz (mHz)", ["50012", "49950", "50000"], {}),
        ("deviation_mhz", ["12", "-50", "0"], {}),
        ("Frequenzabweichung [Hz]", ["0,012", "-0,05", "0"], {}),
        ("f", ["12", "-50", "0"], {"unit": "mHz"}),
    ],
)
def test_the_frequency_is_read_in_either_unit_and_as_a_deviation(workspace, heading, cells, options):
    lines = [f"01.06.2025;12:00:0{second};{cell}" for second, cell in enumerate(cells)]
    rows, _ = stored(workspace, "frequency", "\n".join([f"DATE;TIME;{heading}", *lines]), timezone="CET", **options)
    assert rows.frequency_hz.tolist() == [50.012, 49.95, 50.0]
    assert rows.start.tolist() == [utc(f"2025-06-01 10:00:0{second}") for second in range(3)]


@pytest.mark.parametrize(("heading", "cause"), [("f", "pass --unit mHz"), ("frequency_hz", "outside 47 to 53")])
def test_a_deviation_that_is_not_called_one_is_refused(workspace, heading, cause):
    with pytest.raises(InputError, match=cause):
        stored(workspace, "frequency", f"start,{heading}\n2025-06-01T12:00:00Z,12\n2025-06-01T12:00:01Z,50\n")


def test_failed_and_missing_readings_are_reported_as_a_gap(workspace):
    starts = pd.date_range(utc("2025-06-01"), periods=60, freq="10s")
    readings = pd.DataFrame({"start": starts, "frequency_hz": [50.0] * 10 + [0.0] * 17 + [50.0] * 33})
    rows, report = stored(workspace, "frequency", readings, "frequency.parquet", timezone="UTC")
    assert len(rows) == 43
    assert "1 gap of more than 60 s, 3 minutes in all. The longest lasts 3 minutes from 2025-06-01 00:01:30" in report


@pytest.fixture
def autumn_night(monkeypatch):
    """Readings on the local clock through the repeated hour, in a file that is read in many parts."""
    monkeypatch.setattr(parts, "PART_BYTES", 9000)
    monkeypatch.setattr(parts, "PART_ROWS", 1000)
    starts = pd.date_range(utc("2025-10-25 14:00"), utc("2025-10-26 12:00"), freq="40s", unit="us")
    clock = starts.tz_convert("Europe/Berlin").tz_localize(None)
    return starts, pd.DataFrame({"start": clock, "frequency_hz": 50 + np.arange(len(starts)) % 97 / 1000})


@pytest.mark.parametrize("name", ["long.csv", "long.parquet"])
def test_a_long_file_read_in_parts_keeps_both_passes_of_the_repeated_hour(workspace, autumn_night, name):
    starts, readings = autumn_night
    content = readings.to_csv(index=False) if name.endswith("csv") else readings
    rows, report = stored(workspace, "frequency", content, name, timezone="Europe/Berlin")
    assert rows.start.tolist() == starts.tolist()
    assert rows.frequency_hz.tolist() == pytest.approx(readings.frequency_hz.tolist())
    assert "gap" not in report


def test_a_fault_in_a_late_part_names_its_line_and_stores_nothing(workspace, autumn_night):
    _, readings = autumn_night
    readings.loc[1900, "frequency_hz"] = 60
    (workspace.root / "inbox/frequency").mkdir(parents=True)
    readings.to_csv(workspace.root / "inbox/frequency/long.csv", index=False)
    (refusal,) = ingest_inbox(workspace, set_aside=True).set_aside
    assert "line 1902: frequency_hz is 60" in refusal
    assert not [path for path in lake_bytes(workspace) if path.suffix == ".parquet"]


def test_every_file_in_an_archive_of_frequencies_is_read(workspace, tmp_path):
    with zipfile.ZipFile(tmp_path / "days.zip", "w") as archive:
        for day in (1, 2):
            archive.writestr(f"{day}.csv", f"start,frequency_hz\n2025-06-0{day}T12:00:00Z,50.0{day}\n")
    ingest(workspace, "frequency", tmp_path / "days.zip")
    assert export_input(workspace, "frequency").frequency_hz.tolist() == [50.01, 50.02]
