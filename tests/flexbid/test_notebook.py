"""A notebook's jobs: a workspace from frames, variants as dictionaries, and sizing a battery."""

import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pytest

import flexbid
from flows.backtest.sizing import Batteries, sizing_table
from tests.flows import commands

DAY = "2025-03-12"
STARTS = pd.date_range("2025-03-03", "2025-03-14", freq="h", tz="Europe/Amsterdam", inclusive="left")
SETTINGS = {
    "site": {"latitude": 52.1, "longitude": 5.1, "timezone": "Europe/Amsterdam", "step_minutes": 60},
    "tariff": {"import_eur_per_kwh": 0.3, "export_eur_per_kwh": 0.1},
    "forecast": {"load_model": "naive", "pv_model": "naive", "price_model": "last_week", "scenarios": 2},
    "operations": {"workers": 1},
}
HOMES = pd.DataFrame({"home_id": ["007"], "import_limit_kw": 17, "export_limit_kw": 17, "pv_kwp": 5})
BATTERIES = pd.DataFrame(
    {
        "device_id": ["b"],
        "home_id": "007",
        "capacity_kwh": 4,
        "initial_kwh": 0,
        "min_kwh": 0,
        "power_kw": 4,
        "charge_efficiency": 1,
        "discharge_efficiency": 1,
        "price_eur": 1000,
        "cycles_at_full_depth": 10_000,
        "aging_exponent": 1,
    }
)
# Each day has 6 kWh of surplus from 11:00 to 14:00, and 6 kWh of demand from 18:00 to 21:00.
METERS = pd.DataFrame(
    {
        "start": STARTS,
        "home_id": "007",
        "load_kwh": 2.0 * STARTS.hour.isin([18, 19, 20]),
        "pv_kwh": 2.0 * STARTS.hour.isin([11, 12, 13]),
    }
)


def create(path, settings=SETTINGS, batteries=BATTERIES, meters=METERS, **options):
    portfolio = {"homes": HOMES.set_index("home_id"), "batteries": batteries}
    return flexbid.Workspace.create(path, settings=settings, portfolio=portfolio, inputs={"meters": meters}, **options)


def test_a_workspace_from_frames_replays_a_variant_that_is_a_dictionary(tmp_path):
    site = create(tmp_path / "home", variants={"half": {"base": "self-consumption", "battery_scale": 0.5}})
    cost_eur = site.backfill(DAY, DAY, ["idle", "half"]).set_index("strategy").total_eur
    # Each stored kWh saves 0.30 - 0.10 EUR, and a cycle of 2 kWh wears 500 / 10,000 EUR.
    assert cost_eur["idle"] == pytest.approx(6 * 0.3 - 6 * 0.1)
    assert cost_eur["idle"] - cost_eur["half"] == pytest.approx(2 * 0.2 - 0.05)
    assert set(site.table("home_costs").home_id) == {"007"}
    assert site.chart("day", DAY).get_suptitle() == "Wednesday 2025-03-12 under half, summed over the portfolio"
    with pytest.raises(flexbid.InputError, match='"half" is not a strategy'):
        flexbid.Workspace(site.path).backfill(DAY, DAY, "half")


def test_the_written_settings_read_back_as_they_were_given(tmp_path):
    periods = [{"import_fee_eur_per_kwh": 1e-5, "hours": ["00:00-06:00"]}]
    settings = SETTINGS | {
        "market": {"quarter_hour_products_from": date(2030, 1, 1), "short_premium_eur_per_mwh": np.float64(2.5)},
        "strategies": {'a "b".c\\ é\n[x]': {"curtailment": False}, "plain": {}},
        "charges": {"night": {"periods": periods}},
    }
    site = flexbid.Workspace.create(tmp_path, settings=settings, portfolio={"homes": HOMES})
    assert tomllib.loads((site.path / "flexbid.toml").read_text(encoding="utf-8")) == settings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"settings": SETTINGS | {"planning": {"stratgy": "idle"}}}, "Did you mean strategy"),
        ({"settings": SETTINGS | {"planning": {"strategy": len}}}, "planning.strategy cannot be a builtin"),
        ({"batteries": BATTERIES.assign(home_id="008")}, "batteries.csv"),
        ({"batteries": "batteries.csv"}, "Give a pandas frame"),
        ({"meters": METERS.drop(columns="start")}, "time|start"),
        ({"variants": {"big": {"batery_scale": 2}}}, "big.batery_scale is not a setting. Did you mean battery_scale"),
        ({"variants": {"big": {"battery_scale": -1}}}, "big.battery_scale cannot be -1"),
        ({"variants": {"big": 2}}, "must be a dictionary"),
        ({"variants": {"idle": {"battery_scale": 2}}}, "would redefine"),
    ],
)
def test_an_error_names_its_cause_and_leaves_no_workspace(tmp_path, change, message):
    with pytest.raises(flexbid.InputError, match=message):
        create(tmp_path / "home", **change)
    assert not (tmp_path / "home").exists()


