"""`flexbid status`: what a monitor wants to know. It only reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path

import pandas as pd

from flows.day.ledger import INTRADAY_REVISIONS, Ledger
from flows.day.loading import workspace_for_day
from flows.day.parameters import clock, strategy_names
from flows.live.controller_health import controller_findings
from flows.live.revisions import unsent_revision
from flows.live.schedule import trading_auctions
from flows.report.formatting import count
from storage.calendar import day_start, gate_closure, local_day, results_at
from storage.inputs.store import newest
from storage.known import known_at
from storage.workspace import OpenedWorkspace, open_workspace

RESULTS_GRACE = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class Check:
    subject: str
    ok: bool
    finding: str


def check_status(workspace: Path, strategy: str | None, now: datetime | None) -> list[Check]:
    site = open_workspace(workspace)
    moment = clock(site, now)
    today = local_day(site.settings.site, moment)
    strategies = strategy_names(site, strategy)
    return [
        *(_bid(site, name, today, moment) for name in strategies),
        *(check for name in strategies for check in _intraday(site, name, today, moment)),
        *_inputs(site, today, moment),
        *(_settlement(site, name, today) for name in strategies),
        *(Check(*finding) for finding in controller_findings(site, moment)),
    ]


def _bid(site: OpenedWorkspace, strategy: str, today: date, now: pd.Timestamp) -> Check:
    """Tomorrow's bid is due while a run by hand still has its whole budget. Until then, today's must exist."""
    tomorrow, operations = today + timedelta(1), site.settings.operations
    subject, closure = f"bid of {strategy} for {tomorrow}", gate_closure(tomorrow, site.settings.market)
    decided = site.lake.read("decisions", tomorrow, tomorrow, "live", strategy)
    if not decided.empty:
        fallback = decided["fallback"].fillna("").iloc[0]
        if unsent := unsent_revision(Ledger(site.lake, "live", strategy), tomorrow):
            return Check(subject, False, unsent)
        return Check(subject, not fallback, f"stored, but it fell back on {fallback}" if fallback else "stored")
    due = closure - pd.Timedelta(minutes=operations.budget_minutes + operations.margin_minutes)
    if now < due and today in site.lake.days("decisions", "live", strategy):
        return Check(subject, True, f"not made yet; due by {_local(site, due)}")
    if now < closure:
        return Check(subject, False, f"missing. Run `flexbid run` before the gate closes at {_local(site, closure)}.")
    return Check(subject, False, f"missing, and the gate closed at {_local(site, closure)}")


def _intraday(site: OpenedWorkspace, strategy: str, today: date, now: pd.Timestamp) -> Iterator[Check]:
    """Each auction is looked at from shortly before its gate until the next one's turn, on days that have a bid."""
    settings, ledger = site.settings, Ledger(site.lake, "live", strategy)
    days = [day for day in (today, today + timedelta(1)) if trading_auctions(site, strategy)]
    gates = [
        (gate_closure(day, settings.market, name), day, name)
        for day in days
        if (planned := ledger.plan_record(day, brief=True))
        for name in trading_auctions(workspace_for_day(site, ledger, day), planned.delivers_as)
    ]
    half_lead = pd.Timedelta(minutes=settings.operations.intraday_lead_minutes / 2)
    for gate, day, name in sorted(each for each in gates if each[0] - half_lead <= now)[-1:]:
        subject, revisions = f"{name} bid of {strategy} for {day}", ledger.read(INTRADAY_REVISIONS, day)
        known = known_at(site, now, day_start(settings.site, day), day_start(settings.site, day + timedelta(1)))
        if name not in ledger.secondary_bids(day):
            remedy = f"Run `flexbid trade {name}` before" if now <= gate else "The position stays as it was at"
            yield Check(subject, False, f"missing. {remedy} {_local(site, gate)}.")
        elif fallback := revisions.fallback[revisions.auction == name].iloc[-1]:
            yield Check(subject, False, f"stored, but it fell back on {fallback}")
        elif known.intraday[name].notna().any() or (known.trades.auction == name).any():
            yield Check(subject, True, "cleared")
        else:
            is_late = now > results_at(settings, day, name) + RESULTS_GRACE
            yield Check(subject, not is_late, "stored" + ", but neither its prices nor its trades are in" * is_late)


def _inputs(site: OpenedWorkspace, today: date, now: pd.Timestamp) -> Iterator[Check]:
    """Each kind has a day's grace, since it is taken in only when a flow runs. Imbalance prices may take weeks."""
    settings = site.settings
    needed = {"meters": True, "prices": settings.tariff is None or settings.tariff.dynamic}
    forecasts_weather = settings.availability.weather_at is not None or settings.services.weather is not None
    reach = {
        "meters": today - timedelta(settings.availability.meters_days_after),
        "prices": today + timedelta(1) if needed["prices"] else None,
        "weather": today + timedelta(1) if forecasts_weather else today - timedelta(1),
        "imbalance": None,
    }
    for kind, day in reach.items():
        end = newest(site, kind, now)
        if end is None:
            if needed.get(kind):
                yield Check(kind, False, "none are stored")
        elif day is not None and end < (expected := day_start(settings.site, day)):
            yield Check(kind, False, f"stale: known until {_local(site, end)}, expected until {_local(site, expected)}")
        else:
            yield Check(kind, True, f"known until {_local(site, end)}")


def _settlement(site: OpenedWorkspace, strategy: str, today: date) -> Check:
    latest = today - timedelta(site.settings.availability.meters_days_after + 1)
    settled = site.lake.days("evaluations", "live", strategy)
    overdue = sorted({day for day in site.lake.days("decisions", "live", strategy) if day <= latest} - set(settled))
    subject = f"settlement of {strategy}"
    if overdue:
        return Check(subject, False, f"{count(len(overdue), 'day')} overdue, from {overdue[0]}")
    return Check(subject, True, f"done up to {settled[-1]}" if settled else "nothing is due")


def _local(site: OpenedWorkspace, moment: pd.Timestamp) -> str:
    return f"{moment.tz_convert(site.settings.site.timezone):%Y-%m-%d %H:%M %Z}"
