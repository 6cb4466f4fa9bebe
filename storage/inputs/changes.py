"""Tells which delivery days have new inputs since an earlier point, without reading any rows."""

import json
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pandas as pd

from storage.calendar import day_start
from storage.input_kinds import KINDS
from storage.inputs.instants import DAY, UNSTATED, instant
from storage.inputs.store import InputStore
from storage.workspace import OpenedWorkspace


def change_mark(workspace: OpenedWorkspace, as_of: pd.Timestamp | None) -> str:
    """Return a text that stands for what the lake knows at `as_of`. Take it before reading the rows that it covers."""
    numbers = {name: InputStore(workspace, kind).index().last_number for name, kind in KINDS.items()}
    return json.dumps({"as_of": instant(as_of), "numbers": numbers})


def changed_days(workspace: OpenedWorkspace, mark: str, days: Iterable[date]) -> dict[date, set[str]]:
    """Return those of `days` whose known rows may differ since `change_mark` gave `mark`, with the kinds of those rows.

    Rows count if they were ingested since, or were not available then. A day also counts if it only shares a UTC day
    with them. With an empty mark, all rows count.
    """
    as_of = UNSTATED
    numbers: dict[str, int] = {}
    with suppress(ValueError):
        stored = json.loads(mark)
        as_of = stored["as_of"]
        numbers = stored["numbers"]

    wanted = sorted(set(days))
    first_utc_day, end_utc_day = _utc_days(workspace, wanted)
    changed: dict[date, set[str]] = {}
    for name, kind in KINDS.items():
        index = InputStore(workspace, kind).index()
        seen = numbers.get(name, 0)
        is_changed = np.full(len(wanted), seen > index.last_number)  # The lake was set back, as from a backup.
        for (first, end), change in index.changes.items():
            if change.number > seen or change.known_by > as_of:
                is_changed |= (first_utc_day < end) & (end_utc_day > first)
        for position in np.flatnonzero(is_changed):
            changed.setdefault(wanted[position], set()).add(name)
    return dict(sorted(changed.items()))


def damaged_kinds(
    workspace: OpenedWorkspace, first: pd.Timestamp, end: pd.Timestamp, kinds: Iterable[str] = KINDS
) -> set[str]:
    """Return the kinds that have lost rows of [first, end): a file is missing, damaged, or was rebuilt only in part."""
    return {name for name in kinds if not InputStore(workspace, KINDS[name]).is_whole(instant(first), instant(end))}


def _utc_days(workspace: OpenedWorkspace, days: list[date]) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each delivery day, the span [first, end) of the UTC days that it touches."""
    site = workspace.settings.site
    starts = np.array([instant(day_start(site, day)) for day in days], np.int64)
    ends = np.array([instant(day_start(site, day + timedelta(1))) for day in days], np.int64)
    # A level that was measured just before midnight belongs to the next day too.
    return (starts - DAY // 24) // DAY, -(-ends // DAY)
