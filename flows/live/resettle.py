"""`flexbid resettle`: the one way in which new settings or a new portfolio reach a past live day."""

from dataclasses import replace
from datetime import date, datetime
from pathlib import Path

import numpy as np

from flows.books.day import choice_and_terms, workspace_of
from flows.books.ledger import Ledger
from flows.books.settlement import Cleared, live_through
from flows.books.terms import fleet_on
from flows.day.parameters import clock, day_range, stored_names
from flows.live.plan import cleared_day
from flows.live.settle import book, live_days, what_happened
from flows.report.comparison import PARTS
from flows.report.table import Table, count, number
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace, open_workspace

AS_BID = ("site", "availability", "planning", "strategies", "forecast")
"""These tables made the bid and the plan, so a day keeps them even now."""
AUCTION_RULES = ("zone", "gate_closure", "quarter_hour_products_from", "price_limits")


def resettle(
    root: Path, first: date, last: date, strategy: str | None, now: datetime | None, *, apply: bool
) -> list[str]:
    """Prices the settled days' bids and deliveries on today's terms. Returns the lines to print."""
    workspace, days = open_workspace(root), day_range(first, last)
    run, names = (
        RunContext(workspace.root, "live", clock(workspace, now)),
        stored_names(workspace, "evaluations", strategy),
    )
    rows, notes = [], list[str]()
    with workspace.lock("live"):
        for day, ledger in live_days(workspace, days[0], days[-1]):
            stored, is_wanted = ledger.read("evaluations", day), ledger.strategy in (names or [ledger.strategy])
            if is_wanted and len(stored) and (figures := _resettle(workspace, run, ledger, day, notes, apply)):
                rows.append((day, ledger.strategy, stored.iloc[0], figures))
    if not rows and not notes:
        raise InputError(f"No live day from {first} to {last} is settled. `flexbid export evaluations` lists them.")
    cells = [
        [
            str(day),
            name,
            *map(number, (old.total_eur, new["total_eur"], new["total_eur"] - old.total_eur)),
            ", ".join(label for part, label in PARTS.items() if abs(new.get(part, 0) - old.get(part, 0)) >= 0.005),
        ]
        for day, name, old, new in rows
    ]
    table = Table(["Day", "Strategy", "Settled, EUR", "On today's terms", "Change", "In"], cells, (0, 1, 5))
    done = f"Settled {count(len({row[0] for row in rows}), 'day')} on today's terms."
    return [*table.lines(), *dict.fromkeys(notes), done if apply else "Nothing was changed. Add --apply to store this."]


def _resettle(
    workspace: OpenedWorkspace, run: RunContext, ledger: Ledger, day: date, notes: list[str], apply: bool
) -> dict[str, float] | None:
    old, planned = workspace_of(workspace, ledger, day), ledger.planned(day)
    if (old.settings.tariff is None) != (workspace.settings.tariff is None):
        notes.append(f"{day} is left out: it cannot move between the auction and a tariff.")
        return None
    cleared = cleared_day(old, run, day, ledger.strategy)
    if cleared and planned:
        cleared = _on_new_terms(workspace, cleared, notes)
        cleared = replace(cleared, terms=choice_and_terms(cleared.workspace, day, planned)[1])
    if not (cleared and planned and (found := what_happened(ledger, cleared, run.now, keep_deliveries=True))):
        notes.append(f"{day} is left out: its readings or prices are not known at {run.now:%Y-%m-%d %H:%M} UTC.")
        return None
    if apply:
        kept = save_config_snapshot(cleared.workspace)
        with ledger.transaction() as draft:
            draft.keep(day, replace(planned, fleet=cleared.fleet))
            draft.write("decisions", day, ledger.read("decisions", day).assign(terms=kept.terms))
            book(draft, replace(cleared, workspace=kept), *found, run.now)
    return live_through(cleared, *found)[1].figures


def _on_new_terms(workspace: OpenedWorkspace, cleared: Cleared, notes: list[str]) -> Cleared:
    """The portfolio's new figures hold only if it still has the day's homes, with the same devices."""
    old, fleet = cleared.workspace, cleared.fleet
    rules = {name: getattr(old.settings.market, name) for name in AUCTION_RULES}
    kept = {name: getattr(old.settings, name) for name in AS_BID}
    settings = workspace.settings.model_copy(
        update=kept | {"market": workspace.settings.market.model_copy(update=rules)}
    )
    new = replace(workspace, settings=settings, portfolio=workspace.portfolio.only(fleet.homes.ids))
    if np.array_equal(new.portfolio.on(cleared.day).homes.home_id, fleet.homes.ids):
        fleet = fleet_on(new, cleared.day, cleared.choice.options)
        if np.array_equal(fleet.devices.ids, cleared.fleet.devices.ids):
            return replace(cleared, workspace=new, fleet=fleet)
    notes.append(f"{cleared.day} keeps its portfolio, since today's lacks one of its homes or has other devices.")
    return replace(cleared, workspace=replace(old, settings=settings))
