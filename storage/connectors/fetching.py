"""Brings each configured feed up to date. A service that fails is reported, and does not stop the others."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property

import pandas as pd

from storage import limits
from storage.calendar import local_day
from storage.connectors.client import Client, Request
from storage.connectors.coverage import (
    CoveredPeriods,
    PendingDays,
    describe_days,
    feed_rows,
    group_into_spans,
    missing_days,
)
from storage.connectors.feeds import (
    ENTSOE,
    FETCH_ERRORS,
    OPEN_METEO,
    Feed,
    FeedSource,
    Tokens,
    client_for,
    failure_message,
    feeds,
    fetch_rows,
)
from storage.errors import InputError
from storage.ingest import ingest_table
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

_DAY = timedelta(days=1)
_WILL_RETRY = "The next run asks again."
# Provisional prices are fetched again at this interval, until they are final or their day is too old.
_PROVISIONAL_RETRY_INTERVAL = timedelta(hours=12)
_PROVISIONAL_MAX_AGE = timedelta(days=120)
# A gap that is older than this is probably permanent, and is requested again only at this interval.
_LASTING_GAP_INTERVAL = timedelta(days=7)
_PUBLICATION_WAIT_SECONDS = 60


@dataclass
class Fetched:
    """What a fetch did."""

    lines: list[str] = field(default_factory=list)
    """The texts of the informative notices: what came, and what is yet to come."""
    failures: list[str] = field(default_factory=list)
    """What should have come and did not."""
    warnings: list[str] = field(default_factory=list)
    """The texts of the warnings, on services that need attention although they or a fallback delivered."""
    notices: list[Notice] = field(default_factory=list)

    def notify(self, notice: Notice) -> None:
        """Record a notice, unless it is there already."""
        if notice not in self.notices:
            self.notices.append(notice)
            (self.warnings if notice.is_warning else self.lines).append(notice.text)

    def say(self, line: str) -> None:
        """Record a caller's own line, given as a terminal shows it. flexbid itself uses `notify`."""
        text = line.removeprefix("Warning: ")
        self.notify(Notice.info("custom", text) if text == line else Notice.warning("custom", text))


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
    """Fetch what these delivery days need and the lake lacks, with their history and the look-ahead day.

    `token` is ENTSO-E's and `weather_key` is Open-Meteo's. `tokens` holds any service's, by the name of its environment
    variable. One that is not passed is read from that variable.

    With `wait_for_prices`, late prices of the last day are requested again each minute.
    """
    report = Fetched()
    budget_starts: dict[str, float] = {}
    tokens = {ENTSOE.token_variable: token, OPEN_METEO.token_variable: weather_key, **(tokens or {})}
    for feed in feeds(workspace.settings):
        _check_days(first_day, last_day)
        update = _FeedUpdate(workspace, feed, first_day, last_day, now.tz_convert("UTC"), tokens, budget_starts, report)
        if feed.current_forecast:
            update.refresh_forecast()
        update.fill_gaps(wait_for_last_day=wait_for_prices and feed.kind == "prices")
    return report


def _check_days(first_day: date, last_day: date) -> None:
    if (
        first_day.year < limits.FIRST_YEAR
        or last_day.year > limits.LAST_YEAR
        or last_day.year - first_day.year > limits.SPAN_YEARS
    ):
        raise InputError(f"{first_day} to {last_day} is beyond the limits on dates. Correct the days.")


def _day_range(first: date, last: date) -> list[date]:
    return list(pd.date_range(first, last).date)


