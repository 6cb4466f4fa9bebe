"""The physics of energy storage: one model for batteries, thermal stores and charging sessions.

Plans, delivery and settlement all use it. With `energy` on the grid side and positive for charging, one step is

    change = energy × gain                     if energy > 0
             energy / discharge_efficiency     otherwise
    level' = level × retention − draw + change − running loss + unserved

A draw goes unserved only when the store is empty. Only a battery has a running loss, and only while it is not at rest.

Arrays over time are [store, lane, step]. A *lane* is the store in one scenario. A session belongs to one scenario and
so has one lane. Any other store has one lane per scenario, or a single one if it does the same in all.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from optimization import one_store
from optimization.arrays import Flags, Floats, Ints, Names, as_series, sum_matrix, with_columns
from optimization.deferred import Cube, Matrix, Vector, deferred_kernel
from optimization.devices import Devices
from optimization.levels import is_running, next_level_kwh

EVERY_SCENARIO = -1
RESERVE_EUR_PER_KWH_HOUR = 0.2
"""A plan's penalty per hour and kWh of electricity that a store is below its soft minimum. It is never settled."""


@dataclass(frozen=True)
class Stores:
    """A table of stores of one role: a row for each resident device, or for each session in each scenario."""

    devices: Devices
    """The ratings of each store's device."""
    device: Ints
    """The device's row in the fleet."""
    keys: Names
    """The device's id, and for a session also the time at which it began."""
    scenario: Ints
    """The scenario in which a session takes place, or `EVERY_SCENARIO`."""
    arrival: Floats
    """When a session begins, in steps from the start of the first. Minus infinity for a resident device."""
    departure: Floats
    deadline: Floats
    """When a session must have reached its target. The owner states only this, so policies may not use `departure`."""
    past_kwh: Floats
    """[store, point]: earlier turning points, ending at the starting level. Aging is what a plan adds to this trace."""
    target_kwh: Floats
    """The level that it charges to without control. What a session lacks of it at the end is unserved."""
    end_value_eur_per_kwh: Floats
    """The value of the energy that a plan leaves in a resident device."""
    retention: Floats
    """The share of the level that is left after one step of standing losses."""
    running_loss_kwh: Floats
    """What it loses in a step in which it charges or discharges."""
    full_within_hours: Floats
    """How long after the first step's start it must have been full, or infinity. Negative when that is overdue."""
    reserve_weight: Floats
    """Scales the penalty for being below the soft minimum."""

    # The remaining fields are series: [store, scenario or 1, step or 1].
    charge_hours: Floats
    """For how long in each step it can charge at its rated power."""
    discharge_hours: Floats
    gain: Floats
    """The kWh stored per kWh of electricity: an efficiency, or a coefficient of performance."""
    draw_kwh: Floats
    """The demand that is served from the level, such as hot water."""
    reserve_kwh: Floats
    """A soft minimum for the level at the end of each step."""
    held: Floats
    """1 while the owner overrides control, so that the device follows its own rule, and otherwise 0."""
    urgent_energy_kwh: Floats
    """In a plan: what a car takes to reach its urgent minimum. It is part of its home's load and of `start_kwh`."""

    @classmethod
    def of(cls, devices: Devices, hours: float, **columns: Any) -> Self:
        """Return resident devices at their ratings and initial levels, for steps of `hours`. `columns` override."""
        count = len(devices)
        whole_step = as_series(hours, count)
        zero = as_series(0.0, count)
        defaults = {
            "device": np.arange(count),
            "keys": devices.ids,
            "scenario": np.full(count, EVERY_SCENARIO),
            "arrival": np.full(count, -np.inf),
            "departure": np.full(count, np.inf),
            "deadline": np.full(count, np.inf),
            "past_kwh": devices.initial_kwh[:, None],
            "target_kwh": devices.thermostat_kwh,
            "end_value_eur_per_kwh": np.zeros(count),
            "retention": 1 - devices.loss_per_hour * hours,
            "running_loss_kwh": devices.running_loss_kw * hours,
            "full_within_hours": np.full(count, np.inf),
            "reserve_weight": np.ones(count),
            "charge_hours": whole_step,
            "discharge_hours": whole_step,
            "gain": as_series(devices.charge_efficiency, count),
            "draw_kwh": zero,
            "reserve_kwh": zero,
            "held": zero,
            "urgent_energy_kwh": zero,
        }
        return cls(devices, **defaults | columns)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def start_kwh(self) -> Floats:
        return self.past_kwh[:, -1]

    @property
    def reserve_eur_per_kwh_hour(self) -> Floats:
        """The penalty for being below the soft minimum, per kWh of the level and not of electricity."""
        return self.reserve_weight * RESERVE_EUR_PER_KWH_HOUR / self.devices.charge_efficiency

    @property
    def uncontrolled_target_kwh(self) -> Floats:
        """The level that it charges to without control: its target, or its urgent minimum if that is higher."""
        return np.maximum(self.target_kwh, self.devices.urgent_kwh)

    # Modified copies

    def at(self, level_kwh: Floats) -> Self:
        """Return the stores starting from these levels, with no earlier cycles."""
        return with_columns(self, past_kwh=level_kwh[:, None])

    def since(self, step: int) -> Self:
        """Return the stores with their times counted from this step."""
        return with_columns(
            self, arrival=self.arrival - step, departure=self.departure - step, deadline=self.deadline - step
        )

    def powered_while_plugged(self, hours: float, steps: int) -> Self:
        """Return the stores with power only between their arrival and their departure."""
        plugged_hours = hours * self.plugged(0, steps)[:, None]
        return replace(self, charge_hours=plugged_hours, discharge_hours=plugged_hours)

    def stopped(self, when: Flags) -> Self:
        """Return the stores with no power wherever this series is true."""
        return replace(self, charge_hours=self.charge_hours * ~when, discharge_hours=self.discharge_hours * ~when)

    def with_power(self, max_charge_kwh: Floats, max_discharge_kwh: Floats) -> Self:
        """Return the stores with these series as the result of `power_kwh`."""
        return replace(
            self,
            charge_hours=max_charge_kwh / np.maximum(self.devices.charge_kw, 1e-12)[:, None, None],
            discharge_hours=max_discharge_kwh / np.maximum(self.devices.discharge_kw, 1e-12)[:, None, None],
        )

    def with_devices(self, **columns: Any) -> Self:
        """Return the stores with some of their devices' ratings replaced."""
        return replace(self, devices=replace(self.devices, **columns))

    # One step

    def plugged(self, first: int, end: int) -> Floats:
        """Return the share of each step in [first, end) for which a store is connected, [store, step]."""
        steps = np.arange(first, end)
        return (self.departure[:, None] - steps).clip(0, 1) - (self.arrival[:, None] - steps).clip(0, 1)

    def power_kwh(self) -> tuple[Floats, Floats]:
        """Return the most energy that a store can take in each step, and the most that it can give, as series."""
        max_charge = self.devices.charge_kw[:, None, None] * self.charge_hours
        max_discharge = self.devices.discharge_kw[:, None, None] * self.discharge_hours
        return max_charge, max_discharge

    def level_power_kwh(self) -> tuple[Floats, Floats]:
        """Return how far a store's power lets its level rise in each step, and how far it lets it fall, as series."""
        max_charge, max_discharge = self.power_kwh()
        return self.stored(max_charge), -self.stored(-max_discharge)

    def stored(self, energy_kwh: Floats) -> Floats:
        """Convert grid-side energy to the change of level, before any running loss.

        It is [store], [store, step] or [store, lane, step].
        """
        gain, discharge_efficiency = self._efficiencies(energy_kwh.ndim)
        return np.where(energy_kwh > 0, energy_kwh * gain, energy_kwh / discharge_efficiency)

    def energy(self, change_kwh: Floats) -> Floats:
        """Convert a change of level to grid-side energy: the inverse of `stored`."""
        gain, discharge_efficiency = self._efficiencies(change_kwh.ndim)
        return np.where(change_kwh > 0, change_kwh / gain, change_kwh * discharge_efficiency)

    def lost_running(self, energy_kwh: Floats) -> Floats | float:
        """Return the running loss in steps with this energy, which has any of the shapes that `stored` takes."""
        if not np.count_nonzero(self.running_loss_kwh):
            return 0.0
        return (is_running(energy_kwh).T * self.running_loss_kwh).T

    def energy_with_running_loss(self, change_kwh: Floats) -> Floats:
        """Return the energy that makes this change of level in a step. For less than its running loss a store rests."""
        loss_kwh = self.running_loss_kwh.reshape(-1, *[1] * (change_kwh.ndim - 1))
        return np.where(np.abs(change_kwh) < loss_kwh, 0, self.energy(change_kwh + loss_kwh))

    def idle_level_kwh(self, level_kwh: Floats | None = None) -> Floats:
        """Return the level after the first step without charging. It is negative if the draw empties the store.

        The step begins at `start_kwh`, or at the given [store, any] levels.
        """
        if level_kwh is None:
            return next_level_kwh(self.start_kwh, retention=self.retention, draw_kwh=self.draw_kwh[:, 0, 0])
        return next_level_kwh(level_kwh, retention=self.retention[:, None], draw_kwh=self.draw_kwh[..., 0])

    def level_after(self, energy_kwh: Floats) -> Floats:
        """Return each store's level after the first step with this energy. It is negative if a draw goes unserved."""
        return next_level_kwh(
            self.start_kwh,
            retention=self.retention,
            draw_kwh=self.draw_kwh[:, 0, 0],
            stored_kwh=self.stored(energy_kwh),
            running_loss_kwh=self.lost_running(energy_kwh),
        )

    def reach(self) -> tuple[Floats, Floats]:
        """Return each store's least and most energy in the first step. One below its minimum goes no lower."""
        devices = self.devices
        return _reach(
            self.past_kwh,
            self.retention,
            self.draw_kwh,
            self.gain,
            self.running_loss_kwh,
            self.charge_hours,
            self.discharge_hours,
            devices.min_kwh,
            devices.urgent_kwh,
            devices.capacity_kwh,
            devices.charge_kw,
            devices.discharge_kw,
            devices.discharge_efficiency,
        )

    # Many steps

    def follow(self, energy_kwh: Floats, until_kwh: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Simulate a schedule, and return the energy, the level and the unserved draw, each [store, lane, step].

        Charging stops at the series `until_kwh`. No other limit is enforced, so that callers can measure breaches.
        Batteries have running losses only without `until_kwh`, since their own rule never charges them to a level.
        """
        if until_kwh is None and not self.devices.roles.thermal.any():
            # With no standing losses and no draw, the level is a running sum.
            change = self.stored(energy_kwh)
            change -= self.lost_running(energy_kwh)
            level = change.cumsum(2, out=change)
            level += self.start_kwh[:, None, None]
            return energy_kwh, level, np.broadcast_to(0.0, level.shape)

        series = (energy_kwh, self.gain, self.draw_kwh, np.inf if until_kwh is None else until_kwh)
        shape = np.broadcast_shapes(*map(np.shape, series))
        by_step = (np.broadcast_to(values, shape) for values in series)
        return _follow(self.start_kwh, self.retention, self.devices.discharge_efficiency, *by_step)

    def charge_to(self, level_kwh: Floats, steps: int) -> tuple[Floats, Floats, Floats]:
        """Simulate charging at full power up to [store] or [store, step] levels. Returns the same as `follow`."""
        max_charge, _ = self.power_kwh()
        full_power = np.broadcast_to(max_charge, (*max_charge.shape[:2], steps))
        return self.follow(full_power, until_kwh=as_series(level_kwh, len(self)))

    def uncontrolled(self, steps: int) -> Floats:
        """Return the energy that each store takes without control, by charging to its target at once."""
        energy, _, _ = self.charge_to(self.uncontrolled_target_kwh, steps)
        return energy

    # Scenarios

    def in_scenario(self, energy_kwh: Floats, scenario: int) -> tuple[Ints, Floats]:
        """Return the homes of the stores that exist in one scenario, and those stores' [store, step] energy."""
        rows = np.isin(self.scenario, (EVERY_SCENARIO, scenario))
        lane = scenario % energy_kwh.shape[1]
        return self.devices.home[rows], energy_kwh[rows, lane]

    def by_home(self, energy_kwh: Floats, homes: int, scenarios: slice) -> Floats:
        """Sum [store, lane, step] energy over each home's stores in some scenarios: [home, scenario or 1, step]."""
        steps = energy_kwh.shape[2]
        if (self.scenario == EVERY_SCENARIO).all():
            lanes = energy_kwh[:, scenarios] if energy_kwh.shape[1] > 1 else energy_kwh
            by_home = sum_matrix(self.devices.home, homes) @ lanes.reshape(len(self), lanes.shape[1] * steps)
            return by_home.reshape(homes, lanes.shape[1], steps)
        count = scenarios.stop - scenarios.start
        rows = (self.scenario >= scenarios.start) & (self.scenario < scenarios.stop)
        group = self.devices.home[rows] * count + self.scenario[rows] - scenarios.start
        return (sum_matrix(group, homes * count) @ energy_kwh[rows, 0]).reshape(homes, count, steps)

    def by_scenario(self, values: Floats, scenarios: int) -> Floats:
        """Sum [store, lane, ...] values over the stores of each scenario, giving [scenario, ...]."""
        if (self.scenario != EVERY_SCENARIO).any():
            return sum_matrix(self.scenario, scenarios) @ values[:, 0]
        return np.broadcast_to(values.sum(0, dtype=float), (scenarios, *values.shape[2:]))

    def _efficiencies(self, axes: int) -> tuple[Floats, Floats]:
        """Return the gain and the discharge efficiency, shaped to broadcast against an array with so many axes."""
        if axes == 3:
            return self.gain, self.devices.discharge_efficiency[:, None, None]
        if axes == 2:
            return self.gain[:, 0], self.devices.discharge_efficiency[:, None]
        return self.gain[:, 0, 0], self.devices.discharge_efficiency


@deferred_kernel
def _reach(
    past_kwh: Matrix,
    retention: Vector,
    draw_kwh: Cube,
    gain: Cube,
    running_loss_kwh: Vector,
    charge_hours: Cube,
    discharge_hours: Cube,
    min_kwh: Vector,
    urgent_kwh: Vector,
    capacity_kwh: Vector,
    charge_kw: Vector,
    discharge_kw: Vector,
    discharge_efficiency: Vector,
) -> tuple[Floats, Floats]:
    least = np.empty(len(past_kwh))
    most = np.empty(len(past_kwh))
    for row in range(len(past_kwh)):
        idle_level = past_kwh[row, -1] * retention[row] - draw_kwh[row, 0, 0]
        to_minimum = max(min_kwh[row], urgent_kwh[row]) - idle_level
        to_full = capacity_kwh[row] - idle_level
        max_discharge = discharge_kw[row] * discharge_hours[row, 0, 0]
        max_charge = charge_kw[row] * charge_hours[row, 0, 0]
        loss = running_loss_kwh[row]
        least[row] = one_store.least_energy_kwh(to_minimum, loss, discharge_efficiency[row], max_discharge)
        most[row] = one_store.most_energy_kwh(to_full, loss, gain[row, 0, 0], max_charge)
    return least, most


@deferred_kernel
def _follow(
    start_kwh: Vector,
    retention: Vector,
    discharge_efficiency: Vector,
    wanted_kwh: Cube,
    gain: Cube,
    draw_kwh: Cube,
    ceiling_kwh: Cube,
) -> tuple[Floats, Floats, Floats]:
    """Return the energy, the level and the unserved draw, when charging stops at a ceiling on the level."""
    energy = np.empty(wanted_kwh.shape)
    levels = np.empty(wanted_kwh.shape)
    unserved = np.empty(wanted_kwh.shape)
    stores, lanes, steps = wanted_kwh.shape
    for row in range(stores):
        efficiency = discharge_efficiency[row]
        for lane in range(lanes):
            level = start_kwh[row]
            for step in range(steps):
                step_gain = gain[row, lane, step]
                idle_level = level * retention[row] - draw_kwh[row, lane, step]
                room = max(ceiling_kwh[row, lane, step] - idle_level, 0.0)
                change = min(one_store.stored_kwh(wanted_kwh[row, lane, step], step_gain, efficiency), room)
                balance = idle_level + change
                level = max(balance, 0.0)
                energy[row, lane, step] = one_store.energy_kwh(change, step_gain, efficiency)
                levels[row, lane, step] = level
                unserved[row, lane, step] = max(-balance, 0.0)
    return energy, levels, unserved


def required_level_kwh(demand_kwh: Floats, supply_kwh: Floats, quantile: float, shift_steps: int) -> Floats:
    """Return the [store, step] level at each step's end that serves all later demand in `quantile` of the cases.

    A scenario knows its own future and delivery does not, so stores keep back what past or forecast days needed.
    `demand_kwh` is [store, case, step] and repeats, and a store refills by `supply_kwh` in every step. Demand also
    counts `shift_steps` earlier and later, since habits shift.
    """
    stores, cases, steps = demand_kwh.shape
    if not (stores and cases and quantile):
        return np.zeros((stores, steps))
    required = np.zeros_like(demand_kwh)
    level = np.zeros((stores, cases))
    # Go backward in time, from a little into the next repetition so that the last steps see what follows them.
    for step in range(steps + 4 * shift_steps, -1, -1):
        required[..., step % steps] = level
        level = np.maximum(level + demand_kwh[..., step % steps] - supply_kwh[:, None], 0)
    if quantile == 1:
        required = required.max(1, keepdims=True)
    shifted = np.concatenate([np.roll(required, shift, 2) for shift in (-shift_steps, 0, shift_steps)], 1)
    return np.quantile(shifted, quantile, axis=1).astype(float)
