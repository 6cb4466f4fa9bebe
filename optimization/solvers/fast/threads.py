"""Shares a kernel's units among threads. They sleep while they wait, so a busy machine is not slowed further.

A *unit* is an independent piece of work: some stores and homes in one scenario (see `kernels.tables`).
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numba
import numpy as np

from optimization.arrays import Floats
from optimization.solvers.fast.layout import aligned_zeros

STATE_ROWS_PER_THREAD = 400_000
"""The rows of state, about a millisecond of each iteration, that make another thread worth waking."""
CHUNKS_PER_THREAD = 8
"""Threads take chunks of units from a queue, so one that is held up takes fewer."""


class KernelThreads:
    """Runs kernels of the form `kernel(first_unit, end_unit, scratch, ...)` over all units."""

    def __init__(self, executor: ThreadPoolExecutor, threads: int, scratch_rows: int) -> None:
        self._executor = executor
        self._max_chunks = threads * CHUNKS_PER_THREAD
        self._scratch = {
            dtype: [aligned_zeros((scratch_rows,), dtype) for _ in range(threads)] for dtype in (np.float32, np.float64)
        }

    def run(self, kernel: Callable[..., None], dtype: Any, units: int, *arguments: Any) -> None:
        """Run the kernel on so many units, with scratch space of `dtype` for each thread. The caller takes part."""
        own_scratch, *other_scratch = self._scratch[dtype]
        if not other_scratch:
            kernel(0, units, own_scratch, *arguments)
            return
        edges = np.linspace(0, units, min(units, self._max_chunks) + 1).astype(int).tolist()
        queue = iter(list(pairwise(edges)))

        def work(scratch: Floats) -> None:
            for first_unit, end_unit in queue:
                kernel(first_unit, end_unit, scratch, *arguments)

        futures = [self._executor.submit(work, scratch) for scratch in other_scratch]
        work(own_scratch)
        for future in futures:
            future.result()


@contextmanager
def kernel_threads(state_rows: int, units: int, scratch_rows: int) -> Iterator[KernelThreads]:
    """Provide the threads for one solve: at most `NUMBA_NUM_THREADS`, which by default is the number of cores."""
    threads = max(min(numba.config.NUMBA_NUM_THREADS, state_rows // STATE_ROWS_PER_THREAD, units), 1)
    with ThreadPoolExecutor(max(threads - 1, 1), "flexbid-solver") as executor:
        yield KernelThreads(executor, threads, scratch_rows)
