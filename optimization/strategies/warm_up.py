"""Compiles the kernels of plans and delivery before their first use. The fast solver has a `warm_up` of its own."""

import optimization.strategies.after_auction  # noqa: F401  It imports every module that has such a kernel.
from optimization.deferred import compile_imported_kernels


def warm_up_delivery() -> None:
    """Compile the kernels, or load them from the cache."""
    compile_imported_kernels()
