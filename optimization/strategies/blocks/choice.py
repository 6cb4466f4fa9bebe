"""The few schedules whose best, over many paths of the prices, is expected to cost least."""

from collections.abc import Callable

import numpy as np

from optimization.arrays import Floats, Ints
from optimization.strategies.blocks.responses import Responses

IMPROVEMENTS = 1
CLUSTER_ROUNDS = 15


def best_set(
    paths: Floats, centre: Floats, count: int, respond: Callable[[Floats], Responses], has_time: Callable[[], bool]
) -> tuple[Responses, Responses]:
    """At most `count` responses, for the [path, step] prices, and the response to the prices `centre`.

    Cost is linear in the prices, so the best schedule for a group of paths is the one for their mean. The paths are
    first grouped by their shape, and then by the schedule that each would take, which is Lloyd's method.
    """
    first = respond(np.vstack([centre, _means(paths, by_shape(paths, count))]))
    central, found, newest = first.rows([0]), first, first.rows(slice(1, None))
    for _ in range(IMPROVEMENTS if len(newest.cost_eur) > 1 else 0):
        if has_time():
            newest = respond(_means(paths, newest.costs_eur(paths).argmin(1)))
            found = Responses.joined(found, newest)
    last = np.arange(len(found.cost_eur))[-len(newest.cost_eur) :]
    return found.rows(exchanged(found.costs_eur(paths), last, count)), central


def by_shape(paths: Floats, count: int) -> Ints:
    """Each path's cluster by k-means, after its own mean is taken off. A store gains by differences, not the level."""
    shapes = paths - paths.mean(1, keepdims=True)
    centres = shapes[:count]
    for _ in range(CLUSTER_ROUNDS):
        cluster = ((centres**2).sum(1) - 2 * shapes @ centres.T).argmin(1)
        centres = _means(shapes, cluster)
    return cluster


def exchanged(cost_eur: Floats, start: Ints, count: int) -> Ints:
    """Columns of [path, candidate] costs: `start`, filled up to `count`, with one swapped for another while it pays."""
    chosen = start.tolist()
    while len(chosen) < min(count, cost_eur.shape[1]):
        chosen.append(int(_with_each(cost_eur, chosen).argmin()))
    for _ in range(count):
        before = list(chosen)
        for place, present in enumerate(before):
            costs = _with_each(cost_eur, chosen[:place] + chosen[place + 1 :])
            chosen[place] = int(costs.argmin()) if costs.min() < costs[present] - 1e-9 else present
        if chosen == before:
            break
    return np.unique(chosen)


def _with_each(cost_eur: Floats, chosen: list[int]) -> Floats:
    """The expected best of the chosen and each candidate."""
    return np.minimum(cost_eur, cost_eur[:, chosen].min(1, keepdims=True, initial=np.inf)).mean(0)


def _means(values: Floats, group: Ints) -> Floats:
    member = np.unique(group)[:, None] == group
    return member @ values / member.sum(1, keepdims=True)
