"""`flexbid status`: check bids, inputs, settlement and the controller, for a monitor. It only reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import pandas as pd

from flows.day.ledger import INTRADAY_REVISIONS, Ledger
from flows.day.loading import workspace_or_todays
from flows.day.parameters import clock, strategy_names
from flows.day.position import SAME_EUR
from flows.day.sent import unsent_revision
from flows.live.backlog import days_between
from flows.live.controller_health import controller_findings
from flows.live.recovery import is_after_rehearsal
from flows.live.reserve_status import reserve_findings
from flows.live.schedule import trading_auctions
from flows.report.formatting import count, local_time
from flows.runtime.context import RunContext
from storage.calendar import day_start, local_day
from storage.inputs.store import newest
from storage.known import known_at
from storage.markets import Market, markets_of
from storage.workspace import OpenedWorkspace, open_workspace

RESULTS_GRACE = pd.Timedelta(hours=1)
"""How long an intraday auction's results may be late before that is a problem."""
SAVING_DAYS = 14
"""The saving against the devices' own rules is summed over this many of the last settled days."""
# One day's loss is often chance. A sum counts from the first of these numbers of days, and a loss on every day from the
# second.
_DAYS_FOR_A_SUM = 7
_DAYS_FOR_A_STREAK = 3


@dataclass(frozen=True)
class StatusCheck:
    """One line of the status. Its fields are the keys of `--json`."""

    subject: str
    ok: bool
    finding: str

    def __str__(self) -> str:
        return f"{'ok' if self.ok else 'PROBLEM':8}{self.subject}: {self.finding}"


def check_status(root: Path, strategy: str | None, now: datetime | None) -> list[StatusCheck]:
    workspace = open_workspace(root)
    present = clock(workspace, now)
    today = local_day(workspace.settings.site, present)
    ledgers = [Ledger(workspace.lake, "live", name) for name in strategy_names(workspace, strategy)]

    checks = [_check_day_ahead_bid(workspace, ledger, today, present) for ledger in ledgers]
    for ledger in ledgers:
        if current := _current_intraday_auction(workspace, ledger, today, present):
            day, auction = current
            checks.append(_check_intraday_bid(workspace, ledger, day, auction, present))
        checks += _check_unsent_intraday_bids(workspace, ledger, today, present)
        checks += [StatusCheck(*finding) for finding in reserve_findings(workspace, ledger, today, present)]
    checks += _check_inputs(workspace, today, present)
    checks += [_check_settlement(workspace, ledger, today, present) for ledger in ledgers]
    for ledger in ledgers:
        checks += _check_saving(ledger, today)
    checks += [StatusCheck(subject, ok, finding) for subject, ok, finding in controller_findings(workspace, present)]
    return checks


def stale_data(workspace: OpenedWorkspace, strategy: str, now: pd.Timestamp) -> list[StatusCheck]:
    """Return the failed checks of the inputs' age and of a strategy's settlement."""
    today = local_day(workspace.settings.site, now)
    ledger = Ledger(workspace.lake, "live", strategy)
    checks = [*_check_inputs(workspace, today, now), _check_settlement(workspace, ledger, today, now)]
    return [check for check in checks if not check.ok]


