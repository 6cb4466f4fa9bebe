"""Settlement of live days, each on its own terms, and again when it has a new input."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from flows.books.actuals import Actuals, actuals, recorded_energy, stock_price, view
from flows.books.day import workspace_of
from flows.books.ledger import DayOutcome, Ledger, Settled
from flows.books.levels import books_before, opening_state
from flows.books.serialization import digest
from flows.books.settlement import Cleared, close
from flows.live.plan import cleared_day
from flows.live.revisions import unsent_revision
from flows.runtime.context import RunContext
from flows.runtime.errors import describe
from flows.runtime.version import VERSION
from optimization.arrays import Floats, Names
from optimization.fleet import State
from storage import calendar
from storage.known.filling import connection_kwh, setpoints_stand_in
from storage.known.view import count_rows
from storage.lake.lease import WriteRefusedError
from storage.workspace import OpenedWorkspace, open_workspace

PRICED_ON = ("prices", "imbalance", "intraday", "trades")
DELIVERED_ON = ("meters", "sessions", "levels", "device_energy", "limits", "outages")
SETTLED_ON = (*DELIVERED_ON, *PRICED_ON)
_DRIVER_ONLY = ("levels", "trades")


def settle_open_days(run: RunContext) -> list[DayOutcome]:
    """Every past live day that can be settled and is not, or that has a new input. A day under way is planned.

    A day that fails holds up no other. A day's driver goes first, since a new shadow starts from its levels.
    """
    workspace, outcomes = open_workspace(run.workspace), []
    with workspace.lock("live"):
        for day, ledger in live_days(workspace):
            try:
                outcomes.append(_settle(workspace_of(workspace, ledger, day), run, ledger, day))
            except WriteRefusedError:
                raise
            except Exception as error:
                outcomes.append(DayOutcome(day, ledger.strategy, np.nan, notes=(f"Not settled. {describe(error)}",)))
    return [outcome for outcome in outcomes if outcome]


def live_days(
    workspace: OpenedWorkspace, first: date | None = None, last: date | None = None
) -> list[tuple[date, Ledger]]:
    decided = workspace.lake.read("decisions", first, last, "live").reindex(
        columns=["delivery_day", "shadow", "strategy"]
    )
    rows = decided.assign(shadow=decided.shadow.isin([True])).sort_values(list(decided.columns))
    return [(day, Ledger(workspace.lake, "live", name)) for day, _, name in rows.itertuples(index=False)]


def input_rows(workspace: OpenedWorkspace, ledger: Ledger, day: date, as_of: pd.Timestamp | None) -> dict[str, int]:
    """By kind, how many rows of the day are known. Kinds with none are left out."""
    site, portfolio = workspace.settings.site, workspace.portfolio.on(day)
    starts, step = calendar.day_starts(site, day), pd.Timedelta(minutes=site.step_minutes)
    kinds = [kind for kind in SETTLED_ON if kind not in _DRIVER_ONLY * ledger.is_shadow(day)]
    kinds += ["weather"] * portfolio.follows_weather
    counts = {
        kind: count_rows(
            workspace, kind, as_of, starts[0] - step / 2 * int(kind == "levels"), starts[-1] + step, portfolio
        )
        for kind in kinds
    }
    return {kind: count for kind, count in counts.items() if count}


def what_happened(
    ledger: Ledger, cleared: Cleared, as_of: pd.Timestamp | None, *, keep_deliveries: bool
) -> tuple[State, Actuals] | None:
    """The levels that the day began with, and its actuals. None while readings or prices are missing."""
    workspace, day, fleet, terms = cleared.workspace, cleared.day, cleared.fleet, cleared.terms
    is_shadow, settled = ledger.is_shadow(day), ledger.settled(day)
    books, earlier = books_before(workspace, ledger, day, is_shadow)
    priced = ledger.closed(day) or (earlier and books.closed(earlier))
    stock = priced.handover.stock_price_eur_per_mwh if priced else stock_price(workspace, terms, as_of)
    actual = actuals(workspace, fleet, terms, as_of, stock)
    if isinstance(actual, str):
        return None
    span, notes = (workspace, terms.starts, as_of, fleet.homes.ids), doubts(ledger, cleared)
    if is_shadow:
        notes.append("This is a shadow, settled on simulated devices.")
    else:
        metered = connection_kwh(*span).reindex(columns=pd.Index(fleet.homes.ids)).to_numpy(float).T
        actual = replace(actual, recorded_kwh=recorded_energy(fleet, view(workspace, terms, as_of)), flow_kwh=metered)
    if setpoints_stand_in(*span):
        notes.append("Where no device energy was recorded, the homes' load is their meter less the setpoints.")
    actual = replace(actual, estimates=(*actual.estimates, *notes))
    start = opening_state(workspace, as_of, ledger, day, fleet)
    if keep_deliveries:
        actual = _as_delivered(ledger, cleared, actual)
        start = replace(settled.start.of(fleet), peaks=start.peaks) if settled else start
    return start, actual


def doubts(ledger: Ledger, cleared: Cleared) -> list[str]:
    """Where the desk may hold, or does hold, another position than the stored bid gives."""
    unsent = "" if cleared.traded[0].confirmed else unsent_revision(ledger, cleared.day)
    return [note for note in (unsent, *(each.difference for each in cleared.traded)) if note]


def book(draft: Ledger, cleared: Cleared, start: State, actual: Actuals, as_of: pd.Timestamp | None) -> DayOutcome:
    """`draft` is a transaction's, so that a settled day is never seen half replaced."""
    workspace, day = cleared.workspace, cleared.day
    rows = input_rows(workspace, draft, day, as_of)
    draft.reopen(day)
    outcome = close(draft, cleared, start, actual, digest(VERSION, workspace.terms, rows, start), "")
    draft.keep(day, settled_on(rows, start, as_of))
    return outcome


