"""Rebuilds a live day from the ledger, with the settings and the portfolio that it was bid on."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta
from itertools import groupby

import pandas as pd

from flows.day.awards import reserve_results
from flows.day.ledger import Ledger
from flows.day.records import PlanRecord
from flows.day.strategy import resolve_strategy
from flows.day.terms import terms_on
from flows.day.trading_day import BidPlaced, DaySettled, Phase, TradingDay
from flows.migrations import format_1
from optimization.market.orders import BLOCKS
from optimization.market.terms import Terms
from optimization.strategies.interface import Options
from optimization.strategies.stages import Stage
from storage import calendar
from storage.errors import InputError
from storage.markets import DAY_AHEAD, markets_of
from storage.snapshots import with_config_snapshot
from storage.workspace import OpenedWorkspace


def workspace_for_day(workspace: OpenedWorkspace, ledger: Ledger, day: date) -> OpenedWorkspace:
    """Return the workspace as it was when the day was bid, or as it is if the day has no live bid."""
    decision = ledger.decision(day) if ledger.mode == "live" else None
    if decision is None:
        return workspace
    snapshot = decision.get("terms")  # The name of the day's config snapshot. Days in lake format 1 have none.
    if snapshot is None:
        record = ledger.plan_record(day, brief=True)
        planned_steps = record.plan.energy_kwh.shape[1] if record else None
        return format_1.workspace_of_day(workspace, day, planned_steps)
    return workspace if snapshot == workspace.terms else with_config_snapshot(workspace, snapshot)


def workspace_or_todays(workspace: OpenedWorkspace, ledger: Ledger, day: date) -> OpenedWorkspace:
    """Return `workspace_for_day`, or today's if the day's snapshot is damaged. Never settle on this."""
    try:
        return workspace_for_day(workspace, ledger, day)
    except InputError:
        return workspace


def restore_day(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, record: PlanRecord, as_of: pd.Timestamp | None = None
) -> TradingDay:
    """Rebuild a live day as its records left it. `workspace` is the one from `workspace_for_day`.

    The trades are left out, because they follow from the bids and from the inputs that are known at a given time.
    The awards of reserves are those known at `as_of`.
    """
    choice = resolve_strategy(workspace, record.delivers_as)
    trading_day = TradingDay(day, workspace, choice, record.fleet, stored_terms(workspace, day, choice.options, record))
    trading_day = reserve_results(workspace, ledger, day, as_of).applied_to(trading_day)

    plan = record.plan if choice.strategy.in_shards else record.plan.in_memory()
    provisional_plan = Stage(0, record.start, plan)
    trading_day = trading_day.apply(
        BidPlaced(DAY_AHEAD, ledger.orders("bids", day), ledger.orders(BLOCKS, day), provisional_plan),
        *(BidPlaced(auction, curves) for auction, curves in ledger.secondary_bids(day).items()),
    )
    if record.commitment is None:
        return trading_day
    trading_day = replace(
        trading_day,
        phase=Phase.CLEARED,
        cleared_commitment=record.commitment,
        first_position=record.first_position,
        stages=(*trading_day.stages, *ledger.later_stages(day)),
    )
    return trading_day.apply(DaySettled()) if ledger.is_settled(day) else trading_day


def load_cleared_day(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp | None = None
) -> TradingDay | None:
    """Read a live day that has been planned on the auction's prices, and otherwise return None. It solves nothing."""
    record = ledger.plan_record(day)
    if record is None or record.commitment is None:
        return None
    return restore_day(workspace_for_day(workspace, ledger, day), ledger, day, record, as_of)


def stored_terms(workspace: OpenedWorkspace, day: date, options: Options, record: PlanRecord) -> Terms:
    """Return a live day's terms as they were known at its gate, with the imbalance premiums that it stored."""
    gate = markets_of(workspace.settings).main.gate_closure(day)
    return replace(
        terms_on(workspace, day, replace(options, learn_premiums=False), gate),
        planning_short_eur_per_mwh=record.short_premium_eur_per_mwh,
        planning_long_eur_per_mwh=record.long_discount_eur_per_mwh,
    )


def delivery_day_at(workspace: OpenedWorkspace, ledger: Ledger, moment: pd.Timestamp) -> date:
    """Return the delivery day that contains a moment.

    A day that was bid on the site's own calendar keeps those hours, even if days now follow the auction's calendar.
    """
    site = workspace.settings.site
    day = calendar.local_day(site, moment)
    site_date: date = moment.tz_convert(site.timezone).date()
    if site_date == day:
        return day
    site_then = workspace_or_todays(workspace, ledger, site_date).settings.site
    return site_date if calendar.local_day(site_then, moment) == site_date else day


def spans_by_step(
    workspace: OpenedWorkspace, first: date, last: date, mode: str
) -> Iterator[tuple[OpenedWorkspace, date, date]]:
    """Split a range into runs of days that share a step length, and yield each with a workspace of that step.

    Only live days can have another step than today's settings.
    """
    site = workspace.settings.site
    decisions = workspace.lake.read("decisions", first, last, mode).reindex(columns=["delivery_day", "terms", "shadow"])
    drivers = decisions[~decisions.shadow.isin([True])].dropna(subset="terms")
    snapshot_of_day = drivers.set_index("delivery_day").terms.to_dict()
    step_of_snapshot = {
        snapshot: with_config_snapshot(workspace, snapshot).settings.site.step_minutes
        for snapshot in set(snapshot_of_day.values())
    }

    def step_minutes(day: date) -> int:
        return step_of_snapshot.get(snapshot_of_day.get(day), site.step_minutes)

    days = [first + timedelta(number) for number in range((last - first).days + 1)]
    for minutes, group in groupby(days, step_minutes):
        span = list(group)
        settings = workspace.settings.model_copy(update={"site": site.model_copy(update={"step_minutes": minutes})})
        yield replace(workspace, settings=settings), span[0], span[-1]
