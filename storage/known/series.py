"""Prices, weather and the other series that are not meter readings, on the site's grid."""

from collections import defaultdict
from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd

from storage.inputs.availability import gate_closures
from storage.inputs.store import BULK, Partition, Store
from storage.known.gridding import Floats, Window, on_grid

_FORECAST_KINDS = ("weather", "regressors", "forecasts")


def series(store: Store, window: Window, newest: bool = False) -> dict[Hashable, Floats]:
    """Each series with a value in the window, by its column's name, or by its id in a kind that has ids."""
    found: dict[Hashable, Floats] = defaultdict(lambda: np.full(len(window.starts), np.nan))
    for partition in store.partitions(window.first, window.end):
        gridded = BULK.get(
            ("series", store.version(partition, window.as_of), newest),
            partial(_grid, store, partition, window, newest),
            lambda gridded: sum(values.nbytes + 200 for values in gridded.values()),
        )
        here, there = window.overlap(partition)
        for name, values in gridded.items():
            found[name][here] = values[there]
    return {name: found[name] for name in sorted(found, key=str) if not np.isnan(found[name]).all()}


def _grid(store: Store, partition: Partition, window: Window, newest: bool) -> dict[Hashable, Floats]:
    rows = store.rows(partition).known_by(window.as_of)
    if store.kind.name in _FORECAST_KINDS and not newest:
        # A model must be trained on what it will be given: the version known at gate closure outranks later ones.
        in_time = rows.available <= gate_closures(store.workspace.settings, rows.start)
        rows = rows.take(np.argsort(in_time, kind="stable"))
    energy = store.kind.name == "device_energy" or (
        store.kind.name == "forecasts" and np.array([name.endswith("_kwh") for name, _ in rows.ids])
    )
    gridded = on_grid(rows, partition, window.step, rows.ids, energy)
    if store.kind.ids:
        return dict(zip(rows.ids, gridded[store.kind.values[0]].T, strict=True))
    return {name: values[:, 0] for name, values in gridded.items()}


def wide(columns: dict[Hashable, Floats], window: Window, names: tuple[str, ...] | None = None) -> pd.DataFrame:
    """A frame of the series. Those in `names` are there even if they have no value."""
    return pd.DataFrame(columns, window.starts, names or pd.Index(list(columns), dtype="str"), dtype=float)


def quantile_rows(columns: dict[Hashable, Floats], window: Window) -> pd.DataFrame:
    """A user's own forecasts, a row for each start, series and quantile."""
    values = np.array(list(columns.values())).reshape(len(columns), len(window.starts))
    which, step = np.nonzero(~np.isnan(values))
    ids = pd.DataFrame(list(columns), columns=["series", "quantile"]).astype({"series": "str", "quantile": float})
    rows = ids.iloc[which].assign(start=window.starts[step], value=values[which, step])
    return rows[["start", "series", "quantile", "value"]].sort_values(
        ["start", "series", "quantile"], ignore_index=True
    )
