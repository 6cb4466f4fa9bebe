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
from storage.known.batches import VALUES_AT_ONCE, ArraysByHome, ParallelMap
from storage.known.filling import Readings, readings_in_batches
from storage.known.grid import Floats
from storage.known.meters import QUANTITIES, MeterReader
from storage.known.view import Known, known_at
from storage.serialization import InBlocks
from storage.workspace import OpenedWorkspace

_DECIMALS = 9

Part = tuple[str, NDArray | InBlocks]


def content_digests(
    workspace: OpenedWorkspace,
    as_of: pd.Timestamp | None,
    first: pd.Timestamp,
    end: pd.Timestamp,
    kinds: Iterable[str],
    homes: Iterable[str] | None = None,
    parallel_map: ParallelMap = map,
) -> dict[str, str]:
    """Return a digest of each kind's current values in [first, end), as known at `as_of`. Empty kinds are left out.

    That of `meters` includes the values that its gaps are filled with, which may come from earlier days. A large
    portfolio's readings are read in batches through `parallel_map`, which changes no digest.
    """
    known = known_at(workspace, as_of, first, end, homes)
    run_each = known._meters.batches.choose_map(parallel_map)
    digests = {}
    for kind in kinds:
        if kind == "meters":
            parts = _meter_parts(known, as_of, run_each)
        elif kind == "device_energy":
            parts = _device_energy_parts(known, run_each)
        else:
            parts = _parts(known, kind)
        if digest := _digest(parts):
            digests[kind] = digest
    return digests


def _parts(known: Known, kind: str) -> Iterator[Part]:
    if kind == "device_reserves":
        held_kw = known.device_reserves(known._portfolio.devices.index.sort_values())
        yield from () if held_kw is None else [(kind, held_kw)]
    elif kind in RESERVE_KINDS:
        yield from _columns(getattr(known, kind)())
    elif KINDS[kind].is_series and kind != "trades":
        yield from ((str(name), values) for name, values in known._series(kind).items())
    else:
        rows = getattr(known, kind)
        if not KINDS[kind].is_restriction:  # The order of restrictions decides which of them holds.
            rows = rows.sort_values(list(rows.columns))
        yield from _columns(rows)


def _columns(rows: pd.DataFrame) -> Iterator[Part]:
    return ((str(name), _plain(column)) for name, column in rows.items() if column.notna().any())


def _device_energy_parts(known: Known, parallel_map: ParallelMap) -> Iterator[Part]:
    """Yield the energy of each device that has a record, in the order of their ids."""
    if not known._meters.has_device_records:
        return
    ids = pd.Index(sorted(known._portfolio.devices.index.tolist()))
    energy_kwh = known._workspace.lake.room((len(ids), len(known.starts)), float)
    has_record = np.zeros(len(ids), bool)
    for recorded in parallel_map(_recorded_energy, known._in_batches()):
        rows = ids.get_indexer(recorded.columns)
        energy_kwh[rows] = recorded.to_numpy().T
        has_record[rows] = True
    rows = np.flatnonzero(has_record)
    for block in np.array_split(rows, len(rows) * len(known.starts) // VALUES_AT_ONCE + 1):
        yield from zip(ids[block], energy_kwh[block], strict=True)


def _recorded_energy(known: Known) -> pd.DataFrame:
    return known.device_energy


def _meter_parts(known: Known, as_of: pd.Timestamp | None, parallel_map: ParallelMap) -> Iterator[Part]:
    meters = known._meters
    batches = meters.batches
    order = meters.home_ids.argsort()

    stated = ArraysByHome(batches, order)
    for homes, arrays in zip(batches.rows, parallel_map(_stated_readings, meters.in_batches()), strict=True):
        stated.add(homes, arrays)
    names = [f"{partition.first} {name}" for partition in meters.partitions for name in METER_COLUMNS]
    yield from _parts_of(stated, names, otherwise=np.nan)
    if not stated.steps:
        return

    filled = ArraysByHome(batches, order)
    has_gaps = False
    for homes, (arrays, is_estimated) in readings_in_batches(_filled, batches, known.starts, as_of, parallel_map):
        filled.add(homes, arrays)
        has_gaps |= is_estimated
    if has_gaps:
        yield from _parts_of(filled, [f"filled {name}" for name in QUANTITIES], otherwise=0.0)


def _parts_of(arrays: ArraysByHome, names: Iterable[str], otherwise: float) -> Iterator[Part]:
    """Yield those of the named arrays that any batch has."""
    for name in names:
        if name in arrays.steps:
            yield name, arrays.in_blocks(name, otherwise)


def _stated_readings(meters: MeterReader) -> dict[str, Floats]:
    """Return, for each partition and meter column that has a reading in the window, its values [step, home]."""
    arrays = {}
    for partition in meters.partitions:
        _, steps = meters.window.overlap(partition)
        registers = meters.registers(partition)
        if not np.isnan(registers["load_kwh"]).all() and meters.has_column(partition, "import_kwh"):
            # A row may state the connection's flows beside the load, and settlement reads both.
            at_connection = meters.registers(partition, prefer_connection=True)
            registers |= {name: at_connection[name] for name in ("import_kwh", "export_kwh")}
        for name in METER_COLUMNS:
            if not np.isnan(registers[name][steps]).all():
                arrays[f"{partition.first} {name}"] = registers[name][steps]
    return arrays


def _filled(_: OpenedWorkspace, filled: Readings) -> tuple[dict[str, Floats], bool]:
    """Return each quantity [step, home] that is not all zero, and whether any gap was filled."""
    frames = {"load_kwh": filled.load_kwh, "pv_kwh": filled.pv_kwh, **filled.draws}
    arrays = {f"filled {name}": frame.to_numpy() for name, frame in frames.items()}
    return {name: values for name, values in arrays.items() if values.any()}, filled.estimated


def _plain(column: pd.Series) -> NDArray:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return instants(column)
    return np.asarray(column.to_numpy())


def _digest(parts: Iterable[Part]) -> str:
    """Return the digest of some arrays, or "" if there are none."""
    state = hashlib.sha256()
    is_empty = True
    for name, array in parts:
        is_empty = False
        state.update(f"{name} {array.shape}".encode())
        for values in array.blocks if isinstance(array, InBlocks) else [array]:
            if values.dtype.kind == "f":
                # NaN and zero each have more than one pattern of bits.
                state.update(np.where(np.isnan(values), np.inf, values.round(_DECIMALS) + 0.0).astype("<f8").tobytes())
            else:
                state.update("\0".join(map(str, values.tolist())).encode())
    return "" if is_empty else state.hexdigest()[:32]
