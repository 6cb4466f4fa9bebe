"""A tank's regular full heating, as against legionella: it must be full at least once in `full_every_days` × 24 hours.

The state holds when each such tank was last full, and so gives a deadline. A plan heats it through at the cheapest time
of the day before that deadline (`strategies.hardware`). Whatever the policy, delivery heats a tank that has no time
to lose (`delivery.device_rules`).
"""

import numpy as np
import pandas as pd

from optimization.arrays import Flags, Floats
from optimization.devices import Devices
from optimization.fleet import LastFull

FULL_SHARE = 0.999
"""From this share of its capacity on, a tank counts as full."""
MARGIN_HOURS = 4.0
"""A tank is to be full this long before its deadline, which leaves time to make up for a draw or a busy connection."""


def is_full(tanks: Devices, level_kwh: Floats) -> Flags:
    return level_kwh >= FULL_SHARE * tanks.capacity_kwh


def last_full_s(tanks: Devices, known: LastFull | None, now_s: float) -> Floats:
    """Return when each tank was last full, in seconds since 1970. For a tank with no record, the count starts now."""
    if known is None:
        return np.full(len(tanks), now_s)
    row = pd.Index(known.device_ids).get_indexer(pd.Index(tanks.ids))
    return np.r_[known.time_s, now_s][row]  # An unknown tank's row of -1 selects `now_s`.


def hours_until_due(tanks: Devices, last_full_at_s: Floats, now_s: float) -> Floats:
    """Return the hours from now until each tank's deadline, which are infinite if it has none."""
    return 24 * tanks.full_every_days + (last_full_at_s - now_s) / 3600


def level_to_be_on_time_kwh(tanks: Devices, due_in_hours: Floats) -> Floats:
    """Return the level from which each tank just gets full with the margin to spare. It is zero while there is time."""
    net_heating_kw = tanks.charge_kw * tanks.charge_efficiency - tanks.loss_per_hour * tanks.capacity_kwh
    spare_hours = np.maximum(due_in_hours - MARGIN_HOURS, 0)
    return np.maximum(tanks.capacity_kwh - spare_hours * np.maximum(net_heating_kw, 1e-9), 0)
