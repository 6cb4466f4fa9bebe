"""Makes and stores a live day's bid in its main market: the day-ahead auction, or the schedule on a tariff."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date

import pandas as pd

from flows.day.actuals import day_view
from flows.day.awards import ReserveResults, reserve_results
from flows.day.decisions import DecisionPoint, bid_placed
from flows.day.estimator import StateEstimator
from flows.day.forecasts import GateForecast
from flows.day.ledger import Ledger
from flows.day.position import known_trades
from flows.day.records import ExpectedState
from flows.day.sent import as_sent, sent_bids
from flows.day.strategy import StrategyChoice, resolve_strategy
from flows.day.trading_day import BidPlaced, ResultsKnown, TradingDay
from flows.inputs.forecast import load_outlook
from flows.live.fallbacks import bid_from_history, bid_with_fallbacks, deadline_in
from flows.live.gates import why_bid_stands
from flows.live.revisions import is_late, restore_decisions, store_revision, time_of_bid, would_be_shadow
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from forecasting.outlook import Outlook
from optimization.strategies.interface import Decision
from storage.errors import InputError
from storage.lake.damage import is_disk_full
from storage.markets import Market, markets_of
from storage.notices import Notice, texts
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace

FROM_HISTORY = "history"
# Who made a bid, from best to worst. "" is the strategy that was asked. A worse bid never replaces a better one.
_FALLBACK_RANKS = ("", "deterministic", "idle", FROM_HISTORY)


@dataclass(frozen=True)
class BidOutcome:
    fallback: str = ""
    """The fallback that made the bid which is now stored, if one did."""
    notices: tuple[Notice, ...] = ()
    kept: Notice | None = None
    """Why the bid that was stored before still stands, if it does."""
    revision: int = 0
    """The number of the revision that was stored, if one was."""
    unstored: Decision | None = None
    """The day's only bid, if the disk had no room for it."""

    @property
    def notes(self) -> list[str]:
        return texts(self.notices)


def bid_day(context: RunContext, day: date, strategy: str, seconds: float | None = None) -> BidOutcome:
    """Bid for a day, unless its stored bid stands.

    If the strategy fails or runs out of `seconds`, `deterministic` bids, then `idle`, and then history alone.
    """
    workspace = context.open_workspace()
    if resolve_strategy(workspace, strategy).strategy.sees_truth:
        raise InputError(f"{strategy} knows what happened, so it cannot bid live. Run it with `flexbid backfill`.")
    ledger = Ledger(workspace.lake, context.mode, strategy)
    with workspace.lock("live"):
        with _unless_disk_is_full():
            restore_decisions(workspace.lake, day)
        reason = why_bid_stands(context, workspace, ledger, day)
        if reason:
            return BidOutcome(_stored_fallback(ledger, day) or "", kept=Notice.info("bid_stands", reason))
        with _unless_disk_is_full():
            workspace = save_config_snapshot(workspace)
        return _make_bid(context, workspace, ledger, day, deadline_in(seconds))


def open_live_day(
    context: RunContext,
    workspace: OpenedWorkspace,
    ledger: Ledger,
    day: date,
    as_of: pd.Timestamp,
    before: Market | None = None,
) -> tuple[TradingDay, ExpectedState]:
    """Return a day before its day-ahead bid, with earlier trades and awards, and its expected state at midnight.

    Offers of reserves whose result is not in count as won. Those in the market `before`, and later ones, are left out.
    """
    is_shadow = would_be_shadow(workspace, ledger, day, time_of_bid(context))
    trading_day = TradingDay.open(workspace, day, resolve_strategy(workspace, ledger.strategy), as_of)
    trading_day = trading_day.apply(*(BidPlaced(name, bid) for name, bid in ledger.secondary_bids(day).items()))
    trading_day = _earlier_reserves(workspace, ledger, day, as_of, before).assuming_all_won().applied_to(trading_day)
    markets = trading_day.markets
    if any(auction.closes_before(markets.main) for auction in markets.secondary):
        known = day_view(workspace, trading_day.terms, as_of)
        sent = sent_bids(ledger, trading_day, markets.secondary, is_shadow=is_shadow)
        trades = known_trades(as_sent(ledger, trading_day, sent), known, None, is_shadow=is_shadow)
        trading_day = trading_day.apply(ResultsKnown(trades))
    estimator = StateEstimator(workspace, ledger, as_of, context.executor.distribute)
    state, prices = estimator.expected_start(day, trading_day.fleet, is_shadow)
    return trading_day, ExpectedState(state, prices)


def pending_reserve_warnings(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp, before: Market | None = None
) -> list[Notice]:
    """Warn of the offers that `open_live_day` counts as won."""
    return _earlier_reserves(workspace, ledger, day, as_of, before).warnings("all of its offers are taken to have won")


