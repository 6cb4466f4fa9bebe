"""A workspace with work in progress, and the commands that continue it. record.py archives it as a release wrote it.

Two days are backfilled. Of the live days, 14 May is settled, 15 May has intraday trades and later plans, and 16 May
has only its day-ahead bid.
"""

import io
import tarfile
from datetime import timedelta
from pathlib import Path

import pandas as pd

from tests.compatibility import cases
from tests.compatibility.cases import DAY, dispatch_at, run_at
from tests.compatibility.snapshots import RECORDED, Tables, result_tables, write_tables

ARCHIVE = RECORDED / "format_2.tar.xz"
EXPORTS = RECORDED / "format_2_exports.zip"
CONTINUED = RECORDED / "format_2_continued.zip"

INPUTS = ("meters", "prices", "imbalance", "intraday", "weather", "sessions")
BACKFILLED = "idle,stochastic,hindsight"
LIVE = ("--strategy", "trader,idle")


def start(root: Path) -> None:
    cases.write_homes(root, charges=True, heat_pump_share=0.5)
    cases.add_peak_charge(root)
    cases.add_intraday(root)
    cases.set_planning(root, 'strategy = "trader"')
    cases.backfill(root, BACKFILLED, first=DAY - timedelta(2), days=2)
    for day in (-1, 0):
        run_at(root, day, "10:00", "run", *LIVE)
        run_at(root, day, "13:15", "plan", *LIVE)
    run_at(root, 0, "14:30", "trade", "ida1")
    run_at(root, 1, "00:00", "replan")
    run_at(root, 1, "09:30", "trade", "ida3")
    run_at(root, 1, "10:00", "run", *LIVE)
    run_at(root, 1, "11:00", "replan")


def export_all(root: Path) -> Tables:
    names = [*result_tables(root), *INPUTS, "desk"]
    return {name: pd.read_csv(io.StringIO(cases.flexbid(root, "export", name))) for name in names}


def carry_on(root: Path) -> Tables:
    """Dispatch, plan, replan, bid, settle and backfill. Returns the tables, and what `dispatch` printed."""
    setpoints = dispatch_at(root, 1, "12:10")
    run_at(root, 1, "13:15", "plan", *LIVE)
    run_at(root, 1, "16:00", "replan")
    cases.keep_recorded_defaults(root)  # The days that were bid before the upgrade need no such setting.
    run_at(root, 2, "10:00", "run", *LIVE)
    run_at(root, 3, "10:00", "run", *LIVE)
    cases.backfill(root, BACKFILLED)
    return result_tables(root) | {"dispatch": setpoints}


def unpack(folder: Path) -> Path:
    with tarfile.open(ARCHIVE) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder / "workspace"


def record(folder: Path) -> None:
    start(folder / "original")
    with tarfile.open(ARCHIVE, "w:xz") as archive:
        archive.add(folder / "original", "workspace", filter=_without_owner_or_locks)
    write_tables(EXPORTS, export_all(unpack(folder / "exported")))
    write_tables(CONTINUED, carry_on(unpack(folder / "continued")))


def _without_owner_or_locks(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return None if member.name.endswith(".lock") else member
