"""Policies that ignore prices: the baselines' rules, and following a plan."""

import numpy as np

from optimization.arrays import Floats
from optimization.delivery.merit_order import Offers
from optimization.delivery.step import PRIORITY, Moment, Response
from optimization.devices import ByRole
from optimization.own_rules import own_energy
from optimization.stores import Stores


def firm(stores: Stores, energy_kwh: Floats, priority: float = PRIORITY.cycling, *, helps: bool = True) -> Offers:
    reach = stores.reach()
    return Offers.firm(stores.devices.home, np.clip(energy_kwh, *reach), priority, reach if helps else None)


def follow(
    moment: Moment, energy_kwh: ByRole[Floats], curtailed_kwh: Floats | float = 0.0, *, helps: bool = True
) -> Response:
    """The given energies, as far as each store can. Roofs help to hold the limits, and with `helps` stores too."""
    most = moment.sites.curtailable_kwh[:, 0, 0]
    roofs = Offers.firm(np.arange(len(most)), np.clip(curtailed_kwh, 0, most), 0.5, (0 * most, most))
    offers = (firm(*each, helps=helps) for each in zip(moment.stores, energy_kwh, PRIORITY, strict=True))
    return Response(ByRole(*offers), roofs)


def uncontrolled(moment: Moment, *, self_consumption: bool = False) -> Response:
    """Each store follows its own rule."""
    energy = own_energy(moment.stores, moment.net_load_kwh, self_consumption=self_consumption)
    return follow(moment, energy, helps=self_consumption)
