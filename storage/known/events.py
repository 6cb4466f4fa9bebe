"""Inputs that are stored with their own times: charging sessions, levels, trades and restrictions.

A level is the measured energy in a device, in kWh.
A restriction is a temporary connection limit, a device's outage, or a household's absence.
"""

import hashlib
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.input_kinds import KINDS, LONGEST_ROW_DAYS
from storage.inputs.instants import FOREVER, Instants, instant, instants, timestamps
from storage.inputs.store import BULK_CACHE, InputStore, empty_frame, stored_rows
from storage.known.batches import Batches
from storage.known.fills import current_fills
from storage.known.grid import Floats, Window
from storage.tables import expand_ranges, isin_ids
from storage.workspace import OpenedWorkspace

_LONGEST_ROW = pd.Timedelta(days=LONGEST_ROW_DAYS)


def latest_revisions(rows: pd.DataFrame, kind_name: str, as_of: int) -> pd.DataFrame:
    """Return the last revision of each event known by `as_of`. A session replaces older ones that it overlaps."""
    kind = KINDS[kind_name]
    if kind.adds_up:
        return current_fills(rows[instants(rows.available_at) <= as_of], kind)
    key = [*kind.ids, kind.time]
    rows = rows[instants(rows.available_at) <= as_of].drop_duplicates(key, keep="last").sort_values(key)
    if kind.end is None or kind.is_restriction:
        return rows
    (id_column,) = kind.ids
    while True:
        same_id = rows[id_column] == rows[id_column].shift()
        overlapping = np.flatnonzero(same_id & (rows[kind.time] < rows[kind.end].shift()))
        if not len(overlapping):
            return rows
        revision = rows.revision.to_numpy()
        previous = overlapping - 1
        superseded = np.where(revision[overlapping] < revision[previous], overlapping, previous)
        rows = rows.drop(rows.index[superseded])


class _Sessions(NamedTuple):
    """The current sessions by `plug_in`, with their times as arrays."""

    rows: pd.DataFrame
    plug_in: Instants
    plug_out: Instants
    available: Instants
    has_revisions: bool
    """Whether any stored row was left out."""

    @classmethod
    def of(cls, stored: pd.DataFrame, as_of: int) -> "_Sessions":
        rows = latest_revisions(stored, "sessions", as_of)
        rows = rows.assign(ready_by=rows.ready_by.fillna(rows.plug_out)).sort_values(["plug_in", "device_id"])
        return cls(
            rows=rows[["device_id", "plug_in", "plug_out", "arrival_kwh", "departure_kwh", "ready_by"]],
            plug_in=instants(rows.plug_in),
            plug_out=instants(rows.plug_out),
            available=instants(rows.available_at),
            has_revisions=len(rows) < len(stored),
        )


