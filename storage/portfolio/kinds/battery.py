"""Home batteries. docs/homes.md says where each default comes from."""

import math
from typing import Any

import pandas as pd

from storage.portfolio.columns import Column, DeviceKind

CELLS = (
    Column("charge_efficiency", positive=True, high=1, default=0.95, assumed="0.95"),
    Column("discharge_efficiency", positive=True, high=1, default=0.95, assumed="0.95"),
    Column("min_kwh", default=0.0),
    # Below 1 wear would not be convex in depth, which the solvers rely on.
    Column("aging_exponent", low=1, high=5, default=1.759, assumed="1.759"),
)


def wear(table: pd.DataFrame) -> dict[str, Any]:
    return {"full_cycle_eur": table.price_eur / table.cycles_at_full_depth, "life_cycles": table.cycles_at_full_depth}


BATTERY = DeviceKind(
    "battery",
    "batteries",
    (
        Column("charge_kw", alias="power_kw"),
        Column("discharge_kw", default=lambda table: table.charge_kw, assumed="the charging power"),
        *CELLS,
        Column("price_eur", default=lambda table: 300 * table.capacity_kwh, assumed="300 a kWh"),
        Column("cycles_at_full_depth", positive=True, default=5135.7, assumed="5135.7"),
        Column("initial_kwh", default=lambda table: (table.capacity_kwh + table.min_kwh) / 2, assumed="half full"),
        Column("participation_eur_per_kwh", default=0.0),
        Column("inverter_kw", positive=True, default=math.inf, lenient=True),
        Column("grid_charging", "flag", default=True, lenient=True),
        Column("grid_export", "flag", default=True, lenient=True),
    ),
    wear,
    advice="a cycle of depth d costs price_eur / cycles_at_full_depth × d^aging_exponent.",
    example=(("device_id", "h01-battery"), ("capacity_kwh", 10), ("charge_kw", 5), ("price_eur", 3000)),
)
