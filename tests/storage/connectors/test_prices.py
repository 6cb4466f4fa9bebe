import json
import re
from datetime import date

import pandas as pd
import pytest

from storage.connectors import fetch_missing
from storage.ingest import ingest_table
from storage.inputs.store import stored_rows
from tests.storage.connectors import replies

DAY = date(2025, 1, 14)
LATER = pd.Timestamp("2026-06-01 09:00Z")
MIDNIGHT = pd.Timestamp("2025-01-13 23:00Z")
HOUR = pd.Timedelta(hours=1)


def fetched(workspace, first=DAY, last=DAY, kind="prices"):
    report = fetch_missing(workspace, first, last, LATER)
    return report, stored_rows(workspace, kind).sort_values("start", ignore_index=True)


def sequence(number):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return f"<{tag}>{number}</{tag}>"


def test_a_long_history_comes_in_requests_of_a_year_and_pages_of_a_hundred(workspace_with, service):
    service.answer = replies.entsoe
    report, rows = fetched(workspace_with(prices="entsoe", history_days=400))
    assert [query["offset"] for query in service.queries] == ["0", "100", "200", "300", "0"]
    assert service.queries[0]["in_Domain"] == service.queries[0]["out_Domain"] == "10Y1001A1001A82H"
    assert (report.failures, len(rows)) == ([], 402 * 24)
    assert list(rows.price_eur_per_mwh) == [replies.price_at(start) for start in rows.start]


@pytest.mark.parametrize(
    ("name", "answer", "requests"), [("entsoe", replies.entsoe, 2), ("energy-charts", replies.energy_charts, 1)]
)
def test_prices_from_files_are_kept_and_only_the_rest_is_fetched(workspace_with, service, name, answer, requests):
    workspace, service.answer = workspace_with(prices=name, history_days=1), answer
    own = pd.DataFrame({"start": pd.date_range(MIDNIGHT, periods=24, freq="h"), "price_eur_per_mwh": 55.0})
    ingest_table(workspace, "prices", own, "own")
    _, rows = fetched(workspace)
    assert (len(service.queries), len(rows), set(rows.price_eur_per_mwh[24:48])) == (requests, 72, {55})


@pytest.mark.parametrize(("now", "requests"), [("2025-01-13 10:00Z", 0), ("2025-01-13 12:00Z", 1)])
def test_tomorrows_prices_are_not_asked_for_before_the_auction_nor_overdue_after_it(
    workspace_with, service, now, requests
):
    service.answer = (404, "no content available", {})
    report = fetch_missing(workspace_with(prices="energy-charts"), DAY, DAY, pd.Timestamp(now))
    assert (report.failures, len(service.queries)) == ([], requests)


def test_a_repeated_price_is_filled_to_the_end_of_its_period_and_no_further(workspace_with, service):
    service.answer = replies.document(replies.series(MIDNIGHT, MIDNIGHT + 5 * HOUR, [(1, 10), (4, -5)]))
    assert list(fetched(workspace_with(prices="entsoe"))[1].price_eur_per_mwh) == [10, 10, 10, -5, -5]


def test_another_exchanges_auction_never_stands_in(workspace_with, service):
    service.answer = replies.document(
        replies.series(MIDNIGHT, MIDNIGHT + 2 * HOUR, [(1, 99)], extra=sequence(2)),
        replies.series(MIDNIGHT, MIDNIGHT + HOUR, [(1, 77)], minutes=15),
        replies.series(MIDNIGHT, MIDNIGHT + HOUR, [(1, 10)], extra=sequence(1)),
    )
    assert list(fetched(workspace_with(prices="entsoe"))[1].price_eur_per_mwh) == [10]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (replies.acknowledgement(replies.NO_DATA), "gaps in its prices on 2025-01-14 to 2025-01-15"),
        ((401, "Unauthorized", {}), "token"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        (replies.document(replies.series(MIDNIGHT, MIDNIGHT + HOUR, [(1, 10)], currency="GBP")), "GBP"),
        (replies.document(replies.series(MIDNIGHT, MIDNIGHT + HOUR, [(2, 10)])), "do not fit"),
        (replies.document(replies.series(MIDNIGHT, MIDNIGHT + HOUR, [(1, 99999)])), "outside"),
    ],
    ids=["no data", "wrong token", "entities", "pounds", "too many points", "beyond the cap"],
)
def test_a_reply_with_no_usable_prices_stores_nothing(workspace_with, service, answer, cause):
    service.answer = answer
    report, rows = fetched(workspace_with(prices="entsoe"))
    assert cause in report.failures[0]
    assert rows.empty


