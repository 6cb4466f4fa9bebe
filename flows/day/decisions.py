"""Makes a day's decisions, live or in a backfill: a bid at an auction's gate, and a plan for the position held."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from flows.day.forecasts import GateForecast, UpdatedForecast
from flows.day.records import ExpectedState
from flows.day.reserves import reserve_gate
from flows.day.strategy import StrategyChoice
from flows.day.trading_day import BidPlaced, Phase, PlanMade, TradingDay, total_position_kwh
from flows.runtime.context import RunContext
from optimization.arrays import Floats
from optimization.delivery.step import Commitment
from optimization.fleet import Fleet
from optimization.market.orders import BLOCKS
from optimization.strategies.interface import Decision, Gate, Situation
from optimization.strategies.registry import built_in
from optimization.strategies.reserve_offers import ReserveDecision, offer_reserves
from optimization.strategies.stages import Stage
from storage import calendar
from storage.known import Known, known_at
from storage.markets import DAY_AHEAD, Market
from storage.workspace import OpenedWorkspace

if TYPE_CHECKING:
    from forecasting.sets.hull import PastReadings


@dataclass(frozen=True)
class DecisionPoint:
    """A moment at which something is decided for a day, with all that may be seen then."""

    context: RunContext
    trading_day: TradingDay
    forecast: GateForecast
    as_of: pd.Timestamp
    """Nothing later is seen. A plan begins with the step in which this time lies, or with the day's first step."""
    start: ExpectedState
    """The state of the devices when that step begins."""
    seconds: float | None = None
    """A live run's time limit for one solve."""

    @property
    def step(self) -> int:
        if self.trading_day.phase < Phase.CLEARED:
            return 0
        return self.trading_day.step_at(self.as_of)

    def with_strategy(self, choice: StrategyChoice, seconds: float | None) -> "DecisionPoint":
        """Return the same moment for another strategy, such as a fallback."""
        return replace(self, trading_day=replace(self.trading_day, choice=choice), seconds=seconds)

    def bid(self, market: Market) -> Decision:
        """Bid in a market, for the change from the position that the auctions before it left."""
        trading_day = self.trading_day
        if trading_day.phase >= Phase.CLEARED:
            situation = self._updated_situation(for_delivery=False)
            gate = self._gate_after_day_ahead(market)
        else:
            situation = self._situation_at_gate()
            gate = self._gate_until_day_ahead(market)
            if not market.is_main:
                # In a secondary auction each step is a product of its own, which `since` sets.
                situation = replace(situation, terms=trading_day.terms.since(0))

        # The methods from published studies and users' strategies know one auction only, and start from no position.
        # So `stochastic` makes every other bid.
        is_only_bid_so_far = market.is_main and not trading_day.trades
        strategy = trading_day.choice.strategy if is_only_bid_so_far else built_in("stochastic")
        return strategy.bid(replace(situation, gate=gate))

    def offer(self, market: Market) -> ReserveDecision:
        """Offer reserves in a market, beside the awards of the markets before it."""
        trading_day = self.trading_day
        choice = trading_day.choice
        as_of = None if choice.strategy.sees_truth else self.as_of
        gate = reserve_gate(trading_day.workspace, trading_day.day, choice.options, market, as_of)
        return offer_reserves(self._situation_at_gate(), gate)

    def first_plan(self, commitment: Commitment) -> PlanMade:
        """Plan the whole day on the gate's forecast, for the cleared position and the published prices."""
        trading_day = self.trading_day
        situation = self._situation_at_gate()
        if trading_day.secondary_trades or trading_day.day_ahead_trade.confirmed:
            # Such a position may differ from step to step within a day-ahead product.
            situation = replace(situation, terms=trading_day.terms.since(0))
        plan = trading_day.choice.strategy.replan(situation, trading_day.plan, commitment)
        if plan is trading_day.plan:  # The strategy keeps to the plan behind its bid.
            return PlanMade(trading_day.stages[0], is_first=True)
        return PlanMade(Stage(0, self.start.state, plan), is_first=True)

    def replan(self, reason: str, basis: Mapping[str, np.ndarray]) -> PlanMade:
        """Plan the rest of the day on the updated forecast.

        `reason` names the trigger. `basis` is stored with the plan, so that triggers can tell what has changed since.
        """
        trading_day = self.trading_day
        rest = slice(self.step, None)
        first_plan = replace(
            trading_day.plan,
            energy_kwh=trading_day.plan.energy_kwh[:, rest],
            level_kwh=trading_day.plan.level_kwh[:, rest],
        )
        commitment = Commitment(
            trading_day.commitment.position_kwh[rest], trading_day.commitment.price_eur_per_mwh[rest]
        )
        plan = trading_day.choice.strategy.replan(self._updated_situation(for_delivery=True), first_plan, commitment)
        return PlanMade(Stage(self.step, self.start.state, plan, reason, basis))

    def _situation_at_gate(self) -> Situation:
        """Return the whole day on the gate's forecast."""
        trading_day = self.trading_day
        return Situation(
            fleet=trading_day.fleet,
            terms=trading_day.terms,
            options=trading_day.choice.options,
            outlook=self.forecast.outlook,
            start=self.start.state,
            eve_price_eur_per_mwh=self.start.eve_price_eur_per_mwh,
            seconds=self.seconds,
            past=partial(_past_readings, self.context, trading_day.day, trading_day.fleet),
            room=trading_day.workspace.lake.room,
            executor=self.context.executor,
        )

    def _updated_situation(self, *, for_delivery: bool) -> Situation:
        """Return the rest of the day on the updated forecast."""
        forecast = UpdatedForecast(self.forecast, self.trading_day, self.step, self.as_of, for_delivery)
        terms = self.trading_day.terms.since(self.step)
        return replace(self._situation_at_gate(), terms=terms, outlook=forecast, past=None)

    def _gate_until_day_ahead(self, market: Market) -> Gate:
        """Describe the day-ahead auction, or one before it. Either is bid at the forecast of the day-ahead price."""
        trades = self.trading_day.trades
        position_kwh = total_position_kwh(trades) if trades else 0.0
        if market.is_main:
            return Gate(position_kwh=position_kwh)
        return Gate(
            position_kwh=position_kwh,
            fee_eur_per_mwh=market.fee_eur_per_mwh,
            price_limits_eur_per_mwh=market.limits_on(self.trading_day.day),
            before_day_ahead=True,
        )

    def _gate_after_day_ahead(self, market: Market) -> Gate:
        """Describe an auction after the day-ahead one. Its prices are forecast from the published day-ahead prices."""
        # Imported here because the forecasters are slow to import, and `dispatch` needs none.
        from forecasting.price import PriceHistory, forecast_intraday

        trading_day = self.trading_day
        workspace = trading_day.workspace
        known = intraday_price_history(workspace, trading_day.day, self.as_of)
        timezone = workspace.settings.site.day_timezone
        history = PriceHistory(known.prices, timezone, regressors=known.regressors, intraday=known.intraday)
        products = tradable_steps(workspace, trading_day.day, market)
        markets = trading_day.markets
        later_auctions = [auction.name for auction in markets.secondary if not auction.closes_before(markets.main)]

        def price_scenarios(count: int) -> Floats:
            return forecast_intraday(history, market.name, products, count, auctions=later_auctions).scenarios

        return Gate(
            position_kwh=trading_day.commitment.position_kwh[self.step :],
            prices=price_scenarios,
            fee_eur_per_mwh=market.fee_eur_per_mwh,
            steps=slice(-len(products), None),
            price_limits_eur_per_mwh=market.limits_on(trading_day.day),
        )


