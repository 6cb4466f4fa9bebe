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
from flows.day.trading_day import BidPlaced, TradingDay
from flows.inputs.forecast import forecast_as_of
from flows.live.bid import missing_results, open_live_day
from flows.live.fallbacks import bid_with_fallbacks, deadline_in
from flows.live.plan import cleared_day, decision_point_now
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
            trading_day, start = open_live_day(context, workspace, ledger, day, now)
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
        reason = _why_closed(context, ledger, trading_day, market, now)
        if reason:
            return TradeOutcome(has_bid, (Notice.info("gate_closed", reason),), kept=True)
        if market not in trading_day.secondary_auctions:
            text = f"{day} was bid by {trading_day.choice.name}, which did not trade in {auction}."
            return TradeOutcome(False, (Notice.info("not_trading", text),))
        return _bid(ledger, trading_day, market, get_point, now, deadline)


def _bid(
    ledger: Ledger,
    trading_day: TradingDay,
    market: Market,
    get_point: Callable[[], DecisionPoint],
    now: pd.Timestamp,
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
    _store_revision(ledger, trading_day, BidPlaced(market.name, result.decision.bid), now, fallback)
    return TradeOutcome(True, notices, fallback)


def _point_before_day_ahead(
    context: RunContext, trading_day: TradingDay, start: ExpectedState, now: pd.Timestamp
) -> DecisionPoint:
    """Return the decision point of an early auction, with its own forecast, since the daily run has made none yet."""
    forecast = GateForecast(forecast_as_of(context, trading_day.day, now), now)
    return DecisionPoint(context, trading_day, forecast, now, start)


def _why_closed(context: RunContext, ledger: Ledger, trading_day: TradingDay, market: Market, now: pd.Timestamp) -> str:
    """Say why the auction takes no bid any more, or return "".

    It stays closed to a clock that is set back, once the day has its result or has gone on to a later auction.
    """
    day = trading_day.day
    later = {auction.name for auction in trading_day.markets if market.closes_before(auction)}
    with_result = set(ledger.read("positions", day).reindex(columns=["auction"]).auction)
    with_bid = set(trading_day.curves)
    if ledger.has_bid(day):
        with_bid.add(trading_day.markets.day_ahead.name)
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


def _store_revision(ledger: Ledger, trading_day: TradingDay, bid: BidPlaced, now: pd.Timestamp, fallback: str) -> None:
    """Store the bid as the auction's next revision, unless it only repeats the current one."""
    day = trading_day.day
    current = trading_day.curves.get(bid.auction)
    if current is not None and np.array_equal(current[bid.curves.columns].to_numpy(), bid.curves.to_numpy()):
        return
    earlier = ledger.read(INTRADAY_REVISIONS, day)
    number = 1 if current is None else int(earlier.revision[earlier.auction == bid.auction].max()) + 1
    revisions = bid.curves.assign(auction=bid.auction, revision=number, made_at=now, fallback=fallback)
    if len(earlier):
        revisions = pd.concat([earlier[revisions.columns], revisions])
    with ledger.transaction() as draft:
        draft.write(INTRADAY_REVISIONS, day, revisions)
        draft.write_secondary_bids(trading_day.apply(bid))
