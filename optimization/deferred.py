"""Kernels that are compiled only once that pays. Every command imports them, and Numba takes a second to load."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
INTERPRETED_CELLS = 100_000
"""Up to this many numbers in a kernel's first argument, over all calls, plain Python is quicker than loading Numba."""


def deferred_kernel(function: Function) -> Function:
    """Run a function as plain Python until Numba is loaded anyway or the work is large, then as a `compiled.kernel`.

    Only Python can call the result. Other kernels cannot.
    """
    cells = 0
    compiled = None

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
