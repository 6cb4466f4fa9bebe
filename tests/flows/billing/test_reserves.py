"""Statements of homes whose batteries sold reserves. The figures are synthetic, and worked by hand."""

from datetime import date

import pandas as pd
import pytest

from flows.billing.closing import STATEMENTS
from storage.workspace import open_workspace
from tests.flows.billing.books import MARCH_31, Books

RESERVE_COLUMNS = ["fcr_income_eur", "afrr_up_income_eur", "reserve_penalty_eur", "reserve_income_eur"]


@pytest.fixture
def books(tmp_path):
    """Two batteries of `a` are paid 3.00 EUR, less 0.20 of penalties. Its meter counts 2 kWh more in each direction."""
    books = Books.make(tmp_path)
    batteries = {"device_id": ["a1", "a2"], "home_id": "a", "capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5}
    pd.DataFrame(batteries).to_csv(tmp_path / "portfolio/batteries.csv", index=False)
    books.settle(MARCH_31, {"a": [10], "b": [2]}, calls_not_simulated=True)
    lake = open_workspace(tmp_path).lake

    def read(table):
        return lake.read(table).drop(columns=["delivery_day", "mode", "strategy"])

    def write(table, rows):
        lake.write(table, pd.DataFrame(rows), day=MARCH_31, mode="live", strategy="stochastic")

    flows = read("home_flows")
    write("home_flows", flows.assign(counterflow_kwh=2.0 * (flows["flow_kwh"] == 10)))
    costs = read("home_costs").assign(reserve_eur=[-2.8, 0.0])
    write("home_costs", costs.assign(total_eur=costs["total_eur"] + costs["reserve_eur"]))
    holdings = {"device_id": ["a1", "a2", "a2"], "product": ["fcr", "fcr", "afrr_up"], "reserve_eur": [-1.5, -1, -0.5]}
    write("reserve_holdings", holdings | {"start": flows["start"].min(), "held_kw": 1.0})
    return books


def test_the_customer_gets_a_share_of_the_reserve_income_and_is_repaid_for_the_response(books, caplog):
    rows = books.statements()
    home = rows.loc["a"]
    # The bill is 12 × 0.30 − 2 × 0.05, against 3.00. The payout is half of 2.80, and the 0.50 that the bill has risen.
    assert home[["import_kwh", "export_kwh", "bill_eur", "own_rule_bill_eur"]].tolist() == [12, 2, 3.50, 3.00]
    assert home[["saving_eur", "payout_eur", "gain_eur", "supplier_gain_eur"]].tolist() == [2.80, 1.90, 1.40, 1.40]
    assert home[RESERVE_COLUMNS].tolist() == [2.50, 0.50, 0.20, 2.80]
    assert not rows.loc["b", [*RESERVE_COLUMNS, "payout_eur"]].any()

    assert all(text in books.page(home) for text in ("€2.80", "a1 €1.50", "a2 €1.50", "were not simulated"))
    assert "Income from reserves" not in books.page(rows.loc["b"])
    assert "aFRR calls were not simulated" in caplog.text


@pytest.mark.slow
def test_a_month_that_was_closed_without_the_reserve_columns_still_opens(tmp_path):
    books = Books.make(tmp_path)
    books.settle(MARCH_31, {"a": [10], "b": [2]})
    closed = books.statements(close=True)
    lake = open_workspace(tmp_path).lake
    stored = lake.read(STATEMENTS)
    added = stored.filter(regex="income|penalty|uncalled").columns
    lake.write(STATEMENTS, stored.drop(columns=[*added, "delivery_day", "mode"]), day=date(2025, 3, 1), mode="live")

    pd.testing.assert_frame_equal(books.statements(), closed)
