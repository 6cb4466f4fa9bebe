"""A comparison on the homes' own retail contracts: what each customer gains, and what the supplier does.

The saving of a home is the portfolio's. A customer on a fixed rate can lose by it, until a payout makes up for that.
"""

from dataclasses import dataclass
from datetime import date
from itertools import groupby

import pandas as pd

from flows.billing.bills import BillingDay, ResultTables
from flows.billing.months import Month
from flows.billing.payouts import amounts_in_cents, beside_own_rule, gain_before_payout_eur, gain_shares
from flows.billing.period import billing_workspace
from flows.report.comparison import SELF_CONSUMPTION
from flows.report.formatting import Table, count, number
from flows.report.statement import MAX_HOMES_IN_TABLE, SAVING, losing_homes
from flows.report.subject import ReportSubject
from storage.errors import InputError

_HEADINGS = {
    "own_rule_bill_eur": "Baseline's bill",
    "bill_eur": "Bill",
    "wear_eur": "Extra wear",
    "payout_eur": "Payout",
    "gain_eur": "Customer's gain",
    "supplier_gain_eur": "Supplier's gain",
    "margin_eur": "Supplier's margin",
}


@dataclass(frozen=True, eq=False)
class ContractGains:
    """The main strategy's result on the contracts, as the monthly statements of its days add up."""

    strategy: str
    baseline: str
    """What stands for the own rule: `self-consumption` if it is in the comparison."""
    amounts: pd.DataFrame
    """The columns of `_HEADINGS`, by home."""
    before_payout_eur: pd.DataFrame
    """[home, baseline]: the customer's gain on the contract alone."""
    error: str = ""
    """Why the homes could not be billed. The tables are then empty."""

    def sentences(self, full_list: str) -> str:
        """Say who would lose on the contracts, and how payouts divide the saving."""
        if self.error:
            return f"What the homes would gain or lose on their retail contracts is unknown. {self.error}"
        against_cheaper = {
            "strategy": self.strategy,
            SAVING: self.before_payout_eur.min(axis=1),
            "rule": self.before_payout_eur.round(6).idxmin(axis=1),
        }
        losing = losing_homes(pd.DataFrame(against_cheaper).reset_index(), self.strategy, full_list)
        totals = self.amounts.sum()
        return (
            f"On the retail contracts, before payouts: {losing} With payouts of {number(totals['payout_eur'])} EUR, "
            f"the customers gain {number(totals['gain_eur'])} EUR against {self.baseline}, and the supplier "
            f"{number(totals['supplier_gain_eur'])} EUR. The supplier's margin is {number(totals['margin_eur'])} EUR."
        )

    def table(self, max_homes: int = MAX_HOMES_IN_TABLE) -> Table:
        """Tabulate the homes, the largest payout first. Those beyond `max_homes` share a row."""
        if self.error:
            return Table([], [])
        homes = self.amounts.sort_values("payout_eur", ascending=False, kind="stable")
        rows = [[str(home), *map(number, amounts)] for home, amounts in homes.head(max_homes).iterrows()]
        if len(homes) > max_homes:
            rows.append([count(len(homes) - max_homes, "other home"), *map(number, homes.iloc[max_homes:].sum())])
        rows.append(["All homes", *map(number, homes.sum())])
        return Table(["Home", *_HEADINGS.values()], rows)

    def added_to(self, statement: pd.DataFrame) -> pd.DataFrame:
        """Return the savings statement with these figures in the main strategy's rows."""
        if self.error:
            return statement
        columns = self.amounts.assign(gain_before_payout_eur=self.before_payout_eur.min(axis=1).round(6))
        return statement.merge(columns.assign(strategy=self.strategy).reset_index(), "left", ["home_id", "strategy"])


def contract_gains(subject: ReportSubject) -> ContractGains | None:
    """Bill the compared days on the contracts.

    Return None if there is no baseline, or if what each home pays is its part of the portfolio's cost anyway.
    """
    comparison = subject.comparison
    baselines = comparison.baselines(subject.main)
    workspace = subject.as_settled if subject.mode == "live" else subject.workspace
    if not baselines or not workspace.settings.market.trading or (workspace.portfolio.homes.retail == "").all():
        return None
    own_rule = SELF_CONSUMPTION if SELF_CONSUMPTION in baselines else baselines[0]
    try:
        months = [_month_totals(subject, list(days), baselines) for _, days in groupby(comparison.days, Month.of)]
    except InputError as error:
        return ContractGains(subject.main, own_rule, pd.DataFrame(), pd.DataFrame(), str(error))

    cents = pd.concat(amounts_in_cents(totals[own_rule]) for totals in months).groupby("home_id").sum()
    before_payout = {
        name: pd.concat(gain_before_payout_eur(totals[name]) for totals in months).groupby("home_id").sum()
        for name in baselines
    }
    return ContractGains(subject.main, own_rule, cents[list(_HEADINGS)] / 100, pd.DataFrame(before_payout))


def who_would_lose(gains: ContractGains | None, statement: pd.DataFrame, strategy: str, full_list: str) -> str:
    """Name the homes that would lose: on their retail contracts if they have any, and else on their share of costs."""
    return gains.sentences(full_list) if gains else losing_homes(statement, strategy, full_list)


def _month_totals(subject: ReportSubject, days: list[date], baselines: list[str]) -> dict[str, pd.DataFrame]:
    """Return, for each baseline, `beside_own_rule` summed over these days."""
    comparison = subject.comparison
    tables = {
        name: ResultTables(name)
        if name in comparison.strategies
        else ResultTables.own_rule_beside(comparison.own_rule_from)
        for name in baselines
    }
    daily: dict[str, list[pd.DataFrame]] = {name: [] for name in baselines}
    for day in days:
        workspace = billing_workspace(subject.workspace, subject.mode, subject.main, day)
        billing_day = BillingDay.load(workspace, subject.mode, day, subject.main)
        bills = billing_day.bills(ResultTables(subject.main))
        for name in baselines:
            daily[name].append(beside_own_rule(bills, billing_day.bills(tables[name]), gain_shares(billing_day)))
    return {name: pd.concat(frames).groupby("home_id").sum() for name, frames in daily.items()}
