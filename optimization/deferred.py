"""Kernels of the modules that every command imports. Numba takes a second to load, so it comes when it pays."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
INTERPRETED_CELLS = 100_000
"""For as many numbers in a kernel's first argument, over all calls, plain Python is quicker than loading Numba."""


def deferred_kernel(function: Function) -> Function:
    """A `compiled.kernel` that only Python calls."""
    cells, compiled = 0, None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal cells, compiled
        if compiled is None:
            cells += arguments[0].size
            if cells < INTERPRETED_CELLS and "numba" not in sys.modules:
                return function(*arguments)
            from optimization.compiled import kernel

            compiled = kernel(function)
        return compiled(*arguments)

    return cast(Function, call)
