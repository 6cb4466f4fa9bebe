"""Files that leave something open, mark values as invalid, or have an odd row. All values are invented."""

import shlex

import numpy as np
import pandas as pd
import pytest

from storage.errors import InputError
from tests.flows.commands import flexbid
from tests.storage.builders import make_workspace

HOURS = pd.date_range("2025-06-10", periods=48, freq="h")
SUNSHINE = np.maximum(np.sin((HOURS.hour.to_numpy() - 6) / 14 * np.pi), 0).round(2)


def lines(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def warnings_of(reading):
    return [notice.text for notice in reading.notices if notice.is_warning]


@pytest.fixture
def ingest(tmp_path):
    """Ingest text through the command line, and return the result."""
    root = make_workspace(tmp_path / "site").root

    def ingest(content, *options, kind="meters", status=0):
        path = tmp_path / "my export.csv"
        path.write_text(content)
        return flexbid("-w", root, "ingest", kind, path, *options, status=status)

    return ingest


def command_in(refusal):
    return shlex.split(refusal.err.split("`")[1])[1:]


@pytest.mark.parametrize(
    "content",
    [
        lines("Time,E-Day (kWh)", HOURS, SUNSHINE),
        lines("Time,E-Day (kWh)", HOURS[SUNSHINE > 0], SUNSHINE[SUNSHINE > 0]),
        lines("Time,Consumption (kWh)", HOURS, np.where(SUNSHINE > 0, SUNSHINE, "")),
        lines("Date,Anlage 1 (kWh)", pd.date_range("2025-06-01", periods=9).date, [21.5, 8.1, 14.0] * 3),
    ],
    ids=["zero at night", "no rows at night", "empty at night", "daily sums"],
)
def test_a_series_with_no_energy_at_night_does_not_become_import_unasked(ingest, content):
    refusal = ingest(content, "--home", "flat", "--label", "start", status=2)
    assert "--column pv_kwh=" in refusal.err


def test_a_lone_column_with_energy_at_night_is_import(ingest):
    result = ingest(lines("Time,Anlage 1 (kWh)", HOURS, 0.2 + SUNSHINE), "--home", "flat")
    assert "import_kwh" in result.out


def test_values_that_the_file_marks_as_invalid_are_gaps(read):
    status = ["valid"] * 40 + ["Ungültig"] * 4 + ["missing"] * 3 + ["not validated"]
    reading = read(lines("Time,Import (kWh),Status", HOURS, [0.5] * 40 + [0] * 8, status))
    assert reading.table.import_kwh.isna().tolist() == [False] * 40 + [True] * 7 + [False]
    assert "marks 7 values as invalid, from line 42 on" in warnings_of(reading)[0]


def test_a_flag_beside_one_column_does_not_void_the_other(read):
    flags = ["ok"] * 47 + ["invalid"]
    content = lines("Time,Bezug kWh,Status,Einspeisung kWh,Qualität", HOURS, [1] * 48, ["ok"] * 48, [0] * 48, flags)
    table = read(content).table
    assert (table.import_kwh.count(), table.export_kwh.count()) == (48, 47)


def test_mscons_z30_is_a_gap(read):
    values = ("220:0.5", "Z30:0", "220:0.25")
    quantities = "".join(
        f"QTY+{value}:KWH'DTM+163:20250610{hour:02}00?+00:303'DTM+164:20250610{hour + 1:02}00?+00:303'"
        for hour, value in enumerate(values)
    )
    message = f"UNH+1+MSCONS:D:04B:UN:2.4'LOC+172+51234567890'LIN+1'PIA+5+1-1?:1.29.0:SRW'{quantities}UNT+9+1'"
    np.testing.assert_array_equal(read(message).table.import_kwh, [0.5, np.nan, 0.25])


def test_one_refusal_names_all_that_is_open_and_its_command_reads_the_file(ingest):
    energy = 0.2 + SUNSHINE
    header = "Time,Energie A+,Energie A-,Leistung Bezug,Leistung Einspeisung"
    content = lines(header, HOURS, energy, SUNSHINE / 2, energy + 1, SUNSHINE + 1)
    refusal = ingest(content, "--home", "flat", status=2)
    assert refusal.err.count("\n") == 1
    assert refusal.err.count(" Also, ") == 2
    assert f"import_kwh {energy.sum():,.3f}; export_kwh {SUNSHINE.sum() / 2:,.3f}" in flexbid(*command_in(refusal)).out


def test_the_command_leaves_a_blank_where_the_file_gives_no_evidence(ingest):
    refusal = ingest(lines("Time,Verbrauch", HOURS[3:20], [310, 250] * 8 + [180]), status=2)
    assert command_in(refusal)[-6:] == ["--home", "HOME_ID", "--unit", "UNIT", "--label", "START_OR_END"]


def test_the_advice_for_prices_per_kwh_leads_to_the_right_prices(ingest):
    content = lines("Time,Prijs", HOURS, (0.05 + SUNSHINE / 10).round(4))
    refusal = ingest(content, kind="prices", status=2)
    assert f"mean price_eur_per_mwh {50 + 100 * SUNSHINE.mean():.3f}" in flexbid(*command_in(refusal)).out
    assert "looks like EUR/kWh" in ingest(content, "--unit", "ct/kWh", "--dry-run", kind="prices").out


@pytest.mark.parametrize("odd", ["2025-06-31 07:00:00,0.5", "2025-06-10 07:00:00,#VALUE!", "2025-0x-10 07:00:00,0.5"])
def test_one_odd_row_of_an_export_is_set_aside_and_named(read, odd):
    rows = lines("Time,Import (kWh)", HOURS, [0.5] * 48).splitlines()
    rows[8] = odd
    reading = read("\n".join(rows))
    assert (len(reading.table), reading.table.import_kwh.sum()) == (47, 23.5)
    assert warnings_of(reading)[0].startswith("line 9 is set aside")


@pytest.mark.parametrize(("header", "odd_rows"), [("Time,Import (kWh)", 3), ("start,import_kwh", 1)])
def test_many_odd_rows_or_one_in_flexbids_own_layout_refuse_the_file(read, header, odd_rows):
    with pytest.raises(InputError, match=r"line 7: .* is not a number"):
        read(lines(header, HOURS, [0.5] * 5 + ["1..2"] * odd_rows + [0.5] * (43 - odd_rows)))


def nem12_day(day, count, value):
    return f"300,202506{day:02},{','.join([str(value)] * count)},A,,,,"


def test_another_channel_with_steps_of_its_own_is_left_out(read):
    records = ["200,NAAA000001,E1V1,,E1,,,kWh,30,", nem12_day(10, 48, 0.5)]
    records += ["200,NAAA000001,E1V1,,V1,,,,10,", nem12_day(10, 144, 230), "900"]
    table = read("\n".join(records)).table
    assert (len(table), table.import_kwh.sum()) == (48, 24)


def test_a_nem12_day_with_no_record_200_is_set_aside_and_named(read):
    records = ["100,NEM12,202506200900,A,B", nem12_day(9, 48, 9), "200,NAAA000001,E1,,E1,,,kWh,30,"]
    reading = read("\n".join([*records, *(nem12_day(day, 48, 0.5) for day in range(10, 16)), "900"]))
    assert reading.table.import_kwh.sum() == 6 * 24
    assert warnings_of(reading)[0].startswith("line 2 is set aside")


def test_events_off_the_steps_of_a_history_are_set_aside(read):
    content = lines("last_changed,Solar power (kW)", HOURS, SUNSHINE) + "2025-07-01 20:15:24,unavailable\n"
    reading = read(content, label="start")
    assert (len(reading.table), reading.table.pv_kwh.sum()) == (48, pytest.approx(SUNSHINE.sum()))


@pytest.mark.parametrize(("title", "options"), [("Results for 13.06.2025", {}), ("Results", {"day": "2025-06-13"})])
def test_a_day_comes_from_the_title_or_from_an_option(read, title, options):
    content = f"{title}\n" + lines("Hour,Price (EUR/MWh)", range(1, 25), range(50, 74))
    table = read(content, "prices", **options).table
    assert (table.start.iloc[0], len(table)) == (pd.Timestamp("2025-06-12 22:00Z"), 24)


def test_with_two_days_in_the_title_the_day_is_asked_for(read):
    content = "Auction of 12.06.2025 for 13.06.2025\n" + lines("Hour,Price (EUR/MWh)", range(1, 25), range(50, 74))
    with pytest.raises(InputError, match="pass --day"):
        read(content, "prices")


def test_a_range_of_hours_after_the_date_is_no_offset(read):
    times = [f"2025-06-10 kl. {hour:02}-{(hour + 1) % 24:02}" for hour in range(24)]
    table = read(lines("Tid,Price (EUR/MWh)", times, range(50, 74)), "prices").table
    assert table.start.tolist() == pd.date_range("2025-06-09 22:00Z", periods=24, freq="h").tolist()


def test_a_row_that_starts_on_the_old_clock_and_ends_on_the_new_opens_the_repeated_hour(read):
    starts = ["01:30", "02:00", "02:30", "03:00", "02:30", "03:00"]
    ends = ["02:00", "02:30", "03:00", "02:30", "03:00", "03:30"]
    table = read(lines("Date,From,To,Import (kWh)", ["2025-10-26"] * 6, starts, ends, [3, 1, 4, 1, 5, 2])).table
    assert table.start.tolist() == pd.date_range("2025-10-25 23:30Z", periods=6, freq="30min").tolist()


def test_xml_records_of_any_service_are_a_table(read):
    records = "".join(
        f"<row><day>2025-06-13</day><from>{hour:02}:00</from><price>{50 + hour}</price></row>" for hour in range(24)
    )
    table = read(f'<prices unit="EUR/MWh">{records}</prices>', "prices").table
    assert (len(table), table.price_eur_per_mwh.mean()) == (24, 61.5)


@pytest.mark.slow
def test_the_shared_samples_give_their_expected_results_or_the_question_that_they_allow(shared, tmp_path):
    folder = shared / "data/samples/unread"
    stated_in_words = {"9_": "pv_kwh 106.512", "8_": "mean short_price_eur_per_mwh 79.590"}
    step_minutes = {"2_": 60, "4_": 60, "6_": 30, "7_": 60, "9_": 60}
    for number, sample in enumerate(pd.read_csv(folder / "expected.csv").itertuples()):
        root = make_workspace(tmp_path / str(number), step=step_minutes.get(sample.file[:2], 15)).root
        options = [option.replace("h01", "flat") for option in sample.options.split()]
        options += ["--zone", "RO"] if sample.file.startswith("4_") else []
        result = flexbid("-w", root, "ingest", sample.kind, folder / sample.file, *options, status=None)
        if sample.file.startswith("1_"):
            assert result.status == 2 and "--column pv_kwh=" in result.err, sample.file
            continue
        if sample.file.startswith("10_"):
            result = flexbid(*command_in(result))
        assert result.status == 0, result.err
        stored = flexbid("-w", root, "export", sample.kind).table
        stored = stored.dropna(subset=stored.filter(regex="_[km]wh$").columns, how="all")
        assert pd.Timestamp(stored.start.min()) == pd.Timestamp(sample.first_start_utc), sample.file
        assert stored.start.nunique() == sample.steps, sample.file
        assert stated_in_words.get(sample.file[:2], "") in result.out
        for column in ("import_kwh", "export_kwh"):
            if not np.isnan(getattr(sample, column)):
                assert stored[column].sum() == pytest.approx(getattr(sample, column), abs=6e-4), sample.file
        if not np.isnan(sample.mean_price_eur_per_mwh):
            assert stored.price_eur_per_mwh.mean() == pytest.approx(sample.mean_price_eur_per_mwh, abs=6e-4)
