"""What each home saved, and which homes would have done better by their own rule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flows.report.comparison import BASELINE, RULES, Comparison, Estimate
from flows.report.table import Table, count, interval, number, words
from storage.workspace import OpenedWorkspace

MOST_HOMES_SHOWN, MOST_HOMES_NAMED = 200, 10
HOMES_AT_ONCE = 2000
LOSS_EUR = 0.005
"""Less than this would be shown as nothing."""
SAVING, LOW, HIGH = (f"saving_over_rule{part}_eur" for part in ("", "_low", "_high"))


@dataclass(frozen=True, eq=False)
class _Costs:
    """One strategy's, for the homes in the order of `parts`."""

    parts: pd.DataFrame
    daily_eur: np.ndarray
    """[home, day], in single precision."""

    def of(self, homes: pd.Index) -> "_Costs":
        """For these homes, which include its own."""
        if homes.equals(self.parts.index):
            return self
        daily = np.zeros((len(homes), self.daily_eur.shape[1]), np.float32)
        daily[homes.get_indexer(self.parts.index)] = self.daily_eur
        return _Costs(self.parts.reindex(homes, fill_value=0.0), daily)


def savings_statement(
    workspace: OpenedWorkspace, comparison: Comparison, mode: str, strategies: Sequence[str] | None = None
) -> pd.DataFrame:
    """A row for each home and strategy that has a rule to be measured against. Each home has its own cheaper rule."""
    names = [name for name in strategies or comparison.strategies if name != BASELINE and comparison.rules(name)]
    if not names:
        return pd.DataFrame()
    rules = {name: _costs(workspace, comparison, mode, name) for name in RULES if name in comparison.strategies}
    statements = []
    for name in names:
        own = rules[name] if name in rules else _costs(workspace, comparison, mode, name)
        homes = own.parts.index
        for each in rules.values():
            homes = homes.union(each.parts.index)
        own, others = own.of(homes), {rule: rules[rule].of(homes) for rule in comparison.rules(name)}
        idle = others[BASELINE].parts if BASELINE in others else own.parts * np.nan
        saved = idle.sub(own.parts)
        statement = {
            "strategy": name,
            "first_day": comparison.days[0],
            "last_day": comparison.days[-1],
            "idle_cost_eur": idle["total_eur"],
            "cost_eur": own.parts["total_eur"],
            "saving_eur": saved.pop("total_eur"),
        }
        over_rule = _over_rule(comparison, own, others)
        statements.append(pd.concat([pd.DataFrame(statement), saved.add_prefix("saving_on_"), over_rule], axis=1))
    return pd.concat(statements).round(6).rename_axis("home_id").reset_index()


def losing_homes(statement: pd.DataFrame, strategy: str) -> str:
    """A sentence that names them, the largest loss first."""
    if statement.empty or strategy not in set(statement["strategy"]):
        return ""
    homes = statement[statement["strategy"] == strategy]
    losing, rules = homes[homes[SAVING] <= -LOSS_EUR].sort_values(SAVING, kind="stable"), set(homes["rule"])
    if losing.empty:
        return f"No home would lose against {rules.pop() if len(rules) == 1 else 'its cheaper rule'}."
    named = [
        f"{home} ({number(-saving)} EUR against {rule})"
        for home, saving, rule in losing[["home_id", SAVING, "rule"]].head(MOST_HOMES_NAMED).itertuples(index=False)
    ]
    rest = len(losing) - len(named)
    others = f", and {rest:,} more, which `flexbid report` lists" * (rest > 0)
    return f"{len(losing):,} of {count(len(homes), 'home')} would lose: {', '.join(named)}{others}."


