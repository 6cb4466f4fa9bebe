"""Gives the live days of format 1 what that format did not keep: their terms, and which strategy drove."""

from dataclasses import replace
from datetime import date

import pandas as pd

from flows.books.day import workspace_of
from flows.books.ledger import Ledger, driver
from flows.books.settlement import live_through
from flows.live.plan import cleared_day
from flows.live.settle import input_rows, live_days, settled_on, what_happened
from flows.runtime.context import RunContext
from storage.calendar import gate_closure
from storage.errors import InputError
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace, open_workspace

SAME_EUR = 0.005


def days_without_terms(workspace: OpenedWorkspace) -> set[tuple[date, str]]:
    decided = workspace.lake.read("decisions", mode="live").reindex(columns=["delivery_day", "strategy", "terms"])
    return set(decided[decided.terms.isna()].iloc[:, :2].itertuples(index=False, name=None))


def upgrade_books(run: RunContext) -> list[str]:
    """Today's terms stand in for the lost ones. No result changes. Returns warnings.

    A settled day is settled again on later inputs only if these terms reproduce its books. So this goes before ingest.
    """
    workspace, doubted = open_workspace(run.workspace), set()
    with workspace.lock("live"):
        old = days_without_terms(workspace)
        last_run = min(gate_closure(max(old)[0], workspace.settings.market), run.now or pd.Timestamp.now("UTC"))
        for day, ledger in live_days(workspace):
            if (day, ledger.strategy) in old and not _upgrade(workspace, replace(run, now=last_run), ledger, day):
                doubted.add(day)
    if not doubted:
        return []
    return [
        f"Today's terms do not reproduce {len(doubted)} of the days that an earlier release settled, so later inputs "
        f"leave those as they are. `flexbid resettle {min(doubted)} {max(doubted)}` shows the difference."
    ]


def _upgrade(workspace: OpenedWorkspace, run: RunContext, ledger: Ledger, day: date) -> bool:
    own, is_shadow = (
        save_config_snapshot(workspace_of(workspace, ledger, day)),
        driver(workspace, day) != ledger.strategy,
    )
    ledger.write("decisions", day, decided := ledger.read("decisions", day).assign(shadow=is_shadow))
    closed, found = ledger.closed(day), None
    try:
        if closed and (cleared := cleared_day(own, run, day, ledger.strategy)):
            found = what_happened(ledger, cleared, run.now, keep_deliveries=True)
            if found and abs(live_through(cleared, *found)[1].figures["total_eur"] - closed.total_eur) > SAME_EUR:
                found = None
    except InputError:  # Its strategy has left the settings.
        pass
    with ledger.transaction() as draft:
        draft.write("decisions", day, decided.assign(terms=own.terms))
        if found:
            draft.keep(day, settled_on(input_rows(own, ledger, day, run.now), found[0], run.now))
    return closed is None or found is not None
