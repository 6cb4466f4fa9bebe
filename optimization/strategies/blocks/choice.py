"""The few days for which schedules are made, so that the best of those is expected to cost least."""

from collections.abc import Callable

import numpy as np

from optimization.arrays import Floats, Ints
from optimization.strategies.blocks.responses import Responses

CLUSTER_ROUNDS = 15


def typical_prices(paths: Floats, count: int, respond: Callable[[Floats], Responses]) -> Floats:
    """At most `count` means of groups of the [path, step] prices.

    Cost is linear in the prices, so the best schedule for a group of paths is the one for their mean. The paths are
    first grouped by their shape, and then by the schedule that each would take: one step of Lloyd's method.
    """
    first = respond(_means(paths, _by_shape(paths, count)))
    return _means(paths, first.costs_eur(paths).argmin(1))


def _by_shape(paths: Floats, count: int) -> Ints:
    """Each path's cluster by k-means, after its own mean is taken off. A store gains by differences, not the level."""
    shapes = paths - paths.mean(1, keepdims=True)
    centres = shapes[:count]
    for _ in range(CLUSTER_ROUNDS):
        cluster = ((centres**2).sum(1) - 2 * shapes @ centres.T).argmin(1)
        centres = _means(shapes, cluster)
    return cluster


def _means(values: Floats, group: Ints) -> Floats:
    member = (np.unique(group)[:, None] == group).astype(float)
    return member @ values / member.sum(1, keepdims=True)
