"""The heat pumps' need in each scenario, whether it is metered or estimated from the home's load."""

import numpy as np

from forecasting.arrays import Floats, Ints
from forecasting.homes.forecast import HomePaths
from forecasting.homes.heating import heat_pump_part
from forecasting.scenarios.types import Draws


def split_heat_pumps(
    paths: HomePaths, load_kwh: Floats, samples: Ints | None, first: int, home_ids: tuple[str, ...], day_steps: int
) -> tuple[Floats, Draws]:
    """The load without the estimated pumps, and all pumps' need, for the homes from row `first` on.

    A scenario has the need of the same past day as its load, or with no `samples` the mean need.
    """
    metered, estimated = (
        np.flatnonzero((rows >= first) & (rows < first + len(home_ids)))
        for rows in (paths.metered_rows, paths.estimated_rows)
    )
    rows, terms = (
        paths.estimated_rows[estimated],
        (paths.estimated_share[estimated], paths.estimated_most_kwh[estimated]),
    )
    measured, hidden = paths.heat_pump.kwh(metered), heat_pump_part(load_kwh[rows - first], *terms)
    load_kwh[rows - first] -= hidden
    need = (
        measured.mean(axis=1, keepdims=True).repeat(load_kwh.shape[1], 1) if samples is None else measured[:, samples]
    )
    past = np.concatenate([measured, heat_pump_part(paths.load.kwh(rows), *terms)])[..., :day_steps]
    ids = tuple(home_ids[row - first] for row in (*paths.metered_rows[metered], *rows))
    return load_kwh, Draws(ids, np.concatenate([need, hidden]), past)
