"""Kernels that are compiled only once that pays. Every command imports them, and Numba takes a second to load.

Until then they run as plain Python, with the same results. Each array parameter is annotated with one of the types
below, so a kernel is compiled once, whatever the memory layout of the arrays that it is given.
"""

import inspect
import sys
import time
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import numpy as np

from optimization.arrays import Flags, Floats, Ints

Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED_SECONDS = 1.0
"""A process spends this much CPU time on kernels in plain Python before it loads Numba."""
INTERPRETED_CELLS = 30_000
"""A single call with more numbers than this loads Numba at once."""


class ArrayType(NamedTuple):
    """The type of a kernel's array parameter."""

    dtype: str
    axes: int
    is_written: bool = False
    """Whether the kernel writes to it."""
    is_contiguous: bool = False


Vector = Annotated[Floats, ArrayType("float64", 1)]
Matrix = Annotated[Floats, ArrayType("float64", 2)]
Cube = Annotated[Floats, ArrayType("float64", 3)]
IntVector = Annotated[Ints, ArrayType("int64", 1)]
IntMatrix = Annotated[Ints, ArrayType("int64", 2)]
FlagVector = Annotated[Flags, ArrayType("bool", 1)]

SUBROUTINES: list[Callable[..., Any]] = []
"""The functions that deferred kernels call, and that Numba has not yet been told of."""
_LOADERS: list[Callable[[], object]] = []
_interpreted_seconds = 0.0


def deferred_subroutine(function: Function) -> Function:
    """Let deferred kernels call a function. It must be in their folder, or in one of `compiled.SHARED_SOURCES`."""
    SUBROUTINES.append(function)
    return function


def deferred_kernel(function: Function) -> Function:
    """Run a function as plain Python until Numba is loaded anyway or the work is large, and then compiled.

    Only Python can call the result. Other kernels cannot. An array of another dtype than the annotated one is copied.
    """
    annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    types = [getattr(annotation, "__metadata__", [annotation])[0] for annotation in annotations]
    compiled: Callable[..., Any] | None = None

    def converted(arguments: Iterable[Any]) -> list[Any]:
        return [_as_type(argument, wanted) for argument, wanted in zip(arguments, types, strict=True)]

    def load() -> Callable[..., Any]:
        nonlocal compiled
        if compiled is None:
            from optimization.compiled import typed_kernel

            compiled = typed_kernel(function, types, SUBROUTINES)
        return compiled

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if compiled is None and _is_worth_interpreting(arguments):
            return _interpret(function, converted(arguments))
        kernel = load()
        try:
            return kernel(*arguments)
        except TypeError:  # The arguments do not match the one compiled version.
            return kernel(*converted(arguments))

    _LOADERS.append(load)
    return cast(Function, call)


def compile_imported_kernels() -> None:
    """Compile the deferred kernels of all imported modules now, or load them from the cache."""
    for load in _LOADERS:
        load()


def _as_type(argument: Any, wanted: Any) -> Any:
    if not isinstance(wanted, ArrayType):
        return wanted(argument)
    if wanted.is_written:
        return argument  # A copy would lose what the kernel writes.
    return np.asarray(argument, wanted.dtype, order="C" if wanted.is_contiguous else None)


def _is_worth_interpreting(arguments: Iterable[Any]) -> bool:
    if "numba" in sys.modules or _interpreted_seconds > INTERPRETED_SECONDS:
        return False
    return sum(getattr(argument, "size", 1) for argument in arguments) < INTERPRETED_CELLS


def _interpret(function: Callable[..., Any], arguments: list[Any]) -> Any:
    global _interpreted_seconds
    started = time.thread_time()
    with np.errstate(all="ignore"):  # Compiled code does not warn either.
        result = function(*arguments)
    _interpreted_seconds += time.thread_time() - started
    return result
