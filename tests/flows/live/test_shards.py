"""A small portfolio in tiny shards, from its forecast to its settlement."""

import operator
import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from flows.day import memory
from flows.day.terms import fleet_on, terms_on
from flows.inputs.forecast import forecast_day, load_outlook
from flows.live import daily
from flows.runtime import executor
from flows.runtime.cluster import ClusterExecutor
from flows.runtime.context import RunContext
from flows.runtime.prefect.server import free_port
from flows.runtime.runner import Runner
from optimization.conditions import build_sites, build_stores
from optimization.fleet import State
from optimization.strategies.interface import Options, Situation
from optimization.strategies.shards.partition import partition_day
from storage.errors import InputError
from storage.ingest import ingest_inbox
from storage.lake import large
from storage.workspace import open_workspace
from tests.flows.commands import prefect_environment, wait_until
from tests.flows.runtime.test_dask import cluster
from tests.flows.workspaces import DAY, at, backfill, configure, edit, make, table

EVE = DAY - timedelta(1)
IN_SHARDS = "[planning]\nshard_gb = 0.0001\nrounds = 120\n"
RESULT_TABLES = ("forecasts", "bids", "setpoints", "deliveries", "home_flows", "home_costs", "own_rule_flows")


@pytest.fixture(scope="module")
def ingested(tmp_path_factory):
    root = make(tmp_path_factory.mktemp("shards"), homes=12, later=3, charges=True, heat_pump_share=0.5)
    pumped = open_workspace(root).portfolio.homes_drawing("heat_pump_kwh")
    edit(root, "meters", lambda rows: rows.assign(heat_pump_kwh=rows.heat_pump_kwh.mask(rows.home_id.isin(pumped[:2]))))
    ingest_inbox(open_workspace(root))
    return root


def copy(ingested, root, settings):
    configure(shutil.copytree(ingested, root), settings)
    return root


def bid(root, runner=None):
    return daily.run(runner or Runner(), root, DAY, None, at(EVE, "10:00"))


def whole_day(root):
    """Bid, plan and settle, and return the three messages as one."""
    outcomes = [
        bid(root),
        daily.plan(Runner(), root, DAY, None, at(EVE, "14:00")),
        daily.run(Runner(), root, DAY, None, at(DAY + timedelta(1), "10:00")),
    ]
    return " ".join(outcome.message for outcome in outcomes)


def assert_same_results(root, expected):
    for name in RESULT_TABLES:
        assert len(table(expected, name))
        pd.testing.assert_frame_equal(table(root, name), table(expected, name), check_exact=True)


@pytest.fixture
def as_if_large(monkeypatch):
    """Send the readings and the forecasts by home down the path of a large portfolio."""
    monkeypatch.setattr("storage.known.meters._SINGLE_PRECISION_FROM_CELLS", 1)
    monkeypatch.setattr("forecasting.readings.HOMES_PER_BLOCK", 4)


@pytest.mark.parametrize("kind", ["joint", "median"])
def test_a_shard_has_exactly_its_homes_part_of_the_scenarios(ingested, kind):
    run, site, options = RunContext(ingested, "backfill"), open_workspace(ingested), Options(shard_gb=2e-5)
    forecast_day(run, DAY)
    fleet, terms = fleet_on(site, DAY, options), terms_on(site, DAY, options, run.cutoff(DAY))
    situation = Situation(fleet, terms, options, load_outlook(run, DAY), State.initial(fleet))
    whole, dealt = situation.outlook.scenarios(kind), partition_day(situation, kind)
    assert len(dealt) > 2
    for number, shard in enumerate(dealt.situations()):
        own = shard.outlook.scenarios(kind)
        assert own.home_ids == tuple(fleet.homes.ids[dealt.split.shard_of_home == number])
        ours, theirs = (build_sites(shard.fleet, terms, scenarios) for scenarios in (own, whole))
        assert ours.net_kwh == pytest.approx(theirs.net_kwh, abs=1e-6)
        ours, theirs = (build_stores(shard.fleet, terms, shard.start, scenarios) for scenarios in (own, whole))
        assert ours.thermal.draw_kwh == pytest.approx(theirs.thermal.draw_kwh, abs=1e-6)
        assert np.array_equal(ours.sessions.keys, theirs.sessions.keys)


@pytest.mark.slow
def test_a_live_day_comes_out_the_same_with_its_files_in_pieces_and_its_arrays_on_disk(tmp_path, monkeypatch):
    def live_day(root):
        make(root, homes=7, later=3, charges=True, heat_pump_share=0.5)
        edit(
            root,
            "meters",
            lambda rows: rows.assign(heat_pump_kwh=rows.heat_pump_kwh.mask(rows.home_id.astype(str) < "h04")),
        )
        configure(root, IN_SHARDS)
        whole_day(root)
        return root

    monkeypatch.setattr("storage.known.meters._SINGLE_PRECISION_FROM_CELLS", 1)
    monkeypatch.setattr("storage.known.history.HOMES_IN_BLOCK", 3)
    monkeypatch.setattr("forecasting.readings.HOMES_PER_BLOCK", 4)
    held, read = live_day(tmp_path / "held"), []
    monkeypatch.setattr("storage.inputs.store.PIECE_ROWS", 50)
    monkeypatch.setattr("flows.day.ledger._IDS_AT_ONCE", 2)
    monkeypatch.setattr(large, "LARGE_BYTES", 200)
    monkeypatch.setattr(large.DiskArray, "__array__", lambda array, *_, **__: read.append(array.shape))
    stored = live_day(tmp_path / "stored")
    assert not read
    assert pq.read_metadata(min((stored / "lake/inputs/meters").glob("*-15.parquet"))).num_row_groups > 2
    assert_same_results(stored, held)


