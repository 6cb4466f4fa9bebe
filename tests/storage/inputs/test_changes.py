import os
from datetime import date, timedelta

import pytest

from storage.ingest import ingest_files, ingest_inbox, ingest_table
from storage.inputs.changes import change_mark, changed_days, damaged_kinds
from storage.known.digests import content_digests
from storage.lake.damage import take_damage_notices
from storage.readers import ReadOptions
from storage.workspace import open_workspace
from tests.storage.builders import drop, make_workspace, put, rows, sessions, utc, view

DAYS = [date(2025, 1, 5) + timedelta(number) for number in range(12)]
TENTH = (utc("2025-01-10"), utc("2025-01-11"))


@pytest.fixture
def workspace(tmp_path):
    return make_workspace(tmp_path)


def changed(workspace, mark):
    return [day.day for day in changed_days(workspace, mark, DAYS)]


def test_days_count_as_changed_when_their_rows_are_ingested_or_become_available(workspace):
    put(workspace, "prices", "2025-01-06 10:00", price_eur_per_mwh=50)
    put(workspace, "prices", "2025-01-14 10:00", price_eur_per_mwh=50)
    assert changed(workspace, "") == [6, 7, 14, 15]
    mark = change_mark(workspace, utc("2025-01-12"))
    put(workspace, "prices", "2025-01-06 10:00", price_eur_per_mwh=50)
    put(workspace, "prices", "2025-01-10 10:00", price_eur_per_mwh=50)
    assert changed(workspace, mark) == [10, 11, 14, 15]
    assert changed(workspace, change_mark(workspace, utc("2025-01-14"))) == []


def test_a_shortened_session_changes_the_days_that_it_no_longer_reaches(workspace):
    ingest_table(workspace, "sessions", sessions(("2025-01-06 17:00", "2025-01-09 08:00")), "a")
    mark = change_mark(workspace, None)
    ingest_table(workspace, "sessions", sessions(("2025-01-06 17:00", "2025-01-06 20:00")), "b")
    assert 9 in changed(workspace, mark)


def test_a_digest_follows_the_values_and_not_the_revisions(workspace):
    def digests():
        return content_digests(workspace, None, *TENTH, ["meters", "prices"], homes=["flat"])

    put(workspace, "meters", "2025-01-10", home_id="flat", load_kwh=[1] * 24)
    first = digests()
    put(workspace, "meters", "2025-01-10", source="b", home_id="flat", load_kwh=2)
    assert digests() != first
    put(workspace, "meters", "2025-01-10", source="c", home_id="flat", load_kwh=1)
    put(workspace, "meters", "2025-01-10", home_id="roof", load_kwh=1, pv_kwh=0)
    assert digests() == first
    assert list(first) == ["meters"]


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[40] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [os.remove, lambda path: path.write_bytes(path.read_bytes()[:200]), flip_a_bit])
def test_a_damaged_partition_is_a_gap_and_a_warning(workspace, damage):
    put(workspace, "meters", "2025-01-10", home_id="flat", load_kwh=[1] * 48)
    damage(workspace.lake.root / "inputs/meters/2025-01-10.parquet")
    for _ in range(2):
        assert view(workspace, "2025-01-10", 48).load_kwh.flat.count() == 24
        assert "2025-01-10.parquet is" in take_damage_notices(workspace.root)[0].text
    assert damaged_kinds(workspace, *TENTH) == {"meters"}


def test_the_remedy_for_a_damaged_input_loses_nothing(workspace):
    drop(workspace, "meters/b.csv", rows("2025-01-10", home_id="flat", load_kwh=[0.5] * 24))
    ingest_inbox(workspace)
    drop(workspace, "meters/a.csv", rows("2025-01-10", home_id="flat", load_kwh=[2]))
    ingest_inbox(workspace)
    (workspace.root / "inbox/meters/b.csv").rename(workspace.root / "inbox/meters/renamed.csv")
    (workspace.lake.root / "inputs/meters/2025-01-10.parquet").write_bytes(b"torn")
    ingest_inbox(workspace)
    assert view(workspace, "2025-01-10", 24).load_kwh.flat.sum() == 13.5
    assert not damaged_kinds(workspace, *TENTH)
    assert [path.read_bytes() for path in (workspace.lake.root / "_damaged").rglob("*.parquet.*")] == [b"torn"]


def test_a_correction_that_no_file_has_counts_as_lost_until_it_is_ingested_again(workspace):
    drop(workspace, "meters/a.csv", rows("2025-01-10", home_id="flat", load_kwh=[0.5] * 24))
    ingest_inbox(workspace)
    put(workspace, "meters", "2025-01-10", home_id="flat", load_kwh=2)
    (workspace.lake.root / "inputs/meters/2025-01-10.parquet").unlink()
    ingest_inbox(workspace)
    assert damaged_kinds(workspace, *TENTH) == {"meters"}
    put(workspace, "meters", "2025-01-10", home_id="flat", load_kwh=2)
    assert not damaged_kinds(workspace, *TENTH)


def test_a_lost_log_does_not_have_a_file_read_again_without_its_options(workspace):
    table = rows("2025-01-10", home_id="flat", load_kwh=[1, 2]).drop(columns="end")
    path = drop(workspace, "meters/a.csv", table.assign(start=table.start.dt.tz_localize(None)))
    ingest_files(workspace, "meters", [path], ReadOptions(timezone="UTC"))
    (workspace.lake.root / "inputs/meters/_ingested.json").write_text("{")
    assert ingest_inbox(workspace).new_rows == 0


def test_any_command_finishes_an_ingest_that_was_killed_while_it_published(workspace, monkeypatch):
    put(workspace, "prices", "2025-01-01", price_eur_per_mwh=50)
    replace = os.replace

    def only_the_first_day(source, target):
        if "2025-01-10" not in str(target):
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", only_the_first_day)
        put(workspace, "meters", "2025-01-10", home_id="flat", load_kwh=[1] * 48)
    assert view(open_workspace(workspace.root), "2025-01-10", 48).load_kwh.flat.count() == 48
