"""Sessions, levels, trades and notices, which keep their own times."""

from functools import cache

import numpy as np
import pandas as pd

from storage.ids import among
from storage.inputs.instants import instant, instants, timestamps
from storage.inputs.kinds import KINDS, LONGEST_ROW_DAYS
from storage.inputs.store import BULK, Store, no_rows, stored_rows
from storage.known.gridding import Floats, Window
from storage.workspace import Workspace

_REACH = pd.Timedelta(days=LONGEST_ROW_DAYS)


def current(rows: pd.DataFrame, kind: str, as_of: int) -> pd.DataFrame:
    """The last revision of each event known by `as_of`. A session or a trade also replaces older ones it overlaps."""
    (name,), first, end = KINDS[kind].ids, KINDS[kind].time, KINDS[kind].end
    rows = rows[instants(rows.available_at) <= as_of].drop_duplicates([name, first], keep="last")
    rows = rows.sort_values([name, first])
    while end and not KINDS[kind].notice:
        later = np.flatnonzero((rows[name] == rows[name].shift()) & (rows[first] < rows[end].shift()))
        if not len(later):
            break
        revision = rows.revision.to_numpy()
        rows = rows.drop(rows.index[np.where(revision[later] < revision[later - 1], later, later - 1)])
    return rows


def sessions(workspace: Workspace, as_of: int, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    store, span = Store(workspace, KINDS["sessions"]), (first - _REACH, end + _REACH)

    partitions = store.partitions(*map(instant, span))

    def load() -> pd.DataFrame:
        whole = timestamps([partitions[0].first, partitions[-1].end]) if partitions else span
        rows = current(stored_rows(workspace, "sessions", *whole), "sessions", as_of)
        rows = rows.assign(ready_by=rows.ready_by.fillna(rows.plug_out)).sort_values(["plug_in", "device_id"])
        return rows[["device_id", "plug_in", "plug_out", "arrival_kwh", "departure_kwh", "ready_by"]]

    key = "sessions", *(store.version(partition, as_of) for partition in partitions)
    rows = BULK.get(key, load, lambda rows: 16 * rows.size)
    return rows[(instants(rows.plug_out) > instant(first)) & (instants(rows.plug_in) < instant(end))]


def levels(workspace: Workspace, as_of: int, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    rows = current(stored_rows(workspace, "levels", first, end), "levels", as_of)
    return rows.sort_values(["time", "device_id"])[["time", "device_id", "level_kwh"]]


def trades(workspace: Workspace, window: Window) -> pd.DataFrame:
    """Each trade is spread evenly over its time. A product with no trade adds nothing to its step."""
    first, end = timestamps([window.first, window.end])
    rows = current(stored_rows(workspace, "trades", first - _REACH, end), "trades", window.as_of)
    rows = rows[rows.end > first]
    row, step, overlap = _steps_of(rows, window)
    volume = overlap * (rows.volume_kwh.to_numpy() / (instants(rows.end) - instants(rows.start)))[row]
    price = rows.price_eur_per_mwh.to_numpy()[row]
    parts = pd.DataFrame({"start": window.starts[step], "auction": rows.auction.array[row], "volume_kwh": volume})
    parts = parts.assign(price_eur_per_mwh=price, cost_eur=volume * price / 1000)
    steps = parts.groupby(["start", "auction"], as_index=False).agg(
        {"volume_kwh": "sum", "price_eur_per_mwh": "mean", "cost_eur": "sum"}
    )
    weighted = 1000 * steps.cost_eur / steps.volume_kwh.where(steps.volume_kwh.abs() > 1e-9)
    return steps.assign(price_eur_per_mwh=weighted.fillna(steps.price_eur_per_mwh))


def notices(workspace: Workspace, kind: str, window: Window, ids: pd.Index) -> pd.DataFrame:
    """Those for `ids` that touch the window, in the order in which they became known."""
    described = KINDS[kind]
    columns = [*described.ids, "start", "end", *described.values, *described.details]
    if not Store(workspace, described).partitions():
        return _none(kind, *columns).copy(deep=False)
    first, end = timestamps([window.first, window.end])
    rows = current(stored_rows(workspace, kind, None, end), kind, window.as_of).sort_index()
    if kind == "outages":
        # Nobody announced such a fault, so nobody knew when it would be mended.
        under_way = (rows.available_at == rows.start) & (instants(rows.end) > window.as_of)
        rows = rows.assign(end=rows.end.mask(under_way & (rows.state == "out_of_service"), end))
    rows = rows[(rows.end > first) & among(rows[described.ids[0]], ids)]
    return rows[columns].reset_index(drop=True)


@cache
def _none(kind: str, *columns: str) -> pd.DataFrame:
    return no_rows(KINDS[kind])[list(columns)]


def lowest(rows: pd.DataFrame, name: str, window: Window) -> pd.DataFrame:
    """By step and home, the lowest of the limits that touch the step, or infinity."""
    rows = rows.dropna(subset=name)
    (row, step, _), (column, ids) = _steps_of(rows, window), pd.factorize(rows.home_id, sort=True)
    limits = np.full((len(window.starts), len(ids)), np.inf)
    np.minimum.at(limits, (step, column[row]), rows[name].to_numpy()[row])
    return pd.DataFrame(limits, window.starts, ids)


def in_state(rows: pd.DataFrame, state: str, window: Window) -> pd.DataFrame:
    """By step and id, whether the last notice that touches the step has this state."""
    (row, step, _), (column, ids) = _steps_of(rows, window), pd.factorize(rows.iloc[:, 0], sort=True)
    flags = np.zeros((len(window.starts), len(ids)), bool)
    flags[step, column[row]] = (rows.state == state).to_numpy()[row]
    return pd.DataFrame(flags, window.starts, ids).loc[:, flags.any(axis=0)]


def _steps_of(rows: pd.DataFrame, window: Window) -> tuple[np.ndarray, np.ndarray, Floats]:
    """For each step that a row touches: the row's position, the step's, and the time that they share."""
    start, end = (instants(rows[edge]).clip(window.first, window.end) - window.first for edge in ("start", "end"))
    low, high = start // window.step, -(-end // window.step)
    row = np.repeat(np.arange(len(rows)), high - low)
    step = np.arange(len(row)) + (high - np.cumsum(high - low))[row]
    return (
        row,
        step,
        1.0 * (np.minimum(end[row], (step + 1) * window.step) - np.maximum(start[row], step * window.step)),
    )
