"""Array types, and the operations on tables of arrays that numpy lacks.

A *table* is a dataclass whose arrays, and nested tables, all have one row for each device, store or home. A *series* in
a table is [row, scenario, step], and either of the last two axes has length one if the value does not vary along it.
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


def take(table: Table, rows: Ints | Flags | slice) -> Table:
    """Return some rows of a table."""
    return _map_columns(table, lambda column: column[rows])


def replace_rows(table: Table, rows: Ints | Flags, other: Table) -> Table:
    """Return the table with these rows replaced by `other`. A series grows along the axes on which either varies."""

    def merge(column: Any, replacement: Any) -> Any:
        if column is None:
            return None
        if not isinstance(column, np.ndarray):
            return replace_rows(column, rows, replacement)
        shape = (len(column), *np.broadcast_shapes(column.shape[1:], replacement.shape[1:]))
        merged = np.broadcast_to(column, shape).astype(np.result_type(column, replacement))
        merged[rows] = replacement
        return merged

    return type(table)(*map(merge, vars(table).values(), vars(other).values()))


def cut(table: Table, steps: slice | int = ALL, scenarios: slice | int = ALL) -> Table:
    """Return the table with its series restricted to some steps and scenarios. They keep their three axes."""
    step_slice = _as_slice(steps)
    scenario_slice = _as_slice(scenarios)

    def restrict(column: np.ndarray) -> np.ndarray:
        if column.ndim < 3:
            return column
        return column[:, scenario_slice if column.shape[1] > 1 else ALL, step_slice if column.shape[2] > 1 else ALL]

    return _map_columns(table, restrict)


def numeric_columns(table: Any, *excluded: str) -> list[np.ndarray]:
    """Return the numeric columns of a table and of its nested tables, apart from the named ones."""
    columns = []
    for name, column in vars(table).items():
        if name in excluded or column is None:
            continue
        if is_dataclass(column):
            columns += numeric_columns(column, *excluded)
        elif column.dtype != object:
            columns.append(column)
    return columns


def group_equal_rows(*columns: np.ndarray) -> tuple[Ints, Ints, Ints]:
    """Group the rows that agree in all columns. Return each group's first row, each row's group, and the sizes."""
    # Rows are compared by their bytes, so rounding noise and the sign of zero must go.
    rows = np.hstack([column.reshape(len(column), -1) for column in columns]).round(10) + 0.0
    group_of: dict[bytes, int] = {}
    group = np.array([group_of.setdefault(row.tobytes(), len(group_of)) for row in rows], int)
    _, first, size = np.unique(group, return_index=True, return_counts=True)
    return first, group, size


def as_series(values: Floats | float, rows: int) -> Floats:
    """Turn a number, [row] values or [row, step] values into a series."""
    values = np.asarray(values, float)
    return np.broadcast_to(values, rows)[:, None, None] if values.ndim < 2 else values[:, None]


def fill_in_order(amounts: Floats, total: Floats) -> Floats:
    """Spread each row's `total` over its [row, column] `amounts`, filling one column after the other from the left."""
    before = amounts.cumsum(1) - amounts
    return np.clip(total[:, None] - before, 0, amounts)


def sum_matrix(group: Ints, groups: int) -> "sparse.csc_array":
    """Return the sparse [group, row] matrix that adds up rows by their `group`."""
    from scipy import sparse  # Slow to import, and `dispatch` does not need it.

    return sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)), (groups, len(group)))


def group_sums(group: Ints, values: Floats, groups: int) -> Floats:
    """Return `sum_matrix(group, groups) @ values` for [row, column] values, without importing scipy."""
    width = values.shape[1]
    cells = group[:, None] * width + np.arange(width)
    return np.bincount(cells.ravel(), values.ravel(), groups * width).reshape(groups, width).astype(float, copy=False)


def _as_slice(index: slice | int) -> slice:
    return index if isinstance(index, slice) else slice(index, index + 1 or None)


def _map_columns(table: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
    result = object.__new__(type(table))  # Delivery makes thousands of tables, and a frozen class's __init__ is slow.
    columns = vars(result)
    for name, column in vars(table).items():
        if isinstance(column, np.ndarray):
            columns[name] = function(column)
        else:  # A nested table, or None for an optional column that is not in use.
            columns[name] = None if column is None else _map_columns(column, function)
    return result
