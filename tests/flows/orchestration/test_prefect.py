"""The flows on real Prefect servers, which take long to start."""

import contextlib
import shutil
import signal
import sqlite3
import subprocess
import sys
import tomllib
from datetime import date, datetime, timedelta
from functools import partial
from importlib.metadata import version
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
import pandas as pd
import psutil
import pytest
import yaml

from flows.runtime.prefect.server import free_port
from flows.synthetic import write_workspace
from storage.workspace import open_workspace
from tests.flows.commands import (
    COMMAND,
    FIRST,
    LAST,
    STRATEGIES,
    append_settings,
    assert_same_results,
    background,
    flexbid,
    in_new_process,
    is_running,
    prefect_environment,
    replace_in,
    small_workspace,
    wait_until,
    webhook_receiver,
)
from tests.flows.workspaces import QUICK, make

KNOWN = "Known at the gate"
PREFECT = Path(sys.executable).with_name("prefect")
DEPLOYMENTS = Path(__file__).parents[3] / "prefect.yaml"


def ask(url, route, body=None):
    """Return the server's answer. Like Prefect's own client, ask again after a 503, which means a busy database."""

    def answer():
        reply = httpx.request("GET" if body is None else "POST", f"{url}/api/{route}", json=body, timeout=60)
        return None if reply.status_code == httpx.codes.SERVICE_UNAVAILABLE else reply

    return wait_until(answer, seconds=120).raise_for_status().json()


def leave_old_deployment(url, name):
    """Create a scheduled deployment of `run` as an earlier release did, and return its id."""
    flow = ask(url, "flows/", {"name": "run"})
    deployment = {"name": name, "flow_id": flow["id"], "schedules": [{"schedule": {"cron": "0 0 29 2 *"}}]}
    return ask(url, "deployments/", deployment)["id"]


def records(url, kind, **filters):
    try:
        return ask(url, f"{kind}/filter", filters)
    except httpx.TransportError:
        return []


def finished_run(url):
    def ended():
        runs = records(url, "flow_runs")
        return [run for run in runs if run["state_type"] in ("COMPLETED", "FAILED", "CRASHED")]

    return wait_until(ended, seconds=600)[0]


def workspace_of_today(root):
    """Returns tomorrow. The readings reach up to the present, so that a run can bid at any hour of the real clock."""
    today = datetime.now(ZoneInfo("Europe/Amsterdam")).date()
    write_workspace(root, homes=3, first_day=today - timedelta(40), days=42)
    append_settings(root, '[availability]\nmeters_at = "00:00"')
    return today + timedelta(1)


def stop(process):
    """By SIGTERM. Nothing of it may be left."""
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGTERM)
    assert process.wait(timeout=120) == 0
    wait_until(lambda: not any(map(is_running, children)), seconds=30)


