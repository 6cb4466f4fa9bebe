"""Stores each revision of a live day-ahead bid with its cause, and picks the strategy that drives the devices."""

from dataclasses import replace
from datetime import date

import pandas as pd

from flows.day.ledger import INTRADAY_BIDS, INTRADAY_REVISIONS, Ledger
from flows.day.records import PlanRecord
from flows.day.trading_day import Phase, TradingDay
from flows.migrations import format_1
from flows.runtime.context import RunContext
from flows.runtime.version import VERSION
from optimization.market.orders import BLOCKS
from optimization.strategies.interface import Decision
from storage.known.setpoints import driver
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

REVISION_TABLES = {"bids": "bid_revisions", BLOCKS: "block_revisions"}
EXPORTS = "bid_exports"
# A new revision replaces all of the day's tables but its history, and its bids in auctions before the day-ahead one.
_SURVIVING_TABLES = {*REVISION_TABLES.values(), EXPORTS, INTRADAY_BIDS, INTRADAY_REVISIONS}


def would_be_shadow(workspace: OpenedWorkspace, ledger: Ledger, day: date) -> bool:
    """Tell whether a bid by this strategy would be a shadow of the one that drives the devices.

    The first strategy to bid for a day drives. The configured one takes over from it, until the day has cleared.
    """
    current_driver = replace(ledger, strategy=driver(workspace, day))
    if current_driver.strategy == ledger.strategy or not current_driver.has_bid(day):
        return False
    is_configured = ledger.strategy == workspace.settings.planning.strategy
    return not is_configured or current_driver.phase(day) >= Phase.CLEARED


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
    is_shadow = would_be_shadow(workspace, ledger, day)

    current = ledger.decision(day)
    if current is not None:
        stored = (current.get("fingerprint"), current.get("shadow"), current.get("rehearsal"))
        if stored == (fingerprint, is_shadow, context.is_rehearsal):
            return 0

    number = current_revision(ledger, day) + 1
    labels = {
        "revision": number,
        "made_at": context.now or pd.Timestamp.now("UTC"),
        "cause": _cause(workspace, ledger, day, record, fallback),
        "rehearsal": context.is_rehearsal,
    }
    previous_driver = replace(ledger, strategy=driver(workspace, day))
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
        decision_labels = {**labels, "shadow": is_shadow, "terms": workspace.terms}
        draft.write_decision(day, decision, fingerprint, fallback, decision_labels)
        if not is_shadow and previous_driver.strategy != ledger.strategy and previous_driver.has_bid(day):
            demoted = previous_driver.read("decisions", day).assign(shadow=True)
            replace(draft, strategy=previous_driver.strategy).write("decisions", day, demoted)
    return number


def current_revision(ledger: Ledger, day: date) -> int:
    """Return the number of the day's current bid, or 0 if it has none."""
    decision = ledger.decision(day)
    return 0 if decision is None else int(decision.get("revision", 1))


def unsent_revision(ledger: Ledger, day: date) -> str:
    """Return a warning if the desk was last given another revision than the current one, and otherwise ""."""
    exports = ledger.read(EXPORTS, day)
    current = current_revision(ledger, day)
    if exports.empty or not current:
        return ""
    sent = int(exports.revision.iloc[-1])
    if sent == current:
        return ""
    return f"Revision {sent} of the bid for {day} was exported, but the books hold revision {current}."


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
