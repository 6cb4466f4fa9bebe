"""Works out the reserves that a live day has sold: what the provider confirmed, or else the offers that won.

The offers that count are the last ones exported before the gate, by any strategy, or else the strategy's own current
ones. A shadow's offers reach no auction, so it clears its own current ones and ignores confirmations.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date

import pandas as pd

from flows.day.ledger import RESERVE_BIDS, RESERVE_DECISIONS, Ledger
from flows.day.reserves import reserve_rules, simulated_awards
from flows.day.sent import last_exported
from flows.day.trading_day import ReservesAwarded, TradingDay, joined_offers
from optimization.market.reserves import OFFER_COLUMNS, ReserveTerms
from optimization.market.terms import Terms
from storage.known import known_at
from storage.markets import Market, markets_of, reserve_blocks
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

RESERVE_REVISIONS = "reserve_bid_revisions"


@dataclass(frozen=True)
class ReserveResults:
    """What is known of a live day's reserve markets. The tables have the `OFFER_COLUMNS`, and are by market."""

    awards: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    pending: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The offers for which neither a price nor a confirmation is in."""
    confirmed: frozenset[str] = frozenset()
    """The markets whose awards the provider has confirmed."""

    def __bool__(self) -> bool:
        return bool(self.awards or self.pending)

    def assuming_all_won(self) -> "ReserveResults":
        """Count the pending offers as awards, so that a later gate cannot sell the same capacity again."""
        awards = dict(self.awards)
        for name, offers in self.pending.items():
            awards[name] = pd.concat([awards[name], offers], ignore_index=True) if name in awards else offers
        return replace(self, awards=awards)

    def only(self, names: Collection[str]) -> "ReserveResults":
        """Return the results of the named markets."""
        return ReserveResults(
            awards={name: table for name, table in self.awards.items() if name in names},
            pending={name: table for name, table in self.pending.items() if name in names},
            confirmed=self.confirmed.intersection(names),
        )

    def warnings(self, consequence: str) -> list[Notice]:
        """Warn of each market with pending offers."""
        remedy = "Ingest its reserve_prices or your reserve_awards."
        return [
            Notice.warning("missing_reserve_result", f"The result of {name} is not in, so {consequence}. {remedy}")
            for name in self.pending
        ]

    def in_terms(self, workspace: OpenedWorkspace, terms: Terms) -> Terms:
        """Return terms with these awards. An award binds a strategy that offers no reserves too, such as a fallback."""
        awards = joined_offers(self.awards)
        if awards.empty:
            return terms
        reserves = terms.reserves or ReserveTerms.unsold(reserve_rules(workspace.settings), (), len(terms.starts))
        return replace(terms, reserves=reserves.with_awards(awards, terms.starts))

    def applied_to(self, day: TradingDay) -> TradingDay:
        day = replace(day, terms=self.in_terms(day.workspace, day.terms))
        return day.apply(*(ReservesAwarded(name, awards) for name, awards in self.awards.items() if len(awards)))


def reserve_results(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp | None, is_shadow: bool | None = None
) -> ReserveResults:
    """Return the results that are known at `as_of`. By default the ledger tells whether its strategy is a shadow."""
    markets = markets_of(workspace.settings)
    if not markets.main.takes_orders or workspace.portfolio.network is not None:
        return ReserveResults()
    blocks = reserve_blocks(day)
    known = known_at(workspace, as_of, blocks[0][0], blocks[-1][1])
    confirmations = known.reserve_awards()
    if confirmations.empty and not ledger.lake.files(RESERVE_DECISIONS, day, ledger.mode):
        return ReserveResults()

    if is_shadow is None:
        is_shadow = ledger.is_shadow(day)
    published = known.reserve_prices().dropna(subset="price_eur_per_mw_h")
    awards = {}
    pending = {}
    confirmed = set()
    for market in markets.reserves:
        rows = confirmations[confirmations["product"].isin(market.reserve_products)]
        if len(rows) and not is_shadow:
            awards[market.name] = rows[rows.volume_kw > 0].reset_index(drop=True)
            confirmed.add(market.name)
            continue
        offers = current_offers(ledger, day, market) if is_shadow else sent_offers(ledger, day, market)
        has_result = offers["product"].isin(published["product"])
        if has_result.any():
            awards[market.name] = simulated_awards(known, market, offers)
        if not has_result.all():
            pending[market.name] = offers[~has_result]
    return ReserveResults(awards, pending, frozenset(confirmed))


def current_offers(ledger: Ledger, day: date, market: Market) -> pd.DataFrame:
    """Return a strategy's newest offers in a market. If their file is lost, they come from the revisions."""
    offers = _of_market(ledger.read(RESERVE_BIDS, day), market)
    return offers if len(offers) else _revision(ledger, day, market, offer_revision(ledger, day, market))


def sent_offers(ledger: Ledger, day: date, market: Market) -> pd.DataFrame:
    """Return the offers that reached a market."""
    exported = last_exported(ledger, day, market)
    if exported is None:
        return current_offers(ledger, day, market)
    return _revision(replace(ledger, strategy=exported.strategy), day, market, exported.revision)


def offer_decision(ledger: Ledger, day: date, market: Market) -> pd.Series | None:
    """Return a market's row of `reserve_decisions`, or None if the strategy has not decided on offers in it."""
    rows = ledger.read(RESERVE_DECISIONS, day)
    rows = rows[rows.market == market.name] if len(rows) else rows
    return None if rows.empty else rows.iloc[-1].dropna()


def offer_revision(ledger: Ledger, day: date, market: Market) -> int:
    """Return the number of a strategy's newest offers in a market, or 0 if it has made none."""
    decision = offer_decision(ledger, day, market)
    return 0 if decision is None else int(decision.get("revision", 0))


def unsent_offers(ledger: Ledger, day: date, market: Market) -> str:
    """Return a warning if the provider was last given an earlier revision than the current one, and otherwise ""."""
    exported = last_exported(ledger, day, market)
    current = offer_revision(ledger, day, market)
    if exported is None or exported.strategy != ledger.strategy or exported.revision >= current:
        return ""
    return (
        f"Revision {exported.revision} of the {market.name} offers for {day} was exported, and counts. "
        f"Revision {current} is newer."
    )


def _revision(ledger: Ledger, day: date, market: Market, number: int) -> pd.DataFrame:
    rows = ledger.read(RESERVE_REVISIONS, day)
    return _of_market(rows[rows.revision == number] if len(rows) else rows, market)


def _of_market(rows: pd.DataFrame, market: Market) -> pd.DataFrame:
    if rows.empty:
        return joined_offers({})
    offers = rows.loc[rows["product"].isin(market.reserve_products), list(OFFER_COLUMNS)]
    return offers.astype({"product": "str"}).reset_index(drop=True)
