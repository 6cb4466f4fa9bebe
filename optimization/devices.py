"""Every device of a portfolio, whatever its kind, as one table of numbers."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from optimization.arrays import Flags, Floats, Ints, Names

Each = TypeVar("Each")


class ByRole(NamedTuple, Generic[Each]):
    """A store has one of three roles. Each has arrays of its own shape, which keeps a large problem small."""

    cycling: Each
    """It gives back to the grid what it took, and wears by that."""
    drawn: Each
    """It only takes, and serves a draw."""
    visiting: Each
    """It comes in sessions, and must leave with a level."""


RATED_AT_C = 7.0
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
}


@dataclass(frozen=True)
class Devices:
    ids: Names
    kind: Names
    """A label for people. No calculation reads it."""
    home: Ints
    """Row of the home that the device stands in."""
    capacity_kwh: Floats
    min_kwh: Floats
    initial_kwh: Floats
    charge_kw: Floats
    """On the grid side, as is `discharge_kw`."""
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    loss_per_hour: Floats
    """Only a device with a draw may have one."""
    full_cycle_eur: Floats
    """A cycle of depth d, as a share of capacity, costs this times d to the power of `aging_exponent`."""
    aging_exponent: Floats
    life_cycles: Floats
    participation_eur_per_kwh: Floats
    """What its owner asks for each kWh of activation, in the strategies that offer it."""
    thermostat_kwh: Floats
    """The level that it charges to with no control."""
    stock_share: Floats
    """The electricity that a kWh of its level is worth in the books."""
    gain_per_k: Floats
    """For a device with a draw: what each degree above `RATED_AT_C` adds to its efficiency, within the next two."""
    min_gain: Floats
    max_gain: Floats
    inverter_kw: Floats
    """Shared with its home's roof. This and the two bans are for cycling devices."""
    grid_charging: Flags
    grid_export: Flags
    min_charge_kw: Floats
    """A setpoint is zero or at least this. It can stop within a step, so a step's energy may be less."""
    draw: Names
    """The meter column that it serves, or "". A home's devices share it by their capacity."""
    visits: Flags

    @classmethod
    def of(cls, ids: Any, **columns: Any) -> Self:
        """From a value or a sequence for each column. `DEFAULTS` stands in for what is not given."""
        arrays = {}
        for name, values in (DEFAULTS | columns).items():
            kind = type(DEFAULTS.get(name, 0.0))
            arrays[name] = np.broadcast_to(values, len(ids)).astype(object if kind is str else kind)
        return cls(np.array(ids, object), **arrays)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def roles(self) -> ByRole[Flags]:
        drawn = self.draw != ""
        return ByRole(~drawn & ~self.visits, drawn, self.visits)

    @property
    def wears(self) -> Flags:
        """A visitor's wear is only what discharge adds."""
        return self.roles.cycling | (self.discharge_kw > 0)
