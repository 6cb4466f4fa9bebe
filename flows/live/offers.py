"""Makes and stores a live day's offers in a reserve market. If none can be made in time, nothing is offered."""

from dataclasses import dataclass, replace
from datetime import date

import pandas as pd

from flows.day.awards import RESERVE_REVISIONS, current_offers, offer_decision, offer_revision, unsent_offers
from flows.day.decisions import DecisionPoint
from flows.day.forecasts import GateForecast
from flows.day.ledger import RESERVE_BIDS, RESERVE_DECISIONS, Ledger
from flows.day.trading_day import joined_offers
from flows.inputs.forecast import forecast_as_of
from flows.live.bid import open_live_day, pending_reserve_warnings
from flows.live.fallbacks import OVERRUN
from flows.live.gates import why_offers_closed
from flows.live.revisions import time_of_bid
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.executor import call_with_timeout
from optimization.strategies.reserve_offers import ReserveDecision
from storage.markets import Market, markets_of
from storage.notices import Notice, texts
from storage.workspace import OpenedWorkspace

SOLVING_SHARE = 0.5
"""The solver's share of a run's time. The forecast takes some of the rest."""


@dataclass(frozen=True)
class OfferOutcome:
    """What came of an attempt to offer in a reserve market."""

    is_stored: bool
    """The day has a decision in this market, from this call or an earlier one. It may be to offer nothing."""
    is_new: bool = False
    """This call made it."""
    notices: tuple[Notice, ...] = ()


def offer_in_market(
    context: RunContext, day: date, strategy: str, market_name: str, seconds: float | None = None
) -> OfferOutcome:
    """Offer in a reserve market, unless its gate has closed. After any failure, earlier offers stand."""
    workspace = context.open_workspace()
    ledger = Ledger(workspace.lake, context.mode, strategy)
    market = markets_of(workspace.settings).reserve(market_name)
    now = context.now or pd.Timestamp.now("UTC")
    with workspace.lock("live"):
        had_offers = offer_decision(ledger, day, market) is not None
        if reason := why_offers_closed(context, workspace, ledger, day, market, now):
            return OfferOutcome(had_offers, notices=(Notice.info("gate_closed", reason),))
        try:
            decision = call_with_timeout(
                seconds and OVERRUN * seconds, _decide, context, workspace, ledger, day, market, now, seconds
            )
        except Exception as error:
            failure = Notice.warning("offer_failed", f"{strategy} made no offers. {describe(error)}")
            return OfferOutcome(had_offers, notices=(failure,))
        made_at = time_of_bid(context)
        if made_at > market.gate_closure(day):
            text = f"The gate of {market.name} closed before the offers were ready, so they are not stored."
            return OfferOutcome(had_offers, notices=(Notice.warning("gate_missed", text),))

        notices = pending_reserve_warnings(workspace, ledger, day, now, before=market)
        notices += [Notice.warning("offer_note", note) for note in decision.notes]
        _store(context, ledger, day, market, replace(decision, notes=tuple(texts(notices))), made_at)
        if unsent := unsent_offers(ledger, day, market):
            notices.append(Notice.warning("unsent_revision", f"{unsent} Export it before the gate closes."))
    return OfferOutcome(True, True, tuple(notices))


def _decide(
    context: RunContext,
    workspace: OpenedWorkspace,
    ledger: Ledger,
    day: date,
    market: Market,
    now: pd.Timestamp,
    seconds: float | None,
) -> ReserveDecision:
    """Decide on a forecast of the gate's own, since the daily run has made none yet."""
    trading_day, start = open_live_day(context, workspace, ledger, day, now, before=market)
    forecast = GateForecast(forecast_as_of(context, day, now), now)
    point = DecisionPoint(context, trading_day, forecast, now, start, seconds and SOLVING_SHARE * seconds)
    return point.offer(market)


def _store(
    context: RunContext, ledger: Ledger, day: date, market: Market, decision: ReserveDecision, made_at: pd.Timestamp
) -> None:
    """Store the offers as the market's next revision, unless they only repeat the current ones."""
    offers = decision.offers
    current = offer_decision(ledger, day, market)
    is_same_kind = current is not None and current.get("rehearsal") == context.is_rehearsal
    if is_same_kind and current_offers(ledger, day, market).to_numpy().tolist() == offers.to_numpy().tolist():
        return
    labels = {"revision": offer_revision(ledger, day, market) + 1, "made_at": made_at}
    row = {"market": market.name, **decision.figures, "notes": "\n".join(decision.notes), **labels}
    decisions = pd.DataFrame([{**row, "rehearsal": context.is_rehearsal}])
    bids = ledger.read(RESERVE_BIDS, day).reindex(columns=offers.columns)
    other_bids = bids[~bids["product"].isin(market.reserve_products)]
    revisions = offers.assign(**labels)
    earlier_revisions = ledger.read(RESERVE_REVISIONS, day).reindex(columns=revisions.columns)
    earlier_decisions = ledger.read(RESERVE_DECISIONS, day)
    if len(earlier_decisions):
        decisions = pd.concat([earlier_decisions[earlier_decisions.market != market.name], decisions])
    with ledger.transaction() as draft:
        draft.write(RESERVE_BIDS, day, joined_offers({"other": other_bids, "own": offers}))
        draft.write(
            RESERVE_REVISIONS, day, pd.concat([earlier_revisions, revisions]) if len(earlier_revisions) else revisions
        )
        draft.write(RESERVE_DECISIONS, day, decisions)
