"""The aging model of Correa-Florez et al. (2018): each charge costs a full cycle of the depth at which it starts.

    cost of a charge = full cycle cost × (depth of discharge at its start) ^ exponent,   in five linear segments

The study's day repeats, so every discharge is followed by a charge. Here a discharge that is still open at the end pays
as if a charge began then, and the one that was open at the start is credited likewise.

The study's binaries, which say in which steps a battery is in a charge, are called its *pattern*.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, Ints, group_equal_rows, numeric_columns, take
from optimization.devices import Devices
from optimization.solvers.general.stores import Lanes
from optimization.stores import Stores

SEGMENTS = 5
"""As in the study."""
GRID_CELLS = 10 * SEGMENTS
"""The dynamic program's grid of levels. It is a multiple of SEGMENTS, so that it holds their ends."""
MIN_MOVE_KWH = 1e-5
"""A smaller change of level neither starts nor ends a charge."""


@dataclass(frozen=True)
class IdenticalBatteries:
    """Identical batteries, in homes whose limits cannot bind, grouped so that they share variables and act alike."""

    batteries: Stores
    """One of each group."""
    count: Ints
    """[group]"""
    group: Ints
    """[battery]"""

    @classmethod
    def of(cls, batteries: Stores, tight: Flags) -> Self:
        """Group the batteries. One in a `tight` home stays alone."""
        own_key = np.where(tight[batteries.devices.home], np.arange(len(batteries)), -1)
        parameters = numeric_columns(batteries, "home", "device", "past_kwh")
        first, group, count = group_equal_rows(own_key, batteries.start_kwh, _was_charging(batteries), *parameters)
        return cls(take(batteries, first), count, group)


def charge_start_wear_eur(batteries: Stores, level_kwh: Floats) -> Floats:
    """Return the [battery] wear that [battery, step] levels add to the past."""
    devices = batteries.devices
    previous = batteries.start_kwh
    charging = _was_charging(batteries)
    wear_eur = -open_discharge_eur(batteries)
    for level in level_kwh.T:
        moves = np.abs(level - previous) > MIN_MOVE_KWH
        rises = level > previous
        wear_eur += _charge_eur(devices, previous) * (moves & rises & ~charging)
        charging = np.where(moves, rises, charging)
        previous = level
    return wear_eur + _charge_eur(devices, previous) * ~charging


def open_discharge_eur(batteries: Stores) -> Floats:
    """Return the [battery] credit for the discharge that is open at the start."""
    return _charge_eur(batteries.devices, batteries.start_kwh) * ~_was_charging(batteries)


def fixed_pattern_model(groups: IdenticalBatteries, charging: Flags) -> tuple[Lanes, cp.Constraint]:
    """Model batteries that charge only in the [group, step] steps of `charging`, and discharge only in the others.

    Also returns the constraint that defines their grid energy. Its multipliers are the prices that each group faces.
    """
    batteries = groups.batteries
    devices = batteries.devices
    count, steps = charging.shape
    max_rise, max_fall = _max_change_kwh(batteries)
    change = cp.Variable(charging.shape, bounds=[-max_fall * ~charging, max_rise * charging])
    depth = cp.Variable((count, steps + 1), nonneg=True)
    energy = cp.Variable(charging.shape)
    energy_per_kwh = np.where(charging, 1 / devices.charge_efficiency[:, None], devices.discharge_efficiency[:, None])
    energy_balance = cp.multiply(groups.count[:, None] * energy_per_kwh, change) == energy
    constraints = [
        energy_balance,
        depth[:, 0] == devices.capacity_kwh - batteries.start_kwh,
        depth[:, 1:] == depth[:, :-1] - change,
        depth <= (devices.capacity_kwh - devices.min_kwh)[:, None],
    ]

    # wear ≥ slope × depth + offset  for every segment, at the points where a charge starts. The end counts as one.
    charging_after = np.column_stack([charging, np.ones(count, bool)])
    charging_before = np.column_stack([_was_charging(batteries), charging])
    starts = charging_after & ~charging_before
    wear = cp.Variable(depth.shape)
    for slope, offset in zip(*_segments(devices), strict=True):
        constraints.append(wear >= cp.multiply(starts * slope[:, None], depth) + starts * offset[:, None])
    stock_gain = cp.multiply(batteries.end_value_eur_per_kwh, cp.sum(change, axis=1))
    cost = cp.multiply(groups.count, cp.sum(wear, axis=1) - open_discharge_eur(batteries) - stock_gain)

    def read() -> Floats:
        return batteries.energy(change.value)[groups.group, None]

    return Lanes(devices.home, np.zeros(count, int), energy, cost, constraints, read), energy_balance


