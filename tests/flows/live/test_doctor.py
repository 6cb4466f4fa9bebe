import json
import shutil
import sys
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from types import SimpleNamespace

import pytest

from storage.ingest import ingest_inbox
from storage.workspace import open_workspace
from tests.flows.commands import append_settings, flexbid, replace_in, small_workspace, webhook_receiver
from tests.storage.builders import lake_bytes, make_workspace
from tests.storage.connectors import conftest as local
from tests.storage.connectors import replies

NOW = "2025-05-06T09:30"


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("ENTSOE_API_TOKEN", "test-token")
    for name in ("FLEXBID_WEBHOOK_URL", "PREFECT_API_URL", "OPEN_METEO_API_KEY", "TENNET_API_KEY"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="module")
def ingested(tmp_path_factory):
    root = small_workspace(tmp_path_factory.mktemp("doctor"))
    ingest_inbox(open_workspace(root))
    return root


@pytest.fixture
def root(ingested, tmp_path):
    return shutil.copytree(ingested, tmp_path / "site")


def findings(root, level, status, now=NOW):
    printed = json.loads(flexbid("-w", root, "doctor", "--json", "--now", now, status=status).out)
    return {each["subject"]: each["finding"] for each in printed if each["level"] == level}


def test_a_sound_workspace_passes_with_one_request_to_each_service_and_nothing_is_stored(root):
    def answer(query):
        return replies.entsoe(query) if "documentType" in query else replies.open_meteo(query, "2025-05-06")

    stored = lake_bytes(open_workspace(root))
    with local.serving() as service, webhook_receiver() as (address, bodies):
        service.answer = answer
        urls = "".join(
            f'{name}_url = "{service.url}"\n' for name in ("entsoe", "open_meteo", "open_meteo_previous_runs")
        )
        append_settings(
            root, f'webhook_url = "{address}"\n[services]\nprices = "entsoe"\nweather = "open-meteo"\n{urls}'
        )
        report = flexbid("-w", root, "doctor", "--now", NOW).out
    assert {line.split()[0] for line in report.splitlines()} == {"ok"}
    assert "ENTSO-E, prices: 24 rows for 2025-05-03" in report
    assert (len(service.queries), bodies[0]["state"], lake_bytes(open_workspace(root))) == (3, "Test", stored)


def test_a_refusing_service_a_missing_key_and_a_wrong_clock_are_problems(root, monkeypatch):
    slow = format_datetime(datetime.now(UTC) - timedelta(hours=1), usegmt=True)
    monkeypatch.setattr(local.Handler, "date_time_string", lambda _: slow)
    with local.serving() as service:
        service.answer = (401, "", {})
        urls = f'entsoe_url = "{service.url}"\ntennet_url = "{service.url}"'
        append_settings(root, f'[services]\nprices = "entsoe"\nimbalance = "tennet"\n{urls}')
        problems = findings(root, "problem", 1)
    assert "token is missing, wrong or expired" in problems["ENTSO-E, prices"]
    assert "TENNET_API_KEY" in problems["TenneT, imbalance"]
    assert "minutes ahead" in problems["clock"]


def test_an_empty_workspace_is_told_what_it_lacks(tmp_path, monkeypatch):
    make_workspace(tmp_path, settings='[market]\nzone = "CH"\n[operations]\nrun_cron = "0 11 * * *"\n')
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e6))
    problems = findings(tmp_path, "problem", 1, "2026-01-05T09:00")
    assert set(problems) == {"settings", "schedule", "meters", "prices", "disk"}
    assert "step_minutes = 15" in problems["settings"]
    assert not (tmp_path / "lake").exists()


def test_swapped_coordinates_and_a_silent_home_are_warnings(root):
    replace_in(root / "flexbid.toml", "latitude =", "swapped =")
    replace_in(root / "flexbid.toml", "longitude =", "latitude =")
    replace_in(root / "flexbid.toml", "swapped =", "longitude =")
    homes = (root / "portfolio/homes.csv").read_text().splitlines()
    (root / "portfolio/homes.csv").write_text("\n".join([*homes, f"new,{homes[-1].split(',', 1)[1]}"]))
    warnings = findings(root, "warning", 0)
    assert ("swapped" in warnings["site"], "such as new" in warnings["meters"]) == (True, True)


def test_a_prefect_client_that_raises_is_a_warning_and_the_checks_go_on(root, monkeypatch):
    def get_client(sync_client):
        raise RuntimeError("Found incompatible versions")

    monkeypatch.setitem(sys.modules, "prefect.client.orchestration", SimpleNamespace(get_client=get_client))
    monkeypatch.setenv("PREFECT_API_URL", "http://127.0.0.1/api")
    warnings = findings(root, "warning", 0)
    assert "Found incompatible versions" in warnings["Prefect"]
    assert "webhook" in warnings


def test_settings_that_cannot_be_read_get_their_one_message(root):
    append_settings(root, "worker = 2")
    assert "Did you mean workers?" in flexbid("-w", root, "doctor", status=2).err