def settled_on(rows: dict[str, int], start: State, as_of: pd.Timestamp | None) -> Settled:
    present = pd.Timestamp.now("UTC")
    return Settled(rows, start, min(as_of or present, present).isoformat())


def _settle(workspace: OpenedWorkspace, run: RunContext, ledger: Ledger, day: date) -> DayOutcome | None:
    today = date.max if run.now is None else calendar.local_day(workspace.settings.site, run.now)
    closed, settled, changed = ledger.closed(day), ledger.settled(day), set(DELIVERED_ON)
    if closed:
        # A day of format 1 whose books could not be reproduced waits for `flexbid resettle`.
        if settled is None or (run.now and run.now < pd.Timestamp(settled.as_of)):
            return None
        rows = input_rows(workspace, ledger, day, run.now)
        changed = {kind for kind in (*rows, *settled.rows) if rows.get(kind, 0) != settled.rows.get(kind, 0)}
    if not changed or day > today:
        return None
    cleared = cleared_day(workspace, run, day, ledger.strategy)
    if cleared is None or day == today:
        return None
    # A price cannot change what the devices did.
    if not (found := what_happened(ledger, cleared, run.now, keep_deliveries=changed <= set(PRICED_ON))):
        return None
    with ledger.transaction() as draft:
        outcome = book(draft, cleared, *found, run.now)
    if closed is None:
        return outcome
    again = f"It was {closed.total_eur:z.2f} EUR before new rows of {' and '.join(sorted(changed))} came."
    return replace(outcome, notes=(again, *outcome.notes))


def _as_delivered(ledger: Ledger, cleared: Cleared, actual: Actuals) -> Actuals:
    def by_step(rows: pd.DataFrame, key: str, ids: Names, column: str) -> Floats:
        table = rows.pivot(index=key, columns="start", values=column)
        return table.reindex(index=pd.Index(ids), columns=cleared.terms.starts).to_numpy(float)

    devices, homes = (ledger.read(table, cleared.day) for table in ("deliveries", "home_flows"))
    actual = replace(actual, delivered_kwh=by_step(devices, "device_id", cleared.fleet.devices.ids, "energy_kwh"))
    if homes.empty:  # Format 1 kept no flows.
        return actual
    flow, curtailed = (
        by_step(homes, "home_id", cleared.fleet.homes.ids, name) for name in ("flow_kwh", "curtailed_kwh")
    )
    return replace(actual, flow_kwh=flow, curtailed_kwh=curtailed)