@pytest.mark.parametrize(("category", "short", "long"), [("A04", 90, 10), ("A05", 10, 90)])
def test_which_imbalance_category_is_long_is_a_setting(workspace_with, service, category, short, long):
    service.answer = replies.entsoe
    _, rows = fetched(workspace_with("NL", imbalance="entsoe", entsoe_long_category=category), kind="imbalance")
    assert service.queries[0]["controlArea_Domain"] == "10YNL----------L"
    assert (len(rows), set(rows.short_price_eur_per_mwh), set(rows.long_price_eur_per_mwh)) == (96, {short}, {long})


def test_the_licence_of_energy_charts_is_passed_on(workspace_with, service):
    service.answer = replies.energy_charts
    report, _ = fetched(workspace_with(prices="energy-charts"))
    assert service.queries == [{"bzn": "DE-LU", "start": "2025-01-14", "end": "2025-01-15", "path": "/price"}]
    assert any("for private use only" in line for line in report.lines)


@pytest.mark.parametrize(("day", "products"), [("2025-09-30", 24), ("2025-10-26", 100), ("2026-03-29", 92)])
def test_recorded_replies_of_energy_charts_cover_their_day(workspace_with, service, shared, day, products):
    service.answer = (shared / f"data/samples/services/energy_charts_{day}.json").read_text()
    report, rows = fetched(workspace_with(prices="energy-charts"), date.fromisoformat(day), date.fromisoformat(day))
    assert (report.failures, len(rows)) == ([], products)
    assert list(rows.price_eur_per_mwh) == json.loads(service.answer)["price"]


@pytest.mark.parametrize(
    ("name", "first", "last", "products"),
    [
        ("entsoe_a44_nl.xml", "2024-09-02", "2024-09-02", 24),
        ("entsoe_a44_es_step_change.xml", "2025-09-29", "2025-10-02", 240),
        ("entsoe_a44_de_two_sequences.xml", "2026-02-02", "2026-02-03", 192),
    ],
)
def test_recorded_day_ahead_replies_cover_their_days(workspace_with, service, shared, name, first, last, products):
    service.answer = (shared / "data/samples/services" / name).read_text()
    report, rows = fetched(workspace_with(prices="entsoe"), date.fromisoformat(first), date.fromisoformat(last))
    assert (report.failures, len(rows)) == ([], products)
    coupled = next(part for part in service.answer.split("<TimeSeries>")[1:] if sequence(2) not in part)
    assert rows.price_eur_per_mwh[0] == float(re.search(r"<price.amount>(.*?)<", coupled)[1])


def test_the_recorded_imbalance_reply_is_unpacked_and_filled(workspace_with, service, shared):
    service.answer = (shared / "data/samples/services/entsoe_a85_at.zip").read_bytes()
    _, rows = fetched(workspace_with("AT", imbalance="entsoe"), date(2024, 1, 1), date(2024, 1, 5), "imbalance")
    assert len(rows) == 4 * 96
    assert list(rows.short_price_eur_per_mwh) == list(rows.long_price_eur_per_mwh)


@pytest.mark.parametrize(("name", "status"), [("entsoe_no_data.xml", 200), ("entsoe_refused.xml", 400)])
def test_recorded_acknowledgements_give_no_prices_and_are_not_retried(workspace_with, service, shared, name, status):
    service.answer = (status, (shared / "data/samples/services" / name).read_text(), {})
    report, rows = fetched(workspace_with(prices="entsoe"))
    assert (len(report.failures), len(rows), len(service.queries)) == (1, 0, 1)
