"""Stores each revision of a live day-ahead bid with its cause, and picks the strategy that drives the devices."""

from dataclasses import replace
from datetime import date

import pandas as pd

from flows.day.awards import RESERVE_REVISIONS
from flows.day.ledger import (
    DECISION_REVISIONS,
    EXPORTS,
    INTRADAY_BIDS,
    INTRADAY_REVISIONS,
    RESERVE_BIDS,
    RESERVE_DECISIONS,
    REVISION_TABLES,
    Ledger,
    decision_row,
)
from flows.day.records import PlanRecord
from flows.day.sent import current_revision
from flows.day.trading_day import Phase, TradingDay
from flows.live.backlog import mark_due
from flows.migrations import format_1
from flows.runtime.context import REHEARSAL_OFFSET, RunContext
from flows.runtime.version import VERSION
from optimization.market.orders import BLOCKS
from optimization.strategies.interface import Decision
from storage.known.setpoints import driver
from storage.lake import Lake
from storage.markets import markets_of
from storage.notices import Notice
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

# A new revision replaces all of the day's tables but its history, and its bids and offers at earlier gates.
_SURVIVING_TABLES = {
    *REVISION_TABLES.values(),
    DECISION_REVISIONS,
    EXPORTS,
    INTRADAY_BIDS,
    INTRADAY_REVISIONS,
    RESERVE_BIDS,
    RESERVE_DECISIONS,
    RESERVE_REVISIONS,
}


def would_be_shadow(workspace: OpenedWorkspace, ledger: Ledger, day: date, now: pd.Timestamp) -> bool:
    """Tell whether a bid by this strategy would be a shadow of the one that drives the devices.

    The first strategy to bid for a day drives. The configured one takes over from it, until the gate has closed or
    the day has cleared.
    """
    current_driver = replace(ledger, strategy=driver(workspace, day))
    if current_driver.strategy == ledger.strategy or not current_driver.has_bid(day):
        return False
    is_configured = ledger.strategy == workspace.settings.planning.strategy
    return not is_configured or is_late(workspace, day, now) or current_driver.phase(day) >= Phase.CLEARED


def is_late(workspace: OpenedWorkspace, day: date, made_at: pd.Timestamp) -> bool:
    """Tell whether a day-ahead bid has missed its gate. A tariff's schedule has none to miss."""
    market = markets_of(workspace.settings).main
    return market.takes_orders and made_at > market.gate_closure(day)


def time_of_bid(context: RunContext) -> pd.Timestamp:
    """Return the time of a bid that is ready now. On the real clock that is later than the start of its task."""
    real_time = pd.Timestamp.now("UTC")
    if context.now is None:
        return real_time
    return context.now if abs(real_time - context.now) > REHEARSAL_OFFSET else max(real_time, context.now)


