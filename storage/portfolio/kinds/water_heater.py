"""Water heaters: tanks that serve a home's hot water, and with no control refill at once."""

from storage.portfolio.columns import Column, DeviceKind, Draw

WATER_HEATER = DeviceKind(
    "water_heater",
    "water_heaters",
    (
        Column("power_kw", positive=True),
        Column("initial_kwh", default=lambda table: table.capacity_kwh, assumed="full"),
        Column("loss_per_hour", high=0.5, default=0.005, assumed="0.005"),
    ),
    lambda table: {"charge_kw": table.power_kw, "thermostat_kwh": table.capacity_kwh},
    Draw("hot_water_kwh", "Hot water", "hot water", beyond_connection_kw=100.0),
    "loss_per_hour is the share of the stored heat that is lost.",
    (("device_id", "h01-tank"), ("capacity_kwh", 10), ("power_kw", 2.5), ("loss_per_hour", 0.005)),
)
