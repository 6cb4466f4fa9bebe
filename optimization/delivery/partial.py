"""What is left of a step, in the form of a whole one, so that any policy can answer for it."""

from dataclasses import replace

import numpy as np

from optimization.arrays import Floats, series
from optimization.delivery.merit_order import Balance
from optimization.delivery.step import Action, Moment, Response, act
from optimization.fleet import Fleet
from optimization.network.protection import Aim, intended
from optimization.sites import Sites
from optimization.stores import Stores


def sites_for(sites: Sites, share: float | Floats) -> Sites:
    """Every series of energy at this share. A peak stays that of a whole step, which is what policies compare."""
    columns = {name: column for name, column in vars(sites).items() if name.endswith("_kwh") and column.ndim == 3}
    factor = series(share, len(sites))
    return replace(sites, **{name: column * factor for name, column in columns.items() if "_per_" not in name})


def stores_for(stores: Stores, share: float, working_hours: Floats, draw_kwh: Floats) -> Stores:
    """For a share of the step, with power for [store] hours where they have any in the step."""
    charging, discharging = (
        (hours > 0) * series(working_hours, len(stores)) for hours in (stores.charge_hours, stores.discharge_hours)
    )
    return replace(
        stores,
        kept=1 - (1 - stores.kept) * share,
        charge_hours=charging,
        discharge_hours=discharging,
        draw_kwh=series(draw_kwh, len(stores)),
    )


def act_for(fleet: Fleet, hours: float, share: float, balance: Balance, now: Moment, response: Response) -> Action:
    """`act` for a share of a step of `hours`. A network's assets keep the pace that they have in the whole step."""
    if response.unseen_kwh:
        net = float(now.net_load_kwh.sum())
        response = response._replace(unseen_kwh=net - share * (net - response.unseen_kwh))
    if network := fleet.network:
        use = intended(network, hours, now.step, now.network, response.network)
        aim = Aim(use.generated_kwh * share, network.served_kwh(now.network) + use.shifted_kwh * share)
        units = replace(network.generators, ramp_kw_per_hour=np.divide(network.generators.ramp_kw_per_hour, share))
        fleet, response = replace(fleet, network=replace(network, generators=units)), response._replace(network=aim)
    return act(fleet, hours * share, balance, now, response)
