"""What each home saved."""

from datetime import date

import pandas as pd

from flows.report.comparison import BASELINE, Comparison
from flows.report.table import Table, count, number
from storage.workspace import Workspace

DAYS_AT_ONCE, MOST_HOMES_SHOWN = 31, 200


def savings_statement(workspace: Workspace, comparison: Comparison, mode: str) -> pd.DataFrame:
    """A row for each home and strategy but idle. Empty if idle is not compared."""
    others = [name for name in comparison.strategies if name != BASELINE]
    if BASELINE not in comparison.strategies or not others:
        return pd.DataFrame()
    idle = _costs_by_home(workspace, comparison.days, mode, BASELINE)
    statements = []
    for name in others:
        costs = _costs_by_home(workspace, comparison.days, mode, name)
        saved = idle.sub(costs, fill_value=0)
        statement = {
            "strategy": name,
            "first_day": comparison.days[0],
            "last_day": comparison.days[-1],
            "idle_cost_eur": idle["total_eur"],
            "cost_eur": costs["total_eur"],
            "saving_eur": saved.pop("total_eur"),
        }
        statements.append(pd.DataFrame(statement).join(saved.add_prefix("saving_on_")))
    return pd.concat(statements).round(6).rename_axis("home_id").reset_index()


def statement_table(workspace: Workspace, statement: pd.DataFrame, strategy: str) -> Table:
    """Largest saving first. Beyond `MOST_HOMES_SHOWN` the rest share a row, so that the table still adds up."""
    columns = ["idle_cost_eur", "cost_eur", "saving_eur"]
    homes = statement[statement["strategy"] == strategy].set_index("home_id")[columns]
    homes = homes.sort_values("saving_eur", ascending=False, kind="stable")
    portfolio = workspace.portfolio
    owners = {"PV": set(portfolio.homes.loc[portfolio.homes["pv_kwp"] > 0, "home_id"])}
    for kind, table in portfolio.tables.items():
        owners[{"water_heater": "tank", "ev": "EV"}.get(kind.name, kind.name.replace("_", " "))] = set(table["home_id"])
    rows = [
        [home, ", ".join(kind for kind, ids in owners.items() if home in ids), *map(number, money)]
        for home, money in homes.head(MOST_HOMES_SHOWN).iterrows()
    ]
    if len(rest := homes.iloc[MOST_HOMES_SHOWN:]):
        rows.append([count(len(rest), "other home"), "", *map(number, rest.sum())])
    rows.append(["All homes", "", *map(number, homes.sum())])
    return Table(["Home", "Has", "Cost under idle", "Cost", "Saving"], rows, words=(0, 1))


def _costs_by_home(workspace: Workspace, days: list[date], mode: str, strategy: str) -> pd.DataFrame:
    sums = []
    for offset in range(0, len(days), DAYS_AT_ONCE):
        some = days[offset : offset + DAYS_AT_ONCE]
        rows = workspace.lake.read("home_costs", some[0], some[-1], mode, strategy)
        rows = rows[rows["delivery_day"].isin(some)]
        sums.append(rows.groupby("home_id")[[name for name in rows if name.endswith("_eur")]].sum())
    return pd.concat(sums).groupby(level=0).sum()
