"""The live setpoints that were sent to the devices.

A meter at the grid connection includes the devices' energy. Where that energy was not recorded, the setpoints stand
in for it, so that the home's own load can be recovered.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from storage.cache import Signature, signature
from storage.inputs.instants import DAY, instants
from storage.inputs.store import InputRows, Partition
from storage.known.grid import Floats, on_grid
from storage.workspace import OpenedWorkspace


def driver(workspace: OpenedWorkspace, day: date) -> str:
    """Return the one live strategy that controls the devices on a day. Before any bid, it is the configured one."""
    configured = workspace.settings.planning.strategy
    decisions = workspace.lake.read("decisions", day, day, "live")
    if not len(decisions):
        return configured
    is_shadow = decisions.reindex(columns=["shadow"]).shadow.isin([True])  # The column may be absent or empty.
    names = decisions.strategy[~is_shadow].tolist()
    return configured if configured in names or not names else names[0]


@dataclass(frozen=True, eq=False)
class LiveSetpoints:
    """Reads the setpoints of each day's driving strategy, for one partition (a UTC day) of meter readings at a time."""

    workspace: OpenedWorkspace

    @cached_property
    def exist(self) -> bool:
        return self.workspace.lake.has_mode("setpoints", "live")

    def version(self, partition: Partition) -> tuple[Signature | None, ...]:
        """Return a cache key, which is empty if no live day touches the partition."""
        return tuple(
            signature(path)
            for day in self._days_touching(partition)
            for table in ("setpoints", "decisions")
            for path in self.workspace.lake.files(table, day, "live")
        )

    def on_grid(self, partition: Partition, step: int, devices: pd.Index) -> Floats:
        """Return the setpoints in kWh, [step, device], with NaN where there is none."""
        energy = np.full(((partition.end - partition.first) // step, len(devices)), np.nan)
        for day in self._days_touching(partition):
            rows = self._read(day, devices)
            if rows is None:
                continue
            rows = rows.take((rows.end > partition.first) & (rows.start < partition.end))
            of_day = on_grid(rows, partition, step, devices, energy=True)["energy_kwh"]
            energy = np.where(np.isnan(of_day), energy, of_day)
        return energy

    def _read(self, day: date, devices: pd.Index) -> InputRows | None:
        columns = ["start", "device_id", "energy_kwh"]
        strategy = driver(self.workspace, day)
        table = self.workspace.lake.read_of("setpoints", day, "live", strategy, columns, devices.rename("device_id"))
        if not len(table):
            return None
        start = instants(table.start)
        step = np.diff(np.sort(pd.unique(start))).min()  # That day's own step, which the settings may no longer have.
        id_codes, ids = table.device_id.factorize()
        values = {"energy_kwh": table.energy_kwh.to_numpy()}
        return InputRows(
            start, end=start + step, available=start, id_codes=id_codes, ids=ids.astype(str), values=values
        )

    def _days_touching(self, partition: Partition) -> list[date]:
        utc_day = date(1970, 1, 1) + timedelta(partition.first // DAY)
        nearby = (utc_day + timedelta(offset) for offset in (-1, 0, 1))
        return [day for day in nearby if self.exist and self.workspace.lake.files("setpoints", day, "live")]
