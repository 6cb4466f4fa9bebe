"""Home batteries."""

from typing import Any

import pandas as pd

from storage.portfolio.columns import Column, DeviceKind

CELLS = (
    Column("charge_kw"),
    Column("discharge_kw"),
    Column("charge_efficiency", positive=True, high=1),
    Column("discharge_efficiency", positive=True, high=1),
    Column("min_kwh", default=0.0),
    Column("price_eur"),
    Column("cycles_at_full_depth", positive=True),
    # Below 1 wear would not be convex in depth, which the solvers rely on.
    Column("aging_exponent", low=1, high=5),
)


def wear(table: pd.DataFrame) -> dict[str, Any]:
    return {"full_cycle_eur": table.price_eur / table.cycles_at_full_depth, "life_cycles": table.cycles_at_full_depth}


BATTERY = DeviceKind(
    "battery", "batteries", (*CELLS, Column("initial_kwh"), Column("participation_eur_per_kwh", default=0.0)), wear
)
