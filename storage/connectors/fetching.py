"""Brings each configured input up to date. A service that fails is reported, and stops nothing."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property

import pandas as pd

from storage import limits
from storage.calendar import local_day
from storage.connectors.asking import FAULTS, Tokens, client_for, failure, replies
from storage.connectors.client import Client
from storage.connectors.coverage import Coverage, feed_rows, in_words, missing_days, spans
from storage.connectors.feeds import ENTSOE, OPEN_METEO, Feed, Source, feeds
from storage.connectors.pending import Pending
from storage.connectors.request import Request
from storage.errors import InputError
from storage.ingest import ingest_table
from storage.workspace import OpenedWorkspace

_DAY = timedelta(days=1)
_AGAIN = "The next run asks again."
_PROVISIONAL_FOR, _PROVISIONAL_EVERY = timedelta(days=120), timedelta(hours=12)
_LASTING_GAP_AFTER = timedelta(days=7)
_PUBLICATION_WAIT_SECONDS = 60


@dataclass
class Fetched:
    """`lines` tell what came and what is yet to come. `failures` tell what should have come and did not.

    `warnings` are of services that delivered, or that another stood in for, but need attention.
    """

    lines: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def say(self, line: str) -> None:
        said = self.warnings if line.startswith("Warning: ") else self.lines
        if (line := line.removeprefix("Warning: ")) not in said:
            said.append(line)


def fetch_missing(
    workspace: OpenedWorkspace,
    first_day: date,
    last_day: date,
    now: pd.Timestamp,
    token: str | None = None,
    weather_key: str | None = None,
    tokens: Tokens | None = None,
    wait_for_prices: bool = False,
) -> Fetched:
    """Fetch what these delivery days need and the lake lacks, with their history and the day that planning looks into.

    `token` is ENTSO-E's, `weather_key` is Open-Meteo's, and `tokens` holds any by the name of its environment variable,
    which is the default. With `wait_for_prices`, late prices of the last day are asked for again each minute.
    """
    report, began = Fetched(), dict[str, float]()
    tokens = {ENTSOE.token_variable: token, OPEN_METEO.token_variable: weather_key, **(tokens or {})}
    for feed in feeds(workspace.settings):
        years = first_day.year, last_day.year
        if years[0] < limits.FIRST_YEAR or years[1] > limits.LAST_YEAR or years[1] - years[0] > limits.SPAN_YEARS:
            raise InputError(f"{first_day} to {last_day} is beyond the limits on dates. Correct the days.")
        job = _Job(workspace, feed, first_day, last_day, now.tz_convert("UTC"), tokens, began, report)
        if feed.present:
            report.failures += [f"{fault} {_AGAIN}" for fault in job.attempt(feed.sources[0], job.renew_forecast)]
        job.fill(wait_for_prices and feed.kind == "prices")
    return report


@dataclass(frozen=True)
class _Job:
    """One feed for the delivery days `first_day` to `last_day`. A service has one budget of time for each kind."""

    workspace: OpenedWorkspace
    feed: Feed
    first_day: date
    last_day: date
    now: pd.Timestamp
    tokens: Tokens
    began: dict[str, float]
    report: Fetched

    @cached_property
    def today(self) -> date:
        return local_day(self.workspace.settings.site, self.now)

    @cached_property
    def pending(self) -> Pending:
        return Pending.load(self.workspace.lake, self.feed.what)

    @cached_property
    def days(self) -> list[date]:
        """Those that are wanted and should be out by now, back to the oldest that is still provisional."""
        services = self.workspace.settings.services
        first = min(
            [self.first_day - timedelta(services.history_days), *filter(self._is_open, self.pending.provisional)]
        )
        first = max(first, services.open_meteo_archive_from) if self.feed.present else first
        last = min(self.last_day + timedelta(self.feed.days_after), self.today + _DAY)
        while last >= first and self.feed.asked_from(last) > self.now:
            last -= _DAY
        return list(pd.date_range(first, last).date)

    def client(self, source: Source) -> Client:
        began = self.began.setdefault(f"{self.feed.kind} {source.service.name}", time.monotonic())
        return client_for(source.service, self.workspace.settings.services, self.tokens, began)

    def attempt(self, source: Source, step: Callable[[Source, Client], None]) -> list[str]:
        """What went wrong, if anything did."""
        client = self.client(source)
        try:
            step(source, client)
        except FAULTS as fault:
            return [failure(self.feed, source, client, fault)]
        finally:
            for note in client.notes:
                self.report.say(note)
        return []

    def renew_forecast(self, source: Source, client: Client) -> None:
        """The present forecast, unless a recent one reaches as far as it is needed."""
        feed, now = self.feed, self.now
        if self.first_day < (oldest := client.settings.open_meteo_archive_from):
            self.report.say(f"Open-Meteo has no past forecasts before {oldest}. Bring those as files.")
        if self.last_day < self.today or feed.present is None:
            return
        request = Request(client, self.workspace.settings, self.today, self.last_day + timedelta(feed.days_after), now)
        rows = feed_rows(self.workspace, feed, now, request.end)
        recent = rows["available_at"].between(now - timedelta(hours=client.settings.open_meteo_refresh_hours), now)
        if Coverage.of(rows[recent]).holds(pd.DatetimeIndex([now]), pd.DatetimeIndex([request.end]))[0]:
            return
        self._store(source, feed.present(request), f"{feed.what} forecast")
        still_open = [day for day in pd.date_range(self.first_day, self.last_day).date if feed.asked_from(day) > now]
        if still_open and (lacking := missing_days(self.workspace, feed, still_open)[0]):
            self.report.failures.append(f"Open-Meteo's forecast has gaps on {in_words(lacking)}. {_AGAIN}")

    def fill(self, patiently: bool) -> None:
        """Ask each source in turn for what those before it have left."""
        feed = self.feed
        if not self.days or not self._wanted()[0]:
            return
        while True:
            faults = [fault for source in feed.sources for fault in self.attempt(source, self._fill_from)]
            lacking = missing_days(self.workspace, feed, self.days)[0]
            is_late = patiently and self.last_day in lacking and len(faults) < len(feed.sources)
            if not is_late or not self.client(feed.sources[0]).pause(_PUBLICATION_WAIT_SECONDS):
                break
        if faults and (lacking or len(faults) == len(feed.sources)):
            self.report.failures += [f"{fault} {_AGAIN}" for fault in faults]
        else:
            self.report.warnings += [f"{fault} Another source stood in." for fault in faults]
        if lacking and len(faults) < len(feed.sources):
            due = date.min if feed.due_days is None else min(self.today + timedelta(feed.due_days), self.last_day)
            names = " and ".join(source.service.name for source in feed.sources)
            has = "has gaps in its" if len(feed.sources) == 1 else "have gaps in their"
            overdue = any(self.first_day - _DAY <= day <= due for day in lacking)
            line = f"{names} {has} {feed.what} on {in_words(lacking)}. {_AGAIN}"
            (self.report.failures if overdue else self.report.lines).append(line)
        if provisional := list(filter(self._is_open, self.pending.provisional)):
            self.report.say(
                f"The {feed.what} prices of {in_words(provisional)} are provisional, and will be fetched again."
            )

    def _is_open(self, provisional_day: date) -> bool:
        return self.today - provisional_day <= _PROVISIONAL_FOR

    def _wanted(self) -> tuple[list[date], pd.DataFrame]:
        """The days to ask for now, and the stored rows. An old gap in a feed that has such is tried once a week."""
        days, stored = missing_days(self.workspace, self.feed, self.days)
        resting = {
            day
            for day, asked in self.pending.lacking.items()
            if max(self.now - asked, timedelta(0)) < _LASTING_GAP_AFTER < asked.date() - day
        }
        again = {day for day, asked in self.pending.provisional.items() if self.now - asked >= _PROVISIONAL_EVERY}
        return sorted(set(days) - resting | set(filter(self._is_open, again & set(self.days)))), stored

    def _fill_from(self, source: Source, client: Client) -> None:
        days, stored = self._wanted()
        for first, last in spans(days, source.longest_days, source.bridge_days):
            whole = Request(client, self.workspace.settings, first, last, self.now)
            for request, rows in replies(self.feed, source, whole):
                self._take(source, request, rows, stored)

    def _take(self, source: Source, request: Request, rows: pd.DataFrame, stored: pd.DataFrame) -> None:
        """Store the rows that fill a gap, and those that correct a service's provisional price."""
        feed, pending, site = self.feed, self.pending, self.workspace.settings.site
        day = rows["start"].dt.tz_convert(site.day_timezone).dt.date
        is_new = ~Coverage.of(stored).holds(pd.DatetimeIndex(rows["start"]), pd.DatetimeIndex(rows["end"]))
        corrections = self._corrections(rows[day.isin(list(pending.provisional))], stored)
        provisional = set(day[rows.get("provisional", False) & (is_new | day.isin(list(pending.provisional)))])
        # The mark goes before the rows and is lifted after them, so that no crash makes a provisional price final.
        pending.provisional.update(dict.fromkeys(provisional, self.now))
        pending.save()
        if published_at := feed.published_at:
            times = {
                each: self.now if each in pending.lacking else min(published_at(each), self.now) for each in set(day)
            }
            rows = rows.assign(available_at=pd.to_datetime(day.map(times), utc=True))
        period = f"for {request.first_day} to {request.last_day}"
        self._store(source, rows[is_new], f"{feed.what} {period}")
        self._store(source, corrections, f"corrected {feed.what} {period}")
        for final in set(day) - provisional:
            pending.provisional.pop(final, None)
        if feed.has_lasting_gaps:
            self._remember_gaps(list(pd.date_range(request.first_day, request.last_day).date))
        pending.save()

    def _corrections(self, rows: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
        """Those that differ from what a service said last, known from now. A user's file is never corrected."""
        if rows.empty:
            return rows
        last = stored.drop_duplicates(["start", "end"], keep="last")
        last = last[last.source.isin([source.service.name for source in self.feed.sources])]
        both = rows.merge(last, on=["start", "end"], suffixes=("", "_stored"))
        names = list(self.feed.columns)
        both = both[(both[names] != both[[f"{name}_stored" for name in names]].to_numpy()).any(axis=1)]
        return both[["start", "end", *names]].assign(available_at=both.available_at.clip(lower=self.now))

    def _remember_gaps(self, days: list[date]) -> None:
        """A day that was found missing after its time cannot count as known from that time when it does come."""
        lacking, out = missing_days(self.workspace, self.feed, days)[0], self.feed.published_at or self.feed.asked_from
        for day in days:
            if day in lacking and self.now > out(day):
                self.pending.lacking[day] = self.now
            else:
                self.pending.lacking.pop(day, None)

    def _store(self, source: Source, rows: pd.DataFrame, what: str) -> None:
        if len(rows):
            ingest_table(
                self.workspace, self.feed.kind, rows.drop(columns="provisional", errors="ignore"), source.service.name
            )
            self.report.say(f"{source.service.name}: {len(rows):,} rows of {what}.")
