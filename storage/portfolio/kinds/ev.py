"""Electric vehicles: batteries that come and go in charging sessions."""

from storage.portfolio.columns import Column, DeviceKind
from storage.portfolio.kinds.battery import CELLS, wear

EV = DeviceKind(
    "ev",
    "evs",
    (
        Column("charge_kw", alias="power_kw"),
        Column("discharge_kw", default=0.0),
        *CELLS,
        Column("price_eur", default=lambda table: 150 * table.capacity_kwh, assumed="150 a kWh"),
        Column("cycles_at_full_depth", positive=True, default=2500.0, assumed="2500"),
        Column("min_charge_kw", default=0.0, at_most="charge_kw", lenient=True),
    ),
    lambda table: wear(table) | {"visits": True},
    advice="discharge_kw is 0 for a car that cannot discharge. Its sessions go in inbox/sessions.",
    example=(("device_id", "h01-ev"), ("capacity_kwh", 60), ("charge_kw", 7.4), ("discharge_kw", 0)),
)