@pytest.mark.slow
def test_with_no_server_the_demo_keeps_every_task_and_artifact_for_later(tmp_path):
    result = in_new_process("demo", cwd=tmp_path, env=prefect_environment(tmp_path / "prefect"))
    assert "synthetic" in result.out
    assert "flexbid serve --no-schedule" in result.out
    assert "Warning" not in result.out
    assert result.err == ""
    # Its roofs pay an export fee, and the solver's price must settle at that fee.
    assert pd.read_parquet(tmp_path / "flexbid-demo/lake/decisions/backfill/stochastic").rounds.max() < 400

    database = sqlite3.connect(tmp_path / "prefect/prefect.db")
    tasks = dict(database.execute("select name, state_name from task_run"))
    keys = {key for (key,) in database.execute("select key from artifact")}
    database.close()
    assert set(tasks.values()) == {"Completed"}
    assert {"Forecast 2025-05-05", "Replay 2025-05-07 stochastic", "Write the report"} <= set(tasks)
    assert {"comparison", "data-quality", "forecast-reliability", "backfill-2025-05-07"} <= keys


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its address, and the environment of a command that uses it."""
    port, own = free_port(), prefect_environment(tmp_path_factory.mktemp("prefect"))
    with background(COMMAND, "serve", "--no-schedule", "--port", port, env=own):
        url = f"http://127.0.0.1:{port}"
        wait_until(lambda: _answers(url))
        yield url, own | {"PREFECT_API_URL": f"{url}/api"}


def drawn(url, run_id, last):
    """By name, the nodes that the UI draws, each with the names of its parents. The server records them in batches."""

    def nodes():
        graph = dict(ask(url, f"flow_runs/{run_id}/graph-v2")["nodes"])
        return any(node["label"].endswith(last) and node["end_time"] for node in graph.values()) and graph

    graph = wait_until(nodes, seconds=120)
    names = {key: node["label"].split(" / ")[-1] for key, node in graph.items()}
    return {names[key]: node | {"from": {names[each["id"]] for each in node["parents"]}} for key, node in graph.items()}


def linked_run(url, output):
    return output.split(f"{url}/v2/runs/flow-run/")[1].strip()


@pytest.mark.slow
def test_the_daily_run_is_a_graph_in_which_a_failed_forecast_is_red_by_itself(tmp_path, server):
    (url, environment), root = server, make(tmp_path)
    output = in_new_process("-w", root, "run", "--now", "2025-05-13T10:00", env=environment).out
    graph = drawn(url, linked_run(url, output), "Publish the checks")
    forecasts, bid = {f"Forecast {name}" for name in ("load", "PV", "price", "devices")}, "Bid 2025-05-14 stochastic"
    assert all(node["parents"] or node["children"] for node in graph.values())
    assert sum(len(node["from"]) for node in graph.values()) >= len(graph)
    assert {node["state_type"] for node in graph.values()} == {"COMPLETED"}
    assert graph[KNOWN]["from"] == {f"Ingest {kind}" for kind in ("meters", "weather", "prices", "sessions")}
    assert all(graph[name]["from"] == {KNOWN} for name in forecasts)
    assert graph["Join scenarios and sets"]["from"] == {KNOWN, *forecasts}
    assert graph[bid]["from"] == {"Join scenarios and sets", "Settle earlier days", "Ingest imbalance"}
    assert [artifact["key"] for artifact in graph[bid]["artifacts"]] == ["bid-stochastic"]

    root = make(tmp_path / "no prices")
    shutil.rmtree(root / "inbox/prices")
    output = in_new_process("-w", root, "run", "--now", "2025-05-13T10:00", env=environment).out
    alert = "Fallback: run for 2025-05-14"
    graph = drawn(url, linked_run(url, output), "Publish the checks")
    assert {name for name, node in graph.items() if node["state_type"] != "COMPLETED"} == {"Forecast price", alert}
    assert "Forecast price" in graph[bid]["from"]
    assert "fell back on history" in output


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_long_backfill_is_a_chain_of_months_that_each_are_a_chain_of_days(tmp_path, server, workers):
    (url, environment), root = server, tmp_path
    write_workspace(root, homes=1, first_day=date(2025, 4, 21), days=42)
    append_settings(root, f"[operations]\nworkers = {workers}\nchart_days = 0\n{QUICK}")
    output = in_new_process(
        "-w", root, "backfill", "2025-04-29", "2025-05-30", "--strategy", "idle", env=environment
    ).out
    months = drawn(url, linked_run(url, output), "Publish the comparison")
    chain = ["Ingest the inbox", "Replay 2025-04", "Replay 2025-05", "Compare the strategies"]
    assert [months[name]["from"] for name in chain[1:]] == [{name} for name in chain[:-1]]
    days = drawn(url, months["Replay 2025-05"]["id"], "Replay 2025-05-30")
    assert len(days) == 30
    assert days["Replay 2025-05-07"]["from"] == {"Replay 2025-05-06"}
    assert [artifact["key"] for artifact in days["Replay 2025-05-07"]["artifacts"]] == ["backfill-2025-05-07"]

    output = in_new_process(
        "-w", root, "backfill", "2025-05-05", "2025-05-07", "--strategy", "idle,hindsight", env=environment
    ).out
    short = drawn(url, linked_run(url, output), "Publish the comparison")
    assert short["Replay 2025-05-07 idle"]["from"] == {"Forecast 2025-05-07", "Replay 2025-05-06 idle"}
    assert short["Replay 2025-05-07 hindsight"]["from"] == {"Replay 2025-05-06 hindsight"}
    assert short["Forecast 2025-05-07"]["from"] == {"Forecast 2025-05-05"}


@pytest.mark.slow
def test_a_backfill_on_local_dask_workers_is_the_serial_one_and_a_fault_in_a_worker_is_one_line(tmp_path, backfilled):
    root, environment = small_workspace(tmp_path / "homes", "workers = 2"), prefect_environment(tmp_path / "prefect")
    assert in_new_process("-w", root, "backfill", FIRST, LAST, "--strategy", STRATEGIES, env=environment).err == ""
    assert_same_results(root, backfilled)

    too_early = in_new_process("-w", root, "backfill", "2025-04-01", "2025-04-03", env=environment, status=2)
    assert too_early.err.count("\n") == 1

    port = free_port()
    with background(COMMAND, "serve", "--no-schedule", "--port", port, env=environment) as server:
        url = f"http://127.0.0.1:{port}"
        runs = wait_until(lambda: records(url, "flow_runs", sort="START_TIME_ASC"))
        tasks = records(url, "task_runs", flow_runs={"id": {"any_": [runs[0]["id"]]}})
        assert [run["state_name"] for run in runs] == ["Completed", "Failed"]
        assert [task["state_name"] for task in tasks if task["name"].startswith("Replay")] == ["Completed"] * 9
        stop(server)


@pytest.mark.slow
def test_after_ctrl_c_a_backfill_sends_its_log_before_its_server_stops(tmp_path):
    root = small_workspace(tmp_path / "homes", "workers = 2")
    command = (COMMAND, "-w", root, "backfill", FIRST, LAST, "--strategy", STRATEGIES)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job inherits that it is ignored.
    environment = prefect_environment(tmp_path / "prefect")
    with background(*command, env=environment, preexec_fn=hear_ctrl_c, **options) as process:
        next(line for line in process.stdout if line.startswith("[1/3"))
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate()
    assert errors.startswith("Interrupted.")
    assert errors.count("\n") == 1


@pytest.mark.slow
def test_serve_fires_the_daily_run_and_stops_cleanly(tmp_path):
    root, port = tmp_path / "homes", free_port()
    tomorrow = workspace_of_today(root)
    append_settings(root, '[operations]\nrun_cron = "*/2 * * * *"\nplan_cron = "0 0 29 2 *"')
    with background(COMMAND, "serve", "-w", root, "--port", port, env=prefect_environment(tmp_path / "p")) as server:
        run = finished_run(f"http://127.0.0.1:{port}")
        stop(server)
    assert (run["name"], run["auto_scheduled"]) == (f"run for {tomorrow}", True)
    assert run["state_name"] == ("Warnings" if "had closed" in run["state"]["message"] else "Completed")
    flexbid("-w", root, "export", "desk", "--day", tomorrow)


@pytest.mark.slow
def test_a_deployed_run_fires_on_a_worker_and_its_artifacts_read_well_in_a_browser(tmp_path, chromium_page):
    root, port, page = tmp_path / "homes", free_port(), chromium_page
    url, tomorrow = f"http://127.0.0.1:{port}", workspace_of_today(root)
    (root / "inbox/meters/<script>=1+1*a*.csv").write_text("nothing")
    own = prefect_environment(tmp_path / "prefect", DO_NOT_TRACK="1")
    client = own | {"PREFECT_API_URL": f"{url}/api", "FLEXBID_WORKSPACE": str(root)}
    worker = (PREFECT, "worker", "start", "--pool", "flexbid", "--type", "process", "--install-policy", "never")
    with (
        webhook_receiver() as (address, posts),
        background(COMMAND, "serve", "--no-schedule", "--port", port, env=own),
    ):
        wait_until(lambda: _answers(url))
        save = f"from prefect.blocks.system import Secret; Secret(value='{address}').save('flexbid-webhook-url')"
        subprocess.run([sys.executable, "-c", save], env=client, check=True)
        with background(*worker, env=client):
            wait_until(lambda: records(url, "work_pools"))
            # An earlier release left a schedule under the old name. It must go, or each bid would be made twice.
            leave_old_deployment(url, "daily")
            deployments = Path(shutil.copy(DEPLOYMENTS, tmp_path))
            replace_in(deployments, "0 10 * * *", "* * * * *")
            for cron in ("15 13,15,19 * * *", "0 0 * * *"):
                replace_in(deployments, cron, "0 0 29 2 *")
            subprocess.run([PREFECT, "deploy", "--all"], cwd=tmp_path, env=client, check=True, stdin=subprocess.DEVNULL)
            run = finished_run(url)

        schedules = {
            each["name"]: sum(schedule["active"] for schedule in each["schedules"])
            for each in records(url, "deployments")
        }
        scheduled = dict.fromkeys(["bid-for-tomorrow", "plan-after-auction", "replan-today"], 1)
        assert schedules == scheduled | dict.fromkeys(
            ["backtest", "daily", "after-auction", "day-start", "on-demand"], 0
        )
        assert (run["name"], run["state_name"], run["auto_scheduled"]) == (f"run for {tomorrow}", "Warnings", True)
        assert posts[0]["state"] == "Warnings"
        artifacts = {artifact["key"]: artifact for artifact in records(url, "artifacts")}
        assert "s3cret" not in str(records(url, "logs")) + str(artifacts)

        page.goto(f"{url}/v2/artifacts/artifact/{artifacts['bid-stochastic']['id']}")
        page.get_by_text("Proven gap").wait_for()
        assert page.get_by_alt_text("Forecast bands").evaluate("image => image.naturalWidth") > 700
        assert page.locator("table").last.locator("tbody tr").count() in (23, 24, 25)
        page.goto(f"{url}/v2/artifacts/artifact/{artifacts['data-quality']['id']}")
        assert "/<script>=1+1*a*.csv" in page.locator("li", has_text="set aside").inner_text()


@pytest.mark.slow
def test_a_server_restart_during_a_deployed_run_blocks_no_later_run(tmp_path):
    root = tmp_path / "homes"
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    workspace_of_today(root)
    append_settings(root, f'{QUICK}[planning]\nstrategy = "idle"')
    own = prefect_environment(tmp_path / "prefect", DO_NOT_TRACK="1")
    client = own | {"PREFECT_API_URL": f"{url}/api", "FLEXBID_WORKSPACE": str(root)}
    server = (COMMAND, "serve", "--no-schedule", "--port", port)
    worker = (PREFECT, "worker", "start", "--pool", "flexbid", "--type", "process", "--install-policy", "never")
    deployments = Path(shutil.copy(DEPLOYMENTS, tmp_path))
    replace_in(deployments, "0 10 * * *", "0 0 29 2 *")

    def start_daily_run():
        (daily,) = records(url, "deployments")
        return ask(url, f"deployments/{daily['id']}/create_flow_run", {"state": {"type": "SCHEDULED"}})["id"]

    def state_of(run):
        return [each["state_type"] for each in records(url, "flow_runs", flow_runs={"id": {"any_": [run]}})]

    with contextlib.ExitStack() as stack:
        first_server = stack.enter_context(background(*server, env=own))
        wait_until(lambda: _answers(url))
        stack.enter_context(background(*worker, env=client | {"PREFECT_WORKER_QUERY_SECONDS": "1"}))
        wait_until(lambda: records(url, "work_pools"))
        deploy = [PREFECT, "deploy", "--name", "daily"]
        subprocess.run(deploy, cwd=tmp_path, env=client, check=True, stdin=subprocess.DEVNULL)

        # The run waits for the workspace's lock, so it is certainly under way while the server restarts.
        with open_workspace(root).lock("live"):
            interrupted = start_daily_run()
            wait_until(lambda: state_of(interrupted) == ["RUNNING"], seconds=300)
            stop(first_server)
            stack.enter_context(background(*server, env=own))
            wait_until(lambda: _answers(url))
        later = start_daily_run()
        wait_until(lambda: state_of(later) == ["COMPLETED"], seconds=300)


@pytest.mark.slow
def test_serve_removes_the_schedule_that_an_earlier_release_left_under_an_old_name(tmp_path):
    root = tmp_path / "homes"
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    workspace_of_today(root)
    append_settings(root, '[operations]\nrun_cron = "0 0 29 2 *"')
    own = prefect_environment(tmp_path / "prefect", DO_NOT_TRACK="1")

    def schedule_counts():
        """Return how many schedules each deployment has, once the last of the workspace's is there."""
        deployments = records(url, "deployments")
        if any(each["name"] == "backtest-homes" for each in deployments):
            return {each["id"]: len(each["schedules"]) for each in deployments}
        return None

    with background(COMMAND, "serve", "--no-schedule", "--port", port, env=own):
        wait_until(lambda: _answers(url))
        old_id = leave_old_deployment(url, "homes")
    with background(COMMAND, "-w", root, "serve", "--port", port, env=own):
        assert wait_until(schedule_counts)[old_id] == 0


def test_no_deployment_has_a_concurrency_limit():
    deployments = yaml.safe_load(DEPLOYMENTS.read_text())["deployments"]
    assert [each["name"] for each in deployments if "concurrency_limit" in each] == []


def test_prefect_is_bound_to_the_minor_version_whose_internals_are_used():
    project = tomllib.loads(DEPLOYMENTS.with_name("pyproject.toml").read_text())["project"]
    major, minor = map(int, version("prefect").split(".")[:2])
    assert f"prefect>={major}.{minor},<{major}.{minor + 1}" in project["dependencies"]


def _answers(url):
    try:
        return httpx.get(f"{url}/api/health").is_success
    except httpx.TransportError:
        return False
