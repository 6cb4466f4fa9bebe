"""Digests of what is known of a span of time, to tell whether a result that rests on it still holds.

They are stored with settled days, so they depend only on values: not on the order or the number of the revisions, on
homes that were not asked for, or on a library's own hashing.
"""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.input_kinds import KINDS, METER_COLUMNS, RESERVE_KINDS
from storage.inputs.instants import instants
from storage.known.filling import readings
from storage.known.view import Known, known_at
from storage.workspace import OpenedWorkspace

_DECIMALS = 9

Part = tuple[str, NDArray]


def content_digests(
    workspace: OpenedWorkspace,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    kinds: Iterable[str],
    homes: Iterable[str] | None = None,
) -> dict[str, str]:
    """Return a digest of each kind's current values in [first, end), as known at `as_of`. Empty kinds are left out.

    That of `meters` includes the values that its gaps are filled with, which may come from earlier days.
    """
    known = known_at(workspace, as_of, first, end, homes)
    digests = {}
    for kind in kinds:
        parts = list(_meter_parts(known, as_of) if kind == "meters" else _parts(known, kind))
        if parts:
            digests[kind] = _digest(parts)
    return digests


def _parts(known: Known, kind: str) -> Iterator[Part]:
    if kind == "device_energy":
        yield from ((str(name), column.to_numpy()) for name, column in known.device_energy.items())
    elif kind == "device_reserves":
        held_kw = known.device_reserves(known._portfolio.devices.index.sort_values())
        yield from () if held_kw is None else [(kind, held_kw)]
    elif kind in RESERVE_KINDS:
        rows = getattr(known, kind)()
        yield from ((name, _plain(column)) for name, column in rows.items() if column.notna().any())
    elif KINDS[kind].is_series and kind != "trades":
        yield from ((str(name), values) for name, values in known._series(kind).items())
    else:
        rows = getattr(known, kind)
        if not KINDS[kind].is_restriction:  # The order of restrictions decides which of them holds.
            rows = rows.sort_values(list(rows.columns))
        yield from ((name, _plain(column)) for name, column in rows.items() if column.notna().any())


def _meter_parts(known: Known, as_of: pd.Timestamp | None) -> Iterator[Part]:
    meters = known._meters
    order = meters.home_ids.argsort()
    has_readings = False
    for partition in meters.partitions:
        _, steps = meters.window.overlap(partition)
        registers = meters.registers(partition)
        if not np.isnan(registers["load_kwh"]).all() and meters.has_column(partition, "import_kwh"):
            # A row may state the connection's flows beside the load, and settlement reads both.
            at_connection = meters.registers(partition, prefer_connection=True)
            registers |= {name: at_connection[name] for name in ("import_kwh", "export_kwh")}
        for name in METER_COLUMNS:
            values = registers[name][steps][:, order]
            if not np.isnan(values).all():
                has_readings = True
                yield f"{partition.first} {name}", values
    if not has_readings:
        return
    filled = readings(meters.workspace, known.starts, as_of, meters.home_ids)
    if filled.estimated:
        for name, frame in {"load_kwh": filled.load_kwh, "pv_kwh": filled.pv_kwh, **filled.draws}.items():
            if frame.to_numpy().any():
                yield f"filled {name}", frame.to_numpy()[:, order]


def _plain(column: pd.Series) -> NDArray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return instants(column)
    return np.asarray(column.to_numpy())


def _digest(parts: Iterable[Part]) -> str:
    state = hashlib.sha256()
    for name, values in parts:
        state.update(f"{name} {values.shape}".encode())
        if values.dtype.kind == "f":
            # NaN and zero each have more than one pattern of bits.
            state.update(np.where(np.isnan(values), np.inf, values.round(_DECIMALS) + 0.0).astype("<f8").tobytes())
        else:
            state.update("\0".join(map(str, values.tolist())).encode())
    return state.hexdigest()[:32]
