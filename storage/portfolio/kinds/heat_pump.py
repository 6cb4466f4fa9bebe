"""Heat pumps: the buffer and the building hold heat above the thermostat's setting, and the COP follows the weather."""

from typing import Any

import pandas as pd

from storage.portfolio.columns import Column, DeviceKind, Draw


def _store(table: pd.DataFrame) -> dict[str, Any]:
    cop = {"charge_efficiency": table.cop_at_7c, "gain_per_k": table.cop_per_k, "min_gain": 1.0, "max_gain": 7.0}
    return {"charge_kw": table.power_kw, "stock_share": 1 / table.cop_at_7c, **cop}


HEAT_PUMP = DeviceKind(
    "heat_pump",
    "heat_pumps",
    (
        Column("power_kw", positive=True),
        Column("initial_kwh", default=0.0),
        Column("loss_per_hour", high=0.5, default=0.02, assumed="0.02"),
        Column("cop_at_7c", low=1, high=7, default=3.5, assumed="3.5"),
        Column("cop_per_k", high=0.5, default=0.08, assumed="0.08"),
    ),
    _store,
    Draw("heat_pump_kwh", "Heat pumps", "heating", in_load=True, follows_weather=True),
    "capacity_kwh is the heat that buffer and building hold above the thermostat's setting.",
    (("device_id", "h01-pump"), ("capacity_kwh", 12), ("power_kw", 3)),
)
