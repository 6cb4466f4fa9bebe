"""Notices the changes that must reach the devices at once: to the portfolio, and to limits and outages."""

from contextlib import suppress
from math import inf
from pathlib import Path

import pandas as pd

from flows.runtime.errors import describe
from storage.ingest import ingest_inbox
from storage.inputs.store import stored_rows
from storage.notices import Notice
from storage.workspace import OpenedWorkspace

URGENT_KINDS = ("limits", "outages")
LOCK_SECONDS = 15
"""The wait for another ingest, after which the attempt is repeated."""

FileVersions = dict[Path, tuple[int, int]]
"""Each file's time of change and its size."""


def watched_files(root: Path) -> FileVersions:
    """Return the versions of the settings, the portfolio, and the urgent inputs in the inbox and in the lake."""
    folders = [
        root / "portfolio",
        *(root / place / kind for place in ("inbox", "lake/inputs") for kind in URGENT_KINDS),
    ]
    versions = {}
    for path in (root / "flexbid.toml", *(path for folder in folders for path in folder.rglob("*"))):
        with suppress(OSError):  # It may have been removed meanwhile.
            status = path.stat()
            versions[path] = (status.st_mtime_ns, status.st_size)
    return versions


def ingest_urgent_files(workspace: OpenedWorkspace) -> list[Notice]:
    """Ingest the inbox's limits and outages, and return any warnings. Raise if another ingest holds the lock."""
    notices = []
    with workspace.lock("ingest", LOCK_SECONDS):
        for kind in URGENT_KINDS:
            try:
                notices += ingest_inbox(workspace, set_aside=True, only=kind).losses
            except Exception as error:
                notices.append(Notice.warning("ingest_failed", f"The inbox was not read. {describe(error)}"))
    return notices


def next_announcement_s(workspace: OpenedWorkspace, now: pd.Timestamp) -> float:
    """Return when the next stored limit or outage becomes known. Without `available_at`, that is at its start."""
    times_s = [inf]
    for kind in URGENT_KINDS:
        available_at = stored_rows(workspace, kind).available_at
        times_s += [moment.timestamp() for moment in available_at[available_at > now].unique()]
    return min(times_s)
