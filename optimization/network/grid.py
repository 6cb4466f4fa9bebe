"""Buses and lines, and the linearized power flow on them (Yuan et al. 2018), for radial and meshed networks.

With voltages v in per unit, angles θ, and a line's resistance r and reactance x, the lossless flow from bus i to j is

    P = (r × (v_i − v_j) + x × (θ_i − θ_j)) × V² / (r² + x²)
    Q = (x × (v_i − v_j) − r × (θ_i − θ_j)) × V² / (r² + x²)

where V is the nominal voltage. So every voltage and flow is an affine function of the buses' demand.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optimization.arrays import Flags, Floats, Ints, Names


@dataclass(frozen=True)
class Buses:
    ids: Names
    nominal_kv: Floats
    min_voltage_pu: Floats
    max_voltage_pu: Floats
    power_factor: Floats
    """It applies to everything that the bus takes or gives."""
    grid: Flags
    """Whether it is a slack bus: the upstream grid holds it at `grid_voltage_pu`, and supplies what the others lack."""
    grid_voltage_pu: Floats
    grid_limit_kw: Floats
    shedding_eur_per_kwh: Floats


@dataclass(frozen=True)
class Lines:
    ids: Names
    from_bus: Ints
    to_bus: Ints
    resistance_ohm: Floats
    reactance_ohm: Floats
    limit_kw: Floats
    limit_kvar: Floats


class PowerFlow(NamedTuple):
    """Arrays with a row for each bus or line. A line's flow is positive away from its `from_bus`."""

    voltage_pu: Floats
    line_kw: Floats
    line_kvar: Floats
    grid_kw: Floats
    """What each bus takes from the upstream grid."""


@dataclass(frozen=True)
class NetworkLimits:
    """Every limit of the network, as `effect @ demand_kw <= headroom_kw`.

    Each row is scaled so that its largest effect is one. An excess is then the least power that would remove it.
    """

    effect: Floats
    """[limit, bus]"""
    headroom_kw: Floats
    names: Names
    """Each limit in words, for messages."""


@dataclass(frozen=True)
class Grid:
    buses: Buses
    lines: Lines

    def flow(self, demand_kw: Floats) -> PowerFlow:
        """Compute the power flow for [bus, step] demand."""
        return PowerFlow(*(affine[:, :1] + affine[:, 1:] @ demand_kw for affine in self._sensitivities))

    @cached_property
    def _sensitivities(self) -> PowerFlow:
        """The flow as affine maps: column 0 is the value at no demand, and column 1 + b the change per kW at bus b."""
        buses = self.buses
        lines = self.lines
        count = len(buses.ids)

        # The lines' flows as linear maps of the state, which is all voltages followed by all angles.
        incidence = np.eye(count)[lines.from_bus] - np.eye(count)[lines.to_bus]
        scale = 1000 * buses.nominal_kv[lines.from_bus] ** 2 / (lines.resistance_ohm**2 + lines.reactance_ohm**2)
        conductance = (scale * lines.resistance_ohm)[:, None] * incidence
        susceptance = (scale * lines.reactance_ohm)[:, None] * incidence
        active = np.hstack([conductance, susceptance])
        reactive = np.hstack([susceptance, -conductance])

        # At each bus but the slack ones, demand + outflow = 0, for active and for reactive power.
        outflow = np.vstack([incidence.T @ active, incidence.T @ reactive])
        active_demand = np.eye(count, count + 1, 1)
        demand = np.vstack([active_demand, np.tan(np.arccos(buses.power_factor))[:, None] * active_demand])
        state = np.zeros((2 * count, count + 1))
        state[:count, 0] = buses.grid_voltage_pu * buses.grid
        free = ~np.tile(buses.grid, 2)
        state[free] = np.linalg.solve(outflow[np.ix_(free, free)], -(demand + outflow @ state)[free])

        supplied = (demand + outflow @ state)[:count] * buses.grid[:, None]
        return PowerFlow(voltage_pu=state[:count], line_kw=active @ state, line_kvar=reactive @ state, grid_kw=supplied)

    @cached_property
    def limits(self) -> NetworkLimits:
        """The limits on voltages, lines and grid connections that are finite and that demand can affect."""
        buses = self.buses
        lines = self.lines
        flow = self._sensitivities
        families = [
            (flow.voltage_pu, buses.max_voltage_pu, "the highest voltage of bus " + buses.ids),
            (-flow.voltage_pu, -buses.min_voltage_pu, "the lowest voltage of bus " + buses.ids),
        ]
        for sign in (1, -1):
            families += [
                (sign * flow.line_kw, lines.limit_kw, "limit_kw of line " + lines.ids),
                (sign * flow.line_kvar, lines.limit_kvar, "limit_kvar of line " + lines.ids),
                (sign * flow.grid_kw, buses.grid_limit_kw, "grid_limit_kw of bus " + buses.ids),
            ]
        affine, upper_bound, names = (np.concatenate(column) for column in zip(*families, strict=True))
        largest_effect = np.abs(affine[:, 1:]).max(1)
        rows = np.isfinite(upper_bound) & (largest_effect > 1e-12)
        return NetworkLimits(
            effect=affine[rows, 1:] / largest_effect[rows, None],
            headroom_kw=(upper_bound - affine[:, 0])[rows] / largest_effect[rows],
            names=names[rows],
        )
