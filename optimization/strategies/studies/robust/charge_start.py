"""Aging by the depth at which each charge starts, in five segments (Correa-Florez et al. 2018).

The study's day repeats, so every discharge is followed by a charge. Here a discharge that is still open at the end pays
as if a charge began then, and the one that was open at the start is credited likewise.
"""

from dataclasses import dataclass
from typing import Self

import cvxpy as cp
import numpy as np

from optimization.arrays import Flags, Floats, Ints, group_equal_rows, numeric_columns, take
from optimization.devices import Devices
from optimization.solvers.general.stores import Lanes
from optimization.stores import Stores

SEGMENTS = 5
CELLS = 10 * SEGMENTS
STILL_KWH = 1e-5
"""A smaller move neither starts nor ends a charge."""


@dataclass(frozen=True)
class Pool:
    """Batteries that are alike, in homes whose limits cannot bind, share a lane and act alike."""

    task: Stores
    """A row for each lane."""
    count: Ints
    lane: Ints
    """[battery]"""

    @classmethod
    def of(cls, task: Stores, tight: Flags) -> Self:
        own = np.where(tight[task.devices.home], np.arange(len(task)), -1)
        first, lane, count = group_equal_rows(
            own, task.start_kwh, _was_charging(task), *numeric_columns(task, "home", "device", "past_kwh")
        )
        return cls(take(task, first), count, lane)


def charge_start_wear_eur(task: Stores, level_kwh: Floats) -> Floats:
    """[battery]: what [battery, step] levels add to the past."""
    packs, before, charging = task.devices, task.start_kwh, _was_charging(task)
    wear = -open_discharge_eur(task)
    for level in level_kwh.T:
        moves = np.abs(level - before) > STILL_KWH
        wear += _cycle_eur(packs, before) * (moves & (level > before) & ~charging)
        before, charging = level, np.where(moves, level > before, charging)
    return wear + _cycle_eur(packs, before) * ~charging


def open_discharge_eur(task: Stores) -> Floats:
    """[battery]: the credit for the discharge that is open at the start."""
    return _cycle_eur(task.devices, task.start_kwh) * ~_was_charging(task)


def lanes(pool: Pool, charging: Flags) -> tuple[Lanes, cp.Constraint]:
    """Batteries that may charge only in the [lane, step] steps of `charging`, and discharge only in the others.

    The constraint's multipliers are the prices that each lane meets.
    """
    task, count = pool.task, pool.count
    packs, was_charging = task.devices, _was_charging(task)
    up, down = _most_kwh(task)
    change = cp.Variable(charging.shape, bounds=[-down * ~charging, up * charging])
    depth, energy = cp.Variable((len(packs), charging.shape[1] + 1), nonneg=True), cp.Variable(charging.shape)
    per_kwh = np.where(charging, 1 / packs.charge_efficiency[:, None], packs.discharge_efficiency[:, None])
    link = cp.multiply(count[:, None] * per_kwh, change) == energy
    constraints = [
        link,
        depth[:, 0] == packs.capacity_kwh - task.start_kwh,
        depth[:, 1:] == depth[:, :-1] - change,
        depth <= (packs.capacity_kwh - packs.min_kwh)[:, None],
    ]
    wear = cp.Variable(depth.shape)
    starts = np.column_stack([charging, np.ones(len(packs), bool)]) & ~np.column_stack([was_charging, charging])
    for slope, offset in zip(*_segments(packs), strict=True):
        constraints.append(wear >= cp.multiply(starts * slope[:, None], depth) + starts * offset[:, None])
    stock = cp.multiply(task.end_value_eur_per_kwh, cp.sum(change, axis=1))
    cost = cp.multiply(count, cp.sum(wear, axis=1) - open_discharge_eur(task) - stock)

    def read() -> Floats:
        return task.energy(change.value)[pool.lane, None]

    return Lanes(packs.home, np.zeros(len(packs), int), energy, cost, constraints, read), link


