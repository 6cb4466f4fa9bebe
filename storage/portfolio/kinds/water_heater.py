"""Water heaters: tanks that serve a home's hot water, and with no control refill at once."""

from storage.portfolio.columns import Column, DeviceKind

WATER_HEATER = DeviceKind(
    "water_heater",
    "water_heaters",
    (
        Column("power_kw", positive=True),
        Column("initial_kwh", default=lambda table: table.capacity_kwh, assumed="full"),
        Column("loss_per_hour", high=0.5, default=0.005, assumed="0.005"),
    ),
    lambda table: {"charge_kw": table.power_kw, "thermostat_kwh": table.capacity_kwh, "draw": "hot_water_kwh"},
)