def sessions(batches: Batches, as_of: int, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """Return the charging sessions of a portfolio's devices that overlap [first, end), by `plug_in`."""
    workspace = batches.workspace
    store = InputStore(workspace, KINDS["sessions"])
    # A session outside the period may supersede one within it.
    search_first = first - _LONGEST_ROW
    search_end = end + _LONGEST_ROW
    partitions = store.partitions(instant(search_first), instant(search_end))

    # Whole partitions are loaded, so that neighbouring periods share the cache entries.
    period = timestamps([partitions[0].first, partitions[-1].end]) if partitions else (search_first, search_end)

    def current(as_of: int, devices: pd.Index | None) -> _Sessions:
        selection = None if devices is None else hashlib.sha256(repr(devices.tolist()).encode()).digest()
        return BULK_CACHE.get(
            ("sessions", selection, *(store.version(partition, as_of) for partition in partitions)),
            lambda: _Sessions.of(stored_rows(workspace, "sessions", period[0], period[1], devices), as_of),
            lambda found: 20 * found.rows.size,
        )

    def in_period(devices: pd.Index | None) -> pd.DataFrame:
        # Usually no session supersedes another. What was known at any time is then a selection from one table.
        found = current(FOREVER, devices)
        if found.has_revisions:
            found = current(as_of, devices)
        overlaps = (found.plug_out > instant(first)) & (found.plug_in < instant(end))
        return found.rows[(found.available <= as_of) & overlaps]

    if store.is_large(*partitions):
        rows = pd.concat([in_period(batch.portfolio.visitors.index) for batch in batches])
        return rows.sort_values(["plug_in", "device_id"], ignore_index=True)
    rows = in_period(None)
    is_listed = isin_ids(rows.device_id, batches.portfolio.visitors.index)
    return (rows if is_listed.all() else rows[is_listed]).reset_index(drop=True)


def levels(workspace: OpenedWorkspace, as_of: int, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """Return the levels that were measured in [first, end), oldest first."""
    rows = latest_revisions(stored_rows(workspace, "levels", first, end), "levels", as_of)
    return rows.sort_values(["time", "device_id"])[["time", "device_id", "level_kwh"]]


def trades(workspace: OpenedWorkspace, window: Window) -> pd.DataFrame:
    """Return the confirmed trades by step and auction.

    Each trade is spread evenly over its time. A product with no trade adds nothing to its step. A step's price is
    weighted by volume, or is the plain mean if its volumes cancel.
    """
    first, end = timestamps([window.first, window.end])
    rows = latest_revisions(stored_rows(workspace, "trades", first - _LONGEST_ROW, end), "trades", window.as_of)
    rows = rows[rows.end > first]
    row, step, shared_time = _touched_steps(rows, window)
    duration = instants(rows.end) - instants(rows.start)
    volume = shared_time * (rows.volume_kwh.to_numpy() / duration)[row]
    price = rows.price_eur_per_mwh.to_numpy()[row]
    parts = pd.DataFrame(
        {
            "start": window.starts[step],
            "auction": rows.auction.array[row],
            "volume_kwh": volume,
            "price_eur_per_mwh": price,
            "cost_eur": volume * price / 1000,
        }
    )
    aggregations = {"volume_kwh": "sum", "price_eur_per_mwh": "mean", "cost_eur": "sum"}
    steps = parts.groupby(["start", "auction"], as_index=False).agg(aggregations)
    weighted_price = 1000 * steps.cost_eur / steps.volume_kwh.where(steps.volume_kwh.abs() > 1e-9)
    return steps.assign(price_eur_per_mwh=weighted_price.fillna(steps.price_eur_per_mwh))


def restrictions(workspace: OpenedWorkspace, kind_name: str, window: Window, ids: pd.Index) -> pd.DataFrame:
    """Return the restrictions of one kind on `ids` that touch the window, in the order in which they became known."""
    kind = KINDS[kind_name]
    columns = [*kind.ids, "start", "end", *kind.values, *kind.details]
    if not InputStore(workspace, kind).partitions():
        return _no_restrictions(kind_name, tuple(columns)).copy(deep=False)
    first, end = timestamps([window.first, window.end])
    rows = latest_revisions(stored_rows(workspace, kind_name, None, end), kind_name, window.as_of).sort_index()
    if kind_name == "outages":
        # An outage that became known only as it began was a failure, and nobody knew when it would be repaired. While
        # it lasts, its recorded end would be hindsight.
        is_ongoing_failure = (
            (rows.available_at == rows.start) & (instants(rows.end) > window.as_of) & (rows.state == "out_of_service")
        )
        rows = rows.assign(end=rows.end.mask(is_ongoing_failure, end))
    rows = rows[(rows.end > first) & isin_ids(rows[kind.ids[0]], ids)]
    return rows[columns].reset_index(drop=True)


def lowest_limits(limits: pd.DataFrame, column: str, window: Window) -> pd.DataFrame:
    """Return, by step and home, the lowest of the limits that touch the step, or infinity."""
    if limits.empty:
        return _no_columns(window, float)
    limits = limits.dropna(subset=column)
    row, step, _ = _touched_steps(limits, window)
    home_codes, home_ids = pd.factorize(limits.home_id, sort=True)
    lowest = np.full((len(window.starts), len(home_ids)), np.inf)
    np.minimum.at(lowest, (step, home_codes[row]), limits[column].to_numpy()[row])
    return pd.DataFrame(lowest, window.starts, home_ids)


def in_state(rows: pd.DataFrame, state: str, window: Window) -> pd.DataFrame:
    """Return, by step and id, whether the last restriction that touches the step has this state.

    The id is the first column of `rows`. Ids that are never in the state are left out.
    """
    if rows.empty:
        return _no_columns(window, bool)
    row, step, _ = _touched_steps(rows, window)
    id_codes, ids = pd.factorize(rows.iloc[:, 0], sort=True)
    flags = np.zeros((len(window.starts), len(ids)), bool)
    flags[step, id_codes[row]] = (rows.state == state).to_numpy()[row]
    return pd.DataFrame(flags, window.starts, ids).loc[:, flags.any(axis=0)]


def _no_columns(window: Window, dtype: type) -> pd.DataFrame:
    return pd.DataFrame(np.empty((len(window.starts), 0), dtype), window.starts, pd.Index([], dtype="str"))


@cache
def _no_restrictions(kind_name: str, columns: tuple[str, ...]) -> pd.DataFrame:
    """Return an empty table of restrictions. It is cached, because most workspaces have none and it is often needed."""
    return empty_frame(KINDS[kind_name])[list(columns)]


def _touched_steps(rows: pd.DataFrame, window: Window) -> tuple[NDArray, NDArray, Floats]:
    """Return, for each step that a row touches: the row's position, the step's, and the microseconds they share."""
    start = instants(rows.start).clip(window.first, window.end) - window.first
    end = instants(rows.end).clip(window.first, window.end) - window.first
    row, step = expand_ranges(start // window.step, -(-end // window.step))
    shared_time = np.minimum(end[row], (step + 1) * window.step) - np.maximum(start[row], step * window.step)
    return row, step, shared_time.astype(float)
