"""Compiles the solver while the demo's other parts start. This module loads quickly, so that it begins at once."""

import multiprocessing
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

DEMO_LOCK = ".demo.lock"
"""This file marks a folder as the demo's."""


@contextmanager
def preparing_demo(root: Path) -> Iterator[None]:
    """Claim the demo's folder, and compile the solver in another process for as long as the block lasts."""
    claim_folder(root)
    compiler = multiprocessing.get_context("spawn").Process(target=compile_solver, args=(root,), daemon=True)
    compiler.start()
    try:
        yield
    finally:
        compiler.kill()
        compiler.join()


def claim_folder(root: Path) -> None:
    """Mark a folder as the demo's. Raises an InputError if it holds a workspace that the demo did not make."""
    if not (root / DEMO_LOCK).exists():
        from flows.examples.blank import require_no_workspace

        require_no_workspace(root)
        root.mkdir(parents=True, exist_ok=True)
        (root / DEMO_LOCK).touch()


def compile_solver(root: Path) -> None:
    """Compile the solver's kernels. A second caller waits for the first, and then finds them in the cache."""
    with FileLock(root / ".compile.lock"):
        from optimization.solvers.fast import warm_up

        warm_up()
