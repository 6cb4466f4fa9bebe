"""What stores do without control: in the baselines, without a plan, and while their owners override them.

Thermal stores and EVs charge to their target at once. Batteries are idle, or maximize their home's self-consumption.
The batteries of a community's site with no household maximize that of the whole community.
"""

from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, Ints, cut, sum_matrix, take
from optimization.devices import ByRole
from optimization.sharing import NO_COMMUNITY
from optimization.sites import Sites
from optimization.stores import EVERY_SCENARIO, Stores


def self_consumption_kwh(batteries: Stores, net_load_kwh: Floats, sites: Sites | None = None) -> Floats:
    """Return the [battery] energy that absorbs each home's surplus or covers its demand in one step.

    `net_load_kwh` is [home]. With the `sites` of that step, a community's shared batteries do the same for the flow
    that its homes' own batteries leave.
    """
    home = batteries.devices.home
    energy = _offsetting_kwh(batteries, home, net_load_kwh)
    if sites is None or sites.sharing is None or not sites.sharing.follows_community[home].any():
        return energy

    sharing = sites.sharing
    is_shared = sharing.follows_community[home]
    flow_kwh = net_load_kwh + np.bincount(home, energy * ~is_shared, len(sites))
    # PV that a household must curtail at its export limit never reaches the community.
    forced_kwh = np.clip(-sites.export_limit_kwh[:, 0, 0] - flow_kwh, 0, sites.curtailable_kwh[:, 0, 0])
    flow_kwh += forced_kwh * ~sharing.follows_community
    is_member = sharing.community != NO_COMMUNITY
    community_kwh = np.bincount(sharing.community[is_member], flow_kwh[is_member]).astype(float)
    shared = take(batteries, is_shared)
    energy[is_shared] = _offsetting_kwh(shared, sharing.community[shared.devices.home], community_kwh)
    return energy


def _offsetting_kwh(batteries: Stores, meter: Ints, flow_kwh: Floats) -> Floats:
    """Return the energy that brings the [meter] flows nearest to zero, given the `meter` that each battery follows.

    The batteries of a meter share in proportion to what each can do. One rests if its share is below its running loss.
    """
    least, most = batteries.reach()
    possible = np.where(flow_kwh[meter] > 0, least, most)
    possible_by_meter = np.abs(np.bincount(meter, possible, len(flow_kwh)))
    energy = possible * np.minimum(np.abs(flow_kwh) / np.maximum(possible_by_meter, 1e-12), 1)[meter]
    if not batteries.running_loss_kwh.any():
        return energy
    useful_kwh = np.where(energy > 0, batteries.stored(energy), -energy)
    return np.where(useful_kwh < batteries.running_loss_kwh, 0, energy)


def simulate_self_consumption(
    batteries: Stores, net_load_kwh: Floats, sites: Sites | None = None
) -> tuple[Floats, Floats]:
    """Return the [battery, step] energy and level under self-consumption, for one scenario's [home, step] net load."""
    energy, levels = np.zeros((2, len(batteries), net_load_kwh.shape[1]))
    level = batteries.start_kwh
    has_communities = sites is not None and sites.sharing is not None
    for step, net_load in enumerate(net_load_kwh.T):
        present = cut(batteries, step).at(level)
        energy[:, step] = self_consumption_kwh(present, net_load, cut(sites, step) if has_communities else None)
        level = present.level_after(energy[:, step])
        levels[:, step] = level
    return energy, levels


def own_energy(
    groups: ByRole[Stores], net_load_kwh: Floats, *, self_consumption: bool, sites: Sites | None = None
) -> ByRole[Floats]:
    """Return the energy that each store takes by its own rule in one step, for [home] net load."""
    energy = ByRole(*map(_charging_to_target_kwh, groups))
    if not self_consumption:
        return energy
    home = np.concatenate([stores.devices.home for stores in groups])
    charging = np.bincount(home, np.concatenate(energy), len(net_load_kwh))
    return energy._replace(cycling=self_consumption_kwh(groups.cycling, net_load_kwh + charging, sites))


def _charging_to_target_kwh(stores: Stores) -> Floats:
    if not len(stores):
        return np.zeros(0)
    to_target_kwh = np.maximum(stores.uncontrolled_target_kwh - stores.idle_level_kwh(), 0)
    return np.minimum(to_target_kwh / stores.gain[:, 0, 0], stores.reach()[1])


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
        energy = _energy_by_own_rule(overridden, sites) * overridden.held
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


def _energy_by_own_rule(stores: Stores, sites: Sites) -> Floats:
    """Return the energy series of one role's stores if they follow their own rule throughout."""
    _, scenarios, steps = sites.load_kwh.shape
    if not stores.devices.roles.cycling.any():
        return stores.uncontrolled(steps)
    by_scenario = []
    for scenario in range(scenarios):
        one = cut(sites, scenarios=scenario)
        energy, _ = simulate_self_consumption(cut(stores, scenarios=scenario), one.net_kwh[:, 0], one)
        by_scenario.append(energy)
    return np.stack(by_scenario, 1)
