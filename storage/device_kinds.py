"""The kinds of device, as data: the columns of each kind's portfolio file, and how a row maps to the device model.

docs/homes.md says where each default comes from.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd


@dataclass(frozen=True)
class Column:
    """A column of a portfolio file. An id or a number is required unless it has a default.

    A number must lie from `low` to `high`. With `positive`, `low` itself is excluded.
    """

    name: str
    type: Literal["id", "number", "flag", "day", "text"] = "number"
    low: float = 0.0
    high: float = math.inf
    positive: bool = False
    default: float | Callable[[pd.DataFrame], pd.Series] | None = None
    """A value, or a function of the table of the preceding columns."""
    assumed: str = ""
    """The default in words, if it is a guess about the device. A run then reports that it was used."""
    alias: str = ""
    """Another heading that is accepted for this column."""
    at_most: str = ""
    """The name of a preceding column that this one must not exceed."""
    lenient: bool = False
    """Whether a user's own column may have a similar name without being refused as a misspelling of this one."""
    whole: bool = False
    """Whether the number must be a whole one."""

    @property
    def required(self) -> bool:
        return self.default is None and self.type in ("id", "number")

    @property
    def range(self) -> str:
        """The valid range in words, for messages."""
        lower = f"above {self.low:g}" if self.positive else f"at least {self.low:g}"
        return lower if self.high == math.inf else f"{lower} and at most {self.high:g}"


_DATE_COLUMNS = (Column("joins_on", "day", lenient=True), Column("leaves_on", "day", lenient=True))
"""A device's first day in the portfolio, and its first day out of it."""


@dataclass(frozen=True)
class Draw:
    """A demand that devices of one kind serve, such as hot water. Readers, views and reports all follow this."""

    column: str
    """The meter column that measures the demand."""
    title: str
    """The title of its forecast in reports."""
    need: str
    """What reports call the demand when some of it goes unserved."""
    in_load: bool = False
    """Whether it is electricity that the devices use without control. Unless it is submetered, it is in the load."""
    follows_weather: bool = False
    beyond_connection_kw: float = 0.0
    """By how much a plausible reading may exceed the home's connection."""


@dataclass(frozen=True)
class DeviceKind:
    """A kind of device, which users list in portfolio/`file`.csv with `device_id`, `home_id` and `capacity_kwh`."""

    name: str
    file: str
    own_columns: tuple[Column, ...]
    store: Callable[[pd.DataFrame], Mapping[str, Any]] = lambda table: {}
    """Computes those fields of the optimizer's `Devices` that no column of the same name gives."""
    draw: Draw | None = None
    advice: str = ""
    """A sentence for the guide in a new workspace."""
    example: tuple[tuple[str, float | str], ...] = ()
    """A row for that guide, as pairs of column and value."""

    @property
    def columns(self) -> tuple[Column, ...]:
        own_names = {column.name for column in self.own_columns}
        return (
            Column("device_id", "id"),
            Column("home_id", "id"),
            Column("capacity_kwh", positive=True),
            *self.own_columns,
            *(column for column in _DATE_COLUMNS if column.name not in own_names),
        )


# Home batteries

_CELL_COLUMNS = (
    Column("charge_efficiency", positive=True, high=1, default=0.95, assumed="0.95"),
    Column("discharge_efficiency", positive=True, high=1, default=0.95, assumed="0.95"),
    Column("min_kwh", default=0.0),
    # Below 1, wear would not be convex in the depth of a cycle, which the solvers rely on.
    Column("aging_exponent", low=1, high=5, default=1.759, assumed="1.759"),
)


def _wear_fields(table: pd.DataFrame) -> dict[str, Any]:
    return {"full_cycle_eur": table.price_eur / table.cycles_at_full_depth, "life_cycles": table.cycles_at_full_depth}


BATTERY = DeviceKind(
    name="battery",
    file="batteries",
    own_columns=(
        Column("charge_kw", alias="power_kw"),
        Column("discharge_kw", default=lambda table: table.charge_kw, assumed="the charging power"),
        *_CELL_COLUMNS,
        Column("price_eur", default=lambda table: 300 * table.capacity_kwh, assumed="300 a kWh"),
        Column("cycles_at_full_depth", positive=True, default=5135.7, assumed="5135.7"),
        Column("initial_kwh", default=lambda table: (table.capacity_kwh + table.min_kwh) / 2, assumed="half full"),
        Column("participation_eur_per_kwh", default=0.0),
        Column("inverter_kw", positive=True, default=math.inf, lenient=True),
        Column("grid_charging", "flag", default=True, lenient=True),
        Column("grid_export", "flag", default=True, lenient=True),
        Column("running_loss_kw", default=0.0, lenient=True),
        Column("installed_on", "day", lenient=True),
        Column("reserves", "flag", default=True, lenient=True),
    ),
    store=lambda table: _wear_fields(table) | {"sells_reserves": table.reserves},
    advice="a cycle of depth d costs price_eur / cycles_at_full_depth × d^aging_exponent.",
    example=(("device_id", "h01-battery"), ("capacity_kwh", 10), ("charge_kw", 5), ("price_eur", 3000)),
)

