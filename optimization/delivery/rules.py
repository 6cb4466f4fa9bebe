"""Policies that ignore prices: the baselines' rules, and following a plan."""

import numpy as np

from optimization.arrays import Floats
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import Moment, Response
from optimization.devices import ByRole
from optimization.stores import Stores

PRIORITY = ByRole(cycling=1, drawn=3, visiting=2)
"""At a home's limit, draws come first and batteries last."""


def firm(stores: Stores, energy_kwh: Floats, priority: float = PRIORITY.cycling) -> Offers:
    return Offers.firm(stores.devices.home, np.clip(energy_kwh, *stores.reach()), priority)


def follow(moment: Moment, energy_kwh: ByRole[Floats], curtailed_kwh: Floats | float = 0.0) -> Response:
    """The given energies, as far as each store can."""
    curtailed = np.clip(curtailed_kwh, 0, moment.sites.curtailable_kwh[:, 0, 0])
    roofs = Offers.firm(np.arange(len(curtailed)), curtailed, 0.5)
    return Response(ByRole(*map(firm, moment.stores, energy_kwh, PRIORITY)), roofs)


def covering(stores: Stores, home_kwh: Floats) -> Floats:
    """Energy that takes each home's surplus or covers its demand. A home's stores share by their reach."""
    home = stores.devices.home
    reach = np.where(home_kwh[home] > 0, *stores.reach())
    together = np.abs(np.bincount(home, reach, len(home_kwh)))
    return reach * np.minimum(np.abs(home_kwh) / np.maximum(together, 1e-12), 1)[home]


def uncontrolled(moment: Moment, *, self_consumption: bool = False) -> Response:
    """Each store charges to its own target at once. Cycling stores rest, or else serve their own home."""
    energy = ByRole(*(np.clip(s.energy(s.target_kwh - s.rested_kwh()), 0, s.reach()[1]) for s in moment.stores))
    if self_consumption:
        used = np.bincount(
            np.concatenate([s.devices.home for s in moment.stores]), np.concatenate(energy), len(moment.sites)
        )
        energy = energy._replace(cycling=covering(moment.stores.cycling, moment.net_load_kwh + used))
    return follow(moment, energy)
