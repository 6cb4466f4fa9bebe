"""The most recent readings as power, in slots that may be much shorter than a step. Real-time control uses them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from storage.input_kinds import KINDS
from storage.inputs.instants import HOUR, MINUTE, Instants, instant, timestamps
from storage.inputs.store import InputStore, Partition
from storage.known.grid import Floats, Window, on_grid
from storage.known.meters import MeterReader
from storage.workspace import OpenedWorkspace


@dataclass(frozen=True, eq=False)
class RecentReadings:
    """Mean power in kW for consecutive slots of one length, with NaN where nothing was read."""

    edges: Instants
    """The slots' boundaries, so one more than there are slots."""
    homes: dict[str, Floats]
    """[slot, home], for each meter column that some home has reported."""
    devices: Floats
    """[slot, device]"""


def recent_readings(
    workspace: OpenedWorkspace, as_of: pd.Timestamp, first: pd.Timestamp, devices: pd.Index, *, fine: bool
) -> RecentReadings:
    """Return the readings from `first`, which begins a step, through the slot in which `as_of` lies.

    A slot is one step, or with `fine` the longest time that divides the step and every reading.
    """
    meter_store = InputStore(workspace, KINDS["meters"])
    device_store = InputStore(workspace, KINDS["device_energy"])
    begin = instant(first)
    now = instant(as_of)
    slot = workspace.settings.site.step_minutes * MINUTE
    if fine:
        slot = _finest_slot((meter_store, device_store), slot, begin, now)
    edges = np.arange(begin, now + slot, slot)
    window = Window(timestamps(edges[:-1]), first=begin, step=slot, as_of=now)
    slot_count = len(window.starts)

    meters = MeterReader(workspace, workspace.portfolio, window)
    home_kw: dict[str, Floats] = {}
    for slots, partition in _clipped_partitions(meter_store, window):
        for name, kwh in meters.registers(partition).items():
            if np.isnan(kwh).all():
                continue
            if name not in home_kw:
                home_kw[name] = np.full((slot_count, kwh.shape[1]), np.nan)
            home_kw[name][slots] = kwh * HOUR / slot

    device_kw = np.full((slot_count, len(devices)), np.nan)
    for slots, partition in _clipped_partitions(device_store, window):
        rows = device_store.rows(partition).known_by(now)
        device_kw[slots] = on_grid(rows, partition, slot, devices, energy=True)["energy_kwh"] * HOUR / slot
    return RecentReadings(edges, home_kw, device_kw)


def _finest_slot(stores: Iterable[InputStore], step: int, begin: int, now: int) -> int:
    """Return the greatest common divisor of the step and of the start and end of every known row since `begin`."""
    slot = step
    for store in stores:
        for partition in store.partitions(begin, now):
            for piece in store.pieces(partition):
                rows = piece.known_by(now)
                is_recent = rows.end > begin
                times = [[slot], pd.unique(rows.start[is_recent]), pd.unique(rows.end[is_recent])]
                slot = int(np.gcd.reduce(np.concatenate(times)))
    return slot


def _clipped_partitions(store: InputStore, window: Window) -> Iterator[tuple[slice, Partition]]:
    """Yield each partition's slots in the window, and the partition cut to them so that no more is put on the grid."""
    if not len(window.starts):
        return
    for partition in store.partitions(window.first, window.end):
        slots, _ = window.overlap(partition)
        yield slots, replace(partition, first=max(partition.first, window.first), end=min(partition.end, window.end))
