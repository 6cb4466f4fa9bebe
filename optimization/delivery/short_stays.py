"""Limits for cars that are plugged in for only a part of a step.

A connection's limit holds at every moment. With 7 kW to spare, a car that leaves after a quarter of an hour gets
1.75 kWh, whatever its charger could give and however much room the rest of the step has.
"""

import numpy as np

from optimization.arrays import Floats, as_series
from optimization.shared_limits import SharedLimit
from optimization.stores import Stores

TOLERANCE = 1e-9


def short_stay_limits(sessions: Stores, step: int, free_kwh: Floats, hours: float) -> list[SharedLimit]:
    """Return a limit for each short stay, on the cars of its home that are present only during it.

    `free_kwh` is what each home can free for its cars over the `hours` of the step. Shorter stays come first.
    """
    cars = sessions.devices
    stay_hours = sessions.charge_hours[:, 0, 0]
    can_exceed = np.bincount(cars.home, cars.charge_kw * hours, len(free_kwh)) > free_kwh + TOLERANCE
    short = np.flatnonzero(can_exceed[cars.home] & (stay_hours > 0) & (stay_hours < hours - TOLERANCE))
    short = short[np.lexsort((stay_hours[short], cars.home[short]))]
    home = cars.home[short]
    begins = np.maximum(sessions.arrival[short], step)
    ends = np.minimum(sessions.departure[short], step + 1)

    # A limit has one value for each home, so the first takes every home's shortest stay, and so on.
    first_of_home = np.searchsorted(home, home)
    limits = []
    for rank in range(np.bincount(home).max(initial=0)):
        stay = np.minimum(first_of_home + rank, len(short) - 1)
        is_within = (home[stay] == home) & (begins >= begins[stay]) & (ends <= ends[stay])
        kwh = (np.maximum(free_kwh[home], 0) * stay_hours[short[stay]] / hours)[is_within]
        limits.append(SharedLimit(short[is_within], home[is_within], as_series(kwh, len(kwh)), is_on_charging=True))
    return limits