def _earlier_reserves(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp, before: Market | None
) -> ReserveResults:
    results = reserve_results(workspace, ledger, day, as_of, would_be_shadow(workspace, ledger, day, as_of))
    markets = markets_of(workspace.settings).reserves
    return results.only([market.name for market in markets if before is None or market.closes_before(before)])


def missing_results(trading_day: TradingDay, auction: str) -> list[Notice]:
    """Warn of each other auction that has a bid but no result, since a bid in `auction` may then buy twice."""
    return [
        Notice.warning(
            "missing_result",
            f"No result of {name} is in, so it is taken to have traded nothing. If it did, ingest its prices or your "
            "trades and run this again before the gate.",
        )
        for name in trading_day.curves
        if name != auction and trading_day.trade_in(name) is None
    ]


def _make_bid(
    context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date, deadline: float | None
) -> BidOutcome:
    """Make the bid, and store it unless it is a worse fallback than the stored one.

    `workspace` is read from the config snapshot that the day will keep.
    """
    cutoff = context.cutoff(day)
    trading_day, start = open_live_day(context, workspace, ledger, day, cutoff)
    market = trading_day.markets.main
    notices = missing_results(trading_day, market.name) + pending_reserve_warnings(workspace, ledger, day, cutoff)
    if context.now is not None and context.now > market.gate_closure(day):
        text = "This bid was made after gate closure, from what was known at gate closure."
        if is_late(workspace, day, context.now):
            text += " It is stored, but it is no position."
        notices.append(Notice.info("late_bid", text))

    decision = None
    made_by = FROM_HISTORY
    outlook = _load_forecast(context, trading_day, notices)
    if outlook is not None:
        point = DecisionPoint(context, trading_day, GateForecast(outlook, cutoff), cutoff, start)
        result = bid_with_fallbacks(lambda: point, market, _fallback_chain(trading_day), deadline)
        notices += result.failures
        if result.decision is not None:
            decision = result.decision
            made_by = result.made_by
    if decision is None:
        decision = bid_from_history(trading_day, start.state, cutoff)
    notices += [Notice.info("bid_note", note) for note in decision.notes]
    decision = replace(decision, notes=tuple(texts(notices)))

    fallback = "" if made_by == ledger.strategy else made_by
    stored_fallback = _stored_fallback(ledger, day)
    if stored_fallback is not None and _FALLBACK_RANKS.index(fallback) > _FALLBACK_RANKS.index(stored_fallback):
        kept = Notice.warning("worse_fallback", f"This run could only have fallen back on {fallback}")
        return BidOutcome(stored_fallback, tuple(notices), kept)

    if workspace.terms:  # A bid is never stored without its snapshot.
        with _unless_disk_is_full():
            revision = store_revision(
                context,
                ledger,
                trading_day.apply(bid_placed(market, decision, start)),
                decision,
                fallback=fallback,
                delivers_as="idle" if made_by == FROM_HISTORY else made_by,
                forecast_fingerprint="" if outlook is None else outlook.fingerprint,
            )
            return BidOutcome(fallback, tuple(notices), revision=revision)
    if stored_fallback is not None:
        return BidOutcome(stored_fallback, tuple(notices), Notice.warning("disk_full", "The disk is full"))
    return BidOutcome(fallback, tuple(notices), unstored=decision)


@contextmanager
def _unless_disk_is_full() -> Iterator[None]:
    """Leave the block if the disk is full, and go on after it."""
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise


def _load_forecast(context: RunContext, trading_day: TradingDay, notices: list[Notice]) -> Outlook | None:
    """Read the day's stored forecast, and add its notes to `notices`. If there is none, add the reason."""
    starts = trading_day.terms.starts
    try:
        outlook = load_outlook(context, trading_day.day)
        if not outlook.starts[: len(starts)].equals(starts):
            raise InputError("The stored one has other steps.")
    except Exception as error:
        notices.append(Notice.info("no_forecast", f"There is no forecast. {describe(error)}"))
        return None
    notices += [Notice.info("forecast_note", note) for note in outlook.notes]
    return outlook


def _fallback_chain(trading_day: TradingDay) -> dict[str, StrategyChoice]:
    """Return the day's strategy, and after it the simpler ones that may take its place."""
    choice = trading_day.choice
    chain = {choice.name: choice}
    if choice.name == "idle":
        return chain
    fallbacks = ("deterministic", "idle") if choice.strategy.optimizes else ("idle",)
    for name in fallbacks:
        fallback = resolve_strategy(trading_day.workspace, name)
        chain[name] = replace(fallback, options=replace(fallback.options, solver="fast"))
    return chain


def _stored_fallback(ledger: Ledger, day: date) -> str | None:
    """Return the fallback that made the stored bid, "" if the strategy itself did, and None if there is no bid."""
    decision = ledger.decision(day)
    return None if decision is None else str(decision.fallback)
