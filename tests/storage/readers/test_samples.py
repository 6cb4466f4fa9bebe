"""Real exports from the reference data, under a name that tells nothing."""

import pandas as pd
import pytest

from storage.readers import ReadOptions, read_file


@pytest.fixture
def sample(shared, write):
    def sample(name, kind, **options):
        path = write((shared / "data/samples" / name).read_bytes(), "download")
        return read_file(path, kind, ReadOptions(**options)).table

    return sample


@pytest.mark.parametrize(
    ("name", "city", "first_day", "steps", "taken_kwh", "given_kwh"),
    [
        ("fluvius_en.csv", "Brussels", "2023-10-28", 292, 73.539, 5.763),
        ("fluvius_nl.csv", "Brussels", "2021-10-13", 192, 4.7, 0),
        ("wiener_netze.csv", "Vienna", "2023-10-28", 292, 20.335, None),
        ("netz_noe.csv", "Vienna", "2023-03-25", 284, 53.281, None),
        ("enedis.csv", "Paris", "2020-05-13", 144, 212.191, None),
        ("e_redes.xlsx", "Lisbon", "2024-09-13", 288, 112.859, None),
        ("homewizard.csv", "Amsterdam", "2022-09-01", 288, 135.941, 87.271),
    ],
)
def test_a_meter_export_gives_its_known_totals(sample, name, city, first_day, steps, taken_kwh, given_kwh):
    table = sample(f"meters/{name}", "meters", home="h1", timezone=f"Europe/{city}").sort_values("start")
    assert len(table) == steps
    assert table.start.iloc[0] == pd.Timestamp(first_day, tz=f"Europe/{city}")
    assert list(table.start[1:]) == list(table.end[:-1])
    assert table.import_kwh.sum(skipna=False) == pytest.approx(taken_kwh, abs=5e-4)
    assert (table.export_kwh.sum(skipna=False) if "export_kwh" in table else None) == pytest.approx(given_kwh, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "zone", "mean"),
    [("smard.csv", "DE-LU", 65.833), ("entsoe_web_new.csv", "FR", 71.253), ("entsoe_web_old.csv", "DE-LU", -10.404)],
)
def test_a_price_export_gives_its_known_mean(sample, name, zone, mean):
    table = sample(f"prices/{name}", "prices", timezone="Europe/Berlin", zone=zone)
    assert list(table.start) == list(pd.date_range(table.start[0], periods=73, freq="h"))
    assert table.price_eur_per_mwh.mean() == pytest.approx(mean, abs=5e-4)


HARD = {
    "1_dsmr_reader_hours.csv": {},
    "1_fingrid_production.csv": {"columns": {"export_kwh": "Määrä"}},
    "2_graz_reading_time.csv": {},
    **{f"3_tinetz_quarters_{side}.csv": {} for side in ("left", "right")},
    **{f"4_{name}.csv": {} for name in ("burgenland_two_blocks", "eloverblik_period_rows", "caruna_words_for_gaps")},
    **{f"4_{name}": {} for name in ("ebner_group_row.xlsx", "eww_day_sums.xlsx", "energiemanager_total_row.csv")},
    "5_engie_power_and_gas.csv": {},
    "6_nem12_one_home.csv": {},
    **{f"8_{name}": {} for name in ("omie_day.txt", "awattar.json", "nordpool_elspot_eur.csv")},
    **{f"10_{name}.csv": {} for name in ("senec_drifting_times", "home_assistant_history")},
    "11_esb_export_starts_later.csv": {},
    **{f"12_{name}.csv": {} for name in ("tesla_days", "greenchoice_dal")},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_a_hard_export_gives_the_expected_steps_and_totals(sample, shared, name):
    expected = pd.read_csv(shared / "data/samples/hard/expected.csv", index_col="file").loc[name].dropna()
    flags = expected.get("options", "").split()
    options = {flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    table = sample(f"hard/{name}", expected.kind, **{"timezone": "Europe/Berlin"} | options | HARD[name])
    table = table.dropna(subset=table.filter(regex="_[km]wh$").columns, how="all")
    assert (table.start.min(), len(table)) == (
        pd.Timestamp(expected.first_start_utc),
        expected.get("steps", len(table)),
    )
    for column, figure in expected.filter(regex="_[km]wh$").items():
        found = table.price_eur_per_mwh.mean() if column.startswith("mean") else table[column].sum()
        assert found == pytest.approx(figure, abs=5.01e-4, rel=0.01 * name.startswith("10"))


def test_the_german_imbalance_price_is_read_in_the_zone_that_its_row_states(sample):
    (row,) = sample("services/netztransparenz_rebap.csv", "imbalance", timezone="Europe/Berlin").itertuples()
    assert (row.start, row.end) == (pd.Timestamp("2025-01-10 13:00Z"), pd.Timestamp("2025-01-10 13:15Z"))
    assert row.short_price_eur_per_mwh == row.long_price_eur_per_mwh == 63.26


@pytest.mark.parametrize(
    ("name", "kind", "rows"),
    [
        ("energy_charts_2025-09-30.json", "prices", 24),
        ("energy_charts_2025-10-26.json", "prices", 100),
        ("energy_charts_2026-03-29.json", "prices", 92),
        ("entsoe_a44_de_two_sequences.xml", "prices", 2 * 96),
        ("entsoe_a44_es_step_change.xml", "prices", 2 * 24 + 2 * 96),
        ("entsoe_a44_nl.xml", "prices", 24),
        ("entsoe_a85_at.zip", "imbalance", 4 * 96),
        ("open_meteo_forecast.json", "weather", 72),
    ],
)
def test_a_saved_reply_is_read_without_a_gap(sample, name, kind, rows):
    table = sample(f"services/{name}", kind)
    assert len(table) == rows
    assert list(table.start[1:]) == list(table.end[:-1])
