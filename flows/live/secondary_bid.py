"""Makes and stores a live bid in an auction besides the day-ahead one. If none can be made, the position stays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from flows.day.decisions import DecisionPoint
from flows.day.forecasts import GateForecast
from flows.day.ledger import INTRADAY_REVISIONS, Ledger
from flows.day.records import ExpectedState
from flows.day.sent import current_revision, unsent_revision
from flows.day.trading_day import BidPlaced, TradingDay
from flows.inputs.forecast import forecast_as_of
from flows.live.bid import missing_results, open_live_day
from flows.live.fallbacks import bid_with_fallbacks, deadline_in
from flows.live.gates import why_closed
from flows.live.plan import cleared_day, decision_point_now
from flows.live.revisions import time_of_bid
from flows.runtime.context import RunContext
from storage.markets import Market, markets_of
from storage.notices import Notice, texts

FALLBACK = "deterministic"


@dataclass(frozen=True)
class TradeOutcome:
    """What came of an attempt to bid in an auction."""

    is_stored: bool
    """The day has a bid in this auction, from this call or an earlier one."""
    notices: tuple[Notice, ...] = ()
    fallback: str = ""
    """The strategy that made the bid if the day's own failed, and otherwise empty."""
    kept: bool = False
    """No new bid was made, so any stored one stands."""

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(texts(self.notices))


def bid_in_auction(
    context: RunContext, day: date, strategy: str, auction: str, seconds: float | None = None
) -> TradeOutcome:
    """Bid in an auction, unless its gate has closed: the ledger would clear such a bid, but no exchange would."""
    deadline = deadline_in(seconds)
    workspace = context.open_workspace()
    ledger = Ledger(workspace.lake, context.mode, strategy)
    markets = markets_of(workspace.settings)
    now = context.now or pd.Timestamp.now("UTC")
    get_point: Callable[[], DecisionPoint]

    with workspace.lock("live"):
        has_bid = auction in ledger.secondary_bids(day)
        if markets[auction].closes_before(markets.main):
            trading_day, start = open_live_day(context, workspace, ledger, day, now, before=markets[auction])
            get_point = partial(_point_before_day_ahead, context, trading_day, start, now)
        elif not ledger.has_bid(day):
            return TradeOutcome(False, (Notice.info("no_bid", f"There is no day-ahead bid for {day}."),))
        else:
            # Clearing may have to plan the day. That gets a third of the time, and the bid the rest.
            cleared = cleared_day(workspace, context, day, strategy, seconds and seconds / 3)
            if cleared is None:
                notice = Notice.info("awaiting_prices", f"The day-ahead prices for {day} are not in.")
                return TradeOutcome(has_bid, (notice,), kept=True)
            trading_day = cleared
            get_point = partial(decision_point_now, context, ledger, trading_day, None)

        # Prefer the auction as the day's own settings describe it, which may differ from today's.
        market = next((each for each in trading_day.markets if each.name == auction), markets[auction])
        reason = why_closed(context, ledger, trading_day.markets, day, market, now)
        if reason:
            return TradeOutcome(has_bid, (Notice.info("gate_closed", reason),), kept=True)
        if market not in trading_day.secondary_auctions:
            text = f"{day} was bid by {trading_day.choice.name}, which did not trade in {auction}."
            return TradeOutcome(False, (Notice.info("not_trading", text),))
        return _bid(context, ledger, trading_day, market, get_point, deadline)


def _bid(
    context: RunContext,
    ledger: Ledger,
    trading_day: TradingDay,
    market: Market,
    get_point: Callable[[], DecisionPoint],
    deadline: float | None,
) -> TradeOutcome:
    # The fallback is `deterministic` from the same position: a plain quantity on the median forecast.
    choice = trading_day.choice
    median = replace(choice.options, scenarios="median", models=None, curve_steps=0, risk_weight=0.0, solver="fast")
    chain = {ledger.strategy: choice, FALLBACK: replace(choice, options=median)}
    result = bid_with_fallbacks(get_point, market, chain, deadline)

    notices = (*missing_results(trading_day, market.name), *result.failures)
    if result.decision is None:
        has_bid = market.name in trading_day.curves
        return TradeOutcome(has_bid, notices, kept=has_bid)
    fallback = FALLBACK if result.failures else ""
    made_at = time_of_bid(context)
    _store_revision(ledger, trading_day, BidPlaced(market.name, result.decision.bid), made_at, fallback)
    if made_at > market.gate_closure(trading_day.day):
        text = f"The gate of {market.name} closed before the bid was ready. It is stored, but it is no position."
        notices += (Notice.warning("gate_missed", text),)
    elif unsent := unsent_revision(ledger, trading_day.day, market):
        notices += (Notice.warning("unsent_revision", f"{unsent} Export it before the gate closes."),)
    return TradeOutcome(True, notices, fallback)


def _point_before_day_ahead(
    context: RunContext, trading_day: TradingDay, start: ExpectedState, now: pd.Timestamp
) -> DecisionPoint:
    """Return the decision point of an early auction, with its own forecast, since the daily run has made none yet."""
    forecast = GateForecast(forecast_as_of(context, trading_day.day, now), now)
    return DecisionPoint(context, trading_day, forecast, now, start)


def _store_revision(ledger: Ledger, trading_day: TradingDay, bid: BidPlaced, now: pd.Timestamp, fallback: str) -> None:
    """Store the bid as the auction's next revision, unless it only repeats the current one."""
    day = trading_day.day
    current = trading_day.curves.get(bid.auction)
    if current is not None and np.array_equal(current[bid.curves.columns].to_numpy(), bid.curves.to_numpy()):
        return
    earlier = ledger.read(INTRADAY_REVISIONS, day)
    market = trading_day.markets[bid.auction]
    revisions = bid.curves.assign(
        auction=bid.auction,
        revision=current_revision(ledger, day, market) + 1,
        made_at=now,
        late=now > market.gate_closure(day),
        fallback=fallback,
    )
    if len(earlier):
        revisions = pd.concat([earlier.reindex(columns=revisions.columns), revisions])
    with ledger.transaction() as draft:
        draft.write(INTRADAY_REVISIONS, day, revisions)
        draft.write_secondary_bids(trading_day.apply(bid))
