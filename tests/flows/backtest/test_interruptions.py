import errno
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.flows.commands import (
    COMMAND,
    FIRST,
    LAST,
    STRATEGIES,
    assert_same_results,
    background,
    flexbid,
    in_new_process,
    is_running,
    small_workspace,
    wait_until,
)

BACKFILL = ("backfill", FIRST, LAST, "--strategy", STRATEGIES, "--no-prefect")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks with the libraries loaded")
def test_a_backfill_killed_at_twenty_seeded_moments_ends_with_the_tables_of_an_unbroken_one(tmp_path):
    unbroken, broken = (small_workspace(tmp_path / name) for name in ("unbroken", "broken"))
    command = [sys.executable, "-m", "tests.flows.backtest.killing", unbroken, broken, *BACKFILL]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert sum(line.startswith("killed ") for line in done.stdout.splitlines()) == 20
    assert_same_results(broken, unbroken)


def test_a_full_disk_gives_one_message_and_the_rerun_ends_as_an_unbroken_one(backfilled, backfilled_copy, monkeypatch):
    settings = backfilled_copy / "flexbid.toml"
    original, fsync, writes = settings.read_text(), os.fsync, iter(range(25))

    def until_full(file):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(file)

    settings.write_text(original.replace("[market]", "[market]\nunserved_eur_per_kwh = 2"))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", until_full)
        assert flexbid("-w", backfilled_copy, *BACKFILL, status=1).err.startswith("The disk is full.")
    settings.write_text(original)
    flexbid("-w", backfilled_copy, *BACKFILL)
    assert_same_results(backfilled_copy, backfilled)


@pytest.mark.slow
def test_no_worker_outlives_a_killed_backfill_and_the_tables_end_as_the_serial_ones(tmp_path, backfilled):
    root, rng = small_workspace(tmp_path, "workers = 2"), random.Random(0)
    for settled in (0, 1, 3, 5):
        with background(COMMAND, "-w", root, *BACKFILL) as command:
            parent = psutil.Process(command.pid)
            wait_until(lambda parent=parent: len(parent.children()) >= 2)
            wait_until(lambda settled=settled: len(list(root.glob("lake/evaluations/*/*/*"))) >= settled)
            time.sleep(rng.uniform(0, 0.2))
            workers = parent.children(recursive=True)
            command.kill()
        wait_until(lambda workers=workers: not any(map(is_running, workers)), seconds=60)
    flexbid("-w", root, *BACKFILL)
    assert_same_results(root, backfilled)


@pytest.mark.slow
def test_two_backfills_started_at_once_take_turns(tmp_path, backfilled):
    root = small_workspace(tmp_path)
    with background(COMMAND, "-w", root, *BACKFILL, stdout=subprocess.PIPE, text=True) as other:
        outputs = [in_new_process("-w", root, *BACKFILL).out, other.communicate()[0]]
        assert other.returncode == 0
    assert sorted(output.count("unchanged") for output in outputs) == [0, 3]
    assert_same_results(root, backfilled)


@pytest.mark.slow
def test_a_damaged_file_that_only_the_workers_read_is_reported(tmp_path):
    root = small_workspace(tmp_path, "workers = 2")
    flexbid("-w", root, "ingest")
    (root / "lake/inputs/meters/2025-04-10.parquet").write_bytes(b"damaged")
    assert "lake/inputs/meters/2025-04-10.parquet is damaged" in in_new_process("-w", root, *BACKFILL).err
