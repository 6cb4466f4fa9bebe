"""Array types, and statistics that skip gaps without warning."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Mask = NDArray[np.bool_]
Arrays = dict[str, np.ndarray]
"""A fitted model or an outlook as it is stored: plain arrays, so that nothing needs pickle."""
Room = Callable[[tuple[int, ...], Any], Any]
"""Like `np.empty`. What it gives may be on disk, and is filled and read only by whole rows."""


def ratio(numerator: np.ndarray, denominator: np.ndarray | float, otherwise: float = np.nan) -> Floats:
    """The quotient where the denominator is positive."""
    result = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=result, where=np.asarray(denominator) > 0)


def known_mean(values: np.ndarray, axis: int) -> Floats:
    """The mean of the values that are not NaN, and NaN where there are none."""
    return ratio(np.nansum(values, axis=axis), np.isfinite(values).sum(axis=axis))


def known_quantiles(values: Floats, levels: Floats) -> Floats:
    """Quantiles along the last axis, skipping NaN. `np.nanquantile` gives the same, but loops over the rows."""
    ordered = np.sort(values, axis=-1)
    position = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) * levels
    below = np.take_along_axis(ordered, np.floor(position).astype(int), axis=-1)
    above = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=-1)
    return below + (above - below) * (position % 1)


def flattened(tree: Any) -> Arrays:
    """The arrays in nested mappings and dataclasses, under dotted names."""
    if is_dataclass(tree):
        tree = {field.name: getattr(tree, field.name) for field in fields(tree)}
    arrays: Arrays = {}
    for name, value in tree.items():
        if isinstance(value, Mapping) or is_dataclass(value):
            arrays |= {f"{name}.{inner}": values for inner, values in flattened(value).items()}
        else:
            arrays[name] = value
    return arrays


def record(kind: Any, arrays: Arrays) -> Any:
    """The dataclass that `flattened` made these arrays of."""
    return kind(
        *(record(f.type, part(f.name, arrays)) if is_dataclass(f.type) else arrays[f.name] for f in fields(kind))
    )


def part(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays under one name."""
    return {name[len(prefix) + 1 :]: values for name, values in arrays.items() if name.startswith(f"{prefix}.")}
