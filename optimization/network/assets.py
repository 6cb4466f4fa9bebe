"""Generators and shiftable loads. They stand at buses and belong to no home."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optimization.arrays import Floats, Ints, Names, sum_matrix
from optimization.network.grid import Grid

RUNNING_KW = 1e-6


@dataclass(frozen=True)
class Generators:
    """Each is off, or gives from `min_kw`, which is positive, to `max_kw`."""

    ids: Names
    bus: Ints
    min_kw: Floats
    max_kw: Floats
    ramp_kw_per_hour: Floats
    fuel_eur_per_kwh: Floats
    running_eur_per_hour: Floats
    start_eur: Floats

    def ramps_kw(self, hours: float) -> tuple[Floats, Floats]:
        """The most that output changes in a step while running, and the most in a first or a last step."""
        ramp = np.minimum(self.ramp_kw_per_hour * hours, self.max_kw)
        return ramp, np.maximum(ramp, self.min_kw)

    def reach_kw(self, before_kw: Floats, hours: float) -> tuple[Floats, Floats, np.ndarray]:
        """The least and the most output of a step in which it runs, and whether it may be off instead."""
        (ramp, edge), running = self.ramps_kw(hours), before_kw > RUNNING_KW
        most = np.where(running, np.clip(before_kw + ramp, self.min_kw, self.max_kw), edge)
        return np.clip(before_kw - ramp, self.min_kw, most), most, before_kw <= edge + 1e-4

    def cost_eur(self, before_kw: Floats, output_kw: Floats, hours: float) -> Floats:
        """[generator, step]: fuel, running and starts."""
        on = np.column_stack([before_kw, output_kw]) > RUNNING_KW
        hourly = self.fuel_eur_per_kwh[:, None] * output_kw + self.running_eur_per_hour[:, None] * on[:, 1:]
        return hours * hourly + self.start_eur[:, None] * (on[:, 1:] & ~on[:, :-1])


@dataclass(frozen=True)
class ShiftableLoads:
    """Each needs `energy_kwh` at some time of the day. What it does not get is shed."""

    ids: Names
    bus: Ints
    energy_kwh: Floats
    most_kwh: Floats
    """[load, step of the day], zero outside its hours."""
    shedding_eur_per_kwh: Floats

    @property
    def even_kwh(self) -> Floats:
        """[load, step]: with no control, each runs evenly through its hours."""
        return self.most_kwh * np.minimum(self.energy_kwh / np.maximum(self.most_kwh.sum(1), 1e-12), 1)[:, None]


class Use(NamedTuple):
    """Energies of a step or of [..., step], none negative."""

    generated_kwh: Floats
    shifted_kwh: Floats
    shed_kwh: Floats
    """[bus]: the homes' own load that was cut off."""

    @property
    def net_kwh(self) -> Floats:
        return self.shifted_kwh.sum(0) - self.generated_kwh.sum(0) - self.shed_kwh.sum(0)


@dataclass(frozen=True)
class Running:
    """The network's state between two steps."""

    generator_ids: Names
    output_kw: Floats
    served_kwh: Floats
    """[shiftable load], so far today. Empty at midnight."""


@dataclass(frozen=True)
class Network:
    """The network of one delivery day."""

    grid: Grid
    home_bus: Ints
    generators: Generators
    shiftable: ShiftableLoads

    def at_buses(self, bus: Ints, energy_kwh: Floats) -> Floats:
        return sum_matrix(bus, len(self.grid.buses.ids)) @ energy_kwh

    def demand_kwh(self, home_kwh: Floats, use: Use) -> Floats:
        """What each bus takes, from the homes' flows."""
        buses = np.r_[self.home_bus, self.shiftable.bus, self.generators.bus]
        return self.at_buses(buses, np.concatenate([home_kwh, use.shifted_kwh, -use.generated_kwh])) - use.shed_kwh

    def output_kw(self, state: Running | None) -> Floats:
        """[generator]. One that the state does not know is off."""
        known = {} if state is None else dict(zip(state.generator_ids, state.output_kw, strict=True))
        return np.minimum([known.get(name, 0.0) for name in self.generators.ids], self.generators.max_kw)

    def served_kwh(self, state: Running | None) -> Floats:
        return np.zeros(len(self.shiftable.ids)) if state is None or not len(state.served_kwh) else state.served_kwh

    def after(self, state: Running | None, use: Use, hours: float) -> Running:
        """The state one step later."""
        return Running(self.generators.ids, use.generated_kwh / hours, self.served_kwh(state) + use.shifted_kwh)

    def at_midnight(self, generated_kwh: Floats, hours: float) -> Running:
        """The state that a day of [generator, step] energies leaves."""
        return Running(self.generators.ids, generated_kwh[:, -1] / hours, np.zeros(0))
