"""The savings statement: what each home saved, and which homes would have done better on a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flows.report.comparison import BASELINES, IDLE, INTERVAL_QUANTILES, Comparison, Estimate
from flows.report.formatting import HALF_CENT_EUR, Table, count, display_name, interval, number
from storage.workspace import OpenedWorkspace

MAX_HOMES_IN_TABLE = 200
MAX_HOMES_IN_SENTENCE = 10
HOMES_PER_BOOTSTRAP_BATCH = 2000

# Columns of the statement. In its CSV file, a baseline is called a rule.
SAVING = "saving_over_rule_eur"
SAVING_LOW = "saving_over_rule_low_eur"
SAVING_HIGH = "saving_over_rule_high_eur"
SAVING_ON_FEES = "saving_over_rule_on_fees_eur"
RESERVE_INCOME = "reserve_income_eur"


@dataclass(frozen=True, eq=False)
class _HomeCosts:
    """One strategy's costs by home."""

    totals: pd.DataFrame
    """[home, cost component], summed over the days."""
    daily_eur: np.ndarray
    """[home, day], in single precision."""

    def extended_to(self, homes: pd.Index) -> "_HomeCosts":
        """Return the costs of a superset of the homes. The added homes cost nothing."""
        if homes.equals(self.totals.index):
            return self
        daily_eur = np.zeros((len(homes), self.daily_eur.shape[1]), np.float32)
        daily_eur[homes.get_indexer(self.totals.index)] = self.daily_eur
        return _HomeCosts(self.totals.reindex(homes, fill_value=0.0), daily_eur)


def savings_statement(
    workspace: OpenedWorkspace, comparison: Comparison, mode: str, strategies: Sequence[str] | None = None
) -> pd.DataFrame:
    """Return a row for each home and each strategy that has a baseline. Each home has its own cheaper baseline."""
    names = [name for name in strategies or comparison.strategies if comparison.baselines(name)]
    if not names:
        return pd.DataFrame()
    baseline_costs = {
        name: _read_home_costs(workspace, comparison, mode, name) for name in BASELINES if name in comparison.daily_eur
    }
    statements = []
    for name in names:
        costs = baseline_costs.get(name) or _read_home_costs(workspace, comparison, mode, name)
        homes = costs.totals.index
        for baseline in baseline_costs.values():
            homes = homes.union(baseline.totals.index)
        costs = costs.extended_to(homes)
        baselines = {baseline: baseline_costs[baseline].extended_to(homes) for baseline in comparison.baselines(name)}
        over_idle = _savings_over_idle(comparison, name, costs, baselines.get(IDLE))
        over_baseline = _savings_over_cheaper_baseline(comparison, costs, baselines)
        statements.append(pd.concat([over_idle, over_baseline], axis=1))
    return pd.concat(statements).round(6).rename_axis("home_id").reset_index()


def homes_by_saving(statement: pd.DataFrame, strategy: str) -> list[str]:
    """Return the ids of the homes, the least saving first."""
    homes = _rows_of(statement, strategy)
    return [] if homes.empty else homes.sort_values(SAVING, kind="stable")["home_id"].tolist()


def losing_homes(statement: pd.DataFrame, strategy: str, full_list: str = "`flexbid report`") -> str:
    """Name the homes that would lose, the largest loss first. `full_list` says where to find any that are left out."""
    homes = _rows_of(statement, strategy)
    if homes.empty:
        return ""
    losing = homes[homes[SAVING] <= -HALF_CENT_EUR].sort_values(SAVING, kind="stable")
    if losing.empty:
        baselines = homes["rule"].unique()
        return f"No home would lose against {baselines[0] if len(baselines) == 1 else 'its cheaper baseline'}."
    largest = losing[["home_id", SAVING, "rule"]].head(MAX_HOMES_IN_SENTENCE)
    named = [
        f"{home} ({number(-saving)} EUR against {baseline})"
        for home, saving, baseline in largest.itertuples(index=False)
    ]
    if len(losing) > len(largest):
        named.append(f"and {len(losing) - len(largest):,} more, which {full_list} lists")
    return f"{len(losing):,} of {count(len(homes), 'home')} would lose: {', '.join(named)}."


def statement_table(
    workspace: OpenedWorkspace, statement: pd.DataFrame, strategy: str, max_homes: int = MAX_HOMES_IN_TABLE
) -> Table:
    """Tabulate the homes, the least saving first. Those beyond `max_homes` share a row, so that the table adds up."""
    homes = _rows_of(statement, strategy)
    if homes.empty:
        return Table([], [])
    homes = homes.set_index("home_id").sort_values(SAVING, kind="stable")
    shown = homes.head(max_homes)
    others = homes.iloc[max_homes:]
    amounts = ["rule_cost_eur", "cost_eur", SAVING, SAVING_ON_FEES, RESERVE_INCOME]
    has_reserves = homes[RESERVE_INCOME].any()
    has_fees = homes[SAVING_ON_FEES].any()

    def amount_cells(row: pd.Series) -> list[str]:
        saving = Estimate(row[SAVING], row.get(SAVING_LOW, np.nan), row.get(SAVING_HIGH, np.nan))
        on_fees = number(row[SAVING_ON_FEES]) if has_fees else ""
        on_reserves = number(row[RESERVE_INCOME]) if has_reserves else ""
        costs = [number(row["cost_eur"]), number(row["rule_cost_eur"])]
        return [number(saving.value), interval(saving), on_reserves, on_fees, *costs]

    portfolio = workspace.portfolio.only(shown.index)
    details = portfolio.homes.set_index("home_id").reindex(index=shown.index, columns=["pv_kwp", "charges"])
    device_kinds = portfolio.devices.groupby("home_id")["kind"].unique()
    rows = []
    for home, row in shown.iterrows():
        equipment = ["PV"] if details.at[home, "pv_kwp"] > 0 else []
        equipment += [display_name(kind) for kind in device_kinds.get(home, ())]
        charges = details.at[home, "charges"]
        charges = charges if isinstance(charges, str) else ""
        rows.append([str(home), *amount_cells(row), row["rule"], ", ".join(equipment), charges])
    if len(others):
        rows.append([count(len(others), "other home"), *amount_cells(others[amounts].sum()), "", "", ""])
    rows.append(["All homes", *amount_cells(homes[amounts].sum()), "", "", ""])
    headings = [
        "Home",
        "Saving",
        "95 % interval",
        "Of which reserves",
        "Of which on charges",
        "Cost",
        "Baseline's cost",
    ]
    headings += ["Baseline", "Equipment", "Charges"]
    return Table(headings, rows, text_columns=(0, 7, 8, 9)).without_empty_columns()