@dataclass(frozen=True)
class _FeedUpdate:
    """Updates one feed for the delivery days from `first_day` to `last_day`."""

    workspace: OpenedWorkspace
    feed: Feed
    first_day: date
    last_day: date
    now: pd.Timestamp
    tokens: Tokens
    budget_starts: dict[str, float]
    """When each time budget began. A service has one for each kind of input, which that kind's feeds share."""
    report: Fetched

    def refresh_forecast(self) -> None:
        """Fetch the current weather forecast, unless a recent one reaches as far as it is needed."""
        self._report_failures(self._attempt(self.feed.sources[0], self._refresh_forecast_from))

    def fill_gaps(self, wait_for_last_day: bool) -> None:
        """Ask each source in turn for the days that those before it have left missing."""
        if not self._days:
            return
        days_to_request, _ = self._days_to_request()
        if not days_to_request:
            return
        sources = self.feed.sources
        while True:
            failures = [message for source in sources for message in self._attempt(source, self._fill_from)]
            lacking, _ = missing_days(self.workspace, self.feed, self._days)
            any_answered = len(failures) < len(sources)
            should_wait = wait_for_last_day and self.last_day in lacking and any_answered
            if not should_wait or not self._client(sources[0]).pause(_PUBLICATION_WAIT_SECONDS):
                break

        if lacking or not any_answered:
            self._report_failures(failures)
        else:
            for message in failures:
                self.report.notify(Notice.warning("fallback_source", f"{message} Another source was used."))
        if lacking and any_answered:
            self._report_gaps(lacking)
        provisional = self._provisional_days()
        if provisional:
            days = describe_days(provisional)
            text = f"The {self.feed.label} prices of {days} are provisional, and will be fetched again."
            self.report.notify(Notice.info("provisional_prices", text))

    # Which days

    @cached_property
    def _today(self) -> date:
        return local_day(self.workspace.settings.site, self.now)

    @cached_property
    def _pending(self) -> PendingDays:
        return PendingDays.load(self.workspace.lake, self.feed.label)

    @cached_property
    def _days(self) -> list[date]:
        """The days that are wanted and should be published by now, back to the oldest that is still provisional."""
        services = self.workspace.settings.services
        first = min([self.first_day - timedelta(services.history_days), *self._provisional_days()])
        if self.feed.current_forecast:
            first = max(first, services.open_meteo_archive_from)
        last = min(self.last_day + timedelta(self.feed.days_after), self._today + _DAY)
        while last >= first and self.feed.requested_from(last) > self.now:
            last -= _DAY
        return _day_range(first, last)

    def _provisional_days(self) -> list[date]:
        """Return the provisional days that are recent enough to be fetched again."""
        return [day for day in self._pending.provisional if self._today - day <= _PROVISIONAL_MAX_AGE]

    def _days_to_request(self) -> tuple[list[date], pd.DataFrame]:
        """Return the days to request now, and the stored rows."""
        missing, stored = missing_days(self.workspace, self.feed, self._days)
        days = set(missing)
        for day, requested_at in self._pending.lacking.items():
            was_old_by_then = requested_at.date() - day > _LASTING_GAP_INTERVAL
            if was_old_by_then and self.now - requested_at < _LASTING_GAP_INTERVAL:
                days.discard(day)
        for day in set(self._provisional_days()) & set(self._days):
            if self.now - self._pending.provisional[day] >= _PROVISIONAL_RETRY_INTERVAL:
                days.add(day)
        return sorted(days), stored

    # Requests

    def _client(self, source: FeedSource) -> Client:
        began = self.budget_starts.setdefault(f"{self.feed.kind} {source.service.name}", time.monotonic())
        return client_for(source.service, self.workspace.settings.services, self.tokens, began)

    def _attempt(self, source: FeedSource, action: Callable[[FeedSource, Client], None]) -> list[str]:
        """Run an action against a source. Return a list with the message of its failure, or an empty one."""
        client = self._client(source)
        try:
            action(source, client)
        except FETCH_ERRORS as error:
            return [failure_message(self.feed, source, client, error)]
        finally:
            for notice in client.notices:
                self.report.notify(notice)
        return []

    def _refresh_forecast_from(self, source: FeedSource, client: Client) -> None:
        feed = self.feed
        now = self.now
        archive_from = client.settings.open_meteo_archive_from
        if self.first_day < archive_from:
            text = f"Open-Meteo has no past forecasts before {archive_from}. Bring those as files."
            self.report.notify(Notice.info("before_archive", text))
        if self.last_day < self._today or feed.current_forecast is None:
            return

        request = Request(client, self.workspace.settings, self._today, self.last_day + timedelta(feed.days_after), now)
        stored = feed_rows(self.workspace, feed, now, request.end)
        max_age = timedelta(hours=client.settings.open_meteo_refresh_hours)
        recent = CoveredPeriods.of(stored[stored["available_at"].between(now - max_age, now)])
        if recent.contain(pd.DatetimeIndex([now]), pd.DatetimeIndex([request.end])).all():
            return
        self._ingest(source, feed.current_forecast(request), f"{feed.label} forecast")

        before_gate = [day for day in _day_range(self.first_day, self.last_day) if feed.requested_from(day) > now]
        if before_gate:
            lacking, _ = missing_days(self.workspace, feed, before_gate)
            if lacking:
                self._report_failures([f"Open-Meteo's forecast has gaps on {describe_days(lacking)}."])

    def _fill_from(self, source: FeedSource, client: Client) -> None:
        days, stored = self._days_to_request()
        for first, last in group_into_spans(days, source.longest_days, source.bridge_days):
            whole_span = Request(client, self.workspace.settings, first, last, self.now)
            for request, rows in fetch_rows(self.feed, source, whole_span):
                self._store_reply(source, request, rows, stored)

    # Storing

    def _store_reply(self, source: FeedSource, request: Request, rows: pd.DataFrame, stored: pd.DataFrame) -> None:
        """Store the rows that fill a gap, and those that correct a service's provisional price."""
        pending = self._pending
        day_of_row = rows["start"].dt.tz_convert(self.workspace.settings.site.day_timezone).dt.date
        is_new = ~CoveredPeriods.of(stored).contain(pd.DatetimeIndex(rows["start"]), pd.DatetimeIndex(rows["end"]))
        was_provisional = day_of_row.isin(list(pending.provisional))
        corrections = self._corrections(rows[was_provisional], stored)
        provisional_days = set(day_of_row[rows.get("provisional", False) & (is_new | was_provisional)])

        # The mark is set before the rows are stored and lifted after, so that no crash makes a provisional price final.
        pending.provisional.update(dict.fromkeys(provisional_days, self.now))
        pending.save()
        rows = self._with_availability(rows, day_of_row)
        period = f"for {request.first_day} to {request.last_day}"
        self._ingest(source, rows[is_new], f"{self.feed.label} {period}")
        self._ingest(source, corrections, f"corrected {self.feed.label} {period}")
        for final_day in set(day_of_row) - provisional_days:
            pending.provisional.pop(final_day, None)
        if self.feed.has_lasting_gaps:
            self._record_gaps(_day_range(request.first_day, request.last_day))
        pending.save()

    def _with_availability(self, rows: pd.DataFrame, day_of_row: pd.Series) -> pd.DataFrame:
        """Date the rows by the feed's time of publication, if it has one.

        A day that was found missing after that time was published late, and counts as known only from now.
        """
        published_at = self.feed.published_at
        if published_at is None:
            return rows
        known_at = {
            day: self.now if day in self._pending.lacking else min(published_at(day), self.now)
            for day in set(day_of_row)
        }
        return rows.assign(available_at=pd.to_datetime(day_of_row.map(known_at), utc=True))

    def _corrections(self, rows: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that differ from a service's latest stored ones, as known from now.

        Rows from a user's file are never corrected.
        """
        if rows.empty:
            return rows
        latest = stored.drop_duplicates(["start", "end"], keep="last")
        from_services = latest[latest.source.isin([source.service.name for source in self.feed.sources])]
        pairs = rows.merge(from_services, on=["start", "end"], suffixes=("", "_stored"))
        columns = list(self.feed.columns)
        stored_values = pairs[[f"{name}_stored" for name in columns]].to_numpy()
        changed = pairs[(pairs[columns] != stored_values).any(axis=1)]
        return changed[["start", "end", *columns]].assign(available_at=changed.available_at.clip(lower=self.now))

    def _record_gaps(self, days: list[date]) -> None:
        """Record which of these days are still missing although they are due."""
        lacking, _ = missing_days(self.workspace, self.feed, days)
        due_at = self.feed.published_at or self.feed.requested_from
        for day in days:
            if day in lacking and self.now > due_at(day):
                self._pending.lacking[day] = self.now
            else:
                self._pending.lacking.pop(day, None)

    def _ingest(self, source: FeedSource, rows: pd.DataFrame, description: str) -> None:
        if not len(rows):
            return
        name = source.service.name
        ingest_table(self.workspace, self.feed.kind, rows.drop(columns="provisional", errors="ignore"), name)
        self.report.notify(Notice.info("fetched", f"{name}: {len(rows):,} rows of {description}."))

    # Reporting

    def _report_failures(self, messages: list[str]) -> None:
        self.report.failures += [f"{message} {_WILL_RETRY}" for message in messages]

    def _report_gaps(self, lacking: list[date]) -> None:
        """Report the days that no source had: as a failure if a delivery day or the day before it is overdue."""
        feed = self.feed
        names = " and ".join(source.service.name for source in feed.sources)
        have_gaps = "has gaps in its" if len(feed.sources) == 1 else "have gaps in their"
        message = f"{names} {have_gaps} {feed.label} on {describe_days(lacking)}."
        last_due = date.min if feed.due_days is None else min(self._today + timedelta(feed.due_days), self.last_day)
        if any(self.first_day - _DAY <= day <= last_due for day in lacking):
            self._report_failures([message])
        else:
            self.report.notify(Notice.info("gaps", f"{message} {_WILL_RETRY}"))
