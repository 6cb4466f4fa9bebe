"""The live setpoints that the devices were given, which a meter at the connection has seen."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from storage.cache import Signature, signature
from storage.inputs.instants import DAY, instants
from storage.inputs.store import Partition, Rows
from storage.known.gridding import Floats, on_grid
from storage.workspace import Workspace


def driver(workspace: Workspace, day: date) -> str:
    """The one live strategy that drives the devices on a day. With no bid yet, it is the one in the settings."""
    decided, configured = workspace.lake.read("decisions", day, day, "live"), workspace.settings.planning.strategy
    names = decided.strategy[~decided.reindex(columns=["shadow"]).shadow.isin([True])].tolist() if len(decided) else []
    return configured if configured in names or not names else names[0]


@dataclass(frozen=True, eq=False)
class Setpoints:
    """The driver's, by UTC day."""

    workspace: Workspace

    def version(self, partition: Partition) -> tuple[Signature | None, ...]:
        """Empty where no live day touches the partition."""
        lake = self.workspace.lake
        tables = ("setpoints", "decisions")
        return tuple(signature(p) for day in self._days(partition) for t in tables for p in lake.files(t, day, "live"))

    def on_grid(self, partition: Partition, step: int, devices: pd.Index) -> Floats:
        """[step, device], and NaN where there is none."""
        energy = np.full(((partition.end - partition.first) // step, len(devices)), np.nan)
        for day in self._days(partition):
            columns = ["start", "device_id", "energy_kwh"]
            table = self.workspace.lake.read("setpoints", day, day, "live", driver(self.workspace, day), columns)
            if len(table):
                start, values = instants(table.start), {"energy_kwh": table.energy_kwh.to_numpy()}
                end = start + np.diff(np.unique(start)).min()
                codes, ids = table.device_id.factorize()
                rows = Rows(start, end, start, codes, ids, values)
                rows = rows.take((end > partition.first) & (start < partition.end))
                given = on_grid(rows, partition, step, devices, energy=True)["energy_kwh"]
                energy = np.where(np.isnan(given), energy, given)
        return energy

    @cached_property
    def live_days(self) -> set[date]:
        return set(self.workspace.lake.days("setpoints", "live"))

    def _days(self, partition: Partition) -> list[date]:
        utc_day = date(1970, 1, 1) + timedelta(partition.first // DAY)
        return [day for offset in (-1, 0, 1) if (day := utc_day + timedelta(offset)) in self.live_days]
