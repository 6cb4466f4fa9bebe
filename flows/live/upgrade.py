"""Stores today's settings as the snapshot of each live day that has none, and records which strategy drove it.

Only format 1 stored such days: see `flows.migrations.format_1`. No result changes.
"""

from contextlib import suppress
from dataclasses import replace
from datetime import date

import pandas as pd

from flows.day.ledger import Ledger, live_ledgers
from flows.day.loading import workspace_for_day
from flows.day.position import SAME_EUR
from flows.day.records import ClosingRecord, SettlementBasis
from flows.live.basis import count_input_rows, opening_of, time_of_settlement
from flows.live.plan import cleared_day
from flows.live.settle import settle_live_day
from flows.runtime.context import RunContext
from storage.errors import InputError
from storage.known.setpoints import driver
from storage.markets import markets_of
from storage.snapshots import save_config_snapshot
from storage.workspace import OpenedWorkspace


def needs_upgrade(workspace: OpenedWorkspace) -> bool:
    """Tell whether any live day has no snapshot. Such days are the oldest, and the first of them is upgraded last."""
    days = workspace.lake.days("decisions", "live")
    return bool(days and _days_without_snapshot(workspace, last=days[0]))


def _days_without_snapshot(workspace: OpenedWorkspace, last: date | None = None) -> set[tuple[date, str]]:
    """Return the delivery day and the strategy of each live bid that names no snapshot."""
    decisions = workspace.lake.read("decisions", None, last, "live")
    decisions = decisions.reindex(columns=["delivery_day", "strategy", "terms"])
    without = decisions[decisions.terms.isna()]  # The column `terms` holds the id of the snapshot.
    return set(zip(without.delivery_day, without.strategy, strict=True))


def upgrade_live_days(context: RunContext) -> list[str]:
    """Upgrade every live day that has no snapshot, and return warnings.

    Later inputs settle such a day again only if today's settings reproduce its stored total. That can be checked only
    on the inputs that the earlier release had, so this runs before any ingest.
    """
    workspace = context.open_workspace()
    not_reproduced = set()
    with workspace.lock("live"):
        pending = _days_without_snapshot(workspace)
        last_day, _ = max(pending)
        last_gate = markets_of(workspace.settings).main.gate_closure(last_day)
        at_last_run = replace(context, now=min(last_gate, context.now or pd.Timestamp.now("UTC")))
        ledgers = [(day, ledger) for day, ledger in live_ledgers(workspace.lake) if (day, ledger.strategy) in pending]
        for day, ledger in ledgers:
            is_shadow = driver(workspace, day) != ledger.strategy
            ledger.write("decisions", day, ledger.read("decisions", day).assign(shadow=is_shadow))
        for day, ledger in reversed(ledgers):
            if not _upgrade_day(at_last_run, workspace, ledger, day):
                not_reproduced.add(day)
    if not not_reproduced:
        return []
    command = f"flexbid resettle {min(not_reproduced)} {max(not_reproduced)}"
    return [
        f"Today's terms do not reproduce {len(not_reproduced)} of the days that an earlier release settled, so later "
        f"inputs leave those as they are. `{command}` shows the difference."
    ]


def _upgrade_day(context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date) -> bool:
    """Upgrade one day. Return False if it is settled and its total could not be reproduced."""
    snapshot = save_config_snapshot(workspace_for_day(workspace, ledger, day))
    decision = ledger.read("decisions", day)
    closing = ledger.closing_record(day)
    basis = None
    if closing:
        with suppress(InputError):  # The day's strategy may no longer be in the settings.
            basis = _basis_if_reproduced(context, snapshot, ledger, day, closing)
    with ledger.transaction() as draft:
        draft.write("decisions", day, decision.assign(terms=snapshot.terms))
        if basis:
            draft.store(day, basis)
    return closing is None or basis is not None


def _basis_if_reproduced(
    context: RunContext, workspace: OpenedWorkspace, ledger: Ledger, day: date, closing: ClosingRecord
) -> SettlementBasis | None:
    """Price the day's stored deliveries again, and return its settlement basis if the total is still the same."""
    trading_day = cleared_day(workspace, context, day, ledger.strategy)
    if trading_day is None:
        return None
    opening = opening_of(workspace, ledger, day, trading_day.fleet, context.now)
    opening = replace(opening, stock_price_eur_per_mwh=closing.carry_over.stock_price_eur_per_mwh)
    settled = settle_live_day(context, ledger, trading_day, opening, keep_deliveries=True)
    if settled is None or abs(settled.total_eur - closing.total_eur) > SAME_EUR:
        return None
    rows = count_input_rows(workspace, ledger, day, context.now)
    return SettlementBasis(rows, opening.state, time_of_settlement(context.now))
