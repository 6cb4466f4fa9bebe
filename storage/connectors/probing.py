"""Tests each configured source with one small request, for `flexbid doctor`. Nothing is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta

import pandas as pd

from storage.calendar import local_day
from storage.connectors.client import Client, Request
from storage.connectors.feeds import FETCH_ERRORS, Feed, FeedSource, client_for, failure_message, feeds, fetch_rows
from storage.ingest.plausibility import check_rows
from storage.ingest.shaping import normalize_table, with_auction_choices
from storage.input_kinds import KINDS
from storage.workspace import OpenedWorkspace

# Far enough back that imbalance prices have been published.
_DAYS_AGO = 3


@dataclass(frozen=True)
class Probe:
    """The result of one test request."""

    feed: Feed
    subject: str
    outcome: str
    rows: int | None
    """How many rows came, or None if the request failed."""
    client: Client


def probe_services(workspace: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Probe]:
    """Request a recent day from every source, and tomorrow from every current weather forecast."""
    today = local_day(workspace.settings.site, now)
    for feed in feeds(workspace.settings):
        past_feed = feed
        if feed.current_forecast:
            forecast_feed = replace(feed, label=f"{feed.label} forecast")
            forecast_source = replace(feed.sources[0], fetch=feed.current_forecast)
            yield _probe(workspace, forecast_feed, forecast_source, today + timedelta(1), now)
            past_feed = replace(feed, label=f"past {feed.label}")
        for source in feed.sources:
            yield _probe(workspace, past_feed, source, today - timedelta(_DAYS_AGO), now)


def _probe(workspace: OpenedWorkspace, feed: Feed, source: FeedSource, day: date, now: pd.Timestamp) -> Probe:
    settings = workspace.settings
    name = source.service.name
    subject = f"{name}, {feed.label}"
    client = client_for(source.service, settings.services.model_copy(update={"retries": 0}), tokens={})
    try:
        _, rows = next(fetch_rows(feed, source, Request(client, settings, day, day, now)))
        if len(rows):
            kind = with_auction_choices(KINDS[feed.kind], settings)
            check_rows(workspace, name, kind, normalize_table(name, kind, rows, settings.site.step_minutes))
    except FETCH_ERRORS as error:
        return Probe(feed, subject, failure_message(feed, source, client, error), rows=None, client=client)
    if rows.empty:
        return Probe(feed, subject, f"It answers, but has nothing for {day}.", rows=0, client=client)
    column = feed.columns[0]
    outcome = f"{len(rows)} rows for {day}, {column} from {rows[column].min():g} to {rows[column].max():g}."
    return Probe(feed, subject, outcome, rows=len(rows), client=client)
