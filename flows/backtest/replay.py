"""One day of a backfill, from its bid to its settlement."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd

from flows.backtest.steering import Steering, news_digest
from flows.books.actuals import actuals, stock_price, truth
from flows.books.ledger import INTRADAY_BIDS, DayOutcome, Foreseen, Handover, Ledger
from flows.books.news import Forecast
from flows.books.serialization import digest
from flows.books.settlement import Cleared, close
from flows.books.terms import fleet_on, terms_on
from flows.books.trade import Trade, Unbid
from flows.books.triggers import Triggers
from flows.day.strategy import resolve
from flows.inputs.forecast import load_outlook
from flows.inputs.readings import past_readings
from flows.runtime.context import RunContext
from flows.runtime.version import VERSION
from optimization.delivery.step import Commitment
from optimization.fleet import State
from optimization.market.orders import BLOCKS, cleared_position_kwh
from optimization.market.trades import Traded
from optimization.strategies.stages import spliced
from storage.calendar import DAY_AHEAD
from storage.workspace import open_workspace

_TABLES = ("bids", "decisions", "setpoints", "deliveries", "settlements", "home_costs", "evaluations")


def replay_day(run: RunContext, day: date, strategy: str) -> DayOutcome:
    """It goes on from the day before if that is stored, and is skipped if nothing that it rests on has changed."""
    workspace = open_workspace(run.workspace)
    choice, ledger = resolve(workspace.settings, strategy), Ledger(workspace.lake, run.mode, strategy)
    fleet, terms = fleet_on(workspace, day, choice.options), terms_on(workspace, day, choice.options, run.cutoff(day))
    before, initial = ledger.closed(day - timedelta(1)), State.initial(fleet)
    handover = (
        before.handover if before else Handover(initial, initial, np.zeros(0), stock_price(workspace, terms, None))
    )
    actual = actuals(workspace, fleet, terms, None, handover.stock_price_eur_per_mwh)

    if not choice.strategy.sees_truth:
        made, expected = load_outlook(run, day), Foreseen(handover.expected.of(fleet), handover.eve_price_eur_per_mwh)
        forecast, seen, notes = Forecast(made, run.cutoff(day)), made.fingerprint, tuple(made.notes)
    elif isinstance(actual, str):
        ledger.reopen(day)
        return DayOutcome(day, strategy, np.nan, notes=(f"There is no hindsight yet: {actual}.",))
    else:
        forecast = Forecast(truth(workspace, fleet, terms), run.cutoff(day))
        expected, seen, notes = Foreseen(handover.end.of(fleet), np.zeros(0)), digest(forecast.outlook), ()

    triggers, stored = Triggers.of(workspace, choice, fleet, terms), ledger.closed(day)
    news = news_digest(workspace, choice, fleet, terms, triggers)
    fingerprint = digest(VERSION, choice.base, choice.options, fleet, terms, seen, handover, actual, news)
    is_current = stored and stored.fingerprint == fingerprint and not choice.is_own
    if stored and is_current and all(day in ledger.days(table) for table in _TABLES):
        return DayOutcome(day, strategy, stored.total_eur, skipped=True)

    unbid = Unbid(day, choice, fleet, terms, workspace, partial(past_readings, run, day, fleet))
    decision = (trade := Trade(forecast, unbid, forecast.as_of, expected)).bid(DAY_AHEAD)
    decision = replace(decision, notes=notes + decision.notes)
    ledger.reopen(day)
    ledger.write_decision(day, decision, fingerprint)
    for table in (INTRADAY_BIDS, "positions", "plans"):
        ledger.delete(table, day)
    if isinstance(actual, str):
        ledger.write_setpoints(day, fleet, terms, decision.plan)
        return DayOutcome(day, strategy, np.nan, notes=(*decision.notes, f"Settlement is pending: {actual}."))

    price, rejected = actual.prices.day_ahead, choice.options.rejected_block_share
    position = cleared_position_kwh(terms, decision.bid, decision.tables.get(BLOCKS), price, rejected)
    held = Commitment(position, price), decision.plan, expected.state, workspace
    cleared = Cleared(day, choice, fleet, terms, *held, traded=(Traded.at(DAY_AHEAD, position, price),))
    steering = Steering(forecast, triggers)
    cleared, start = steering.before_the_day(cleared, trade.situation(), handover), handover.end.of(fleet)
    outcome = close(ledger, cleared, start, actual, fingerprint, digest(handover), partial(_steer, ledger, steering))
    return replace(outcome, notes=(*decision.notes, *steering.notes, *outcome.notes))


def _steer(ledger: Ledger, steering: Steering, cleared: Cleared, step: int, state: Callable[[], State]) -> Cleared:
    """The day's trades and plans are written once, when the last of them is made."""
    cleared = steering(cleared, step, state)
    if step == len(cleared.terms.starts) - 1:
        if steering.bids:
            ledger.write(INTRADAY_BIDS, cleared.day, pd.concat(steering.bids.values()))
        ledger.write_trades(cleared.day, cleared.terms, cleared.traded)
        ledger.write_plans(cleared.day, cleared.terms, cleared.later)
        ledger.write_setpoints(cleared.day, cleared.fleet, cleared.terms, spliced(cleared.stages))
    return cleared


def stale_days(run: RunContext, after: date, strategy: str) -> list[date]:
    """The stored days that follow `after` without a break, if they began from other levels than it now leaves."""
    ledger = Ledger(open_workspace(run.workspace).lake, run.mode, strategy)
    last, following = ledger.closed(after), ledger.closed(after + timedelta(1))
    if following is None or (last is not None and following.inherited == digest(last.handover)):
        return []
    later = [day for day in ledger.days("evaluations") if day > after]
    return [day for number, day in enumerate(later, 1) if day == after + timedelta(number)]
