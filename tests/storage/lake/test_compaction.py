import os
from contextlib import suppress
from datetime import date, timedelta
from itertools import count

import numpy as np
import pandas as pd
import pytest

from storage.lake import Lake, commit
from storage.lake.commit import recover
from storage.lake.compaction import compact
from storage.lake.damage import take_damage_notices

DAYS = [date(2025, 2, 27) + timedelta(number) for number in range(4)]
TODAY = date(2025, 3, 8)
LIVE = {"mode": "live", "strategy": "idle"}


def filled(root):
    """Two days of February and two of March. Day n has n rows of the value n, and one day has a further column."""
    lake = Lake(root / "lake")
    for number, day in enumerate(DAYS):
        rows = pd.DataFrame({"value": [float(number)] * number})
        lake.write("bids", rows.assign(gap=0.5) if number == 1 else rows, day=day, **LIVE)
        lake.write_arrays(("closed", "live", "idle", day), {"number": np.array(number)})
    return lake


def values(lake):
    seen_by_pandas = sorted(pd.read_parquet(lake.root / "bids").value)
    assert sorted(lake.read("bids").value) == seen_by_pandas
    return seen_by_pandas


def test_a_month_that_is_over_becomes_one_file_and_reads_as_before(tmp_path):
    lake = filled(tmp_path)
    before = lake.read("bids")
    assert compact(lake.root, TODAY - timedelta(1)) == 0
    assert compact(lake.root, TODAY) == 4
    names = sorted(path.name for path in (lake.root / "bids/live/idle").iterdir())
    assert names == ["2025-02.parquet", "2025-03-01.parquet", "2025-03-02.parquet"]
    pd.testing.assert_frame_equal(lake.read("bids"), before)
    pd.testing.assert_frame_equal(pd.concat(lake.batches("bids", DAYS[0], DAYS[-1], **LIVE)), before)
    assert values(lake) == [1, 2, 2, 3, 3, 3]
    assert lake.days("bids") == DAYS
    assert lake.strategies("bids") == ["idle"]
    assert lake.read("bids", DAYS[1], DAYS[1]).gap.tolist() == [0.5]
    assert lake.read_arrays(("closed", "live", "idle", DAYS[1]))["number"] == 1


def test_a_compacted_day_can_be_replaced_and_deleted(tmp_path):
    lake = filled(tmp_path)
    compact(lake.root, TODAY)
    with lake.transaction() as draft:
        draft.write("bids", pd.DataFrame({"value": [7.0], "notes": "new"}), day=DAYS[0], **LIVE)
        draft.delete("bids", day=DAYS[1], **LIVE)
        draft.write_arrays(("closed", "live", "idle", DAYS[0]), {"number": np.array(7)})
    lake.delete_arrays(("closed", "live", "idle", DAYS[1]))
    assert values(lake) == [2, 2, 3, 3, 3, 7]
    assert lake.read_arrays(("closed", "live", "idle", DAYS[0]))["number"] == 7
    assert lake.read_arrays(("closed", "live", "idle", DAYS[1])) is None
    lake.write("bids", pd.DataFrame({"value": [8.0]}), day=DAYS[1], **LIVE)
    assert compact(lake.root, TODAY) == 1
    assert values(lake) == [2, 2, 3, 3, 3, 7, 8]


@pytest.mark.parametrize("can_swap_folders", [True, False])
def test_a_kill_at_any_step_of_a_compaction_loses_and_doubles_nothing(tmp_path, monkeypatch, can_swap_folders):
    for last in count():
        lake = filled(tmp_path / str(last))
        steps = count()

        def until_killed(operation, steps=steps, last=last):
            def attempt(*arguments, **options):
                if next(steps) >= last:
                    raise KeyboardInterrupt
                return operation(*arguments, **options)

            return attempt

        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            patch.setattr(os, "replace", until_killed(os.replace))
            patch.setattr(commit, "_sync_folder", until_killed(lambda _: None))
            if not can_swap_folders:
                patch.setattr(commit, "exchange", lambda *_: False)
            compact(lake.root, TODAY)
            return
        if not can_swap_folders:
            recover(lake.root)
        assert values(lake) == [1, 2, 2, 3, 3, 3]
        assert lake.read_arrays(("closed", "live", "idle", DAYS[1]))["number"] == 1


def test_a_damaged_day_is_not_compacted_and_is_kept_when_it_is_written_again(tmp_path):
    lake = filled(tmp_path)
    lake.slice_path("bids", DAYS[1], **LIVE).write_bytes(b"torn")
    assert compact(lake.root, TODAY) == 2
    assert "2025-02-28.parquet is damaged" in take_damage_notices(tmp_path)[0].text
    lake.write("bids", pd.DataFrame({"value": [1.0]}), day=DAYS[1], **LIVE)
    assert [path.read_bytes() for path in (lake.root / "_damaged").rglob("*.parquet.*")] == [b"torn"]
