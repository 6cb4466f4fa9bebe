"""Settlement of live days, and again when their readings or prices are corrected."""

from dataclasses import replace
from datetime import date, timedelta

import pandas as pd

from flows.books.actuals import actuals, recorded_energy, stock_price, view
from flows.books.ledger import DayOutcome, Ledger
from flows.books.levels import booked_start, with_measured
from flows.books.run import Run
from flows.books.serialization import digest
from flows.books.settlement import close
from flows.live.plan import cleared_day
from optimization.fleet import Fleet, State
from optimization.market.terms import Terms
from optimization.strategies.registry import BUILT_IN
from storage import calendar
from storage.known import fingerprint, known_at
from storage.workspace import Workspace, open_workspace

SETTLED_ON = ("meters", "prices", "imbalance", "sessions", "levels", "device_energy")


def settle_open_days(run: Run) -> list[DayOutcome]:
    """Every past day with a live bid that can be settled and is not, or whose inputs have changed since."""
    workspace = open_workspace(run.workspace)
    today = date.max if run.now is None else calendar.local_day(workspace.settings.site, run.now)
    outcomes = []
    for strategy in workspace.lake.strategies("decisions", run.mode):
        ledger = Ledger(workspace.lake, run.mode, strategy)
        outcomes += [_settle(workspace, run, ledger, day) for day in ledger.days("decisions") if day < today]
    return [outcome for outcome in outcomes if outcome]


def opening_state(workspace: Workspace, run: Run, ledger: Ledger, day: date, fleet: Fleet, terms: Terms) -> State:
    """The levels at midnight: measured in the last step before it, or else as booked."""
    midnight, step = terms.starts[0], pd.Timedelta(hours=terms.step_hours)
    measured = known_at(workspace, run.now, midnight - step / 2, midnight + pd.Timedelta(seconds=1))
    planned, is_first = ledger.planned(day), day - timedelta(1) not in ledger.days("decisions")
    return with_measured(planned.start if planned and is_first else booked_start(ledger, day, fleet), fleet, measured)


def _settle(workspace: Workspace, run: Run, ledger: Ledger, day: date) -> DayOutcome | None:
    site, before, stored = workspace.settings.site, ledger.closed(day - timedelta(1)), ledger.closed(day)
    span = calendar.day_start(site, day - timedelta(1)), calendar.day_start(site, day + timedelta(1))
    inherited = digest(before and before.handover)
    inputs = digest(fingerprint(workspace, run.now, *span, SETTLED_ON), inherited)
    if stored and stored.fingerprint == inputs:
        return None
    planned = ledger.planned(day)
    # A day stands as it was settled once one of its homes, or its strategy, is gone from the workspace.
    if planned is None or (
        stored and not pd.Index(planned.fleet.homes.ids).isin(workspace.portfolio.homes.home_id).all()
    ):
        return None
    if planned.delivers_as not in (*BUILT_IN, *workspace.settings.strategies):
        note = f"Settlement is pending: the settings no longer define {planned.delivers_as}."
        return None if stored else DayOutcome(day, ledger.strategy, float("nan"), notes=(note,))
    cleared = cleared_day(workspace, run, day, ledger.strategy)
    if cleared is None:
        return None
    fleet, terms = cleared.fleet, cleared.terms
    stock = before.handover.stock_price_eur_per_mwh if before else stock_price(workspace, terms, run.now)
    actual = actuals(workspace, fleet, terms, run.now, stock)
    if isinstance(actual, str):
        return None
    actual = replace(actual, recorded_kwh=recorded_energy(fleet, view(workspace, terms, run.now)))
    start = opening_state(workspace, run, ledger, day, fleet, terms)
    ledger.reopen(day)
    return close(ledger, cleared, start, actual, inputs, inherited)
