"""Every revision of a live bid is kept, and at some point the current one stands."""

from dataclasses import replace
from datetime import date

import pandas as pd

from flows.books.ledger import Ledger, Planned, driver
from flows.books.serialization import digest
from flows.runtime.context import RunContext
from flows.runtime.version import VERSION
from optimization.market.orders import BLOCKS
from optimization.market.terms import Terms
from optimization.strategies.interface import Decision
from storage.calendar import gate_closure
from storage.workspace import OpenedWorkspace

REVISIONS = {"bids": "bid_revisions", BLOCKS: "block_revisions"}
EXPORTS = "bid_exports"


def why_it_stands(workspace: OpenedWorkspace, run: RunContext, ledger: Ledger, day: date) -> str:
    """Empty if the day has no bid, or one that a run may still replace."""
    if ledger.read("decisions", day).empty:
        return ""
    if (run.now and run.now > gate_closure(day, workspace.settings.market)) or ledger.clock(day).reached:
        return f"The gate for {day} has closed"
    if _is_planned(ledger, day):
        return f"{day} is planned"
    return "This is a rehearsal" if run.is_rehearsal and ledger.clock(day).is_real else ""


def would_be_shadow(workspace: OpenedWorkspace, ledger: Ledger, day: date) -> bool:
    """The first strategy to bid drives the devices. The configured one takes over, until the day is planned."""
    rival = replace(ledger, strategy=driver(workspace, day))
    if rival.strategy == ledger.strategy or rival.read("decisions", day).empty:
        return False
    return ledger.strategy != workspace.settings.planning.strategy or _is_planned(rival, day)


def store_revision(
    workspace: OpenedWorkspace,
    run: RunContext,
    ledger: Ledger,
    day: date,
    terms: Terms,
    decision: Decision,
    planned: Planned,
    fallback: str,
) -> int:
    """Returns its number, or 0 if it only repeats the current one. `workspace` holds the terms that were kept."""
    is_shadow, rival = would_be_shadow(workspace, ledger, day), replace(ledger, strategy=driver(workspace, day))
    order = {"bids": decision.bid} | ({BLOCKS: decision.tables[BLOCKS]} if BLOCKS in decision.tables else {})
    fingerprint = digest(VERSION, workspace.terms, terms, planned.outlook, planned.start, order, fallback)
    stored = ledger.read("decisions", day).reindex(columns=["revision", "fingerprint", "shadow", "rehearsal"])
    if stored.iloc[:, 1:].to_numpy().tolist() == [[fingerprint, is_shadow, run.is_rehearsal]]:
        return 0
    labels = {
        "revision": int(stored.revision.fillna(1).sum()) + 1,
        "made_at": run.now or pd.Timestamp.now("UTC"),
        "cause": _cause(workspace, ledger, day, planned, fallback),
        "rehearsal": run.is_rehearsal,
    }
    with ledger.transaction() as draft:
        for table in set(ledger.lake.tables()) - {*REVISIONS.values(), EXPORTS}:
            draft.delete(table, day)
        for table, history in REVISIONS.items():
            rows = [_earlier(ledger, day, table)]
            rows += [order[table].assign(**labels, fallback=fallback, version=VERSION)] if table in order else []
            if rows := [each for each in rows if len(each)]:
                draft.write(history, day, pd.concat(rows))
        draft.keep(day, planned)
        draft.keep(day, replace(ledger.clock(day), is_real=not run.is_rehearsal))
        draft.write_setpoints(day, planned.fleet, terms, planned.plan)
        draft.write_decision(
            day, decision, fingerprint, fallback, labels | {"shadow": is_shadow, "terms": workspace.terms}
        )
        if not is_shadow and rival.strategy != ledger.strategy and len(demoted := rival.read("decisions", day)):
            replace(draft, strategy=rival.strategy).write("decisions", day, demoted.assign(shadow=True))
    return int(stored.revision.fillna(1).sum()) + 1


def unsent_revision(ledger: Ledger, day: date) -> str:
    """A warning if the desk was last given another revision than the current one."""
    exported, decided = ledger.read(EXPORTS, day), ledger.read("decisions", day)
    if exported.empty or decided.empty:
        return ""
    sent, current = (
        int(exported.revision.iloc[-1]),
        int(decided.reindex(columns=["revision"]).revision.fillna(1).iloc[0]),
    )
    if sent == current:
        return ""
    return f"Revision {sent} of the bid for {day} was exported, but the books hold revision {current}."


def _is_planned(ledger: Ledger, day: date) -> bool:
    planned = ledger.planned(day, brief=True)
    return bool(planned and planned.prices_digest) or not ledger.read("evaluations", day).empty


def _earlier(ledger: Ledger, day: date, table: str) -> pd.DataFrame:
    """Format 1 kept only the current bid, which becomes the first revision."""
    kept = ledger.read(REVISIONS[table], day)
    return kept if len(kept) else ledger.read(table, day).assign(revision=1, cause="first bid")


def _cause(workspace: OpenedWorkspace, ledger: Ledger, day: date, planned: Planned, fallback: str) -> str:
    decided, before = ledger.read("decisions", day), ledger.planned(day, brief=True)
    if decided.empty or before is None:
        return "first bid"
    row = decided.iloc[0]
    changes = {
        "new settings or portfolio": row.get("terms") != workspace.terms,
        "new forecast": before.outlook != planned.outlook,
        "new levels": digest(before.start) != digest(planned.start),
        "new code": row.version != VERSION,
        f"replaces the fallback {row.fallback}": row.fallback not in ("", fallback),
    }
    return ", ".join(name for name, happened in changes.items() if happened) or "made again"