def _check_day_ahead_bid(workspace: OpenedWorkspace, ledger: Ledger, today: date, now: pd.Timestamp) -> StatusCheck:
    """Check tomorrow's bid, or on a tariff its schedule.

    It is due at the last time that leaves a manual run its whole time budget. Until then, today's bid is enough.
    """
    tomorrow = today + timedelta(1)
    market = markets_of(workspace.settings).main
    subject = f"{market.bid_noun} of {ledger.strategy} for {tomorrow}"
    decision = ledger.decision(tomorrow)
    if decision is not None:
        if unsent := unsent_revision(ledger, tomorrow, market):
            return StatusCheck(subject, False, unsent)
        if decision.get("late") and not decision.get("shadow"):
            return StatusCheck(subject, False, "stored, but made after the gate, so it is no position")
        if fallback := decision.get("fallback"):
            return StatusCheck(subject, False, f"stored, but it fell back on {fallback}")
        return StatusCheck(subject, True, "stored")

    operations = workspace.settings.operations
    timezone = workspace.settings.site.timezone
    gate = market.gate_closure(tomorrow)
    due = gate - pd.Timedelta(minutes=operations.budget_minutes + operations.margin_minutes)
    if now < due and ledger.has_bid(today):
        return StatusCheck(subject, True, f"not made yet; due by {local_time(due, timezone)}")
    if not market.takes_orders:
        return StatusCheck(subject, False, "missing. Run `flexbid run`.")
    if now < gate:
        text = f"missing. Run `flexbid run` before the gate closes at {local_time(gate, timezone)}."
        return StatusCheck(subject, False, text)
    return StatusCheck(subject, False, f"missing, and the gate closed at {local_time(gate, timezone)}")


def _current_intraday_auction(
    workspace: OpenedWorkspace, ledger: Ledger, today: date, now: pd.Timestamp
) -> tuple[date, Market] | None:
    """Return the delivery day and the auction whose bid fell due last, among the days that have a day-ahead bid.

    A bid is due halfway between its scheduled run and its gate.
    """
    if not trading_auctions(workspace, ledger.strategy):
        return None
    markets = markets_of(workspace.settings)
    due_before_gate = pd.Timedelta(minutes=workspace.settings.operations.intraday_lead_minutes / 2)
    due = []
    for day in (today, today + timedelta(1)):
        record = ledger.plan_record(day, brief=True)
        if record is None:
            continue
        for name in trading_auctions(workspace_or_todays(workspace, ledger, day), record.delivers_as):
            gate = markets[name].gate_closure(day)
            if gate - due_before_gate <= now:
                due.append((gate, day, name))
    if not due:
        return None
    _, day, name = max(due)
    return day, markets[name]


def _check_intraday_bid(
    workspace: OpenedWorkspace, ledger: Ledger, day: date, auction: Market, now: pd.Timestamp
) -> StatusCheck:
    site = workspace.settings.site
    name = auction.name
    subject = f"{name} bid of {ledger.strategy} for {day}"
    if name not in ledger.secondary_bids(day):
        gate = auction.gate_closure(day)
        remedy = f"Run `flexbid trade {name}` before" if now <= gate else "The position stays as it was at"
        return StatusCheck(subject, False, f"missing. {remedy} {local_time(gate, site.timezone)}.")

    revisions = ledger.read(INTRADAY_REVISIONS, day)
    revisions = revisions.reindex(columns=["auction", "fallback"])
    fallbacks = revisions.fallback[revisions.auction == name]
    if len(fallbacks) and (fallback := fallbacks.iloc[-1]):
        return StatusCheck(subject, False, f"stored, but it fell back on {fallback}")

    known = known_at(workspace, now, day_start(site, day), day_start(site, day + timedelta(1)))
    if known.intraday[name].notna().any() or (known.trades.auction == name).any():
        return StatusCheck(subject, True, "cleared")
    if now > auction.results_at(day) + RESULTS_GRACE:
        return StatusCheck(subject, False, "stored, but neither its prices nor its trades are in")
    return StatusCheck(subject, True, "stored")


def _check_unsent_intraday_bids(
    workspace: OpenedWorkspace, ledger: Ledger, today: date, now: pd.Timestamp
) -> Iterator[StatusCheck]:
    """Report each bid that is newer than its export, until its auction's results are overdue."""
    markets = markets_of(workspace.settings)
    for day in (today, today + timedelta(1)):
        with_bid = ledger.secondary_bids(day)
        for auction in markets.secondary:
            is_current = auction.name in with_bid and now <= auction.results_at(day) + RESULTS_GRACE
            if is_current and (unsent := unsent_revision(ledger, day, auction)):
                yield StatusCheck(f"export of the {auction.name} bid of {ledger.strategy} for {day}", False, unsent)


