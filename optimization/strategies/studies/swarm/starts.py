"""Where the particles begin: aggregated levels, [particle, scenario, step]."""

import numpy as np

from optimization.arrays import Flags, Floats
from optimization.problem import Problem, Schedule
from optimization.replay import metered_kwh

CHANGES = 3
"""By which a variation differs from the leader."""
LONGEST_HOURS = 8.0
SMALLEST, POWER_SHARE = 0.03, 0.3
"""A trade runs at up to this share of the pool's power, and at no less than `SMALLEST` of that."""
ABSORBING, RESTING, MADE_GOOD = 0.4, 0.1, 0.7
"""The chances that a change absorbs imbalance, that it rests the pool, and that its energy is returned."""


def at_random(problem: Problem, count: int, random: np.random.Generator) -> Floats:
    """As in the study: any level in any step."""
    packs = problem.stores.cycling.devices
    return random.uniform(packs.min_kwh.sum(), packs.capacity_kwh.sum(), (count, *problem.shape))


def around(problem: Problem, leader: Schedule, count: int, random: np.random.Generator, *, together: bool) -> Floats:
    """The leader itself, and variations of it. With `together`, each makes the same choices in all scenarios.

    A change acts in a random window: it absorbs some imbalance, rests the pool, or trades against a second window.
    """
    market, packs, (scenarios, steps) = problem.market, problem.stores.cycling.devices, problem.shape
    moves = problem.stores.cycling.stored(leader.energy_kwh.cycling).sum(0)
    surplus = (leader.bid_kwh - metered_kwh(problem, leader)) * (market.short > market.long)
    price = market.probability @ market.price if together else np.where(surplus > 0, market.long, market.short)
    shape, power = (count, 1 if together else scenarios, 1), POWER_SHARE * packs.charge_kw.sum() * problem.step_hours

    def window() -> tuple[Flags, Floats]:
        width = np.exp(random.uniform(0, np.log(LONGEST_HOURS / problem.step_hours), shape))
        inside = np.abs(np.arange(steps) + 0.5 - random.uniform(0, steps, shape)) <= width / 2
        return inside, inside.sum(2, keepdims=True)

    changes = np.zeros((count, scenarios, steps))
    for _ in range(CHANGES):
        (here, length), (there, other_length) = window(), window()
        kind, size = random.random(shape), np.exp(random.uniform(np.log(SMALLEST), 0, shape))
        dearer_there = ((there / other_length - here / length) * price).sum(2, keepdims=True) >= 0
        trade = np.where(dearer_there, size, -size) * power * np.minimum(other_length / length, 1)
        calming = np.where(kind < ABSORBING, random.random(shape) * surplus, -size * moves)
        change = here * np.where(kind < ABSORBING + RESTING, calming, trade)
        changes += change - change.sum(2, keepdims=True) * there / other_length * (random.random(shape) < MADE_GOOD)
    changes[0] = 0
    return problem.stores.cycling.start_kwh.sum() + (moves + changes).cumsum(2)
