"""The services' limits on the size and the rate of requests."""

import json
from datetime import date
from types import SimpleNamespace

import pandas as pd
import pytest

from storage.connectors import client, feeds, fetch_missing, fetching
from storage.inputs.store import stored_rows
from tests.storage.connectors import replies

DAY = date(2025, 1, 14)
MORNING = pd.Timestamp("2025-01-15 09:00Z")
TENNET_HEADER = "Timeinterval Start Loc,Isp,Price Shortage,Price Surplus\n"


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only while the client sleeps."""
    clock = SimpleNamespace(now=1000.0)

    def sleep(seconds):
        clock.now += seconds

    fake = SimpleNamespace(monotonic=lambda: clock.now, sleep=sleep)
    monkeypatch.setattr(client, "time", fake)
    monkeypatch.setattr(fetching, "time", fake)
    monkeypatch.setattr(feeds, "monotonic", fake.monotonic)
    return clock


@pytest.mark.parametrize(
    "reason",
    [
        "The number of instances (240) exceeds the allowed maximum (100)",
        "The amount of requested data exceeds allowed limit. Max allowed: 200 documents",
    ],
)
def test_a_request_that_entsoe_finds_too_large_is_split(workspace_with, service, reason):
    def answer(query):
        first, end = (pd.Timestamp(query[name], tz="UTC") for name in ("periodStart", "periodEnd"))
        if end - first > pd.Timedelta(days=3):
            text = f"<Reason><code>999</code><text>{reason}</text></Reason>"
            return 400, f"<Acknowledgement_MarketDocument>{text}</Acknowledgement_MarketDocument>", {}
        hours = (end - first) // pd.Timedelta(hours=1)
        return replies.document(replies.series(first, end, [(hour + 1, 50 + hour) for hour in range(hours)], 60))

    workspace = workspace_with(prices="entsoe", history_days=8)
    service.answer = answer
    assert fetch_missing(workspace, DAY, DAY, MORNING).failures == []
    assert len(stored_rows(workspace, "prices")) == 10 * 24


def test_a_year_of_tennet_keeps_to_its_limits_per_second_and_minute(workspace_with, service, clock):
    accepted = []

    def answer(query):
        in_last_minute = [time for time in accepted if clock.now - time < 60]
        if len(in_last_minute) >= 5 or (accepted and clock.now - accepted[-1] < 1):
            return 429, "", {}
        accepted.append(clock.now)
        return TENNET_HEADER

    service.answer = answer
    report = fetch_missing(workspace_with("NL", imbalance="tennet", history_days=365), DAY, DAY, MORNING)
    assert (len(accepted), len(service.queries), report.failures) == (14, 14, [])


def test_tennets_daily_limit_is_named_after_one_wait(workspace_with, service, clock):
    service.answer = (429, "", {})
    report = fetch_missing(workspace_with("NL", imbalance="tennet"), DAY, DAY, MORNING)
    assert (len(service.queries), clock.now) == (2, 1061)
    assert "25 requests of the day are used up" in report.failures[0]


def limited(reason):
    return 429, json.dumps({"error": True, "reason": reason}), {}


def test_open_meteos_limit_for_the_minute_is_waited_out(workspace_with, service, waits):
    service.answer = limited("Minutely API request limit exceeded. Please try again in one minute.")
    fetch_missing(workspace_with(weather="open-meteo", retries=1), DAY, DAY, pd.Timestamp("2025-01-20 09:00Z"))
    assert (waits, len(service.queries)) == ([61], 2)


@pytest.mark.parametrize(("word", "period"), [("Hourly", "hour"), ("Daily", "day")])
def test_a_longer_limit_of_open_meteo_is_named_and_not_retried(workspace_with, service, waits, word, period):
    service.answer = limited(f"{word} API request limit exceeded. Please try again later.")
    report = fetch_missing(workspace_with(weather="open-meteo"), DAY, DAY, pd.Timestamp("2025-01-20 09:00Z"))
    assert (waits, len(service.queries)) == ([], 1)
    assert f"the {word.lower()} request limit is used up. Try again in the next {period}" in report.failures[0]
