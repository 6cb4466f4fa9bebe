"""What stores do without control: in the baselines, without a plan, and while their owners override them.

Thermal stores and EVs charge to their target at once. Batteries are idle, or maximize their home's self-consumption.
"""

from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, cut, sum_matrix, take
from optimization.devices import ByRole
from optimization.sites import Sites
from optimization.stores import EVERY_SCENARIO, Stores


def self_consumption_kwh(batteries: Stores, net_load_kwh: Floats) -> Floats:
    """Return the [battery] energy that absorbs each home's surplus or covers its demand in one step.

    `net_load_kwh` is [home]. The batteries of a home share in proportion to what each can do. A battery rests if its
    share is less than its running loss.
    """
    home = batteries.devices.home
    least, most = batteries.reach()
    possible = np.where(net_load_kwh[home] > 0, least, most)
    possible_by_home = np.abs(np.bincount(home, possible, len(net_load_kwh)))
    energy = possible * np.minimum(np.abs(net_load_kwh) / np.maximum(possible_by_home, 1e-12), 1)[home]
    if not batteries.running_loss_kwh.any():
        return energy
    useful_kwh = np.where(energy > 0, batteries.stored(energy), -energy)
    return np.where(useful_kwh < batteries.running_loss_kwh, 0, energy)


def simulate_self_consumption(batteries: Stores, net_load_kwh: Floats) -> tuple[Floats, Floats]:
    """Return the [battery, step] energy and level under self-consumption, for one scenario's [home, step] net load."""
    energy, levels = np.zeros((2, len(batteries), net_load_kwh.shape[1]))
    level = batteries.start_kwh
    for step, net_load in enumerate(net_load_kwh.T):
        present = cut(batteries, step).at(level)
        energy[:, step] = self_consumption_kwh(present, net_load)
        level = present.level_after(energy[:, step])
        levels[:, step] = level
    return energy, levels


def own_energy(groups: ByRole[Stores], net_load_kwh: Floats, *, self_consumption: bool) -> ByRole[Floats]:
    """Return the energy that each store takes by its own rule in one step, for [home] net load."""
    energy = ByRole(*map(_charging_to_target_kwh, groups))
    if not self_consumption:
        return energy
    home = np.concatenate([stores.devices.home for stores in groups])
    charging = np.bincount(home, np.concatenate(energy), len(net_load_kwh))
    return energy._replace(cycling=self_consumption_kwh(groups.cycling, net_load_kwh + charging))


def _charging_to_target_kwh(stores: Stores) -> Floats:
    return np.clip(stores.energy(stores.uncontrolled_target_kwh - stores.idle_level_kwh()), 0, stores.reach()[1])


def with_overrides_as_load(sites: Sites, groups: ByRole[Stores]) -> tuple[Sites, ByRole[Stores]]:
    """Return the sites and stores as a plan sees them while owners override some stores.

    In those steps the energy of the store's own rule is part of its home's load, and the store has no power or draw.
    """
    scenarios = np.arange(sites.load_kwh.shape[1])
    controllable = []
    # Batteries come last, because their self-consumption responds to the other stores' energy.
    for stores in reversed(groups):
        rows = np.flatnonzero(stores.held.any((1, 2)))
        if not len(rows):
            controllable.append(stores)
            continue
        overridden = take(stores, rows)
        energy = _energy_by_own_rule(overridden, sites.load_kwh, sites.pv_kwh) * overridden.held
        scenario = overridden.scenario[:, None]
        is_in_scenario = (scenario == scenarios) | (scenario == EVERY_SCENARIO)
        by_home = sum_matrix(overridden.devices.home, len(sites))
        added_load = by_home @ (energy * is_in_scenario[..., None]).reshape(len(overridden), -1)
        sites = sites.with_device_load(added_load.reshape(sites.load_kwh.shape))

        # What an EV charges while it is overridden counts toward its target from the start.
        past = stores.past_kwh.copy()
        past[rows, -1] += overridden.stored(energy).sum(2)[:, 0] * overridden.devices.visits
        stopped = stores.stopped(stores.held > 0)
        controllable.append(replace(stopped, past_kwh=past, draw_kwh=stores.draw_kwh * (1 - stores.held)))
    return sites, ByRole(*reversed(controllable))


def _energy_by_own_rule(stores: Stores, load_kwh: Floats, pv_kwh: Floats) -> Floats:
    """Return the energy series of one role's stores if they follow their own rule throughout."""
    _, scenarios, steps = load_kwh.shape
    if not stores.devices.roles.cycling.any():
        return stores.uncontrolled(steps)
    net_load = load_kwh - pv_kwh
    by_scenario = [
        simulate_self_consumption(cut(stores, scenarios=scenario), net_load[:, scenario])[0]
        for scenario in range(scenarios)
    ]
    return np.stack(by_scenario, 1)
