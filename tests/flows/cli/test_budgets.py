import tomllib

import pandas as pd
import pytest

from tests.flows.commands import FIRST, append_settings, flexbid, small_workspace

QUICK = (
    '[forecast]\nload_model = "naive"\npv_model = "naive"\nprice_model = "last_week"\nhistory_days = 28\nscenarios = 4'
)
VARIANTS = """
[strategies."no budgets"]
base = "robust"
robust = { price_budget_hours = 0, net_load_budget = 0, hot_water_budget = 0 }
[strategies.study]
base = "robust"
robust = { form = "one-sided", quantiles = "summed", aging = "charge-start", price_deviation = 0.1 }
"""
GRID = ("--price", "0,12", "--net-load", "0,1", "--hot-water", "0", "--draws", 50)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = small_workspace(tmp_path_factory.mktemp("budgets"))
    append_settings(root, QUICK + VARIANTS)
    flexbid("-w", root, "backfill", FIRST, FIRST, "--strategy", "deterministic,no budgets,robust,study", "--no-prefect")
    return root


def stored(root, table):
    return pd.read_parquet(root / "lake" / table).set_index("strategy")


def test_with_zero_budgets_a_backfill_equals_the_deterministic_one(root):
    total = stored(root, "evaluations").total_eur
    assert total["no budgets"] == pytest.approx(total["deterministic"], abs=1e-4)
    assert total["robust"] != pytest.approx(total["deterministic"], abs=1e-4)


def test_the_homes_summed_quantiles_are_wider_than_the_portfolio_s(root):
    sets = stored(root, "uncertainty_sets").query("series == 'net_load_kwh'")
    width = (sets.high - sets.low).groupby("strategy").sum()
    assert width["study"] > width["robust"]


def test_coverage_is_the_share_of_real_prices_between_the_stored_edges(root):
    sets = stored(root, "uncertainty_sets").loc["robust"].query("series == 'price_eur_per_mwh'")
    price = stored(root, "settlements").loc["robust"].price_eur_per_mwh.to_numpy()
    inside = ((sets.low.to_numpy() <= price) & (price <= sets.high.to_numpy())).mean()
    lines = flexbid("-w", root, "coverage", "--strategy", "robust").out.splitlines()
    assert lines[1].split()[:4] == ["robust", "price_eur_per_mwh", "24", f"{100 * inside:.0f}"]


@pytest.mark.slow
def test_tune_stores_its_table_and_chart_and_prints_settings_that_name_the_best_triple(root):
    out = flexbid("-w", root, "tune", FIRST, "--strategy", "no budgets", *GRID).out
    table = stored(root, "tuning")
    triples, plain = table[~table.deterministic], table[table.deterministic].iloc[0]
    best = triples.iloc[(triples.mean_eur + triples.deviation_eur).argmin()]
    pasted = tomllib.loads(out[out.index("[strategies.") : out.index("The chart")])["strategies"]["no budgets"][
        "robust"
    ]
    assert pasted == {name: best[name] for name in ("price_budget_hours", "net_load_budget", "hot_water_budget")}
    assert len(triples) == 4 and best.on_front
    assert triples.mean_eur.iloc[0] == pytest.approx(plain.mean_eur)
    assert (root / "tuning.png").read_bytes().startswith(b"\x89PNG")


def test_tune_sees_nothing_that_came_after_gate_closure(root, tmp_path):
    blind = small_workspace(tmp_path)
    append_settings(blind, QUICK)
    for kind in ("meters", "prices"):
        for path in (blind / "inbox" / kind).glob("*.parquet"):
            rows = pd.read_parquet(path)
            rows[rows.start < pd.Timestamp(FIRST, tz="Europe/Amsterdam")].to_parquet(path)
    for workspace in (root, blind):
        flexbid("-w", workspace, "tune", FIRST, *GRID, "--price", "6", "--net-load", "0.5")
    pd.testing.assert_frame_equal(*(stored(workspace, "tuning").loc["robust"] for workspace in (root, blind)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--net-load", "0,1.5"), '--net-load: "1.5" is not a number from 0 to 1'),
        (("--price", "nan"), '--price: "nan" is not a number from 0 to 25'),
        (("--draws", "1"), '--draws: "1" is not a whole number'),
        (("--strategy", "stochastic"), 'a variant with base = "robust"'),
        (("--out", "chart.pdf"), "name a .png or .svg file"),
    ],
)
def test_a_fault_in_the_call_of_tune_is_named(root, arguments, message):
    assert message in flexbid("-w", root, "tune", FIRST, *arguments, status=2).err


def test_a_budget_out_of_range_is_named_with_its_file(tmp_path):
    append_settings(small_workspace(tmp_path, days=2), "[planning.robust]\nnet_load_budget = 2")
    error = flexbid("-w", tmp_path, "tune", FIRST, status=2).err
    assert "flexbid.toml, line" in error and "planning.robust.net_load_budget cannot be 2" in error