def statement_table(
    workspace: OpenedWorkspace, statement: pd.DataFrame, strategy: str, most: int = MOST_HOMES_SHOWN
) -> Table:
    """Least saving first. Beyond `most` homes the rest share a row, so that the table still adds up."""
    if statement.empty or strategy not in set(statement["strategy"]):
        return Table([], [])
    homes = statement[statement["strategy"] == strategy].set_index("home_id").sort_values(SAVING, kind="stable")
    shown, money = homes.head(most), ["rule_cost_eur", "cost_eur", SAVING, "saving_over_rule_on_fees_eur"]
    portfolio = workspace.portfolio.only(shown.index)
    facts = portfolio.homes.set_index("home_id").reindex(index=shown.index, columns=["pv_kwp", "charges"])
    kinds = portfolio.devices.groupby("home_id")["kind"].unique()

    def row(name: str, sums: pd.Series, *about: str) -> list[str]:
        *totals, fees = (number(value) for value in sums[money])
        bounds = interval(Estimate(np.nan, sums.get(LOW, np.nan), sums.get(HIGH, np.nan)))
        return [name, *(about or ("", "", "")), *totals, bounds, fees * bool(homes[money[-1]].any())]

    rows = []
    for home, sums in shown.iterrows():
        has = ", ".join(["PV"] * bool(facts.at[home, "pv_kwp"] > 0) + [words(kind) for kind in kinds.get(home, ())])
        charges = facts.at[home, "charges"]
        rows.append(row(str(home), sums, has, charges if isinstance(charges, str) else "", sums["rule"]))
    if len(rest := homes.iloc[most:]):
        rows.append(row(count(len(rest), "other home"), rest[money].sum()))
    rows.append(row("All homes", homes[money].sum()))
    headings = ["Home", "Has", "Charges", "Cheaper rule", "Its cost", "Cost", "Saving", "95 % interval"]
    return Table([*headings, "Of it, on charges"], rows, words=(0, 1, 2, 3)).without_empty_columns()


def _over_rule(comparison: Comparison, own: _Costs, rules: dict[str, _Costs]) -> pd.DataFrame:
    """In each draw of the days, the rule is the one that is cheaper in that draw."""
    totals, fees = (np.stack([each.parts[part] for each in rules.values()]) for part in ("total_eur", "fees_eur"))
    cheaper, weights = totals.round(6).argmin(0), comparison.day_counts.T.astype(np.float32)
    bounds = np.full((2, len(cheaper)), np.nan)
    for first in range(0, len(cheaper) if weights.size else 0, HOMES_AT_ONCE):
        some = slice(first, first + HOMES_AT_ONCE)
        draws = np.minimum.reduce([(each.daily_eur[some] - own.daily_eur[some]) @ weights for each in rules.values()])
        bounds[:, some] = np.quantile(draws, [0.025, 0.975], axis=1)
    columns = {
        "rule": np.array(list(rules))[cheaper],
        "rule_cost_eur": cheaper.choose(totals),
        SAVING: cheaper.choose(totals) - own.parts["total_eur"],
        LOW: bounds[0],
        HIGH: bounds[1],
        "saving_over_rule_on_fees_eur": cheaper.choose(fees) - own.parts["fees_eur"],
    }
    return pd.DataFrame(columns, own.parts.index)


def _costs(workspace: OpenedWorkspace, comparison: Comparison, mode: str, strategy: str) -> _Costs:
    """Read in batches, so that a home's day takes only four bytes."""
    days, costs = pd.Index(comparison.days), None
    for rows in workspace.lake.batches("home_costs", days[0], days[-1], mode, strategy):
        rows = rows[rows["delivery_day"].isin(days)]
        sums = rows.groupby("home_id")[[name for name in rows if name.endswith("_eur")]].sum()
        costs = costs or _Costs(0 * sums, np.zeros((len(sums), len(days)), np.float32))
        costs = costs.of(homes := costs.parts.index.union(sums.index))
        costs.daily_eur[homes.get_indexer(rows["home_id"]), days.get_indexer(rows["delivery_day"])] = rows["total_eur"]
        costs = _Costs(costs.parts.add(sums, fill_value=0), costs.daily_eur)
    assert costs is not None, "A settled day has its homes' costs."
    return costs
