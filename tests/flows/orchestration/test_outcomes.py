"""What a run says of itself, and how a command finds the workspace's server. No server is started."""

import shutil
from datetime import date

import pytest

from flows.backtest.backfill import backfill
from flows.live import daily
from flows.runtime.prefect.discovery import PORT_FILE, announced, announced_port
from flows.runtime.runner import Runner
from tests.flows.commands import append_settings, flexbid, webhook_receiver
from tests.flows.live.sites import DAY, EVE, NEXT, Site, hours
from tests.flows.workspaces import at

RULE = "self-consumption"


def run_at(site, day, clock):
    return daily.run(Runner(), site.root, None, None, at(day, clock))


def test_a_run_states_its_gate_its_size_and_that_it_needed_no_fallback(tmp_path):
    site = Site.make(tmp_path, strategy="idle")
    assert run_at(site, EVE, "10:00").message.startswith(
        "The bid of idle for 2025-03-12 is stored, and covers 1 home and 1 device. No fallback was used. "
        "The gate closes at 2025-03-11 12:00 CET."
    )
    assert "The gate closed at 2025-03-11 12:00 CET." in run_at(site, EVE, "12:30").message


@pytest.mark.slow
def test_a_run_is_stale_for_as_long_as_the_readings_stay_away(tmp_path):
    site = Site.make(tmp_path, strategy="idle")
    site.prices(hours(DAY, days=5))
    assert run_at(site, DAY, "10:00").state != "Stale"
    for day in (date(2025, 3, 14), date(2025, 3, 15)):
        outcome = run_at(site, day, "10:00")
        assert outcome.state == "Stale"
        assert "Stale meters: known until 2025-03-12 00:00 CET" in outcome.message
    assert "Stale settlement of idle: 1 day overdue, from 2025-03-13." in outcome.message

    site.meters(hours(DAY, days=3))
    assert run_at(site, date(2025, 3, 15), "10:30").state != "Stale"


def test_a_backfill_that_makes_other_results_stale_ends_as_stale(tmp_path):
    site = Site.make(tmp_path)
    assert backfill(Runner(), site.root, EVE, EVE, f"idle,{RULE}").state == "Completed"
    site.edit("import_fee_eur_per_kwh = 0.0", "import_fee_eur_per_kwh = 0.1")
    outcome = backfill(Runner(), site.root, EVE, EVE, "idle")
    assert outcome.state == "Stale"
    assert f"The results of {RULE} are stale" in outcome.message


def test_baselines_adds_the_strategies_that_the_saving_needs(tmp_path):
    site = Site.make(tmp_path, strategy="deterministic")
    assert "For the saving" in backfill(Runner(), site.root, EVE, EVE, None).message
    output = flexbid("-w", site.root, "backfill", EVE, EVE, "--baselines", "--no-prefect").out
    assert "For the saving" not in output
    stored = flexbid("-w", site.root, "export", "evaluations").table.strategy
    assert sorted(stored) == ["deterministic", "hindsight", "idle", RULE]


def test_an_error_in_the_portfolio_reaches_the_webhook_of_the_settings_once(tmp_path):
    site = Site.make(tmp_path)
    site.edit("capacity_kwh", "size", file="portfolio/batteries.csv")
    with webhook_receiver() as (address, posts):
        site.edit("[operations]\n", f'[operations]\nwebhook_url = "{address}"\n')
        site.call("run", NEXT, "10:00", status=2)
        site.call("replan", NEXT, "10:00", "--no-prefect", status=2)
    assert [(post["flow"], post["state"]) for post in posts] == [("run", "Failed"), ("replan", "Failed")]
    assert "batteries.csv" in posts[0]["message"]


def test_a_server_is_found_only_in_its_own_workspace_and_only_while_it_runs(tmp_path):
    root = tmp_path / "homes"
    root.mkdir()
    append_settings(root, "")
    with announced(root, 4321):
        assert announced_port(root) == 4321
        copy = shutil.copytree(root, tmp_path / "copy")
        assert (copy / PORT_FILE).exists()
        assert announced_port(copy) is None
    assert announced_port(root) is None
