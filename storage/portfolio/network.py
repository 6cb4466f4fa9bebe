"""The optional network: its files' columns, and the checks across them."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from storage.device_kinds import Column
from storage.errors import InputError
from storage.tables import refuse_rows

BUS = Column("bus_id", "id")
NETWORK_FILES = {
    "buses": (
        BUS,
        Column("nominal_kv", positive=True),
        Column("grid", "flag"),
        Column("min_voltage_pu", low=0.5, high=1.5, default=0.95),
        Column("max_voltage_pu", low=0.5, high=1.5, default=1.05),
        Column("power_factor", positive=True, high=1, default=0.95),
        Column("grid_voltage_pu", low=0.5, high=1.5, default=1.0),
        Column("grid_limit_kw", default=math.inf),
        Column("shedding_eur_per_kwh", default=10.0),
    ),
    "lines": (
        Column("line_id", "id"),
        Column("from_bus", "id"),
        Column("to_bus", "id"),
        Column("resistance_ohm"),
        Column("reactance_ohm"),
        Column("limit_kw", positive=True),
        Column("limit_kvar", positive=True, default=math.inf),
    ),
    "generators": (
        Column("device_id", "id"),
        BUS,
        Column("min_kw", positive=True),
        Column("max_kw", positive=True),
        Column("fuel_eur_per_kwh"),
        Column("ramp_kw_per_hour", positive=True, default=math.inf),
        Column("running_eur_per_hour", default=0.0),
        Column("start_eur", default=0.0),
    ),
    "shiftable_loads": (
        Column("device_id", "id"),
        BUS,
        Column("energy_kwh"),
        Column("max_kw", positive=True),
        Column("shedding_eur_per_kwh"),
        Column("from_hour", high=24, default=0.0),
        Column("until_hour", high=24, default=24.0),
    ),
}


@dataclass(frozen=True, eq=False)
class NetworkTables:
    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame
    shiftable_loads: pd.DataFrame


def check_network(paths: dict[str, Path], tables: dict[str, pd.DataFrame], device_ids: list[str]) -> None:
    """`tables` holds the network's and `homes`, each with its `line` column."""
    buses, lines, taken = tables["buses"], tables["lines"], list(device_ids)

    def check(name: str, faulty: pd.Series, message: str) -> None:
        refuse_rows(paths.get(name), tables[name], faulty, lambda row: message.format_map(row))

    check("buses", buses.bus_id.duplicated(), 'bus "{bus_id}" is listed twice. Keep one row.')
    narrow = 'min_voltage_pu of bus "{bus_id}" is not below its max_voltage_pu. Correct one of them.'
    check("buses", buses.min_voltage_pu >= buses.max_voltage_pu, narrow)
    outside = buses.grid & ~buses.grid_voltage_pu.between(buses.min_voltage_pu, buses.max_voltage_pu)
    check("buses", outside, 'grid_voltage_pu of bus "{bus_id}" is outside its own limits. Correct one of them.')
    stray = ~buses.grid & np.isfinite(buses.grid_limit_kw)
    check("buses", stray, 'bus "{bus_id}" has a grid_limit_kw but is not on the grid. Empty it, or set grid to true.')

    unknown = "which is not in buses.csv. Add the bus or mend the id."
    check("lines", lines.line_id.duplicated(), 'line "{line_id}" is listed twice. Give each line an id of its own.')
    for end in ("from_bus", "to_bus"):
        check("lines", ~lines[end].isin(buses.bus_id), f'line "{{line_id}}" ends at bus "{{{end}}}", {unknown}')
    check("lines", lines.from_bus == lines.to_bus, 'line "{line_id}" has bus "{to_bus}" at both ends. Correct one.')
    ideal = 'line "{line_id}" has no impedance. Give it one, or make one bus of its two.'
    check("lines", lines.resistance_ohm + lines.reactance_ohm == 0, ideal)
    kv = buses.set_index("bus_id").nominal_kv
    levels = 'line "{line_id}" joins buses of different nominal_kv. Refer both, and the impedances, to one voltage.'
    check("lines", lines.from_bus.map(kv) != lines.to_bus.map(kv), levels)

    check("homes", ~tables["homes"].bus_id.isin(buses.bus_id), f'home "{{home_id}}" is at bus "{{bus_id}}", {unknown}')
    for name in ("generators", "shiftable_loads"):
        ids = tables[name].device_id
        twice = 'the device_id "{device_id}" is used twice. Give each device an id of its own.'
        check(name, ids.duplicated() | ids.isin(taken), twice)
        check(name, ~tables[name].bus_id.isin(buses.bus_id), f'"{{device_id}}" is at bus "{{bus_id}}", {unknown}')
        taken += list(ids)
    units = tables["generators"]
    check("generators", units.min_kw > units.max_kw, 'min_kw of "{device_id}" is above its max_kw. Correct one.')
    _check_islands(paths["buses"], buses, lines)


def _check_islands(path: Path, buses: pd.DataFrame, lines: pd.DataFrame) -> None:
    fed = set(buses.bus_id[buses.grid])
    while reached := {*lines.to_bus[lines.from_bus.isin(fed)], *lines.from_bus[lines.to_bus.isin(fed)]} - fed:
        fed |= reached
    island = buses[~buses.bus_id.isin(fed)]
    if len(island):
        names = ", ".join(f'"{name}"' for name in island.bus_id[:10]) + ", ..." * (len(island) > 10)
        raise InputError(
            f"{path}, line {island.line.iloc[0]}: the island of {'bus' if len(island) == 1 else 'buses'} {names} "
            "has no source that balances it; a generator alone does not. Add a line to it in lines.csv, or set grid to "
            "true where it meets the upstream grid."
        )
