"""Every connector meets every fault."""

import logging
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from email.utils import format_datetime
from functools import partial

import pandas as pd
import pytest

from storage import limits
from storage.connectors import fetch_missing
from storage.inputs.store import stored_rows
from tests.storage.connectors import replies

DAY = date(2025, 1, 14)
NOW = pd.Timestamp("2025-02-01 09:00Z")


@dataclass
class Case:
    kind: str
    name: str
    answer: object
    now: pd.Timestamp = NOW


CASES = {
    "entsoe prices": Case("prices", "entsoe", replies.entsoe),
    "entsoe imbalance": Case("imbalance", "entsoe", replies.entsoe),
    "energy-charts": Case("prices", "energy-charts", replies.energy_charts),
    "past forecasts": Case("weather", "open-meteo", partial(replies.open_meteo, today=None)),
    "forecast": Case(
        "weather", "open-meteo", partial(replies.open_meteo, today="2025-01-13"), pd.Timestamp("2025-01-13 09:00Z")
    ),
}


@pytest.fixture(params=CASES)
def case(request, service):
    service.answer = CASES[request.param].answer
    return CASES[request.param]


@pytest.fixture
def fetch(case, workspace_with):
    def fetch(**settings):
        workspace = workspace_with(**{case.kind: case.name}, **settings)
        report = fetch_missing(workspace, DAY, DAY, case.now, "se/cr+et", "se/cr+et")
        rows = stored_rows(workspace, case.kind, pd.Timestamp("2025-01-13 23:00Z"), pd.Timestamp("2025-01-14 23:00Z"))
        rows = rows.drop_duplicates("start")
        return report, (rows.end - rows.start).sum() / pd.Timedelta(hours=1)

    return fetch


def test_what_is_stored_is_not_asked_for_again(fetch, service):
    report, hours = fetch()
    assert (report.failures, hours, len(service.queries)) == ([], 24, 1)
    report, hours = fetch()
    assert (report.failures, report.lines, hours, len(service.queries)) == ([], [], 24, 1)


def test_passing_faults_are_waited_out_for_longer_each_time_or_as_the_service_asks(fetch, service, waits):
    service.faults = [(429, "", {"Retry-After": 7}), (503, "<html>", {}), "", "cut", '{"unix_seconds": [1']
    report, hours = fetch(retries=5, retry_seconds=1)
    assert (report.failures, hours, waits) == ([], 24, [7, 2, 4, 8, 16])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [((503, "", {}), "HTTP 503, after 2 tries"), ("", "is empty"), ("hang", "in time"), ("trickle", "in time")],
)
def test_a_lasting_fault_is_reported_and_the_next_run_makes_up_for_it(fetch, service, fault, cause):
    service.faults = [fault] * 2
    report, hours = fetch(retries=1, timeout_seconds=0.1 if fault in ("hang", "trickle") else 30)
    assert (len(report.failures), hours) == (1, 0)
    assert cause in report.failures[0]
    assert fetch()[1] == 24


def test_half_a_day_is_stored_named_and_completed_later(fetch, service, case):
    service.faults = [lambda query: case.answer(query | ({"end": query["start"]} if "end" in query else {}), share=0.5)]
    report, hours = fetch()
    assert hours == 12
    assert any(
        "gaps" in line and str(DAY) in line for line in (report.lines if case.kind == "imbalance" else report.failures)
    )
    report, hours = fetch()
    assert (report.failures, hours) == ([], 24)


def test_a_wait_longer_than_allowed_is_not_made(fetch, service, waits):
    service.faults = [(429, "", {"Retry-After": format_datetime(datetime.now(UTC) + timedelta(hours=1), usegmt=True)})]
    report, _ = fetch()
    assert (waits, len(service.queries)) == ([], 1)
    assert "max_wait_seconds" in report.failures[0]


def test_a_refusal_is_not_retried_and_no_token_gets_out(fetch, service, case, caplog, tmp_path):
    def echo(query):
        reason = f"bad key {query.get('securityToken') or query.get('apikey')}"
        return (
            400,
            replies.acknowledgement(reason) if case.name == "entsoe" else f'{{"error": true, "reason": "{reason}"}}',
            {},
        )

    service.faults = [echo]
    with caplog.at_level(logging.DEBUG):
        refused, _ = fetch()
        assert len(service.queries) == 1
        accepted, _ = fetch()
    assert (
        ("se/cr+et" in service.queries[0].values())
        == ("bad key ***" in refused.failures[0])
        == (case.name != "energy-charts")
    )
    assert "HTTP Request" in caplog.text
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()).decode("latin-1")
    for spelling in ("se/cr+et", "se%2Fcr%2Bet"):
        assert spelling not in f"{refused} {accepted} {caplog.text} {stored}"


def test_an_oversized_reply_is_refused(fetch, monkeypatch):
    monkeypatch.setattr(limits, "REPLY_BYTES", 100)
    report, hours = fetch()
    assert ("above the limit" in report.failures[0], hours) == (True, 0)


def test_one_service_failing_does_not_stop_the_other(workspace_with, service, monkeypatch):
    monkeypatch.delenv("ENTSOE_API_TOKEN")
    service.answer = CASES["past forecasts"].answer
    workspace = workspace_with(prices="entsoe", weather="open-meteo")
    (failure,) = fetch_missing(workspace, DAY, DAY, NOW).failures
    assert "ENTSOE_API_TOKEN" in failure
    assert len(stored_rows(workspace, "weather")) == 3 * 48


def test_nothing_is_asked_once_the_time_budget_is_spent_or_with_no_service_set(workspace_with, service):
    assert len(fetch_missing(workspace_with(prices="entsoe", budget_seconds=1e-9), DAY, DAY, NOW).failures) == 1
    assert fetch_missing(workspace_with(), DAY, DAY, NOW).failures == []
    assert service.queries == []
