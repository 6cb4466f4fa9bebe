"""What an operator checks first about a live bid: its gate, any fallback, and the homes and devices that it covers.

A run's message and its bid artifact state the same facts, which are read from the lake.
"""

from dataclasses import dataclass
from datetime import date
from typing import Self

import pandas as pd

from flows.day.ledger import INTRADAY_REVISIONS, Ledger
from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on
from flows.report.formatting import count, local_time
from storage.markets import Market
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class BidSummary:
    day: date
    strategy: str
    market: Market
    timezone: str
    homes: int
    devices: int
    fallback: str
    """The strategy that made the bid in place of the one that was asked, or "" if none did."""

    @classmethod
    def read(cls, workspace: OpenedWorkspace, day: date, strategy: str, market: Market) -> Self:
        """Summarize a strategy's stored bid in one market."""
        ledger = Ledger(workspace.lake, "live", strategy)
        record = ledger.plan_record(day, brief=True)
        # An auction that closes before the day-ahead one has no record yet, and is bid with today's portfolio.
        fleet = record.fleet if record else fleet_on(workspace, day, resolve_strategy(workspace, strategy).options)
        return cls(
            day,
            strategy,
            market,
            workspace.settings.site.timezone,
            homes=len(fleet.homes),
            devices=len(fleet.devices),
            fallback=_fallback(ledger, day, market),
        )

    def sentences(self, now: pd.Timestamp) -> list[str]:
        """Return the facts as they stand at `now`. A fallback comes first, since lists cut a message short."""
        subject = f"{self._noun} of {self.strategy} for {self.day}"
        size = f"{count(self.homes, 'home')} and {count(self.devices, 'device')}"
        if self.fallback:
            facts = [f"The {subject} fell back on {self.fallback}.", f"It is stored, and covers {size}."]
        else:
            facts = [f"The {subject} is stored, and covers {size}.", "No fallback was used."]
        if self.market.takes_orders:
            gate = self.market.gate_closure(self.day)
            facts.append(f"The gate {'closed' if now > gate else 'closes'} at {local_time(gate, self.timezone)}.")
        return facts

    @property
    def _noun(self) -> str:
        return self.market.bid_noun if self.market.is_main else f"{self.market.name} bid"


def _fallback(ledger: Ledger, day: date, market: Market) -> str:
    if market.is_main:
        decision = ledger.decision(day)
        return "" if decision is None else str(decision.get("fallback", ""))
    revisions = ledger.read(INTRADAY_REVISIONS, day).reindex(columns=["auction", "fallback"])
    fallbacks = revisions["fallback"][revisions["auction"] == market.name].fillna("")
    return str(fallbacks.iloc[-1]) if len(fallbacks) else ""
