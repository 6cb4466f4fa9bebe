"""Limits for cars that are plugged in for only a part of a step.

A connection's limit holds at every moment. With 7 kW to spare, a car that leaves after a quarter of an hour gets
1.75 kWh, whatever its charger could give and however much room the rest of the step has.
"""

from itertools import permutations

import numpy as np

from optimization.arrays import Floats, as_series
from optimization.delivery.merit_order import FIRM, Offers
from optimization.devices import ByRole
from optimization.shared_limits import SharedLimit
from optimization.sites import Sites
from optimization.stores import Stores

TOLERANCE = 1e-9


def short_stay_limits(
    stores: ByRole[Stores], offers: ByRole[Offers], sites: Sites, step: int, hours: float
) -> list[SharedLimit]:
    """Return a limit for each window from one short stay's beginning to another's end, on the cars within it."""
    sessions = stores.sessions
    cars = sessions.devices
    stay_hours = sessions.charge_hours[:, 0, 0]
    is_short = (stay_hours > 0) & (stay_hours < hours - TOLERANCE)
    if not is_short.any():
        return []
    room_kwh = _room_kwh(stores, offers, sites)
    can_exceed = np.bincount(cars.home, cars.charge_kw * hours, len(sites)) > room_kwh + TOLERANCE
    short = np.flatnonzero(is_short & can_exceed[cars.home])
    short = short[np.lexsort((stay_hours[short], cars.home[short]))]
    home = cars.home[short]
    begins = np.maximum(sessions.arrival[short], step)
    ends = np.minimum(sessions.departure[short], step + 1)
    kwh_per_step = room_kwh[home] * stay_hours[short] / hours / (ends - begins)

    # A limit has one value for each home, so the first takes every home's shortest stay, and so on.
    first_of_home = np.searchsorted(home, home)
    ranked = [np.minimum(first_of_home + rank, len(short) - 1) for rank in range(np.bincount(home).max(initial=0))]
    limits = []
    for first, last in [*zip(ranked, ranked, strict=True), *permutations(ranked, 2)]:
        is_window = (home[first] == home) & (home[last] == home) & (begins[first] <= begins[last])
        rows = is_window & (begins >= begins[first]) & (ends <= ends[last])
        kwh = (kwh_per_step[last] * (ends[last] - begins[first]))[rows]
        if len(kwh):
            limits.append(SharedLimit(short[rows], home[rows], as_series(kwh, len(kwh)), is_on_charging=True))
    return limits


def _room_kwh(stores: ByRole[Stores], offers: ByRole[Offers], sites: Sites) -> Floats:
    """Return the [home] energy for the whole step at the power that cars can count on at any moment of it.

    Heat that cannot wait comes first. Batteries help only with what the house and that heat would not have used up.
    """
    net_kwh = sites.net_kwh[:, 0, 0]
    heat = offers.thermal
    heat_kwh = np.bincount(heat.home, (heat.block_kwh * (heat.eur_per_kwh >= FIRM)).sum(1), len(sites))
    batteries = stores.cycling
    home = batteries.devices.home
    held_kwh = -np.bincount(home, batteries.energy(batteries.devices.min_kwh - batteries.start_kwh), len(sites))
    offered_kwh = -np.bincount(home, offers.cycling.least_kwh, len(sites))
    help_kwh = np.clip(held_kwh - np.maximum(net_kwh + heat_kwh, 0), 0, offered_kwh)
    return np.maximum(sites.flow_limits_kwh()[1][:, 0, 0] - net_kwh - heat_kwh + help_kwh, 0)
