"""A live day on the terms that it was bid on: its step, its calendar, its settings and its portfolio."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta
from itertools import groupby

import pandas as pd

from flows.books.ledger import Ledger, Planned
from flows.books.settlement import Cleared
from flows.books.terms import terms_on
from flows.day.strategy import StrategyChoice, resolve
from optimization.market.terms import Terms
from storage import calendar
from storage.snapshots import with_config_snapshot
from storage.workspace import OpenedWorkspace


def workspace_of(workspace: OpenedWorkspace, ledger: Ledger, day: date) -> OpenedWorkspace:
    """The workspace as it was when the day was bid, or as it is if the day has no live bid."""
    decided = ledger.read("decisions", day)
    if decided.empty or ledger.mode != "live":
        return workspace
    if isinstance(name := decided.iloc[0].get("terms"), str):
        return workspace if name == workspace.terms else with_config_snapshot(workspace, name)
    # Format 1 kept no terms. Its days ran from the site's midnight, and their plans tell their step.
    site = workspace.settings.site.model_copy(update={"day_timezone": workspace.settings.site.timezone})
    if planned := ledger.planned(day, brief=True):
        steps_now, steps_then = len(calendar.day_starts(site, day)), planned.plan.energy_kwh.shape[1]
        site = site.model_copy(update={"step_minutes": site.step_minutes * steps_now // steps_then})
    return replace(workspace, settings=workspace.settings.model_copy(update={"site": site}))


def by_grid(
    workspace: OpenedWorkspace, first: date, last: date, mode: str
) -> Iterator[tuple[OpenedWorkspace, date, date]]:
    """Runs of days that share a step, each with a workspace of that step. Only live days can differ from today's."""
    site, days = workspace.settings.site, [first + timedelta(n) for n in range((last - first).days + 1)]
    decided = workspace.lake.read("decisions", first, last, mode).reindex(columns=["delivery_day", "terms", "shadow"])
    kept = decided[~decided.shadow.isin([True])].dropna(subset="terms").set_index("delivery_day").terms.to_dict()
    minutes = {name: with_config_snapshot(workspace, name).settings.site.step_minutes for name in set(kept.values())}
    for step, group in groupby(days, lambda day: minutes.get(kept.get(day), site.step_minutes)):
        settings = workspace.settings.model_copy(update={"site": site.model_copy(update={"step_minutes": step})})
        span = list(group)
        yield replace(workspace, settings=settings), span[0], span[-1]


def day_at(workspace: OpenedWorkspace, ledger: Ledger, moment: pd.Timestamp) -> date:
    """The delivery day that holds a moment. One that was bid on the site's own calendar keeps its hours."""
    site = workspace.settings.site
    day, own_date = calendar.local_day(site, moment), moment.tz_convert(site.timezone).date()
    if (
        own_date != day
        and calendar.local_day(workspace_of(workspace, ledger, own_date).settings.site, moment) == own_date
    ):
        return own_date
    return day


def choice_and_terms(workspace: OpenedWorkspace, day: date, planned: Planned) -> tuple[StrategyChoice, Terms]:
    """`workspace` is the day's own."""
    choice = resolve(workspace.settings, planned.delivers_as)
    gate = calendar.gate_closure(day, workspace.settings.market)
    return choice, replace(
        terms_on(workspace, day, replace(choice.options, learn_premiums=False), gate),
        planning_short_eur_per_mwh=planned.short_premium_eur_per_mwh,
        planning_long_eur_per_mwh=planned.long_discount_eur_per_mwh,
    )


def as_planned(workspace: OpenedWorkspace, day: date, planned: Planned) -> Cleared | None:
    """The day as it is delivered. None before its plan after the auction. `workspace` is the day's own."""
    if planned.commitment is None:
        return None
    choice, terms = choice_and_terms(workspace, day, planned)
    held, later = (
        (planned.commitment, planned.plan, planned.start),
        Ledger(workspace.lake, "live", planned.strategy).stages(day),
    )
    return Cleared(day, choice, planned.fleet, terms, *held, workspace, later=later)
