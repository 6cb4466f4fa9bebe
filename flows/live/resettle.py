"""`flexbid resettle`: the one way in which new settings or a new portfolio reach a past live day."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from flows.day.actuals import day_ahead_prices, day_view
from flows.day.awards import reserve_results
from flows.day.ledger import Ledger, live_ledgers
from flows.day.loading import stored_terms, workspace_for_day
from flows.day.parameters import clock, day_range, stored_names
from flows.day.position import SAME_EUR, known_trades
from flows.day.sent import as_sent, sent_bids
from flows.day.terms import fleet_on
from flows.day.trading_day import TradingDay
from flows.live.backlog import mark_due
from flows.live.basis import damaged_inputs, opening_of, starts_elsewhere
from flows.live.plan import cleared_day
from flows.live.revisions import amend_decision
from flows.live.settle import book_live_day, settle_live_day
from flows.report.comparison import COST_COMPONENTS
from flows.report.formatting import Table, count, number
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.markets import markets_of
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace, open_workspace

# These tables of the settings made the bid and the plan, so a day keeps them even when it is settled anew.
_TABLES_AS_BID = ("site", "auctions", "availability", "planning", "strategies", "forecast")
# It also keeps these keys of `[market]`.
_AUCTION_RULES = ("zone", "gate_closure", "quarter_hour_products_from", "price_limits")
# And these of `[reserves]`.
_RESERVE_TIMES = ("fcr_gate", "afrr_gate", "results_after_minutes")


def resettle(
    root: Path, first: date, last: date, strategy: str | None, now: datetime | None, *, apply: bool
) -> list[str]:
    """Price the settled days' bids and deliveries on today's settings and portfolio. Return the lines to print."""
    workspace = open_workspace(root)
    days = day_range(first, last)
    context = RunContext.of(workspace, "live", clock(workspace, now))
    strategies = stored_names(workspace, "evaluations", strategy)
    rows = []
    notes: list[str] = []
    with workspace.lock("live"):
        for day, ledger in live_ledgers(workspace.lake, days[0], days[-1]):
            stored = ledger.read("evaluations", day)
            if stored.empty or (strategies and ledger.strategy not in strategies):
                continue
            figures = _resettle_day(context, workspace, ledger, day, notes, apply=apply)
            if figures:
                rows.append([str(day), ledger.strategy, *_describe_change(stored.iloc[0], figures)])
    if not rows and not notes:
        raise InputError(f"No live day from {first} to {last} is settled. `flexbid export evaluations` lists them.")

    table = Table(["Day", "Strategy", "Settled, EUR", "On today's terms", "Change", "In"], rows, (0, 1, 5))
    if apply:
        summary = f"Settled {count(len({row[0] for row in rows}), 'day')} on today's terms."
    else:
        summary = "Nothing was changed. Add --apply to store this."
    return [*table.lines(), *dict.fromkeys(notes), summary]


def _describe_change(old: pd.Series, new: Mapping[str, float]) -> list[str]:
    """Return the cells for the old total, the new one, their difference, and the cost items that changed."""
    changed = [label for part, label in COST_COMPONENTS.items() if abs(new.get(part, 0) - old.get(part, 0)) >= SAME_EUR]
    totals = (old.total_eur, new["total_eur"], new["total_eur"] - old.total_eur)
    return [*map(number, totals), ", ".join(changed)]


def _resettle_day(
    context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date, notes: list[str], *, apply: bool
) -> Mapping[str, float] | None:
    """Return the day's figures on today's terms. If it must be left out, add the reason to `notes` and return None."""
    if ledger.is_frozen(day):
        notes.append(f"{day} is left out: readings that it was settled on have been erased.")
        return None
    as_bid = workspace_for_day(workspace, ledger, day)
    if markets_of(as_bid.settings).main.name != markets_of(workspace.settings).main.name:
        notes.append(f"{day} is left out: it cannot move between the auction and a tariff.")
        return None

    if damaged := damaged_inputs(as_bid, day, ledger.settlement_basis(day)):
        notes.append(f"{day} is left out: files of its {damaged} are damaged. Run `flexbid verify`.")
        return None

    trading_day = cleared_day(as_bid, context, day, ledger.strategy)
    record = ledger.plan_record(day)
    settled = None
    if trading_day and record:
        trading_day = _on_recorded_position(ledger, trading_day, context.now)
        # Deliveries stand unless an earlier release began them from other levels than the day before left.
        keep_deliveries = not starts_elsewhere(ledger, day, opening_of(as_bid, ledger, day, record.fleet, context.now))
        trading_day = _with_todays_settings(workspace, trading_day, notes)
        terms = stored_terms(trading_day.workspace, day, trading_day.choice.options, record)
        trading_day = reserve_results(as_bid, ledger, day, context.now).applied_to(replace(trading_day, terms=terms))
        opening = opening_of(trading_day.workspace, ledger, day, trading_day.fleet, context.now)
        settled = settle_live_day(context, ledger, trading_day, opening, keep_deliveries=keep_deliveries)
    if settled is None or record is None:
        notes.append(f"{day} is left out: its readings or prices are not known at {context.now:%Y-%m-%d %H:%M} UTC.")
        return None

    if apply:
        snapshot = save_config_snapshot(settled.trading_day.workspace)
        settled = replace(settled, trading_day=replace(settled.trading_day, workspace=snapshot))
        sent = sent_bids(ledger, settled.trading_day, settled.trading_day.markets, is_shadow=ledger.is_shadow(day))
        mark_due(ledger.lake, [day + timedelta(1)])  # The next run carries the change forward.
        with ledger.transaction() as draft:
            draft.store(day, replace(record, fleet=settled.trading_day.fleet))
            amend_decision(ledger, draft, day, ledger.read("decisions", day).assign(terms=snapshot.terms))
            book_live_day(context, draft, settled, opening, sent)
    return settled.settlement.figures


def _on_recorded_position(ledger: Ledger, trading_day: TradingDay, as_of: pd.Timestamp | None) -> TradingDay:
    """Give the day the position that its exports and gates show. An earlier release always took the current bid."""
    is_shadow = ledger.is_shadow(trading_day.day)
    sent = sent_bids(ledger, trading_day, trading_day.markets, is_shadow=is_shadow)
    known = day_view(trading_day.workspace, trading_day.terms, as_of)
    prices = day_ahead_prices(trading_day.terms, known)
    trades = known_trades(as_sent(ledger, trading_day, sent), known, prices, is_shadow=is_shadow)
    return replace(trading_day, trades=trades)


def _with_todays_settings(workspace: OpenedWorkspace, trading_day: TradingDay, notes: list[str]) -> TradingDay:
    """Give the day today's settings, and today's portfolio if that still has its homes with the same devices."""
    as_bid = trading_day.workspace
    day = trading_day.day
    home_ids = trading_day.fleet.homes.ids

    auction_rules = {name: getattr(as_bid.settings.market, name) for name in _AUCTION_RULES}
    kept = {name: getattr(as_bid.settings, name) for name in _TABLES_AS_BID}
    kept["market"] = workspace.settings.market.model_copy(update=auction_rules)
    if workspace.settings.reserves != as_bid.settings.reserves:
        times = {name: getattr(as_bid.settings.reserves, name) for name in _RESERVE_TIMES}
        kept["reserves"] = workspace.settings.reserves.model_copy(update=times)
    settings = workspace.settings.model_copy(update=kept)

    today = replace(workspace, settings=settings, portfolio=workspace.portfolio.only(home_ids))
    if np.array_equal(today.portfolio.on(day).homes.home_id, home_ids):
        fleet = fleet_on(today, day, trading_day.choice.options)
        if np.array_equal(fleet.devices.ids, trading_day.fleet.devices.ids):
            return replace(trading_day, workspace=today, fleet=fleet)
    notes.append(f"{day} keeps its portfolio, since today's lacks one of its homes or has other devices.")
    return replace(trading_day, workspace=replace(as_bid, settings=settings))