def test_the_same_cell_can_run_twice_but_replaces_no_other_workspace(tmp_path):
    create(tmp_path)
    assert len(create(tmp_path).table("meters")) == len(METERS)
    with pytest.raises(flexbid.InputError, match="Nothing was changed"):
        create(tmp_path, batteries=BATTERIES.assign(capacity_kwh=5))
    with pytest.raises(flexbid.InputError):
        create(tmp_path, meters=METERS.drop(columns="start"))
    assert len(flexbid.Workspace(tmp_path).table("meters")) == len(METERS)


def test_each_size_is_measured_against_its_own_baseline_and_payback_counts_wear_once():
    columns = ["total_eur", "aging_eur", "battery_cycles", "life_used"]
    yearly = pd.DataFrame.from_dict(
        {
            "idle at 0 kWh": [1000, 0, 0, 0],
            "smart at 0 kWh": [900, 0, 0, 0],  # Controlling the water heater saves 100 EUR with no battery.
            "idle at 5 kWh": [1000, 0, 0, 0],
            "self-consumption at 5 kWh": [840, 40, 200, 0.04],
            "smart at 5 kWh": [650, 50, 250, 0.05],
            "idle at 20 kWh": [1000, 0, 0, 0],
            "self-consumption at 20 kWh": [1030, 20, 50, 0.01],
            "smart at 20 kWh": [600, 100, 100, 0.02],
        },
        orient="index",
        columns=columns,
    )
    sizes = sizing_table(yearly, "smart", [5.0, 20.0], Batteries(2, 10.0, 4000.0), installation_eur=500)
    assert sizes.price_eur.tolist() == [0, 3000, 9000]
    assert sizes.baseline.tolist() == ["idle", "self-consumption", "idle"]
    assert sizes.saving_eur_per_year.tolist() == [100, 190, 400]
    assert sizes.battery_value_eur_per_year[[5, 20]].tolist() == [250, 300]
    assert sizes.payback_years[[5, 20]].tolist() == [3000 / 300, 9000 / 400]
    assert sizes.own_rule_payback_years[[5, 20]].tolist() == [3000 / 200, np.inf]
    assert sizes.life_years[[5, 20]].tolist() == [20, 50]


@pytest.mark.slow
def test_sizing_gives_the_figures_worked_by_hand_and_leaves_the_stored_results_alone(tmp_path):
    site = create(tmp_path)
    before = site.backfill(DAY, DAY, "idle")
    sizing = site.size_battery(DAY, DAY, [8, 2], strategy="self-consumption")
    # 2 kWh make a full cycle a day. Of 8 kWh only the surplus of 6 is used. Each stored kWh saves 0.20 EUR.
    sizes = sizing.table.loc[[2, 8]]
    assert sizes.cycles_per_year.tolist() == pytest.approx([365.25, 0.75 * 365.25])
    assert sizes.payback_years.tolist() == pytest.approx([500 / (0.4 * 365.25), 2000 / (1.2 * 365.25)])
    assert sizes.saving_eur_per_year.tolist() == pytest.approx([0, 0])
    assert sizing.chart.get_suptitle() == f"Battery sizes under self-consumption, {DAY} to {DAY}"
    assert "scaled up from 1 day" in sizing._repr_html_()
    pd.testing.assert_frame_equal(site.table("evaluations"), before)
    assert not list((tmp_path / "lake").rglob("*-kwh+*/*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--kwh", "5,x"], "is not a number"),
        (["--kwh", "0"], "at least one capacity"),
        (["--kwh", "4000"], "up to 400"),
        (["--strategy", "idle,stochastic"], "one strategy"),
        (["--out", "missing/folder"], "is not a folder"),
    ],
)
def test_the_command_refuses_a_wrong_call_before_it_replays(tmp_path, arguments, message):
    site = flexbid.Workspace.create(tmp_path, settings=SETTINGS, portfolio={"homes": HOMES, "batteries": BATTERIES})
    assert message in commands.flexbid("-w", site.path, "size", DAY, DAY, *arguments, status=2).err


@pytest.mark.parametrize(
    ("batteries", "message"),
    [(BATTERIES[:0], "has no battery"), (BATTERIES.assign(leaves_on="2025-03-13"), "joins or leaves")],
)
def test_sizing_needs_the_same_batteries_on_every_day(tmp_path, batteries, message):
    site = flexbid.Workspace.create(tmp_path, settings=SETTINGS, portfolio={"homes": HOMES, "batteries": batteries})
    with pytest.raises(flexbid.InputError, match=message):
        site.size_battery(DAY, "2025-03-15")
