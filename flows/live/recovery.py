"""Gives a live day the records that it lacks: one that passed with no bid, or one whose plan is lost."""

from dataclasses import replace
from datetime import date

import pandas as pd

from flows.day.actuals import MissingInputs, read_actuals
from flows.day.awards import reserve_results
from flows.day.decisions import DecisionPoint
from flows.day.estimator import StateEstimator, previous_ledger
from flows.day.forecasts import GateForecast, StoredForecast
from flows.day.ledger import Ledger, decision_row
from flows.day.loading import workspace_for_day
from flows.day.records import ExpectedState, PlanRecord
from flows.day.strategy import resolve_strategy
from flows.day.trading_day import TradingDay
from flows.live.fallbacks import resting_plan
from flows.live.revisions import amend_decision
from flows.runtime.context import RunContext
from optimization.fleet import State
from optimization.strategies.interface import Decision, Plan
from storage.errors import InputError
from storage.markets import check_step, markets_of
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace

NO_BID_NOTE = "There was no bid and no plan, so the devices followed their own rules."


def open_day_without_bid(context: RunContext, workspace: OpenedWorkspace, day: date) -> bool:
    """Store a past day that had no bid, so that it can be settled. Return False while its inputs are not in.

    It takes the strategy, the settings and the portfolio of the live day before it. Today's would make its result
    depend on when it is settled.
    """
    ledger, previous_day = previous_ledger(workspace, Ledger(workspace.lake, "live", ""), day, is_shadow=False)
    if previous_day is None:
        return False
    if workspace.lake.read("bids", day, day, "live", columns=["start"]).size or ledger.plan_record(day, brief=True):
        raise InputError("It has a bid, but its row of `decisions` is lost. Restore that file from a backup.")
    as_before = workspace_for_day(workspace, ledger, previous_day)
    try:
        check_step(as_before.settings, day)
    except InputError:  # The market has moved to shorter products meanwhile.
        as_before = workspace

    record = ledger.plan_record(previous_day, brief=True)
    was_idle = record is not None and resolve_strategy(as_before, record.delivers_as).base == "idle"
    choice = resolve_strategy(as_before, "idle" if was_idle else "self-consumption")
    trading_day = TradingDay.open(as_before, day, choice, markets_of(as_before.settings).main.gate_closure(day))
    if isinstance(read_actuals(as_before, trading_day.fleet, trading_day.terms, context.now, 0.0), MissingInputs):
        return False

    start = StateEstimator(as_before, ledger, context.now).opening_state(day, trading_day.fleet)
    plan = resting_plan(trading_day, start)
    labels = {"revision": 0, "no_bid": True, "shadow": False, "terms": save_config_snapshot(as_before).terms}
    labels["rehearsal"] = context.is_rehearsal
    row = decision_row(Decision(pd.DataFrame(), plan, notes=(NO_BID_NOTE,)), fingerprint="", labels=labels)
    with ledger.transaction() as draft:
        draft.store(day, _plan_record(trading_day, start, plan))
        amend_decision(ledger, draft, day, row)
    return True


def is_after_rehearsal(workspace: OpenedWorkspace, previous_day: date) -> bool:
    """Tell whether the bids for a live day were all made with `--now`. Such a day starts no real operation."""
    decisions = workspace.lake.read("decisions", previous_day, previous_day, "live")
    return bool(len(decisions) and decisions.reindex(columns=["rehearsal"]).rehearsal.isin([True]).all())


def remake_plan_record(
    context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date, seconds: float | None
) -> PlanRecord:
    """Make a lost plan again, from the stored forecast and what was known when the day was bid. The bid stands.

    If the forecast is lost too, the devices follow their own rules. `workspace` is the one that the day was bid on.
    """
    decision = ledger.decision(day)
    assert decision is not None
    market = markets_of(workspace.settings).main
    gate = market.gate_closure(day)
    as_of = min(decision.get("made_at", gate), gate)
    fallback = decision.get("fallback")
    choice = resolve_strategy(workspace, "idle" if fallback == "history" else fallback or ledger.strategy)
    trading_day = TradingDay.open(workspace, day, choice, as_of)
    trading_day = reserve_results(workspace, ledger, day, as_of).assuming_all_won().applied_to(trading_day)
    estimator = StateEstimator(workspace, ledger, as_of, context.executor.distribute)
    start = ExpectedState(*estimator.expected_start(day, trading_day.fleet, ledger.is_shadow(day)))

    fingerprint = str(decision.get("forecast", ""))
    forecast = GateForecast(StoredForecast(context, day, fingerprint), as_of)
    try:
        plan = DecisionPoint(context, trading_day, forecast, as_of, start, seconds).bid(market).plan
    except InputError:
        if choice.strategy.optimizes:
            trading_day = replace(trading_day, choice=resolve_strategy(workspace, "self-consumption"))
        return _plan_record(trading_day, start.state, resting_plan(trading_day, start.state))
    return replace(_plan_record(trading_day, start.state, plan), forecast_fingerprint=fingerprint)


def _plan_record(trading_day: TradingDay, start: State, plan: Plan) -> PlanRecord:
    return PlanRecord(
        fleet=trading_day.fleet,
        start=start,
        plan=plan,
        short_premium_eur_per_mwh=trading_day.terms.planning_short_eur_per_mwh,
        long_discount_eur_per_mwh=trading_day.terms.planning_long_eur_per_mwh,
        delivers_as=trading_day.choice.name,
    )
