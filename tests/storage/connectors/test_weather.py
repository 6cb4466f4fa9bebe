import json
from datetime import date
from functools import partial

import pandas as pd
import pytest

from storage.connectors import fetch_missing
from storage.connectors.client import Client
from storage.connectors.open_meteo import address
from storage.inputs.store import stored_rows
from storage.known import known_at
from storage.settings.services import ServicesSettings
from tests.gates import gate_closure
from tests.storage.connectors import replies

DAY, MORNING = date(2025, 1, 14), pd.Timestamp("2025-01-13 09:00Z")


@pytest.fixture
def workspace(workspace_with, service):
    service.answer = partial(replies.open_meteo, today="2025-01-13")
    return workspace_with(weather="open-meteo")


def at_gate_closure(workspace, day=DAY):
    first = pd.Timestamp(day, tz="UTC")
    return known_at(workspace, gate_closure(day), first, first + pd.Timedelta(hours=47)).weather


def test_radiation_is_moved_to_the_hour_before_its_label_and_temperature_is_that_hours_mean(workspace, service):
    fetch_missing(workspace, DAY, DAY, MORNING)
    noon = at_gate_closure(workspace).loc["2025-01-14 12:00Z"]
    assert (noon.ghi_w_per_m2, noon.temperature_c) == (13, 12.5)
    assert service.queries[0]["timezone"] == "GMT"
    assert set(stored_rows(workspace, "weather").available_at) == {MORNING}


def test_a_backfill_sees_for_each_hour_only_a_run_that_was_out_by_gate_closure(workspace):
    fetch_missing(workspace, DAY, DAY, pd.Timestamp("2025-06-01", tz="UTC"))
    leads = at_gate_closure(workspace).ghi_w_per_m2[::4] // 100
    # The gate closes at 11:00 UTC. A run takes 8 hours to appear, so it must have begun by 03:00.
    assert list(leads) == [1] * 3 + [2] * 24 + [3] * 20


def test_a_run_after_gate_closure_gets_the_forecast_that_was_out_in_time_and_none_from_the_future(workspace):
    now = pd.Timestamp("2025-01-13 15:00Z")
    assert fetch_missing(workspace, DAY, DAY, now).failures == []
    assert at_gate_closure(workspace).ghi_w_per_m2["2025-01-14 12:00Z"] == 213
    assert stored_rows(workspace, "weather").available_at.max() == now


def test_the_forecast_is_renewed_once_it_is_stale(workspace, service):
    counts = []
    for hours in (0, 2, 4):
        fetch_missing(workspace, DAY, DAY, pd.Timestamp("2025-01-13 05:00Z") + pd.Timedelta(hours=hours))
        counts.append(len(service.queries))
    assert counts == [1, 1, 2]


def test_days_before_the_archive_are_not_asked_for(workspace, service):
    report = fetch_missing(workspace, date(2015, 11, 1), date(2015, 11, 30), MORNING)
    assert service.queries == []
    assert "before 2024-01-01" in report.lines[0]


def test_a_key_selects_the_hosts_of_paying_users_but_leaves_an_own_address_alone():
    free, paying, base = (
        Client(ServicesSettings()),
        Client(ServicesSettings(), "key"),
        ServicesSettings().open_meteo_url,
    )
    assert address(free, base) == "https://api.open-meteo.com/v1/forecast"
    assert address(paying, base) == "https://customer-api.open-meteo.com/v1/forecast"
    assert address(paying, "http://127.0.0.1") == "http://127.0.0.1/v1/forecast"


def test_the_recorded_forecast_is_read_at_its_fixed_offset(workspace, service, shared):
    service.answer = (shared / "data/samples/services/open_meteo_forecast.json").read_text()
    day, hourly = date(2026, 3, 3), json.loads(service.answer)["hourly"]
    assert fetch_missing(workspace, day, day, pd.Timestamp("2026-03-02 09:00Z")).failures == []
    noon = hourly["time"].index("2026-03-03T12:00")
    assert at_gate_closure(workspace, day).ghi_w_per_m2["2026-03-03 10:00Z"] == hourly["shortwave_radiation"][noon] > 0


def test_the_archive_and_the_forecast_come_from_one_named_model(workspace, service):
    fetch_missing(workspace, DAY, DAY, pd.Timestamp("2025-01-13 15:00Z"))
    assert [query["models"] for query in service.queries] == ["ecmwf_ifs025"] * 2


def test_a_plan_without_past_forecasts_is_named_as_the_cause(workspace, service):
    service.answer = (403, "", {})
    (failure,) = fetch_missing(workspace, DAY, DAY, pd.Timestamp("2025-06-01", tz="UTC"), weather_key="key").failures
    assert "Standard plan does not include the Previous Runs API" in failure
