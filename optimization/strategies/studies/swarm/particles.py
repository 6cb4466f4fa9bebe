"""Where the particles start, and the two optimizers that move them, with parameters from Correa-Florez et al. (2018).

The optimizers run several independent swarms at once, so their positions are [particle, swarm, coordinate]. The
fitness function returns costs [particle, swarm], and may move the particles to make them feasible. Each optimizer is a
generator. After every generation it yields each swarm's best position and the evaluations used so far, and `position`
then holds every particle's best.
"""

from collections.abc import Callable, Iterator

import numpy as np

from optimization.arrays import Flags, Floats
from optimization.problem import Problem, Schedule
from optimization.replay import metered_kwh

# The weights in the velocity updates of `competitive_swarm` (the first) and of `particle_swarm` (the others).
PULL_TO_MEAN = 0.3
INERTIA = 0.9
COGNITIVE = 2.0
SOCIAL = 2.0

MUTATIONS = 3
"""By how many random changes a variation differs from the best schedule."""
MAX_WINDOW_HOURS = 8.0
MAX_POWER_SHARE = 0.3
"""An arbitrage runs at up to this share of the pool's power."""
MIN_MUTATION_SIZE = 0.03
"""A change's size is drawn log-uniformly between this share of its full size and all of it."""
# The probabilities that a change absorbs imbalance, or that it rests the pool. Any other is an arbitrage.
ABSORB_PROBABILITY = 0.4
REST_PROBABILITY = 0.1
COMPENSATE_PROBABILITY = 0.7
"""The probability that a change's energy is returned in a second window."""

Generations = Iterator[tuple[Floats, int]]


def competitive_swarm(
    position: Floats, fitness: Callable[[Floats], Floats], rng: np.random.Generator, *, by_coordinate: bool
) -> Generations:
    """Pair the particles at random, and move only each loser. With uniform random factors r:

        v ← r₁ v + r₂ (winner − x) + PULL_TO_MEAN × r₃ (mean − x)

    Unless the factors are drawn `by_coordinate`, a move keeps the shape of the paths that it blends.
    """
    count, swarm_count, coordinates = position.shape
    pairs = count // 2
    swarms = np.arange(swarm_count)
    velocity = np.zeros_like(position)
    cost = fitness(position)
    evaluations = count
    while True:
        yield position[cost.argmin(0), swarms], evaluations
        first, second = rng.permutation(count)[: 2 * pairs].reshape(2, pairs, 1)
        first_wins = cost[first, swarms] <= cost[second, swarms]
        winner = np.where(first_wins, first, second)
        loser = np.where(first_wins, second, first)
        before = position[loser, swarms]
        r1, r2, r3 = rng.random((3, pairs, swarm_count, coordinates if by_coordinate else 1))
        velocity[loser, swarms] = (
            r1 * velocity[loser, swarms]
            + r2 * (position[winner, swarms] - before)
            + PULL_TO_MEAN * r3 * (position.mean(0) - before)
        )
        moved = before + velocity[loser, swarms]
        cost[loser, swarms] = fitness(moved)
        position[loser, swarms] = moved
        evaluations += pairs


def particle_swarm(
    position: Floats, fitness: Callable[[Floats], Floats], rng: np.random.Generator, *, by_coordinate: bool
) -> Generations:
    """Move every particle towards its own best position and the swarm's. With uniform random factors r:

    v ← INERTIA × v + COGNITIVE × r₁ (own best − x) + SOCIAL × r₂ (swarm's best − x)
    """
    count, swarm_count, coordinates = position.shape
    swarms = np.arange(swarm_count)
    velocity = np.zeros_like(position)
    best_cost = fitness(position)
    evaluations = count
    current = position.copy()
    while True:
        swarm_best = position[best_cost.argmin(0), swarms]
        yield swarm_best, evaluations
        r1, r2 = rng.random((2, count, swarm_count, coordinates if by_coordinate else 1))
        velocity = INERTIA * velocity + COGNITIVE * r1 * (position - current) + SOCIAL * r2 * (swarm_best - current)
        current = current + velocity
        cost = fitness(current)
        evaluations += count
        improved = cost < best_cost
        position[improved] = current[improved]
        best_cost[improved] = cost[improved]


OPTIMIZERS = {"competitive": competitive_swarm, "particle": particle_swarm}


def random_particles(problem: Problem, count: int, rng: np.random.Generator) -> Floats:
    """Return the pool's levels [particle, scenario, step], drawn uniformly in each step, as in the study."""
    batteries = problem.stores.cycling.devices
    return rng.uniform(batteries.min_kwh.sum(), batteries.capacity_kwh.sum(), (count, *problem.shape))


def particles_around(
    problem: Problem, best: Schedule, count: int, rng: np.random.Generator, *, coupled: bool
) -> Floats:
    """Return the pool's levels [particle, scenario, step] in the best schedule, and in random variations of it.

    Each change acts in a random window. It absorbs some imbalance, rests the pool, or is an arbitrage against a second
    window. If `coupled`, a particle makes the same random choices in all scenarios.
    """
    market = problem.market
    stores = problem.stores.cycling
    scenarios, steps = problem.shape
    best_moves_kwh = stores.stored(best.energy_kwh.cycling).sum(0)
    surplus_kwh = (best.bid_kwh - metered_kwh(problem, best)) * (market.short > market.long)
    # Scenarios move together at the day-ahead price. One that moves alone, under a fixed bid, changes its imbalance.
    price = market.probability @ market.price if coupled else np.where(surplus_kwh > 0, market.long, market.short)
    max_step_kwh = MAX_POWER_SHARE * stores.devices.charge_kw.sum() * problem.step_hours
    draw_shape = (count, 1 if coupled else scenarios, 1)

    def random_window() -> tuple[Flags, Floats]:
        """Return flags for the steps of a window of log-uniform width, and their number."""
        width = np.exp(rng.uniform(0, np.log(MAX_WINDOW_HOURS / problem.step_hours), draw_shape))
        centre = rng.uniform(0, steps, draw_shape)
        inside = np.abs(np.arange(steps) + 0.5 - centre) <= width / 2
        return inside, inside.sum(2, keepdims=True)

    changes_kwh = np.zeros((count, scenarios, steps))
    for _ in range(MUTATIONS):
        window, length = random_window()
        other_window, other_length = random_window()
        kind = rng.random(draw_shape)
        size = np.exp(rng.uniform(np.log(MIN_MUTATION_SIZE), 0, draw_shape))

        is_cheaper = ((other_window / other_length - window / length) * price).sum(2, keepdims=True) >= 0
        arbitrage = np.where(is_cheaper, size, -size) * max_step_kwh * np.minimum(other_length / length, 1)
        absorb = rng.random(draw_shape) * surplus_kwh
        absorb_or_rest = np.where(kind < ABSORB_PROBABILITY, absorb, -size * best_moves_kwh)
        change = window * np.where(kind < ABSORB_PROBABILITY + REST_PROBABILITY, absorb_or_rest, arbitrage)

        is_compensated = rng.random(draw_shape) < COMPENSATE_PROBABILITY
        changes_kwh += change - change.sum(2, keepdims=True) * other_window / other_length * is_compensated
    changes_kwh[0] = 0  # The first particle is the best schedule itself.
    return stores.start_kwh.sum() + (best_moves_kwh + changes_kwh).cumsum(2)