class _StepPolicy(NamedTuple):
    """The best decisions of one step of the dynamic program, each [battery, level]."""

    level_after_fall: Ints
    level_after_rise: Ints
    starts_charge: Flags
    continues_charge: Flags


def best_pattern(batteries: Stores, price: Floats) -> tuple[Flags, Floats]:
    """Return each battery's best pattern at its [battery, step] prices, and a lower bound on its cost.

    This is a dynamic program on a grid of levels, with the limits rounded outwards. Any path of levels, rounded to the
    grid with one random offset, keeps its mean cost or loses a charge. So none costs less than the grid's best.
    """
    devices = batteries.devices
    cell_kwh = devices.capacity_kwh / GRID_CELLS
    grid = np.arange(GRID_CELLS + 1)
    level = grid * cell_kwh[:, None]  # [battery, level]
    move = grid - grid[:, None]  # [level, next level], in cells.
    max_rise, max_fall = (np.ceil(kwh.max(1) / cell_kwh)[:, None, None] for kwh in _max_change_kwh(batteries))
    above_minimum = level + cell_kwh[:, None] > devices.min_kwh[:, None]
    infeasible_eur = np.where((move <= max_rise) & (-move <= max_fall) & above_minimum[:, None], 0, np.inf)
    energy = batteries.energy(move * cell_kwh[:, None, None])
    start_eur = _charge_eur(devices, level.T).T
    stock_eur = batteries.end_value_eur_per_kwh[:, None] * (batteries.start_kwh[:, None] - level)

    # Backward: the cost to go from each level, outside a charge and inside one.
    #   outside = min(fall, rise + cost of starting a charge),   inside = min(fall, rise)
    outside = stock_eur + start_eur
    inside = stock_eur
    policies = []
    for step in reversed(range(price.shape[1])):
        step_eur = price[:, step, None, None] * energy + infeasible_eur
        falling = np.where(move <= 0, step_eur + outside[:, None], np.inf)
        rising = np.where(move >= 0, step_eur + inside[:, None], np.inf)
        fall = falling.min(2)
        rise = rising.min(2)
        policies.append(_StepPolicy(falling.argmin(2), rising.argmin(2), rise + start_eur < fall, rise <= fall))
        outside = np.minimum(fall, rise + start_eur)
        inside = np.minimum(fall, rise)

    # The bound interpolates between the two grid levels around the start.
    rows = np.arange(len(devices))
    charging = _was_charging(batteries)
    cost_to_go = np.where(charging[:, None], inside, outside)
    start = batteries.start_kwh / cell_kwh
    below = np.minimum(start.astype(int), GRID_CELLS - 1)
    bound_eur = cost_to_go[rows, below] + (start - below) * (cost_to_go[rows, below + 1] - cost_to_go[rows, below])

    # Forward from the nearest grid level.
    current = start.round().astype(int)
    pattern = []
    for policy in reversed(policies):
        charging = np.where(charging, policy.continues_charge[rows, current], policy.starts_charge[rows, current])
        current = np.where(charging, policy.level_after_rise[rows, current], policy.level_after_fall[rows, current])
        pattern.append(charging)
    return np.column_stack(pattern), bound_eur - open_discharge_eur(batteries)


def _max_change_kwh(batteries: Stores) -> tuple[Floats, Floats]:
    """Return how far a level can rise and fall, each [battery, step or 1]."""
    max_charge, max_discharge = batteries.power_kwh()
    return batteries.stored(max_charge)[:, 0], -batteries.stored(-max_discharge)[:, 0]


def _segments(devices: Devices) -> tuple[Floats, Floats]:
    """Return the [segment, battery] slopes in EUR/kWh and offsets in EUR of the chords between equal steps of depth."""
    depth = np.linspace(0, 1, SEGMENTS + 1)[:, None]
    cost = devices.full_cycle_eur * depth**devices.aging_exponent
    slope = np.diff(cost, axis=0) * SEGMENTS
    return slope / devices.capacity_kwh, cost[:-1] - slope * depth[:-1]


def _charge_eur(devices: Devices, level_kwh: Floats) -> Floats:
    """Return the cost of a charge that starts at [..., battery] levels."""
    slope, offset = _segments(devices)
    depth_kwh = devices.capacity_kwh - level_kwh
    return (slope * depth_kwh[..., None, :] + offset).max(-2)


def _was_charging(batteries: Stores) -> Flags:
    """Return whether each battery's last move in the past was upward."""
    moves = np.diff(batteries.past_kwh, prepend=batteries.past_kwh[:, :1])
    last = (np.arange(moves.shape[1]) * (np.abs(moves) > MIN_MOVE_KWH)).argmax(1)
    return moves[np.arange(len(moves)), last] > MIN_MOVE_KWH
