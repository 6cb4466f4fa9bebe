"""Brings a live day up to date after its auction: takes in its results, makes its first plan, and plans it again."""

from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import cache, partial

import pandas as pd

from flows.day.actuals import day_ahead_prices, day_view
from flows.day.decisions import DecisionPoint
from flows.day.estimator import StateEstimator
from flows.day.forecasts import GateForecast, StoredForecast
from flows.day.ledger import Ledger
from flows.day.loading import delivery_day_at, restore_day, workspace_for_day
from flows.day.position import known_trades
from flows.day.records import ExpectedState, PlanRecord
from flows.day.sent import as_sent, is_current_bid, standing_bids
from flows.day.trading_day import Phase, ResultsKnown, TradingDay, awarded_volumes, total_position_kwh
from flows.day.triggers import Triggers
from flows.live.recovery import remake_plan_record
from flows.live.revisions import restore_decisions
from flows.runtime.context import RunContext
from optimization.delivery.step import Commitment
from storage.errors import InputError, WorkspaceBusyError
from storage.lake.damage import is_disk_full
from storage.serialization import digest
from storage.workspace import OpenedWorkspace

ON_REQUEST = "request"
"""The reason for a plan that a user asked for."""


def plan_day(context: RunContext, day: date, strategy: str, seconds: float | None = None) -> bool:
    """Write the setpoints for the cleared position. Return False while the auction's prices are not in."""
    workspace = context.open_workspace()
    with workspace.lock("live"):
        return cleared_day(workspace, context, day, strategy, seconds, must_store=True) is not None


def cleared_day(
    workspace: OpenedWorkspace,
    context: RunContext,
    day: date,
    strategy: str,
    seconds: float | None = None,
    *,
    must_store: bool = False,
) -> TradingDay | None:
    """Return a live day with the trades that are known now, and its plan. Return None while the prices are not in.

    If the day has no plan on those prices yet, it is made first. It is stored unless another command holds the lock
    or the disk is full. With `must_store`, a full disk is an error.
    """
    ledger = Ledger(workspace.lake, context.mode, strategy)
    try:
        with suppress(WorkspaceBusyError), workspace.lock("live", 0):
            return _update_day(context, workspace, ledger, day, seconds, store=True)
    except OSError as error:
        if must_store or not is_disk_full(error):
            raise
    return _update_day(context, workspace, ledger, day, seconds, store=False)


def plan_again(context: RunContext, strategy: str, force: bool = False, seconds: float | None = None) -> str:
    """Plan today from the present step, if that is due. Return the reason, or "" if the plan stands.

    It also stands where today has no bid or no prices, and where the clock was set back to a step that is over.
    """
    workspace = context.open_workspace()
    now = context.now or pd.Timestamp.now("UTC")
    ledger = Ledger(workspace.lake, context.mode, strategy)
    day = delivery_day_at(workspace, ledger, now)
    with workspace.lock("live"):
        trading_day = cleared_day(workspace, context, day, strategy, seconds) if ledger.has_bid(day) else None
        if trading_day is None or not trading_day.can_replan:
            return ""
        step = trading_day.step_at(now)
        step_start = trading_day.terms.starts[step]
        step_end = step_start + pd.Timedelta(hours=trading_day.terms.step_hours)
        if not step_start <= ledger.time_reached(day, now) < step_end:
            return ""

        # Estimating the state takes time, so it is done at most once, and only if it is needed.
        get_point = cache(partial(decision_point_now, context, ledger, trading_day, seconds))
        triggers = Triggers.of(trading_day)
        reason = triggers.due(trading_day, step, now, lambda: get_point().start.state)
        if not reason and not force:
            return ""
        reason = reason or ON_REQUEST
        trading_day = trading_day.apply(get_point().replan(reason, triggers.basis(trading_day, now)))
        with ledger.transaction() as draft:
            draft.store_latest_stage(trading_day)
            draft.write_plans(trading_day)
            draft.write_setpoints(trading_day, first_step=step)
    return reason


def decision_point_now(
    context: RunContext, ledger: Ledger, trading_day: TradingDay, seconds: float | None
) -> DecisionPoint:
    """Return the state and the forecast to decide on at the run's time, which may be before the cleared day begins."""
    day = trading_day.day
    now = context.now or pd.Timestamp.now("UTC")
    if now < trading_day.start:
        start = _expected_start(context, ledger, trading_day, now)
    else:
        estimator = StateEstimator(trading_day.workspace, ledger, now, context.executor.distribute)
        start = ExpectedState(estimator.present_state(trading_day))

    # The forecast saw the inputs until the bid was made, which is usually before the gate.
    forecast_as_of = context.cutoff(day)
    decision = ledger.decision(day)
    if decision is not None and "made_at" in decision:
        forecast_as_of = min(forecast_as_of, decision.made_at)
    record = ledger.plan_record(day, brief=True)
    forecast = StoredForecast(context, day, record.forecast_fingerprint if record else "")
    return DecisionPoint(context, trading_day, GateForecast(forecast, forecast_as_of), now, start, seconds)


