"""Which bid the trading desk gets, what it must be told about it, and the record of it."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Any

import pandas as pd

from flows.day.ledger import Ledger
from flows.day.loading import workspace_for_day
from flows.day.parameters import stored_names
from flows.live.revisions import EXPORTS
from flows.report.desk import desk_export
from flows.runtime.context import RunContext
from storage.calendar import DAY_AHEAD, gate_closure, local_day
from storage.errors import InputError
from storage.known.setpoints import driver
from storage.lake.commit import between_commits
from storage.snapshots import config_snapshot_name
from storage.workspace import OpenedWorkspace


def hand_over(
    workspace: OpenedWorkspace,
    day: date | None,
    strategy: str | None,
    mode: str | None,
    form: Any,
    now: pd.Timestamp,
    warn: Callable[[str], None],
    auction: str = DAY_AHEAD,
) -> str:
    """By default the driver's bid for the next auction, or failing that the latest bid. It never waits for a run."""
    names = stored_names(workspace, "bids", strategy)
    if len(names) > 1:
        raise InputError("A desk takes one bid. Give one name to --strategy.")
    day, ledger = _choose(
        workspace, day, names[0] if names else None, mode, _next_auction(workspace, now, auction), auction
    )
    if ledger.mode == "backfill":
        warn(f"This is a backfill's bid for {day}, made afterwards on simulated devices. It is not for trading.")
        return desk_export(RunContext(workspace.root, "backfill"), day, ledger.strategy, form, auction)
    with between_commits(workspace.lake.root):
        text = desk_export(RunContext(workspace.root, "live"), day, ledger.strategy, form, auction)
        decided = ledger.read("decisions", day).iloc[0].dropna()
        if auction == DAY_AHEAD:
            record = pd.DataFrame({"revision": [int(decided.get("revision", 1))], "exported_at": now, "format": form})
            earlier = ledger.read(EXPORTS, day)
            ledger.write(EXPORTS, day, pd.concat([earlier, record]) if len(earlier) else record)
        else:
            # It is made on the day's terms, and may have taken a fallback of its own.
            made = ledger.read("intraday_bid_revisions", day).reindex(columns=["auction", "fallback"])
            decided = decided.drop("terms", errors="ignore")
            decided["fallback"] = next(iter(made.fallback[made.auction == auction][::-1]), "")
    for warning in _warnings(workspace, ledger, day, decided, now, auction):
        warn(warning)
    return text


def _next_auction(workspace: OpenedWorkspace, now: pd.Timestamp, auction: str) -> date:
    days = (local_day(workspace.settings.site, now) + timedelta(ahead) for ahead in range(3))
    return next(day for day in days if now <= gate_closure(day, workspace.settings.market, auction))


def _choose(
    workspace: OpenedWorkspace, day: date | None, strategy: str | None, mode: str | None, upcoming: date, auction: str
) -> tuple[date, Ledger]:
    configured = workspace.settings.planning.strategy
    table, command = ("bids", "run") if auction == DAY_AHEAD else ("intraday_bids", f"trade {auction}")
    for each in [mode] if mode else ["live", "backfill"]:
        days = workspace.lake.days(table, each, strategy or (None if each == "live" else configured))
        if days and (day is None or day in days):
            day = day or (upcoming if each == "live" and upcoming in days else days[-1])
            return day, Ledger(
                workspace.lake, each, strategy or (driver(workspace, day) if each == "live" else configured)
            )
    raise InputError(
        f"There is no bid of {strategy or configured}{f' for {day}' if day else ''}. `flexbid {command}` makes one."
    )


def _warnings(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, decided: pd.Series, now: pd.Timestamp, auction: str
) -> list[str]:
    gate, upcoming = (
        gate_closure(day, workspace_for_day(workspace, ledger, day).settings.market, auction),
        _next_auction(workspace, now, auction),
    )
    doubts = {
        f"This bid is stale: the gate for {day} closed at {gate:%Y-%m-%d %H:%M} UTC.": now > gate,
        f"This bid is for {day}, but the next auction is for {upcoming}.": day > upcoming,
        f"This bid is a fallback: it was made by {decided.fallback}, not by {ledger.strategy}.": decided.fallback,
        f"This bid is a shadow's: the devices follow {driver(workspace, day)}.": decided.get("shadow"),
        "This bid was made in a rehearsal, with --now.": decided.get("rehearsal") and not RunContext.rehearses(now),
        "The settings or the portfolio have changed since this bid was made. `flexbid run` bids on the new ones.": (
            now <= gate and decided.get("terms") not in (None, config_snapshot_name(workspace))
        ),
    }
    return [warning for warning, holds in doubts.items() if holds]
