"""Settles a live day a second time, as `self-consumption` would have bid and run it. That is what steering saves on.

The simulated devices carry their own levels and peaks from day to day, so the result is that of a backfill of
`self-consumption` over the same days, on the forecasts that the live bids had.
"""

from dataclasses import replace
from datetime import date

import numpy as np

from flows.day.actuals import Actuals
from flows.day.decisions import DecisionPoint, bid_placed
from flows.day.forecasts import GateForecast, StoredForecast
from flows.day.ledger import Ledger
from flows.day.position import clear_day_ahead
from flows.day.records import ExpectedState
from flows.day.settlement import SettledDay, simulate_and_settle
from flows.day.strategy import resolve_strategy
from flows.day.terms import fleet_on
from flows.day.trading_day import BidPlaced, ResultsKnown, TradingDay
from flows.live.basis import Opening
from flows.live.fallbacks import resting_plan
from flows.runtime.context import RunContext
from optimization.fleet import State
from optimization.market.trades import Traded
from optimization.strategies.stages import Stage
from storage.errors import InputError
from storage.markets import DAY_AHEAD

OWN_RULE_STRATEGY = "self-consumption"


def settle_under_own_rule(context: RunContext, ledger: Ledger, steered: SettledDay, opening: Opening) -> SettledDay:
    """Return a settled day's counterpart under the devices' own rules."""
    real_day = steered.trading_day
    choice = resolve_strategy(real_day.workspace, OWN_RULE_STRATEGY)
    fleet = fleet_on(real_day.workspace, real_day.day, choice.options)
    trading_day = TradingDay(real_day.day, real_day.workspace, choice, fleet, replace(real_day.terms, reserves=None))
    if opening.own_rule is None:
        start = opening.state.of(fleet)
        expected = ExpectedState(real_day.planned_start.of(fleet))
    else:
        start = opening.own_rule.end.of(fleet)
        expected = ExpectedState(opening.own_rule.expected.of(fleet), opening.own_rule.eve_price_eur_per_mwh)
    # What the real devices and the connection meters recorded is the result of steering.
    actuals = Actuals(steered.actuals.realized, steered.actuals.prices, steered.actuals.filled_readings)

    def settled_on(bid: BidPlaced, trades: tuple[Traded, ...]) -> SettledDay:
        cleared = trading_day.apply(bid, ResultsKnown(trades, actuals.prices.day_ahead))
        return simulate_and_settle(cleared, start, actuals, parallel_map=context.executor.distribute)

    if bid := _own_bid(context, ledger, trading_day, expected):
        return settled_on(bid, (clear_day_ahead(trading_day.apply(bid), actuals.prices.day_ahead),))
    no_bid = _no_bid(trading_day, real_day, start)
    settled = settled_on(no_bid, real_day.trades)
    if not (real_day.choice.strategy.optimizes and real_day.markets.main.takes_orders):
        return settled
    # The real position was for steered devices, and would burden the own rule with imbalance that it never had. With
    # the forecast lost, the own rule gets a perfect bid instead, which understates the saving.
    metered_kwh = np.asarray(settled.settlement.steps.metered_kwh, float)
    return settled_on(no_bid, (Traded.at(DAY_AHEAD, metered_kwh, actuals.prices.day_ahead),))


def with_own_rule_costs(steered: SettledDay, own_rule: SettledDay) -> SettledDay:
    """Add `own_rule_eur` to a settled day's figures, and to each home's costs."""
    settlement = replace(
        steered.settlement,
        figures=steered.settlement.figures | {"own_rule_eur": own_rule.total_eur},
        homes=steered.settlement.homes.assign(own_rule_eur=own_rule.settlement.homes.total_eur.to_numpy()),
    )
    return replace(steered, settlement=settlement)


def _own_bid(context: RunContext, ledger: Ledger, trading_day: TradingDay, expected: ExpectedState) -> BidPlaced | None:
    """Bid on the forecast that the real bid had. Return None if there is none."""
    day = trading_day.day
    fingerprint = _forecast_fingerprint(ledger, day)
    if not fingerprint:
        return None
    market = trading_day.markets.main
    gate = market.gate_closure(day)
    forecast = GateForecast(StoredForecast(context, day, fingerprint), gate)
    try:
        decision = DecisionPoint(context, trading_day, forecast, gate, expected).bid(market)
    except InputError:
        return None
    return bid_placed(market, decision, expected)


def _forecast_fingerprint(ledger: Ledger, day: date) -> str:
    """Read the fingerprint from the day's plan record, which is too large to be held any longer."""
    record = ledger.plan_record(day, brief=True)
    return record.forecast_fingerprint if record else ""


def _no_bid(trading_day: TradingDay, real_day: TradingDay, start: State) -> BidPlaced:
    no_curves = real_day.curves[DAY_AHEAD].iloc[:0]
    return BidPlaced(DAY_AHEAD, no_curves, provisional_plan=Stage(0, start, resting_plan(trading_day, start)))
