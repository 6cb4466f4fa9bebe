"""Divides a large portfolio into batches of homes, so that a day of all its readings is never in memory at once.

A batch is a workspace whose portfolio has only some consecutive homes. Whatever reads a workspace can read a batch, in
this process or on a worker.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from storage.portfolio import Portfolio
from storage.serialization import InBlocks
from storage.workspace import OpenedWorkspace

HOMES_PER_BATCH = 25_600
"""About the most households in a batch. One quantity of theirs takes 20 MB for a day at 15 minutes."""
HOMES_IN_BLOCK = 256
"""A batch begins at a multiple of this, so that the blocks of a history each lie within one batch."""
VALUES_AT_ONCE = 1 << 20

ParallelMap = Callable[..., Iterable[Any]]
"""A function like `map`, which may make its calls in other threads or on other machines."""


@dataclass(frozen=True, eq=False)
class Batches:
    """The batches of a portfolio, in its order. Each is built when it is asked for."""

    workspace: OpenedWorkspace
    portfolio: Portfolio

    @classmethod
    def of(cls, workspace: OpenedWorkspace, homes: Iterable[str] | None = None) -> "Batches":
        """Return the batches of some homes, or of all."""
        return cls(workspace, workspace.portfolio if homes is None else workspace.portfolio.only(homes))

    @cached_property
    def rows(self) -> list[slice]:
        """Each batch's homes, as rows of the portfolio.

        A site with no household counts as reporting when a household does, so every batch must have some. Without any
        household, the sites with a roof take that role.
        """
        homes = self.portfolio.homes
        if len(homes) <= HOMES_PER_BATCH:
            return [slice(0, len(homes))]
        candidates = (homes.has_load.to_numpy(bool), homes.pv_kwp.to_numpy() > 0, np.ones(len(homes), bool))
        reporting = next(np.flatnonzero(mask) for mask in candidates if mask.any())
        count = math.ceil(len(reporting) / HOMES_PER_BATCH)
        cuts = reporting[len(reporting) * np.arange(1, count) // count] // HOMES_IN_BLOCK * HOMES_IN_BLOCK
        edges = [0, *np.unique(cuts[cuts > reporting[0]]).tolist(), len(homes)]
        return [slice(first, end) for first, end in pairwise(edges)]

    def choose_map(self, parallel_map: ParallelMap) -> ParallelMap:
        """Return `parallel_map`, or the plain `map` for a single batch, which is not worth sending anywhere."""
        return parallel_map if len(self) > 1 else map

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, number: int) -> OpenedWorkspace:
        portfolio = self.portfolio if len(self) == 1 else self.portfolio.section(self.rows[number])
        return self.workspace if portfolio is self.workspace.portfolio else replace(self.workspace, portfolio=portfolio)

    def __iter__(self) -> Iterator[OpenedWorkspace]:
        return (self[number] for number in range(len(self)))


class ArraysByHome:
    """Named arrays [step, home] that arrive by batches of homes, and leave by steps, with their homes in `order`.

    Meanwhile a large one is on disk, as [batch × step, home within the batch].
    """

    def __init__(self, batches: Batches, order: NDArray) -> None:
        self._order = order
        self.steps: dict[str, int] = {}
        """The length of each array that any batch has."""
        self._batches = batches
        self._width = max(rows.stop - rows.start for rows in batches.rows)
        self._stored: dict[str, Any] = {}
        self._added: set[tuple[str, int]] = set()

    def add(self, homes: slice, arrays: Mapping[str, NDArray]) -> None:
        """Take the arrays of the batch with these rows."""
        number = self._batches.rows.index(homes)
        for name, values in arrays.items():
            steps, home_count = values.shape
            if name not in self.steps:
                self.steps[name] = steps
                self._stored[name] = self._batches.workspace.lake.room((len(self._batches) * steps, self._width), float)
            padded = np.pad(values, [(0, 0), (0, self._width - home_count)])
            self._stored[name][number * steps : (number + 1) * steps] = padded
            self._added.add((name, number))

    def in_blocks(self, name: str, otherwise: float) -> InBlocks:
        """Return an array that is read a few steps at a time. The homes of a batch that lacks it get `otherwise`."""
        return InBlocks((self.steps[name], len(self._order)), self._blocks(name, otherwise))

    def _blocks(self, name: str, otherwise: float) -> Iterator[NDArray]:
        step_count = self.steps[name]
        block_count = min(step_count * len(self._order) // VALUES_AT_ONCE + 1, step_count)
        for steps in np.array_split(np.arange(step_count), block_count):
            values = np.full((len(steps), len(self._order)), otherwise)
            for number, homes in enumerate(self._batches.rows):
                if (name, number) in self._added:
                    values[:, homes] = self._stored[name][number * step_count + steps][:, : homes.stop - homes.start]
            yield values.take(self._order, axis=1)
