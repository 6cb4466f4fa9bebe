"""The devices' own rules in a plan: a car's urgent minimum and minimum power, and a tank's regular full heating.

Each is put in terms that every solver has: a load, steps without power, or a soft minimum.
"""

import math
from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, Ints, sum_matrix, take
from optimization.devices import ByRole
from optimization.full_heating import MARGIN_HOURS
from optimization.sites import Sites
from optimization.stores import RESERVE_EUR_PER_KWH_HOUR, Stores

TOLERANCE_KWH = 1e-9
FULL_HEATING_EUR_PER_KWH = 0.5
"""A plan's penalty for each step and kWh by which a tank is behind its full heating. It is never settled."""


# Cars


def with_minimum_power(sites: Sites, stores: ByRole[Stores], hours: float) -> Stores:
    """Return the sessions without power in the steps in which their home cannot free their charger's minimum."""
    sessions = stores.sessions
    rows = np.flatnonzero(sessions.devices.min_charge_kw)
    if not len(rows):
        return sessions
    batteries = stores.cycling.devices
    battery_kw = np.bincount(batteries.home, batteries.discharge_kw, len(sites))
    lacking_kw = (sessions.devices.min_charge_kw - battery_kw[sessions.devices.home])[rows]
    cannot_run = np.zeros((len(sessions), 1, sites.load_kwh.shape[2]), bool)
    cannot_run[rows, 0] = _free_kwh(sites, sessions, rows) + TOLERANCE_KWH < lacking_kw[:, None] * hours
    if not cannot_run.any():
        return sessions
    powered_hours = sessions.charge_hours * ~cannot_run
    return _with_reachable_target(replace(sessions, charge_hours=powered_hours, discharge_hours=powered_hours))


def with_urgent_charging_as_load(sites: Sites, sessions: Stores) -> tuple[Sites, Stores]:
    """Return the sites and sessions as a plan sees them, when cars charge to their urgent minimum at once.

    That energy is part of the home's load. The session starts at the level that it leads to, has power only after it,
    and may not discharge below it.
    """
    cars = sessions.devices
    if not cars.urgent_kwh.any():
        return sites, sessions
    _, scenarios, steps = sites.load_kwh.shape
    rows = np.flatnonzero(sessions.start_kwh < cars.urgent_kwh)
    energy_kwh = np.zeros((len(sessions), 1, steps))
    energy_kwh[rows, 0] = _urgent_energy_kwh(take(sessions, rows), _free_kwh(sites, sessions, rows))

    level_kwh = sessions.start_kwh[:, None, None] + sessions.stored(energy_kwh).cumsum(2)
    is_past_urgent = level_kwh >= cars.urgent_kwh[:, None, None] - TOLERANCE_KWH
    used_hours = energy_kwh / np.maximum(cars.charge_kw, 1e-12)[:, None, None]
    powered_hours = np.maximum(sessions.charge_hours - used_hours, 0) * is_past_urgent
    start_kwh = level_kwh[:, 0, -1]
    min_kwh = np.maximum(cars.min_kwh, np.minimum(cars.urgent_kwh, start_kwh))
    sessions = replace(
        sessions.at(start_kwh).with_devices(min_kwh=min_kwh, urgent_kwh=np.zeros(len(cars))),
        charge_hours=powered_hours,
        discharge_hours=powered_hours,
        urgent_energy_kwh=energy_kwh,
    )
    by_connection = sum_matrix(cars.home * scenarios + sessions.scenario, len(sites) * scenarios)
    load_kwh = (by_connection @ energy_kwh[:, 0]).reshape(sites.load_kwh.shape)
    return sites.with_device_load(load_kwh), _with_reachable_target(sessions)


def _free_kwh(sites: Sites, sessions: Stores, rows: Ints) -> Floats:
    """Return the [row, step] energy that the devices of these sessions' homes may take, in each one's scenario."""
    homes, place = np.unique(sessions.devices.home[rows], return_inverse=True)
    sites = take(sites, homes)
    return (sites.flow_limits_kwh()[1] - sites.net_kwh)[place, sessions.scenario[rows]].astype(float)


