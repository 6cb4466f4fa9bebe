"""The kinds of device, a file for each. A kind names its table's columns, and says what store each row is."""

from storage.portfolio.kinds.battery import BATTERY
from storage.portfolio.kinds.ev import EV
from storage.portfolio.kinds.heat_pump import HEAT_PUMP
from storage.portfolio.kinds.water_heater import WATER_HEATER

BUILT_IN_KINDS = (BATTERY, WATER_HEATER, HEAT_PUMP, EV)