def _rows_of(statement: pd.DataFrame, strategy: str) -> pd.DataFrame:
    return statement if statement.empty else statement[statement["strategy"] == strategy]


def _savings_over_idle(
    comparison: Comparison, strategy: str, costs: _HomeCosts, idle: _HomeCosts | None
) -> pd.DataFrame:
    """Return each home's saving over `idle`, in total and by component. Without `idle` the savings are NaN."""
    idle_totals = costs.totals * np.nan if idle is None else idle.totals
    savings = idle_totals.sub(costs.totals)
    summary = {
        "strategy": strategy,
        "first_day": comparison.days[0],
        "last_day": comparison.days[-1],
        "idle_cost_eur": idle_totals["total_eur"],
        "cost_eur": costs.totals["total_eur"],
        "saving_eur": savings["total_eur"],
    }
    return pd.concat([pd.DataFrame(summary), savings.drop(columns="total_eur").add_prefix("saving_on_")], axis=1)


def _savings_over_cheaper_baseline(
    comparison: Comparison, costs: _HomeCosts, baselines: dict[str, _HomeCosts]
) -> pd.DataFrame:
    total_eur = np.stack([baseline.totals["total_eur"] for baseline in baselines.values()])  # [baseline, home]
    fees_eur = np.stack([baseline.totals["fees_eur"] for baseline in baselines.values()])
    cheaper = total_eur.round(6).argmin(axis=0)
    low_eur, high_eur = _saving_intervals(comparison, costs, list(baselines.values()))
    columns = {
        "rule": np.array(list(baselines))[cheaper],
        "rule_cost_eur": cheaper.choose(total_eur),
        SAVING: cheaper.choose(total_eur) - costs.totals["total_eur"],
        SAVING_LOW: low_eur,
        SAVING_HIGH: high_eur,
        SAVING_ON_FEES: cheaper.choose(fees_eur) - costs.totals["fees_eur"],
        RESERVE_INCOME: 0.0 - costs.totals.get("reserve_eur", 0.0),
    }
    return pd.DataFrame(columns, costs.totals.index)


def _saving_intervals(comparison: Comparison, costs: _HomeCosts, baselines: list[_HomeCosts]) -> np.ndarray:
    """Return the low and high bounds as [2, home]. Each bootstrap sample uses the baseline that is cheaper in it."""
    home_count = len(costs.totals)
    bounds = np.full((2, home_count), np.nan)
    weights = comparison.bootstrap_weights.T.astype(np.float32)  # [day, sample]
    if not weights.size:
        return bounds
    for first in range(0, home_count, HOMES_PER_BOOTSTRAP_BATCH):
        batch = slice(first, first + HOMES_PER_BOOTSTRAP_BATCH)
        savings = [(baseline.daily_eur[batch] - costs.daily_eur[batch]) @ weights for baseline in baselines]
        bounds[:, batch] = np.quantile(np.minimum.reduce(savings), INTERVAL_QUANTILES, axis=1)
    return bounds


def _read_home_costs(workspace: OpenedWorkspace, comparison: Comparison, mode: str, strategy: str) -> _HomeCosts:
    """Read `home_costs` in batches, so that memory holds only four bytes for each home and day."""
    days = pd.Index(comparison.days)
    table = "home_costs"
    if strategy not in comparison.strategies:
        table = "own_rule_costs"
        strategy = comparison.own_rule_from
    costs = None
    for rows in workspace.lake.batches(table, days[0], days[-1], mode, strategy):
        rows = rows[rows["delivery_day"].isin(days)]
        amounts = [column for column in rows if column.endswith("_eur") and column != "own_rule_eur"]
        sums = rows.groupby("home_id")[amounts].sum()
        if costs is None:
            costs = _HomeCosts(0 * sums, np.zeros((len(sums), len(days)), np.float32))
        homes = costs.totals.index.union(sums.index)
        costs = costs.extended_to(homes)
        costs.daily_eur[homes.get_indexer(rows["home_id"]), days.get_indexer(rows["delivery_day"])] = rows["total_eur"]
        costs = _HomeCosts(costs.totals.add(sums, fill_value=0), costs.daily_eur)
    assert costs is not None, "A settled day has its homes' costs."
    return costs
