"""The one step of a day, live or replayed: plan from now, with what is known now.

At an auction's gate, day-ahead or intraday, it gives orders, and with no auction a new plan.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.books.ledger import Foreseen
from flows.books.news import Forecast, News
from flows.books.settlement import Cleared
from flows.day.strategy import StrategyChoice
from forecasting.price import INTRADAY_DAYS, PriceHistory, forecast_intraday
from forecasting.sets.hull import PastReadings
from optimization.arrays import Floats
from optimization.delivery.step import Commitment
from optimization.fleet import Fleet
from optimization.market.terms import Auction, Terms
from optimization.strategies.interface import Decision, Gate, Situation
from optimization.strategies.registry import built_in
from optimization.strategies.stages import Stage
from storage import calendar
from storage.known import Known, known_at
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class Unbid:
    """A day before its first auction."""

    day: date
    choice: StrategyChoice
    fleet: Fleet
    terms: Terms
    workspace: OpenedWorkspace
    past: Callable[[], PastReadings] | None = None


@dataclass(frozen=True)
class Trade:
    forecast: Forecast
    before: Unbid | Cleared
    """The day, with any position and plans so far."""
    gate: pd.Timestamp
    """Nothing later is seen. The plan begins with the step in which this lies, or with the day."""
    start: Foreseen
    """The state when that step begins."""
    seconds: float | None = None

    @property
    def step(self) -> int:
        return self.before.step_at(self.gate) if isinstance(self.before, Cleared) else 0

    def by(self, choice: StrategyChoice, seconds: float | None) -> "Trade":
        return replace(self, before=replace(self.before, choice=choice), seconds=seconds)

    def bid(self, auction: str) -> Decision:
        """The studies' own methods start from no position, so after the first auction all bid as `stochastic` does."""
        strategy = self.before.choice.strategy if isinstance(self.before, Unbid) else built_in("stochastic")
        return strategy.bid(replace(self.situation(), gate=self._auction(auction)))

    def plan(self, reason: str, basis: Mapping[str, np.ndarray]) -> Cleared:
        """The day with a new plan."""
        before, step = self.before, self.step
        assert isinstance(before, Cleared)
        rest = {name: getattr(before.plan, name)[:, step:] for name in ("energy_kwh", "level_kwh")}
        held = Commitment(before.commitment.position_kwh[step:], before.commitment.price_eur_per_mwh[step:])
        plan = before.choice.strategy.replan(self.situation(for_delivery=True), replace(before.plan, **rest), held)
        return replace(before, later=(*before.later, Stage(step, self.start.state, plan, reason, basis)))

    def situation(self, *, for_delivery: bool = False) -> Situation:
        day, start, eve = self.before, self.start.state, self.start.eve_price_eur_per_mwh
        made = Situation(day.fleet, day.terms, day.choice.options, self.forecast.outlook, start, eve, self.seconds)
        made = replace(made, room=day.workspace.lake.room)
        if isinstance(day, Unbid):
            return replace(made, past=day.past)
        news = News(self.forecast, day, self.step, self.gate, for_delivery)
        return replace(made, terms=day.terms.since(self.step), outlook=news)

    def _auction(self, name: str) -> Gate:
        if isinstance(self.before, Unbid):
            return Gate()
        workspace, day, site = self.before.workspace, self.before.day, self.before.workspace.settings.site
        known = price_view(workspace, day, self.gate)
        history = PriceHistory(known.prices, site.day_timezone, regressors=known.regressors, intraday=known.intraday)

        def prices(count: int) -> Floats:
            return forecast_intraday(history, name, products(workspace, day, name), count).scenarios

        fee = workspace.settings.market.intraday_cost_eur_per_mwh
        return Gate(self.before.commitment.position_kwh[self.step :], prices, fee)


def auctions(choice: StrategyChoice, fleet: Fleet, terms: Terms) -> list[str]:
    """The intraday auctions that a day is bid in, in their order."""
    trades = isinstance(terms.trade, Auction) and choice.strategy.plans_again(fleet, choice.options)
    return [name for name in calendar.INTRADAY_AUCTIONS if trades and name in choice.options.intraday_auctions]


def products(workspace: OpenedWorkspace, day: date, auction: str) -> pd.DatetimeIndex:
    """The steps that an auction trades. A site far from Europe has lost some by the time of the results."""
    starts = calendar.auction_starts(workspace.settings.site, day, auction)
    return starts[starts >= calendar.results_at(workspace.settings, day, auction)]


def price_view(workspace: OpenedWorkspace, day: date, as_of: pd.Timestamp | None) -> Known:
    """What the forecast of an intraday auction's prices learns from."""
    first, end = (calendar.day_start(workspace.settings.site, day + timedelta(days)) for days in (-INTRADAY_DAYS, 1))
    return known_at(workspace, as_of, first, end)