def _update_day(
    context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date, seconds: float | None, *, store: bool
) -> TradingDay | None:
    if store and not ledger.has_bid(day):
        restore_decisions(ledger.lake, day)
    if not ledger.has_bid(day):
        command = f"flexbid run --day {day}"
        raise InputError(f"There is no live bid of {ledger.strategy} for {day}. Make one with `{command}`.")
    workspace = workspace_for_day(workspace, ledger, day)
    record = ledger.plan_record(day) or remake_plan_record(context, workspace, ledger, day, seconds)
    trading_day = restore_day(workspace, ledger, day, record, context.now)

    # `--now` may name a time in the future, and that has not really passed.
    reached = ledger.time_reached(day, context.now)
    passed = min(reached, pd.Timestamp.now("UTC"))
    clock = ledger.clock_record(day)
    if store and passed > trading_day.start and clock.reached != passed.isoformat():
        ledger.store(day, replace(clock, reached=passed.isoformat()))

    known = day_view(trading_day.workspace, trading_day.terms, context.now)
    prices = day_ahead_prices(trading_day.terms, known)
    if prices is None:
        return None
    sent = standing_bids(ledger, trading_day)
    trades = known_trades(as_sent(ledger, trading_day, sent), known, prices, is_shadow=ledger.is_shadow(day))
    trading_day = replace(trading_day, trades=trades)
    results = Commitment(total_position_kwh(trades), prices)

    # A clock that is set back sees fewer results than the stored plan did, and must not undo them.
    clock_time = context.now or reached
    is_clock_set_back = clock_time < pd.Timestamp(record.planned_at or 0, tz="UTC")
    if store and not is_clock_set_back:
        ledger.write_trades(trading_day, is_current_bid=is_current_bid(ledger, trading_day, sent))
    results_digest = digest(results, *awarded_volumes(trading_day.terms))
    has_new_results = not is_clock_set_back and record.results_digest != results_digest
    if not has_new_results and trading_day.phase >= Phase.CLEARED:
        return trading_day

    first_open_step = int(trading_day.terms.starts.searchsorted(reached))
    trading_day = trading_day.apply(ResultsKnown(trades, prices, first_open_step))
    # Once a planned day is under way, new results reach the devices through `plan_again` and not a new first plan.
    is_under_way = bool(record.results_digest) and first_open_step > 0
    needs_first_plan = has_new_results and not is_under_way
    if needs_first_plan:
        cutoff = context.cutoff(day)
        forecast = GateForecast(StoredForecast(context, day, record.forecast_fingerprint), cutoff)
        start = _expected_start(context, ledger, trading_day, cutoff)
        point = DecisionPoint(context, trading_day, forecast, cutoff, start, seconds)
        trading_day = trading_day.apply(point.first_plan(results))

    if store:
        planned_at = min(clock_time, passed)
        with ledger.transaction() as draft:
            draft.store(day, _updated_record(record, trading_day, results_digest, planned_at))
            if needs_first_plan and not ledger.was_not_bid(day):
                draft.write_setpoints(trading_day, first_step=first_open_step)
    return trading_day


def _expected_start(context: RunContext, ledger: Ledger, trading_day: TradingDay, as_of: pd.Timestamp) -> ExpectedState:
    day = trading_day.day
    estimator = StateEstimator(trading_day.workspace, ledger, as_of, context.executor.distribute)
    state, prices = estimator.expected_start(day, trading_day.fleet, ledger.is_shadow(day))
    return ExpectedState(state, prices)


def _updated_record(
    record: PlanRecord, trading_day: TradingDay, results_digest: str, planned_at: pd.Timestamp
) -> PlanRecord:
    return replace(
        record,
        start=trading_day.planned_start,
        plan=trading_day.plan,
        short_premium_eur_per_mwh=trading_day.terms.planning_short_eur_per_mwh,
        long_discount_eur_per_mwh=trading_day.terms.planning_long_eur_per_mwh,
        commitment=trading_day.commitment,
        first_position=trading_day.first_position,
        results_digest=results_digest,
        planned_at=planned_at.tz_convert("UTC").isoformat(),
    )
