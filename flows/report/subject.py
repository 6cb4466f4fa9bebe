"""Chooses what a comparison is about. The terminal, the report, the artifacts and `compare()` all start here.

Stale results are left out in this one place, so that none of them can state a saving from one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import pandas as pd

from flows.day.staleness import Staleness, find_stale
from flows.report import tables
from flows.report.as_settled import mean_home_count, workspace_as_settled
from flows.report.comparison import Comparison, compare
from flows.report.hidden_batteries import hidden_battery_warnings
from flows.report.reserves import ReserveResults, uncalled_warnings
from storage.errors import InputError
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True, eq=False)
class ReportSubject:
    """What a report is about."""

    workspace: OpenedWorkspace
    """With today's settings and portfolio."""
    mode: str
    comparison: Comparison
    """Of the strategies that are not stale, or of the main one alone if that is stale."""
    main: str
    """The strategy that the headline and the key figures are about."""
    staleness: Staleness
    uncompared_eur: dict[str, float]
    """The total cost of each strategy that staleness keeps out of the comparison."""
    left_out: Sequence[str] = ()
    """The stored strategies that lack some of the main one's days."""

    @cached_property
    def as_settled(self) -> OpenedWorkspace:
        """The workspace with the homes, devices and settings that the main strategy's days were settled with."""
        return workspace_as_settled(self.workspace, self.mode, self.main, self.comparison.days)

    @cached_property
    def reserves(self) -> ReserveResults:
        return ReserveResults.of(self.as_settled, self.mode, self.comparison)

    @cached_property
    def warnings(self) -> list[str]:
        """What may make the savings wrong, or keeps them from being stated. It belongs beside the headline."""
        return [
            *self.staleness.caveats,
            *tables.reconstruction_warnings(self.comparison),
            *uncalled_warnings(self.comparison),
            *hidden_battery_warnings(self.as_settled, self.comparison.days),
        ]

    @cached_property
    def caveats(self) -> list[str]:
        """What else a reader must know about these strategies and days."""
        days = self.comparison.days
        decisions = self.workspace.lake.read("decisions", days[0], days[-1], self.mode)
        found = tables.comparison_caveats(self.as_settled, self.comparison)
        found += tables.own_forecast_caveats(decisions, self.comparison)
        if self.left_out:
            found.append(f"Left out, for lack of some of these days: {', '.join(self.left_out)}.")
        return found


def choose_subject(
    workspace: OpenedWorkspace, first: date | None, last: date | None, requested: list[str] | None, mode: str
) -> ReportSubject:
    """Compare the requested strategies on their common days, or by default all that have the main one's days."""
    evaluations = workspace.lake.read("evaluations", first, last, mode)
    period = (f" from {first}" if first else "") + (f" to {last}" if last else "")
    if evaluations.empty:
        raise InputError(
            f"{workspace.root} has no settled day{period} to report. Run `flexbid backfill FIRST LAST` first."
        )
    days_of = evaluations.groupby("strategy")["delivery_day"].agg(set).to_dict()
    for name in requested or ():
        if name not in days_of:
            raise InputError(f'--strategy: "{name}" has no settled day{period}. Those that have: {", ".join(days_of)}.')

    main = tables.main_strategy(workspace, requested or list(days_of))
    names = requested or [name for name, days in days_of.items() if days >= days_of[main]]
    subject = subject_of(workspace, evaluations, names, mode)
    if subject is None:
        raise InputError(f"{', '.join(names)} have no settled day in common{period}. Backfill them over the same days.")
    return replace(subject, left_out=[] if requested else [name for name in days_of if name not in names])


def subject_of(
    workspace: OpenedWorkspace, evaluations: pd.DataFrame, strategies: Sequence[str], mode: str
) -> ReportSubject | None:
    """Compare the strategies on the settled days that they have in common. Returns None if there is none."""
    comparison = compare(evaluations, strategies, workspace.portfolio)
    if comparison is None:
        return None
    main = tables.main_strategy(workspace, strategies)
    staleness = find_stale(workspace, mode, strategies, comparison.days)
    uncompared_eur = {}
    if staleness.strategies:
        kept = [main] if main in staleness.strategies else [n for n in strategies if n not in staleness.strategies]
        uncompared_eur = {name: float(comparison.daily_eur[name].sum()) for name in strategies if name not in kept}
        comparison = compare(comparison.evaluations, kept, workspace.portfolio)
        assert comparison is not None
    homes = mean_home_count(workspace, mode, main, comparison.days)
    benchmarks = ReserveResults.of(workspace, mode, comparison).benchmarks()
    comparison = replace(comparison, homes=homes or comparison.homes, benchmarks=benchmarks)
    return ReportSubject(workspace, mode, comparison, main, staleness, uncompared_eur)
