"""Policies that ignore prices: the devices' own rules, which the baselines use, and following a fixed schedule."""

import numpy as np

from optimization.arrays import Floats
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import PRIORITY, Observation, Response
from optimization.devices import ByRole
from optimization.own_rules import own_energy
from optimization.stores import Stores

CURTAILMENT_PRIORITY = 0.5
"""Below every store's, so that scheduled curtailment is the first to change at a home's limit."""


def firm(stores: Stores, energy_kwh: Floats, priority: float = PRIORITY.cycling, *, helps: bool = True) -> Offers:
    """Return offers for [store] energy at any price, clipped to what each store can do.

    With `helps`, a store uses its whole range where that holds its home's limit. Otherwise it only backs off to idle.
    """
    least, most = stores.reach()
    possible_kwh = np.minimum(np.maximum(energy_kwh, least), most)
    return Offers.firm(stores.devices.home, possible_kwh, priority, (least, most) if helps else None)


def follow(
    observation: Observation, energy_kwh: ByRole[Floats], curtailed_kwh: Floats | float = 0.0, *, helps: bool = True
) -> Response:
    """Follow the given energies as far as possible. Curtailment always helps to hold the homes' limits."""
    curtailable = observation.sites.curtailable_kwh[:, 0, 0]
    curtailment = Offers.firm(
        home=np.arange(len(curtailable)),
        wanted_kwh=np.minimum(np.maximum(curtailed_kwh, 0), curtailable),
        priority=CURTAILMENT_PRIORITY,
        reach_kwh=(0 * curtailable, curtailable),
    )
    offers = (
        firm(stores, energy, priority, helps=helps)
        for stores, energy, priority in zip(observation.stores, energy_kwh, PRIORITY, strict=True)
    )
    return Response(ByRole(*offers), curtailment)


def uncontrolled(observation: Observation, *, self_consumption: bool = False) -> Response:
    """Let each store follow its own rule."""
    energy = own_energy(
        observation.stores, observation.net_load_kwh, self_consumption=self_consumption, sites=observation.sites
    )
    return follow(observation, energy, helps=self_consumption)
