from datetime import date

import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy import nan

from storage.ingest import ingest_table
from storage.known.batches import Batches
from storage.known.filling import readings_in_batches
from storage.lake.parquet import IndexedFile
from storage.quality import check
from tests.storage.builders import make_workspace, put, rows, view

DAY = "2025-03-03"


@pytest.fixture(autouse=True)
def batches_of_two(monkeypatch):
    monkeypatch.setattr("storage.known.batches.HOMES_PER_BATCH", 2)
    monkeypatch.setattr("storage.known.batches.HOMES_IN_BLOCK", 1)


def homes_csv(**has_load):
    lines = [f"{home},17,17,0,{str(flag).lower()}" for home, flag in has_load.items()]
    return "\n".join(["home_id,import_limit_kw,export_limit_kw,pv_kwp,has_load", *lines, ""])


def homes_of(batches):
    return ["".join(batch.portfolio.homes.home_id) for batch in batches]


def test_every_batch_has_a_household(tmp_path):
    workspace = make_workspace(
        tmp_path, batteries=None, evs=None, homes=homes_csv(a=False, b=False, c=True, d=True, e=False, f=True, g=True)
    )
    assert homes_of(Batches.of(workspace)) == ["abcde", "fg"]


def test_a_home_that_never_reported_is_estimated_from_the_homes_of_all_batches(tmp_path):
    workspace = make_workspace(tmp_path, batteries=None, evs=None, homes=homes_csv(a=True, b=True, c=True, d=True))
    for home, load_kwh in {"b": [1, 1], "c": [2, nan], "d": [6, 4]}.items():
        put(workspace, "meters", DAY, home_id=home, load_kwh=load_kwh)
    starts = pd.DatetimeIndex(rows(DAY, value=[0, 0]).start)
    batches = readings_in_batches(lambda _, metered: metered.load_kwh, Batches.of(workspace), starts, None)
    load_kwh = pd.concat([frame for _, frame in batches], axis=1)
    assert load_kwh.to_dict("list") == {"a": [3, 2.5], "b": [1, 1], "c": [2, 2.5], "d": [6, 4]}


def test_a_large_file_is_written_in_the_order_of_the_portfolio_so_a_batch_reads_few_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("storage.inputs.store.PIECE_ROWS", 3)
    workspace = make_workspace(tmp_path, batteries=None, evs=None, homes=homes_csv(d=True, a=True, c=True, b=True))
    put(workspace, "meters", DAY, home_id="a", load_kwh=[1, 1, 1])
    for home in "bcd":
        put(workspace, "meters", DAY, home_id=home, load_kwh=[2, 2, 2])
    (path,) = (workspace.lake.root / "inputs/meters").glob("2*.parquet")
    assert pq.read_metadata(path).num_row_groups == 4
    with IndexedFile.open(path, "home_id") as file:
        assert [group["home_id"][0].as_py() for group in file.row_groups(pd.Index(["a", "d"]))] == ["d", "a"]
        assert file.rows(pd.Index(["a", "z"]))["load_kwh"].to_pylist() == [1, 1, 1]
        assert not len(file.rows(pd.Index(["z"])))


def test_many_sessions_are_read_batch_by_batch_also_where_one_has_no_ev(tmp_path, monkeypatch):
    monkeypatch.setattr("storage.inputs.store.PIECE_ROWS", 1)
    workspace = make_workspace(tmp_path, batteries=None, homes=homes_csv(a=True, b=True, flat=True))
    (ev,) = workspace.portfolio.visitors.index
    plug_in = pd.DatetimeIndex(rows(DAY, minutes=24 * 60, value=[0, 0, 0]).start)
    sessions = pd.DataFrame({"device_id": ev, "plug_in": plug_in, "plug_out": plug_in + pd.Timedelta(hours=8)})
    ingest_table(workspace, "sessions", sessions.assign(arrival_kwh=[1, 2, 3], departure_kwh=20), "first")
    ingest_table(workspace, "sessions", sessions[1:2].assign(arrival_kwh=5, departure_kwh=20), "corrected")
    assert view(workspace, DAY, 48).sessions.arrival_kwh.tolist() == [1, 5]


def test_the_quality_checks_judge_each_batch_by_the_whole_portfolio(tmp_path):
    """Only the last batch shows that the day was sunny, and that the first one's readings were due."""
    homes = "home_id,import_limit_kw,export_limit_kw,pv_kwp\na,17,17,1\nb,17,17,0\nc,17,17,1\nd,17,17,0\n"
    workspace = make_workspace(tmp_path, batteries=None, evs=None, homes=homes)
    load_kwh = [1, 2] * 24
    put(workspace, "meters", "2025-03-02 12:00", home_id="a", load_kwh=load_kwh, pv_kwh=0)
    put(workspace, "meters", "2025-03-02 12:00", home_id="c", load_kwh=load_kwh, pv_kwh=0.5)
    put(workspace, "meters", "2025-03-02 12:00", home_id="d", load_kwh=load_kwh)
    found = check(workspace, date(2025, 3, 3), date(2025, 3, 3)).query("kind == 'meters'")
    assert found[["id", "flag", "steps"]].to_numpy().tolist() == [["b", "gap", 24], ["a", "no_pv", 24]]
