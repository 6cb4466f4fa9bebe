"""The optional distribution network: the columns of its files, and the checks across them."""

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

_UNKNOWN_BUS = "which is not in buses.csv. Add the bus or fix the id."
_MAX_BUSES_NAMED = 10


@dataclass(frozen=True, eq=False)
class NetworkTables:
    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame
    shiftable_loads: pd.DataFrame


def check_network(paths: dict[str, Path], tables: dict[str, pd.DataFrame], device_ids: list[str]) -> None:
    """Refuse a network whose files contradict each other.

    `tables` holds the network's tables and `homes`, each with its `line` column. `device_ids` are the homes' devices.
    """
    buses = tables["buses"]
    _check_buses(paths["buses"], buses)
    _check_lines(paths.get("lines"), tables["lines"], buses)

    homes = tables["homes"]
    at_unknown_bus = ~homes.bus_id.isin(buses.bus_id)
    _refuse(paths["homes"], homes, at_unknown_bus, 'home "{home_id}" is at bus "{bus_id}", ' + _UNKNOWN_BUS)

    used_ids = list(device_ids)
    for name in ("generators", "shiftable_loads"):
        path = paths.get(name)
        devices = tables[name]
        is_reused = devices.device_id.duplicated() | devices.device_id.isin(used_ids)
        _refuse(
            path, devices, is_reused, 'the device_id "{device_id}" is used twice. Give each device an id of its own.'
        )
        _refuse(
            path, devices, ~devices.bus_id.isin(buses.bus_id), '"{device_id}" is at bus "{bus_id}", ' + _UNKNOWN_BUS
        )
        used_ids += list(devices.device_id)

    generators = tables["generators"]
    message = 'min_kw of "{device_id}" is above its max_kw. Correct one.'
    _refuse(paths.get("generators"), generators, generators.min_kw > generators.max_kw, message)
    _check_islands(paths["buses"], buses, tables["lines"])


def _refuse(path: Path | None, table: pd.DataFrame, broken: pd.Series, template: str) -> None:
    """Refuse the first broken row, with a message whose fields are filled from that row."""
    refuse_rows(path, table, broken, template.format_map)


def _check_buses(path: Path, buses: pd.DataFrame) -> None:
    _refuse(path, buses, buses.bus_id.duplicated(), 'bus "{bus_id}" is listed twice. Keep one row.')
    _refuse(
        path,
        buses,
        buses.min_voltage_pu >= buses.max_voltage_pu,
        'min_voltage_pu of bus "{bus_id}" is not below its max_voltage_pu. Correct one of them.',
    )
    _refuse(
        path,
        buses,
        buses.grid & ~buses.grid_voltage_pu.between(buses.min_voltage_pu, buses.max_voltage_pu),
        'grid_voltage_pu of bus "{bus_id}" is outside its own limits. Correct one of them.',
    )
    _refuse(
        path,
        buses,
        ~buses.grid & np.isfinite(buses.grid_limit_kw),
        'bus "{bus_id}" has a grid_limit_kw but is not on the grid. Empty it, or set grid to true.',
    )


def _check_lines(path: Path | None, lines: pd.DataFrame, buses: pd.DataFrame) -> None:
    _refuse(
        path, lines, lines.line_id.duplicated(), 'line "{line_id}" is listed twice. Give each line an id of its own.'
    )
    _refuse(
        path, lines, ~lines.from_bus.isin(buses.bus_id), 'line "{line_id}" ends at bus "{from_bus}", ' + _UNKNOWN_BUS
    )
    _refuse(path, lines, ~lines.to_bus.isin(buses.bus_id), 'line "{line_id}" ends at bus "{to_bus}", ' + _UNKNOWN_BUS)
    _refuse(
        path, lines, lines.from_bus == lines.to_bus, 'line "{line_id}" has bus "{to_bus}" at both ends. Correct one.'
    )
    _refuse(
        path,
        lines,
        lines.resistance_ohm + lines.reactance_ohm == 0,
        'line "{line_id}" has no impedance. Give it one, or make one bus of its two.',
    )
    nominal_kv = buses.set_index("bus_id").nominal_kv
    _refuse(
        path,
        lines,
        lines.from_bus.map(nominal_kv) != lines.to_bus.map(nominal_kv),
        'line "{line_id}" joins buses of different nominal_kv. Refer both, and the impedances, to one voltage.',
    )


def _check_islands(path: Path, buses: pd.DataFrame, lines: pd.DataFrame) -> None:
    """Refuse buses that no chain of lines connects to the upstream grid."""
    connected = set(buses.bus_id[buses.grid])
    while True:
        neighbours = {*lines.to_bus[lines.from_bus.isin(connected)], *lines.from_bus[lines.to_bus.isin(connected)]}
        if neighbours <= connected:
            break
        connected |= neighbours
    island = buses[~buses.bus_id.isin(connected)]
    if not len(island):
        return
    names = ", ".join(f'"{name}"' for name in island.bus_id[:_MAX_BUSES_NAMED])
    if len(island) > _MAX_BUSES_NAMED:
        names += ", ..."
    raise InputError(
        f"{path}, line {island.line.iloc[0]}: the island of {'bus' if len(island) == 1 else 'buses'} {names} "
        "has no source that balances it; a generator alone does not. Add a line to it in lines.csv, or set grid to "
        "true where it meets the upstream grid."
    )
