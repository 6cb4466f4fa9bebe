"""`flexbid export desk --auction fcr`: hands a reserve market's offers to the provider, and records that."""

from collections.abc import Iterator
from datetime import date

import pandas as pd

from flows.day.awards import current_offers, offer_decision, offer_revision
from flows.day.ledger import RESERVE_DECISIONS, Ledger
from flows.day.sent import record_export
from flows.live.gates import next_delivery_day, why_offers_closed
from flows.report.reserve_offers import offers_for_desk
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.lake.commit import between_commits
from storage.markets import AFRR, Market
from storage.notices import Notice
from storage.workspace import OpenedWorkspace


def export_offers(
    workspace: OpenedWorkspace,
    now: pd.Timestamp,
    market: Market,
    *,
    day: date | None,
    strategy: str | None,
    mode: str | None,
    file_format: str,
) -> tuple[str, list[Notice]]:
    """Return stored offers as text, and what the desk must know of them.

    By default they are the configured strategy's for the next auction, or else its latest.
    """
    next_day = next_delivery_day(workspace, market, now)
    # No run may replace the offers between reading them and recording which revision was exported.
    with between_commits(workspace.lake.root):
        day, ledger = _choose_offers(workspace, market, day, strategy, mode, next_day)
        offers = current_offers(ledger, day, market)
        text = offers_for_desk(offers, file_format)
        if ledger.mode == "backfill":
            warning = f"These are a backfill's offers for {day}, made on simulated devices. They are not for trading."
            return text, [Notice.warning("backfill_bid", warning)]

        context = RunContext.of(workspace, "live", now)
        notices = list(_warnings(context, ledger, market, day, now, next_day))
        if offers.empty:
            notices.append(Notice.warning("no_offers", f"{ledger.strategy} offers nothing in {market.name} for {day}."))
        row = {
            "revision": offer_revision(ledger, day, market),
            "exported_at": now.tz_convert("UTC"),
            "format": file_format,
            "auction": market.name,
            "before_gate": not why_offers_closed(context, workspace, ledger, day, market, now),
            "rehearsal": context.is_rehearsal,
        }
        try:
            record_export(ledger, day, row)
        except OSError as error:
            failure = (
                f"This export could not be recorded ({error.strerror or error}). Export it again once the lake can be "
                "written, or put the provider's confirmations in inbox/reserve_awards/."
            )
            notices.append(Notice.warning("export_not_recorded", failure))
    return text, notices


def _choose_offers(
    workspace: OpenedWorkspace, market: Market, day: date | None, strategy: str | None, mode: str | None, next_day: date
) -> tuple[date, Ledger]:
    """Fill in whichever of day, strategy and mode are not given. Live offers take precedence over a backfill's."""
    strategy = strategy or workspace.settings.planning.strategy
    for candidate in [mode] if mode else ["live", "backfill"]:
        ledger = Ledger(workspace.lake, candidate, strategy)
        for each in [day] if day else [next_day, *reversed(ledger.days(RESERVE_DECISIONS))]:
            if offer_decision(ledger, each, market) is not None:
                return each, ledger
    when = f" for {day}" if day else ""
    raise InputError(
        f"There are no {market.name} offers of {strategy}{when}. `flexbid offer {market.name}` makes them."
    )


def _warnings(
    context: RunContext, ledger: Ledger, market: Market, day: date, now: pd.Timestamp, next_day: date
) -> Iterator[Notice]:
    gate = market.gate_closure(day)
    if now > gate:
        text = f"These offers are stale: the gate for {day} closed at {gate:%Y-%m-%d %H:%M} UTC."
        yield Notice.warning("stale_bid", text)
    if day > next_day:
        yield Notice.warning("early_bid", f"These offers are for {day}, but the next auction is for {next_day}.")
    if market.name == AFRR:
        text = "flexbid holds aFRR, but passes no calls on to the batteries. Offer it only if another system does."
        yield Notice.warning("calls_not_relayed", text)
    decision = offer_decision(ledger, day, market)
    if decision is not None and decision.get("rehearsal") and not context.is_rehearsal:
        yield Notice.warning("rehearsal_bid", "These offers were made in a rehearsal, with --now.")
