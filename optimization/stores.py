"""The one model of a thing with a level, and its physics. Plans, delivery and the books all use it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from optimization.arrays import Flags, Floats, Ints, Names, series, summing
from optimization.devices import Devices
from optimization.levels import next_level_kwh

EVERY_SCENARIO = -1
RESERVE_EUR_PER_KWH_HOUR = 0.2
"""What a plan pays for each hour and kWh of electricity that a store is below its reserve. It is never settled."""


@dataclass(frozen=True)
class Stores:
    """A row for each device that stays, or for each session in each scenario. All rows have one role.

        level' = level × kept − draw + (energy × gain, or energy / discharge_efficiency) + unserved

    Energies are on the grid side, [store, lane, step]. A session has one lane, and any other store one for each
    scenario or one for all. A draw goes unserved only when the store is empty.
    """

    devices: Devices
    device: Ints
    """Row in the fleet."""
    keys: Names
    """A device's id, and for a session also the time it began."""
    scenario: Ints
    """The one in which a session happens, or `EVERY_SCENARIO`."""
    come: Floats
    """In steps from the first."""
    go: Floats
    due: Floats
    """When a session is to have its target. That is all that its owner says, so policies go by it and not by `go`."""
    past_kwh: Floats
    """[store, point]: earlier turning points, which end at the starting level. Wear is what is added to this trace."""
    target_kwh: Floats
    """The level that it charges to with no control. What a session lacks of it at the end is unserved."""
    worth_eur_per_kwh: Floats
    """Of the level that a plan leaves in a device that stays."""
    kept: Floats
    charge_hours: Floats
    """This and the rest are series. For so long in a step it may charge at its rated power."""
    discharge_hours: Floats
    gain: Floats
    draw_kwh: Floats
    reserve_kwh: Floats
    """A soft floor under the level at the step's end."""
    held: Floats
    """One where its owner has it follow its own rule, and else zero."""

    @classmethod
    def of(cls, devices: Devices, hours: float, **columns: Any) -> Self:
        """Devices that stay, as they are rated and at their initial level, but for the given columns."""
        count = len(devices)
        whole, zero = series(hours, count), series(0.0, count)
        usual = {
            "device": np.arange(count),
            "keys": devices.ids,
            "scenario": np.full(count, EVERY_SCENARIO),
            "come": np.full(count, -np.inf),
            "go": np.full(count, np.inf),
            "due": np.full(count, np.inf),
            "past_kwh": devices.initial_kwh[:, None],
            "target_kwh": devices.thermostat_kwh,
            "worth_eur_per_kwh": np.zeros(count),
            "kept": 1 - devices.loss_per_hour * hours,
            "charge_hours": whole,
            "discharge_hours": whole,
            "gain": series(devices.charge_efficiency, count),
            "draw_kwh": zero,
            "reserve_kwh": zero,
            "held": zero,
        }
        return cls(devices, **usual | columns)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def start_kwh(self) -> Floats:
        return self.past_kwh[:, -1]

    @property
    def reserve_eur_per_kwh_hour(self) -> Floats:
        """For a kWh of its level."""
        return RESERVE_EUR_PER_KWH_HOUR / self.devices.charge_efficiency

    def at(self, level_kwh: Floats) -> Self:
        """The same stores, starting from these levels with no past."""
        return replace(self, past_kwh=level_kwh[:, None])

    def since(self, step: int) -> Self:
        """The same stores, with their times counted from this step."""
        return replace(self, come=self.come - step, go=self.go - step, due=self.due - step)

    def plugged(self, first: int, end: int) -> Floats:
        """[store, step]: the share of each of these steps that it is there."""
        steps = np.arange(first, end)
        return np.clip(self.go[:, None] - steps, 0, 1) - np.clip(self.come[:, None] - steps, 0, 1)

    def timed(self, hours: float, steps: int) -> Self:
        """With power only while it is there."""
        there = hours * self.plugged(0, steps)[:, None]
        return replace(self, charge_hours=there, discharge_hours=there)

    def stopped(self, when: Flags) -> Self:
        """With no power wherever this series is true."""
        return replace(self, charge_hours=self.charge_hours * ~when, discharge_hours=self.discharge_hours * ~when)

    def with_devices(self, **columns: Any) -> Self:
        return replace(self, devices=replace(self.devices, **columns))

    def power_kwh(self) -> tuple[Floats, Floats]:
        """Series: the most that it can take in a step, and the most that it can give."""
        rated = self.devices.charge_kw[:, None, None], self.devices.discharge_kw[:, None, None]
        return rated[0] * self.charge_hours, rated[1] * self.discharge_hours

    def stored(self, energy_kwh: Floats) -> Floats:
        """The change in level that [store, (lane,) (step)] energy makes."""
        gain, efficiency = self._factors(energy_kwh.ndim)
        return np.where(energy_kwh > 0, energy_kwh * gain, energy_kwh / efficiency)

    def energy(self, change_kwh: Floats) -> Floats:
        """The inverse of `stored`."""
        gain, efficiency = self._factors(change_kwh.ndim)
        return np.where(change_kwh > 0, change_kwh / gain, change_kwh * efficiency)

    def rested_kwh(self, level_kwh: Floats | None = None) -> Floats:
        """After the first step with no energy, from the start or from [store, any] levels. Negative if it runs dry."""
        if level_kwh is None:
            return self.rested_kwh(self.start_kwh[:, None])[:, 0]
        return next_level_kwh(level_kwh, retention=self.kept[:, None], draw_kwh=self.draw_kwh[..., 0])

    def level_after(self, energy_kwh: Floats) -> Floats:
        """Return the [store] level after the first step with this energy. It is negative if the store runs dry."""
        return next_level_kwh(
            self.start_kwh, retention=self.kept, draw_kwh=self.draw_kwh[:, 0, 0], stored_kwh=self.stored(energy_kwh)
        )

    def reach(self) -> tuple[Floats, Floats]:
        """[store]: the least and the most energy of the first step. A level below its floor goes no lower."""
        rested, (take, give) = self.rested_kwh(), self.power_kwh()
        least = self.energy(np.minimum(self.devices.min_kwh - rested, 0))
        return np.maximum(least, -give[:, 0, 0]), np.clip(
            self.energy(self.devices.capacity_kwh - rested), 0, take[:, 0, 0]
        )

    def follow(self, energy_kwh: Floats, until_kwh: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Energy, level and unserved draw, all [store, lane, step]. Charging stops at the series `until_kwh`."""
        if until_kwh is None and not self.devices.roles.drawn.any():
            level = self.start_kwh[:, None, None] + self.stored(energy_kwh).cumsum(2)
            return energy_kwh, level, np.broadcast_to(0.0, level.shape)
        # With the step as the first axis, each pass of the loop reads one block of memory.
        parts = np.broadcast_arrays(self.stored(energy_kwh), self.draw_kwh, np.inf if until_kwh is None else until_kwh)
        change, draw, until = (np.moveaxis(part, 2, 0) for part in parts)
        change, reached, level = change.copy(), np.empty(change.shape), self.start_kwh[:, None]
        for step in range(len(change)):
            rested = level * self.kept[:, None] - draw[step]
            np.minimum(change[step], np.maximum(until[step] - rested, 0), out=change[step])
            level = np.maximum(np.add(rested, change[step], out=reached[step]), 0)
        change, reached = np.moveaxis(change, 0, 2), np.moveaxis(reached, 0, 2)
        return self.energy(change), np.maximum(reached, 0), np.maximum(-reached, 0)

    def charge_to(self, level_kwh: Floats, steps: int) -> tuple[Floats, Floats, Floats]:
        """`follow`, for stores that charge flat out up to [store, (step)] levels."""
        most = self.power_kwh()[0]
        return self.follow(np.broadcast_to(most, (*most.shape[:2], steps)), series(level_kwh, len(self)))

    def uncontrolled(self, steps: int) -> Floats:
        """The energy that each takes by its own rule."""
        return self.charge_to(self.target_kwh, steps)[0]

    def in_scenario(self, energy_kwh: Floats, scenario: int) -> tuple[Ints, Floats]:
        """The homes of the stores that are there in one scenario, and their [store, step] energy."""
        rows = np.isin(self.scenario, (EVERY_SCENARIO, scenario))
        return self.devices.home[rows], energy_kwh[rows, scenario % energy_kwh.shape[1]]

    def by_scenario(self, values: Floats, scenarios: int) -> Floats:
        """The sums of [store, lane, ...] values, [scenario, ...]."""
        if (self.scenario != EVERY_SCENARIO).any():
            return summing(self.scenario, scenarios) @ values[:, 0]
        return np.broadcast_to(values.sum(0, dtype=float), (scenarios, *values.shape[2:]))

    def _factors(self, axes: int) -> tuple[Floats, Floats]:
        gain = self.gain if axes == 3 else self.gain[:, 0] if axes == 2 else self.gain[:, 0, 0]
        return gain, self.devices.discharge_efficiency.reshape((-1,) + (1,) * (axes - 1))
