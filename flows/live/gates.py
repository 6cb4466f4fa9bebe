"""Tells whether an auction still takes a bid for a live day. It stays closed to a clock that is set back."""

from datetime import date, timedelta

import pandas as pd

from flows.day.awards import offer_decision
from flows.day.ledger import Ledger
from flows.day.trading_day import Phase
from flows.runtime.context import RunContext
from storage.calendar import local_day
from storage.markets import Market, Markets, markets_of
from storage.workspace import OpenedWorkspace


def next_delivery_day(workspace: OpenedWorkspace, market: Market, now: pd.Timestamp) -> date:
    """Return the first delivery day whose gate is still open."""
    day = local_day(workspace.settings.site, now)
    while now > market.gate_closure(day):
        day += timedelta(1)
    return day


def why_bid_stands(context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date) -> str:
    """Say why a day's stored day-ahead bid may not be replaced. Return "" if it may, or if there is none."""
    phase = ledger.phase(day)
    if phase is Phase.OPEN:
        return ""
    clock = ledger.clock_record(day)
    gate = markets_of(workspace.settings).main.gate_closure(day)
    if clock.reached or (context.now and context.now > gate):
        return f"The gate for {day} has closed"
    if phase >= Phase.CLEARED:
        return f"{day} is planned"
    if context.is_rehearsal and clock.is_real:
        return "This is a rehearsal"
    return ""


def why_closed(
    context: RunContext, ledger: Ledger, markets: Markets, day: date, market: Market, now: pd.Timestamp
) -> str:
    """Say why an auction besides the day-ahead one takes no bid any more, or return "".

    Whatever the clock says, it is closed once the day has its result or has gone on to a later auction.
    """
    later = {auction.name for auction in markets if market.closes_before(auction)}
    with_result = set(ledger.read("positions", day).reindex(columns=["auction"]).auction)
    with_bid = set(ledger.secondary_bids(day))
    if ledger.has_bid(day):
        with_bid.add(markets.day_ahead.name)
    has_moved_on = market.name in with_result or bool(later & (with_result | with_bid))

    reached = ledger.time_reached(day, now)
    record = ledger.plan_record(day, brief=True)
    if record and record.planned_at:
        reached = max(reached, pd.Timestamp(record.planned_at))
    if has_moved_on or reached > market.gate_closure(day):
        return f"The gate of {market.name} for {day} has closed."
    if context.is_rehearsal and ledger.clock_record(day).is_real:
        return "This is a rehearsal of a real day."
    return ""


def why_offers_closed(
    context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date, market: Market, now: pd.Timestamp
) -> str:
    """Say why a reserve market takes no offers any more, or return "".

    Whatever the clock says, it is closed once a decision for the day was made after its gate.
    """
    offers = [offer_decision(ledger, day, each) for each in markets_of(workspace.settings).reserves]
    decisions = [decision for decision in (*offers, ledger.decision(day)) if decision is not None]
    real = [decision for decision in decisions if not decision.get("rehearsal")]
    # A rehearsal's clock says nothing about a real day.
    made_at = [decision.made_at for decision in (decisions if context.is_rehearsal else real) if "made_at" in decision]
    if max([ledger.time_reached(day, now), *made_at]) > market.gate_closure(day):
        return f"The gate of {market.name} for {day} has closed."
    if context.is_rehearsal and real:
        return "This is a rehearsal of a real day."
    return ""
