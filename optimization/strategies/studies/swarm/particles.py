"""The two swarms, with the parameters of Correa-Florez et al. 2018.

Positions are [particle, lane, coordinate], and each lane is a swarm of its own. The fitness gives [particle, lane], and
may move the particles to make them feasible. After each generation a swarm yields the best position of each lane and
the evaluations used so far, and `position` holds every particle's best.
"""

from collections.abc import Callable, Iterator

import numpy as np

from optimization.arrays import Floats

PULL_TO_MEAN = 0.3
INERTIA, COGNITIVE, SOCIAL = 0.9, 2.0, 2.0

Generations = Iterator[tuple[Floats, int]]


def competitive(
    position: Floats, fitness: Callable[[Floats], Floats], random: np.random.Generator, *, by_coordinate: bool
) -> Generations:
    """Particles meet in random pairs, and only the loser moves, toward the winner and the mean.

    Unless the random factors are drawn `by_coordinate`, a move keeps the shape of the paths that it blends.
    """
    velocity, cost, used = np.zeros_like(position), fitness(position), len(position)
    pairs, lanes = len(position) // 2, np.arange(position.shape[1])
    while True:
        yield position[cost.argmin(0), lanes], used
        one, other = random.permutation(len(position))[: 2 * pairs].reshape(2, pairs, 1)
        first_wins = cost[one, lanes] <= cost[other, lanes]
        winner, loser = (np.where(first_wins, one, other), lanes), (np.where(first_wins, other, one), lanes)
        before = position[loser]
        kept, learned, drawn = random.random((3, pairs, len(lanes), position.shape[2] if by_coordinate else 1))
        velocity[loser] = (
            kept * velocity[loser]
            + learned * (position[winner] - before)
            + PULL_TO_MEAN * drawn * (position.mean(0) - before)
        )
        moved = before + velocity[loser]
        cost[loser], used = fitness(moved), used + pairs
        position[loser] = moved


def particle(
    position: Floats, fitness: Callable[[Floats], Floats], random: np.random.Generator, *, by_coordinate: bool
) -> Generations:
    """Every particle moves, toward its own best place and the best of all."""
    velocity, cost, used = np.zeros_like(position), fitness(position), len(position)
    now, lanes = position.copy(), np.arange(position.shape[1])
    while True:
        leader = position[cost.argmin(0), lanes]
        yield leader, used
        own, social = random.random((2, len(now), len(lanes), position.shape[2] if by_coordinate else 1))
        velocity = INERTIA * velocity + COGNITIVE * own * (position - now) + SOCIAL * social * (leader - now)
        now = now + velocity
        reached, used = fitness(now), used + len(now)
        better = reached < cost
        position[better], cost[better] = now[better], reached[better]


SWARMS = {"competitive": competitive, "particle": particle}
