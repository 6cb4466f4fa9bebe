"""Array types, and the operations on tables of arrays that numpy lacks.

A *table* is a dataclass whose arrays, and nested tables, all have one row for each device, store or home. A *series* in
a table is [row, scenario, step], and either of the last two axes has length one if the value does not vary along it.
"""

from collections.abc import Callable, Iterable
from dataclasses import is_dataclass
from itertools import repeat
from typing import TYPE_CHECKING, Any, Generic, TypeVar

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
ROWS_AT_ONCE = 4096
"""A large portfolio's arrays by step may be on disk, and are worked through so many rows at a time."""


def row_blocks(count: int) -> list[slice]:
    """Split `count` rows into blocks. No rows give one empty block, so that results can always be concatenated."""
    return [slice(first, min(first + ROWS_AT_ONCE, count)) for first in range(0, max(count, 1), ROWS_AT_ONCE)]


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
    restricted: dict[str, Any] = {}
    for name, column in vars(table).items():
        if not isinstance(column, np.ndarray):
            restricted[name] = None if column is None else cut(column, step_slice, scenario_slice)
        elif column.ndim >= 3:
            _, scenario_count, step_count = column.shape[:3]
            restricted[name] = column[
                :, scenario_slice if scenario_count > 1 else ALL, step_slice if step_count > 1 else ALL
            ]
    return with_columns(table, **restricted) if restricted else table


def with_columns(table: Table, **columns: Any) -> Table:
    """Return what `dataclasses.replace` does, without its checks. Delivery makes several tables in every step."""
    result = object.__new__(type(table))
    vars(result).update(vars(table), **columns)
    return result


class StepCutter(Generic[Table]):
    """Cuts a table to one step after another. It is quicker than `cut`, because it finds the series only once."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._series: dict[str, np.ndarray] = {}
        self._nested: dict[str, StepCutter[Any]] = {}
        for name, column in vars(table).items():
            if is_dataclass(column):
                nested = StepCutter(column)
                if nested._series or nested._nested:
                    self._nested[name] = nested
            elif column is not None and column.ndim >= 3 and column.shape[2] > 1:
                self._series[name] = column

    def at(self, step: int, **columns: Any) -> Table:
        """Return the table in one step, with any of its columns replaced."""
        for name, series in self._series.items():
            columns.setdefault(name, series[:, :, step : step + 1])
        for name, nested in self._nested.items():
            columns.setdefault(name, nested.at(step))
        return with_columns(self._table, **columns)


def rows_in(names: Iterable[str], wanted: Names) -> Ints:
    """Return the row of each wanted name among `names`, or -1 if it is not there."""
    row_of = {name: row for row, name in enumerate(names)}
    return np.fromiter(map(row_of.get, wanted, repeat(-1)), int, len(wanted))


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
    return np.minimum(np.maximum(total[:, None] - before, 0), amounts)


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
    result = object.__new__(type(table))  # A frozen class's __init__ is slow.
    columns = vars(result)
    for name, column in vars(table).items():
        if isinstance(column, np.ndarray):
            columns[name] = function(column)
        else:  # A nested table, or None for an optional column that is not in use.
            columns[name] = None if column is None else _map_columns(column, function)
    return result
