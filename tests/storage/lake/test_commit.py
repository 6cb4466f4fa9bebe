import os
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from datetime import date
from itertools import count

import pandas as pd
import pytest

from storage.ingest import ingest_table
from storage.lake.commit import input_transaction
from storage.lake.lease import WriteRefusedError
from tests.storage.builders import lake_bytes, make_workspace

SLICE = {"day": date(2025, 3, 3), "mode": "live", "strategy": "idle"}


def write(lake, number, *tables):
    for table in tables:
        lake.write(table, pd.DataFrame({"value": [number]}), **SLICE)


def test_a_transaction_killed_at_any_rename_is_whole_or_absent_for_the_next_holder_of_a_lock(tmp_path, monkeypatch):
    workspace = make_workspace(tmp_path)
    replace = os.replace
    seen = []
    for last in range(7):
        write(workspace.lake, 1, "a", "b", "c")

        def until_killed(*paths, renames=count(), last=last):  # noqa: B008
            if next(renames) >= last:
                raise KeyboardInterrupt
            replace(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", until_killed)
            try:
                with workspace.lake.transaction() as draft:
                    write(draft, 2, "a", "b")
                    draft.delete("c", **SLICE)
            except KeyboardInterrupt:
                pass
        with workspace.lock("live"):
            seen.append([workspace.lake.read(table).value.tolist() for table in "abc"])
    assert seen == [[[1], [1], [1]]] * 3 + [[[2], [2], []]] * 4


def test_a_flows_thread_shares_its_lock_and_can_write_nothing_once_that_is_released(tmp_path):
    workspace = make_workspace(tmp_path)
    prices = pd.DataFrame(
        {"start": pd.date_range("2025-03-03", periods=2, freq="h", tz="UTC"), "price_eur_per_mwh": 80.0}
    )

    def locked_write():
        with workspace.lock("live", 0):
            write(workspace.lake, 1, "a")

    with ThreadPoolExecutor(1) as thread:
        with workspace.lock("live"):
            context = copy_context()
            thread.submit(context.run, locked_write).result()
        before = lake_bytes(workspace)
        for change in (
            lambda: write(workspace.lake, 2, "a"),
            lambda: workspace.lake.delete("a", **SLICE),
            lambda: workspace.lake.write_arrays(["late"], {"x": [1]}),
            lambda: ingest_table(workspace, "prices", prices, "late"),
        ):
            with pytest.raises(WriteRefusedError):
                thread.submit(context.run, change).result()
    assert lake_bytes(workspace) == before


def test_an_ingest_that_was_given_up_leaves_the_next_ones_draft_alone(tmp_path):
    workspace = make_workspace(tmp_path)
    given_up = input_transaction(workspace.lake.root)
    with workspace.lock("ingest"):
        context = copy_context()
        old = context.run(given_up.__enter__)
    with workspace.lock("ingest"), input_transaction(workspace.lake.root) as draft:
        with draft.writing("prices", "new") as file:
            file.write(b"new")
        with pytest.raises(WriteRefusedError) as refused:
            context.run(old.writing("prices", "old").__enter__)
        context.run(given_up.__exit__, refused.type, refused.value, None)
    assert [path.name for path in (workspace.lake.root / "inputs/prices").iterdir()] == ["new"]
