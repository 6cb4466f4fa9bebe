"""A script that made workspace.tar.xz. It must be run on the code of commit 061e0ec: `python write.py ARCHIVE`.

The data is synthetic. Two days are backfilled. Of the live days 14 May is settled, 15 May is planned, and 16 May is
bid. `exports/` holds what `flexbid export` then printed, and `later/` what it printed after the two days were settled.
"""

import contextlib
import sys
import tarfile
import tempfile
from datetime import date
from pathlib import Path

from flows.cli import main
from flows.synthetic import write_workspace

SETTINGS = """
[operations]
workers = 1
[forecast]
load_model = "naive"
pv_model = "naive"
price_model = "last_week"
scenarios = 4
"""
RESULTS = ("forecasts", "bids", "setpoints", "deliveries", "settlements", "evaluations", "decisions", "home_costs")
INPUTS = ("meters", "prices", "imbalance", "weather", "sessions")
LIVE = ("--strategy", "stochastic,idle,adp")


def flexbid(root, *arguments):
    assert main(["-w", str(root), *arguments]) == 0


def export(root, folder, tables):
    folder.mkdir()
    for table in tables:
        with (folder / f"{table}.csv").open("w") as file, contextlib.redirect_stdout(file):
            flexbid(root, "export", table)


def write(archive, folder):
    root = folder / "workspace"
    write_workspace(root, homes=4, first_day=date(2025, 5, 3), days=16)
    with (root / "flexbid.toml").open("a") as file:
        file.write(SETTINGS)
    flexbid(root, "backfill", "2025-05-11", "2025-05-12", "--strategy", "idle,stochastic,hindsight", "--no-prefect")
    for day in (13, 14):
        flexbid(root, "run", "--now", f"2025-05-{day}T10:00", *LIVE, "--no-prefect")
        flexbid(root, "plan", "--now", f"2025-05-{day}T13:15", *LIVE, "--no-prefect")
    flexbid(root, "run", "--now", "2025-05-15T10:00", *LIVE, "--no-prefect")
    export(root, folder / "exports", (*RESULTS, *INPUTS, "desk"))
    with tarfile.open(archive, "w:xz") as tar:
        for name in ("workspace", "exports"):
            tar.add(folder / name, name, filter=anonymous)
        flexbid(root, "run", "--now", "2025-05-17T10:00", *LIVE, "--no-prefect")
        export(root, folder / "later", ("settlements", "evaluations"))
        tar.add(folder / "later", "later", filter=anonymous)


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.endswith(".lock") else member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(sys.argv[1]), Path(scratch))
