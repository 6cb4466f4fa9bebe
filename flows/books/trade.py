"""One step of a day after its day-ahead bid, live or replayed: plan from now, with what is known now.

With an auction it gives orders, and with none a new plan.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from flows.books.ledger import Foreseen
from flows.books.news import Forecast, News
from flows.books.settlement import Cleared
from flows.books.strategy import Choice
from forecasting.price import INTRADAY_DAYS, PriceHistory, forecast_intraday
from optimization.arrays import Floats
from optimization.delivery.step import Commitment
from optimization.fleet import Fleet
from optimization.market.terms import Auction, Terms
from optimization.strategies import intraday
from optimization.strategies.interface import Situation
from optimization.strategies.stages import Stage
from storage import calendar
from storage.known import Known, known_at
from storage.workspace import Workspace


@dataclass(frozen=True)
class Trade:
    forecast: Forecast
    before: Cleared
    """The day, with the position and the plans so far."""
    gate: pd.Timestamp
    """Nothing later is seen. The plan begins with the step in which this lies, or with the day."""
    start: Foreseen
    """The state when that step begins."""
    seconds: float | None = None

    @property
    def step(self) -> int:
        return self.before.step_at(self.gate)

    def bid(self, auction: str) -> pd.DataFrame:
        """The auction's rows of `intraday_bids`."""
        workspace, day, site = self.before.workspace, self.before.day, self.before.workspace.settings.site
        known = price_view(workspace, day, self.gate)
        history = PriceHistory(known.prices, site.day_timezone, regressors=known.regressors, intraday=known.intraday)

        def prices(count: int) -> Floats:
            return forecast_intraday(history, auction, products(workspace, day, auction), count).scenarios

        return intraday.bid(self._situation(for_delivery=False), self._held(), prices).assign(auction=auction)

    def plan(self, reason: str, basis: Mapping[str, np.ndarray]) -> Cleared:
        """The day with a new plan."""
        before, step = self.before, self.step
        rest = {name: getattr(before.plan, name)[:, step:] for name in ("energy_kwh", "level_kwh")}
        situation = self._situation(for_delivery=True)
        plan = before.choice.strategy.replan(situation, replace(before.plan, **rest), self._held())
        return replace(before, later=(*before.later, Stage(step, self.start.state, plan, reason, basis)))

    def _held(self) -> Commitment:
        whole = self.before.commitment
        return Commitment(whole.position_kwh[self.step :], whole.price_eur_per_mwh[self.step :])

    def _situation(self, *, for_delivery: bool) -> Situation:
        day, start, eve = self.before, self.start.state, self.start.eve_price_eur_per_mwh
        news = News(self.forecast, day, self.step, self.gate, for_delivery)
        return Situation(day.fleet, day.terms.since(self.step), day.choice.options, news, start, eve, self.seconds)


def auctions(choice: Choice, fleet: Fleet, terms: Terms) -> list[str]:
    """The intraday auctions that a day is bid in, in their order."""
    trades = isinstance(terms.trade, Auction) and choice.strategy.plans_again(fleet, choice.options)
    return [name for name in calendar.INTRADAY_AUCTIONS if trades and name in choice.options.intraday_auctions]


def products(workspace: Workspace, day: date, auction: str) -> pd.DatetimeIndex:
    """The steps that an auction trades. A site far from Europe has lost some by the time of the results."""
    starts = calendar.auction_starts(workspace.settings.site, day, auction)
    return starts[starts >= calendar.results_at(workspace.settings, day, auction)]


def price_view(workspace: Workspace, day: date, as_of: pd.Timestamp | None) -> Known:
    """What the forecast of an intraday auction's prices learns from."""
    first, end = (calendar.day_start(workspace.settings.site, day + timedelta(days)) for days in (-INTRADAY_DAYS, 1))
    return known_at(workspace, as_of, first, end)
