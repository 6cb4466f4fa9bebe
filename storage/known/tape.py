"""The latest readings in slots of their own length, which may be much shorter than a step."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from storage.inputs.instants import HOUR, MINUTE, Instants, instant, timestamps
from storage.inputs.kinds import KINDS
from storage.inputs.store import Partition, Store
from storage.known.gridding import Floats, Window, on_grid
from storage.known.meters import Meters
from storage.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Tape:
    """Mean power in kW, [slot, home] or [slot, device], and NaN where nothing was read."""

    edges: Instants
    homes: dict[str, Floats]
    """By meter column. Only those that some home has read."""
    devices: Floats


def tape(workspace: Workspace, as_of: pd.Timestamp, first: pd.Timestamp, devices: pd.Index, *, fine: bool) -> Tape:
    """From `first`, which begins a step, through the slot of `as_of`. Slots are steps, or if `fine` the readings'."""
    meters, recorded = (Store(workspace, KINDS[name]) for name in ("meters", "device_energy"))
    low, known, slot = instant(first), instant(as_of), workspace.settings.site.step_minutes * MINUTE
    for store in (meters, recorded) if fine else ():
        for partition in store.partitions(low, known):
            for rows in (piece.known_by(known) for piece in store.pieces(partition)):
                times = (pd.unique(each[rows.end > low]) for each in (rows.start, rows.end))
                slot = int(np.gcd.reduce(np.concatenate([[slot], *times])))
    edges = np.arange(low, known + slot, slot)
    window = Window(timestamps(edges[:-1]), low, slot, known)
    reader = Meters(workspace, workspace.portfolio, window)
    homes: dict[str, Floats] = {}

    def parts(store: Store) -> list[tuple[slice, Partition]]:
        return [
            (window.overlap(each)[0], replace(each, first=max(each.first, low), end=min(each.end, window.end)))
            for each in (store.partitions(low, window.end) if len(window.starts) else ())
        ]

    for slots, partition in parts(meters):
        for name, kwh in reader.registers(partition).items():
            if not np.isnan(kwh).all():
                homes.setdefault(name, np.full((len(window.starts), kwh.shape[1]), np.nan))[slots] = kwh * HOUR / slot
    power = np.full((len(window.starts), len(devices)), np.nan)
    for slots, partition in parts(recorded):
        rows = recorded.rows(partition).known_by(known)
        power[slots] = on_grid(rows, partition, slot, devices, energy=True)["energy_kwh"] * HOUR / slot
    return Tape(edges, homes, power)
