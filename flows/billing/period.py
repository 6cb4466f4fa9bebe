"""Finds the settled days that a month's statements rest on, and refuses results that cannot be billed."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

import pandas as pd

from flows.billing.bills import BillingDay, ResultTables
from flows.billing.months import Month
from flows.day.ledger import Ledger
from flows.day.loading import workspace_for_day
from flows.day.parameters import day_range
from flows.day.provenance import Provenance
from flows.day.staleness import find_stale
from storage.errors import InputError
from storage.notices import Notice
from storage.settings.section import Section
from storage.snapshots import config_snapshot_name, with_config_snapshot
from storage.text import counted
from storage.workspace import OpenedWorkspace

OWN_RULE = "self-consumption"
_MAX_DAYS_NAMED = 5


@dataclass(frozen=True, eq=False)
class BillingPeriod:
    """The settled days of a month, live or of one strategy's backfill."""

    workspace: OpenedWorkspace
    month: Month
    mode: str
    evaluations: pd.DataFrame
    """A row for each day, by `delivery_day`. In live mode it is that of the strategy that drove the devices."""
    basis: str
    """A digest that changes whenever one of the days is settled with another result."""

    @classmethod
    def find(cls, workspace: OpenedWorkspace, month: Month, mode: str, strategy: str) -> Self:
        """Read which days are settled. `strategy` chooses among backfills, and is not used in live mode."""
        rows = workspace.lake.read("evaluations", month.first_day, month.last_day, mode)
        columns = [
            "delivery_day",
            "strategy",
            "shadow",
            "estimated",
            "simulated",
            "calls_not_simulated",
            "reconstructed_homes",
            "own_rule_eur",
        ]
        rows = rows.reindex(columns=[*columns, "total_eur", "fingerprint"])
        if mode == "live":
            billed = drivers(rows)
            used = billed
            decisions = workspace.lake.read("decisions", month.first_day, month.last_day, mode)
            terms = "".join(decisions.reindex(columns=["terms"])["terms"].dropna())
        else:
            billed = rows[rows["strategy"] == strategy]
            used = rows[rows["strategy"].isin([strategy, OWN_RULE])]
            terms = config_snapshot_name(workspace)
        basis = hashlib.sha256((used.to_csv(index=False) + terms).encode()).hexdigest()[:16]
        return cls(workspace, month, mode, billed.set_index("delivery_day"), basis)

    @property
    def days(self) -> list[date]:
        return list(self.evaluations.index)

    def days_marked(self, flag: str) -> list[date]:
        """Return the days whose evaluation has a label, such as `estimated` or `simulated`."""
        return list(self.evaluations.index[self.evaluations[flag].isin([True])])

    def missing_days(self) -> list[date]:
        """Return the days of the month that have homes and are not settled. Those before the first live day are not."""
        first = self.month.first_day
        if self.mode == "live":
            first = max([first, *self.workspace.lake.days("decisions", "live")[:1]])
        if first > self.month.last_day:
            return []
        unsettled = [day for day in day_range(first, self.month.last_day) if day not in self.evaluations.index]
        return [day for day in unsettled if len(self.workspace.portfolio.on(day).homes)]

    def check(self) -> list[Notice]:
        """Refuse days that have no result under the own rule, or a stale one. Return what remains in doubt."""
        if not self.days:
            return []
        span = f"{self.days[0]} {self.days[-1]}"
        if self.mode == "live":
            lacking = list(self.evaluations.index[self.evaluations["own_rule_eur"].isna()])
            remedy = f"flexbid resettle {span} --apply"
        else:
            settled = set(self.workspace.lake.days("evaluations", self.mode, OWN_RULE))
            lacking = [day for day in self.days if day not in settled]
            remedy = f"flexbid backfill {span} --strategy {OWN_RULE}"
        if lacking:
            raise InputError(
                f"A statement compares each day with the devices' own rule, which has no result on "
                f"{name_days(lacking)}. Run `{remedy}`."
            )
        if self.mode == "live":
            return []
        strategy = self.evaluations["strategy"].iloc[0]
        staleness = find_stale(self.workspace, self.mode, sorted({strategy, OWN_RULE}), self.days)
        if staleness.strategies:
            raise InputError(staleness.message)
        return [Notice.warning("doubtful_saving", text) for text in staleness.caveats] + self._outdated(strategy)

    def _outdated(self, strategy: str) -> list[Notice]:
        """Warn if a backfill was made with other settings or another portfolio than today's."""
        decisions = self.workspace.lake.read("decisions", self.days[0], self.days[-1], self.mode, strategy)
        decisions = decisions.reindex(columns=["delivery_day", "snapshot", "provenance"]).dropna()
        earlier = decisions[decisions["snapshot"] != config_snapshot_name(self.workspace)].drop_duplicates("snapshot")
        for day, stored in zip(earlier["delivery_day"], earlier["provenance"], strict=True):
            has_homes = len(self.workspace.portfolio.on(day).homes) > 0
            if not has_homes or Provenance.from_json(stored).differences(
                Provenance.of_configuration(self.workspace, day)
            ):
                text = (
                    "The settings or the portfolio have changed since this backfill, and the statements are on the "
                    "earlier ones. Backfill the month again for today's."
                )
                return [Notice.warning("outdated_backfill", text)]
        return []

    def billing_days(self) -> Iterator[tuple[BillingDay, ResultTables, ResultTables]]:
        """Yield each day, with the tables of its results as steered and under the own rule."""
        for day, strategy in self.evaluations["strategy"].items():
            workspace = billing_workspace(self.workspace, self.mode, strategy, day)
            own_rule = ResultTables.own_rule_beside(strategy) if self.mode == "live" else ResultTables(OWN_RULE)
            yield BillingDay.load(workspace, self.mode, day, strategy), ResultTables(strategy), own_rule


