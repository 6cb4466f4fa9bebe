"""A replayed day between its auction and its end: every intraday bid and new plan, each at its own time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from flows.books.actuals import view
from flows.books.ledger import Foreseen, Handover
from flows.books.news import LOOK_AHEAD, Forecast
from flows.books.serialization import digest
from flows.books.settlement import Cleared
from flows.books.trade import Trade, auctions, price_view
from flows.books.triggers import Triggers, position_digest
from flows.day.strategy import REFERENCE_STRATEGIES, StrategyChoice
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.market.trades import cleared_intraday
from optimization.strategies.interface import Situation
from storage import calendar
from storage.inputs.store import stored_rows
from storage.workspace import OpenedWorkspace

NO_EVE = np.zeros(0)


@dataclass
class Steering:
    forecast: Forecast
    triggers: Triggers
    bids: dict[str, pd.DataFrame] = field(default_factory=dict)
    """By auction, so far."""
    notes: list[str] = field(default_factory=list)

    def before_the_day(self, cleared: Cleared, situation: Situation, handover: Handover) -> Cleared:
        """From the day with the bid's own plan, the day with the trades of its eve and its first plan."""
        self.triggers = replace(self.triggers, first_position=position_digest(cleared.commitment))
        choice, names = cleared.choice, auctions(cleared.choice, cleared.fleet, cleared.terms)
        if choice.options.intraday_auctions and choice.base not in REFERENCE_STRATEGIES and not names:
            self.notes.append(f"{choice.name} bids in no intraday auction: it keeps to one plan, or is on a tariff.")
        for name in names:
            if (gate := self._gate(cleared, name)) < cleared.terms.starts[0]:
                seen = handover.intraday.get(name, Foreseen(handover.expected, handover.eve_price_eur_per_mwh))
                start = replace(seen, state=seen.state.of(cleared.fleet))
                self.bids[name] = Trade(self.forecast, cleared, gate, start).bid(name).bid.assign(auction=name)
                cleared = self._with_results(cleared, cleared.terms.starts[0])
        if self.triggers.due(cleared, 0, cleared.terms.starts[0], lambda: situation.start):
            return cleared  # The first plan would be replaced before it steered anything.
        return replace(cleared, plan=cleared.choice.strategy.replan(situation, cleared.plan, cleared.commitment))

    def __call__(self, cleared: Cleared, step: int, state: Callable[[], State]) -> Cleared:
        now = cleared.terms.starts[step]
        cleared = self._with_results(cleared, now)
        if reason := self.triggers.due(cleared, step, now, state):
            trade = Trade(self.forecast, cleared, now, Foreseen(state(), NO_EVE))
            cleared = trade.plan(reason, self.triggers.basis(cleared, now))
        for name in auctions(cleared.choice, cleared.fleet, cleared.terms):
            if name not in self.bids and cleared.step_at(gate := self._gate(cleared, name)) == step:
                trade = Trade(self.forecast, cleared, gate, Foreseen(state(), NO_EVE))
                self.bids[name] = trade.bid(name).bid.assign(auction=name)
        return cleared

    def _gate(self, cleared: Cleared, auction: str) -> pd.Timestamp:
        return calendar.gate_closure(cleared.day, cleared.workspace.settings.market, auction)

    def _with_results(self, cleared: Cleared, now: pd.Timestamp) -> Cleared:
        for name in [name for name in self.bids if name not in {each.auction for each in cleared.traded}]:
            if calendar.results_at(cleared.workspace.settings, cleared.day, name) <= now:
                price = view(cleared.workspace, cleared.terms, None).intraday[name].to_numpy(float)
                self.notes += [f"There are no prices of {name}, so nothing traded."] * bool(np.isnan(price).all())
                cleared = cleared.after(cleared_intraday(cleared.terms, name, self.bids[name], price))
        return cleared


def news_digest(
    workspace: OpenedWorkspace, choice: StrategyChoice, fleet: Fleet, terms: Terms, triggers: Triggers
) -> str:
    """Of what the day's later plans and bids may see, beyond its forecast and its actuals."""
    names, day = auctions(choice, fleet, terms), calendar.local_day(workspace.settings.site, terms.starts[0])
    last = terms.starts[-1] if names else triggers.last_time(terms)
    if last is None:
        return ""
    first, end = terms.starts[0], calendar.day_start(workspace.settings.site, day + timedelta(1)) + LOOK_AHEAD
    spans = {"weather": first, "prices": first, "sessions": first - LOOK_AHEAD, "limits": None, "outages": None}
    spans |= dict.fromkeys(("intraday", "regressors") if names else (), first)
    tables = [stored_rows(workspace, kind, since, end) for kind, since in spans.items()]
    seen = [rows[rows.available_at <= last].drop(columns=["source", "revision"]) for rows in tables]
    learnt = price_view(workspace, day, None).fingerprint(["intraday", "regressors"]) if names else ""
    return digest(*seen, learnt)
