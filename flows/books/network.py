"""A workspace's network in the terms of `optimization`, and its rows in a dispatch."""

from dataclasses import fields
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from optimization.network.assets import Generators, Network, ShiftableLoads, Use
from optimization.network.grid import Buses, Grid, Lines
from storage import calendar
from storage.workspace import OpenedWorkspace


def network_on(workspace: OpenedWorkspace, day: date, homes: pd.DataFrame) -> Network | None:
    tables, site = workspace.portfolio.network, workspace.settings.site
    if tables is None:
        return None
    bus, loads, hours = pd.Index(tables.buses.bus_id).get_indexer, tables.shiftable_loads, site.step_minutes / 60
    clock = calendar.day_starts(site, day).tz_convert(site.timezone)
    middle = np.asarray(clock.hour + clock.minute / 60 + hours / 2)
    first, until = (loads[name].to_numpy(float)[:, None] for name in ("from_hour", "until_hour"))
    allowed = (middle - first) % 24 < np.where((until - first) % 24, (until - first) % 24, 24)
    most_kwh = allowed * loads.max_kw.to_numpy(float)[:, None] * hours
    ends = {end: bus(tables.lines[end]) for end in ("from_bus", "to_bus")}
    return Network(
        Grid(
            _record(Buses, tables.buses, "bus_id", grid=tables.buses.grid.to_numpy(bool)),
            _record(Lines, tables.lines, "line_id", **ends),
        ),
        bus(homes.bus_id),
        _record(Generators, tables.generators, "device_id", bus=bus(tables.generators.bus_id)),
        _record(ShiftableLoads, loads, "device_id", bus=bus(loads.bus_id), most_kwh=most_kwh),
    )


def _record(kind: Any, table: pd.DataFrame, key: str, **given: np.ndarray) -> Any:
    """The fields that are not given are the table's columns of the same name."""
    given["ids"] = table[key].to_numpy(object)
    return kind(**given, **{f.name: table[f.name].to_numpy(float) for f in fields(kind) if f.name not in given})


def dispatch_rows(network: Network, use: Use) -> pd.DataFrame:
    """A row for each generator and shiftable load, and one for each bus whose load is to be shed."""
    units, loads, shed = network.generators, network.shiftable, np.flatnonzero(use.shed_kwh > 0)
    return pd.DataFrame(
        {
            "home_id": "",
            "device_id": np.r_[units.ids, loads.ids, [""] * len(shed)],
            "kind": np.repeat(["generator", "shiftable_load", "shedding"], [len(units.ids), len(loads.ids), len(shed)]),
            "energy_kwh": np.r_[0 - use.generated_kwh, use.shifted_kwh, -use.shed_kwh[shed]],
            "bus_id": network.grid.buses.ids[np.r_[units.bus, loads.bus, shed]],
        }
    )
