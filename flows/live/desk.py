"""`flexbid export desk`: choose the bid for the trading desk, warn of anything doubtful, and record the export."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date

import pandas as pd

from flows.day.ledger import INTRADAY_REVISIONS, RESERVE_DECISIONS, REVISION_TABLES, Ledger
from flows.day.loading import workspace_or_todays
from flows.day.parameters import stored_names
from flows.day.sent import current_revision, record_export
from flows.live.gates import next_delivery_day, why_bid_stands, why_closed
from flows.live.reserve_desk import export_offers
from flows.live.revisions import restore_decisions
from flows.report.desk import DeskFormat, bid_command, bids_table, desk_export
from flows.runtime.context import RunContext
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
    markets = markets_of(workspace.settings)
    is_reserve = auction not in markets.names and any(auction == market.name for market in markets.reserves)
    names = stored_names(workspace, RESERVE_DECISIONS if is_reserve else "bids", strategy)
    if len(names) > 1:
        raise InputError("A desk takes one bid. Give one name to --strategy.")
    if is_reserve:
        name = names[0] if names else None
        text, notices = export_offers(
            workspace, now, markets.reserve(auction), day=day, strategy=name, mode=mode, file_format=file_format
        )
        return ExportedBid(text, notices)
    market = markets[auction]
    next_day = next_delivery_day(workspace, market, now)
    day, ledger = _choose_bid(workspace, market, day, names[0] if names else None, mode, next_day)

    if ledger.mode == "backfill":
        text = desk_export(RunContext.of(workspace, "backfill"), day, ledger.strategy, file_format, auction)
        warning = f"This is a backfill's bid for {day}, made afterwards on simulated devices. It is not for trading."
        return ExportedBid(text, [Notice.warning("backfill_bid", warning)])

    context = RunContext.of(workspace, "live", now)
    # No run may replace the bid between reading it and recording which revision was exported.
    with between_commits(workspace.lake.root):
        text = desk_export(context, day, ledger.strategy, file_format, auction)
        decision = _decision_of(ledger, day, market)
        as_bid = workspace_or_todays(workspace, ledger, day)
        is_before_gate = _is_before_gate(context, as_bid, ledger, day, market.name, now)
        notices = list(_warnings(workspace, as_bid, ledger, market, day, decision, now, next_day))
        try:
            _record_export(context, ledger, day, market, file_format, is_before_gate=is_before_gate)
        except OSError as error:
            notices.append(_not_recorded(error))
    return ExportedBid(text, notices)


def _choose_bid(
    workspace: OpenedWorkspace, market: Market, day: date | None, strategy: str | None, mode: str | None, next_day: date
) -> tuple[date, Ledger]:
    """Fill in whichever of day, strategy and mode are not given. A live bid takes precedence over a backfill's."""
    lake = workspace.lake
    if mode in (None, "live"):
        revisions_table = REVISION_TABLES["bids"] if market.is_main else INTRADAY_REVISIONS
        days = sorted({*lake.days(bids_table(market), "live", strategy), *lake.days(revisions_table, "live", strategy)})
        if days and (day is None or day in days):
            day = day or (next_day if next_day in days else days[-1])
            with suppress(OSError), between_commits(lake.root):
                restore_decisions(lake, day)  # They say which strategy drives.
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


def _is_before_gate(
    context: RunContext, as_bid: OpenedWorkspace, ledger: Ledger, day: date, auction: str, now: pd.Timestamp
) -> bool:
    """Tell whether an export can still reach the auction. A clock that is set back does not reopen it."""
    markets = markets_of(as_bid.settings)
    market = markets[auction]
    if now > market.gate_closure(day):
        return False
    driving = replace(ledger, strategy=driver(as_bid, day))
    if market.is_main:
        return not why_bid_stands(context, as_bid, driving, day)
    return not why_closed(context, driving, markets, day, market, now)


def _record_export(
    context: RunContext, ledger: Ledger, day: date, market: Market, file_format: DeskFormat, *, is_before_gate: bool
) -> None:
    row = {
        "revision": current_revision(ledger, day, market),
        "exported_at": context.now and context.now.tz_convert("UTC"),
        "format": file_format,
        "auction": market.name,
        "before_gate": is_before_gate,
        "rehearsal": context.is_rehearsal,
    }
    record_export(ledger, day, row)


def _not_recorded(error: OSError) -> Notice:
    text = (
        f"This export could not be recorded ({error.strerror or error}), so the books may take another revision for "
        "the position. Export it again once the lake can be written, or put the desk's confirmations in inbox/trades/."
    )
    return Notice.warning("export_not_recorded", text)


def _warnings(
    workspace: OpenedWorkspace,
    as_bid: OpenedWorkspace,
    ledger: Ledger,
    market: Market,
    day: date,
    decision: pd.Series,
    now: pd.Timestamp,
    next_day: date,
) -> Iterator[Notice]:
    gate = markets_of(as_bid.settings)[market.name].gate_closure(day)
    if now > gate:
        yield Notice.warning("stale_bid", f"This bid is stale: the gate for {day} closed at {gate:%Y-%m-%d %H:%M} UTC.")
    if day > next_day:
        yield Notice.warning("early_bid", f"This bid is for {day}, but the next auction is for {next_day}.")
    if fallback := decision.get("fallback"):
        text = f"This bid is a fallback: it was made by {fallback}, not by {ledger.strategy}."
        yield Notice.warning("fallback_bid", text)
    if decision.get("shadow"):
        text = f"This bid is a shadow's: the devices follow {driver(workspace, day)}."
        if now <= gate:
            text += (
                " The last bid that is exported before the gate is the position, so export the one that you send last."
            )
        yield Notice.warning("shadow_bid", text)
    if market.is_main and decision.get("late"):
        yield Notice.warning("late_bid", "This bid was made after its gate, and is no position.")
    if decision.get("rehearsal") and not RunContext.rehearses(now):
        yield Notice.warning("rehearsal_bid", "This bid was made in a rehearsal, with --now.")
    if now <= gate and decision.get("terms") not in (None, config_snapshot_name(workspace)):
        text = "The settings or the portfolio have changed since this bid was made. `flexbid run` bids on the new ones."
        yield Notice.warning("settings_changed", text)
