"""Array types, statistics that skip NaN without a warning, and the flat form in which arrays are stored."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Mask = NDArray[np.bool_]
Arrays = dict[str, np.ndarray]
"""A fitted model or an outlook as it is stored: plain arrays by name, so that nothing needs pickle."""
Allocator = Callable[[tuple[int, ...], Any], Any]
"""A function like `np.empty(shape, dtype)`. Its result may be on disk, so write and read it only by whole rows."""
ParallelMap = Callable[..., Iterable[Any]]
"""A function like `map`, which may make its calls in other threads or on other machines."""


class ModelStore(Protocol):
    """A cache of fitted models, such as a dict. A key holds a hash of the training data, so is never stale."""

    def get(self, key: str, /) -> Arrays | None: ...

    def __setitem__(self, key: str, arrays: Arrays, /) -> None: ...


def ratio(numerator: np.ndarray, denominator: np.ndarray | float, otherwise: float = np.nan) -> Floats:
    """Divide where the denominator is positive, and return `otherwise` elsewhere."""
    result = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=result, where=np.asarray(denominator) > 0)


def nan_mean(values: np.ndarray, axis: int) -> Floats:
    """Return the mean of the values that are not NaN. Unlike `np.nanmean`, it gives NaN for none without a warning."""
    return ratio(np.nansum(values, axis=axis), np.isfinite(values).sum(axis=axis))


def nan_quantiles(values: Floats, levels: Floats) -> Floats:
    """Return quantiles along the last axis, skipping NaN. `np.nanquantile` gives the same, but loops over the rows."""
    ordered = np.sort(values, axis=-1)  # NaN sorts last
    count = np.isfinite(values).sum(axis=-1, keepdims=True)
    position = np.maximum(count - 1, 0) * levels
    below = np.take_along_axis(ordered, np.floor(position).astype(int), axis=-1)
    above = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=-1)
    return below + (above - below) * (position % 1)


def canonical_bytes(values: np.ndarray) -> bytes:
    """Return an array's content for a digest. NaN has many bit patterns, so a number stands in for it."""
    return np.where(np.isnan(values), -1e30, values).tobytes()


def flatten(tree: Any) -> Arrays:
    """Return the arrays in nested mappings and dataclasses under dotted names, such as "homes.load.codes"."""
    if is_dataclass(tree):
        tree = {field.name: getattr(tree, field.name) for field in fields(tree)}
    arrays: Arrays = {}
    for name, value in tree.items():
        if isinstance(value, Mapping) or is_dataclass(value):
            arrays |= {f"{name}.{inner}": values for inner, values in flatten(value).items()}
        else:
            arrays[name] = value
    return arrays


def unflatten(dataclass_type: Any, arrays: Arrays) -> Any:
    """Rebuild a dataclass from the result of `flatten`. A missing array raises `KeyError`."""
    values = {}
    for field in fields(dataclass_type):
        if is_dataclass(field.type):
            values[field.name] = unflatten(field.type, under_prefix(field.name, arrays))
        else:
            values[field.name] = arrays[field.name]
    return dataclass_type(**values)


def under_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """Return the arrays whose names begin with "prefix.", with that part removed."""
    dotted = f"{prefix}."
    return {name.removeprefix(dotted): values for name, values in arrays.items() if name.startswith(dotted)}