def store_revision(
    context: RunContext,
    ledger: Ledger,
    trading_day: TradingDay,
    decision: Decision,
    *,
    fallback: str,
    delivers_as: str,
    forecast_fingerprint: str,
) -> int:
    """Store a day that has just been bid, and return the revision's number. Return 0 if it repeats the current one."""
    day = trading_day.day
    workspace = trading_day.workspace
    record = PlanRecord(
        fleet=trading_day.fleet,
        start=trading_day.planned_start,
        plan=trading_day.plan,
        short_premium_eur_per_mwh=trading_day.terms.planning_short_eur_per_mwh,
        long_discount_eur_per_mwh=trading_day.terms.planning_long_eur_per_mwh,
        delivers_as=delivers_as,
        forecast_fingerprint=forecast_fingerprint,
    )
    orders = {"bids": decision.bid}
    if BLOCKS in decision.tables:
        orders[BLOCKS] = decision.tables[BLOCKS]
    fingerprint = digest(
        VERSION, workspace.terms, trading_day.terms, forecast_fingerprint, record.start, orders, fallback
    )
    made_at = time_of_bid(context)
    is_shadow = would_be_shadow(workspace, ledger, day, made_at)

    current = ledger.decision(day)
    if current is not None:
        stored = (current.get("fingerprint"), current.get("shadow"), current.get("rehearsal"))
        is_whole = ledger.plan_record(day, brief=True) is not None and len(ledger.read("bids", day)) == len(
            decision.bid
        )
        if is_whole and stored == (fingerprint, is_shadow, context.is_rehearsal):
            return 0

    number = current_revision(ledger, day, trading_day.markets.main) + 1
    labels = {
        "revision": number,
        "made_at": made_at,
        "late": is_late(workspace, day, made_at),
        "cause": _cause(workspace, ledger, day, record, fallback),
        "rehearsal": context.is_rehearsal,
    }
    previous_driver = replace(ledger, strategy=driver(workspace, day))
    if previous_driver.is_settled(day):
        mark_due(ledger.lake, [day])
    with ledger.transaction() as draft:
        for table in set(ledger.lake.tables()) - _SURVIVING_TABLES:
            draft.delete(table, day)
        for table, history_table in REVISION_TABLES.items():
            history = [_earlier_revisions(ledger, day, table)]
            if table in orders:
                history.append(orders[table].assign(**labels, fallback=fallback, version=VERSION))
            history = [rows for rows in history if len(rows)]
            if history:
                draft.write(history_table, day, pd.concat(history))
        draft.store(day, record)
        draft.store(day, replace(ledger.clock_record(day), is_real=not context.is_rehearsal))
        draft.write_setpoints(trading_day)
        decision_labels = {**labels, "shadow": is_shadow, "terms": workspace.terms, "forecast": forecast_fingerprint}
        draft.write_decision(day, decision, fingerprint, fallback, decision_labels)
        _keep_decision(ledger, draft, day, decision_row(decision, fingerprint, fallback, decision_labels))
        if not is_shadow and previous_driver.strategy != ledger.strategy and previous_driver.has_bid(day):
            demoted = previous_driver.read("decisions", day).assign(shadow=True)
            amend_decision(previous_driver, replace(draft, strategy=previous_driver.strategy), day, demoted)
    return number


def amend_decision(ledger: Ledger, draft: Ledger, day: date, row: pd.DataFrame) -> None:
    """Replace a day's row of `decisions`, and keep a copy from which it can be restored."""
    draft.write("decisions", day, row)
    _keep_decision(ledger, draft, day, row)


def restore_decisions(lake: Lake, day: date) -> list[Notice]:
    """Write each lost row of `decisions` again from its copy. Without the row, the day would seem to have no bid."""
    copies = lake.read(DECISION_REVISIONS, day, day, "live")
    if copies.empty:
        return []
    present = lake.read("decisions", day, day, "live", columns=["strategy"]).strategy
    notices = []
    for strategy, rows in copies[~copies.strategy.isin(present)].groupby("strategy"):
        Ledger(lake, "live", str(strategy)).write("decisions", day, rows.tail(1))
        text = f"The record of the bid of {strategy} for {day} was lost, and is restored from its copy."
        notices.append(Notice.warning("decision_restored", text))
    return notices


def _keep_decision(ledger: Ledger, draft: Ledger, day: date, row: pd.DataFrame) -> None:
    earlier = ledger.read(DECISION_REVISIONS, day)
    if len(earlier) and "revision" in row:
        row = pd.concat([earlier[earlier.revision != row.revision.iloc[0]], row])
    draft.write(DECISION_REVISIONS, day, row)


def _earlier_revisions(ledger: Ledger, day: date, table: str) -> pd.DataFrame:
    """Return the stored revisions of an order table. A bid stored in format 1 has none, and counts as the first."""
    history = ledger.read(REVISION_TABLES[table], day)
    return history if len(history) else format_1.as_first_revision(ledger.read(table, day))


def _cause(workspace: OpenedWorkspace, ledger: Ledger, day: date, record: PlanRecord, fallback: str) -> str:
    """Say what has changed since the current revision was made."""
    decision = ledger.decision(day)
    previous = ledger.plan_record(day, brief=True)
    if decision is None or previous is None:
        return "first bid"
    changes = {
        "new settings or portfolio": decision.get("terms") != workspace.terms,
        "new forecast": previous.forecast_fingerprint != record.forecast_fingerprint,
        "new levels": digest(previous.start) != digest(record.start),
        "new code": decision.version != VERSION,
        f"replaces the fallback {decision.fallback}": decision.fallback not in ("", fallback),
    }
    return ", ".join(change for change, has_happened in changes.items() if has_happened) or "made again"
