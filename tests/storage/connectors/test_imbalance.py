import json
from datetime import date, timedelta

import pandas as pd
import pytest

from storage.connectors import fetch_missing
from storage.ingest import ingest_table
from storage.inputs.store import stored_rows
from storage.known import known_at
from tests.storage.connectors import replies

DAY = date(2025, 1, 14)
MIDNIGHT = pd.Timestamp("2025-01-13 23:00Z")
END = pd.Timestamp("2025-01-14 23:00Z")
MORNING = pd.Timestamp("2025-01-15 09:00Z")


def a85(price, status="", currency="EUR"):
    points = [(1, price, "A04"), (1, price, "A05")]
    return replies.document(replies.series(MIDNIGHT, END, points, 15, currency=currency), kind="A85", status=status)


def short_prices(workspace, as_of=None):
    return set(known_at(workspace, as_of, MIDNIGHT, END).imbalance.short_price_eur_per_mwh.dropna())


def test_provisional_prices_are_fetched_again_until_final_and_a_correction_is_known_from_its_fetch(
    workspace_with, service
):
    workspace = workspace_with("NL", imbalance="entsoe")
    asked = []
    answers = [(0, a85(80, "A01")), (2, ""), (24, a85(80, "A01")), (48, a85(95, "A02")), (72, "")]
    for hours, service.answer in answers:
        report = fetch_missing(workspace, DAY, DAY, MORNING + timedelta(hours=hours))
        asked.append((len(service.queries), "provisional" in "".join(report.lines), report.failures))
    assert asked == [(1, True, []), (1, False, []), (2, True, []), (3, False, []), (3, False, [])]
    assert (short_prices(workspace, MORNING + timedelta(hours=47)), short_prices(workspace)) == ({80}, {95})
    assert len(stored_rows(workspace, "imbalance")) == 2 * 96


def test_a_provisional_day_is_followed_up_after_it_has_left_the_history_and_never_overrides_a_file(
    workspace_with, service
):
    workspace, service.answer = workspace_with("NL", imbalance="entsoe"), a85(80, "A01")
    fetch_missing(workspace, DAY, DAY, MORNING)
    own = {"start": [MIDNIGHT], "short_price_eur_per_mwh": 7.0, "long_price_eur_per_mwh": 7.0}
    ingest_table(workspace, "imbalance", pd.DataFrame(own), "own")
    service.answer, later = a85(95, "A02"), DAY + timedelta(45)
    fetch_missing(workspace, later, later, MORNING + timedelta(45))
    assert short_prices(workspace) == {7, 95}


@pytest.mark.parametrize(("answer", "cause"), [(a85(0), "days of zeros"), (a85(2000, currency="CZK"), "CZK")])
def test_a_day_of_zeros_or_another_currency_is_not_taken_as_prices(workspace_with, service, answer, cause):
    workspace, service.answer = workspace_with("CZ", imbalance="entsoe"), answer
    report = fetch_missing(workspace, DAY, DAY, MORNING)
    assert (cause in str(report), short_prices(workspace)) == (True, set())
    service.answer = a85(60)
    fetch_missing(workspace, DAY, DAY, MORNING)
    assert short_prices(workspace) == {60}


@pytest.mark.parametrize(("day", "count"), [(date(2025, 10, 26), 100), (date(2025, 3, 30), 92)])
def test_tennets_quarter_hours_are_placed_by_their_number(workspace_with, service, day, count):
    starts = pd.date_range(day, periods=count, freq="15min", tz="Europe/Amsterdam")
    lines = [f"{start:%Y-%m-%dT%H:%M:%S},{n},EUR,{n},{-n}" for n, start in enumerate(starts, 1)]
    service.answer = "\n".join(["Timeinterval Start Loc,Isp,Currency Unit Name,Price Shortage,Price Surplus", *lines])
    workspace = workspace_with("NL", imbalance="tennet")
    report = fetch_missing(workspace, day, day, pd.Timestamp("2026-01-01", tz="UTC"))
    rows = stored_rows(workspace, "imbalance")
    assert (report.failures, list(rows.start)) == ([], list(starts))
    assert list(rows.short_price_eur_per_mwh) == list(-rows.long_price_eur_per_mwh) == list(range(1, count + 1))
    assert (service.headers[0]["apikey"], service.queries[0]["date_from"]) == ("test-key", f"{day:%d-%m-%Y} 00:00:00")


def test_tennet_is_asked_for_less_than_a_month_at_a_time(workspace_with, service):
    service.answer = (204, "", {})
    report = fetch_missing(workspace_with("NL", imbalance="tennet", history_days=120), DAY, DAY, MORNING)
    assert (report.failures, len(service.queries)) == ([], 5)


def test_elias_one_price_is_provisional_until_it_is_validated(workspace_with, service):
    workspace = workspace_with("BE", imbalance="elia")
    starts = pd.date_range(MIDNIGHT, END, freq="15min", inclusive="left").tz_convert("Europe/Brussels")
    for days, (price, status) in enumerate([(70, "NotValidated"), (72, "Validated"), (99, "Validated")]):
        records = [{"datetime": t.isoformat(), "imbalanceprice": price, "qualitystatus": status} for t in starts]
        service.answer = json.dumps(records)
        fetch_missing(workspace, DAY, DAY, MORNING + timedelta(days))
    assert set(known_at(workspace, None, MIDNIGHT, END).imbalance.stack()) == {72}
    assert "ods134" in service.queries[0]["path"]


@pytest.mark.parametrize(("zone", "name"), [("NL", "tennet"), ("BE", "elia")])
@pytest.mark.parametrize("answer", ["<html>Maintenance</html>", '{"error": 1}', "[1]"])
def test_a_reply_that_is_no_table_of_prices_is_reported(workspace_with, service, zone, name, answer):
    service.answer = answer
    assert "the reply is not" in fetch_missing(workspace_with(zone, imbalance=name), DAY, DAY, MORNING).failures[0]


def test_another_countrys_operator_is_not_asked(workspace_with, service):
    (failure,) = fetch_missing(workspace_with("DE-LU", imbalance="elia"), DAY, DAY, MORNING).failures
    assert ("market.zone" in failure, service.queries) == (True, [])
