"""The checks of `flexbid status` on reserves: tomorrow's offers and awards, and what was held lately."""

from collections.abc import Iterator
from datetime import date, timedelta

import pandas as pd

from flows.day.awards import current_offers, offer_decision, reserve_results, unsent_offers
from flows.day.ledger import Ledger
from flows.day.settlement import NOTABLE_SHORTFALL_SHARE
from flows.live.schedule import offer_times
from flows.report.formatting import local_time, percent
from flows.report.reserve_offers import volume_range
from storage.markets import Market, markets_of
from storage.workspace import OpenedWorkspace

RESULTS_GRACE = pd.Timedelta(hours=1)
"""How long a reserve market's results may be late before that is a problem."""
RECENT_DAYS = 3

Finding = tuple[str, bool, str]
"""A check's subject, whether it passes, and what it found."""


def reserve_findings(workspace: OpenedWorkspace, ledger: Ledger, today: date, now: pd.Timestamp) -> Iterator[Finding]:
    """Yield the findings for one strategy. There are none if it neither offers nor holds reserves."""
    tomorrow = today + timedelta(1)
    for market, scheduled in offer_times(workspace, ledger.strategy, tomorrow).items():
        yield _check_offers(workspace, ledger, tomorrow, market, scheduled, now)
    for day in (today, tomorrow):
        yield from _check_awards(workspace, ledger, day, now)
    yield from _check_held(ledger, today)


def _check_offers(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, market: Market, scheduled: pd.Timestamp, now: pd.Timestamp
) -> Finding:
    """Check a market's offers, which are due halfway between their scheduled run and the gate."""
    subject = f"{market.name} offers of {ledger.strategy} for {day}"
    timezone = workspace.settings.site.timezone
    gate = market.gate_closure(day)
    if offer_decision(ledger, day, market) is not None:
        unsent = unsent_offers(ledger, day, market) if now <= gate else ""
        return subject, not unsent, unsent or f"stored: {volume_range(current_offers(ledger, day, market))}"
    due = scheduled + (gate - scheduled) / 2
    if now < due:
        return subject, True, f"not made yet; due by {local_time(due, timezone)}"
    if now <= gate:
        return subject, False, f"missing. Run `flexbid offer {market.name}` before {local_time(gate, timezone)}."
    # A missed gate costs only the opportunity, and nothing can be done about it any more.
    is_recent = now <= gate + RESULTS_GRACE
    return subject, not is_recent, f"none were made, and the gate closed at {local_time(gate, timezone)}"


def _check_awards(workspace: OpenedWorkspace, ledger: Ledger, day: date, now: pd.Timestamp) -> Iterator[Finding]:
    results = reserve_results(workspace, ledger, day, now)
    for market in markets_of(workspace.settings).reserves:
        subject = f"{market.name} awards of {ledger.strategy} for {day}"
        if market.name in results.pending:
            if now > market.results_at(day) + RESULTS_GRACE:
                yield subject, False, "neither the prices nor your reserve_awards are in, so nothing is held"
        elif market.name in results.awards:
            basis = "confirmed" if market.name in results.confirmed else "from the published prices, not confirmed"
            yield subject, True, f"{volume_range(results.awards[market.name])}; {basis}"


def _check_held(ledger: Ledger, today: date) -> Iterator[Finding]:
    """Check that the last settled day with awards held them, if it is recent."""
    rows = ledger.lake.read("evaluations", today - timedelta(RECENT_DAYS), today, ledger.mode, ledger.strategy)
    rows = rows.reindex(columns=["delivery_day", "reserve_awarded_kw_h", "reserve_missing_kw_h"])
    for day, awarded_kw_h, missing_kw_h in rows[rows.reserve_awarded_kw_h > 0].tail(1).itertuples(index=False):
        share = missing_kw_h / awarded_kw_h
        finding = f"{percent(1 - share, 2)} of the awards of {day}"
        yield f"reserves held by {ledger.strategy}", bool(share <= NOTABLE_SHORTFALL_SHARE), finding
