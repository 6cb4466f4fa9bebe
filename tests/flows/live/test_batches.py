"""Live days that are read in batches of a few homes, with their arrays on disk, against the same days held whole."""

import shutil
import traceback
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from flows.day.ledger import Ledger
from flows.examples.reserves import write_reserve_inputs
from flows.live import daily
from flows.runtime.runner import Runner
from storage.lake import Lake, large
from storage.workspace import open_workspace
from tests.flows.workspaces import DAY, at, backfill, configure, drop, edit, make, table

EVE = DAY - timedelta(1)
NEXT = DAY + timedelta(1)
HOMES = 12
DEVICES = 24
SETTINGS = """
[planning]
shard_gb = 0.0001
rounds = 60
[charges.peak]
peak_eur_per_kw_month = 4
[communities.street]
price_eur_per_kwh = 0.12
import_fee_eur_per_kwh = 0.02
"""
TABLES = ("forecasts", "bids", "setpoints", "deliveries", "home_flows", "home_costs", "own_rule_costs", "sharing")


def with_every_kind_of_meter(meters):
    """h01 never reports, h02 has a gap, h03 and h10 have only a grid meter, and the first heat pumps have none."""
    home = meters.home_id.astype(str)
    net_kwh = (meters.load_kwh - meters.pv_kwh).where(home.isin(["h03", "h10"]))
    meters = meters.assign(
        load_kwh=meters.load_kwh.where(net_kwh.isna()),
        pv_kwh=meters.pv_kwh.where(net_kwh.isna()),
        import_kwh=net_kwh.clip(lower=0),
        export_kwh=(-net_kwh).clip(lower=0),
        heat_pump_kwh=meters.heat_pump_kwh.mask(home < "h07"),
    )
    is_gap = (home == "h02") & meters.start.between(at(DAY, "05:00"), at(DAY, "08:00"))
    return meters[(home != "h01") & ~is_gap]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The homes are listed in another order than their ids, and the imbalance prices are set aside."""
    root = make(tmp_path_factory.mktemp("batches"), homes=HOMES, history=12, later=3, charges=True, heat_pump_share=0.5)
    configure(root, SETTINGS)
    homes = pd.read_csv(root / "portfolio/homes.csv").iloc[::-1]
    homes["charges"] = homes.charges.mask(homes.home_id.isin(["h04", "h09"]), "peak")
    homes["community"] = np.where(homes.home_id.isin(["h02", "h05", "h11"]), "street", "")
    homes.to_csv(root / "portfolio/homes.csv", index=False)
    edit(root, "meters", with_every_kind_of_meter)

    starts = pd.date_range(at(DAY, "02:00"), periods=4, freq="h")
    for battery in pd.read_csv(root / "portfolio/batteries.csv").device_id.iloc[[0, -1]]:
        records = {"device_id": battery, "start": starts, "end": starts.shift(1), "energy_kwh": 0.3}
        drop(root, "device_energy", battery, pd.DataFrame(records))
    (root / "inbox/imbalance").rename(root / "imbalance")
    return root


def live_days(site, root):
    """Bid, plan, plan again, bid for the next day, settle, and price that again once the imbalance prices are in."""
    shutil.copytree(site, root)
    daily.run(Runner(), root, DAY, None, at(EVE, "10:00"))
    daily.plan(Runner(), root, DAY, None, at(EVE, "14:00"))
    daily.plan(Runner(), root, DAY, None, at(DAY, "09:00"))
    daily.run(Runner(), root, NEXT, None, at(DAY, "10:00"))
    daily.run(Runner(), root, DAY, None, at(NEXT, "10:00"))
    estimated = table(root, "evaluations").imbalance_eur.item()
    (root / "imbalance").rename(root / "inbox/imbalance")
    daily.run(Runner(), root, DAY, None, at(NEXT, "11:00"))
    assert table(root, "evaluations").imbalance_eur.item() != estimated
    return root


def as_on_a_cluster(executor, function, items):
    def sent(value):
        return executor._parcels.pack(value).open()

    return (sent(sent(function)(sent(item))) for item in items)


def as_if_very_large(monkeypatch):
    for name, value in {
        "flows.runtime.cluster.ClusterExecutor.distribute": as_on_a_cluster,
        "storage.known.batches.HOMES_PER_BATCH": 4,
        "storage.known.batches.HOMES_IN_BLOCK": 2,
        "storage.known.batches.VALUES_AT_ONCE": 50,
        "storage.known.history.HOMES_IN_BLOCK": 2,
        "storage.inputs.store.PIECE_ROWS": 10,
        "storage.lake.large.LARGE_BYTES": 100,
        "flows.day.ledger._IDS_AT_ONCE": 2,
        "flows.day.ledger._IDS_READ_AT_ONCE": 3,
        "forecasting.devices.sessions.EVS_AT_ONCE": 2,
        "forecasting.devices.sessions.SESSIONS_AT_ONCE": 5,
        "optimization.arrays.ROWS_AT_ONCE": 3,
    }.items():
        monkeypatch.setattr(name, value)


@pytest.mark.slow
def test_live_days_are_the_same_in_batches_and_no_array_of_all_homes_is_read_whole(site, tmp_path, monkeypatch):
    def read(array, rows):
        if len(rows) == len(array) in (HOMES, DEVICES) and len(array.shape) > 1:
            read_whole.append(" > ".join(frame.name for frame in traceback.extract_stack()[-6:]))
        return real_read(array, rows)

    monkeypatch.setattr("storage.known.meters._SINGLE_PRECISION_FROM_CELLS", 1)
    monkeypatch.setattr("forecasting.readings.HOMES_PER_BLOCK", 4)
    whole = live_days(site, tmp_path / "whole")

    read_whole = []
    real_read = large.DiskArray._read
    monkeypatch.setattr(large.DiskArray, "_read", read)
    as_if_very_large(monkeypatch)
    batched = live_days(site, tmp_path / "batched")

    assert len(open_workspace(site).portfolio.devices) == DEVICES
    assert not read_whole
    assert len(table(batched, "plans"))
    for name in TABLES:
        assert len(table(whole, name))
        pd.testing.assert_frame_equal(table(batched, name), table(whole, name), atol=1e-6)
    ours, theirs = (table(root, "evaluations").drop(columns="fingerprint") for root in (batched, whole))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-6)

    # These are stored, so a day that was settled whole must not count as changed when it is read in batches.
    ours, theirs = (
        Ledger(open_workspace(root).lake, "live", "stochastic").settlement_basis(DAY) for root in (batched, whole)
    )
    assert {"meters", "device_energy", "sessions", "estimated readings"} <= ours.contents.keys()
    assert ours.contents == theirs.contents


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["seller", "hindsight"])
def test_a_backfill_is_the_same_in_batches_with_reserves_in_shards_and_solved_whole(tmp_path, monkeypatch, strategy):
    def replayed(root):
        make(root, homes=HOMES, later=3, charges=True)
        write_reserve_inputs(root, DAY - timedelta(8), days=11)
        configure(root, f'{SETTINGS}[strategies.seller]\nreserves = ["fcr", "afrr_up", "afrr_down"]\n')
        backfill(root, strategy=strategy)
        return root

    whole = replayed(tmp_path / "whole")
    as_if_very_large(monkeypatch)
    batched = replayed(tmp_path / "batched")

    tables = ["deliveries", "home_flows", "home_costs", "settlements"]
    if strategy == "seller":
        tables += ["reserve_holdings", "reserve_settlements"]
        assert table(batched, "decisions").shards.item() > 1
        assert table(batched, "settlements").called_kwh.any()
    for name in tables:
        pd.testing.assert_frame_equal(table(batched, name), table(whole, name), atol=1e-6)
    assert backfill(batched, strategy=strategy)[0].skipped


def test_stored_deliveries_that_are_damaged_in_one_part_are_not_read_in_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr("flows.day.ledger._IDS_READ_AT_ONCE", 1)
    ledger = Ledger(Lake(tmp_path), "live", "idle")
    starts = pd.date_range(at(DAY, "00:00"), periods=2, freq="h")
    parts = [pd.DataFrame({"start": starts, "device_id": name, "energy_kwh": [1.0, 2.0]}) for name in "ab"]
    ledger.write("deliveries", DAY, iter(parts))

    def read():
        return ledger.read_by_step("deliveries", DAY, pd.Index([*"abc"], name="device_id"), starts, ["energy_kwh"])

    (energy_kwh,), row_count = read()
    assert row_count == 4
    np.testing.assert_array_equal(energy_kwh, [[1, 2], [1, 2], [np.nan, np.nan]])

    path = ledger.lake.slice_path("deliveries", DAY, "live", "idle")
    chunk = pq.read_metadata(path).row_group(1).column(2)
    content = bytearray(path.read_bytes())
    content[chunk.data_page_offset + chunk.total_compressed_size - 1] ^= 1
    path.write_bytes(content)
    assert read() == ([], 0)
