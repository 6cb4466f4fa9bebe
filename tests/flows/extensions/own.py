"""A kind of device and a strategy that flexbid does not have, as a user would write them."""

from dataclasses import replace

from flexbid import Column, DeviceKind, built_in

STOCHASTIC = built_in("stochastic")

FLOW_BATTERY = DeviceKind(
    "flow_battery",
    "flow_batteries",
    (Column("stack_kw", positive=True), Column("round_trip", positive=True, high=1)),
    lambda table: {"charge_kw": table.stack_kw, "discharge_kw": table.stack_kw, "charge_efficiency": table.round_trip},
)


def _bid(situation):
    """As `stochastic` on the median day, but never selling."""
    made = STOCHASTIC.bid(situation)
    return replace(made, bid=made.bid.assign(volume_kwh=made.bid.volume_kwh.clip(lower=0)))


BUYER = replace(STOCHASTIC, bid=_bid, defaults={"scenarios": "median"})
