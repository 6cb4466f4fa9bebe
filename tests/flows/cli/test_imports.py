import subprocess
import sys


def test_flows_without_prefect_load_no_library_that_only_others_need():
    code = "import sys, flows.backtest.backfill, flows.cli.launch; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"prefect", "distributed", "cvxpy", "matplotlib", "numba", "httpx", "scipy.signal"} & set(loaded)