def bid_placed(market: Market, decision: Decision, start: ExpectedState) -> BidPlaced:
    """Return the event of a decision's bid. Only the main market's bid brings the day a plan."""
    if not market.is_main:
        return BidPlaced(market.name, decision.bid)
    return BidPlaced(DAY_AHEAD, decision.bid, decision.tables.get(BLOCKS), Stage(0, start.state, decision.plan))


def tradable_steps(workspace: OpenedWorkspace, day: date, market: Market) -> pd.DatetimeIndex:
    """Return the steps that an auction trades and that have not begun when its results are known."""
    starts = market.product_starts(workspace.settings.site, day)
    return starts[starts >= market.results_at(day)]


def intraday_price_history(workspace: OpenedWorkspace, day: date, as_of: pd.Timestamp | None) -> Known:
    """Return the inputs that the forecast of an intraday auction's prices learns from."""
    from forecasting.price import INTRADAY_DAYS

    site = workspace.settings.site
    first = calendar.day_start(site, day - timedelta(INTRADAY_DAYS))
    end = calendar.day_start(site, day + timedelta(1))
    return known_at(workspace, as_of, first, end)


def _past_readings(context: RunContext, day: date, fleet: Fleet) -> "PastReadings":
    from flows.inputs.readings import past_readings

    return past_readings(context, day, fleet)
