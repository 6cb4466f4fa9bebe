"""Several sources, late days, large requests and redirects."""

import json
from datetime import date

import pandas as pd
import pytest

from storage.connectors import fetch_missing
from storage.inputs.store import stored_rows
from tests.storage.connectors import replies

DAY = date(2025, 1, 14)
LATER = pd.Timestamp("2025-02-01 09:00Z")


def fetched(workspace, **options):
    return fetch_missing(workspace, DAY, DAY, LATER, **options), stored_rows(workspace, "prices")


def test_the_next_source_is_asked_only_for_what_the_one_before_has_left(workspace_with, service, other_service):
    service.answer, other_service.answer = lambda query: replies.entsoe(query, share=0.5), replies.energy_charts
    workspace = workspace_with(prices=["entsoe", "energy-charts"], energy_charts_url=other_service.url)
    report, rows = fetched(workspace)
    assert (report.failures, rows.source.value_counts().to_dict()) == ([], {"ENTSO-E": 24, "Energy-Charts": 24})


def test_a_source_that_fails_is_a_warning_while_another_delivers(workspace_with, service, other_service):
    service.answer, other_service.answer = (401, "", {}), (400, "", {})
    workspace = workspace_with(prices=["entsoe", "energy-charts"], energy_charts_url=other_service.url)
    assert [failure.split()[0] for failure in fetched(workspace)[0].failures] == ["ENTSO-E", "Energy-Charts"]
    other_service.answer = replies.energy_charts
    report, rows = fetched(workspace)
    assert (report.failures, len(rows)) == ([], 48)
    assert "ENTSO-E gave no prices" in report.warnings[0]


def test_prices_that_are_late_are_waited_for_when_asked(workspace_with, service, waits):
    service.faults, service.answer = [(404, "", {})] * 2, replies.energy_charts
    workspace = workspace_with(prices="energy-charts")
    fetch_missing(workspace, DAY, DAY, pd.Timestamp("2025-01-13 12:15Z"), wait_for_prices=True)
    assert (waits, len(stored_rows(workspace, "prices"))) == ([60, 60], 24)


@pytest.mark.parametrize(
    "refusal",
    [(400, replies.acknowledgement("The amount of requested data exceeds allowed limit."), {}), (413, "", {})],
)
def test_a_request_that_is_too_large_is_halved(workspace_with, service, refusal):
    def answer(query):
        too_long = pd.Timestamp(query["periodEnd"]) - pd.Timestamp(query["periodStart"]) > pd.Timedelta(days=2)
        return refusal if too_long else replies.entsoe(query)

    service.answer = answer
    report, rows = fetched(workspace_with(prices="entsoe", history_days=3))
    assert (report.failures, len(rows), len(service.queries)) == ([], 5 * 24, 5)


def moved_to(url, status=302):
    return lambda query: (status, "", {"Location": url + "?" + "&".join(f"{n}={v}" for n, v in query.items())})


def test_a_redirect_on_the_same_host_keeps_the_token(workspace_with, service):
    service.faults, service.answer = [moved_to("/new", 308)], replies.entsoe
    assert len(fetched(workspace_with(prices="entsoe"))[1]) == 48
    assert (service.queries[1]["path"], service.queries[1]["securityToken"]) == ("/new", "test-token")


@pytest.mark.parametrize("setting", [{"prices": "entsoe"}, {"imbalance": "tennet"}])
def test_a_redirect_to_another_host_is_followed_without_the_token(workspace_with, service, other_service, setting):
    service.answer, other_service.answer = moved_to(other_service.url), (401, "", {})
    report, _ = fetched(workspace_with("NL", **setting))
    assert "test-" in f"{service.queries} {service.headers}"
    assert len(other_service.queries) == 1
    assert "test-" not in f"{other_service.queries} {other_service.headers} {report}"
    assert "gets no token" in report.failures[0]


def test_a_token_wrapped_in_a_redirect_is_not_passed_on_and_a_loop_ends(workspace_with, service, other_service):
    service.answer = (302, "", {"Location": f"{other_service.url}/?back=%2Fapi%3FsecurityToken%3Dtest-token"})
    assert "would pass the token" in fetched(workspace_with(prices="entsoe"))[0].failures[0]
    assert other_service.queries == []
    service.answer = moved_to("/again")
    assert "still a redirect" in fetched(workspace_with(prices="entsoe"))[0].failures[0]


@pytest.mark.parametrize(
    ("changed", "factor", "warning"),
    [({"deprecated": True}, 1, "deprecated"), ({"unit": "No Unit"}, 1, "no unit"), ({"unit": "ct/kWh"}, 10, "")],
)
def test_the_flag_and_the_unit_of_energy_charts_are_heeded(workspace_with, service, changed, factor, warning):
    service.answer = lambda query: json.dumps(
        json.loads(replies.energy_charts(query)) | changed | {"price": [8.5] * 48}
    )
    report, rows = fetched(workspace_with(prices="energy-charts"))
    assert (set(rows.price_eur_per_mwh), len(report.warnings)) == ({8.5 * factor}, bool(warning))
    assert warning in "".join(report.warnings)


@pytest.mark.parametrize(("zone", "timezone"), [("PT", "Europe/Lisbon"), ("FI", "Europe/Helsinki")])
def test_the_auctions_whole_day_is_fetched_where_the_clock_is_not_central_european(
    workspace_with, service, zone, timezone
):
    def answer(query):
        hours = pd.date_range(query["start"], f"{query['end']} 23:00", freq="h", tz=timezone)
        return json.dumps({"unix_seconds": [int(hour.timestamp()) for hour in hours], "price": [50] * len(hours)})

    service.answer = answer
    report, rows = fetched(workspace_with(zone, timezone, prices="energy-charts"))
    assert (report.failures, rows.start.min(), len(rows)) == ([], pd.Timestamp("2025-01-13 23:00Z"), 48)