def best_answer(task: Stores, price: Floats) -> tuple[Flags, Floats]:
    """When each battery should charge at its [battery, step] prices, and a bound on its cost: a dynamic program.

    The levels lie on a grid that holds the segments' ends, with limits rounded outwards. Any path, rounded to that
    grid with one random offset, keeps its mean cost or loses a charge. So none costs less than the grid's best.
    """
    packs, rows, steps = task.devices, np.arange(len(task.devices)), price.shape[1]
    cell = packs.capacity_kwh / CELLS
    level, move = np.arange(CELLS + 1) * cell[:, None], np.arange(CELLS + 1) - np.arange(CELLS + 1)[:, None]
    up, down = (np.ceil(most.max(1) / cell)[:, None, None] for most in _most_kwh(task))
    above_floor = level + cell[:, None] > packs.min_kwh[:, None]
    barred = np.where((move <= up) & (-move <= down) & above_floor[:, None], 0, np.inf)
    energy, start_eur = task.energy(move * cell[:, None, None]), _cycle_eur(packs, level.T).T
    stock = task.end_value_eur_per_kwh[:, None] * (task.start_kwh[:, None] - level)

    # The cost to go from each level, outside a charge and within one, and the best next level in either.
    outside, within, targets = stock + start_eur, stock, []
    for step in range(steps - 1, -1, -1):
        paid = price[:, step, None, None] * energy + barred
        falling = np.where(move <= 0, paid + outside[:, None], np.inf)
        rising = np.where(move >= 0, paid + within[:, None], np.inf)
        fall, rise = falling.min(2), rising.min(2)
        targets.append((falling.argmin(2), rising.argmin(2), rise + start_eur < fall, rise <= fall))
        outside, within = np.minimum(fall, rise + start_eur), np.minimum(fall, rise)

    charging, place = _was_charging(task), task.start_kwh / cell
    to_go, below = np.where(charging[:, None], within, outside), np.minimum(place.astype(int), CELLS - 1)
    bound = to_go[rows, below] + (place - below) * (to_go[rows, below + 1] - to_go[rows, below])
    here, pattern = place.round().astype(int), []
    for fall_to, rise_to, begins, goes_on in reversed(targets):
        charging = np.where(charging, goes_on[rows, here], begins[rows, here])
        here = np.where(charging, rise_to[rows, here], fall_to[rows, here])
        pattern.append(charging)
    return np.column_stack(pattern), bound - open_discharge_eur(task)


def _most_kwh(task: Stores) -> tuple[Floats, Floats]:
    """[battery, step or 1]: how far a level can rise and fall."""
    takes, gives = task.power_kwh()
    return task.stored(takes)[:, 0], -task.stored(-gives)[:, 0]


def _segments(packs: Devices) -> tuple[Floats, Floats]:
    """Slopes in EUR/kWh and offsets in EUR, [segment, battery], of the chords between equally spaced depths."""
    depth = np.linspace(0, 1, SEGMENTS + 1)[:, None]
    cost = packs.full_cycle_eur * depth**packs.aging_exponent
    slope = np.diff(cost, axis=0) * SEGMENTS
    return slope / packs.capacity_kwh, cost[:-1] - slope * depth[:-1]


def _cycle_eur(packs: Devices, level_kwh: Floats) -> Floats:
    """The cost of a charge that starts at [..., battery] levels."""
    slope, offset = _segments(packs)
    return (slope * (packs.capacity_kwh - level_kwh)[..., None, :] + offset).max(-2)


def _was_charging(task: Stores) -> Flags:
    moves = np.diff(task.past_kwh, prepend=task.past_kwh[:, :1])
    last = (np.arange(moves.shape[1]) * (np.abs(moves) > STILL_KWH)).argmax(1)
    return moves[np.arange(len(moves)), last] > STILL_KWH
