"""Asks one source for some days, and stores nothing."""

import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import timedelta

import pandas as pd

from storage.connectors.client import Client, RequestTooLargeError, ServiceError
from storage.connectors.feeds import Feed, Service, Source
from storage.connectors.request import Request
from storage.errors import InputError
from storage.readers.replies.imbalance import without_days_of_zeros
from storage.readers.replies.markup import ReplyError
from storage.settings.services import ServicesSettings

Tokens = Mapping[str, str | None]
FAULTS = (ServiceError, ReplyError, InputError)


def client_for(service: Service, settings: ServicesSettings, tokens: Tokens, began: float | None = None) -> Client:
    """A token that `tokens` lacks is taken from the environment variable of that name."""
    token = (tokens.get(service.token_variable) or os.environ.get(service.token_variable, "")).strip()
    return Client(settings, token, time.monotonic() if began is None else began)


def replies(feed: Feed, source: Source, request: Request) -> Iterator[tuple[Request, pd.DataFrame]]:
    """The rows of the days asked for. A request that is too large is halved, and the later half comes first."""
    if source.service.needs_token and not request.client.token:
        raise ServiceError(f"there is no token; put yours in the environment variable {source.service.token_variable}")
    try:
        rows = source.ask(request)
    except RequestTooLargeError:
        if request.first_day == request.last_day:
            raise
        middle = request.first_day + (request.last_day - request.first_day) // 2
        yield from replies(feed, source, replace(request, first_day=middle + timedelta(1)))
        yield from replies(feed, source, replace(request, last_day=middle))
        return
    rows = rows[(rows["end"] > request.start) & (rows["start"] < request.end)].reset_index(drop=True)
    if all(name.endswith("_eur_per_mwh") for name in feed.columns):
        sent, rows = len(rows), without_days_of_zeros(rows)
        if len(rows) < sent:
            request.client.notes.append(f"{source.service.name} sent days of zeros as {feed.what}. They are left out.")
    yield request, rows


def failure(feed: Feed, source: Source, client: Client, fault: Exception) -> str:
    cause = client.scrubbed(f"the reply {fault}" if isinstance(fault, ReplyError) else str(fault)).rstrip(".")
    return f"{source.service.name} gave no {feed.what}: {cause}."
