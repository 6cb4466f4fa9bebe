"""Tries each configured source with one small request. Nothing is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta

import pandas as pd

from storage.calendar import local_day
from storage.connectors.asking import FAULTS, client_for, failure, replies
from storage.connectors.client import Client
from storage.connectors.feeds import Feed, Source, feeds
from storage.connectors.request import Request
from storage.ingest.plausibility import check_rows
from storage.ingest.shaping import shape, with_auction_choices
from storage.input_kinds import KINDS
from storage.workspace import OpenedWorkspace

# Far enough back that imbalance prices are out.
_DAYS_AGO = 3


@dataclass(frozen=True)
class Probe:
    """`rows` is None if the request failed."""

    feed: Feed
    subject: str
    outcome: str
    rows: int | None
    client: Client


def probe_services(workspace: OpenedWorkspace, now: pd.Timestamp) -> Iterator[Probe]:
    for feed in feeds(workspace.settings):
        if feed.present:
            yield _probe(
                workspace,
                replace(feed, what=f"{feed.what} forecast"),
                replace(feed.sources[0], ask=feed.present),
                -1,
                now,
            )
        for source in feed.sources:
            past = replace(feed, what=f"past {feed.what}") if feed.present else feed
            yield _probe(workspace, past, source, _DAYS_AGO, now)


def _probe(workspace: OpenedWorkspace, feed: Feed, source: Source, days_ago: int, now: pd.Timestamp) -> Probe:
    settings, name = workspace.settings, source.service.name
    client = client_for(source.service, settings.services.model_copy(update={"retries": 0}), {})
    day, subject = local_day(settings.site, now) - timedelta(days_ago), f"{name}, {feed.what}"
    try:
        ((_, rows),) = replies(feed, source, Request(client, settings, day, day, now))
        if len(rows):
            kind = with_auction_choices(KINDS[feed.kind], settings)
            check_rows(workspace, name, kind, shape(name, kind, rows, settings.site.step_minutes))
    except FAULTS as fault:
        return Probe(feed, subject, failure(feed, source, client, fault), None, client)
    if rows.empty:
        return Probe(feed, subject, f"It answers, but has nothing for {day}.", 0, client)
    values = rows[feed.columns[0]]
    outcome = f"{len(rows)} rows for {day}, {feed.columns[0]} from {values.min():g} to {values.max():g}."
    return Probe(feed, subject, outcome, len(rows), client)
