"""Works out which bid of a live day reached each auction.

It is the last one that was exported before the gate, by any strategy. If none was, it is the last one that the driving
strategy made before the gate. The desk's confirmations take precedence over either: see `position`.

A shadow's bids reach no auction, so its simulation clears its own current ones.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from flows.day.ledger import DECISION_REVISIONS, EXPORTS, INTRADAY_REVISIONS, REVISION_TABLES, Ledger
from flows.day.records import SentBid
from flows.day.trading_day import TradingDay
from optimization.market.orders import BLOCKS
from storage.errors import InputError
from storage.markets import DAY_AHEAD, Market
from storage.notices import Notice

SentBids = Mapping[str, SentBid]
"""By auction. One that is not named had the ledger's current bid, if that has any."""

NO_REVISION = 0
_EXPORT_LOG = "exports"
_EXPORT_COLUMNS = ["auction", "strategy", "revision", "exported_at", "before_gate", "rehearsal"]


def sent_bids(ledger: Ledger, trading_day: TradingDay, markets: Iterable[Market], *, is_shadow: bool) -> SentBids:
    """Return the bids that reached these auctions, according to the records of exports and revisions."""
    if is_shadow or not trading_day.markets.main.takes_orders:
        return {}
    day = trading_day.day
    exports = _exports(ledger, day)
    sent = {}
    for market in markets:
        if exported := _last_exported(exports, day, market):
            sent[market.name] = exported
        elif market.name in trading_day.curves and (market.is_main or current_revision(ledger, day, market)):
            sent[market.name] = SentBid(ledger.strategy, _last_made_in_time(ledger, day, market))
    return sent


def standing_bids(ledger: Ledger, trading_day: TradingDay) -> SentBids:
    """Return the bids that reached the auctions. Once a day is settled, they are those that it was settled on."""
    basis = ledger.settlement_basis(trading_day.day)
    if basis is not None:
        return basis.sent
    return sent_bids(ledger, trading_day, trading_day.markets, is_shadow=ledger.is_shadow(trading_day.day))


def as_sent(ledger: Ledger, trading_day: TradingDay, sent: SentBids) -> TradingDay:
    """Return the day with the bids that were sent in place of its current ones, to be cleared."""
    day = trading_day.day
    curves = dict(trading_day.curves)
    blocks = trading_day.blocks
    for name, bid in sent.items():
        market = trading_day.markets[name]
        if bid.revision == NO_REVISION:
            curves.pop(name, None)
            continue
        current = curves.get(name, ())
        if len(current) and bid == SentBid(ledger.strategy, current_revision(ledger, day, market)):
            continue
        sender = replace(ledger, strategy=bid.strategy)
        curves[name] = stored_revision(sender, day, market, bid.revision)
        if market.is_main:
            blocks = _rows_of_revision(sender.read(REVISION_TABLES[BLOCKS], day), bid.revision)
    return replace(trading_day, curves=curves, blocks=blocks)


def stored_revision(ledger: Ledger, day: date, market: Market, revision: int) -> pd.DataFrame:
    """Return the curves of one revision of a bid."""
    rows = _rows_of_revision(_revisions(ledger, day, market), revision)
    if rows.empty:
        raise InputError(
            f"Revision {revision} of the {market.name} bid of {ledger.strategy} for {day} is missing from the lake. "
            "Run `flexbid verify`, or put the desk's confirmations in inbox/trades/."
        )
    return rows


def is_current_bid(ledger: Ledger, trading_day: TradingDay, sent: SentBids) -> bool:
    """Tell whether the day-ahead auction got the bid that the table `bids` holds."""
    current = SentBid(ledger.strategy, current_revision(ledger, trading_day.day, trading_day.markets.day_ahead))
    return sent.get(DAY_AHEAD, current) == current


def current_revision(ledger: Ledger, day: date, market: Market) -> int:
    """Return the number of the day's newest bid in a market, or 0 if it has none."""
    decision = ledger.decision(day) if market.is_main else None
    if decision is not None:
        return int(decision.get("revision", 1))  # Lake format 1 kept one bid, with no number.
    return int(max(_revisions(ledger, day, market).revision, default=NO_REVISION))


def unsent_revision(ledger: Ledger, day: date, market: Market) -> str:
    """Return a warning if the desk was last given another bid than the current one, and otherwise ""."""
    exported = _last_exported(_exports(ledger, day), day, market)
    current = current_revision(ledger, day, market)
    if exported is None or exported == SentBid(ledger.strategy, current) or not current or ledger.is_shadow(day):
        return ""
    bid = f"bid for {day}" if market.is_main else f"{market.name} bid for {day}"
    if exported.strategy != ledger.strategy:
        return (
            f"The {bid} of {exported.strategy} was exported last, and is the position. {ledger.strategy} has its own."
        )
    return f"Revision {exported.revision} of the {bid} was exported, and is the position. Revision {current} is newer."


