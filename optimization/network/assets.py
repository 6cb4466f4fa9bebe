"""The network of one day with its assets: generators and shiftable loads, which stand at buses and in no home."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optimization.arrays import Flags, Floats, Ints, Names, sum_matrix
from optimization.network.grid import Grid

RUNNING_KW = 1e-6
"""A generator with more output than this is running."""


@dataclass(frozen=True)
class Generators:
    """A table of generators. Each is either off, or produces between `min_kw`, which is positive, and `max_kw`."""

    ids: Names
    bus: Ints
    min_kw: Floats
    max_kw: Floats
    ramp_kw_per_hour: Floats
    fuel_eur_per_kwh: Floats
    running_eur_per_hour: Floats
    start_eur: Floats

    def ramps_kw(self, hours: float) -> tuple[Floats, Floats]:
        """Return the largest change of output per step while running, and when starting or stopping."""
        ramp = np.minimum(self.ramp_kw_per_hour * hours, self.max_kw)
        return ramp, np.maximum(ramp, self.min_kw)

    def reach_kw(self, before_kw: Floats, hours: float) -> tuple[Floats, Floats, Flags]:
        """Return the least and the most output in the next step if a generator runs, and whether it may be off."""
        ramp, start_stop_ramp = self.ramps_kw(hours)
        is_running = before_kw > RUNNING_KW
        most = np.where(is_running, np.clip(before_kw + ramp, self.min_kw, self.max_kw), start_stop_ramp)
        least = np.clip(before_kw - ramp, self.min_kw, most)
        return least, most, before_kw <= start_stop_ramp + 1e-4

    def cost_eur(self, before_kw: Floats, output_kw: Floats, hours: float) -> Floats:
        """Return the [generator, step] cost of fuel, running and starts."""
        running = np.column_stack([before_kw, output_kw]) > RUNNING_KW
        is_on = running[:, 1:]
        starts = is_on & ~running[:, :-1]
        hourly_eur = self.fuel_eur_per_kwh[:, None] * output_kw + self.running_eur_per_hour[:, None] * is_on
        return hours * hourly_eur + self.start_eur[:, None] * starts


@dataclass(frozen=True)
class ShiftableLoads:
    """A table of loads that each need `energy_kwh` at some time of the day. What one does not get is shed."""

    ids: Names
    bus: Ints
    energy_kwh: Floats
    most_kwh: Floats
    """[load, step of the day]: the most that it can take, which is zero outside its hours."""
    shedding_eur_per_kwh: Floats

    @property
    def even_kwh(self) -> Floats:
        """[load, step]: the energy without control, spread evenly over each load's hours."""
        share = np.minimum(self.energy_kwh / np.maximum(self.most_kwh.sum(1), 1e-12), 1)
        return self.most_kwh * share[:, None]


class AssetDispatch(NamedTuple):
    """What the assets do, as [asset] energies of one step or as [asset, step]. All are zero or positive."""

    generated_kwh: Floats
    shifted_kwh: Floats
    """What the shiftable loads take."""
    shed_kwh: Floats
    """By bus: the homes' own load that is cut off."""

    @property
    def net_kwh(self) -> Floats:
        """What the assets add to the portfolio's import."""
        return self.shifted_kwh.sum(0) - self.generated_kwh.sum(0) - self.shed_kwh.sum(0)


@dataclass(frozen=True)
class NetworkState:
    """The assets' state between two steps. The fields are the names of arrays in the lake."""

    generator_ids: Names
    output_kw: Floats
    served_kwh: Floats
    """What each shiftable load has had so far today. Empty at midnight."""


@dataclass(frozen=True)
class Network:
    """The network of one delivery day."""

    grid: Grid
    home_bus: Ints
    """The bus of each home of the fleet."""
    generators: Generators
    shiftable: ShiftableLoads

    def at_buses(self, bus: Ints, energy_kwh: Floats) -> Floats:
        """Sum rows of energy by their bus."""
        return sum_matrix(bus, len(self.grid.buses.ids)) @ energy_kwh

    def demand_kwh(self, home_kwh: Floats, dispatch: AssetDispatch) -> Floats:
        """Return what each bus takes, from the homes' flows and the assets' dispatch."""
        bus = np.r_[self.home_bus, self.shiftable.bus, self.generators.bus]
        energy_kwh = np.concatenate([home_kwh, dispatch.shifted_kwh, -dispatch.generated_kwh])
        return self.at_buses(bus, energy_kwh) - dispatch.shed_kwh

    def output_kw(self, state: NetworkState | None) -> Floats:
        """Return each generator's output in a state. One that the state does not list is off."""
        by_id = {} if state is None else dict(zip(state.generator_ids, state.output_kw, strict=True))
        return np.minimum([by_id.get(name, 0.0) for name in self.generators.ids], self.generators.max_kw)

    def served_kwh(self, state: NetworkState | None) -> Floats:
        """Return what each shiftable load has had so far today."""
        if state is None or not len(state.served_kwh):
            return np.zeros(len(self.shiftable.ids))
        return state.served_kwh

    def after(self, state: NetworkState | None, dispatch: AssetDispatch, hours: float) -> NetworkState:
        """Return the state after one step of this dispatch."""
        served_kwh = self.served_kwh(state) + dispatch.shifted_kwh
        return NetworkState(self.generators.ids, dispatch.generated_kwh / hours, served_kwh)

    def at_midnight(self, generated_kwh: Floats, hours: float) -> NetworkState:
        """Return the state after a day of these [generator, step] energies."""
        return NetworkState(self.generators.ids, generated_kwh[:, -1] / hours, served_kwh=np.zeros(0))
