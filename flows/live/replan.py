"""A new plan for the rest of a live day."""

from functools import cache, partial

import numpy as np
import pandas as pd

from flows.books.day import day_at
from flows.books.ledger import Foreseen, Ledger
from flows.books.levels import expected_start, present_state
from flows.books.news import Forecast
from flows.books.settlement import Cleared
from flows.books.trade import Trade
from flows.books.triggers import Triggers
from flows.live.plan import StoredOutlook, cleared_day
from flows.live.steering.replay import with_carried_levels
from flows.runtime.context import RunContext
from optimization.strategies.stages import spliced
from storage.workspace import open_workspace

ON_REQUEST = "request"


def plan_again(run: RunContext, strategy: str, force: bool = False, seconds: float | None = None) -> str:
    """Plans today from the present step, if that is due. Returns the reason, or "" if the plan stands.

    It also stands where today has no bid or no prices, and where the clock was set back to a step that is over.
    """
    workspace, now = open_workspace(run.workspace), run.now or pd.Timestamp.now("UTC")
    ledger = Ledger(workspace.lake, run.mode, strategy)
    day = day_at(workspace, ledger, now)
    with workspace.lock("live"):
        if ledger.read("decisions", day).empty or not (cleared := cleared_day(workspace, run, day, strategy, seconds)):
            return ""
        (terms, step), planned = (cleared.terms, cleared.step_at(now)), ledger.planned(day)
        is_present = (
            terms.starts[step] <= ledger.reached(day, now) < terms.starts[step] + pd.Timedelta(hours=terms.step_hours)
        )
        if not (planned and is_present and cleared.choice.strategy.plans_again(cleared.fleet, cleared.choice.options)):
            return ""
        triggers = Triggers.of(cleared.workspace, cleared.choice, cleared.fleet, terms, planned.first_position)
        trade = cache(partial(trade_at, run, ledger, cleared, seconds))
        if reason := triggers.due(cleared, step, now, lambda: trade().start.state) or ON_REQUEST * force:
            after = trade().plan(reason, triggers.basis(cleared, now))
            with ledger.transaction() as draft:
                draft.keep_stages(day, after.later)
                draft.write_plans(day, terms, after.later)
                draft.write_setpoints(day, cleared.fleet, terms, spliced(after.stages), step)
    return reason


def trade_at(run: RunContext, ledger: Ledger, cleared: Cleared, seconds: float | None) -> Trade:
    """The day as it stands at the run's time, which may be before it begins."""
    workspace, day, now, planned = (
        cleared.workspace,
        cleared.day,
        run.now or pd.Timestamp.now("UTC"),
        ledger.planned(cleared.day),
    )
    if now < cleared.terms.starts[0]:
        start = Foreseen(*expected_start(workspace, ledger, day, cleared.fleet, now, ledger.is_shadow(day)))
    else:
        state = present_state(ledger, cleared, now)
        state = state if ledger.is_shadow(day) else with_carried_levels(state, cleared, ledger.strategy, now)
        start = Foreseen(state, np.zeros(0))
    made_at = ledger.read("decisions", day).reindex(columns=["made_at"]).made_at.dropna()
    outlook = StoredOutlook(run, day, planned.outlook if planned else "")
    return Trade(Forecast(outlook, min([run.cutoff(day), *made_at])), cleared, now, start, seconds)