def _urgent_energy_kwh(sessions: Stores, free_kwh: Floats) -> Floats:
    """Return the [session, step] energy up to the urgent minimums. The cars of a home share what is free."""
    cars = sessions.devices
    _, connection = np.unique(np.column_stack([cars.home, sessions.scenario]), axis=0, return_inverse=True)
    max_charge = np.broadcast_to(sessions.power_kwh()[0][:, 0], free_kwh.shape)
    missing = sessions.energy(cars.urgent_kwh - sessions.start_kwh)
    energy_kwh = np.zeros(free_kwh.shape)
    for step in range(free_kwh.shape[1]):
        wanted = np.minimum(missing, max_charge[:, step])
        wanted_by_home = np.bincount(connection, wanted)[connection]
        energy_kwh[:, step] = wanted * np.minimum(free_kwh[:, step] / np.maximum(wanted_by_home, 1e-12), 1)
        missing -= energy_kwh[:, step]
    return energy_kwh


def _with_reachable_target(sessions: Stores) -> Stores:
    """Bring each target between the session's start and what its charger can reach, as a `Problem` has it."""
    reachable_kwh = sessions.start_kwh + sessions.stored(sessions.power_kwh()[0]).sum((1, 2))
    return replace(sessions, target_kwh=np.clip(sessions.target_kwh, sessions.start_kwh, reachable_kwh))


# Tanks


def with_full_heating(
    tanks: Stores, due_in_hours: Floats, price_eur_per_kwh: Floats, before: int, hours: float
) -> Stores:
    """Raise the soft minimum of each tank that is due, so that it gets full at the cheapest time.

    `price_eur_per_kwh` is [tank, step], and begins `before` steps ahead of the horizon. A heating that is cheapest then
    is left to the previous day's plan, and one that is cheapest after the horizon to a later one.
    """
    steps = tanks.draw_kwh.shape[2]
    devices = tanks.devices
    heating_kwh = devices.charge_kw * devices.charge_efficiency * hours
    full_step = np.full(len(tanks), -1)
    for row in np.flatnonzero(due_in_hours - MARGIN_HOURS - 24 < steps * hours):
        window_hours = min(24, 12 * devices.full_every_days[row])
        last = math.floor((due_in_hours[row] - MARGIN_HOURS) / hours + 1e-9) - 1
        first = last + 1 - round(window_hours / hours)
        duration = math.ceil(devices.capacity_kwh[row] / heating_kwh[row])
        full_step[row] = _cheapest_end(price_eur_per_kwh[row], first + before, last + before, duration) - before
    is_planned = (full_step >= 0) & (full_step < steps)
    if not is_planned.any():
        return tanks

    # Going backward: the level from which heating at full power still fills the tank, despite the expected draws.
    draw_kwh = tanks.draw_kwh.mean(1)
    ramp_kwh = np.zeros((len(tanks), steps))
    level = np.zeros(len(tanks))
    for step in range(steps - 1, -1, -1):
        level = np.where(full_step == step, devices.capacity_kwh, level)
        ramp_kwh[:, step] = level
        earlier = (level + draw_kwh[:, step] - heating_kwh) / tanks.retention
        level = np.clip(earlier, 0, devices.capacity_kwh) * (level > 0)
    weight = np.where(is_planned, FULL_HEATING_EUR_PER_KWH / (RESERVE_EUR_PER_KWH_HOUR * hours), tanks.reserve_weight)
    return replace(tanks, reserve_kwh=np.maximum(tanks.reserve_kwh, ramp_kwh[:, None]), reserve_weight=weight)


def _cheapest_end(price: Floats, first: int, last: int, duration: int) -> int:
    """Return the step from `first` to `last` that ends the cheapest run of `duration` steps, and of equals the latest.

    If there is no time for a whole run, it is the end of one that starts at once.
    """
    ends = np.arange(max(first, duration - 1), min(last, len(price) - 1) + 1)
    if not len(ends):
        return duration - 1
    total = np.r_[0, price.cumsum()]
    cost = (total[ends + 1] - total[ends + 1 - duration]).round(9)
    return int(ends[cost == cost.min()][-1])
