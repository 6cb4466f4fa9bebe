"""What ingest adds to the readers: doubts, levels of sessions, frames, dry runs and saved options."""

import shlex

import numpy as np
import pandas as pd
import pytest

from storage.errors import InputError
from storage.export import export_input
from storage.ingest import ingest, ingest_inbox
from storage.input_kinds import KINDS
from storage.workspace import open_workspace
from tests.flows.commands import flexbid
from tests.storage.builders import drop, lake_bytes, make_workspace, rows, sessions, utc, view

SUN = [max(0.0, 3 - abs(hour - 12) / 2) for hour in range(24)]
STAY = ("2024-01-14 18:00", "2024-01-15 06:00")


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path)


def test_import_that_follows_the_sun_is_questioned_and_the_advice_settles_it(workspace):
    path = drop(workspace, "a.csv", rows("2024-06-02 22:00", **{"Menge (kWh)": SUN}))
    call = ["-w", workspace.root, "ingest", "meters", path, "--home", "roof"]
    advice = flexbid(*call, status=2).err.split("Pass ")[1].split(" if ")[0]
    flexbid(*call, *shlex.split(advice))
    stored = export_input(workspace, "meters")
    assert (stored.export_kwh.sum(), stored.import_kwh.count()) == (18, 0)


def test_swapped_directions_are_refused_but_a_battery_that_charges_at_noon_is_not(workspace):
    def call(exported):
        return ingest(
            workspace,
            "meters",
            rows("2024-06-02 22:00", **{"Delivered kWh": SUN, "Received kWh": exported}),
            home="roof",
        )

    with pytest.raises(InputError, match='export_kwh="Delivered kWh" with --column import_kwh="Received kWh"'):
        call([0.0 if kwh else 0.3 for kwh in SUN])
    assert call([2.0 * (hour == 19) for hour in range(24)]).new_rows == 24


def test_a_column_under_flexbids_own_name_that_follows_the_sun_gets_a_warning(workspace):
    (warning,) = ingest(workspace, "meters", rows("2024-06-02 22:00", import_kwh=SUN), home="flat").warnings
    assert "nothing at night" in warning
    assert not ingest(
        workspace, "meters", rows("2024-06-02 22:00", import_kwh=[kwh + 0.1 for kwh in SUN]), home="flat"
    ).warnings


def test_load_is_kept_before_an_export_register_begins_and_after_it_stops_but_a_hole_is_a_gap(workspace):
    given = [np.nan] * 8 + [0.25, np.nan, 0.25] + [np.nan] * 8
    report = ingest(workspace, "meters", rows("2024-06-03", import_kwh=1.0, export_kwh=given), home="roof")
    np.testing.assert_equal(
        list(export_input(workspace, "meters").net_load_kwh), [1] * 8 + [0.75, np.nan, 0.75] + [1] * 8
    )
    assert "In those 16 rows it is taken as 0" in report.warnings[0]


@pytest.mark.parametrize(
    ("columns", "levels"),
    [
        ({"energy_kwh": 20}, (42, 60)),
        ({"energy_kwh": 20, "SoC start": 25}, (15, 33)),
        ({"energy_kwh": 20, "SoC end (%)": 80}, (30, 48)),
        ({"SoC start": 25, "SoC end": 80}, (15, 48)),
        ({"energy_kwh": 70}, (0, 60)),
    ],
)
def test_a_session_of_a_60_kwh_car_gains_nine_tenths_of_its_energy_at_the_plug(workspace, columns, levels):
    ingest(workspace, "sessions", sessions(STAY)[["plug_in", "plug_out"]].assign(**columns), device="car")
    assert tuple(export_input(workspace, "sessions").loc[0, ["arrival_kwh", "departure_kwh"]]) == levels


def test_a_session_that_the_car_cannot_hold_is_refused(workspace):
    with pytest.raises(InputError, match=r"takes 12400 kWh.*--unit Wh"):
        ingest(workspace, "sessions", sessions(STAY)[["device_id", "plug_in", "plug_out"]].assign(energy_kwh=12400))


def test_irradiance_and_temperature_from_two_files_meet(workspace):
    ingest(workspace, "weather", rows("2024-06-03", 30, ghi_w_per_m2=[100, 300]))
    ingest(workspace, "weather", rows("2024-06-03", temperature_c=[15.0]))
    assert dict(view(workspace, "2024-06-03", 1).weather.iloc[0]) == {"ghi_w_per_m2": 200, "temperature_c": 15}
    stored = export_input(workspace, "weather")
    assert (stored.ghi_w_per_m2.mean(), stored.temperature_c.mean()) == (200, 15)


