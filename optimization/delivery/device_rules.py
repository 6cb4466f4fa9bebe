"""What the hardware demands of any policy's offers: charging that cannot wait, and limits that devices share."""

import numpy as np

from optimization.arrays import Floats, Ints, as_series, fill_in_order
from optimization.delivery.merit_order import FIRM, Offers
from optimization.delivery.short_stays import short_stay_limits
from optimization.devices import ByRole
from optimization.full_heating import level_to_be_on_time_kwh
from optimization.shared_limits import SharedLimit, has_shared_limits, shared_limits
from optimization.sites import Sites
from optimization.stores import Stores

REQUIRED_PRIORITY = ByRole(cycling=1.0, thermal=3.0, sessions=2.5)
"""The priority of charging that cannot wait, on the scale of `step.PRIORITY`. An urgent car comes before other cars."""
TOLERANCE_KWH = 1e-9


def with_required_charging(stores: ByRole[Stores], offers: ByRole[Offers], hours: float) -> ByRole[Offers]:
    """Make stores charge whatever their policy wants, where they are below a level that they must have.

    That is a stationary store's minimum, a car's urgent minimum, and the level that a tank needs after these `hours` to
    be full by its deadline.
    """
    batteries, thermal, sessions = stores
    thermal_deficit = thermal.devices.min_kwh - thermal.start_kwh
    if np.count_nonzero(np.isfinite(thermal.full_within_hours)):
        on_time_kwh = level_to_be_on_time_kwh(thermal.devices, thermal.full_within_hours - hours)
        thermal_deficit = np.where(on_time_kwh > 0, on_time_kwh - thermal.idle_level_kwh(), thermal_deficit)
    deficits = ByRole(
        cycling=batteries.devices.min_kwh - batteries.start_kwh,
        thermal=thermal_deficit,
        sessions=sessions.devices.urgent_kwh - sessions.start_kwh,
    )
    return ByRole(*map(_with_firm_charge, stores, offers, deficits, REQUIRED_PRIORITY))


def _with_firm_charge(stores: Stores, offers: Offers, deficit_kwh: Floats, priority: float) -> Offers:
    """Put the energy that raises each level by its deficit first in the offers, at any price."""
    if not np.count_nonzero(deficit_kwh > TOLERANCE_KWH):
        return offers
    needed = stores.energy(deficit_kwh + stores.running_loss_kwh) * (deficit_kwh > TOLERANCE_KWH)
    required = np.clip(needed, 0, stores.reach()[1])
    other_blocks = offers.block_kwh - fill_in_order(offers.block_kwh, required)
    prices = np.column_stack([np.full(len(required), FIRM * priority), offers.eur_per_kwh])
    return Offers(offers.home, offers.least_kwh, np.column_stack([required, other_blocks]), prices)


def within_shared_limits(
    stores: ByRole[Stores], offers: ByRole[Offers], sites: Sites, step: int, hours: float
) -> ByRole[Offers]:
    """Cut the offers to the limits that a home's batteries share, and to what its chargers can take at each moment."""
    batteries = stores.cycling.devices
    battery_offers = offers.cycling
    if has_shared_limits(batteries):
        for limit in shared_limits(batteries, sites.pv_kwh[batteries.home], hours):
            battery_offers = _within_limit(battery_offers, limit)
    if not len(stores.sessions):
        return ByRole(battery_offers, offers.thermal, offers.sessions)
    session_offers = offers.sessions
    for limit in short_stay_limits(stores, offers._replace(cycling=battery_offers), sites, step, hours):
        session_offers = _within_limit(session_offers, limit)
    if stores.sessions.devices.min_charge_kw.any():
        from_batteries = -np.bincount(batteries.home, battery_offers.least_kwh, len(sites))
        free_kwh = (sites.flow_limits_kwh()[1] - sites.net_kwh)[:, 0, 0] + from_batteries
        for limit in _charger_limits(stores.sessions, session_offers, free_kwh, hours):
            session_offers = _within_limit(session_offers, limit)
    return offers._replace(cycling=battery_offers, sessions=session_offers)


def _charger_limits(sessions: Stores, offers: Offers, free_kwh: Floats, hours: float) -> list[SharedLimit]:
    """Return the limits that follow from the chargers' minimum powers, given what each home can free for its cars.

    A charger whose minimum does not fit gets nothing. Cars that do not all fit at once take turns within the step, so
    together they get no more than the strongest of them could that run at the same time.
    """
    cars = sessions.devices
    free = free_kwh[cars.home] + TOLERANCE_KWH
    slowest = cars.min_charge_kw * hours
    cannot_run = slowest > free
    limits = []
    if cannot_run.any():
        rows = np.flatnonzero(cannot_run)
        limits.append(SharedLimit(rows, cars.home[rows], as_series(0.0, len(rows)), is_on_charging=True))

    # A charger with no minimum runs beside any other, so it takes no turn.
    wants_turn = ~cannot_run & (slowest > 0) & (offers.least_kwh + offers.block_kwh.sum(1) > TOLERANCE_KWH)
    rows = np.flatnonzero(wants_turn & (np.bincount(cars.home, slowest * wants_turn)[cars.home] > free))
    if len(rows):
        rows = rows[np.lexsort((-cars.charge_kw[rows], cars.home[rows]))]
        home = cars.home[rows]
        fits = _preceding_in_home(home, slowest[rows]) + slowest[rows] <= free[rows]
        at_once_kwh = np.bincount(home, cars.charge_kw[rows] * hours * fits)[home].astype(float)
        limits.append(SharedLimit(rows, home, as_series(at_once_kwh, len(rows)), is_on_charging=True))
    return limits


def _within_limit(offers: Offers, limit: SharedLimit) -> Offers:
    """Keep, among the blocks of a home's members, only as many as the limit allows: those that gain most."""
    split = offers.split_at_idle()
    half = split.block_kwh.shape[1] // 2
    columns = slice(half, None) if limit.is_on_charging else slice(half)
    size = split.block_kwh[limit.rows, columns].ravel()
    price = split.eur_per_kwh[limit.rows, columns].ravel()
    home = limit.home.repeat(half)

    # Charging gains most at the highest price, and discharging at the lowest.
    order = np.lexsort((-price if limit.is_on_charging else price, home))
    allowed = limit.kwh[:, 0, 0].repeat(half)[order] - _preceding_in_home(home[order], size[order])
    kept = np.empty(len(size))
    kept[order] = np.clip(allowed, 0, size[order])

    blocks = split.block_kwh
    blocks[limit.rows, columns] = kept.reshape(len(limit.rows), half)
    return Offers(offers.home, -blocks[:, :half].sum(1), blocks, split.eur_per_kwh)


def _preceding_in_home(home: Ints, values: Floats) -> Floats:
    """Return the sum of the earlier values of the same home, for rows that are sorted by home."""
    preceding = values.cumsum() - values
    return preceding - preceding[np.searchsorted(home, home)]
