"""The live bid for an intraday auction. If none can be made, the position stays as it is."""

from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from flows.books.ledger import INTRADAY_BIDS, Ledger
from flows.books.position import REVISIONS, intraday_bids
from flows.books.settlement import Cleared
from flows.books.trade import auctions
from flows.live.fallbacks import deadline_in, first_answer
from flows.live.plan import cleared_day
from flows.live.replan import trade_at
from flows.runtime.context import RunContext
from storage.calendar import INTRADAY_AUCTIONS, gate_closure
from storage.workspace import open_workspace

FALLBACK = "deterministic"
MEDIAN = {"scenarios": "median", "models": None, "curve_steps": 0, "risk_weight": 0.0, "solver": "fast"}
"""The options of the fallback, which is `deterministic` from the same position."""


@dataclass(frozen=True)
class TradeOutcome:
    is_stored: bool
    notes: tuple[str, ...] = ()
    fallback: str = ""
    kept: bool = False
    """The stored bid stands."""


def bid_in_auction(
    run: RunContext, day: date, strategy: str, auction: str, seconds: float | None = None
) -> TradeOutcome:
    """There is no bid after the gate: it would be cleared in the books, but no exchange would have taken it."""
    deadline, workspace = deadline_in(seconds), open_workspace(run.workspace)
    ledger, now = Ledger(workspace.lake, run.mode, strategy), run.now or pd.Timestamp.now("UTC")
    with workspace.lock("live"):
        if ledger.read("decisions", day).empty:
            return TradeOutcome(False, (f"There is no day-ahead bid for {day}.",))
        cleared, stored = (
            cleared_day(workspace, run, day, strategy, seconds and seconds / 3),
            intraday_bids(ledger, day),
        )
        if cleared is None:
            return TradeOutcome(auction in stored, (f"The day-ahead prices for {day} are not in.",), kept=True)
        if reason := _why_closed(run, ledger, cleared, auction, now):
            return TradeOutcome(auction in stored, (reason,), kept=True)
        if auction not in auctions(cleared.choice, cleared.fleet, cleared.terms):
            return TradeOutcome(False, (f"{day} was bid by {cleared.choice.name}, which did not trade in {auction}.",))

        notes = [
            f"No result of {name} is in, so it is taken to have traded nothing. If it did, ingest its prices or your "
            f"trades and run this again before the gate."
            for name in stored
            if name != auction and name not in {each.auction for each in cleared.traded}
        ]
        simple = replace(cleared.choice, options=replace(cleared.choice.options, **MEDIAN))  # type: ignore[arg-type]
        trade, chain = partial(trade_at, run, ledger, cleared, None), {strategy: cleared.choice, FALLBACK: simple}
        answer = first_answer(trade, auction, chain, deadline)
        if answer.decision is None:
            return TradeOutcome(auction in stored, (*notes, *answer.failures), kept=auction in stored)
        bid, fallback = answer.decision.bid.assign(auction=auction), FALLBACK * bool(answer.failures)
        _store(ledger, day, stored, bid, {"made_at": now, "fallback": fallback})
    return TradeOutcome(True, (*notes, *answer.failures), fallback)


def _why_closed(run: RunContext, ledger: Ledger, cleared: Cleared, auction: str, now: pd.Timestamp) -> str:
    """Also to a clock that is set back, once the day has gone on from the auction."""
    day, later = cleared.day, INTRADAY_AUCTIONS[INTRADAY_AUCTIONS.index(auction) :]
    planned, positions = ledger.planned(day, brief=True), ledger.read("positions", day).reindex(columns=["auction"])
    reached = max(ledger.reached(day, now), pd.Timestamp(planned.planned_at if planned else now))
    gone_on = positions.auction.isin(later).any() or set(later[1:]) & set(intraday_bids(ledger, day))
    if gone_on or reached > gate_closure(day, cleared.workspace.settings.market, auction):
        return f"The gate of {auction} for {day} has closed."
    return "This is a rehearsal of a real day." if run.is_rehearsal and ledger.clock(day).is_real else ""


def _store(
    ledger: Ledger, day: date, stored: dict[str, pd.DataFrame], bid: pd.DataFrame, labels: dict[str, object]
) -> None:
    auction, earlier = bid.auction.iloc[0], ledger.read(REVISIONS, day)
    if auction in stored and np.array_equal(stored[auction][bid.columns].to_numpy(), bid.to_numpy()):
        return
    number = 1 + (int(earlier.revision[earlier.auction == auction].max()) if auction in stored else 0)
    revision = bid.assign(revision=number, **labels)
    with ledger.transaction() as draft:
        draft.write(REVISIONS, day, pd.concat([earlier[revision.columns], revision]) if len(earlier) else revision)
        draft.write(INTRADAY_BIDS, day, pd.concat(each[bid.columns] for each in (stored | {auction: bid}).values()))