def _check_inputs(workspace: OpenedWorkspace, today: date, now: pd.Timestamp) -> Iterator[StatusCheck]:
    """Check that each input is fresh. Each has a day's grace, because it is ingested only when a flow runs."""
    settings = workspace.settings
    timezone = settings.site.timezone
    needs_prices = markets_of(settings, workspace.portfolio.homes).main.needs_prices
    required = {"meters", "prices"} if needs_prices else {"meters"}
    has_weather_forecasts = settings.availability.weather_at is not None or settings.services.weather is not None
    # Each input should be known until the start of this day.
    expected_days = {
        "meters": today - timedelta(settings.availability.meters_days_after),
        "prices": today + timedelta(1) if needs_prices else None,
        "weather": today + timedelta(1) if has_weather_forecasts else today - timedelta(1),
        "imbalance": None,  # These prices may take weeks.
    }
    for kind, expected_day in expected_days.items():
        known_until = newest(workspace, kind, now)
        if known_until is None:
            if kind in required:
                yield StatusCheck(kind, False, "none are stored")
            continue
        text = f"known until {local_time(known_until, timezone)}"
        expected = None if expected_day is None else day_start(settings.site, expected_day)
        if expected is not None and known_until < expected:
            yield StatusCheck(kind, False, f"stale: {text}, expected until {local_time(expected, timezone)}")
        else:
            yield StatusCheck(kind, True, text)


def _check_settlement(workspace: OpenedWorkspace, ledger: Ledger, today: date, now: pd.Timestamp) -> StatusCheck:
    """Check that every day from the first live one on is settled, a day after its readings were due."""
    subject = f"settlement of {ledger.strategy}"
    last_due = today - timedelta(workspace.settings.availability.meters_days_after + 1)
    # Listing the days reads no file, whereas asking for each day's phase would read the whole history.
    settled = ledger.days("evaluations")
    unsettled = {day for day in ledger.days("decisions") if day <= last_due} - set(settled)
    overdue = sorted({*unsettled, *_days_without_bid(workspace, last_due, now)})
    if overdue:
        return StatusCheck(subject, False, f"{count(len(overdue), 'day')} overdue, from {overdue[0]}")
    return StatusCheck(subject, True, f"done up to {settled[-1]}" if settled else "nothing is due")


def _days_without_bid(workspace: OpenedWorkspace, last: date, now: pd.Timestamp) -> Iterator[date]:
    """Yield the days up to `last` that had no bid, and that settlement has not opened yet."""
    live_days = [day for day in workspace.lake.days("decisions", "live") if day <= last]
    for day, next_live_day in pairwise([*live_days, last + timedelta(1)]):
        gap = days_between(day + timedelta(1), next_live_day - timedelta(1))
        if gap and (RunContext.rehearses(now) or not is_after_rehearsal(workspace, day)):
            yield from gap


def _check_saving(ledger: Ledger, today: date) -> Iterator[StatusCheck]:
    """Check that steering has lately cost no more than the devices' own rules would have."""
    days = [day for day in ledger.days("evaluations") if day < today][-SAVING_DAYS:]
    if not days:
        return
    rows = ledger.lake.read("evaluations", days[0], days[-1], ledger.mode, ledger.strategy)
    rows = rows.reindex(columns=["own_rule_eur", "total_eur"]).dropna()
    if rows.empty:
        return
    saving_eur = rows.own_rule_eur - rows.total_eur
    total_eur = saving_eur.sum()
    span = f"in the last {count(len(rows), 'settled day')}"
    subject = f"saving of {ledger.strategy}"
    if total_eur > -SAME_EUR:
        yield StatusCheck(subject, True, f"{total_eur:z,.2f} EUR against the devices' own rules {span}")
        return
    is_streak = len(rows) >= _DAYS_FOR_A_STREAK and (saving_eur < 0).all()
    is_running = bool(is_streak or len(rows) >= _DAYS_FOR_A_SUM)
    loss = "a running loss" if is_running else "a loss so far"
    yield StatusCheck(subject, not is_running, f"{loss} of {-total_eur:,.2f} EUR against the devices' own rules {span}")