def test_a_frame_is_read_like_a_file_and_a_later_one_revises_it(workspace):
    prices = pd.Series([8.5, 9.0], pd.date_range("2024-01-14 01:00", periods=2, freq="h"), name="price")
    for factor in (1, 2, 1):
        assert ingest(workspace, "prices", prices * factor, unit="ct/kWh").new_rows == 2
    assert view(workspace, "2024-01-14", 2).prices.to_dict() == {utc("2024-01-14"): 85, utc("2024-01-14 01:00"): 90}


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (rows("2024-01-14", price=[80, "dear"]), {"unit": "EUR/MWh"}, 'data frame 1, row 2: "dear"'),
        (pd.DataFrame(), {}, "no rows"),
        ("nowhere.csv", {}, "nowhere.csv"),
        (7, {}, "Give a pandas frame"),
        ("a.csv", {"time_zone": "UTC"}, "Did you mean timezone"),
    ],
)
def test_whatever_is_wrong_with_a_call_is_an_input_error(workspace, data, options, cause):
    with pytest.raises(InputError, match=cause):
        ingest(workspace, "prices", data, **options)


EXAMPLES = {
    "meters": {"home_id": "flat", "load_kwh": 1.5},
    "weather": {"temperature_c": 5.5},
    "prices": {"price_eur_per_mwh": 80},
    "imbalance": {"short_price_eur_per_mwh": 90, "long_price_eur_per_mwh": 70},
    "sessions": {"device_id": "car", "arrival_kwh": 5, "departure_kwh": 9},
    "regressors": {"wind_mw": 900},
    "forecasts": {"series": "load_kwh", "quantile": 0.5, "value": 1},
    "levels": {"device_id": "battery", "level_kwh": 5},
    "device_energy": {"device_id": "battery", "energy_kwh": 1},
    "intraday": {"auction": "ida1", "price_eur_per_mwh": 80},
    "trades": {"auction": "ida1", "volume_kwh": 2, "price_eur_per_mwh": 80},
    "limits": {"home_id": "flat", "import_limit_kw": 4.2},
    "outages": {"device_id": "battery"},
    "absences": {"home_id": "flat"},
    "invoices": {"allocated_kwh": 2, "total_eur": 0.2},
    "allocations": {"home_id": "flat", "received_kwh": 1},
    "reserve_prices": {"product": "fcr", "price_eur_per_mw_h": 12},
    "reserve_awards": {"product": "fcr", "volume_kw": 2, "price_eur_per_mw_h": 12},
    "reserve_calls": {"product": "afrr_up", "share": 0.5, "price_eur_per_mwh": 120},
    "frequency": {"frequency_hz": 50.01},
    "device_reserves": {"device_id": "battery", "fcr_kw": 2},
}


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "meters")) for kind in KINDS])
def test_for_every_kind_a_dry_run_stores_nothing_and_saved_options_serve_the_next_file(workspace, kind):
    def deliver(folder, day):
        table = rows(f"2024-01-{day}", site=["north", "south"], **EXAMPLES[kind], **{"Other (kWh)": 0})
        return drop(workspace, f"{folder}/meter-4711_2024-01-{day}.csv", table)

    call = ["-w", workspace.root, "ingest", kind, deliver("../downloads", 14), "--where", "site=north", "--save"]
    settings = (workspace.root / "flexbid.toml").read_text()
    shown = flexbid(*call, "--dry-run").out
    assert all(text in shown for text in ("Format: text", "1 of 2 rows", "Nothing was stored"))
    assert ("other_kwh" if KINDS[kind].open_ended else 'Left out: "Other (kWh)"') in shown
    assert (lake_bytes(workspace), (workspace.root / "flexbid.toml").read_text()) == ({}, settings)
    assert 'named "meter-4711_????-??-??.csv"' in flexbid(*call).out
    deliver(kind, 15)
    assert ingest_inbox(open_workspace(workspace.root)).new_rows == 1


def test_options_are_saved_once_and_only_if_they_work(workspace):
    path = drop(workspace, "../a.csv", rows("2024-01-14", **{'L1 "x"': [1, 2], "L2": 3}))
    call = ["-w", workspace.root, "ingest", "meters", path, "--unit", "kWh", "--save", "*.csv"]
    call += ["--column", 'import_kwh=L1 "x"', "--column", "import_kwh=L2"]
    for home, status in (("shed", 2), ("flat", 0), ("flat", 0)):
        flexbid(*call, "--home", home, status=status)
    (rule,) = open_workspace(workspace.root).settings.files.meters
    assert (rule.home, rule.columns) == ("flat", {"import_kwh": ('L1 "x"', "L2")})


def test_a_dry_run_of_the_inbox_names_every_file_that_would_be_refused(workspace):
    for name in ("a", "b"):
        drop(workspace, f"meters/{name}.csv", rows("2024-01-14", home_id=name, load_kwh=[1]))
    assert flexbid("-w", workspace.root, "ingest", "--dry-run", status=2).out.count("Set aside") == 2


def test_many_files_that_need_no_attention_take_one_line(workspace):
    for day in range(10, 22):
        drop(workspace, f"meters/{day}.csv", rows(f"2024-01-{day}", home_id="flat", load_kwh=[1, 2]))
    assert ingest_inbox(workspace).lines == ["12 files: 24 rows of meters; 24 new, 0 revised."]
