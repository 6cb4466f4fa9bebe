"""The inputs of the reserve markets, such as capacity prices, awards and the frequency, and what batteries held."""

import numpy as np
import pandas as pd

from storage.input_kinds import HELD_COLUMNS, KINDS
from storage.inputs.instants import DAY, SECOND, instant, instants, timestamps
from storage.inputs.store import InputStore, empty_frame, stored_rows
from storage.known.fills import current_fills
from storage.known.grid import Floats, Window, known_pieces, on_grid
from storage.workspace import OpenedWorkspace

MAX_FREQUENCY_SPACING_SECONDS = 60
"""A reading of the frequency holds until the next. The time by which a wait exceeds this counts as a gap."""

_LONGEST_ROW = pd.Timedelta(hours=25)


def product_rows(
    workspace: OpenedWorkspace, kind_name: str, as_of: int, first: pd.Timestamp, end: pd.Timestamp
) -> pd.DataFrame:
    """Return the current prices, awards or calls that overlap [first, end), by start and product."""
    kind = KINDS[kind_name]
    columns = ["start", "end", "product", *kind.values]
    if not InputStore(workspace, kind).partitions():
        return empty_frame(kind)[columns]
    rows = stored_rows(workspace, kind_name, first - _LONGEST_ROW, end + _LONGEST_ROW)
    rows = rows[instants(rows.available_at) <= as_of]
    rows = current_fills(rows, kind) if kind.adds_up else current_intervals(rows)
    rows = rows[(rows.end > first) & (rows.start < end)]
    return rows[columns].sort_values(["start", "product", *reversed(kind.values)], ignore_index=True)


def current_intervals(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that no later row of the same product overlaps. `rows` are in the order of superseding."""
    rows = rows.drop_duplicates(["product", "start", "end"], keep="last")
    is_current = np.ones(len(rows), bool)
    starts = instants(rows.start)
    ends = instants(rows.end)
    for positions in rows.groupby("product").indices.values():
        by_start = positions[np.argsort(starts[positions], kind="stable")]
        if (starts[by_start[1:]] >= ends[by_start[:-1]]).all():
            continue
        for rank, position in enumerate(positions):
            later = positions[rank + 1 :]
            is_current[position] = not ((starts[later] < ends[position]) & (ends[later] > starts[position])).any()
    return rows[is_current]


def held_kw(workspace: OpenedWorkspace, window: Window, device_ids: pd.Index) -> Floats | None:
    """Return the recorded [product, device, step] holdings, or None if there is no record in the window.

    Otherwise, whatever has no record was not held.
    """
    store = InputStore(workspace, KINDS["device_reserves"])
    partitions = store.partitions(window.first, window.end)
    if not partitions:
        return None
    held = np.full((len(HELD_COLUMNS), len(device_ids), len(window.starts)), np.nan)
    for partition in partitions:
        in_window, in_partition = window.overlap(partition)
        for positions, rows in known_pieces(store, partition, window.as_of, device_ids):
            for name, values in on_grid(rows, partition, window.step, device_ids[positions], energy=False).items():
                held[HELD_COLUMNS.index(name), positions, in_window] = values[in_partition].T
    return None if np.isnan(held).all() else np.nan_to_num(held)


def frequency(workspace: OpenedWorkspace, as_of: int, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """Return the readings in [first, end), oldest first, after the last one of the 24 hours before `first`."""
    store = InputStore(workspace, KINDS["frequency"])
    first_instant = instant(first)
    end_instant = instant(end)
    time_parts = [np.zeros(0, np.int64)]
    value_parts = [np.zeros(0)]
    for partition in store.partitions(first_instant - DAY, end_instant):
        rows = store.rows(partition).known_by(as_of)
        wanted = (rows.start >= first_instant - DAY) & (rows.start < end_instant)
        time_parts.append(rows.start[wanted])
        value_parts.append(rows.values["frequency_hz"][wanted])
    times = np.concatenate(time_parts)
    values = np.concatenate(value_parts)

    order = np.argsort(times, kind="stable")  # Revisions of one reading keep the order in which they supersede.
    is_last_revision = np.diff(times[order], append=end_instant) > 0
    current = order[is_last_revision]
    earlier_count = int(np.searchsorted(times[current], first_instant))
    current = current[max(earlier_count - 1, 0) :]
    return pd.DataFrame({"start": timestamps(times[current]), "frequency_hz": values[current]})


def frequency_gap_seconds(readings: pd.DataFrame, first: pd.Timestamp, end: pd.Timestamp) -> float:
    """Return how much of [first, end) has no reading in the `MAX_FREQUENCY_SPACING_SECONDS` before it."""
    times = instants(readings.start)
    holds_until = np.minimum(np.append(times[1:], instant(end)), times + MAX_FREQUENCY_SPACING_SECONDS * SECOND)
    covered = holds_until.clip(instant(first), instant(end)) - times.clip(instant(first), instant(end))
    return (instant(end) - instant(first) - int(covered.sum())) / SECOND