# Electric vehicles: batteries that are connected only during charging sessions.

EV = DeviceKind(
    name="ev",
    file="evs",
    own_columns=(
        Column("charge_kw", alias="power_kw"),
        Column("discharge_kw", default=0.0),
        *_CELL_COLUMNS,
        Column("price_eur", default=lambda table: 150 * table.capacity_kwh, assumed="150 a kWh"),
        Column("cycles_at_full_depth", positive=True, default=2500.0, assumed="2500"),
        Column("min_charge_kw", default=0.0, at_most="charge_kw", lenient=True),
        Column("urgent_kwh", default=0.0, at_most="capacity_kwh", lenient=True),
    ),
    # `visits` marks a device that is connected only during sessions.
    store=lambda table: _wear_fields(table) | {"visits": True},
    advice="discharge_kw is 0 for a car that cannot discharge. Its sessions go in inbox/sessions.",
    example=(("device_id", "h01-ev"), ("capacity_kwh", 60), ("charge_kw", 7.4), ("discharge_kw", 0)),
)

# Water heaters: tanks that serve a home's hot water. Without control they reheat at once.

WATER_HEATER = DeviceKind(
    name="water_heater",
    file="water_heaters",
    own_columns=(
        Column("power_kw", positive=True),
        Column("initial_kwh", default=lambda table: table.capacity_kwh, assumed="full"),
        Column("loss_per_hour", high=0.5, default=0.005, assumed="0.005"),
        Column("full_every_days", low=1, default=math.inf, lenient=True, whole=True),
    ),
    store=lambda table: {"charge_kw": table.power_kw, "thermostat_kwh": table.capacity_kwh},
    draw=Draw("hot_water_kwh", title="Hot water", need="hot water", beyond_connection_kw=100.0),
    advice="loss_per_hour is the share of the stored heat that is lost.",
    example=(("device_id", "h01-tank"), ("capacity_kwh", 10), ("power_kw", 2.5), ("loss_per_hour", 0.005)),
)

# Heat pumps: the buffer and the building store heat above the thermostat's setting.


def _heat_pump_fields(table: pd.DataFrame) -> dict[str, Any]:
    """Model the COP as a charging efficiency that follows the outdoor temperature, between 1 and 7."""
    return {
        "charge_kw": table.power_kw,
        # The kWh of electricity that a stored kWh of heat is worth.
        "stock_share": 1 / table.cop_at_7c,
        "charge_efficiency": table.cop_at_7c,
        "gain_per_k": table.cop_per_k,
        "min_gain": 1.0,
        "max_gain": 7.0,
    }


HEAT_PUMP = DeviceKind(
    name="heat_pump",
    file="heat_pumps",
    own_columns=(
        Column("power_kw", positive=True),
        Column("initial_kwh", default=0.0),
        Column("loss_per_hour", high=0.5, default=0.02, assumed="0.02"),
        Column("cop_at_7c", low=1, high=7, default=3.5, assumed="3.5"),
        Column("cop_per_k", high=0.5, default=0.08, assumed="0.08"),
    ),
    store=_heat_pump_fields,
    draw=Draw("heat_pump_kwh", title="Heat pumps", need="heating", in_load=True, follows_weather=True),
    advice="capacity_kwh is the heat that buffer and building hold above the thermostat's setting.",
    example=(("device_id", "h01-pump"), ("capacity_kwh", 12), ("power_kw", 3)),
)

BUILT_IN_KINDS = (BATTERY, WATER_HEATER, HEAT_PUMP, EV)

DRAWS = {kind.draw.column: kind.draw for kind in BUILT_IN_KINDS if kind.draw}
"""The demands that devices serve, by meter column."""

IN_LOAD = tuple(column for column, draw in DRAWS.items() if draw.in_load)
"""The meter columns of those that are part of the home's load unless they are submetered."""
