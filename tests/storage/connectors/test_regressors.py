"""Intraday prices and regressors, each with its true time."""

import json
from datetime import date, timedelta

import pandas as pd
import pytest

from storage.connectors import fetch_missing
from storage.inputs.store import stored_rows
from storage.known import known_at
from tests.gates import gate_closure
from tests.storage.connectors import replies

DAY, MIDNIGHT, END = date(2025, 1, 14), pd.Timestamp("2025-01-13 23:00Z"), pd.Timestamp("2025-01-14 23:00Z")
LATER, NO_DATA = pd.Timestamp("2025-03-01", tz="UTC"), replies.acknowledgement(replies.NO_DATA)
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


def quantities(points, minutes, fuel=""):
    extra = fuel and f"<MktPSRType><psrType>{fuel}</psrType></MktPSRType>"
    return replies.series(MIDNIGHT, END, points, minutes, extra).replace("price.amount", "quantity")


def platform(query):
    if query["documentType"] == "A65":
        return replies.document(quantities([(1, 100), (2, 200), (5, 50)], 15), kind="A65")
    if query["documentType"] == "A69":
        fuels = quantities([(1, 5)], 15, "B16"), quantities([(1, 10)], 60, "B18"), quantities([(1, 30)], 15, "B19")
        return replies.document(*fuels, kind="A69")
    contract, number = query["contract_MarketAgreement.type"], int(query[SEQUENCE])
    extra = (
        f"<contract_MarketAgreement.type>{contract}</contract_MarketAgreement.type><{SEQUENCE}>{number}</{SEQUENCE}>"
    )
    first = MIDNIGHT + timedelta(hours=12 * (number == 3))
    return replies.document(replies.series(first, END, [(1, 10 * number)], 15, extra))


def known(workspace, as_of):
    return known_at(workspace, pd.Timestamp(as_of), MIDNIGHT, END)


def test_each_intraday_auction_is_fetched_once_its_results_are_out(workspace_with, service):
    workspace, service.answer, asked = workspace_with(intraday="entsoe"), platform, []
    for now in ("13 14:29", "13 14:30", "13 22:00", "14 10:00", "14 12:00"):
        assert fetch_missing(workspace, DAY, DAY, pd.Timestamp(f"2025-01-{now}Z")).failures == []
        asked.append("".join(query[SEQUENCE] for query in service.queries))
    assert asked == ["", "1", "12", "123", "123"]
    assert known(workspace, LATER).intraday.sum().tolist() == [96 * 10, 96 * 20, 48 * 30]


def test_a_cancelled_auction_is_no_failure_and_is_asked_for_once_a_week(workspace_with, service):
    workspace, service.answer, asked = workspace_with(intraday="entsoe"), NO_DATA, []
    for days in (0, 1, 8):
        assert fetch_missing(workspace, DAY, DAY, LATER + timedelta(days)).failures == []
        asked.append(len(service.queries))
    assert asked == [3, 3, 6]


def test_load_and_exaa_are_in_time_for_the_auction_and_wind_and_solar_only_for_later_gates(workspace_with, service):
    workspace, service.answer = workspace_with("NL", regressors=["load", "exaa", "wind-solar"]), platform
    assert fetch_missing(workspace, DAY, DAY, LATER).failures == []
    assert known(workspace, "2025-01-13 09:00Z").regressors.columns.tolist() == ["nl_load_forecast_mw"]
    assert known(workspace, gate_closure(DAY)).regressors.iloc[0].to_dict() == {
        "de_exaa_eur_per_mwh": 20,
        "nl_load_forecast_mw": 175,
    }
    evening = known(workspace, "2025-01-13 17:00Z").regressors.iloc[0]
    assert (evening.nl_wind_forecast_mw, evening.nl_solar_forecast_mw) == (40, 5)
    assert (service.queries[0]["in_Domain"], len(service.queries)) == ("10Y1001A1001A82H", 3)


def test_a_regressor_that_was_missing_after_its_time_is_known_only_from_when_it_came(workspace_with, service):
    workspace, service.answer = workspace_with(regressors="exaa"), NO_DATA
    assert fetch_missing(workspace, DAY, DAY, pd.Timestamp("2025-01-13 09:45Z")).failures == []
    service.answer, afternoon = platform, pd.Timestamp("2025-01-13 12:15Z")
    fetch_missing(workspace, DAY, DAY, afternoon)
    assert set(stored_rows(workspace, "regressors").available_at) == {afternoon}


def test_the_recorded_second_sequence_is_exaas(workspace_with, service, shared):
    service.answer = (shared / "data/samples/services/entsoe_a44_de_two_sequences.xml").read_text()
    workspace, day = workspace_with(prices="entsoe", regressors="exaa"), date(2026, 2, 2)
    fetch_missing(workspace, day, day, pd.Timestamp("2026-03-01", tz="UTC"))
    view = known_at(workspace, None, pd.Timestamp("2026-02-01 23:00Z"), pd.Timestamp("2026-02-02 23:00Z"))
    difference = (view.regressors.de_exaa_eur_per_mwh - view.prices).dropna()
    assert (len(difference), 0 < difference.abs().mean() < 20) == (96, True)


def points(query):
    """The first point is calm, and the others have a gale."""
    found = [json.loads(replies.open_meteo(query, "2025-01-13")) for _ in query["latitude"].split(",")]
    for number, point in enumerate(found):
        hourly = point["hourly"]
        hourly |= {name: [60 * bool(number)] * len(hourly["time"]) for name in hourly if "wind" in name}
    return json.dumps(found)


@pytest.mark.parametrize(("now", "ghi"), [(pd.Timestamp("2025-01-13 09:00Z"), 13), (LATER, 213)])
def test_the_zones_weather_is_the_mean_of_its_points_as_forecast_by_gate_closure(workspace_with, service, now, ghi):
    workspace, service.answer = workspace_with(regressors="weather"), points
    assert fetch_missing(workspace, DAY, DAY, now).failures == []
    noon = known(workspace, gate_closure(DAY)).regressors.loc["2025-01-14 12:00Z"]
    assert noon.to_dict() == {"de_ghi_w_per_m2": ghi, "de_temperature_c": 12.5, "de_wind_share": 7 / 8}
    assert len(service.queries) == 1
