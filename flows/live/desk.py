"""`flexbid export desk`: choose the bid for the trading desk, warn of anything doubtful, and record the export."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd

from flows.day.ledger import INTRADAY_REVISIONS, Ledger
from flows.day.loading import workspace_for_day
from flows.day.parameters import stored_names
from flows.live.revisions import EXPORTS
from flows.report.desk import DeskFormat, bid_command, bids_table, desk_export
from flows.runtime.context import RunContext
from storage.calendar import local_day
from storage.errors import InputError
from storage.known.setpoints import driver
from storage.lake.commit import between_commits
from storage.markets import DAY_AHEAD, Market, markets_of
from storage.notices import Notice
from storage.snapshots import config_snapshot_name
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True)
class ExportedBid:
    text: str
    notices: list[Notice]
    """What the desk must know before it trades on this bid."""


def export_bid(
    workspace: OpenedWorkspace,
    now: pd.Timestamp,
    *,
    day: date | None = None,
    strategy: str | None = None,
    mode: str | None = None,
    file_format: DeskFormat = "csv",
    auction: str = DAY_AHEAD,
) -> ExportedBid:
    """Export a stored bid, without waiting for a run that is under way.

    By default it is the bid for the next auction, or else the latest bid, of the strategy that drives the devices.
    """
    names = stored_names(workspace, "bids", strategy)
    if len(names) > 1:
        raise InputError("A desk takes one bid. Give one name to --strategy.")
    market = markets_of(workspace.settings)[auction]
    next_day = _next_delivery_day(workspace, market, now)
    day, ledger = _choose_bid(workspace, market, day, names[0] if names else None, mode, next_day)

    if ledger.mode == "backfill":
        text = desk_export(RunContext.of(workspace, "backfill"), day, ledger.strategy, file_format, auction)
        warning = f"This is a backfill's bid for {day}, made afterwards on simulated devices. It is not for trading."
        return ExportedBid(text, [Notice.warning("backfill_bid", warning)])

    # No run may replace the bid between reading it and recording which revision was exported.
    with between_commits(workspace.lake.root):
        text = desk_export(RunContext.of(workspace, "live"), day, ledger.strategy, file_format, auction)
        decision = _decision_of(ledger, day, market)
        if market.is_main:
            _record_export(ledger, day, int(decision.get("revision", 1)), now, file_format)
    return ExportedBid(text, list(_warnings(workspace, ledger, market, day, decision, now, next_day)))


def _next_delivery_day(workspace: OpenedWorkspace, market: Market, now: pd.Timestamp) -> date:
    """Return the first delivery day whose gate is still open."""
    day = local_day(workspace.settings.site, now)
    while now > market.gate_closure(day):
        day += timedelta(1)
    return day


def _choose_bid(
    workspace: OpenedWorkspace, market: Market, day: date | None, strategy: str | None, mode: str | None, next_day: date
) -> tuple[date, Ledger]:
    """Fill in whichever of day, strategy and mode are not given. A live bid takes precedence over a backfill's."""
    lake = workspace.lake
    if mode in (None, "live"):
        days = lake.days(bids_table(market), "live", strategy)
        if days and (day is None or day in days):
            day = day or (next_day if next_day in days else days[-1])
            return day, Ledger(lake, "live", strategy or driver(workspace, day))

    strategy = strategy or workspace.settings.planning.strategy
    if mode in (None, "backfill"):
        days = lake.days(bids_table(market), "backfill", strategy)
        if days and (day is None or day in days):
            return day or days[-1], Ledger(lake, "backfill", strategy)

    when = f" for {day}" if day else ""
    raise InputError(f"There is no bid of {strategy}{when}. `{bid_command(market)}` makes one.")


def _decision_of(ledger: Ledger, day: date, market: Market) -> pd.Series:
    """Return what is recorded of how the bid in this market was made."""
    decision = ledger.decision(day)
    if decision is None:
        decision = pd.Series(dtype=object)
    if market.is_main:
        return decision
    # An intraday bid always uses the day's config snapshot, so changed settings do not make it out of date.
    # It has a fallback of its own.
    decision = decision.drop("terms", errors="ignore")  # The column `terms` names the config snapshot.
    revisions = ledger.read(INTRADAY_REVISIONS, day).reindex(columns=["auction", "fallback"])
    fallbacks = revisions.fallback[revisions.auction == market.name]
    decision["fallback"] = fallbacks.iloc[-1] if len(fallbacks) else ""
    return decision


def _record_export(ledger: Ledger, day: date, revision: int, now: pd.Timestamp, file_format: DeskFormat) -> None:
    record = pd.DataFrame({"revision": [revision], "exported_at": now, "format": file_format})
    earlier = ledger.read(EXPORTS, day)
    ledger.write(EXPORTS, day, pd.concat([earlier, record]) if len(earlier) else record)


def _warnings(
    workspace: OpenedWorkspace,
    ledger: Ledger,
    market: Market,
    day: date,
    decision: pd.Series,
    now: pd.Timestamp,
    next_day: date,
) -> Iterator[Notice]:
    # The gate is that of the settings with which the day was bid.
    gate = markets_of(workspace_for_day(workspace, ledger, day).settings)[market.name].gate_closure(day)
    if now > gate:
        yield Notice.warning("stale_bid", f"This bid is stale: the gate for {day} closed at {gate:%Y-%m-%d %H:%M} UTC.")
    if day > next_day:
        yield Notice.warning("early_bid", f"This bid is for {day}, but the next auction is for {next_day}.")
    if fallback := decision.get("fallback"):
        text = f"This bid is a fallback: it was made by {fallback}, not by {ledger.strategy}."
        yield Notice.warning("fallback_bid", text)
    if decision.get("shadow"):
        yield Notice.warning("shadow_bid", f"This bid is a shadow's: the devices follow {driver(workspace, day)}.")
    if decision.get("rehearsal") and not RunContext.rehearses(now):
        yield Notice.warning("rehearsal_bid", "This bid was made in a rehearsal, with --now.")
    if now <= gate and decision.get("terms") not in (None, config_snapshot_name(workspace)):
        text = "The settings or the portfolio have changed since this bid was made. `flexbid run` bids on the new ones."
        yield Notice.warning("settings_changed", text)