def billing_workspace(workspace: OpenedWorkspace, mode: str, strategy: str, day: date) -> OpenedWorkspace:
    """Return the workspace with the settings and the portfolio that a day was settled with.

    A backfill gets today's retail contracts and keys for costs, as far as its results do not depend on them. So a
    contract can be tried without replaying the days.
    """
    ledger = Ledger(workspace.lake, mode, strategy)
    if mode == "live":
        return workspace_for_day(workspace, ledger, day)
    decision = ledger.decision(day)
    if decision is None or "snapshot" not in decision:
        return workspace
    settled = with_config_snapshot(workspace, decision["snapshot"])

    today = workspace.settings
    portfolio = settled.portfolio
    retail = _with_current(settled.settings.retail, today.retail, "gain_share")
    if settled.settings.market.trading:
        retail |= today.retail
        homes = portfolio.homes
        contracts = homes.home_id.map(workspace.portfolio.homes.set_index("home_id").retail).fillna(homes.retail)
        portfolio = replace(portfolio, homes=homes.assign(retail=contracts))
    communities = _with_current(settled.settings.communities, today.communities, "cost_key")
    settings = settled.settings.model_copy(update={"retail": retail, "communities": communities})
    return replace(settled, settings=settings, portfolio=portfolio)


def _with_current(tables: Mapping[str, Section], current: Mapping[str, Section], key: str) -> dict[str, Section]:
    """Return tables of the settings, each with one key as the current table of its name has it."""
    return {
        name: table.model_copy(update={key: getattr(current.get(name, table), key)}) for name, table in tables.items()
    }


def drivers(evaluations: pd.DataFrame) -> pd.DataFrame:
    """Return the live days' rows of the strategy that drove the devices, and not of those that only bid beside it."""
    is_shadow = evaluations.reindex(columns=["shadow"])["shadow"].isin([True])
    return evaluations[~is_shadow].drop_duplicates("delivery_day")


def name_days(days: list[date]) -> str:
    """Return text such as "3 days (2026-03-01 to 2026-03-02, 2026-03-09)"."""
    spans: list[list[date]] = []
    for day in days:
        if spans and (day - spans[-1][-1]).days == 1:
            spans[-1].append(day)
        else:
            spans.append([day])
    names = [f"{span[0]} to {span[-1]}" if len(span) > 1 else str(span[0]) for span in spans]
    if len(names) > _MAX_DAYS_NAMED:
        names[_MAX_DAYS_NAMED:] = ["and more"]
    return f"{counted(len(days), 'day')} ({', '.join(names)})"