def test_a_backfill_in_shards_plans_again_and_settles(ingested, tmp_path):
    root = copy(ingested, tmp_path / "site", IN_SHARDS + 'replan_at = ["12:00"]\n')
    (outcome,) = backfill(root)
    decision = table(root, "decisions").iloc[0]
    assert decision.shards > 1
    assert decision.lower_bound_eur <= decision.expected_cost_eur
    assert table(root, "plans").reason.tolist() == ["day_start", "time", "prices"]
    assert np.isfinite(outcome.total_eur)


@pytest.mark.slow
def test_a_day_in_shards_is_planned_again_the_same_with_its_arrays_on_disk(ingested, tmp_path, monkeypatch):
    def replanned(root):
        copy(ingested, root, IN_SHARDS)
        bid(root)
        daily.plan(Runner(), root, DAY, None, at(EVE, "14:00"))
        daily.plan(Runner(), root, DAY, None, at(DAY, "09:00"))
        daily.run(Runner(), root, DAY + timedelta(1), None, at(DAY, "10:00"))
        daily.run(Runner(), root, DAY, None, at(DAY + timedelta(1), "10:00"))
        return root

    held = replanned(tmp_path / "held")
    monkeypatch.setattr(large, "LARGE_BYTES", 200)
    stored = replanned(tmp_path / "stored")
    assert len(table(stored, "plans"))
    assert_same_results(stored, held)


def test_a_cluster_that_does_not_answer_leaves_the_shards_to_this_machine(ingested, tmp_path, monkeypatch):
    class Recording(Runner):
        def execute(self, task):
            names.append(task.name)
            return super().execute(task)

    monkeypatch.setattr(executor, "CONNECT_SECONDS", 0.2)
    names, settings = [], f'{IN_SHARDS}[operations]\ncluster = "tcp://127.0.0.1:{free_port()}"\n'
    outcome = bid(root := copy(ingested, tmp_path / "site", settings), Recording())
    assert "does not answer, so its work is done on this machine" in outcome.message
    assert table(root, "decisions").fallback.tolist() == [""]
    assert {"Solve shard 1", "Solve shard 2"} <= set(names)
    assert daily.plan(Runner(), root, DAY, None, at(EVE, "14:00")).state != "AwaitingPrices"


@pytest.mark.slow
def test_the_bid_on_a_cluster_that_loses_a_worker_is_the_bid_of_one_machine(ingested, tmp_path):
    class Killing(Runner):
        def execute(self, task):
            value = super().execute(task)
            if task.name == "Solve shard 2":
                processes["a"].kill()
            return value

    bid(alone := copy(ingested, tmp_path / "alone", IN_SHARDS))
    with cluster(prefect_environment(tmp_path / "prefect")) as (client, processes):
        root = copy(ingested, tmp_path / "shared", f'{IN_SHARDS}[operations]\ncluster = "{client.scheduler.address}"\n')
        assert "Dask" not in bid(root, Killing()).message
        assert len(client.nthreads()) == 1
    assert table(root, "bids").volume_kwh.equals(table(alone, "bids").volume_kwh)


@pytest.mark.slow
def test_a_day_is_the_same_on_two_workers_on_one_and_on_a_cluster_that_is_lost(
    ingested, tmp_path, monkeypatch, as_if_large
):
    def submit(self, function, item):
        call = item if function.function is operator.call else function.function
        sent.append(getattr(call, "func", call).__name__)
        if sent.count(kill_at) == 2:
            processes["b"].kill()
        return real_submit(self, function, item)

    sent = []
    kill_at = None
    real_submit = ClusterExecutor._submit
    monkeypatch.setattr(ClusterExecutor, "_submit", submit)
    monkeypatch.setattr("flows.runtime.cluster.POLL_SECONDS", 0.5)
    alone = copy(ingested, tmp_path / "alone", IN_SHARDS)
    whole_day(alone)
    with cluster(prefect_environment(tmp_path / "prefect")) as (client, processes):
        settings = f'{IN_SHARDS}[operations]\ncluster = "{client.scheduler.address}"\n'
        two, one, lost = (copy(ingested, tmp_path / name, settings) for name in ("two", "one", "lost"))
        assert "Dask" not in whole_day(two)
        assert not list((two / "lake/.scratch").glob("*.tmp"))
        assert {"_read_in_blocks", "_forecast_block", "_solve_shard", "simulate_leg", "_bill_shard"} <= set(sent)

        processes["a"].kill()
        wait_until(lambda: len(client.nthreads()) == 1)
        assert "Dask" not in whole_day(one)

        sent.clear()
        kill_at = "simulate_leg"
        assert "has no worker" in whole_day(lost)
    for root in (two, one, lost):
        assert_same_results(root, alone)


@pytest.mark.parametrize(
    ("settings", "gb", "message"),
    [
        ("", 1e-5, "books of 12 homes need at least"),
        ("[planning]\nscenario_count = 100\n", 1e-3, "Lower shard_gb"),
        (f"{IN_SHARDS}scenario_count = 100\nrisk_weight = 0.5\n", 1e-3, "It has no shards, since risk_weight"),
    ],
)
def test_a_run_that_cannot_fit_says_so_before_it_begins(ingested, tmp_path, monkeypatch, settings, gb, message):
    monkeypatch.setattr(memory, "machine_gb", lambda: gb)
    with pytest.raises(InputError, match=message):
        bid(root := copy(ingested, tmp_path / "site", settings))
    assert not (root / "lake/forecasts/live").exists()
