"""The kinds of device, a file for each. A kind names its table's columns, and says what store each row is."""

from storage.portfolio.kinds.battery import BATTERY
from storage.portfolio.kinds.ev import EV
from storage.portfolio.kinds.heat_pump import HEAT_PUMP
from storage.portfolio.kinds.water_heater import WATER_HEATER

BUILT_IN_KINDS = (BATTERY, WATER_HEATER, HEAT_PUMP, EV)
DRAWS = {kind.draw.column: kind.draw for kind in BUILT_IN_KINDS if kind.draw}
"""The meter columns that devices serve."""
IN_LOAD = tuple(name for name, draw in DRAWS.items() if draw.in_load)
