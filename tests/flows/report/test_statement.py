from datetime import date, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from flows.report import statement as statements
from flows.report.comparison import compare
from flows.report.statement import losing_homes, savings_statement
from storage.lake import Lake, results
from storage.portfolio import Portfolio

FIRST = date(2025, 1, 1)


def stated(tmp_path, costs):
    """`costs` has for each strategy and home its daily costs, NaN on a day that it takes no part."""
    lake, rows = Lake(tmp_path), []
    for name, homes in costs.items():
        for offset, own in pd.DataFrame(homes).iterrows():
            day, own = FIRST + timedelta(offset), own.dropna()
            frame = pd.DataFrame({"home_id": own.index, "fees_eur": own.to_numpy() / 2, "total_eur": own.to_numpy()})
            lake.write("home_costs", frame, day=day, mode="backfill", strategy=name)
            rows.append({"delivery_day": day, "strategy": name, "total_eur": own.sum()})
    portfolio = Portfolio(pd.DataFrame({"home_id": list(homes), "joins_on": pd.NaT, "leaves_on": pd.NaT}), {})
    comparison = compare(pd.DataFrame(rows), list(costs), portfolio)
    return comparison, savings_statement(SimpleNamespace(lake=lake), comparison, "backfill", ["stochastic"])


def test_a_home_that_gains_on_idle_and_loses_against_its_own_rule_is_named(tmp_path):
    costs = {"idle": {"a": [10], "b": [10]}, "self-consumption": {"a": [4], "b": [11]}}
    comparison, statement = stated(tmp_path, costs | {"stochastic": {"a": [5], "b": [7]}})
    assert comparison.saving_over_baseline_eur("stochastic").value == 3
    assert statement[["rule", "saving_over_rule_eur", "saving_eur"]].to_numpy().tolist() == [
        ["self-consumption", -1, 5],
        ["idle", 3, 3],
    ]
    assert losing_homes(statement, "stochastic") == "1 of 2 homes would lose: a (1.00 EUR against self-consumption)."


def test_many_losing_homes_are_counted_and_the_worst_named(tmp_path):
    homes = [f"h{number}" for number in range(1, 31)]
    costs = {"idle": dict.fromkeys(homes, (0.0,)), "stochastic": {home: [float(home[1:])] for home in homes}}
    sentence = losing_homes(stated(tmp_path, costs)[1], "stochastic")
    assert sentence.startswith("30 of 30 homes would lose: h30 (30.00 EUR against idle), h29")
    assert "h21 (21.00 EUR against idle), and 20 more" in sentence


def test_each_homes_interval_is_that_of_a_portfolio_of_it_alone_however_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "BATCH_ROWS", 7)
    monkeypatch.setattr(statements, "HOMES_PER_BOOTSTRAP_BATCH", 1)
    rng, joined = np.random.default_rng(0), np.r_[np.full(10, np.nan), np.ones(18)]
    names = ("idle", "self-consumption", "stochastic")
    costs = {name: {"b": rng.normal(3, 1, 28), "a": rng.normal(3, 1, 28) * joined} for name in names}
    statement = stated(tmp_path, costs)[1].set_index("home_id")
    for home in "ab":
        rows = [
            {"delivery_day": FIRST + timedelta(offset), "strategy": name, "total_eur": cost}
            for name in names
            for offset, cost in enumerate(np.nan_to_num(costs[name][home]))
        ]
        one = Portfolio(pd.DataFrame({"home_id": [home], "joins_on": pd.NaT, "leaves_on": pd.NaT}), {})
        alone = compare(pd.DataFrame(rows), names, one).saving_over_baseline_eur("stochastic")
        own = statement.loc[home, ["saving_over_rule_eur", "saving_over_rule_low_eur", "saving_over_rule_high_eur"]]
        assert own.tolist() == pytest.approx([alone.value, alone.low, alone.high], abs=1e-4)
