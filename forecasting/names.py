"""Names of series and models, as they appear in the `forecasts` table."""

LOAD = "load_kwh"
PV = "pv_kwh"
NET_LOAD = "net_load_kwh"
PRICE = "price_eur_per_mwh"
HOT_WATER = "hot_water_kwh"
HEAT_PUMP = "heat_pump_kwh"

OWN = "own"
"""The model name given to quantiles that the user supplies."""
NAIVE = dict.fromkeys((LOAD, PV, NET_LOAD, HOT_WATER, HEAT_PUMP), "naive") | {PRICE: "last_week"}
"""By series: the reference model that skill is measured against."""
PAPER = {LOAD: "spline", PV: "kernel", PRICE: "last_week"}
"""By series: the model of Correa-Florez et al. (2018), which the `paper` strategy uses."""
