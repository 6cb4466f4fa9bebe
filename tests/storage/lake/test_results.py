import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import pandas as pd
import pytest

from storage.errors import InputError, WorkspaceBusyError
from storage.lake import Lake
from storage.lake.damage import take_damage_notices
from storage.workspace import open_workspace
from tests.storage.builders import lake_bytes, make_workspace, utc

MONDAY, TUESDAY, WEDNESDAY = (date(2025, 3, day) for day in (3, 4, 5))


@pytest.fixture
def lake(tmp_path):
    return Lake(tmp_path / "lake")


def write(lake, total_eur, day=MONDAY, mode="backfill", strategy="idle", **columns):
    frame = pd.DataFrame({"total_eur": total_eur, **columns})
    lake.write("evaluations", frame, day=day, mode=mode, strategy=strategy)


def test_a_rerun_replaces_only_its_own_day_mode_and_strategy(lake):
    write(lake, [1.0])
    write(lake, [2.0], mode="live")
    write(lake, [3.0], strategy="robust")
    write(lake, [4.0], day=TUESDAY)
    write(lake, [5.0])
    assert sorted(pd.read_parquet(lake.root / "evaluations").total_eur) == [2, 3, 4, 5]
    assert list(lake.read("evaluations", mode="backfill", strategy="idle").total_eur) == [5, 4]
    assert list(lake.read("evaluations", TUESDAY, WEDNESDAY).delivery_day) == [TUESDAY]
    assert lake.days("evaluations", "backfill", "idle") == [MONDAY, TUESDAY]
    assert lake.strategies("evaluations", "backfill") == ["idle", "robust"]


def test_empty_null_and_wider_slices_read_as_one_table(lake):
    write(lake, [], start=[], solver=[])
    write(lake, [1], TUESDAY, start=[None], solver=[np.nan], rounds=[3])
    write(lake, [2.5], WEDNESDAY, start=[utc("2025-03-05")], solver=pd.Categorical(["fast"]), rounds=[0.5])
    table = pd.read_parquet(lake.root / "evaluations")
    assert list(table.total_eur) == [1, 2.5]
    assert list(table.rounds) == [3, 0.5]
    assert list(table.solver.fillna("none")) == ["none", "fast"]
    assert table.start.dtype == "datetime64[us, UTC]"
    pd.testing.assert_frame_equal(lake.read("evaluations"), table)


def test_a_table_whose_last_slice_is_deleted_still_has_its_columns(lake):
    write(lake, [1.0])
    lake.delete("evaluations", day=MONDAY, mode="backfill", strategy="idle")
    assert pd.read_parquet(lake.root / "evaluations").shape == lake.read("evaluations").shape == (0, 4)


def test_no_name_steers_a_path_or_hides_a_slice(tmp_path, lake):
    names = ["../../up", "a/b", "..", "_hidden", ".hidden", "mode=live", "Idle", "idle", "nul", "é" * 300, "*", ""]
    for name in names:
        write(lake, [1.0], strategy=name)
        lake.write_arrays((name, name), {"name": np.array(name)})
    assert sorted(pd.read_parquet(lake.root / "evaluations").strategy) == sorted(names)
    assert [lake.read_arrays((name, name))["name"] for name in names] == names
    assert list(tmp_path.iterdir()) == [lake.root]
    assert len({path.name.lower() for path in (lake.root / "evaluations/backfill").iterdir()}) == len(names)


def test_arrays_of_python_objects_are_refused(lake):
    with pytest.raises(ValueError, match="pickle"):
        lake.write_arrays(("state",), {"levels": np.array([{}])})
    assert lake.read_arrays(("state",)) is None


def test_a_full_disk_leaves_the_lake_as_it_was(tmp_path, monkeypatch):
    workspace = make_workspace(tmp_path)
    write(workspace.lake, [1.0])
    before = lake_bytes(workspace)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write(workspace.lake, [2.0])
    assert lake_bytes(workspace) == before


def test_a_process_that_dies_in_a_write_leaves_the_old_slice_and_frees_its_lock(tmp_path):
    workspace = make_workspace(tmp_path)
    write(workspace.lake, [1.0])
    script = """
import datetime, os, sys, pandas
from storage.workspace import open_workspace
workspace = open_workspace(sys.argv[1])
os.fsync = lambda descriptor: os._exit(9)
with workspace.lock():
    frame = pandas.DataFrame({"total_eur": [2.0]})
    workspace.lake.write("evaluations", frame, day=datetime.date(2025, 3, 3), mode="backfill", strategy="idle")
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    with workspace.lock(wait_seconds=0):
        assert list(pd.read_parquet(tmp_path / "lake/evaluations").total_eur) == [1]


def test_writers_side_by_side_lose_no_row_and_no_column(lake):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: write(lake, [1.0], strategy=f"s{n}", **{f"part{n}_eur": [n]}), range(24)))
    table = pd.read_parquet(lake.root / "evaluations")
    assert table.filter(like="part").sum().sum() == sum(range(24))
    assert len(table) == 24


def test_a_second_run_is_kept_out_of_the_same_scope_only(tmp_path):
    workspace = make_workspace(tmp_path)

    def enter(scope):
        with workspace.lock(scope, wait_seconds=0):
            return scope

    with workspace.lock("backfill"), ThreadPoolExecutor(1) as other:
        assert enter("backfill") == "backfill"
        assert other.submit(enter, "live").result() == "live"
        with pytest.raises(WorkspaceBusyError, match="in use by another run"):
            other.submit(enter, "backfill").result()


def test_a_lake_of_a_newer_format_is_refused(tmp_path):
    workspace = make_workspace(tmp_path)
    write(workspace.lake, [1.0])
    (tmp_path / "lake/_format.json").write_text('{"format": 4}')
    with pytest.raises(InputError, match="Upgrade flexbid"):
        open_workspace(tmp_path)
    with pytest.raises(InputError, match="Upgrade flexbid"):
        write(workspace.lake, [2.0])


def test_a_damaged_file_is_named(lake):
    write(lake, [1.0])
    (lake.root / "evaluations/backfill/idle/2025-03-03.parquet").write_bytes(b"torn in half")
    assert lake.read("evaluations").empty
    (warning,) = take_damage_notices(lake.root.parent)
    assert "2025-03-03.parquet is damaged" in warning.text and "flexbid verify" in warning.text
