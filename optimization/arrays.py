"""Array types, and the operations on tables that numpy lacks.

A *table* is a dataclass whose arrays, and nested tables, all have one row for each device, store or home. A *series* in
it is [row, scenario, step], and either of the last two axes has length one where the value does not vary along it.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Names = NDArray[np.object_]

Table = TypeVar("Table")
ALL = slice(None)


def _mapped(table: Any, change: Callable[[np.ndarray], np.ndarray]) -> Any:
    made = object.__new__(type(table))  # Delivery makes thousands, and a frozen class's own __init__ is slow.
    vars(made).update(
        {n: change(c) if isinstance(c, np.ndarray) else _mapped(c, change) for n, c in vars(table).items()}
    )
    return made


def take(table: Table, rows: Ints | Flags | slice) -> Table:
    return _mapped(table, lambda column: column[rows])


def with_rows(table: Table, rows: Ints | Flags, other: Table) -> Table:
    """The table with these rows replaced by the other's. A series grows along the axes on which either varies."""

    def column(own: Any, given: Any) -> Any:
        if not isinstance(own, np.ndarray):
            return with_rows(own, rows, given)
        shape = len(own), *np.broadcast_shapes(own.shape[1:], given.shape[1:])
        merged = np.broadcast_to(own, shape).astype(np.result_type(own, given))
        merged[rows] = given
        return merged

    return type(table)(*map(column, vars(table).values(), vars(other).values()))


def cut(table: Table, steps: slice | int = ALL, scenarios: slice | int = ALL) -> Table:
    """The table with its series cut to some steps and scenarios. They keep their three axes."""
    s, t = (part if isinstance(part, slice) else slice(part, part + 1 or None) for part in (scenarios, steps))
    return _mapped(
        table, lambda c: c[:, s if c.shape[1] > 1 else ALL, t if c.shape[2] > 1 else ALL] if c.ndim > 2 else c
    )


def numbers(table: Any, *but: str) -> list[np.ndarray]:
    """The numeric columns of a table, apart from the named ones."""
    own = [column for name, column in vars(table).items() if name not in but]
    return [c for each in own for c in (numbers(each, *but) if is_dataclass(each) else [each]) if c.dtype != object]


def alike(*columns: np.ndarray) -> tuple[Ints, Ints, Ints]:
    """Group the rows that agree in all columns: the first row of each group, each row's group, and the sizes."""
    traits = np.hstack([column.reshape(len(column), -1) for column in columns]).round(10) + 0.0
    seen: dict[bytes, int] = {}
    group = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in traits], int)
    _, first, size = np.unique(group, return_index=True, return_counts=True)
    return first, group, size


def series(values: Floats | float, rows: int) -> Floats:
    """A number, [row] or [row, step] values as a series."""
    values = np.asarray(values, float)
    return np.broadcast_to(values, rows)[:, None, None] if values.ndim < 2 else values[:, None]


def first_of(amounts: Floats, total: Floats) -> Floats:
    """The first `total` [row] of `amounts` [row, column], taken from the left."""
    return np.clip(total[:, None] - (amounts.cumsum(1) - amounts), 0, amounts)


def totals(group: Ints, values: Floats, groups: int) -> Floats:
    """`summing(group, groups) @ values` for [row, column] values, without the import."""
    width = values.shape[1]
    cells = group[:, None] * width + np.arange(width)
    return np.bincount(cells.ravel(), values.ravel(), groups * width).reshape(groups, width).astype(float, copy=False)


def summing(group: Ints, groups: int) -> "sparse.csc_array":
    """The matrix that adds up rows by their `group`."""
    from scipy import sparse  # Slow to import, and `dispatch` does without.

    return sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), (groups, len(group)))
