from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from flexbid import Workspace
from flows.report import tables
from flows.report.comparison import compare
from flows.report.imbalance import ImbalanceCosts
from flows.report.reserves import ReserveResults, uncalled_warnings
from flows.report.subject import choose_subject
from storage.workspace import open_workspace
from tests.flows.billing.books import Books
from tests.flows.commands import FIRST, append_settings, flexbid, read_result, small_workspace
from tests.flows.report.browser import drawn, readout

DAY = date(2025, 3, 31)
VARIANTS = "[strategies.fcr]\n[strategies.both]\n[strategies.best]\nbase = 'hindsight'\n"


@pytest.fixture
def workspace(tmp_path):
    """Two half-hours of synthetic results. `fcr` is awarded 10 kW at 100 EUR/MW/h, and holds 8 kW in the second."""
    opened = open_workspace(Books.make(tmp_path, VARIANTS, retail="").root)
    starts = pd.date_range("2025-03-31", periods=2, freq="30min", tz="UTC")
    fcr = pd.DataFrame({"start": starts, "product": "fcr", "awarded_kw": 10.0, "held_kw": [10.0, 8.0]})
    fcr = fcr.assign(price_eur_per_mw_h=100.0, called_kwh=0.0, penalty_eur=[0.0, 0.1], reserve_eur=[-0.5, -0.3])
    holdings = pd.DataFrame({"start": starts.repeat(2), "device_id": ["x", "y"] * 2, "product": "fcr"})
    written = [
        ("reserve_settlements", "fcr", fcr),
        ("reserve_settlements", "best", fcr),
        ("reserve_settlements", "both", pd.concat([fcr, fcr.assign(product="afrr_up")])),
        ("reserve_holdings", "fcr", holdings.assign(reserve_eur=[-0.2, -0.3, -0.1, -0.3])),
    ]
    for table, strategy, rows in written:
        opened.lake.write(table, rows, day=DAY, mode="backfill", strategy=strategy)
    return opened


def results(workspace, **costs):
    rows = pd.DataFrame({"delivery_day": DAY, "strategy": list(costs), "total_eur": list(costs.values())})
    rows["calls_not_simulated"] = rows["strategy"] == "both"
    return ReserveResults.of(workspace, "backfill", compare(rows, list(costs), workspace.portfolio))


def test_income_is_listed_by_product_and_by_battery_and_the_penalty_makes_them_agree(workspace):
    reserves = results(workspace, idle=10, fcr=8)
    assert reserves.by_product().rows == [["fcr: FCR", "0.80", "10.0", "100.00", "10.00 %", "0.10"]]
    assert reserves.by_battery("fcr").rows == [
        ["y", "0.60"],
        ["x", "0.30"],
        ["Penalties", "−0.10"],
        ["All batteries", "0.80"],
    ]


def test_the_possible_saving_is_that_of_a_hindsight_which_sells_the_same_reserves(workspace):
    reserves = results(workspace, idle=10, hindsight=9, fcr=8, both=7, best=6)
    comparison = replace(reserves.comparison, benchmarks=reserves.benchmarks())
    assert comparison.share_of_possible("fcr").value == 0.5
    assert np.isnan(comparison.share_of_possible("both").value)
    assert tables.main_strategy(workspace, ["best", "fcr"]) == "fcr"
    assert "not simulated for both on 1 day" in uncalled_warnings(comparison)[0]


def test_a_hindsight_that_does_worse_with_reserves_than_without_does_not_raise_the_share(workspace):
    assert results(workspace, idle=10, hindsight=2, fcr=8, best=6).benchmarks()["fcr"] == "hindsight"


@pytest.mark.slow
def test_a_backtest_with_calls_adds_up_in_the_markets_the_statements_and_the_day_view(tmp_path, chromium_page):
    root = small_workspace(tmp_path)
    append_settings(root, '[planning]\nreserves = ["fcr", "afrr_up"]\nreplan_on = []')
    site = Workspace(root)
    blocks = pd.date_range("2025-04-28", periods=60, freq="4h", tz="Europe/Amsterdam")
    for number, product in enumerate(("fcr", "afrr_up")):
        price = np.where(np.arange(len(blocks)) % 2 == number, 300.0, 5.0)
        prices = {"start": blocks, "end": blocks + blocks.freq, "product": product, "price_eur_per_mw_h": price}
        site.ingest("reserve_prices", pd.DataFrame(prices))
    hours = pd.date_range(blocks[0], blocks[-1], freq="h")
    calls = {"start": hours, "product": "afrr_up", "share": 0.2, "price_eur_per_mwh": 150.0}
    site.ingest("reserve_calls", pd.DataFrame(calls))
    minutes = pd.date_range(blocks[-30], blocks[-1], freq="min")
    frequency_hz = np.random.default_rng(0).normal(50, 0.05, len(minutes)).round(3)
    site.ingest("frequency", pd.DataFrame({"start": minutes, "frequency_hz": frequency_hz}))
    printed = flexbid("-w", root, "backfill", FIRST, FIRST, "--strategy", "self-consumption,stochastic", "--no-prefect")
    assert "stochastic: aFRR up" in printed.out

    days = read_result(root, "evaluations").set_index("strategy")
    paid_eur = days[["day_ahead_eur", "imbalance_eur", "reserve_eur"]].sum(axis=1)
    subject = choose_subject(open_workspace(root), None, None, None, "backfill")
    markets = tables.markets(subject.workspace, days.reset_index(), "backfill", "stochastic", "self-consumption")
    figures = {name: [float(cell.replace("−", "-")) for cell in cells] for name, *cells in markets.rows}
    assert figures["aFRR up"][1] > 0
    saving_eur = paid_eur["self-consumption"] - paid_eur["stochastic"]
    assert figures["All"][-2:] == pytest.approx([paid_eur["stochastic"], saving_eur], abs=0.006)
    imbalance_eur = ImbalanceCosts.of(subject).hours["stochastic"]["cost_eur"].sum()
    assert figures["Imbalance"][2] == pytest.approx(imbalance_eur, abs=0.006)
    income_eur = site.statements("2025-05")["reserve_income_eur"].sum()
    assert income_eur == pytest.approx(-days.at["stochastic", "reserve_eur"], abs=0.006)

    page = chromium_page
    page.goto(site.report().as_uri())
    battery = page.inner_text("#reserves a >> nth=0")
    page.click("#reserves a >> nth=0")
    page.wait_for_url("**&home=*")
    drawn(page)
    holdings = read_result(root, "reserve_holdings")
    holdings = holdings[(holdings["device_id"] == battery) & (holdings["product"] == "fcr")]
    held_kw = holdings.sort_values("start")["held_kw"].to_numpy()
    assert readout(page, "Reserves held", held_kw.argmax())["FCR"] == pytest.approx(held_kw.max(), abs=0.006)
    assert page.errors == []
