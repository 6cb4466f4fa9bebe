"""What stores do with no control, and so while their owners hold them."""

from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, cut, summing, take
from optimization.devices import ByRole
from optimization.sites import Sites
from optimization.stores import EVERY_SCENARIO, Stores


def covering(stores: Stores, home_kwh: Floats) -> Floats:
    """Energy that takes each home's surplus or covers its demand. A home's stores share by their reach."""
    home = stores.devices.home
    reach = np.where(home_kwh[home] > 0, *stores.reach())
    together = np.abs(np.bincount(home, reach, len(home_kwh)))
    return reach * np.minimum(np.abs(home_kwh) / np.maximum(together, 1e-12), 1)[home]


def covering_through(stores: Stores, home_kwh: Floats) -> tuple[Floats, Floats]:
    """`covering` for [home, step] demand in one scenario: the energy and the level, [store, step]."""
    energy, levels = np.zeros((2, len(stores), home_kwh.shape[1]))
    level = stores.start_kwh
    for step, demand in enumerate(home_kwh.T):
        now = cut(stores, step).at(level)
        energy[:, step] = covering(now, demand)
        levels[:, step] = level = level + now.stored(energy[:, step])
    return energy, levels


def own_energy(groups: ByRole[Stores], net_load_kwh: Floats, *, self_consumption: bool) -> ByRole[Floats]:
    """In one step, each store charges to its target at once. Cycling stores rest, or else serve their own home."""
    energy = ByRole(*(np.clip(s.energy(s.target_kwh - s.rested_kwh()), 0, s.reach()[1]) for s in groups))
    if not self_consumption:
        return energy
    used = np.bincount(np.concatenate([s.devices.home for s in groups]), np.concatenate(energy), len(net_load_kwh))
    return energy._replace(cycling=covering(groups.cycling, net_load_kwh + used))


def without_held(sites: Sites, groups: ByRole[Stores]) -> tuple[Sites, ByRole[Stores]]:
    """For a plan: while a store is held, what its own rule takes is a part of its home's load, and it stands still."""
    (_, scenarios, steps), load, free = sites.load_kwh.shape, sites.load_kwh, []
    for stores in reversed(groups):
        rows = np.flatnonzero(stores.held.any((1, 2)))
        if len(rows):
            own = take(stores, rows)
            if own.devices.roles.cycling.any():
                by_scenario = [
                    covering_through(cut(own, scenarios=s), (load - sites.pv_kwh)[:, s]) for s in range(scenarios)
                ]
                energy = np.stack([each for each, _ in by_scenario], 1) * own.held
            else:
                energy = own.uncontrolled(steps) * own.held
            there = (own.scenario[:, None] == np.arange(scenarios)) | (own.scenario[:, None] == EVERY_SCENARIO)
            added = summing(own.devices.home, len(sites)) @ (energy * there[..., None]).reshape(len(own), -1)
            load, past = load + added.reshape(load.shape).astype(load.dtype), stores.past_kwh.copy()
            past[rows, -1] += own.stored(energy).sum(2)[:, 0] * own.devices.visits
            stores = replace(
                stores.stopped(stores.held > 0), past_kwh=past, draw_kwh=stores.draw_kwh * (1 - stores.held)
            )
        free.append(stores)
    return replace(sites, load_kwh=load), ByRole(*reversed(free))
