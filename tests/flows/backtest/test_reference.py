"""Real data, checked by tools that share no code with flexbid."""

import shutil
import subprocess
import sys
from datetime import date

import pandas as pd
import pytest

from flows.backtest.solve import solve_case
from tests.flows.workspaces import QUICK, TRADER, backfill, configure, drop, table


def passes(*command):
    done = subprocess.run([sys.executable, *map(str, command)], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("name", "first", "strategies"),
    [
        pytest.param("fr-2015", date(2015, 11, 1), ("self-consumption", "paper"), marks=pytest.mark.slow),
        pytest.param("nl-2024", date(2024, 5, 11), ("idle", "hindsight", "stochastic"), marks=pytest.mark.slow),
        ("de-2026", date(2025, 9, 30), ("stochastic",)),
    ],
)
def test_the_audit_finds_no_fault(shared, tmp_path, name, first, strategies):
    root = tmp_path / name
    shutil.copytree(shared / "data/workspaces" / name, root, copy_function=shutil.copyfile)
    root.chmod(0o755)
    configure(root, QUICK + "history_days = 28\n")
    for strategy in strategies:
        backfill(root, first, 2, strategy)
        passes(shared / "tools/audit.py", root, strategy)


@pytest.mark.slow
def test_the_audit_finds_no_fault_in_intraday_trades_by_the_hour(shared, tmp_path):
    root = tmp_path / "nl-2024"
    shutil.copytree(shared / "data/workspaces/nl-2024", root, copy_function=shutil.copyfile)
    for folder in (root, root / "inbox"):
        folder.chmod(0o755)
    drop(root, "intraday", "published", pd.read_parquet(shared / "data/extras/nl_intraday.parquet"))
    configure(root, f'{QUICK}history_days = 28\n{TRADER}block_orders = 4\nreplan_on = ["arrival", "prices"]\n')
    backfill(root, date(2024, 9, 24), 2, "trader")
    assert table(root, "settlements").intraday_kwh.abs().sum() > 10
    passes(shared / "tools/audit.py", root, "trader")


@pytest.mark.parametrize(("solver", "options"), [("fast", []), ("general", ["--paper"])])
def test_a_solved_case_passes_the_independent_check(shared, tmp_path, solver, options):
    passes(shared / "tools/case.py", "make", tmp_path / "case.json", *options)
    solve_case(tmp_path / "case.json", tmp_path / "out", solver)
    passes(shared / "tools/case.py", "check", tmp_path / "case.json", tmp_path / "out")
