"""Which bid the trading desk gets, what it must be told about it, and the record of it."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Any

import pandas as pd

from flows.books.day import workspace_of
from flows.books.ledger import Ledger, driver
from flows.books.parameters import stored_names
from flows.books.run import Run
from flows.live.revisions import EXPORTS
from flows.report.desk import desk_export
from storage.calendar import gate_closure, local_day
from storage.errors import InputError
from storage.kept_terms import terms_name
from storage.lake.journal import between_commits
from storage.workspace import Workspace


def hand_over(
    workspace: Workspace,
    day: date | None,
    strategy: str | None,
    mode: str | None,
    form: Any,
    now: pd.Timestamp,
    warn: Callable[[str], None],
) -> str:
    """By default the driver's bid for the next auction, or failing that the latest bid. It never waits for a run."""
    names = stored_names(workspace, "bids", strategy)
    if len(names) > 1:
        raise InputError("A desk takes one bid. Give one name to --strategy.")
    day, ledger = _choose(workspace, day, names[0] if names else None, mode, _next_auction(workspace, now))
    if ledger.mode == "backfill":
        warn(f"This is a backfill's bid for {day}, made afterwards on simulated devices. It is not for trading.")
        return desk_export(Run(workspace.root, "backfill"), day, ledger.strategy, form)
    with between_commits(workspace.lake.root):
        text = desk_export(Run(workspace.root, "live"), day, ledger.strategy, form)
        decided = ledger.read("decisions", day).iloc[0].dropna()
        record = pd.DataFrame({"revision": [int(decided.get("revision", 1))], "exported_at": now, "format": form})
        ledger.write(
            EXPORTS, day, pd.concat([earlier, record]) if len(earlier := ledger.read(EXPORTS, day)) else record
        )
    for warning in _warnings(workspace, ledger, day, decided, now):
        warn(warning)
    return text


def _next_auction(workspace: Workspace, now: pd.Timestamp) -> date:
    tomorrow = local_day(workspace.settings.site, now) + timedelta(1)
    return tomorrow + timedelta(now > gate_closure(tomorrow, workspace.settings.market))


def _choose(
    workspace: Workspace, day: date | None, strategy: str | None, mode: str | None, upcoming: date
) -> tuple[date, Ledger]:
    configured = workspace.settings.planning.strategy
    for each in [mode] if mode else ["live", "backfill"]:
        days = workspace.lake.days("bids", each, strategy or (None if each == "live" else configured))
        if days and (day is None or day in days):
            day = day or (upcoming if each == "live" and upcoming in days else days[-1])
            return day, Ledger(
                workspace.lake, each, strategy or (driver(workspace, day) if each == "live" else configured)
            )
    raise InputError(
        f"There is no bid of {strategy or configured}{f' for {day}' if day else ''}. `flexbid run` makes one."
    )


def _warnings(workspace: Workspace, ledger: Ledger, day: date, decided: pd.Series, now: pd.Timestamp) -> list[str]:
    gate, upcoming = (
        gate_closure(day, workspace_of(workspace, ledger, day).settings.market),
        _next_auction(workspace, now),
    )
    doubts = {
        f"This bid is stale: the gate for {day} closed at {gate:%Y-%m-%d %H:%M} UTC.": now > gate,
        f"This bid is for {day}, but the next auction is for {upcoming}.": day > upcoming,
        f"This bid is a fallback: it was made by {decided.fallback}, not by {ledger.strategy}.": decided.fallback,
        f"This bid is a shadow's: the devices follow {driver(workspace, day)}.": decided.get("shadow"),
        "This bid was made in a rehearsal, with --now.": decided.get("rehearsal") and not Run.rehearses(now),
        "The settings or the portfolio have changed since this bid was made. `flexbid run` bids on the new ones.": (
            now <= gate and decided.get("terms") not in (None, terms_name(workspace))
        ),
    }
    return [warning for warning, holds in doubts.items() if holds]
