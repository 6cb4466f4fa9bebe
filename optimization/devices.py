"""The ratings of every device in a portfolio, whatever its kind, as one table of numbers."""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from optimization.arrays import Flags, Floats, Ints, Names

Value = TypeVar("Value")

RATED_AT_C = 7.0
"""The outdoor temperature at which a thermal device has its rated `charge_efficiency`."""

DEFAULTS: dict[str, Any] = {
    "kind": "",
    "home": 0,
    "min_kwh": 0.0,
    "initial_kwh": 0.0,
    "discharge_kw": 0.0,
    "charge_efficiency": 1.0,
    "discharge_efficiency": 1.0,
    "loss_per_hour": 0.0,
    "full_cycle_eur": 0.0,
    "aging_exponent": 1.0,
    "life_cycles": np.inf,
    "participation_eur_per_kwh": 0.0,
    "thermostat_kwh": 0.0,
    "stock_share": 1.0,
    "gain_per_k": 0.0,
    "min_gain": 0.0,
    "max_gain": np.inf,
    "inverter_kw": np.inf,
    "grid_charging": True,
    "grid_export": True,
    "min_charge_kw": 0.0,
    "draw": "",
    "visits": False,
    "running_loss_kw": 0.0,
    "urgent_kwh": 0.0,
    "full_every_days": np.inf,
    "sells_reserves": True,
}
"""The value of each optional column of `Devices`. Its type is the column's type."""


def _optional_column() -> Any:
    """Declare a column that a stored table may lack. It then has its value in `DEFAULTS`."""
    return field(default=None)


class ByRole(NamedTuple, Generic[Value]):
    """One value for each of the three roles that a store can have.

    The roles are kept apart because their arrays have different shapes, which keeps a large problem small.
    """

    cycling: Value
    """Stores that give back the electricity they took, and age by doing so: batteries."""
    thermal: Value
    """Stores that only take electricity, and serve a draw such as hot water."""
    sessions: Value
    """Stores that arrive, and must leave with a target level: the charging sessions of cars."""

    @property
    def drawn(self) -> Value:
        """An alias of `thermal`, which users' strategies may rely on."""
        return self.thermal

    @property
    def visiting(self) -> Value:
        """An alias of `sessions`, which users' strategies may rely on."""
        return self.sessions


@dataclass(frozen=True)
class Devices:
    """A table with a row for each device. Levels are in kWh of what is stored, and powers on the grid side."""

    ids: Names
    kind: Names
    """A label for people. No calculation reads it."""
    home: Ints
    """The row of the device's home."""
    capacity_kwh: Floats
    min_kwh: Floats
    initial_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    loss_per_hour: Floats
    """The share of the level that is lost in an hour. Only a thermal device may have a loss."""
    full_cycle_eur: Floats
    """A cycle of depth d, as a share of the capacity, costs `full_cycle_eur × d ** aging_exponent`."""
    aging_exponent: Floats
    life_cycles: Floats
    """The number of full cycles in the device's life."""
    participation_eur_per_kwh: Floats
    """What the owner asks per kWh of activation, in the strategies that offer such a payment."""
    thermostat_kwh: Floats
    """The level that it charges to without control."""
    stock_share: Floats
    """The kWh of electricity that a stored kWh is worth, in plans and in settlement. With a COP, it is 1 / COP."""
    gain_per_k: Floats
    """What each degree above `RATED_AT_C` adds to a thermal device's efficiency, within `min_gain` and `max_gain`."""
    min_gain: Floats
    max_gain: Floats
    inverter_kw: Floats
    """The limit of an inverter that a cycling device shares with its home's PV."""
    grid_charging: Flags
    """Whether a cycling device may charge from the grid."""
    grid_export: Flags
    """Whether a cycling device may discharge into the grid."""
    min_charge_kw: Floats
    """A setpoint is zero or at least this. Charging can stop within a step, so a step's energy may be less."""
    draw: Names
    """The meter column that a thermal device serves, and "" for others. A home's devices share it by capacity."""
    visits: Flags
    """Whether it is connected only during sessions. All other devices are *resident*."""
    running_loss_kw: Floats = _optional_column()  # noqa: RUF009 - it returns a field
    """What a cycling device loses from its level throughout each step in which it charges or discharges."""
    urgent_kwh: Floats = _optional_column()  # noqa: RUF009
    """Below this level a car charges at once, and it never discharges below it."""
    full_every_days: Floats = _optional_column()  # noqa: RUF009
    """A thermal device must be full at least once in so many days."""
    sells_reserves: Flags = field(default=None, metadata={"neutral": True})  # type: ignore[arg-type]
    """Whether a cycling device may hold reserves."""

    def __post_init__(self) -> None:
        for name, column in vars(self).items():
            if column is None:
                object.__setattr__(self, name, np.full(len(self.ids), DEFAULTS[name]))

    @classmethod
    def of(cls, ids: Any, **columns: Any) -> Self:
        """Build the table from a value or a sequence for each column, with `DEFAULTS` for those not given."""
        arrays = {}
        for name, values in (DEFAULTS | columns).items():
            column_type = type(DEFAULTS.get(name, 0.0))
            arrays[name] = np.broadcast_to(values, len(ids)).astype(object if column_type is str else column_type)
        return cls(np.array(ids, object), **arrays)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def roles(self) -> ByRole[Flags]:
        """For each role, a mask of the devices that have it."""
        has_draw = self.draw != ""
        return ByRole(cycling=~has_draw & ~self.visits, thermal=has_draw, sessions=self.visits)

    @property
    def wears(self) -> Flags:
        """Whether a device's cycles are costed. A car's are only if it can discharge, and only for what that adds."""
        return self.roles.cycling | (self.discharge_kw > 0)