def last_exported(ledger: Ledger, day: date, market: Market) -> SentBid | None:
    """Return the last revision that any strategy exported before a market's gate, if there is one."""
    return _last_exported(_exports(ledger, day), day, market)


def record_export(ledger: Ledger, day: date, export: Mapping[str, object]) -> None:
    """Add a row to `bid_exports`. It decides the position and no input can rebuild it, so it is kept in a log too."""
    row = pd.DataFrame([export])
    own_rows = _appended(ledger.read(EXPORTS, day), row)
    all_rows = _appended(_all_exports(ledger, day), row.assign(strategy=ledger.strategy))[_EXPORT_COLUMNS]
    log = all_rows.to_json(orient="records", date_format="iso", date_unit="us")
    with ledger.transaction() as draft:
        draft.write(EXPORTS, day, own_rows)
        draft.lake.write_arrays((_EXPORT_LOG, ledger.mode, day), {"rows": np.array(log)})


def position_doubts(ledger: Ledger, trading_day: TradingDay) -> list[Notice]:
    """Say where the position is another than the current bids give."""
    day = trading_day.day
    sent = standing_bids(ledger, trading_day)
    doubts = []
    for trade in trading_day.trades:
        if trade.difference and not ledger.was_not_bid(day):
            doubts.append(Notice.warning("confirmation_differs", trade.difference))
        if trade.confirmed or trade.auction not in sent:
            continue
        if trade.is_day_ahead and sent[DAY_AHEAD].revision == NO_REVISION:
            text = "No bid was made before the gate and no trade is confirmed, so all energy is imbalance."
            doubts.append(Notice.warning("no_position", text))
        elif unsent := unsent_revision(ledger, day, trading_day.markets[trade.auction]):
            doubts.append(Notice.info("unsent_revision", unsent))
    return doubts


def _appended(rows: pd.DataFrame, row: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([rows, row], ignore_index=True) if len(rows) else row


def _exports(ledger: Ledger, day: date) -> pd.DataFrame:
    """Return the day's exports by all strategies. A rehearsal's do not count on a real day."""
    exports = _all_exports(ledger, day)
    if len(exports) and ledger.clock_record(day).is_real:
        return exports[~exports.rehearsal.isin([True])]
    return exports


def _all_exports(ledger: Ledger, day: date) -> pd.DataFrame:
    """Return the day's exports in the order in which they were made: from their log, or else from the table."""
    arrays = ledger.lake.read_arrays((_EXPORT_LOG, ledger.mode, day))
    if arrays is None:
        return ledger.lake.read(EXPORTS, day, day, ledger.mode).reindex(columns=_EXPORT_COLUMNS)
    exports = pd.DataFrame(json.loads(str(arrays["rows"])), columns=_EXPORT_COLUMNS)
    return exports.assign(exported_at=pd.to_datetime(exports.exported_at, utc=True))


def _last_exported(exports: pd.DataFrame, day: date, market: Market) -> SentBid | None:
    if exports.empty:
        return None
    # Earlier releases recorded only the day-ahead auction's exports, and only with their time.
    auction = exports.auction.astype(object).where(exports.auction.notna(), DAY_AHEAD)
    is_in_time = ~exports.before_gate.isin([False]) & (exports.exported_at <= market.gate_closure(day))
    counted = exports[is_in_time & (auction == (DAY_AHEAD if market.is_main else market.name))]
    if counted.empty:
        return None
    last = counted.sort_values("exported_at", kind="stable").iloc[-1]
    return SentBid(str(last.strategy), int(last.revision))


def _last_made_in_time(ledger: Ledger, day: date, market: Market) -> int:
    gate = market.gate_closure(day)
    if market.is_main:
        decision = ledger.decision(day)
        if decision is not None and decision.get("made_at", gate) <= gate:
            return int(decision.get("revision", 1))
        revisions = ledger.read(DECISION_REVISIONS, day)
    else:
        revisions = _revisions(ledger, day, market)
    if revisions.empty:
        return NO_REVISION
    return int(max(revisions.revision[revisions.made_at <= gate], default=NO_REVISION))


def _revisions(ledger: Ledger, day: date, market: Market) -> pd.DataFrame:
    rows = ledger.read(REVISION_TABLES["bids"] if market.is_main else INTRADAY_REVISIONS, day)
    if rows.empty:
        return pd.DataFrame(columns=["revision"])
    return rows if market.is_main else rows[rows.auction == market.name]


def _rows_of_revision(rows: pd.DataFrame, revision: int) -> pd.DataFrame:
    return rows if rows.empty else rows[rows.revision == revision]
