"""What the devices will be asked for, from their own past days."""

from forecasting.homes.heating import estimate_heat_pumps
from forecasting.names import HEAT_PUMP

ESTIMATORS = {HEAT_PUMP: estimate_heat_pumps}
"""For each draw that may have no meter: its part of the homes' load."""
